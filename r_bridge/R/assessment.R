#' Model fit, reliability and stability
#'
#' [bjme()] computes none of these. They use the answers that the fit holds, also after [readRDS()].
#'
#' @param fit A fit from [bjme()]. `information()` also takes a bank from [item_bank()].
#' @param data,weights Only for a fit that does not hold its answers, such as one from release 0.2:
#'   the data that were fitted, with the same rows in the same order, and any frequencies or the
#'   name of their column. Other data or weights are refused.
#' @param x The result of `fit_indices()` or `stability()`.
#' @param digits Decimal places.
#' @param ... Options for reading the data, as in [predict.bjme()].
#' @param theta Values that each factor takes in turn while the others are at their means, or a
#'   matrix with a column for each factor.
#' @param by_item Whether to give each item's part, in a column `<factor>.<item>`.
#' @param scale The reporting scale, as in [predict.bjme()]. `theta` is then on it, and so is the
#'   standard error that is one over the root of the information. The default `theta` moves with it.
#' @param n_resamples The number of resamples of the respondents.
#' @param seed,threads,progress As in [bjme()].
#' @return
#' * `fit_indices()`: a named vector of C2 (M2 for binary items) with its test, the RMSEA with its
#'   90% interval, CFI, TLI and SRMR. The test ignores that the data chose the zeros.
#' * `item_fit()`: a data frame of each item's test and effect size `rmsd`, worst first.
#' * `person_fit()`: a data frame of each respondent's standardised log-likelihood `lz`.
#' * `local_dependence()`: a data frame of the pairs of items whose residuals correlate most.
#' * `invariance()`: for a fit with groups or waves, a data frame of the configural, metric, scalar
#'   and any partial model, with their fit indices and their tests against the row above.
#' * `omega_sums()`: a data frame of the reliability of each factor's sum score, and with a general
#'   factor also hierarchical omega and ECV. The name leaves `omega()` to psych.
#' * `information()`: a matrix of the information about each factor at `theta`.
#' * `stability()`: a list. `selected` is the share of the resamples in which each loading is not
#'   zero. `lower` and `upper` are 95% intervals of the slopes, and `standardized_lower` and
#'   `standardized_upper` those of the loadings. `congruence` and `congruence_low` are the mean and
#'   the 5% quantile of each factor's congruence, and `doubtful` lists the loadings in doubt.
#'   [write_report()] takes the whole list.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' answers <- psych::bfi[1:1000, 1:10]
#' fit <- bjme(answers, 2, seed = 1)
#' fit_indices(fit)
#' head(local_dependence(fit))
#' omega_sums(fit)
#' stability(fit, n_resamples = 20, seed = 1)
#' @name bjme-assessment
NULL

#' @rdname bjme-assessment
#' @export
fit_indices <- function(fit, data = NULL, weights = NULL, ...) {
  indices <- assess("fit_indices", fit, data, weights, list(...))
  structure(indices, class = c("bjme_indices", "numeric"))
}

#' @rdname bjme-assessment
#' @export
print.bjme_indices <- function(x, digits = 3, ...) {
  warn_of_unused("print", ...)
  print(vapply(round(unclass(x), digits), format, ""), quote = FALSE)
  invisible(x)
}

#' @rdname bjme-assessment
#' @export
item_fit <- function(fit, data = NULL, weights = NULL, ...) {
  assess("item_fit", fit, data, weights, list(...))
}

#' @rdname bjme-assessment
#' @export
person_fit <- function(fit, data = NULL, weights = NULL, ...) {
  assess("person_fit", fit, data, weights, list(...))
}

#' @rdname bjme-assessment
#' @export
local_dependence <- function(fit, data = NULL, weights = NULL, ...) {
  assess("local_dependence", fit, data, weights, list(...))
}

#' @rdname bjme-assessment
#' @export
invariance <- function(fit, data = NULL, weights = NULL, ...) {
  assess("invariance", fit, data, weights, list(...))
}

#' @rdname bjme-assessment
#' @export
omega_sums <- function(fit) {
  check_fit(fit)
  call_python("omega", NULL, model = fit$model)
}

#' @rdname bjme-assessment
#' @export
information <- function(fit, theta = seq(-4, 4, 0.1), by_item = FALSE, scale = c(0, 1)) {
  check_fit_or_bank(fit)
  if (missing(theta)) theta <- NULL # Python then puts these values on the scale
  options <- list(theta = as_table(theta), by_item = as_flag(by_item, "by_item"), scale = scale)
  call_python("information", NULL, options = options, model = fit$model)
}

#' @rdname bjme-assessment
#' @export
stability <- function(fit, data = NULL, n_resamples = 200, weights = NULL, seed = NULL,
                      threads = NULL, progress = interactive(), ...) {
  options <- list(
    n_resamples = n_resamples, seed = draw_seed(seed), threads = threads,
    progress = as_flag(progress, "progress")
  )
  structure(assess("stability", fit, data, weights, list(...), options), class = "bjme_stability")
}

#' @rdname bjme-assessment
#' @export
print.bjme_stability <- function(x, ...) print_text(x, ...)

assess <- function(action, fit, data, weights, reading, options = list()) {
  check_fit(fit)
  refuse_word_as_data(data)
  check_as_fitted(fit, data, reading)
  # These are read as they were for the fit, which makes one weight of a respondent's many rows.
  if (is.character(weights) || isTRUE(reading$long)) {
    reading$weights <- weights
  } else if (!is.null(weights)) {
    options$weights <- as.numeric(without_factors(weights))
  }
  call_python(action, data, reading, options, fit$model, fit[["responses"]])
}

# lavaan and mirt take the names of the wanted figures in this place.
refuse_word_as_data <- function(data) {
  if (is.character(data) && is.null(dim(data)) && !any(grepl("[./\\]", data) | file.exists(data))) {
    refuse(
      "The argument data takes the fitted answers, and there is no file ", deparse(data)[1],
      '. Leave it out, and pick from the result, as in fit_indices(fit)["cfi"].'
    )
  }
}

# The figures are those of the model as it was fitted. Scripts for release 0.3 could give other
# groups or covariates along with the data, so that gets a warning and not an error.
check_as_fitted <- function(fit, data, reading) {
  complain <- if (is.null(data)) refuse else ignored
  has <- c(groups = has_groups(fit), covariates = has_covariates(fit))
  for (name in intersect(names(has), names(Filter(Negate(is.null), reading)))) {
    cure <- paste0(" For others, fit again with bjme(data, ", name, " = ...).")
    if (!has[[name]]) {
      complain(paste0("This fit has no ", name, ", so ", name, " has no effect here.", cure))
    } else if (name == "groups" && !are_fitted_groups(fit, reading$groups, data)) {
      complain(paste0("The fit's own groups are used, so groups has no effect here.", cure))
    }
  }
}

are_fitted_groups <- function(fit, groups, data) {
  if (identical(groups, fit[["group_column"]])) {
    return(TRUE)
  }
  if (length(groups) == 1 && isTRUE(groups %in% colnames(data))) {
    groups <- as.data.frame(data)[[groups]]
  }
  groups <- unclass(groups)[!is.na(groups)]
  identical(match(groups, groups), match(fit$groups, fit$groups))
}
