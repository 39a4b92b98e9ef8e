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
                    threads = NULL) {
  options <- list(
    max_factors = max_factors, response_styles = response_styles,
    item_type = as_mapping(item_type), threads = threads
  )
  structure(call_python("explore", data, list(...), options), class = "bjme_exploration")
}

#' @rdname explore
#' @export
print.bjme_exploration <- function(x, ...) print_text(x, ...)

print_text <- function(x, ...) {
  warn_of_unused("print", ...)
  writeLines(x$text)
  invisible(x)
}

#' @rdname explore
#' @export
plot.bjme_exploration <- function(x, n_factors = NULL, ...) {
  plot_tree(x$factor_levels, x$evidence, x$labels, n_factors, ...)
  invisible(x)
}

plot_tree <- function(levels, evidence, labels, n_factors = NULL, main = "How the factors split",
                      ...) {
  if (is.null(levels)) refuse('This fit has no levels. Fit with n_factors = "auto".')
  known <- unique(levels$n_factors)
  chosen <- evidence$n_factors[evidence$chosen]
  if (is.null(n_factors)) n_factors <- utils::head(known[order(abs(known - chosen))], 10)
  if (!all(n_factors %in% known)) refuse("n_factors must be among ", toString(known), ".")
  shown <- sort(unique(n_factors))
  before <- graphics::par(mai = c(0.1, 0.7, 0.5, 0.1))
  on.exit(graphics::par(before))
  graphics::plot.new()
  graphics::plot.window(c(0, 1), c(length(shown) + 0.7, 0.95), xaxs = "i", yaxs = "i")
  size <- min(0.7, 0.1 / abs(graphics::strheight("M")))
  above <- NULL
  for (row in seq_along(shown)) {
    k <- shown[row]
    own <- levels[levels$n_factors == k, ]
    room <- min(1 / k, 0.3)
    # The table lists a level's factors so that each stands under its parent.
    factors <- union(own$factor, paste0("F", seq_len(k)))
    centres <- stats::setNames(0.5 + room * (seq_len(k) - (k + 1) / 2), factors)
    here <- stats::setNames(centres[own$factor], own$item)
    if (!is.null(above)) {
      links <- stats::aggregate(0 * here + 1, list(above[names(here)], here), sum)
      widths <- 30 * links$x / max(length(here), 30)
      graphics::segments(links[[1]], row - 0.35, links[[2]], row, "#2166ac66", lwd = widths)
    }
    above <- here
    draw_level(own, labels, centres, room, row, size, k == chosen)
    score <- evidence$score[evidence$n_factors == k]
    text <- paste0("K = ", k, if (!is.na(score)) sprintf("\n%.2f", score))
    graphics::mtext(text, 2, 0.4, at = row + 0.3, las = 1, cex = 0.8, font = 1 + (k == chosen))
  }
  graphics::title(main = main, ...)
}

draw_level <- function(own, labels, centres, room, row, size, is_chosen) {
  text <- ifelse(is.na(labels[own$item]), own$item, labels[own$item])
  text <- split(paste0(ifelse(own$loading < 0, "-", ""), text), factor(own$factor, names(centres)))
  n_letters <- max(floor(0.9 * room / graphics::strwidth("n", cex = size)), 3)
  lines <- lapply(text, function(x) strtrim(utils::head(x, 3), n_letters))
  lines <- vapply(lines, paste, "", collapse = "\n")
  fill <- if (is_chosen) "#dcebf7" else ifelse(lengths(text) < 3, "grey93", "white")
  left <- centres - 0.48 * room
  graphics::rect(left, row, centres + 0.48 * room, row + 0.65, col = fill, border = "#2166ac")
  lines <- paste0(names(centres), " (", lengths(text), ")\n", lines)
  graphics::text(left + 0.004, row + 0.04, lines, adj = c(0, 1), cex = size)
}
