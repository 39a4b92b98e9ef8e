# The pictures of groups and covariates.

most_named_groups <- 8 # that can be told apart by colour

picture_group_means <- function(values, titles) {
  unit <- paste("standard deviations from group", legend_names(values$group[1]))
  if (attr(values, "own_units")) unit <- "the model's units"
  titles <- with_titles(titles, xlab = paste("Mean, in", unit))
  is_few <- length(unique(values$group)) - 1 <= most_named_groups
  if (is_few) means_by_colour(values, titles) else means_by_row(values, titles)
}

# Each factor has a row and each group a colour. The line at zero stands for the reference group,
# unless the model frees its means.
means_by_colour <- function(values, titles) {
  groups <- unique(values$group)
  factors <- unique(values$factor)
  colours <- c(ink, distinct_colours)
  if (all(values$mean[values$group == groups[1]] %in% 0)) {
    groups <- groups[-1]
    colours <- colours[-1]
  }
  values <- values[values$group %in% groups, ]
  limits <- range(0, values$mean, values$mean + outer(values$margin, c(-1, 1)), finite = TRUE)
  open_rows(titles, limits, factors, 0.3 + 0.12 * length(groups), right = legend_width(groups))
  shade_rows(seq(1, length(factors), 2))
  graphics::abline(v = 0, col = ink)
  places <- match(values$group, groups)
  rows <- match(values$factor, factors) + 0.9 * (places / (length(groups) + 1) - 0.5)
  draw_intervals(values$mean, values$margin, rows, colours[places])
  draw_baseline()
  legend_beside(groups, "Group", col = colours, pch = 16)
}

draw_baseline <- function() {
  draw_axis(1, graphics::par("usr")[1:2], FALSE, lwd.ticks = 0)
  draw_axis(1)
}

# Each group has a row, in the order of the first factor's means, and each factor a panel.
means_by_row <- function(values, titles) {
  means <- wide(values, "mean", "group")
  margins <- wide(values, "margin", "group")
  sorted <- order(-means[, 1])
  # The interval of a tiny group is cut off, so that it does not squeeze all the others.
  typical <- stats::median(replace(margins, is.na(margins), 0))
  limit <- 1.1 * max(abs(means) + typical, 0.1, na.rm = TRUE)
  centres <- 2.1 * limit * (seq_len(ncol(means)) - 1)
  open_rows(
    titles, range(centres) + c(-limit, limit), unique(values$group)[sorted], 0.25,
    top = line_height(1.2), xaxs = "i"
  )
  rows <- seq_along(sorted)
  shade_rows(rows[rows %% 2 == 1])
  graphics::abline(v = centres[-1] - 1.05 * limit, col = "white", lwd = 6)
  graphics::abline(v = centres, col = ink)
  ticks <- c(-1, 0, 1) * signif(0.55 * limit, 1)
  size <- row_size(length(rows), graphics::par("pin")[2])
  for (k in seq_along(centres)) {
    ends <- means[sorted, k] + outer(margins[sorted, k], c(-1, 1))
    ends <- centres[k] + pmax(pmin(ends, limit), -limit)
    graphics::segments(ends[, 1], rows, ends[, 2], rows, col = accent)
    graphics::points(centres[k] + means[sorted, k], rows, pch = 16, col = accent, cex = size)
    draw_axis(1, centres[k] + ticks, plain_numbers(ticks), gap.axis = 0.25)
  }
  names <- shortened(unique(values$factor), 0.95 * graphics::par("pin")[1] / length(centres))
  graphics::text(centres, 0.5, names, pos = 3, offset = 0.3, cex = small, xpd = NA)
}

picture_dif <- function(values, titles) {
  among <- if ("wave" %in% names(values)) "wave" else "group"
  groups <- unique(values[[among]])
  first <- values[values[[among]] == groups[1], ]
  parameters <- if (among == "group") first$parameter else "intercept"
  kinds <- ifelse(parameters == "intercept", "", paste0(", ", parameters))
  # The item's name is cut, and not the kind of parameter that follows it.
  room <- 0.41 * figure_size()[1] - graphics::strwidth(kinds, "inches", small)
  names <- paste0(shortened(first$item, room), kinds)
  meaning <- "Effect size, in score points"
  reference <- legend_names(attr(values, "reference"))
  if (length(groups) > 1) {
    sizes <- matrix(values$effect_size, length(names), byrow = TRUE, dimnames = list(names, groups))
    against <- paste("Groups, against group", reference)
    if (among == "wave") against <- "Waves, against its first"
    titles <- with_titles(titles, xlab = against)
    return(draw_heatmap(sizes, titles, meaning, symmetric_limits(sizes), rows = "parameters"))
  }
  sizes <- values$effect_size
  meaning <- paste0(meaning, ": ", among, " ", legend_names(groups), " against ", reference)
  open_rows(with_titles(titles, xlab = meaning), range(0, sizes, finite = TRUE), names)
  rows <- seq_along(names)
  shade_rows(rows[rows %% 2 == 1])
  colours <- ifelse(sizes > 0, accent, warm)
  graphics::rect(0, rows - 0.35, sizes, rows + 0.35, col = colours, border = NA)
  graphics::abline(v = 0, col = ink)
  draw_baseline()
}

picture_group_curves <- function(values, titles) {
  groups <- unique(values$group)
  n_named <- min(length(groups) - 1, most_named_groups)
  n_grey <- length(groups) - 1 - n_named
  colours <- c(ink, distinct_colours[seq_len(n_named)], rep(faint, n_grey))
  names <- c(groups[seq_len(n_named + 1)], if (n_grey > 0) paste(n_grey, "more with DIF"))
  if (attr(values, "n_equal") > 0) {
    more <- paste(" and", attr(values, "n_equal"), "more")
    names[1] <- paste0(shortened(names[1], 0.29 * figure_size()[1] - text_width(more)), more)
  }
  answers <- attr(values, "answers")
  shown <- some_of(length(answers))
  open_item_axes(
    titles, values, "Expected answer", c(0, length(answers) - 1),
    y_ticks = shown - 1, y_labels = answers[shown], right = legend_width(names)
  )
  # The reference group is drawn last, on top of the others.
  curves <- wide(values, "expected", "group")
  for (g in rev(seq_along(groups))) {
    graphics::lines(unique(values$theta), curves[g, ], col = colours[g], lwd = 2)
  }
  legend_beside(names, "Group", col = colours, lwd = 2)
}

picture_regression <- function(values, titles) {
  if (nrow(values) == 0) refuse("No effect is identified in this fit. Fit with other covariates.")
  left <- if (isTRUE(attr(values, "has_outcomes"))) "factor or outcome" else "factor"
  is_by_wave <- isTRUE(attr(values, "has_waves"))
  if (is_by_wave) left <- "factor at the first wave"
  per <- "for a category or for one standard deviation of the term"
  meaning <- paste0("Standard deviations of the ", left, ",\n", per)
  if (isTRUE(attr(values, "per_unit"))) meaning <- "Effect of one unit of the term"
  # A factor's name ends with any wave, and then needs the more room.
  room <- figure_size()[1] * if (is_by_wave) c(0.28, 0.14) else c(0.21, 0.21)
  labels <- paste(shortened(values$factor, room[1]), "on", shortened(values$term, room[2]))
  if (!is.null(groups <- values$group)) {
    labels <- paste0(labels, ifelse(is.na(groups), "", paste(" in", groups)))
  }
  limits <- range(0, values$effect, values$effect + outer(values$margin, c(-1, 1)), finite = TRUE)
  open_rows(with_titles(titles, xlab = meaning), limits, labels)
  shade_rows(which(match(values$term, unique(values$term)) %% 2 == 1))
  graphics::abline(v = 0, col = ink)
  draw_intervals(values$effect, values$margin, seq_along(labels))
  draw_baseline()
}
