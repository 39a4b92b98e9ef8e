#' Sparse exploratory item factor analysis
#'
#' `bjme()` finds which items measure which factors, with exact zeros. It fits the multidimensional
#' graded response model. The factors are turned to a sparse orientation, loadings that stand out
#' neither from sampling error nor from model error are set to zero, and the rest are estimated on
#' the marginal likelihood. `refine = FALSE` gives the sparse Bayesian joint modal estimate instead.
#'
#' `bjme_published()` is the estimator as Hijikata, Oka and Okada published it, for reproducing and
#' citing. To choose the penalty it splits the rows at random: one half tunes, and only the other is
#' fitted and scored.
#'
#' @param data A data frame, tibble or matrix with one row for each respondent, or the path of a
#'   file. Items may be numbers, logicals, ordered factors or `haven_labelled` columns, whose
#'   user-missing codes count as missing.
#' @param n_factors The number of factors. `bjme()` also takes several, such as `2:6`, to choose
#'   from, or `"auto"`. It may be left out with `model`, `pattern` or `fixed`.
#' @param penalty `"cv"`, the rate of the slopes' Laplace prior in the joint stage, or a vector of
#'   rates to cross-validate. It changes the estimates only with `refine = FALSE`, and numbers
#'   otherwise give a warning.
#' @param n_folds The number of folds of the cross-validation.
#' @param refine `FALSE` gives the joint stage alone, which is the paper's BJME.
#' @param factor_cov `"polychoric"` or `"psych"` (from [psych::fa()]) is a plug-in for the joint
#'   stage, after which the refinement estimates the correlations. So `"psych"` too changes the
#'   estimates only with `refine = FALSE`, and otherwise gives a warning. `"identity"` or a matrix
#'   stays fixed.
#' @param pattern A matrix of items by factors: 0 fixes a loading at zero, 1 frees it and `NA`
#'   penalises it. Row names are matched with the items, and column names name the factors.
#' @param min_loading Penalised standardised loadings below this are set to zero, and the rest are
#'   refitted. `"auto"` takes it from the measured misfit, and is 0 if the model holds.
#' @param weights Frequencies, or the name of their column. A survey's are `sampling_weights`.
#' @param items The columns to use: names, R's positions, a range `"A1:O5"` or a pattern `"q_*"`.
#'   By default ids, dates, free text and background variables are left out, and listed.
#' @param missing Codes that mean "no answer", or a list of them by item. In `groups` they mean
#'   "no group".
#' @param n_starts The number of starts.
#' @param tol When to stop. The joint stage does so when an iteration gains less than this for each
#'   respondent, and a smaller value tightens the default fit in proportion.
#' @param seed A whole number, which gives the same result as in Python. By default it is drawn from
#'   R's generator, so that [set.seed()] makes the fit reproducible.
#' @param threads All cores by default. The result does not depend on it.
#' @param progress Whether to show a progress bar.
#' @param model A confirmatory model with named factors. It is a list of each factor's items with
#'   `"-"` before a reversed one, as psych's keys are, or text in lavaan's syntax. That may fix,
#'   free and tie slopes, thresholds, means and variances, regress factors and outcomes with `~`,
#'   and define indirect effects with `:=`. Fixed slopes and thresholds are logits. The factors
#'   have unit variance unless the model frees it, and a marker sets only the direction. Unless
#'   `items` is given, only the named items are used. A data frame has the columns `item` and
#'   `factor` or `scale`. A fit gives its items, its factors with their non-zero loadings and
#'   directions, and any general factor, facets and acquiescence. A path names a file of any of
#'   these.
#' @param cross_loadings With `model`, whether the data may add loadings that it does not name.
#' @param factor_criterion `"auto"` counts the major factors, as the clearest of the solutions.
#'   `"bic"` takes the lowest BIC, which on real data includes minor factors. `"cv"`, with
#'   `refine = FALSE`, takes the number that together with the penalty best predicts held-out
#'   answers. It too includes minor factors.
#' @param item_type `"graded"`, `"gpcm"` for the generalised partial credit model, or `"3pl"` for
#'   right and wrong answers with guessing. A named vector such as `c("essay*" = "gpcm")` sets it
#'   for some items, and leaves the others graded. A partial credit item keeps the spacing of its
#'   `categories` or ordered levels, and the intercept of a score that nobody has is `NA`.
#' @param guessing A number that fixes the lower asymptote of every `"3pl"` item, or a named vector
#'   that fixes some. The others have a beta prior with the weight of 20 answers. Its mode is one
#'   over the number of options where `key` shows them, and otherwise 0.2.
#' @param fixed A bank from [item_bank()], a fit, a mirt model, or the path of a saved bank or fit.
#'   Its items keep their parameters, and the others are estimated on its scale. The respondents'
#'   means and variances are then free, and `n_factors` may be left out.
#' @param response_styles `TRUE`, or any of `"acquiescence"` and `"careless"`. Acquiescence is one
#'   more factor with one slope for all items, and needs reversed items in their raw coding.
#'   Careless respondents are weighted down by their probability.
#' @param general_factor Whether to add a first factor, `General`, to the `n_factors` group factors.
#'   All are then uncorrelated.
#' @param facets `TRUE` finds small sets of items that share more than the factors explain, and fits
#'   each as a minor factor that is uncorrelated with all others. A named list of item names fixes
#'   the sets, and so does a table with the columns `facet` and `item`.
#' @param groups Each respondent's group: the name of a column, a vector or a factor. All groups
#'   share the loading structure, and each has its own factor means and covariances.
#' @param reference The group whose factors are standard. By default it is a factor's first level,
#'   or the first in sorted order. A group with a value label may be given by its code.
#' @param dif Whether items may differ among the groups, in their intercepts and slopes. The few
#'   that do are found without anchors. `FALSE` holds all items equal.
#' @param anchors Items that never get DIF: names, a range or a pattern, as for `items`.
#' @param drop_unknown Whether to leave out the respondents without a group or a covariate, who
#'   are otherwise refused. The scores of the others keep their row names or numbers.
#' @param covariates What the factors are regressed on: column names, a formula such as
#'   `~ age + I(age^2) + factor(region)`, or a data frame with a row for each respondent.
#' @param sampling_weights,clusters,strata The design of a survey, each as a vector, the name of a
#'   column or a formula such as `~school`. The estimates maximise the weighted likelihood, and the
#'   standard errors, the tests and the choices allow for the design.
#' @param waves For the same respondents on several occasions: the column of each row's wave, with
#'   the column of their ids as `respondent`. Or the waves that end the columns' names, as
#'   `c("pre", "post")` for `q1_pre` and `q1_post`. `dif` and `anchors` then say which items may
#'   shift between the waves. See the section on waves.
#' @param wave_order The waves from the first to the last. Text such as `"pre"` needs it, and so
#'   does a factor of such text that is not ordered and has its levels in alphabetical order.
#' @param start Starting values: a fit, or a list with any of `loadings` (slopes), `intercepts` and
#'   `scores`. The rest is drawn at random.
#' @param ... For reading the data:
#'   * `categories`, a scale's answers, lowest first, or a list of them by item.
#'   * `key`, the right options of multiple choice: one for each item, a vector or list by name,
#'     or a data frame of the items and their right options.
#'   * `omitted`, codes that count as wrong in items with a key but are no option, or a list of them
#'     by item. `NA` stands for a blank.
#'   * `labels`, question text by name, and `respondent`, the column of ids.
#'   * `long = TRUE` for one row an answer, in the columns `respondent`, `item_column` and
#'     `response_column` (by default `"respondent"`, `"item"` and `"response"`).
#'   * For a file, `sheet`, `table`, `separator`, `encoding` and `header_line`.
#'
#' @return A list of class `bjme` that holds only plain R data, so that [saveRDS()] keeps all of it.
#' \describe{
#'   \item{`loadings`, `Phi`, `communality`, `uniquenesses`, `Vaccounted`, `factors`}{The
#'     standardised solution, under the names that [psych::fa()] uses.}
#'   \item{`slopes`, `intercepts`, `covariance`}{The logistic parameters, as in mirt.}
#'   \item{`slopes_se`, `intercepts_se`}{Standard errors, given the zeros; `NA` without the
#'     refinement.}
#'   \item{`item_parameters`, `item_parameters_se`}{Data frames of the slopes and difficulties, and
#'     of their standard errors.}
#'   \item{`guessing`, `guessing_se`, `guessing_prior_share`}{Each item's lower asymptote, its
#'     standard error, and the prior's share of what is known about it; `NULL` without `"3pl"`.}
#'   \item{`fixed_items`, `population`, `drift`}{With `fixed`: the bank's items, a matrix of the
#'     respondents' `mean` and `sd` on its scale with their errors, and a data frame of the fixed
#'     items that they answer differently. Those stay fixed until [drop_items()] takes them out.}
#'   \item{`Phi_se`, `parameters`, `vcov`}{The correlations' standard errors, a data frame of all
#'     estimates with theirs, and for up to 1,000 parameters their covariance matrix.}
#'   \item{`scores`, `scores_se`, `reliability`}{Factor scores and their precision.}
#'   \item{`item_statistics`, `scales`, `factorability`, `sum_scores`}{Classical statistics of the
#'     items; alpha, omega, AVE and HTMT; KMO and Bartlett's test; and the [sum_scores()].}
#'   \item{`second_order_loadings`, `second_order_scores`, `constraints`}{Those of a `model` that
#'     has second-order factors or equalities, and otherwise `NULL`.}
#'   \item{`categories`, `labels`, `item_types`}{Each item's codes, lowest first, its text and its
#'     model.}
#'   \item{`key`, `distractors`}{The right options of the multiple-choice items, and a data frame
#'     of each option's `share`, its choosers' `mean_score` and its `correlation` with the rest of
#'     the test; or `NULL`.}
#'   \item{`penalty`, `cv`, `choice`, `factor_levels`}{The joint stage's penalty and its
#'     cross-validation, and the evidence on the number of factors, as in [explore()].}
#'   \item{`acquiescence_slope`, `acquiescence`, `careless`}{That style's slope and scores, and
#'     each respondent's probability of being careless; `NULL` unless they were asked for.}
#'   \item{`facets`, `facet_scores`, `group_facet_means`}{A data frame with one row for each item
#'     in a facet, the scores on the facets, and their means in any groups. All are `NULL` without
#'     facets.}
#'   \item{`groups`, `group_means`, `group_means_se`, `group_covariances`,
#'     `group_covariances_se`}{Each respondent's group, a matrix of groups by factors, and a list of
#'     matrices by group. The reference comes first. All are `NULL` without `groups`.}
#'   \item{`dif`, `dif_impact`}{A data frame with one row for each effect, whose `effect_size` is in
#'     score points, and the groups' means less what they would be without DIF.}
#'   \item{`group_acquiescence`}{That style's mean and variance in each group, or `NULL`.}
#'   \item{`regression`, `r_squared`}{A data frame of the regression coefficients, with factors in
#'     standard deviations, and the share of each variance that they explain; or `NULL`.}
#'   \item{`residual_variances`}{In a `model` with outcomes or regressions among factors, a data
#'     frame of the variance that each regression leaves; otherwise `NULL`.}
#'   \item{`defined`}{A data frame of the figures that `model` defines with `:=`, or `NULL`.}
#'   \item{`loadings_se`}{The standard errors of the standardised loadings.}
#'   \item{`means`, `statements`, `markers`}{The factors' means in the reference group, and the
#'     model's constraints and markers as [as_lavaan()] needs them.}
#'   \item{`design_effect`, `design_df`}{By how much a survey's design lowers the effective sample
#'     size, and its degrees of freedom; otherwise 1 and `Inf`.}
#'   \item{`responses`}{The fitted answers, packed, for [fit_indices()] and its kin. Set it to
#'     `NULL` before you share a fit whose answers are confidential.}
#'   \item{`min_loading`, `headline`}{The floor that was applied, and the first lines of the print.}
#'   \item{`log_likelihood`, `n_parameters`, `n_respondents`, `residual`, `srmr`}{Model fit.}
#'   \item{`objective`, `unanswered`}{What the solver maximised, and whether each respondent gave no
#'     answer.}
#'   \item{`method`, `settings`, `converged`, `notes`, `warnings`}{How it was fitted.}
#'   \item{`format`, `version`, `model`}{The format of this list, the release of pybjme that made
#'     it, and the saved Python fit that [predict.bjme()] uses.}
#' }
#'
#' @section Waves:
#' A fit with `waves` has these fields. In their data frames `wave` holds numbers or dates if the
#' waves are such, and is otherwise a factor whose levels are in the order of time.
#' * `waves`: the waves, from the first to the last.
#' * `wave_means`, `wave_sds` and their `_se`: any `group`, the `wave`, and a column a factor. The
#'   reference group's first wave sets the scale.
#' * `wave_correlations` and its `_se`: matrices with names such as `"F1 @ post"`.
#' * `mean_changes`, `change_differences`: each mean's change since the first wave, and each
#'   group's change less the reference group's, with `se` and `p_value`.
#' * `change`: by `respondent`, `wave` and `factor`, the `change` since their own first wave, its
#'   `se`, and whether it `is_reliable`. `n_items_baseline` and `n_items` count the factor's own
#'   items that were answered at the `baseline` and at `wave`.
#' * `dif`: the items that have shifted between the waves.
#' * `scores`, `scores_se`, `facet_scores`, `sum_scores`: data frames that begin with `respondent`
#'   and `wave`. `groups` has one value for each respondent, in the order of their first rows.
#'
#' The loadings, [coef()] and the scores of new data are those of one occasion, at the first wave.
#' [logLik()], [vcov()], [confint()], [tidy()], [anova()], [plausible_values()] and the figures of
#' model fit belong to the model of all waves, whose loadings are in `all_waves`. [as_mirt()],
#' [as_lavaan()], [stability()] and [joint_fit()] refuse such a fit.
#'
#' @section Conditions:
#' Errors have class `bjme_error`, and also `bjme_input_error` if the data or an argument cannot be
#' used, or `bjme_python_error` if pybjme cannot be loaded. Warnings have class `bjme_warning`, and
#' also `bjme_data_warning`, `bjme_fit_warning` or `bjme_convergence_warning`. An argument that a
#' method such as `print()` has no use for gives a `bjme_argument_warning`.
#'
#' @references Hijikata, K., Oka, M., and Okada, K. Sparse Bayesian joint modal estimation for
#'   exploratory item factor analysis.
#' @seealso [bjme-methods], [explore()], [compare_fits()], [short_form()], [predict.bjme()],
#'   [plausible_values()], [as_mirt()], [as_lavaan()], [compare_methods()], [write_report()],
#'   [item_bank()], [joint_fit()] and [install_pybjme()].
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi, 2, items = "A1:C5", seed = 1)
#' fit
#' psych::fa.diagram(fit)
#'
#' bjme_published(psych::bfi[1:500, 1:10], 2, penalty = 14, seed = 1)
#' @export
bjme <- function(data, n_factors = NULL, penalty = "cv", refine = TRUE, factor_cov = "polychoric",
                 pattern = NULL, min_loading = "auto", weights = NULL, items = NULL,
                 missing = NULL, n_starts = 1, tol = 0.01, seed = NULL, threads = NULL,
                 progress = interactive(), ..., model = NULL, cross_loadings = FALSE,
                 factor_criterion = "auto", item_type = "graded", response_styles = FALSE,
                 general_factor = FALSE, facets = FALSE, groups = NULL, reference = NULL,
                 dif = TRUE, anchors = NULL, drop_unknown = FALSE, covariates = NULL,
                 sampling_weights = NULL, clusters = NULL, strata = NULL, n_folds = 5,
                 fixed = NULL, guessing = NULL, waves = NULL, wave_order = NULL) {
  refuse_misplaced_model(data, n_factors)
  if (is.numeric(anchors) || is.logical(anchors)) {
    refuse("anchors must name items, not give positions such as ", anchors[1], ".")
  }
  reading <- list(
    items = items, missing = missing, weights = weights, groups = groups, covariates = covariates,
    sampling_weights = sampling_weights, clusters = clusters, strata = strata, waves = waves,
    wave_order = wave_order, ...
  )
  if (as_flag(drop_unknown, "drop_unknown")) reading$drop_unknown <- TRUE
  if (is.null(data)) refuse("The data must be a data frame, a matrix or the path of a file.")
  saved <- list()
  saved$fixed <- fixed_model(fixed)
  if (inherits(model, "bjme")) {
    check_fit(model)
    saved$model <- model$model
    model <- NULL
  }
  call_python(
    "fit", data, reading,
    c(if (!is.null(saved$model)) list(lengths = lapply(saved, length)), list(
      n_factors = n_factors, penalty = penalty, refine = as_flag(refine, "refine"),
      factor_cov = as_table(factor_cov), pattern = as_table(pattern), min_loading = min_loading,
      n_starts = n_starts, tol = tol, seed = draw_seed(seed), threads = threads,
      progress = as_flag(progress, "progress"), factor_criterion = factor_criterion,
      item_type = as_mapping(item_type), response_styles = response_styles,
      general_factor = as_flag(general_factor, "general_factor"), facets = as_facets(facets),
      reference = without_factors(reference), dif = as_flag(dif, "dif"),
      anchors = without_factors(anchors), model = as_model(model, data),
      cross_loadings = as_flag(cross_loadings, "cross_loadings"), n_folds = n_folds,
      guessing = as_mapping(guessing)
    )),
    unlist(saved, use.names = FALSE)
  )
}

#' @rdname bjme
#' @export
bjme_published <- function(data, n_factors, penalty = "cv", factor_cov = "polychoric",
                           n_starts = 1, start = NULL, weights = NULL, items = NULL,
                           missing = NULL, seed = NULL, threads = NULL, progress = interactive(),
                           ..., n_folds = 5) {
  call_python(
    "fit_published", data, list(items = items, missing = missing, weights = weights, ...),
    list(
      n_factors = n_factors, penalty = penalty, factor_cov = as_table(factor_cov),
      n_starts = n_starts, start = if (!is.null(start)) as_parameters(start),
      seed = draw_seed(seed), threads = threads, progress = as_flag(progress, "progress"),
      n_folds = n_folds
    )
  )
}

#' The joint mode beside a refined fit
#'
#' The default fit also holds the paper's BJME of the same data, with its factors in the same order.
#'
#' @param fit A fit from [bjme()].
#' @return That estimate as a fit of its own. A fit that was not refined is returned as it is.
#' @examplesIf pybjme_available()
#' fit <- bjme(simulate_responses(300, 10, 2, seed = 1)$responses, 2)
#' joint_fit(fit)
#' @export
joint_fit <- function(fit) {
  check_fit(fit)
  if (fit$method != "refined") {
    return(fit)
  }
  joint <- call_python("joint", NULL, model = fit$model)
  joint["responses"] <- list(fit[["responses"]])
  joint
}

#' Score respondents
#'
#' @param object A fit from [bjme()].
#' @param newdata Answers, in any form that [bjme()] takes. Columns are matched by name, or by
#'   position if they have no names. Without it the fitted respondents are scored, which needs
#'   Python only with `method` or `answers_only`.
#' @param type `"scores"`, or the `"probabilities"` of every answer at each respondent's score.
#' @param se Whether to add a column `<factor>_se` for each factor.
#' @param styles Whether to add a column for each response style that the fit allowed for.
#' @param facets Whether to add a column for each of the fit's facets. Their standard errors need
#'   `newdata`.
#' @param method `"eap"`, `"map"`, `"ml"` or `"wle"`, as in [predict.bjme_bank()]. By default the
#'   scores are computed as the fit's own were.
#' @param scale What a factor's zero is reported as, and what its unit is. `c(50, 10)` gives T
#'   scores. Facets and styles keep their own scales.
#' @param answers_only Whether to ignore groups and covariates, so that the same answers get the
#'   same score. Everyone then has the items and the prior of the reference group.
#' @param ... `missing`, for further codes that mean "no answer", `respondent`, and the options for
#'   a file or for long data, as in [bjme()].
#'   For a fit with groups also `groups`, by default the column that the fit took them from, and
#'   `drop_unknown`. Covariates are read from the columns of their names, or from a data frame in
#'   `covariates`.
#' @return A matrix with one row for each respondent. The columns are the factors, or
#'   `<item>.<code>`. The fitted respondents of a fit with waves come as a data frame that begins
#'   with `respondent` and `wave`. With `newdata`, `method` or `answers_only`, such a fit scores
#'   each row by itself, with the first wave's items and no groups or covariates.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi[1:1000, 1:10], 2, seed = 1)
#' predict(fit, psych::bfi[1001:1003, ], se = TRUE)
#' @export
predict.bjme <- function(object, newdata = NULL, type = c("scores", "probabilities"), se = FALSE,
                         ..., styles = FALSE, facets = FALSE, method = NULL, scale = c(0, 1),
                         answers_only = FALSE) {
  check_fit(object)
  type <- match.arg(type)
  switches <- list(se = se, styles = styles, facets = facets, answers_only = answers_only)
  asked <- Filter(isTRUE, Map(as_flag, switches, names(switches)))
  asked$method <- method
  if (!missing(scale)) asked$scale <- scale
  if (type == "probabilities") {
    check_probabilities(names(asked))
    return(call_python(type, newdata, list(...), list(), object$model))
  }
  if (!is.null(newdata)) {
    return(call_python(type, newdata, list(...), asked, object$model))
  }
  check_reading(list(...))
  if (...length() > 0) refuse("These options describe new data. Give those as newdata.")
  if (answers_only || !is.null(method)) {
    return(scored_again(object, asked))
  }
  if (se && facets) refuse("The facets' standard errors are not kept. Give the answers as newdata.")
  scaled <- on_scale(with_score_matrices(object), scale)
  with_occasions(object, fitted_scores(scaled, se, styles, facets))
}

scored_again <- function(fit, options) {
  if (has_covariates(fit) && !has_waves(fit) && is.null(options$answers_only)) {
    refuse("With covariates, method needs the data. Give those as newdata.")
  }
  call_python("scores", NULL, list(), options, fit$model, fit[["responses"]])
}

check_scale <- function(scale) {
  if (!is.numeric(scale) || length(scale) != 2 || !all(is.finite(scale)) || scale[2] <= 0) {
    refuse("scale must be an origin and a positive unit, such as c(50, 10).")
  }
}

on_scale <- function(fit, scale) {
  check_scale(scale)
  fit$scores <- scale[1] + scale[2] * fit$scores
  fit$scores_se <- scale[2] * fit$scores_se
  fit
}

# Scripts for release 0.3 could give `styles` and `facets` here, so those two get only a warning.
check_probabilities <- function(asked) {
  if (length(refused <- setdiff(asked, c("styles", "facets"))) > 0) {
    refuse(refused[1], if (refused[1] == "se") " = TRUE", ' needs type = "scores".')
  }
  if (length(asked) > 0) ignored(paste0('type = "probabilities" ignores ', toString(asked), "."))
}

fitted_scores <- function(object, se, styles, facets) {
  errors <- object$scores_se
  colnames(errors) <- paste0(colnames(errors), "_se")
  of_styles <- cbind(acquiescence = object[["acquiescence"]], careless = object$careless)
  cbind(object$scores, if (se) errors, if (facets) object[["facet_scores"]], if (styles) of_styles)
}
