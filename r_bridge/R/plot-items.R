# A test's items against its respondents: their options, and their places on the scale.

# For the wrong options of an item. None is like the key's, which is `accent`.
option_colours <- c(
  "#c2571a", "#2a9d6f", "#9b59b6", "#d4a017", "#d6568c", "#3bb3d0", "#7a5c3e", "#8a9a1b"
)

picture_distractors <- function(values, titles) {
  options <- values[!duplicated(values$option), ]
  names <- paste0(options$option, ifelse(options$is_key, " (key)", ""))
  is_omitted <- options$option == "omitted"
  colours <- ifelse(options$is_key, accent, rep_len(option_colours, nrow(options)))
  colours[is_omitted] <- faint
  widths <- ifelse(options$is_key, 3.5, 1.5)
  titles <- with_titles(
    titles,
    main = attr(values, "title"), xlab = attr(values, "factor"), ylab = "Share of the answers"
  )
  open_axes(
    titles, range(values$theta), c(0, 1),
    yaxs = "i", top = 0.1, right = legend_width(names)
  )
  shares <- t(wide(values, "share", "option"))
  graphics::matlines(
    values$theta[seq_len(nrow(shares))], shares, "o",
    pch = 16, cex = 0.7, col = colours, lwd = widths, lty = 1 + is_omitted, xpd = NA
  )
  legend_beside(names, "Option", col = colours, lwd = widths, lty = 1 + is_omitted)
}

picture_item_map <- function(values, titles) {
  scores <- values[values$part == "scores", ]
  points <- values[values$part == "items", ]
  names <- points$item[!duplicated(points$row)]
  n <- length(names)
  limits <- range(scores$theta)
  # The items take the rows from 1 down, and the histogram stands on the line above them.
  height <- max(3, 0.3 * n)
  titles <- with_titles(titles, xlab = attr(values, "factor"))
  size <- row_size(n + height, figure_size()[2] - sum(title_room(titles)[-2]) - 0.45)
  is_named <- n > 0 && is_legible(size)
  labels <- shortened(names, 0.4 * figure_size()[1], size)
  count <- paste(plain_numbers(n), "items")
  open_plot(
    titles, limits, c(1.01 * n + 0.8, -1.05 * height),
    left = if (is_named) label_margin(labels, size) else label_margin(count), xaxs = "i", yaxs = "i"
  )
  outline <- c(0, rep(-height * scores$height[-nrow(scores)], each = 2), 0)
  graphics::polygon(rep(scores$theta, each = 2), outline, col = faint, border = NA)
  graphics::abline(h = 0, col = ink)
  graphics::text(limits[1], -height / 2, " Respondents", adj = c(0, 0.5), cex = small)
  if (is_named) {
    graphics::abline(h = seq_len(n), col = stripe)
    name_rows(labels, size)
  } else {
    graphics::text(limits[1], n / 2, count, pos = 2, offset = 0.3, cex = small, xpd = NA)
  }
  draw_axis(1)
  graphics::abline(h = graphics::par("usr")[3])
  if (n > 0) draw_thresholds(points, limits, if (is_named) 0.9 else 0.35)
}

# One that lies beyond the `limits` is a triangle there, which points outward.
draw_thresholds <- function(points, limits, size) {
  theta <- pmin(pmax(points$theta, limits[1]), limits[2])
  spans <- vapply(split(theta, points$row), range, numeric(2))
  graphics::segments(spans[1, ], seq_len(ncol(spans)), spans[2, ], col = faint)
  most <- max(points$threshold)
  palette <- if (most > 1) grDevices::colorRampPalette(ordered_colours)(most) else accent
  colours <- palette[points$threshold]
  side <- sign(points$theta - theta)
  inside <- side == 0
  graphics::points(theta[inside], points$row[inside], pch = 16, cex = size, col = colours[inside])
  across <- graphics::xinch(0.05 * size) * c(-1, 1, -1)
  down <- graphics::yinch(0.05 * size) * c(-1, 0, 1)
  for (i in which(!inside)) {
    x <- theta[i] + side[i] * across
    graphics::polygon(x, points$row[i] + down, col = colours[i], border = NA, xpd = NA)
  }
}
