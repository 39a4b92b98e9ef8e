# The plots of a fit with groups.

need_groups <- function(fit) {
  if (!has_groups(fit)) refuse("This fit has no groups. Give groups = to bjme().")
}

# The left margin in inches that these labels need.
label_margin <- function(labels, cex) {
  min(max(graphics::strwidth(labels, "inches", cex = cex)) + 0.3, graphics::par("fin")[1] / 2)
}

plot_group_means <- function(fit, main = "Group means with 95 % intervals", ...) {
  need_groups(fit)
  means <- fit$group_means
  margins <- margin_95(fit) * fit$group_means_se
  limits <- range(means, means - margins, means + margins, na.rm = TRUE)
  meaning <- paste("Standard deviations from group", rownames(means)[1])
  draw <- if (nrow(means) <= 9) means_by_colour else means_by_row
  draw(means, margins, limits, meaning, main = main, ...)
}

# The groups lie side by side within each factor, and the reference is the line at zero.
means_by_colour <- function(means, margins, limits, meaning, ...) {
  means <- means[-1, , drop = FALSE]
  margins <- margins[-1, , drop = FALSE]
  places <- col(means) + 0.8 * (row(means) / (nrow(means) + 1) - 0.5)
  colours <- grDevices::palette.colors(8, "Dark 2")[seq_len(nrow(means))]
  before <- graphics::par(mai = c(0.6, 0.9, 0.6, label_margin(rownames(means), 0.8) + 0.3))
  on.exit(graphics::par(before))
  graphics::plot(
    c(places), c(means),
    xlim = c(0.5, ncol(means) + 0.5), ylim = limits, xaxt = "n", xlab = "", ylab = meaning,
    pch = 19, col = colours, las = 1
  )
  graphics::segments(places, means - margins, places, means + margins, col = colours)
  graphics::abline(h = 0)
  graphics::axis(1, seq_len(ncol(means)), colnames(means), tick = FALSE)
  graphics::legend(
    "topleft", rownames(means),
    col = colours, pch = 19, bty = "n", cex = 0.8, inset = c(1, 0), xpd = NA
  )
  graphics::title(...)
}

# Each group has a row, in the order of the first factor's means, and each factor a column.
means_by_row <- function(means, margins, limits, meaning, ...) {
  rows <- rank(means[, 1], ties.method = "first")
  zeros <- 1.1 * diff(limits) * (seq_len(ncol(means)) - 1)
  places <- sweep(means, 2, zeros, "+")
  size <- min(0.8, (graphics::par("fin")[2] - 1.7) / nrow(means) / graphics::par("csi"))
  before <- graphics::par(mai = c(0.9, label_margin(rownames(means), size), 0.8, 0.2))
  on.exit(graphics::par(before))
  graphics::plot(
    c(places), rep(rows, ncol(means)),
    xlim = limits + range(zeros), ylim = c(0, nrow(means) + 1), yaxs = "i", axes = FALSE,
    xlab = meaning, ylab = "", pch = 19, cex = size, col = "#2166ac"
  )
  graphics::segments(places - margins, rows, places + margins, rows, col = "#2166ac")
  graphics::abline(v = zeros)
  ticks <- pretty(limits, 3)
  ticks <- ticks[ticks >= limits[1] & ticks <= limits[2]]
  for (zero in zeros) graphics::axis(1, zero + ticks, ticks, cex.axis = 0.8)
  graphics::mtext(rownames(means), 2, 0.3, at = rows, las = 1, cex = size * graphics::par("cex"))
  graphics::axis(3, zeros, colnames(means), tick = FALSE, line = -0.8)
  graphics::title(...)
}

plot_dif <- function(fit, main = "DIF effect sizes, in score points", ...) {
  need_groups(fit)
  effects <- fit$dif
  if (nrow(effects) == 0) refuse("No item has DIF in this fit, so there is nothing to plot.")
  kinds <- ifelse(effects$parameter == "slope", paste(", slope on", effects$factor), "")
  is_single <- effects$parameter == "threshold"
  kinds[is_single] <- paste(", threshold", effects$term[is_single])
  names <- paste0(effects$item, kinds)
  groups <- rownames(fit$group_means)[-1]
  sizes <- matrix(0, length(unique(names)), length(groups), dimnames = list(unique(names), groups))
  sizes[cbind(names, effects$group)] <- effects$effect_size
  plot_loadings(sizes, NULL, main, ..., limit = max(abs(sizes)))
}

# An item's expected answer, counted from 0, along factor k with the others at zero.
expected_answers <- function(fit, item, k, theta) {
  intercepts <- fit$intercepts[item, seq_along(fit$categories[[item]][-1])]
  intercepts[is.na(intercepts)] <- -Inf # of a score that nobody had
  eta <- fit$slopes[item, k] * theta
  if (fit$item_types[[item]] == "graded") {
    return(rowSums(stats::plogis(outer(eta, intercepts, "+"))))
  }
  scores <- c(0, seq_along(intercepts))
  logits <- sweep(outer(eta, scores), 2, c(0, intercepts), "+")
  odds <- exp(logits - apply(logits, 1, max))
  drop(odds %*% scores) / rowSums(odds)
}

plot_group_curves <- function(fit, item, main = item, ...) {
  need_groups(fit)
  if (!is.character(item) || !isTRUE(item %in% rownames(fit$slopes))) {
    refuse(
      "item must be the name of one item, not ", deparse(item)[1], ". The items are ",
      toString(rownames(fit$slopes), 80), "."
    )
  }
  k <- which.max(abs(fit$loadings[item, ]))
  theta <- seq(-4, 4, 0.05) * sqrt(fit$covariance[k, k])
  effects <- fit$dif[fit$dif$item == item, ]
  groups <- c(rownames(fit$group_means)[1], unique(effects$group[order(-abs(effects$effect_size))]))
  curves <- vapply(groups, function(g) expected_answers(in_group(fit, g), item, k, theta), theta)
  colours <- c("black", grDevices::palette.colors(7, "Dark 2"), rep("grey80", length(groups)))
  codes <- fit$categories[[item]]
  backwards <- rev(seq_along(groups))
  graphics::matplot(
    theta, curves[, backwards],
    type = "l", lty = 1, lwd = 2, col = colours[backwards], ylim = c(0, length(codes) - 1),
    yaxt = "n", xlab = colnames(fit$slopes)[k], ylab = "Expected answer"
  )
  graphics::axis(2, seq_along(codes) - 1, codes)
  n_equal <- nrow(fit$group_means) - length(groups)
  if (n_equal > 0) groups[1] <- paste(groups[1], "and", n_equal, "more")
  if (length(groups) > 8) groups <- c(groups[1:8], paste(length(groups) - 8, "more with DIF"))
  corner <- if (fit$slopes[item, k] > 0) "topleft" else "topright"
  graphics::legend(corner, groups, col = colours[seq_along(groups)], lwd = 2, bty = "n", cex = 0.8)
  graphics::title(main = main, ...)
}
