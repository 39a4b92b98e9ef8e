#' A fit as a mirt model
#'
#' Builds a confirmatory model that holds the fit's slopes, intercepts and factor
#' covariances, without estimating anything, so that `mirt::fscores()`, `mirt::itemfit()` and
#' `mirt::itemplot()` work on it.
#'
#' Acquiescence and each facet become further factors. mirt has no careless classes, and a warning
#' says so. A fit with covariates is refused. Items with guessing are 3PL items without a prior, so
#' mirt's log-likelihood is the fit's. With `fixed`, the factors have the respondents' means and
#' covariances on the bank's scale.
#'
#' A fit with groups becomes a multiple-group model, in which each group has its own means and
#' covariances and the items have their DIF. mirt cannot shift an item's intercepts together, so in
#' a group with such an effect all but the first are fixed at their values.
#'
#' The parameters are the same, but mirt's `summary()` standardises a confirmatory model as if its
#' factors were uncorrelated. For an item with more than one loading it therefore differs from
#' `fit$loadings`, which is \eqn{a / \sqrt{1.702^2 + a' \Phi a}}{a / sqrt(1.702^2 + a' Phi a)}.
#'
#' @param fit A fit from [bjme()].
#' @param data Other answers than the fitted ones, in any form that [predict.bjme()] takes. They are
#'   coded as those were, and numbered from 0.
#' @param method How mirt integrates over the factors. Above three its log-likelihood is a
#'   quasi-Monte Carlo approximation, and its functions need `QMC = TRUE`.
#' @param ... Passed to `mirt::mirt()`, such as `quadpts`, or `survey.weights` if the fit had
#'   weights.
#' @param groups For a fit with groups, as in [bjme()]. By default they are read from the column
#'   that the fit took them from. Every group of the fit must be in `data`.
#' @return A mirt `SingleGroupClass` or, with groups, `MultipleGroupClass`.
#' @examplesIf pybjme_available() && requireNamespace("mirt") && requireNamespace("psych")
#' answers <- na.omit(psych::bfi[1:500, 1:10])
#' model <- as_mirt(bjme(answers, 2, seed = 1), answers)
#' head(mirt::fscores(model))
#' @export
as_mirt <- function(fit, data = NULL, method = if (n_dimensions(fit) <= 3) "EM" else "QMCEM", ...,
                    groups = NULL) {
  check_fit(fit)
  refuse_waves(fit, "as_mirt()")
  if (!requireNamespace("mirt", quietly = TRUE)) {
    refuse('as_mirt() needs the R package mirt. Run install.packages("mirt").')
  }
  if (anyNA(c(fit[["group_means"]], fit[["group_facet_means"]]))) {
    refuse("mirt cannot take means that are not identified. Fit the linked groups alone.")
  }
  if (has_covariates(fit)) {
    refuse("as_mirt() does not carry covariates or outcomes over. Fit without them.")
  }
  codes <- call_python("codes", data, list(groups = groups), list(), fit$model, fit[["responses"]])
  groups <- attr(codes, "groups")
  attr(codes, "groups") <- NULL
  if (length(absent <- setdiff(levels(groups), groups)) > 0) {
    refuse("data has nobody of the group ", toString(absent, 80), ". Give rows of every group.")
  }
  if (any(fit$careless > 0)) {
    caution(
      "mirt has no careless classes, so this is the model of the attentive respondents. ",
      "Give survey.weights = 1 - fit$careless, or leave the careless out of the data."
    )
  }
  factors <- colnames(with_minor_factors(fit)$slopes)
  if (!are_mirt_names(factors)) factors <- paste0("F", seq_along(factors))
  # Every slope is named here, so that an empty factor has its place; the zeros are fixed below.
  model <- mirt::mirt.model(paste0(factors, " = 1-", ncol(codes), collapse = "\n"))
  estimator <- mirt::mirt
  if (has_groups(fit)) estimator <- function(...) mirt::multipleGroup(..., group = groups)
  build <- function(pars, technical = list(), ...) {
    technical <- c(list(customK = unname(lengths(fit$categories))), technical)
    estimator(
      codes, model,
      itemtype = sub("3pl", "3PL", unname(item_types(fit))), pars = pars, method = method,
      TOL = NaN, verbose = FALSE, technical = technical, ...
    )
  }
  values <- suppressWarnings(build("values"))
  # mirt calls the one intercept of a 3PL item d, and the fit calls it d1.
  names <- values$name
  values$name[names == "d"] <- "d1"
  values <- if (has_groups(fit)) mirt_group_values(values, fit) else mirt_values(values, fit)
  values$name <- names
  if (has_groups(fit)) {
    equal <- mirt_equalities(values, levels(groups)[1])
    values$est[unlist(equal)] <- TRUE
    built <- build(values, constrain = lapply(equal, function(rows) values$parnum[rows]), ...)
  } else {
    built <- build(values, ...)
  }
  # mirt takes zeros in an echelon for an exploratory model, whose factors it would rotate.
  built@Options$exploratory <- FALSE
  built
}

has_acquiescence <- function(fit) isTRUE(fit$acquiescence_slope > 0)

n_dimensions <- function(fit) ncol(with_minor_factors(fit)$slopes)

# Acquiescence and the facets as the last of the factors.
with_minor_factors <- function(fit) {
  style <- if (has_acquiescence(fit)) fit$acquiescence_slope
  slopes <- cbind(fit$slopes, Acquiescence = style, facet_slopes(fit))
  fit$covariance <- with_diagonal(fit$covariance, rep(1, ncol(slopes) - ncol(fit$slopes)))
  fit$slopes <- slopes
  fit
}

with_diagonal <- function(matrix, values) {
  extended <- diag(c(diag(matrix), values), nrow(matrix) + length(values))
  extended[seq_len(nrow(matrix)), seq_len(nrow(matrix))] <- matrix
  extended
}

are_mirt_names <- function(names) {
  keywords <- c(
    "COV", "MEAN", "CONSTRAIN", "CONSTRAINB", "PRIOR", "START", "LBOUND", "UBOUND", "FIXED", "FREE",
    "NEXPLORE", "GROUP", "NA"
  )
  all(grepl("^[A-Za-z][A-Za-z0-9]*$", names) & !names %in% keywords)
}

# Fills in mirt's table of parameters. What is marked as estimated counts in its AIC and BIC.
mirt_values <- function(values, fit) {
  n_traits <- ncol(fit$slopes)
  fit <- with_minor_factors(fit)
  table <- stats::coef(fit)
  # A partial credit item also has its fixed scores ak0, ak1, ... and its d0.
  rows <- which(values$item != "GROUP" & values$name %in% colnames(table))
  values$value[rows] <- table[cbind(values$item[rows], values$name[rows])]
  values$est[rows] <- values$value[rows] != 0 | startsWith(values$name[rows], "d")
  # A score that nobody had is fixed where it has no probability.
  unused <- rows[is.na(values$value[rows])]
  values$value[unused] <- min(0, fit$intercepts, na.rm = TRUE) - 50
  values$est[unused] <- FALSE
  rows <- which(startsWith(values$name, "COV_"))
  lower <- lower.tri(fit$covariance, diag = TRUE)
  values$value[rows] <- fit$covariance[lower]
  is_free <- lower.tri(lower) & row(lower) <= n_traits & !has_fixed_covariance(fit)
  values$est[rows] <- is_free[lower]
  values <- with_stated_values(values, fit, n_traits)
  slopes <- which(values$est & grepl("^a[0-9]+$", values$name))
  columns <- as.integer(substring(values$name[slopes], 2))
  places <- cbind(match(values$item[slopes], rownames(table)), columns)[columns <= n_traits, ]
  labels <- slope_labels(fit)[places]
  values$est[slopes[columns <= n_traits][nzchar(labels) & duplicated(labels)]] <- FALSE
  # The slopes on acquiescence count as one parameter, and so do those on a facet of two items.
  is_pair <- colSums(facet_slopes(fit) != 0) == 2
  for (k in n_traits + which(c(TRUE[has_acquiescence(fit)], is_pair))) {
    values$est[which(values$name == paste0("a", k) & values$est)[-1]] <- FALSE
  }
  values
}

# What a named model fixes among the items, and what it frees of the factors' means and variances.
with_stated_values <- function(values, fit, n_traits) {
  if (is.null(fit[["means"]]) || is.null(fit[["parameters"]])) {
    return(values)
  }
  traits <- seq_len(n_traits)
  errors <- with_intercepts(fit, se = TRUE)
  rows <- which(values$item != "GROUP" & values$name %in% colnames(errors))
  values$est[rows[errors[cbind(values$item[rows], values$name[rows])] %in% 0]] <- FALSE
  free <- fit$parameters[fit$parameters$group %in% c(NA, rownames(fit[["group_means"]])[1]), ]
  is_free <- function(kind) colnames(fit$slopes)[traits] %in% free$factor[free$parameter == kind]
  rows <- match(paste0("MEAN_", traits), values$name)
  values$value[rows] <- fit$means
  values$est[rows] <- is_free("mean")
  values$est[match(paste0("COV_", traits, traits), values$name)] <- is_free("variance")
  values
}

# Format 1 has only graded items, and release 0.1 did not list them.
item_types <- function(fit) {
  if (is.null(fit$item_types)) rep("graded", nrow(fit$slopes)) else fit$item_types
}

has_fixed_covariance <- function(fit) fit$settings$factor_cov %in% c("identity", "matrix")

slope_labels <- function(fit) {
  ties <- if (is.null(fit[["constraints"]])) 0 * fit$slopes else fit$constraints$ties
  matrix(c("", make.names(fit[["constraints"]]$labels))[ties + 1], nrow(ties))
}
