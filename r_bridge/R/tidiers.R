#' A fit as tidy data frames
#'
#' Methods for the generics of broom.
#'
#' @param x A fit from [bjme()].
#' @param data The answers that were fitted. With them `glance()` adds [fit_indices()] and
#'   `augment()` adds [person_fit()]. Without them neither needs Python.
#' @param zeros Whether to keep the slopes that are exactly zero.
#' @param ... For `glance()` and `augment()`, passed on with `data`, such as `weights`.
#' @return
#' * `tidy()`: one row for each slope, intercept, factor correlation and effect of a covariate, with
#'   `term`, `type`, `item`, `factor`, `estimate`, `std.error` and, for slopes, the `standardized`
#'   loading.
#' * `glance()`: one row of sizes, information criteria and fit.
#' * `augment()`: one row for each fitted respondent, with the columns of `data`, the scores
#'   `.<factor>`, their standard errors `.se.<factor>`, and `.lz`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' answers <- psych::bfi[1:1000, 1:10]
#' fit <- bjme(answers, 2, seed = 1)
#' head(tidy(fit))
#' glance(fit, answers)
#' head(augment(fit, answers))
#' @name bjme-tidiers
NULL

#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

#' @rdname bjme-tidiers
#' @export
tidy.bjme <- function(x, zeros = FALSE, ...) {
  check_fit(x)
  rows <- function(type, values, errors, kept, standardized = NA_real_ * values) {
    first <- rownames(values)[row(values)]
    second <- colnames(values)[col(values)]
    data.frame(
      term = paste(first, second, sep = ":"), type = type,
      item = if (type == "correlation") NA_character_ else first,
      factor = if (type == "slope") second else NA_character_,
      estimate = c(values), std.error = c(errors), standardized = c(standardized)
    )[c(kept), ]
  }
  errors <- if (is.null(x[["Phi_se"]])) NA_real_ * x$Phi else x$Phi_se
  table <- rbind(
    rows("slope", x$slopes, x$slopes_se, x$slopes != 0 | as_flag(zeros, "zeros"), x$loadings),
    if (has_facets(x)) tidy_facets(x),
    rows("intercept", x$intercepts, x$intercepts_se, !is.na(x$intercepts)),
    rows("correlation", x$Phi, errors, upper.tri(x$Phi)),
    if (has_covariates(x)) tidy_regression(x)
  )
  rownames(table) <- NULL
  table
}

# The two slopes of a pair are one parameter, and have one standard error.
tidy_facets <- function(x) {
  facets <- x$facets
  slopes <- x$parameters[x$parameters$parameter == "slope", ]
  own <- match(paste(facets$facet, facets$item), paste(slopes$factor, slopes$item))
  own[is.na(own)] <- match(facets$facet, slopes$factor)[is.na(own)]
  data.frame(
    term = paste(facets$item, facets$facet, sep = ":"), type = "slope", item = facets$item,
    factor = facets$facet, estimate = facets$loading, std.error = slopes$se[own],
    standardized = facets$standardized
  )
}

#' @rdname bjme-tidiers
#' @export
glance.bjme <- function(x, data = NULL, ...) {
  check_fit(x)
  table <- data.frame(
    nobs = x$n_respondents, n_items = nrow(x$slopes), n_factors = ncol(x$slopes),
    n_parameters = x$n_parameters, logLik = x$log_likelihood, AIC = stats::AIC(x),
    BIC = stats::BIC(x), converged = x$converged
  )
  cbind(table, as.list(if (is.null(data)) c(srmr = x$srmr) else fit_indices(x, data, ...)))
}

#' @rdname bjme-tidiers
#' @export
augment.bjme <- function(x, data = NULL, ...) {
  check_fit(x)
  table <- data.frame(unname(x$scores), unname(x$scores_se))
  names(table) <- c(paste0(".", colnames(x$scores)), paste0(".se.", colnames(x$scores)))
  if (!is.null(data)) table$.lz <- person_fit(x, data, ...)$lz
  if (NROW(data) == nrow(table)) {
    return(cbind(as.data.frame(data), table))
  }
  # The rows of a file, of long data or of the published protocol's half are known by their names.
  if (is.null(rownames(x$scores))) table else cbind(.rownames = rownames(x$scores), table)
}
