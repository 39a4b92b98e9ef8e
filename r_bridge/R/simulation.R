#' Simulate answers, and see how well their structure is recovered
#'
#' `simulate_responses()` draws from the design of Hijikata, Oka and Okada's simulation studies. The
#' first 60 % of the items load on one factor, the next 20 % on two and the rest on three, with
#' slopes that are uniform from 0.5 to 2.
#'
#' `recovery()` gives their measures of error, `align_loadings()` orders and reflects factors to
#' match a target, and `point_biserial()` correlates the aligned loadings with a design key.
#' That has -1 for the items that are reversed in the data, or is a list of keys as psych has them.
#'
#' @param n_respondents,n_items,n_factors,n_categories The size of the data. Items have four
#'   categories by default, and `"3pl"` items two.
#' @param correlation The correlation of every two factors.
#' @param seed,item_type As in [bjme()]. All items are of one type.
#' @param acquiescence The slope that all items have on a further, uncorrelated factor.
#' @param careless The share of careless respondents.
#' @param general_factor Whether to draw from a bifactor design instead.
#' @param n_groups,dif The number of groups, and the share of the items that are shifted in each
#'   group but the first.
#' @param facets The sizes of each factor's facets, or one size for as many as there is room for.
#' @param guessing The lower asymptote of `"3pl"` items: one number, or one for each item.
#' @param estimate,truth A fit, the result of `simulate_responses()`, or a matrix of slopes.
#' @param threshold A slope counts as selected if it is larger than this in size.
#' @param loadings,target,key Matrices of items by factors. For a fit, its slopes are taken.
#' @return `simulate_responses()`: a list of the `responses`, with codes from 0, and the true
#'   `loadings` (slopes), `intercepts`, `factor_correlations` and `scores`. Any styles, groups,
#'   facets and guessing have further fields. `recovery()`: a named vector of the misselection,
#'   false positive and false negative rates, and the error and relative bias of the slopes and
#'   intercepts.
#' @examplesIf pybjme_available()
#' truth <- simulate_responses(500, 10, 2, seed = 1)
#' fit <- bjme(truth$responses, 2)
#' recovery(fit, truth)
#' align_loadings(fit, truth)
#' @export
simulate_responses <- function(n_respondents, n_items, n_factors, n_categories = NULL,
                               correlation = 0.1, seed = NULL, item_type = "graded",
                               acquiescence = 0, careless = 0, general_factor = FALSE,
                               n_groups = 1, dif = 0, facets = NULL, guessing = NULL) {
  call_without_data("simulate", list(
    n_respondents = n_respondents, n_items = n_items, n_factors = n_factors,
    n_categories = n_categories, correlation = correlation, seed = draw_seed(seed),
    item_type = item_type, acquiescence = acquiescence, careless = careless,
    general_factor = as_flag(general_factor, "general_factor"), n_groups = n_groups, dif = dif,
    facets = as.numeric(facets), guessing = guessing
  ))
}

#' @rdname simulate_responses
#' @export
recovery <- function(estimate, truth, threshold = 0.01) {
  tables <- list(estimate = item_tables(estimate), truth = item_tables(truth))
  call_without_data("recovery", c(tables, list(threshold = threshold)))
}

#' @rdname simulate_responses
#' @export
align_loadings <- function(loadings, target) {
  tables <- list(loadings = item_tables(loadings)$loadings, target = item_tables(target)$loadings)
  call_without_data("align", tables)
}

#' @rdname simulate_responses
#' @export
point_biserial <- function(loadings, key) {
  is_keys <- is.list(key) && is.null(dim(key)) && all(vapply(key, is.character, NA))
  if (!is_keys) key <- item_tables(key)$loadings
  tables <- list(loadings = item_tables(loadings)$loadings, key = key)
  # Python only warns of a key that lacks its signs, since its earlier releases took one.
  tryCatch(
    call_without_data("point_biserial", tables),
    bjme_data_warning = function(found) refuse(conditionMessage(found))
  )
}

item_tables <- function(x) {
  tables <- as_parameters(x)
  if (is.null(tables[["loadings"]])) {
    refuse("Give a fit, a matrix of slopes, or a list with such a matrix as its loadings.")
  }
  tables[intersect(c("loadings", "intercepts"), names(tables))]
}
