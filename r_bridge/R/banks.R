#' Item banks
#'
#' A bank is a set of items whose parameters are known. It defines a scale, scores anyone on it, and
#' holds no respondents, so it can be shared. `bjme(data, fixed = bank)` estimates further items on
#' its scale.
#'
#' A bank is plain R data, so [saveRDS()] keeps all of it. `write_bank()` writes the file that
#' `pybjme.load` and the command `pybjme` open. `read_bank()` opens such a file, or makes a bank of
#' a saved fit.
#'
#' @param source One of these:
#'   * A fit from [bjme()], which gives the items and the population of its reference group.
#'     With `fixed` it gives the whole old bank and the new items. It takes no other argument.
#'   * A data frame, a matrix or the path of a file, with a row for each item. The items are named
#'     by the row names or in a column `item`. The slopes are `a`, or `a1`, `a2`, ... for several
#'     factors. There are either difficulties `b1`, `b2`, ... or intercepts `d1`, `d2`, ..., which
#'     are `NA` past an item's last. Guessing is `g`, or `c` beside `b`.
#'   * A model of one group from `mirt::mirt()`, with graded, gpcm, Rasch, 2PL or 3PL items. It
#'     gives its categories and its latent means and covariances. An exploratory model is taken
#'     unrotated. mirt closes gaps between an item's codes, so if there were any, give `categories`.
#' @param categories The answers, lowest first: one vector for all items, a list of vectors of
#'   different lengths of which each item takes the one that fits, or a list by item. Only binary
#'   items that are coded 0 and 1 need none.
#' @param scaling The constant D in \eqn{D a (\theta - b)}{D a (theta - b)}, which is 1.7 in some
#'   tables.
#' @param item_type `"graded"`, `"gpcm"` or `"3pl"`, for all items or by name. By default it is what
#'   the table says, and otherwise `"graded"`.
#' @param factor_means,factor_cov The bank's population, which is the prior of its scores. For a
#'   table the factors are by default standard and uncorrelated.
#' @param bank,x,object A bank.
#' @param items The items to drop: names, positions, a range or a pattern, as in [bjme()].
#' @param file The path of the file, by custom with the ending `.bjme`.
#' @param IRTpars Whether to give difficulties in place of intercepts, as for a
#'   [fit][bjme-methods].
#' @param scale The reporting scale of the plot, as in [information()].
#' @param ... Further arguments are not used, and give a warning.
#' @return `item_bank()`, `drop_items()` and `read_bank()` give a list of class `bjme_bank`. It has
#'   the `items`, a data frame of their `item_parameters`, and the population's `factor_means` and
#'   `factor_cov`. Its `slopes`, `intercepts`, `guessing`, `item_types`, `categories` and `labels`
#'   are as in a fit. `coef()` gives a matrix, and `write_bank()` gives `file`, invisibly.
#'   `summary()` gives a data frame of each factor's `n_items`, `mean` and `sd`. `plot()` draws the
#'   information about each factor, and gives the bank, invisibly.
#' @seealso [predict.bjme_bank()], [score_table()], [link_banks()], [information()] and
#'   [short_form()].
#' @examplesIf pybjme_available()
#' table <- data.frame(
#'   item = c("sad", "tired", "alone"), a = c(2.8, 1.4, 2.1),
#'   b1 = c(0.1, -0.8, 0.4), b2 = c(1.2, 0.6, 1.5)
#' )
#' bank <- item_bank(table, categories = 1:3)
#' bank
#' drop_items(bank, "tired")$items
#' @export
item_bank <- function(source, categories = NULL, scaling = 1, item_type = NULL,
                      factor_means = NULL, factor_cov = NULL) {
  options <- list(
    categories = without_factors(categories), scaling = scaling,
    item_type = as_mapping(without_factors(item_type)), factor_means = as_mapping(factor_means),
    factor_cov = as_table(factor_cov)
  )
  if (inherits(source, c("bjme", "bjme_bank"))) {
    check_fit_or_bank(source)
    return(call_python("item_bank", NULL, list(), options, source$model))
  }
  if (is_mirt_model(source)) {
    return(mirt_bank(source, options))
  }
  if (is.null(dim(source)) && !(is.character(source) && length(source) == 1)) {
    refuse(
      "source must be a fit, a data frame or matrix of items, the path of a file or a mirt model, ",
      "not an object of class ", class(source)[1], "."
    )
  }
  if (is.matrix(source)) source <- unclass(source)
  call_python("item_bank", source, list(), options)
}

#' @rdname item_bank
#' @export
drop_items <- function(bank, items) {
  check_bank(bank)
  options <- list(items = c(chosen_items(items, "items", bank), list()))
  call_python("drop_items", NULL, list(), options, bank$model)
}

#' @rdname item_bank
#' @export
write_bank <- function(bank, file) {
  check_bank(bank)
  call_python("save_bank", NULL, list(), list(path = as_path(file)), bank$model)
  invisible(file)
}

#' @rdname item_bank
#' @export
read_bank <- function(file) call_without_data("load_bank", list(path = as_path(file)))

#' @rdname item_bank
#' @export
print.bjme_bank <- function(x, ...) print_text(x, ...)

#' @rdname item_bank
#' @export
summary.bjme_bank <- function(object, ...) {
  warn_of_unused("summary", ...)
  check_bank(object)
  data.frame(
    n_items = colSums(object$slopes != 0), mean = unname(object$factor_means),
    sd = sqrt(unname(diag(object$factor_cov))), row.names = colnames(object$slopes)
  )
}

#' @rdname item_bank
#' @export
plot.bjme_bank <- function(x, ..., scale = c(0, 1)) {
  warn_of_unused("plot", ...)
  factors <- summary(x)
  ends <- range(factors$mean - 4 * factors$sd, factors$mean + 4 * factors$sd)
  check_scale(scale)
  theta <- scale[1] + scale[2] * seq(ends[1], ends[2], length.out = 161)
  curves <- as.matrix(information(x, theta, scale = scale))[, rownames(factors), drop = FALSE]
  styles <- seq_len(nrow(factors))
  graphics::matplot(
    theta, curves,
    type = "l", lty = styles, col = styles, lwd = 2, ylim = c(0, max(curves)), bty = "l", las = 1,
    xlab = if (all(scale == 0:1)) expression(theta) else "Score",
    ylab = "Information", main = "Information of the bank's items"
  )
  if (nrow(factors) > 1) {
    graphics::legend("topright", rownames(factors), lty = styles, col = styles, lwd = 2, bty = "n")
  }
  invisible(x)
}

#' @rdname item_bank
#' @export
coef.bjme_bank <- function(object, ..., IRTpars = FALSE) { # nolint: object_name_linter.
  warn_of_unused("coef", ...)
  check_bank(object)
  if (as_flag(IRTpars, "IRTpars")) {
    return(numbers_of(object$item_parameters))
  }
  in_mirt_layout(object$slopes, object$intercepts, object$guessing)
}

#' Score respondents with a bank
#'
#' `predict()` scores respondents on whichever of the bank's items they answered. `score_table()`
#' gives the posterior mean for each sum of answers, which holds for respondents who answered all
#' its items.
#'
#' @param object A bank from [item_bank()].
#' @param newdata Answers, in any form that [bjme()] takes. Columns are matched by name, and may be
#'   any of the items. A named vector or list is one respondent. A column that might be a misnamed
#'   item is refused.
#' @param method `"eap"` is the posterior mean, `"map"` its mode, `"ml"` the maximum of the
#'   likelihood and `"wle"` Warm's estimate. The last two use no prior, and `"ml"` is infinite for
#'   a perfect score.
#' @param se Whether to add a column `<factor>_se` for each factor.
#' @param scale What a factor's zero is reported as, and what its unit is. `c(50, 10)` gives T
#'   scores.
#' @param items The items to score or to add up: names, positions among the bank's items, a range
#'   or a pattern. `predict()` then ignores all other columns. By default `score_table()` takes
#'   those that load most on the factor.
#' @param ... `missing`, `respondent`, and the options for a file or for long data, as in [bjme()].
#' @param x A bank, or a fit from [bjme()].
#' @param factor The name of the factor to score, if the items belong to several.
#' @param reverse The items that are turned round before they are added, or `character()` for none.
#'   By default they are those that fall as the factor rises, with a warning.
#' @param nodes Evenly spaced values to which the posterior is confined, to reproduce a table that
#'   was computed on them.
#' @return `predict()`: a matrix of respondents by factors. `score_table()`: a data frame with the
#'   columns `sum`, `score` and `se`.
#' @examplesIf pybjme_available()
#' table <- data.frame(a = c(2.8, 1.4), b1 = c(0.1, -0.8), b2 = c(1.2, 0.6))
#' rownames(table) <- c("sad", "tired")
#' bank <- item_bank(table, categories = 1:3)
#' predict(bank, c(sad = 2, tired = 3), se = TRUE, scale = c(50, 10))
#' score_table(bank, scale = c(50, 10))
#' @export
predict.bjme_bank <- function(object, newdata, method = "eap", se = FALSE, scale = c(0, 1),
                              items = NULL, ...) {
  check_bank(object)
  if (missing(newdata) || is.null(newdata)) {
    refuse("A bank holds no respondents. Give their answers as newdata.")
  }
  if (is.null(dim(newdata)) && !is.null(names(newdata)) && all(lengths(newdata) == 1)) {
    newdata <- list2DF(as.list(newdata))
  }
  options <- list(
    method = method, se = as_flag(se, "se"), scale = scale,
    items = chosen_items(items, "items", object)
  )
  call_python("bank_scores", newdata, list(...), options, object$model)
}

#' @rdname predict.bjme_bank
#' @export
score_table <- function(x, items = NULL, scale = c(0, 1), factor = NULL, reverse = NULL,
                        nodes = NULL) {
  check_fit_or_bank(x)
  options <- list(
    items = chosen_items(items, "items", x), scale = scale, factor = without_factors(factor),
    reverse = chosen_items(reverse, "reverse", x), nodes = nodes
  )
  call_python("score_table", NULL, list(), options, x$model)
}

#' Reliable change on a bank's scale
#'
#' Each respondent's change since their first wave is the difference of two `"eap"` scores. It is
#' reliable if it exceeds 1.96 times the root of the sum of their squared errors, and stays so
#' without the prior's pull on the two scores, which is stronger on a shorter form. Several factors
#' are taken as uncorrelated here, so that a change in one does not pass for a change in another.
#'
#' @param bank A bank from `item_bank()`.
#' @param data Answers to any of the bank's items, which may differ from wave to wave.
#' @param waves,respondent The columns of each row's wave and id, or the waves that end the
#'   columns' names, as in `bjme()`.
#' @param scale,items As in `predict()` for a bank.
#' @param ... `wave_order`, `missing`, and the options for a file or for long data.
#' @return A data frame with the columns `respondent`, `wave`, `factor`, `change`, `se` and
#'   `is_reliable`. A wave counts for a factor if one of its own items was answered, which are those
#'   that load most on it. `baseline` is the first wave that counts, and `n_items_baseline` and
#'   `n_items` are the numbers of own items answered then and at `wave`.
#' @examplesIf pybjme_available()
#' table <- data.frame(item = c("sad", "tired"), a = c(2.8, 1.4), b1 = c(0.1, -0.8), b2 = 1.2)
#' visits <- data.frame(id = "P1", week = c(0, 8), sad = c(3, 1), tired = c(3, 1))
#' change(item_bank(table, categories = 1:3), visits, "week", "id", scale = c(50, 10))
#' @export
change <- function(bank, data, waves = NULL, respondent = NULL, scale = c(0, 1), items = NULL,
                   ...) {
  check_bank(bank)
  if (missing(data) || is.null(data)) {
    refuse("A bank holds no respondents. Give their answers as data.")
  }
  options <- list(scale = scale, items = chosen_items(items, "items", bank))
  reading <- list(waves = waves, respondent = respondent, ...)
  call_python("change", data, reading, options, bank$model)
}

#' Put a bank on the scale of another
#'
#' Finds the change of origin and unit from the items that have the same name in both. With several
#' factors, each is linked through the common items that measure it alone, to the target's factor
#' that has those items.
#'
#' @param bank,target Each a bank from [item_bank()], a fit from [bjme()] or a mirt model.
#' @param method `"stocking_lord"` matches the curve of the expected sum, `"haebara"` the curves of
#'   all categories, `"mean_sigma"` the mean and standard deviation of the difficulties, and
#'   `"mean_mean"` the means of the slopes and of the difficulties.
#' @param items The common items to use, by default all. Positions are among the items of `bank`.
#' @param x The result of `link_banks()`.
#' @param ... Further arguments are not used, and give a warning.
#' @return A list. On the target's scale a factor is `slope` times its old value plus `intercept`.
#'   `bank` has all the items on that scale, with the target's population, and `items` names those
#'   on which the link rests.
#' @examplesIf pybjme_available()
#' old <- data.frame(item = c("q1", "q2", "q3"), a = c(1, 1.5, 2), b = c(-1, 0, 1))
#' new <- data.frame(item = c("q2", "q3", "q4"), a = c(1.2, 1.6, 1), b = c(-0.5, 0.75, 0))
#' link <- link_banks(item_bank(new), item_bank(old))
#' link
#' link$bank
#' @export
link_banks <- function(bank, target, method = "stocking_lord", items = NULL) {
  if (is_mirt_model(bank)) bank <- item_bank(bank)
  if (is_mirt_model(target)) target <- item_bank(target)
  check_fit_or_bank(bank)
  check_fit_or_bank(target)
  if (is.numeric(items) || is.logical(items)) {
    items <- rownames(bank$slopes)[chosen_items(items, "items", bank) + 1]
  }
  models <- list(bank$model, target$model)
  options <- list(method = method, items = without_factors(items), lengths = lengths(models))
  structure(call_python("link", NULL, list(), options, do.call(c, models)), class = "bjme_link")
}

#' @rdname link_banks
#' @export
print.bjme_link <- function(x, ...) print_text(x, ...)

check_bank <- function(bank) {
  if (!inherits(bank, "bjme_bank")) refuse("bank must come from item_bank() or read_bank().")
  if (bank$format > 1) {
    refuse("This bank is in format ", bank$format, ", from a later release. Update bjme to use it.")
  }
}

check_fit_or_bank <- function(x) {
  if (!inherits(x, c("bjme", "bjme_bank"))) {
    refuse("Give a fit from bjme() or a bank from item_bank(), not a ", class(x)[1], ".")
  }
  if (inherits(x, "bjme")) check_fit(x) else check_bank(x)
}

# A selection among the items of a fit or a bank, as Python takes it.
chosen_items <- function(items, name, x) positions(without_factors(items), name, nrow(x$slopes))

# The saved bank that the argument `fixed` of bjme() stands for, or NULL.
fixed_model <- function(fixed) {
  if (is.null(fixed)) {
    return(NULL)
  }
  if (is.character(fixed) && is.null(dim(fixed))) fixed <- read_bank(fixed)
  if (inherits(fixed, "bjme") || is_mirt_model(fixed)) fixed <- item_bank(fixed)
  if (!inherits(fixed, "bjme_bank")) {
    refuse(
      "fixed takes a bank, not a ", class(fixed)[1], ". Make one from a table of item parameters ",
      "with item_bank()."
    )
  }
  check_bank(fixed)
  fixed$model
}

# What a fit with `fixed` adds to the print.
print_population <- function(x, digits, in_full) {
  cat("\nThe respondents on the bank's scale\n")
  columns <- c(Mean = "mean", SD = "sd")
  if (in_full) columns <- c(columns, `SE of the mean` = "mean_se", `SE of the SD` = "sd_se")
  print_numbers(`rownames<-`(t(x$population[, columns, drop = FALSE]), names(columns)), digits)
  drift <- x[["drift"]]
  if (in_full && NROW(drift) > 0) {
    cat("\nFixed items that have drifted (effect sizes in score points)\n")
    figures <- as.matrix(drift[c("difficulty_shift", "slope_ratio", "effect_size")])
    print_numbers(`rownames<-`(figures, drift$item), digits)
  }
}
