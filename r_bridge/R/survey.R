#' Plausible values
#'
#' Draws from each respondent's posterior, given their answers, covariates and group. Unlike scores
#' they are not shrunken, so their variance, and their relation to the fit's covariates and groups,
#' are those of the factors. Analyse each draw, and pool the results by Rubin's rules.
#'
#' @param fit A fit from [bjme()].
#' @param data Other respondents than the fitted ones, in any form that [predict.bjme()] takes.
#' @param x The result of `plausible_values()`.
#' @param n The number of draws.
#' @param seed As in [bjme()].
#' @param ... Options for reading the data, as in [predict.bjme()].
#' @return A list of `n` matrices, each with a row for each respondent and a column for each factor.
#'   A fit with waves has a column for each factor and wave, and takes no `data`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' answers <- psych::bfi[1:1000, ]
#' fit <- bjme(answers, 1, items = "N1:N5", covariates = ~ age + factor(gender))
#' fit$regression
#' sapply(plausible_values(fit, n = 5), var)
#' @export
plausible_values <- function(fit, data = NULL, n = 10, seed = NULL, ...) {
  check_fit(fit)
  options <- list(n = n, seed = draw_seed(seed))
  draws <- call_python("plausible_values", data, list(...), options, fit$model, fit[["responses"]])
  structure(draws, class = c("bjme_plausible_values", "list"))
}

#' @rdname plausible_values
#' @export
print.bjme_plausible_values <- function(x, ...) {
  warn_of_unused("print", ...)
  cat(length(x), "plausible values for each of", nrow(x[[1]]), "respondents, one matrix a draw\n")
  over_draws <- function(figure) Reduce(`+`, lapply(x, apply, 2, figure)) / length(x)
  print_numbers(rbind(`Unweighted mean` = over_draws(mean), SD = over_draws(stats::sd)), 2)
  invisible(x)
}

has_regressions <- function(fit) !is.null(fit[["regression"]])

has_covariates <- function(fit) !is.null(fit$settings$covariates)

# Names stay as they are, a formula travels as pybjme's text, and a table as its columns.
as_covariates <- function(covariates) {
  if (inherits(covariates, "formula")) {
    return(formula_text(covariates))
  }
  if (is.null(covariates) || (is.character(covariates) && is.null(dim(covariates)))) {
    return(covariates)
  }
  if (is.null(dim(covariates)) && !is.list(covariates)) covariates <- list(x1 = covariates)
  lapply(as.data.frame(covariates, optional = is.list(covariates)), as_covariate)
}

as_covariate <- function(x) {
  if (inherits(x, "haven_labelled")) {
    labels <- attr(x, "labels", exact = TRUE)
    x <- by_codes(x)
    if (!all(levels(x) %in% labels)) {
      return(as.numeric(levels(x))[x])
    }
    levels(x) <- names(labels)[match(levels(x), labels)]
  }
  if (is.numeric(x) || is.logical(x)) as.numeric(x) else factor_parts(x)
}

formula_text <- function(formula) {
  if (length(formula) != 2) refuse("covariates takes the right side of a formula, as in ~ age.")
  text <- gsub("^", "**", deparse1(formula[[2]], backtick = TRUE), fixed = TRUE)
  text <- gsub("(?<![\\w.`])(as\\.)?factor\\(", "C(", text, perl = TRUE)
  # Python would read a dot in a name as an operator.
  for (name in grep("^[[:alnum:]_]*[.][[:alnum:]._]*$", all.vars(formula), value = TRUE)) {
    pattern <- paste0("(?<![\\w.`])\\Q", name, "\\E(?![\\w.`])")
    text <- gsub(pattern, paste0("`", name, "`"), text, perl = TRUE)
  }
  text
}

# A column may be named as in the survey package, by ~school.
as_design <- function(x, name) {
  if (inherits(x, "formula")) {
    if (!is.name(x[[length(x)]])) refuse(name, " takes one column, as in ~school.")
    return(all.vars(x))
  }
  if (is.null(x) || (is.character(x) && length(x) == 1)) {
    return(x)
  }
  if (length(x) == 1) refuse(name, " must hold one value for each row, or name a column.")
  if (name != "sampling_weights") {
    return(as.integer(factor(unclass(x))))
  }
  as.numeric(without_factors(x))
}

print_regression <- function(x, digits) {
  factors <- c(colnames(x$slopes), colnames(x[["second_order_loadings"]]))
  if (has_waves(x)) factors <- colnames(x$all_waves$slopes)
  has_own_units <- x$format > 3 && any(abs(diag(x$covariance) - 1) > 1e-6)
  unit <- if (has_own_units) "stated units" else "standard deviations"
  if (has_waves(x)) unit <- "first-wave standard deviations"
  if (any(x$regression$term %in% factors) || !all(x$regression$factor %in% factors)) {
    cat("\nRegressions, with factors in ", unit, "\n", sep = "")
  } else {
    cat("\nEffects of the covariates, in ", unit, " of the factor\n", sep = "")
  }
  print(with_tests_as_text(x$regression, digits), row.names = FALSE, na.print = "")
  print_numbers(rbind(`R squared` = x$r_squared), digits + 1)
}

print_defined <- function(x, digits) {
  cat("\nDefined figures\n")
  print(with_tests_as_text(x$defined, digits))
}

with_tests_as_text <- function(table, digits) {
  numbers <- c("estimate", "se")
  table[numbers] <- lapply(table[numbers], formatC, digits = digits, format = "fg", flag = "#")
  table$p_value <- format.pval(table$p_value, 1, 0.001)
  table
}
