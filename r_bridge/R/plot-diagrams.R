# Diagrams of boxes and lines.

picture_facets <- function(values, titles) {
  titles <- with_titles(titles)
  n <- nrow(values)
  rows <- seq_len(n)
  general <- attr(values, "general")
  size <- 0.9 * row_size(n, 0.85 * (figure_size()[2] - 1.2))
  lists <- shortened(values$items, 0.3 * figure_size()[1], size)
  lists <- sub(",[^,]*\\.\\.\\.$", ", ...", lists) # a cut name could be another item's
  # The levels of the tree stand to the left of the bars, which run from 0 to 1.
  at <- c(general = -1.3, factor = -0.8, facet = -0.27)
  open_plot(
    titles, c(at[[if (nzchar(general)) "general" else "factor"]] - 0.25, 1), c(n + 0.5, 0.5),
    bottom = line_height(2.6), left = 0, top = legend_height(), right = label_margin(lists, size),
    most = c(Inf, 0.35 * n), xaxs = "i", yaxs = "i"
  )
  ends <- cbind(0, values$factor_share, values$factor_share + values$facet_share)
  colours <- rep(c(accent, warm), each = n)
  graphics::rect(ends[, 1:2], rows - 0.35, ends[, 2:3], rows + 0.35, col = colours, border = NA)
  graphics::text(1, rows, lists, pos = 4, offset = 0.3, cex = size, xpd = NA)

  linked <- which(!is.na(values$factor))
  factors <- values$factor[linked]
  x <- ifelse(factors == general, at[["general"]], at[["factor"]])
  y <- ifelse(factors == general, mean(rows), stats::ave(linked, factors))
  graphics::segments(x, y, at[["facet"]] - 0.2, linked, col = faint)
  graphics::segments(at[["facet"]] - 0.2, linked, -0.02, linked, col = faint)
  width <- 0.42 / graphics::xinch(1)
  if (nzchar(general)) {
    graphics::segments(at[["general"]], mean(rows), x, y, col = faint)
    boxed_text(at[["general"]], mean(rows), shortened(general, width, size), size, accent)
  }
  first <- !duplicated(factors) & factors != general
  boxed_text(x[first], y[first], shortened(factors[first], width, size), size, accent)
  named <- which(!is.na(values$facet))
  boxed_text(at[["facet"]], named, shortened(values$facet[named], width, size), size, warm)
  draw_axis(1, 0:2 / 2)
  if (is.null(titles$xlab)) {
    meaning <- "Share of the items' variance"
    graphics::mtext(meaning, 1, 1.5, at = 0.5, cex = 0.9 * graphics::par("cex"))
  }
  legend_above(c("Factors", "Facet"), fill = c(accent, warm), border = NA)
}

boxed_text <- function(x, y, texts, size, border) {
  if (length(texts) > 0) {
    across <- (graphics::strwidth(texts, cex = size) + graphics::xinch(line_height(size) / 2)) / 2
    up <- graphics::yinch(line_height(size)) / 2
    graphics::rect(x - across, y - up, x + across, y + up, col = "white", border = border, xpd = NA)
    graphics::text(x, y, texts, cex = size, xpd = NA)
  }
}

# Level number `row` has its boxes from y = row to row + box_height.
picture_factor_tree <- function(values, titles) {
  levels <- split(values, values$n_factors)
  box_height <- 0.64
  open_plot(
    with_titles(titles), c(0, 1), c(length(levels) + box_height + 0.02, 0.98),
    bottom = 0, left = label_margin("K = 00") + 0.08, right = 0,
    most = c(Inf, length(levels)), xaxs = "i", yaxs = "i"
  )
  # A box has room for four lines, each of a dozen letters at least.
  inner <- graphics::par("pin")
  narrowest <- inner[1] / max(values$n_factors)
  size <- min(
    0.7, row_size(5.2, box_height / abs(graphics::yinch(1))),
    0.85 * narrowest / text_width("F10: 10 items", 1)
  )
  above <- NULL
  for (row in seq_along(levels)) {
    own <- levels[[row]]
    k <- own$n_factors[1]
    room <- min(1 / k, 0.35)
    centres <- 0.5 + room * (seq_len(k) - (k + 1) / 2)
    # The table lists the factors so that each stands under its parent. Empty ones come last.
    factors <- union(own$factor, paste0("F", seq_len(k)))
    mains <- stats::setNames(factor(own$factor, factors), own$item)
    if (!is.null(above)) {
      passing <- unclass(table(above$mains[own$item], mains))
      widths <- 0.2 * passing / length(unique(values$item))
      draw_bands(widths, above$centres, centres, row - 1 + box_height, row)
    }
    above <- list(mains = mains, centres = centres)
    draw_factor_boxes(split(own, mains), centres, room, c(row, row + box_height), size)
    draw_level_score(own[1, ], row + box_height / 2, max(values$score, 1e-9, na.rm = TRUE))
  }
}

# An S-shaped band from each upper to each lower box. Those that meet one box lie side by side.
draw_bands <- function(widths, upper, lower, top, bottom) {
  progress <- seq(0, 1, length.out = 12)
  heights <- top + (bottom - top) * progress
  for (cell in which(widths > 0)) {
    m <- row(widths)[cell]
    k <- col(widths)[cell]
    start <- upper[m] + sum(widths[m, 1:k]) - sum(widths[m, ]) / 2
    end <- lower[k] + sum(widths[1:m, k]) - sum(widths[, k]) / 2
    right <- start + (end - start) * progress^2 * (3 - 2 * progress)
    outline <- c(right, rev(right) - widths[cell])
    graphics::polygon(outline, c(heights, rev(heights)), col = "#a2b9d2", border = "#a2b9d2")
  }
}

draw_factor_boxes <- function(factors, centres, room, ends, size) {
  n_items <- vapply(factors, nrow, 0)
  is_chosen <- any(unlist(lapply(factors, `[[`, "chosen")))
  fill <- if (is_chosen) "#dcebf7" else ifelse(n_items < 3, "#f1f2f4", "white")
  half <- (room - graphics::xinch(0.05)) / 2
  border <- ifelse(n_items < 3, faint, accent)
  graphics::rect(centres - half, ends[1], centres + half, ends[2], col = fill, border = border)
  heads <- paste0(names(factors), ": ", n_items, ifelse(n_items == 1, " item", " items"))
  for (k in seq_along(factors)) {
    strongest <- utils::head(factors[[k]], 3)
    lines <- c(heads[k], paste0(ifelse(strongest$loading < 0, "-", ""), strongest$label))
    heights <- ends[1] + diff(ends) * (seq_along(lines) - 0.3) / 4.4
    graphics::text(
      centres[k] - half + graphics::xinch(0.03), heights,
      shortened(lines, 2 * half / graphics::xinch(1) - 0.05, size),
      adj = c(0, 0.5), cex = size, col = ink
    )
  }
}

# The level's number of factors in the left margin, above its score as a bar.
draw_level_score <- function(level, y, highest) {
  left <- -graphics::xinch(label_margin("K = 00") + 0.06)
  step <- abs(graphics::yinch(line_height(small)))
  name <- paste("K =", level$n_factors)
  graphics::text(left, y - step / 2, name, adj = 0, cex = small, font = 1 + level$chosen, xpd = NA)
  if (is.finite(level$score)) {
    end <- left * (1 - 0.45 * max(level$score, 0) / highest)
    graphics::rect(left, y + 0.25 * step, end, y + 0.75 * step, col = warm, border = NA, xpd = NA)
    score <- decimals(level$score)
    graphics::text(end + graphics::xinch(0.03), y + step / 2, score, adj = 0, cex = 0.6, xpd = NA)
  }
}

# The values lay the diagram out in inches, and it is reduced as a whole if the figure is smaller.
picture_paths <- function(values, titles) {
  xlim <- attr(values, "xlim")
  ylim <- attr(values, "ylim")
  open_plot(
    with_titles(titles), xlim, ylim,
    bottom = 0, left = 0, top = 0, right = 0, most = c(diff(xlim), diff(ylim)), asp = 1,
    xaxs = "i", yaxs = "i"
  )
  scale <- 1 / graphics::xinch(1)
  size <- min(0.9, 1.1 * scale / graphics::par("cex"))
  ends <- lapply(c("term", "factor"), function(end) {
    columns <- paste0(end, c("", "_x", "_y", "_observed"))
    stats::setNames(values[columns], c("name", "x", "y", "observed"))
  })
  box <- attr(values, "box")
  for (n in seq_len(nrow(values))) {
    draw_path(ends[[1]][n, ], ends[[2]][n, ], values$arc[n], values$clear[n], box)
  }
  variables <- unique(do.call(rbind, ends))
  turn <- seq(0, 2, length.out = 81)
  for (n in seq_len(nrow(variables))) {
    own <- variables[n, ]
    half <- half_axes(own, box)
    x <- if (own$observed) c(-1, 1, 1, -1) else cospi(turn)
    y <- if (own$observed) c(-1, -1, 1, 1) else sinpi(turn)
    graphics::polygon(own$x + half[1] * x, own$y + half[2] * y, col = "white", border = ink)
  }
  room <- 0.98 * box[1] * scale
  name_size <- max(min(size, room / text_width(variables$name, 1)), 0.65 * size)
  names <- shortened(variables$name, 1.01 * room, name_size)
  graphics::text(variables$x, variables$y, names, cex = name_size)
  sizes <- abs(values$estimate)
  labels <- ifelse(sizes < 0.1, sprintf("%.2g", values$estimate), decimals(values$estimate))
  labels[sizes >= 100] <- decimals(values$estimate[sizes >= 100], 0)
  boxed_text(values$label_x, values$label_y, labels, 0.9 * size, NA)
}

# Half the width and height of an observed variable's box, or of a factor's oval.
half_axes <- function(variable, box) box / 2 * if (variable$observed) 1 else c(1.1, 1.3)

# A quadratic Bezier curve, whose head touches the outline of the variable at its end.
draw_path <- function(from, to, arc, is_clear, box) {
  along <- seq(0, 1, length.out = 401)
  start <- c(from$x, from$y)
  end <- c(to$x, to$y)
  control <- (start + end) / 2 + arc * rev(end - start) * c(1, -1)
  points <- cbind((1 - along)^2, 2 * along * (1 - along), along^2) %*% rbind(start, control, end)
  apart <- abs(sweep(sweep(points, 2, end), 2, half_axes(to, box), "/"))
  distances <- if (to$observed) pmax(apart[, 1], apart[, 2]) else sqrt(rowSums(apart^2))
  points <- points[distances > 1.02, ]
  colour <- if (is_clear) accent else faint
  graphics::lines(points, col = colour, lty = if (is_clear) 1 else 2, lwd = 1.3)
  tip <- points[nrow(points), ]
  back <- points[nrow(points) - 5, ] - tip
  back <- 0.11 * back / sqrt(sum(back^2))
  side <- 0.35 * rev(back) * c(1, -1)
  graphics::polygon(rbind(tip, tip + back + side, tip + back - side), col = colour, border = colour)
}
