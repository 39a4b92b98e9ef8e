#' Print, summarise and extract from a fit
#'
#' None of these needs Python, except `IRTpars = TRUE` for a fit from release 0.3 or before.
#'
#' @param x,object A fit from [bjme()], or for `print` its summary.
#' @param digits Decimal places.
#' @param sort Whether to group the items by their main factor.
#' @param se Whether to return the standard errors in place of the estimates. They are conditional
#'   on the zeros, which get `NA`.
#' @param parm,level The parameters, as names or numbers of rows of `fit$parameters` or as the
#'   terms of [tidy.bjme()], and the intervals' coverage.
#' @param IRTpars Whether to give difficulties in place of intercepts, as in mirt.
#' @param ... Further arguments are not used, and give a warning.
#' @return
#' * `coef()`: a matrix of items by `a1`, `a2`, ..., `d1`, `d2`, ..., like mirt's
#'   `coef(model, simplify = TRUE)$items`, with any guessing in `g`. With `IRTpars = TRUE` it has
#'   the numbers of `fit$item_parameters`: `a`, `b1`, `b2`, ..., and any guessing in `c`.
#' * `vcov()`, `confint()`: the covariance matrix of the rows of `fit$parameters`, and their Wald
#'   intervals, given the zeros. Those of the model's `:=` follow. A survey's intervals use its
#'   degrees of freedom.
#' * `logLik()`: the marginal log-likelihood, comparable with mirt's. [AIC()] and [BIC()] use it.
#'   In a survey it is that of the effective sample, as it is in `summary()` and `glance()`.
#' * `nobs()`: the summed weight of the fitted respondents who gave any answer.
#' * `residuals()`: the polychoric less the model-implied correlations.
#' * `summary()`: the fit with its `statistics`, which prints these, the items' text and the notes
#'   as well. With groups it adds the means' standard errors and the table of DIF, and with `fixed`
#'   the table of drift. With `waves` it adds the tests of the changes and the shifted items.
#'
#' With `waves`, `coef()` has the items of the first wave. `vcov()`, `confint()`, `logLik()` and
#' `residuals()` belong to the model of all waves, and `nobs()` counts each respondent once.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi[1:1000, 1:10], 2, seed = 1)
#' summary(fit)
#' coef(fit)
#' BIC(fit)
#' @name bjme-methods
NULL

#' @rdname bjme-methods
#' @export
print.bjme <- function(x, digits = 2, sort = FALSE, ...) {
  warn_of_unused("print", ...)
  check_fit(x)
  print_solution(x, digits, sort)
  print_features(x, digits, in_full = FALSE)
  print_remarks(sprintf("Warning: %s", x$warnings))
  invisible(x)
}

#' @rdname bjme-methods
#' @export
summary.bjme <- function(object, ...) {
  warn_of_unused("summary", ...)
  check_fit(object)
  statistics <- c(
    logLik = as.numeric(logLik(object)), parameters = object$n_parameters,
    AIC = stats::AIC(object), BIC = stats::BIC(object), SRMR = object$srmr
  )
  structure(c(unclass(object), list(statistics = statistics)), class = "summary.bjme")
}

#' @rdname bjme-methods
#' @export
print.summary.bjme <- function(x, digits = 2, sort = TRUE, ...) {
  warn_of_unused("print", ...)
  print_solution(x, digits, sort, x$labels)
  print_features(x, digits, in_full = TRUE)
  if (!is.null(x[["scales"]])) {
    cat("\nSum scores\n")
    print(round(x$scales, digits))
  }
  shown <- sprintf(c("%.1f", "%.0f", "%.1f", "%.1f", "%.3f"), x$statistics)
  cat("\n", toString(paste(names(x$statistics), shown)), "\n", sep = "")
  if (!is.null(x$choice)) {
    cat("\nNumber of factors\n")
    print(x$choice, digits = 3, row.names = FALSE)
  }
  print_remarks(c(x$notes, sprintf("Warning: %s", x$warnings)))
  invisible(x)
}

#' @rdname bjme-methods
#' @export
coef.bjme <- function(object, se = FALSE, ..., IRTpars = FALSE) { # nolint: object_name_linter.
  warn_of_unused("coef", ...)
  check_fit(object)
  layout <- if (as_flag(IRTpars, "IRTpars")) with_difficulties else with_intercepts
  table <- layout(object, se = FALSE)
  if (!as_flag(se, "se")) {
    return(table)
  }
  is_refined <- object$method == "refined"
  errors <- if (is_refined) layout(object, se = TRUE) else NA * table
  if (any(is.na(errors) & table != 0, na.rm = TRUE)) {
    lost <- "Some standard errors are NA: the data and the zeros do not pin those parameters down."
    caution(if (is_refined) lost else no_joint_errors)
  }
  errors
}

no_joint_errors <- "A joint mode has no standard errors. Use bjme() with refine = TRUE to get them."

with_intercepts <- function(fit, se) {
  field <- function(name) fit[[paste0(name, if (se) "_se")]]
  in_mirt_layout(field("slopes"), field("intercepts"), field("guessing"))
}

in_mirt_layout <- function(slopes, intercepts, guessing) {
  colnames(slopes) <- paste0("a", seq_len(ncol(slopes)))
  cbind(slopes, intercepts, g = guessing)
}

# Objects up to release 0.3 lack these fields, so Python makes them from the saved fit.
with_difficulties <- function(fit, se) {
  table <- fit[[if (se) "item_parameters_se" else "item_parameters"]]
  if (is.null(table)) {
    table <- call_python("item_parameters", NULL, list(), list(se = se), fit$model)
  }
  numbers_of(table)
}

numbers_of <- function(table) as.matrix(table[names(table) != "item_type"], rownames.force = TRUE)

has_guessing <- function(fit) !is.null(fit[["guessing"]])

has_bank <- function(fit) !is.null(fit[["fixed_items"]])

# As Python's Record.has_stated_units, and with its tolerance.
has_stated_units <- function(fit) {
  is_named <- isTRUE(fit$settings[["model"]]) || has_bank(fit)
  is_named && any(abs(diag(fit$covariance) - 1) > 1e-5)
}

#' @rdname bjme-methods
#' @importFrom stats vcov
#' @export
vcov.bjme <- function(object, ...) {
  warn_of_unused("vcov", ...)
  check_parameters(object)
  if (is.null(object[["vcov"]])) {
    refuse("vcov is kept for at most 1,000 parameters. fit$parameters has their standard errors.")
  }
  object$vcov
}

#' @rdname bjme-methods
#' @importFrom stats confint
#' @export
confint.bjme <- function(object, parm, level = 0.95, ...) {
  warn_of_unused("confint", ...)
  check_parameters(object)
  table <- with_derived(object)
  table <- table[table$parameter != "residual_variance", ]
  limits <- wald_limits(object, table$estimate, table$se, level)
  percents <- format(50 + c(-50, 50) * level, trim = TRUE)
  dimnames(limits) <- list(rownames(table), paste(percents, "%"))
  if (missing(parm)) {
    return(limits)
  }
  if (!is.character(parm)) {
    return(limits[parm, , drop = FALSE])
  }
  terms <- tidy_terms(table)
  if (length(absent <- setdiff(parm, c(rownames(table), terms))) > 0) {
    refuse("There is no parameter ", toString(absent, 80), ". See rownames(confint(fit)).")
  }
  # A term that several groups have gives all their rows, which keep their own names.
  rows <- lapply(parm, function(name) which(rownames(table) == name | terms == name))
  is_shared <- lengths(rows) > 1
  rows[is_shared & duplicated(parm)] <- list(NULL)
  limits <- limits[unlist(rows), , drop = FALSE]
  rownames(limits)[rep(!is_shared, lengths(rows))] <- parm[!is_shared]
  limits
}

check_parameters <- function(fit) {
  check_fit(fit)
  if (fit$method != "refined") refuse(no_joint_errors)
  if (is.null(fit[["parameters"]])) {
    refuse("This fit is from a release that kept no table of parameters. Fit the data again.")
  }
}

design_df <- function(fit) c(fit[["design_df"]], Inf)[1]

margin_95 <- function(fit) stats::qt(0.975, design_df(fit))

wald_limits <- function(fit, estimates, errors, level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    refuse("The level of an interval must be between 0 and 1, such as 0.95.")
  }
  estimates + outer(errors, stats::qt(0.5 + c(-0.5, 0.5) * level, design_df(fit)))
}

#' @rdname bjme-methods
#' @importFrom stats logLik
#' @export
logLik.bjme <- function(object, ...) {
  warn_of_unused("logLik", ...)
  # In a survey, AIC and BIC are those of the effective sample. Older objects lack the field.
  effect <- c(object[["design_effect"]], 1)[1]
  structure(
    object$log_likelihood / effect,
    df = object$n_parameters, nobs = nobs(object) / effect, class = "logLik"
  )
}

#' @rdname bjme-methods
#' @importFrom stats nobs
#' @export
nobs.bjme <- function(object, ...) {
  warn_of_unused("nobs", ...)
  check_fit(object)
  object$n_respondents
}

#' @rdname bjme-methods
#' @export
residuals.bjme <- function(object, ...) {
  warn_of_unused("residuals", ...)
  check_fit(object)
  if (is.null(object$residual)) {
    refuse("This fit holds no residuals, as it has too many items or was saved without them.")
  }
  object$residual
}

# Objects from release 0.1 hold no headline.
headline <- function(x) {
  if (!is.null(x$headline)) {
    return(x$headline)
  }
  method <- c(
    refined = " with marginal refinement", joint = ", joint mode",
    published = ", published algorithm"
  )
  loadings <- x$loadings
  counts <- prettyNum(c(nrow(x$scores), dim(loadings), sum(loadings != 0), length(loadings)), ",")
  c(
    paste0("Graded response model: sparse BJME", method[[x$method]]),
    paste0(
      counts[1], " respondents, ", counts[2], " items, ", counts[3],
      ngettext(ncol(loadings), " factor; ", " factors; "),
      counts[4], " of ", counts[5], " loadings are not zero"
    ),
    paste0(
      "Penalty ", signif(x$penalty, 4), if (is.null(x$cv)) " (given)" else " (by cross-validation)",
      if (x$converged) "; converged" else "; DID NOT CONVERGE"
    )
  )
}

print_solution <- function(x, digits, sort, labels = NULL) {
  loadings <- unclass(x$loadings)
  writeLines(c(headline(x), "", "Standardised loadings (a blank is an exact zero)"))
  table <- cbind(replace(loadings, loadings == 0, NA), h2 = x$communality, u2 = x$uniquenesses)
  table <- cbind(table, guessing = x[["guessing"]])
  if (any(!is.na(labels))) {
    text <- labels[rownames(table)]
    rownames(table) <- paste(format(rownames(table)), ifelse(is.na(text), "", strtrim(text, 40)))
  }
  rows <- if (sort) by_main_factor(x) else seq_len(nrow(table))
  print_numbers(table[rows, , drop = FALSE], digits)
  cat("\n")
  print_numbers(rbind(x$Vaccounted, Reliability = x$reliability), digits)
  if (ncol(loadings) > 1) {
    cat("\nFactor correlations\n")
    print_numbers(x$Phi, digits)
  }
  moments <- rbind(Mean = x[["means"]], Variance = diag(x$covariance))
  if (x$format > 3 && !has_bank(x) && !isTRUE(all(moments == 0:1))) {
    cat("\n")
    print_numbers(moments, digits)
  }
  if (!is.null(higher <- x[["second_order_loadings"]])) {
    cat("\nLoadings on the second-order factors\n")
    print_numbers(replace(higher, higher == 0, NA), digits)
  }
  if (has_facets(x) && !has_waves(x)) print_facets(x, digits, labels)
}

# The loadings' sizes to group the items by. A general one counts only where it is alone.
sorting_sizes <- function(fit) {
  sizes <- abs(unclass(fit$loadings))
  if (isTRUE(fit$settings$general_factor)) sizes[rowSums(sizes[, -1]) > 0, 1] <- 0
  sizes
}

by_main_factor <- function(fit) {
  sizes <- sorting_sizes(fit)
  size <- apply(sizes, 1, max)
  order(size == 0, max.col(sizes, "first"), -size)
}

# The parts of a print that only some fits have.
print_features <- function(x, digits, in_full) {
  if (has_bank(x)) print_population(x, digits, in_full)
  if (has_groups(x)) print_groups(x, digits, in_full)
  if (has_waves(x)) print_waves(x, digits, in_full)
  if (has_regressions(x)) print_regression(x, digits)
  if (!is.null(x[["defined"]])) print_defined(x, digits)
}

print_text <- function(x, ...) {
  warn_of_unused("print", ...)
  writeLines(x$text)
  invisible(x)
}

print_numbers <- function(table, digits) {
  cells <- ifelse(is.na(table), "", formatC(table, digits, format = "f"))
  print(cells, quote = FALSE, right = TRUE)
}

print_remarks <- function(remarks) {
  if (length(remarks) > 0) writeLines(c("", strwrap(remarks, exdent = 2)))
}
