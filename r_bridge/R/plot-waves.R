# The pictures of a fit with waves.

# Each factor has a panel and each group a line. The panels stand side by side in one pair of axes.
picture_wave_means <- function(values, titles) {
  waves <- unique(values$wave)
  factors <- unique(values$factor)
  groups <- unique(values[["group"]])
  n_groups <- max(length(groups), 1)
  n_named <- min(n_groups - 1, most_named_groups)
  n_grey <- n_groups - 1 - n_named
  colours <- c(if (n_groups > 1) ink else accent, distinct_colours[seq_len(n_named)])
  colours <- c(colours, rep(faint, n_grey))
  names <- c(groups[seq_len(n_named + 1)], if (n_grey > 0) paste(n_grey, "more"))
  right <- if (n_groups > 1) legend_width(names) else 0.15

  ends <- values$mean + outer(values$margin, c(-1, 1))
  open_wave_panels(titles, waves, factors, range(0, values$mean, ends, finite = TRUE), right)
  g <- if (n_groups > 1) match(values$group, groups) else rep(1, nrow(values))
  k <- match(values$factor, factors)
  offsets <- min(0.08, 0.5 / n_groups) * (g - (n_groups + 1) / 2)
  x <- match(values$wave, waves) + length(waves) * (k - 1) + offsets
  # The reference group is drawn last, on top of the others.
  for (rows in rev(split(seq_along(x), list(k, g)))) {
    colour <- colours[g[rows[1]]]
    graphics::segments(x[rows], ends[rows, 1], x[rows], ends[rows, 2], col = colour)
    graphics::lines(x[rows], values$mean[rows], "o", pch = 16, cex = small, col = colour, lwd = 1.5)
  }
  if (n_groups > 1) legend_beside(names, "Group", col = colours, pch = 16, lwd = 1.5)
}

# Opens the panels, and names the waves under each and the factor above it.
open_wave_panels <- function(titles, waves, factors, limits, right) {
  titles <- with_titles(
    titles,
    xlab = "Wave", ylab = "Mean, in the first wave's\nstandard deviations"
  )
  n_places <- length(waves) * length(factors)
  left <- label_margin(plain_numbers(pretty(limits))) + line_height(0.4)
  width <- figure_size()[1] - left - right - title_room(titles)[2] - 0.12
  columns <- column_names(rep(waves, length(factors)), width / n_places)
  open_plot(
    titles, c(0.5, n_places + 0.5), limits,
    bottom = columns$room, left = left, top = line_height(1.2), right = right, xaxs = "i"
  )
  starts <- length(waves) * (seq_along(factors) - 1)
  graphics::abline(h = 0, v = starts[-1] + 0.5, col = faint)
  graphics::box(bty = "l")
  draw_axis(2)
  name_columns(columns, seq_len(n_places))
  graphics::text(
    starts + (length(waves) + 1) / 2, graphics::par("usr")[4],
    shortened(factors, 0.95 * width / length(factors)),
    pos = 3, offset = 0.3, cex = small, xpd = NA
  )
}

picture_change <- function(values, titles) {
  counts <- as.matrix(values[c("fell", "unclear", "rose")])
  totals <- colSums(counts)
  names <- c("Reliably fell", "No reliable change", "Reliably rose")
  names <- sprintf("%s\n%s (%.0f%%)", names, plain_numbers(totals), 100 * totals / sum(totals))
  colours <- c(warm, faint, accent)
  titles <- with_titles(
    titles,
    main = paste(attr(values, "factor"), "at wave", attr(values, "wave")),
    xlab = "Change since their first wave, in standard deviations", ylab = "Respondents"
  )
  tops <- t(apply(counts, 1, cumsum))
  ticks <- pretty(c(0, max(tops)))
  open_axes(
    titles, range(values$low, values$high), c(0, 1.05 * max(tops)),
    y_ticks = ticks[ticks %% 1 == 0], right = text_width(names) + line_height(2), yaxs = "i"
  )
  graphics::rect(
    values$low, tops - counts, values$high, tops,
    col = colours[col(counts)], border = NA
  )
  graphics::box(bty = "l")
  graphics::legend(
    graphics::grconvertX(1, "npc"), graphics::grconvertY(0.5, "npc"), names,
    yjust = 0.5, fill = colours, border = NA, bty = "n", xpd = NA, cex = small, y.intersp = 1.8
  )
}
