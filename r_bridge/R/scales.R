#' Compare fits of the same data
#'
#' Each fit is tested against the nearest one before it that is a special case of it, or of which it
#' is one. The test takes the zeros as given, so it is too liberal if these data chose them. It is
#' conservative where the smaller model lacks a whole factor. Fits of different data are refused.
#'
#' @param object,... Two or more fits from [bjme()]. Their names label the rows.
#' @return A data frame with `log_likelihood` and its Monte Carlo error, `n_parameters`, `aic` and
#'   `bic`. Where models are nested it has the row that one is tested `against`, and the likelihood
#'   ratio test `lr_chi_square`, `lr_df` and `lr_p_value`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' answers <- psych::bfi[1:1000, ]
#' equal <- bjme(answers, model = "N =~ a*N1 + a*N2 + a*N3 + a*N4 + a*N5")
#' free <- bjme(answers, model = "N =~ N1 + N2 + N3 + N4 + N5")
#' anova(equal, free)
#' @export
compare_fits <- function(...) compared(list(...), substitute(list(...)))

#' @rdname compare_fits
#' @importFrom stats anova
#' @export
anova.bjme <- function(object, ...) compared(list(object, ...), substitute(list(object, ...)))

compared <- function(fits, call) {
  if (length(fits) < 2) refuse("Give two fits or more.")
  is_option <- nzchar(names_of(fits)) & !vapply(fits, is.list, NA)
  if (any(is_option)) {
    refuse(about_unknown(names(fits)[is_option], "Only fits are taken, and not the argument"))
  }
  lapply(fits, check_fit)
  typed <- as.list(call)[-1]
  labels <- ifelse(vapply(typed, is.name, NA), as.character(typed), paste("Model", seq_along(fits)))
  labels[nzchar(names(fits))] <- names(fits)[nzchar(names(fits))]
  models <- lapply(unname(fits), `[[`, "model")
  options <- list(names = make.unique(unname(labels)), lengths = lengths(models))
  call_python("compare_fits", NULL, options = options, model = do.call(c, models))
}

#' Sum scores and short forms
#'
#' An item counts toward the factor on which it loads most, unless `model` gave keys. Reversed items
#' are turned round. A missing answer counts as the mean of the respondent's other answers to that
#' scale.
#'
#' `short_form()` chooses the items whose sum best measures what each scale's items share. Items
#' that repeat each other are seldom chosen together, and facets count as error. With `theta`, and
#' always for a bank, it chooses instead the items that measure best over a range of each factor.
#'
#' @param fit A fit from [bjme()]. `short_form()` also takes a bank from [item_bank()].
#' @param data Other respondents than the fitted ones, in any form that [predict.bjme()] takes.
#' @param min_answered A sum is `NA` if a smaller share of its items was answered.
#' @param n_items The length of each form, or a vector of lengths named by factor.
#' @param include,exclude Items that must be in their scale's form, and items that must not be.
#' @param theta The point, or the two ends of the range, to aim at. A bank's default is two standard
#'   deviations to either side of its population's mean.
#' @param scale The reporting scale of `theta` and the standard errors, as in [predict.bjme()].
#' @param x The result of `short_form()`.
#' @param ... For `sum_scores()`, options for reading the data, as in [predict.bjme()].
#' @return `sum_scores()`: a matrix of respondents by factors or, for those of a fit with waves, a
#'   data frame that begins with `respondent` and `wave`. `short_form()`: a list of
#'   `items_by_factor`, the same as psych's `keys`, and a data frame of what each of the `lengths`
#'   keeps: its sum's `correlation` with the whole scale, its `reliability` for what that scale
#'   shares, and its `alpha`. All three are what to expect in other respondents. A form that aims
#'   at a range has instead its mean `information` there, and its largest standard error `se`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi[1:1000, ], model = psych::bfi.keys[1:2])
#' fit$scales
#' head(sum_scores(fit))
#' short_form(fit, 3)
#' @export
sum_scores <- function(fit, data = NULL, min_answered = 0.5, ...) {
  check_fit(fit)
  options <- list(min_answered = min_answered)
  call_python("sum_scores", data, list(...), options, fit$model, fit[["responses"]])
}

#' @rdname sum_scores
#' @export
short_form <- function(fit, n_items, include = NULL, exclude = NULL, theta = NULL,
                       scale = c(0, 1)) {
  check_fit_or_bank(fit)
  forced <- list(include = include, exclude = exclude)
  forced <- Map(chosen_items, forced, names(forced), list(fit))
  options <- c(list(n_items = as_mapping(n_items), theta = theta, scale = scale), forced)
  found <- call_python("short_form", NULL, list(), options, fit$model, fit[["responses"]])
  structure(found, class = "bjme_short_form")
}

#' @rdname sum_scores
#' @export
print.bjme_short_form <- function(x, ...) print_text(x, ...)
