#' Plot a fit
#'
#' @param x A fit from [bjme()].
#' @param type `"loadings"` is a heatmap of the standardised loadings, in which an exact zero is
#'   white. `"cv"` is the cross-validation error of each penalty tried. For a fit with groups,
#'   `"group_means"` has their means with 95 % intervals, `"dif"` the effect sizes by item and
#'   group, and `"group_curves"` one item's expected answer in each group. Many groups need a
#'   tall device for their names. `"facets"` is the hierarchy of factors, facets and items, and
#'   `"regression"` has the covariates' effects. `"factor_tree"` is the picture of [explore()], for
#'   a fit that chose its number of factors.
#' @param item The item's name, for `"group_curves"`.
#' @param sort Whether to group the items by their main factor.
#' @param ... Passed to [title()], such as `main`.
#' @return `x`, invisibly.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi[1:1000, 1:10], 2, seed = 1)
#' plot(fit)
#' plot(fit, "cv")
#' @export
plot.bjme <- function(x,
                      type = c(
                        "loadings", "cv", "group_means", "dif", "group_curves", "facets",
                        "regression", "factor_tree"
                      ),
                      sort = FALSE, ..., item = NULL) {
  check_fit(x)
  switch(match.arg(type),
    loadings = plot_loadings(unclass(x$loadings), if (sort) by_main_factor(x), ...),
    cv = plot_cv(x, ...),
    group_means = plot_group_means(x, ...),
    dif = plot_dif(x, ...),
    group_curves = plot_group_curves(x, item, ...),
    facets = plot_facets(x, ...),
    regression = plot_regression(x, ...),
    factor_tree = plot_tree(x[["factor_levels"]], x$choice, x$labels, ...)
  )
  invisible(x)
}

plot_loadings <- function(loadings, rows, main = "Standardised loadings", ...,
                          limit = max(1, abs(loadings))) {
  if (!is.null(rows)) loadings <- loadings[rows, , drop = FALSE]
  cells <- t(replace(loadings, loadings == 0, NA))
  before <- graphics::par(mai = c(0.5, label_margin(colnames(cells), 0.8), 0.6, 0.2))
  on.exit(graphics::par(before))
  graphics::image(
    0:nrow(cells) + 0.5, 0:ncol(cells) + 0.5, cells,
    zlim = c(-limit, limit), ylim = c(ncol(cells), 0) + 0.5, axes = FALSE, ann = FALSE,
    col = grDevices::colorRampPalette(c("#b2182b", "#f0f0f0", "#2166ac"))(101)
  )
  graphics::box(col = "grey60")
  graphics::axis(1, seq_len(nrow(cells)), rownames(cells), tick = FALSE, line = -0.5)
  graphics::axis(
    2, seq_len(ncol(cells)), colnames(cells),
    tick = FALSE, line = -0.5, las = 1, cex.axis = 0.8
  )
  graphics::title(main = main, ...)
  has_room <- graphics::strwidth("-0.00", cex = 0.7) < 1 &&
    abs(graphics::strheight("0", cex = 0.7)) < 0.8
  if (has_room) {
    graphics::text(
      row(cells), col(cells), ifelse(is.na(cells), "", sprintf("%.2f", cells)),
      cex = 0.7, col = ifelse(abs(cells) > 0.6 * limit, "white", "black")
    )
  }
}

plot_cv <- function(fit, main = "Cross-validation", ...) {
  if (is.null(fit$cv)) refuse('The penalty was given, so there is no curve. Use penalty = "cv".')
  curve <- fit$cv[order(fit$cv$penalty), ]
  graphics::plot(
    curve$penalty, curve$error,
    type = "b", log = "x", pch = 19, xlab = "Penalty (dashed: chosen)", ylab = "Held-out -log P"
  )
  graphics::abline(v = fit$penalty, lty = 2)
  graphics::title(main = main, ...)
}
