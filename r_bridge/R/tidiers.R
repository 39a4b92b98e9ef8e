#' A fit as tidy data frames
#'
#' Methods for the generics of broom.
#'
#' @param x A fit from [bjme()].
#' @param data The answers that were fitted. With them `glance()` adds [fit_indices()], and
#'   `augment()` keeps their columns and adds [person_fit()]. Without them neither needs Python.
#' @param newdata Other respondents to score, in any form that [predict.bjme()] takes.
#' @param zeros Whether to keep the slopes that are exactly zero.
#' @param conf.int,conf.level Whether to add Wald intervals, and their coverage.
#' @param ... For `glance()` and `augment()`, options for reading `data` or `newdata`. With
#'   `newdata`, `augment()` also takes `method`, `scale` and `answers_only` of [predict.bjme()].
#' @return A tibble if that package is installed, and otherwise a data frame.
#' * `tidy()`: one row for each of `fit$parameters`, with `term`, `type`, `item`, `factor`, `group`,
#'   `estimate`, `std.error`, the test against zero in `statistic` and `p.value` and, for slopes,
#'   the `standardized` loading. The tests and intervals take the zeros as given. Rows of the type
#'   `defined` follow for the model's `:=`. A regressed variable's `mean` and its `variance` or
#'   `total_variance` include what the predictors explain. What lavaan gives as `y ~~ y` is the row
#'   `residual_variance`, which has no standard error.
#' * `glance()`: one row of sizes, information criteria and fit. `p_value` repeats `p.value`.
#' * `augment()`: one row for each respondent, with the scores `.<factor>` and their standard errors
#'   `.se.<factor>`, after the columns of `data` or `newdata`. `data` adds `.lz`.
#'
#' With `waves`, `tidy()` and `glance()` describe the model of all waves, and `glance()` adds
#' `n_waves`. `augment()` has a row for each respondent and wave, and `data` must have the same
#' rows. `.lz` is the respondent's, over all waves.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' answers <- psych::bfi[1:1000, 1:10]
#' fit <- bjme(answers, 2, seed = 1)
#' head(tidy(fit, conf.int = TRUE))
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
tidy.bjme <- function(x, zeros = FALSE,
                      conf.int = FALSE, conf.level = 0.95, ...) { # nolint: object_name_linter.
  warn_of_unused("tidy", ...)
  check_fit(x)
  if (has_waves(x)) check_parameters(x)
  rows <- if (is.null(x[["parameters"]])) parameter_table(x) else with_derived(x)
  model <- if (has_waves(x)) x$all_waves else x
  slopes <- model$slopes
  if (as_flag(zeros, "zeros")) rows <- rbind(rows, parameter_rows("slope", slopes, slopes == 0))
  standardized <- cbind(unclass(model$loadings), facet_slopes(model))
  facets <- model[["facets"]]
  if (has_facets(model)) standardized[cbind(facets$item, facets$facet)] <- facets$standardized
  place <- cbind(match(rows$item, rownames(slopes)), match(rows$factor, colnames(standardized)))
  statistic <- rows$estimate / replace(rows$se, rows$se %in% 0, NA)
  table <- data.frame(
    term = tidy_terms(rows), type = rows$parameter, item = rows$item, factor = rows$factor,
    group = rows$group, estimate = rows$estimate, std.error = rows$se, statistic = statistic,
    p.value = 2 * stats::pt(-abs(statistic), design_df(x)),
    standardized = replace(standardized[place], rows$parameter != "slope", NA)
  )
  if (as_flag(conf.int, "conf.int")) {
    table[c("conf.low", "conf.high")] <- wald_limits(x, rows$estimate, rows$se, conf.level)
  } else if (!missing(conf.level)) {
    ignored("tidy() ignores conf.level without conf.int = TRUE.")
  }
  as_tidy(table)
}

# The estimated parameters, and then the figures that follow from them.
with_derived <- function(fit) {
  rows_of <- function(type, names, figures) {
    rows <- fit$parameters[rep(NA_integer_, length(names)), ]
    rows[names(figures)] <- figures
    rows$parameter <- type
    `rownames<-`(rows, names)
  }
  residuals <- fit[["residual_variances"]]
  of_residuals <- if (!is.null(residuals)) {
    groups <- ifelse(is.na(residuals$group), "", paste0(", ", residuals$group))
    names <- paste0("residual_variance[", residuals$factor, groups, "]")
    rows_of("residual_variance", names, residuals)
  }
  defined <- fit[["defined"]]
  of_defined <- if (!is.null(defined)) {
    rows_of("defined", rownames(defined), defined[c("estimate", "se")])
  }
  rbind(fit$parameters, of_residuals, of_defined)
}

tidy_terms <- function(rows) {
  short <- cbind(
    slope = paste0(rows$item, ":", rows$factor), intercept = paste0(rows$item, ":", rows$term),
    correlation = paste0(rows$factor, ":", rows$factor_2),
    regression = paste0(rows$factor, "~", rows$term), guessing = paste0(rows$item, ":g")
  )
  kind <- match(rows$parameter, colnames(short))
  kind[rows$parameter == "slope" & is.na(rows$item)] <- NA
  ifelse(is.na(kind), rownames(rows), short[cbind(seq_along(kind), kind)])
}

# Joint fits, and objects from before release 0.3, have only the matrices.
parameter_table <- function(x) {
  rbind(
    parameter_rows("slope", x$slopes, x$slopes != 0, x$slopes_se),
    parameter_rows("intercept", x$intercepts, !is.na(x$intercepts), x$intercepts_se),
    parameter_rows("correlation", x$Phi, upper.tri(x$Phi))
  )
}

parameter_rows <- function(type, values, kept, errors = NA_real_) {
  names <- list(rownames(values)[row(values)], colnames(values)[col(values)])
  table <- data.frame(
    parameter = type, item = NA_character_, factor = NA_character_, factor_2 = NA_character_,
    term = NA_character_, group = NA_character_, estimate = c(values), se = c(errors)
  )
  roles <- list(
    slope = c("item", "factor"), intercept = c("item", "term"),
    correlation = c("factor", "factor_2")
  )
  table[roles[[type]]] <- names
  table[c(kept), ]
}

as_tidy <- function(table) {
  rownames(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

#' @rdname bjme-tidiers
#' @export
glance.bjme <- function(x, data = NULL, ...) {
  check_fit(x)
  table <- data.frame(
    nobs = x$n_respondents, n_items = nrow(x$slopes), n_factors = ncol(x$slopes),
    n_parameters = x$n_parameters, logLik = as.numeric(logLik(x)), AIC = stats::AIC(x),
    BIC = stats::BIC(x), converged = x$converged
  )
  if (has_waves(x)) table <- cbind(table[1:3], n_waves = length(x$waves), table[-(1:3)])
  if (is.null(data)) warn_of_unused("glance", ...)
  indices <- if (is.null(data)) c(srmr = x$srmr) else unclass(fit_indices(x, data, ...))
  table <- cbind(table, as.list(indices))
  table$p.value <- table[["p_value"]]
  as_tidy(table)
}

#' @rdname bjme-tidiers
#' @export
augment.bjme <- function(x, data = NULL, ..., newdata = NULL) {
  check_fit(x)
  if (!is.null(data) && !is.null(newdata)) refuse("Give data or newdata, not both.")
  if (length(c(data, newdata)) == 0) warn_of_unused("augment", ...)
  scores <- fitted_scores(with_score_matrices(x), se = TRUE, styles = FALSE, facets = FALSE)
  if (!is.null(newdata)) scores <- stats::predict(x, data <- newdata, se = TRUE, ...)
  table <- as.data.frame(unname(scores))
  names(table) <- c(paste0(".", colnames(x$slopes)), paste0(".se.", colnames(x$slopes)))
  if (!is.null(data) && is.null(newdata)) table$.lz <- person_fit(x, data, ...)$lz[row_owners(x)]
  names <- rownames(scores)
  # The rows of a file, of long data or of the published protocol's half are known by their names.
  if (!is.null(dim(data)) && nrow(data) == nrow(table)) {
    table <- cbind(as.data.frame(data), table)
    names <- if (.row_names_info(table) > 0) rownames(table)
  } else if (is.null(newdata)) {
    table <- with_occasions(x, table)
  }
  as_tidy(if (is.null(names)) table else cbind(.rownames = names, table))
}

# For each row of the scores, the number of its respondent.
row_owners <- function(fit) {
  if (has_waves(fit)) match(fit$scores[[1]], unique(fit$scores[[1]])) else seq_len(nrow(fit$scores))
}

# The package parameters reads the fields of psych's class "fa".
#' @exportS3Method parameters::model_parameters
model_parameters.bjme <- function(model, ...) { # nolint: object_name_linter.
  model <- with_score_matrices(model)
  squares <- unclass(model$loadings)^2
  sums <- model$Vaccounted["SS loadings", ]
  shares <- rbind(
    `Proportion Var` = sums / nrow(squares), `Proportion Explained` = sums / sum(sums)
  )
  accounted <- rbind(
    `SS loadings` = sums, shares, `Cumulative Var` = cumsum(shares[1, ]),
    `Cumulative Proportion` = cumsum(shares[2, ])
  )
  colnames(accounted) <- colnames(squares)
  as_psych <- list(
    loadings = model$loadings, Phi = model$Phi, uniquenesses = model$uniquenesses,
    factors = ncol(squares), complexity = rowSums(squares)^2 / rowSums(squares^2), values = sums,
    Vaccounted = accounted, scores = model$scores, rotation = "sparse", fn = "fa"
  )
  parameters::model_parameters(structure(as_psych, class = c("psych", "fa")), ...)
}
