#' The solutions from one factor upward
#'
#' Finds the minres and oblimin solution for each number of factors, the evidence for each, and how
#' the factors split. `plot()` draws that, with each factor's strongest items in its box. A level's
#' full fit is `bjme(data, n_factors)`, and its factors are numbered as there. Beyond the chosen
#' level and its two neighbours, two factors of similar size may change places in the fit.
#'
#' @inheritParams bjme
#' @param max_factors The last level. By default it is a few beyond the one that `"auto"` chooses.
#' @param x The result of `explore()`.
#' @param n_factors The levels to show. By default they are the ten nearest to the chosen one.
#' @param ... For `explore()`, the options of [bjme()] for reading the data, such as `items`,
#'   `weights`, `groups` or `clusters`. For `plot()`, passed to [title()].
#' @return A list of class `bjme_exploration`. `n_factors` is the number that `"auto"` chooses, and
#'   `evidence` has a row for each number. `factor_levels` has each item's main factor at each
#'   level, and `splits` the shared items and the correlations of the factors of adjacent levels.
#'   `loadings` and `Phi` are lists by level.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' levels <- explore(psych::bfi[1:15])
#' levels
#' plot(levels)
#' @export
explore <- function(data, max_factors = NULL, ..., response_styles = FALSE, item_type = "graded",
                    threads = NULL, guessing = NULL) {
  options <- list(
    max_factors = max_factors, response_styles = response_styles,
    item_type = as_mapping(item_type), threads = threads, guessing = as_mapping(guessing)
  )
  structure(call_python("explore", data, list(...), options), class = "bjme_exploration")
}

#' @rdname explore
#' @export
print.bjme_exploration <- function(x, ...) print_text(x, ...)

#' @rdname explore
#' @export
plot.bjme_exploration <- function(x, n_factors = NULL, ...) {
  plot_exploration(x, n_factors, ...)
  invisible(x)
}
