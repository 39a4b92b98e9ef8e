# Tables as colours. The cell in row r and column c is drawn around the point (c, r).

picture_loadings <- function(values, titles) {
  as_cells <- function(part) {
    cells <- wide(part, "loading", "item")
    names <- paste0(ifelse(part$reflected, "-", ""), part$factor)
    dimnames(cells) <- list(wide(part, "label", "item")[, 1], names[seq_len(ncol(cells))])
    replace(cells, cells == 0, NA)
  }
  cells <- as_cells(values[!values$is_key, ])
  key <- if (any(values$is_key)) as_cells(values[values$is_key, ])
  if (!is.null(key)) titles <- with_titles(titles, xlab = "Design key (left) and loadings (right)")
  if (attr(values, "standardized")) {
    draw_heatmap(cells, titles, "Standardised loading", key = key)
  } else {
    draw_heatmap(cells, titles, "Slope", symmetric_limits(cells), key = key)
  }
}

picture_factor_correlations <- function(values, titles) {
  cells <- wide(values, "correlation", "factor")
  dimnames(cells) <- rep(list(unique(values$factor)), 2)
  cells[cells %in% 0] <- NA
  draw_heatmap(cells, titles, "Factor correlation", rows = "factors", row_height = 0.8)
}

picture_stability <- function(values, titles) {
  cells <- wide(values, "selected", "item")
  dimnames(cells) <- list(unique(values$item), unique(values$factor))
  titles <- with_titles(titles, xlab = "A dot marks a non-zero loading of the fit")
  draw_heatmap(
    replace(cells, cells == 0, NA), titles, "Share of resamples with a non-zero loading", c(0, 1),
    with_figures = FALSE
  )
  dots <- which(wide(values, "in_fit", "item"), arr.ind = TRUE)
  size <- row_size(nrow(cells), graphics::par("pin")[2])
  graphics::points(dots[, 2], dots[, 1], pch = 21, bg = "white", col = ink, cex = size, lwd = size)
}

symmetric_limits <- function(cells) c(-1, 1) * max(abs(cells), 1e-6, na.rm = TRUE)

# The colours of shares from -1 to 1 of the strongest colour's value.
signed_colour <- function(shares) {
  places <- (pmin(pmax(shares, -1), 1) + 1) / 2
  grDevices::rgb(grDevices::colorRamp(signed_colours)(places), maxColorValue = 255)
}

# NA is blank. Any `key` stands to the left of the cells, and `rows` says what the rows are if their
# names would be too small to read.
draw_heatmap <- function(cells, titles, meaning, limits = c(-1, 1), key = NULL, rows = "items",
                         row_height = 0.3, with_figures = TRUE) {
  titles <- with_titles(titles)
  n <- nrow(cells)
  shift <- if (is.null(key)) 0 else ncol(key) + 0.4
  places <- c(seq_along(colnames(key)), shift + seq_len(ncol(cells)))
  right <- label_margin(plain_numbers(pretty(limits))) + 0.25 + line_height(1.2)
  height <- figure_size()[2] - sum(title_room(titles)[-2]) - 0.2
  size <- row_size(n, height - line_height(1.2))
  labels <- shortened(rownames(cells), 0.42 * figure_size()[1], size)
  width <- figure_size()[1] - right - max(label_margin(labels, size), 0.3) - 0.12
  columns <- column_names(c(colnames(key), colnames(cells)), min(width / max(places), 1))
  size <- row_size(n, height - columns$room)
  if (!is_legible(size)) {
    labels <- character(n)
    titles <- with_titles(titles, ylab = paste(plain_numbers(n), rows))
  }
  open_plot(
    titles, c(0.5, max(places) + 0.5), c(n + 0.5, 0.5),
    bottom = columns$room, left = max(label_margin(labels, size), columns$overhang), right = right,
    most = c(max(places), n * row_height), xaxs = "i", yaxs = "i"
  )
  if (!is.null(key)) paint_cells(key, 0, 1, FALSE)
  paint_cells(cells, shift, limits[2], with_figures)
  name_rows(labels, size)
  name_columns(columns, places)
  colour_bar(limits, meaning, right)
}

# How to write the names under columns of this width: level, slanted or upright.
column_names <- function(names, width) {
  size <- row_size(1, width)
  names <- shortened(names, max(0.95 * width, min(figure_size()) / 4), size)
  longest <- text_width(names, size)
  angle <- if (longest <= 0.95 * width) 0 else if (width > line_height(1.3)) 40 else 90
  list(
    names = names, size = size, angle = angle,
    room = longest * sinpi(angle / 180) + line_height(size) * cospi(angle / 180) + 0.06,
    overhang = if (angle == 40) text_width(names[1], size) * cospi(angle / 180) - width / 2 else 0
  )
}

name_columns <- function(columns, places) {
  below <- graphics::grconvertY(graphics::grconvertY(0, "npc", "inches") - 0.07, "inches")
  graphics::text(
    places, below, columns$names,
    adj = if (columns$angle == 0) c(0.5, 1) else c(1, 0.5), srt = columns$angle,
    cex = columns$size, xpd = NA
  )
}

paint_cells <- function(cells, shift, limit, with_figures) {
  known <- !is.na(cells)
  x <- shift + col(cells)[known]
  y <- row(cells)[known]
  shares <- cells[known] / limit
  if (any(known)) {
    graphics::rect(x - 0.5, y - 0.5, x + 0.5, y + 0.5, col = signed_colour(shares), border = NA)
    figures <- decimals(cells[known])
    cell <- graphics::par("pin") / abs(diff(graphics::par("usr"))[c(1, 3)])
    size <- min(0.9 * row_size(1, cell[2]), 0.85 * cell[1] / text_width(figures, 1))
    if (with_figures && is_legible(size)) {
      graphics::text(x, y, figures, cex = size, col = ifelse(abs(shares) > 0.73, "white", "black"))
    }
  }
  edges <- shift + 0:ncol(cells) + 0.5
  ends <- c(0.5, nrow(cells) + 0.5)
  graphics::segments(edges, ends[1], edges, ends[2], col = faint, lwd = 0.7, xpd = NA)
  graphics::segments(edges[1], ends, max(edges), ends, col = faint, lwd = 0.7, xpd = NA)
}

colour_bar <- function(limits, meaning, room) {
  height <- min(max(graphics::par("pin")[2], 1), 3)
  x <- graphics::par("usr")[2] + graphics::xinch(c(0.12, 0.26))
  y <- function(values) {
    centre <- graphics::grconvertY(0.5, "npc", "inches")
    graphics::grconvertY(centre + height * (values - mean(limits)) / diff(limits), "inches")
  }
  # Each slice reaches to the top, so that no seams show between them.
  steps <- seq(limits[1], limits[2], length.out = 101)[-101]
  colours <- signed_colour(steps / limits[2])
  graphics::rect(x[1], y(steps), x[2], y(limits[2]), col = colours, border = NA, xpd = NA)
  ticks <- pretty(limits, if (height > 1.5) 5 else 2)
  ticks <- ticks[ticks >= limits[1] & ticks <= limits[2]]
  graphics::text(x[2], y(ticks), plain_numbers(ticks), pos = 4, offset = 0.3, cex = small, xpd = NA)
  size <- min(0.9, 0.8 * figure_size()[2] / text_width(meaning, 1))
  write_right(meaning, room - line_height(0.6), size)
}
