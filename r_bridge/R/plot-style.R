# What the pictures have in common. Lengths are in inches, and a `size` is a cex. The pictures' own
# text is ASCII or plotmath, because pdf() can draw little else.

ink <- "#1f2933"
accent <- "#17508f"
faint <- "#b8c0c8"
warm <- "#c2571a"
stripe <- "#f3f4f6"
# The middle is grey, so that a small loading differs from a blank, which is an exact zero.
signed_colours <- c("#9e1b2c", "#e5917a", "#ededed", "#7db4d6", "#17508f")
ordered_colours <- c("#440154", "#443983", "#31688e", "#21918c", "#35b779", "#90d743")
distinct_colours <- c(
  "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf",
  "#bcbd22", "#7f7f7f"
)
small <- 0.8 # the size of ticks and legends

figure_size <- function() graphics::par("fin")

line_height <- function(size = 1) size * graphics::par("cex") * graphics::par("cin")[2]

text_width <- function(texts, size = small) max(0, graphics::strwidth(texts, "inches", size))

is_legible <- function(size) size * graphics::par("cex") * graphics::par("ps") >= 4.5

# The size of the names of n rows that share this height.
row_size <- function(n, height) min(small, 1.15 * height / n / line_height())

# The margin that these labels need.
label_margin <- function(labels, size = small) text_width(labels, size) + 0.12

# Each text as one line of at most this width, which ends in dots if it was cut.
shortened <- function(texts, width, size = small) {
  whole <- texts <- trimws(gsub("[[:space:][:cntrl:]]+", " ", texts))
  n <- nchar(whole)
  repeat {
    widths <- graphics::strwidth(texts, "inches", size)
    cut <- widths > width & n > 1
    if (!any(cut)) break
    n[cut] <- pmax(pmin(n - 1, ceiling(n * width / widths))[cut], 1)
    texts[cut] <- paste0(substr(whole[cut], 1, n[cut]), "...")
  }
  texts
}

decimals <- function(values, digits = 2) {
  formatC(round(values, digits) + 0, digits, format = "f", big.mark = ",")
}

plain_numbers <- function(values) {
  format(values, big.mark = ",", scientific = FALSE, trim = TRUE, drop0trailing = TRUE)
}

# A column of a crossed table as a matrix, with a row for each distinct name in the column `rows`.
wide <- function(values, column, rows) {
  matrix(values[[column]], length(unique(values[[rows]])), byrow = TRUE)
}

# The user's titles, completed with the picture's own. `titles$given` has the names of the user's.
with_titles <- function(titles, ...) {
  own <- Filter(function(text) !identical(text, ""), list(...))
  if (is.character(own$main)) own$main <- shortened(own$main, 0.7 * figure_size()[1], 1)
  utils::modifyList(c(own, font.main = 1, cex.main = 1, cex.lab = 0.9), titles)
}

# The room that the titles need below, to the left of and above the plot.
title_room <- function(titles) {
  room <- function(name, size) {
    text <- titles[[name]]
    n_lines <- if (is.character(text)) sum(lengths(strsplit(text, "\n"))) else 1
    if (is.null(text) || n_lines == 0) 0 else line_height(c(size, 1)[1]) * (n_lines + 0.4)
  }
  c(
    room("xlab", titles$cex.lab) + room("sub", titles$cex.sub), room("ylab", titles$cex.lab),
    room("main", titles$cex.main)
  )
}

# Sets the margins and the coordinates, and writes the titles. `bottom` to `right` are the room for
# what the picture itself writes around the plot, and `most` is the plot's largest width and height.
open_plot <- function(titles, xlim, ylim, bottom = line_height(1.4), left = line_height(2),
                      top = 0.05, right = 0.15, most = c(Inf, Inf), ...) {
  margins <- c(bottom, left, top, right) + c(title_room(titles), 0) + 0.06
  inner <- figure_size() - c(margins[2] + margins[4], margins[1] + margins[3])
  if (any(inner <= 0)) refuse("The figure is too small for this plot. Open a larger device.")
  spare <- pmax(inner - most, 0) / 2
  graphics::par(mai = margins + spare[c(2, 1, 2, 1)], new = TRUE)
  graphics::plot.new()
  graphics::plot.window(xlim, ylim, ...)
  texts <- c("main", "sub", "xlab", "ylab")
  write <- function(name, distance, ...) {
    place <- list(line = distance / line_height() / graphics::par("mex"), xpd = NA)
    # A place that the user gives with some titles is not meant for the picture's own.
    is_own <- any(texts %in% titles$given) && !name %in% titles$given
    unused <- c(texts, "given", if (is_own) c("line", "outer", "adj"))
    settings <- utils::modifyList(place, titles[setdiff(names(titles), unused)])
    settings <- utils::modifyList(settings, list(...))
    if (!is.null(titles[[name]])) do.call(graphics::title, c(titles[name], settings), quote = TRUE)
  }
  under <- title_room(titles[names(titles) != "sub"])[1]
  # A title is centred on the plot, so one that is too long for its side of the figure is reduced.
  reach <- min(figure_size()[1] + c(1, -1) * (margins[2] - margins[4])) - 0.1
  fitting <- function(name, size) min(size, 0.97 * reach / text_width(titles[[name]], 1))
  write("main", top + line_height(0.4), cex.main = fitting("main", titles$cex.main))
  write("xlab", bottom + under - line_height(1.1), cex.lab = fitting("xlab", titles$cex.lab))
  write("sub", bottom + under)
  write("ylab", left + line_height(0.1))
}

draw_axis <- function(side, at = graphics::axTicks(side), labels = plain_numbers(at), ...) {
  gap <- if (side == 1) 0.35 else 0.55
  graphics::axis(side, at, labels, las = 1, cex.axis = small, tcl = -0.3, mgp = c(0, gap, 0), ...)
}

# As open_plot, with both axes drawn.
open_axes <- function(titles, xlim, ylim, x_ticks = NULL, y_ticks = pretty(ylim),
                      y_labels = plain_numbers(y_ticks), ...) {
  y_labels <- shortened(y_labels, figure_size()[1] / 4)
  open_plot(titles, xlim, ylim, left = label_margin(y_labels) + line_height(0.4), ...)
  graphics::box(bty = "l")
  draw_axis(1, if (is.null(x_ticks)) graphics::axTicks(1) else x_ticks)
  draw_axis(2, y_ticks, y_labels)
}

# As open_plot, with a named row for each label from the top down. Few rows get blank ones around
# them, lest the plot be a thin strip.
open_rows <- function(titles, xlim, labels, row_height = 0.3, top = 0.05, ...) {
  n <- length(labels)
  size <- row_size(n, figure_size()[2] - sum(title_room(titles)[-2]) - top - 0.4)
  labels <- shortened(labels, 0.45 * figure_size()[1], size)
  row_height <- max(row_height, 1.6 / (n + 2))
  height <- max(n * row_height, 1.6)
  open_plot(
    titles, xlim, (n + 1) / 2 + c(0.5, -0.5) * height / row_height,
    left = label_margin(labels, size), top = top, most = c(Inf, height), yaxs = "i", ...
  )
  name_rows(labels, size)
}

name_rows <- function(labels, size) {
  left <- graphics::par("usr")[1] - graphics::xinch(0.06)
  graphics::text(left, seq_along(labels), labels, adj = c(1, 0.5), cex = size, xpd = NA)
}

shade_rows <- function(rows) {
  edges <- graphics::par("usr")
  graphics::rect(edges[1], rows - 0.5, edges[2], rows + 0.5, col = stripe, border = NA)
}

# Points with intervals, in rows.
draw_intervals <- function(values, margins, rows, colour = accent, size = 0.8) {
  graphics::segments(values - margins, rows, values + margins, rows, col = colour, lwd = 1.5)
  graphics::points(values, rows, pch = 16, col = colour, cex = size)
}

# A second scale on the right, with ticks from 0 on. What is drawn afterwards is on it.
second_axis <- function(limits, meaning) {
  graphics::par(ylog = FALSE)
  graphics::par(usr = c(graphics::par("usr")[1:2], limits))
  ticks <- pretty(limits)
  graphics::box(bty = "u")
  draw_axis(4, ticks[ticks >= 0])
  write_right(meaning, second_axis_room(limits) - line_height(0.6))
}

second_axis_room <- function(limits) label_margin(plain_numbers(pretty(limits))) + line_height(1.5)

write_right <- function(text, distance, size = 0.9) {
  x <- graphics::grconvertX(graphics::grconvertX(1, "npc", "inches") + distance, "inches")
  graphics::text(x, graphics::grconvertY(0.5, "npc"), text, srt = 90, cex = size, xpd = NA)
}

# Legends stand outside the plot, where they hide nothing. One above needs `top = legend_height()`,
# and one beside it `right = legend_width(names)`.
legend_height <- function() line_height(1.5)

legend_above <- function(names, ...) {
  needed <- text_width(names, 1) + line_height(2.6)
  size <- min(small, 1.1 * graphics::par("pin")[1] / length(names) / needed)
  graphics::legend(
    graphics::grconvertX(0.5, "npc"), graphics::grconvertY(1, "npc"), names,
    xjust = 0.5, yjust = 0.1, horiz = TRUE, bty = "n", xpd = NA, seg.len = 1.5, cex = size,
    text.width = graphics::xinch(text_width(names, size) + line_height(size / 2), FALSE), ...
  )
}

legend_names <- function(names) shortened(names, 0.3 * figure_size()[1])

legend_width <- function(names) text_width(c(legend_names(names), "Answer")) + line_height(2.4)

legend_beside <- function(names, title, ...) {
  graphics::legend(
    graphics::grconvertX(1, "npc"), graphics::grconvertY(0.5, "npc"), legend_names(names),
    yjust = 0.5, title = title, bty = "n", xpd = NA, seg.len = 1.2,
    cex = row_size(length(names) + 2, 0.85 * graphics::par("pin")[2]), ...
  )
}

# At most `most` of the positions from 1 to n, evenly spaced.
some_of <- function(n, most = 11) unique(round(seq(1, n, length.out = min(n, most))))
