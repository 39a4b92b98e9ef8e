# Line plots and histograms.

picture_cv_curve <- function(values, titles) {
  titles <- with_titles(titles, ylab = "Held-out -log likelihood")
  open_penalty_axes(titles, values, range(values$low, values$high), top = legend_height())
  band <- grDevices::colorRampPalette(c(faint, "white"))(3)[2]
  around <- c(values$penalty, rev(values$penalty))
  graphics::polygon(around, c(values$low, rev(values$high)), col = band, border = NA)
  graphics::lines(values$penalty, values$error, "o", pch = 16, cex = 0.8, col = accent, lwd = 2)
  chosen <- values$penalty[values$chosen]
  graphics::abline(v = chosen, lty = 2, col = ink)
  mark <- bquote(lambda == .(plain_numbers(signif(chosen, 4))))
  legend_above(
    c(expression("Mean of the folds", "Their range"), mark),
    col = c(accent, band, ink), lty = c(1, 1, 2), lwd = c(2, 8, 1)
  )
}

picture_regularization_path <- function(values, titles) {
  factors <- unique(values$factor)
  has_legend <- length(factors) <= length(distinct_colours)
  right <- if (has_legend) legend_width(factors) else 0.15
  caveat <- "One fold's path: the fit's slopes and zeros can differ"
  titles <- with_titles(titles, ylab = "Slope in the first fold")
  if (is.null(titles[["main"]])) titles$main <- caveat
  open_penalty_axes(titles, values, range(values$slope), right = right)
  penalties <- unique(values$penalty)
  slopes <- matrix(values$slope, length(penalties))
  colours <- rep_len(distinct_colours, length(factors))
  graphics::matlines(
    penalties, slopes,
    lty = 1, lwd = if (ncol(slopes) > 200) 0.5 else 1,
    col = rep(colours, each = ncol(slopes) / length(factors))
  )
  graphics::abline(v = values$penalty[values$chosen][1], lty = 2, col = ink)
  if (has_legend) legend_beside(factors, "Factor", col = colours, lwd = 2)
}

open_penalty_axes <- function(titles, values, ylim, ...) {
  titles <- with_titles(titles, xlab = expression("Penalty" ~ lambda))
  open_axes(titles, range(values$penalty), ylim, log = "x", ...)
}

picture_factor_choice <- function(values, titles) {
  numbers <- values$n_factors
  criterion <- attr(values, "criterion")
  meaning <- paste(criterion, "less the lowest")
  fitted <- values[!is.na(values$excess), ]
  errors <- if (is.null(fitted[["cv_se"]])) 0 else fitted$cv_se
  limits <- grDevices::extendrange(c(0, 1, fitted$excess - errors, fitted$excess + errors))
  ticks <- unique(round(pretty(numbers, min(length(numbers), 10))))
  series <- data.frame(name = criterion, col = warm, lty = 0, pch = 15)[nrow(fitted) > 0, ]
  if (is.null(values[["eigenvalue"]])) { # a fit from release 0.1 has BIC alone
    titles <- with_titles(titles, xlab = "Number of factors", ylab = meaning)
    open_axes(titles, range(numbers), limits, ticks, top = legend_height())
  } else {
    titles <- with_titles(titles, xlab = "Number of factors", ylab = "Eigenvalue")
    heights <- cbind(values$parallel, values$eigenvalue)
    heights[heights <= 0] <- NA # the scale is logarithmic
    open_axes(
      titles, range(numbers), range(heights, na.rm = TRUE), ticks,
      c(outer(c(1, 1.5, 2, 3, 5, 7), 10^(-1:2))),
      log = "y", top = legend_height(), right = second_axis_room(limits)
    )
    graphics::lines(numbers, heights[, 1], col = faint, lwd = 2)
    graphics::lines(numbers, heights[, 2], "o", pch = 16, cex = 0.8, col = accent, lwd = 2)
    lines <- list(name = c("Data", "Shuffled"), col = c(accent, faint), lty = 1, pch = c(16, NA))
    series <- rbind(data.frame(lines), series)
    if (nrow(fitted) > 0) second_axis(limits, meaning)
  }
  kind <- if (nrow(fitted) == nrow(values)) "o" else "p"
  at <- fitted$n_factors
  graphics::points(at, fitted$excess, kind, pch = 15, col = warm, lty = 3)
  graphics::segments(at, fitted$excess - errors, at, fitted$excess + errors, col = warm)
  marked <- list(Chosen = numbers[values$chosen], Finer = numbers[values[["finer"]]])
  for (dashes in which(lengths(marked) > 0)) {
    graphics::abline(v = marked[[dashes]], lty = dashes, col = ink)
    name <- paste0(names(marked)[dashes], ": ", toString(marked[[dashes]]))
    series <- rbind(series, data.frame(name = name, col = ink, lty = dashes, pch = NA))
  }
  legend_above(series$name, col = series$col, lty = series$lty, pch = series$pch)
}

picture_category_curves <- function(values, titles) {
  answers <- attr(values, "answers")
  shown <- some_of(length(answers))
  open_item_axes(titles, values, "Probability", c(0, 1), right = legend_width(answers[shown]))
  theta <- unique(values$theta)
  colours <- grDevices::colorRampPalette(ordered_colours)(length(answers))
  curves <- matrix(values$probability, length(theta))
  graphics::matlines(theta, curves, lty = 1, lwd = 2, col = colours)
  legend_beside(answers[shown], "Answer", col = colours[shown], lwd = 2)
}

open_item_axes <- function(titles, values, meaning, ylim, ...) {
  factor <- attr(values, "factor")
  titles <- with_titles(titles, main = attr(values, "title"), xlab = factor, ylab = meaning)
  open_axes(titles, range(values$theta), ylim, xaxs = "i", yaxs = "i", top = 0.1, ...)
}

picture_item_fit <- function(values, titles) {
  answers <- attr(values, "answers")
  shown <- some_of(length(answers))
  titles <- with_titles(
    titles,
    main = attr(values, "title"), ylab = "Mean answer",
    xlab = "What the item measures, as the other answers predict it (SD)"
  )
  ends <- values$observed + outer(values$se, c(-2, 2))
  open_axes(
    titles, range(values$eta), range(0, length(answers) - 1, ends, na.rm = TRUE),
    y_ticks = shown - 1, y_labels = answers[shown], top = legend_height()
  )
  graphics::lines(values$eta, values$expected, col = accent, lwd = 2)
  graphics::segments(values$eta, ends[, 1], values$eta, ends[, 2], col = ink)
  graphics::points(values$eta, values$observed, pch = 16, cex = 0.8, col = ink)
  legend_above(
    c("Observed", "Expected", paste("RMSD", decimals(attr(values, "rmsd"), 3))),
    col = c(ink, accent, NA), pch = c(16, NA, NA), lty = c(0, 1, 0), lwd = 2
  )
}

picture_information <- function(values, titles) {
  titles <- with_titles(
    titles,
    main = attr(values, "title"), xlab = attr(values, "factor"), ylab = "Information"
  )
  highest <- max(values$information, 1e-6)
  se_limits <- c(0, 1.05 * min(max(values$se), 4 * min(values$se)))
  open_axes(
    titles, range(values$theta), c(0, 1.05 * highest),
    xaxs = "i", yaxs = "i", top = legend_height(), right = second_axis_room(se_limits)
  )
  draw_steps(values$theta, 0.5 * highest * values$scores[-nrow(values)], "#d4d9de")
  graphics::lines(values$theta, values$information, col = accent, lwd = 2)
  second_axis(se_limits, "Standard error")
  graphics::lines(values$theta, values$se, col = warm, lwd = 2, lty = 2)
  legend_above(
    c("Information", "Standard error", "Scores"),
    col = c(accent, warm, "#d4d9de"), lty = c(1, 2, 1), lwd = c(2, 2, 8)
  )
}

# Adjacent bars as one shape, which rises from `base`.
draw_steps <- function(edges, heights, colour, base = 0) {
  outline <- c(base, rep(pmax(heights, base), each = 2), base)
  graphics::polygon(rep(edges, each = 2), outline, col = colour, border = NA)
}

picture_acquiescence <- function(values, titles) {
  counted <- if (attr(values, "attentive")) "Attentive respondents" else "Respondents"
  titles <- with_titles(titles, xlab = "Shift toward agreeing, in logits", ylab = counted)
  edges <- c(values$lower, max(values$upper))
  open_axes(titles, range(edges), c(0, 1.05 * max(values$respondents)), yaxs = "i")
  draw_steps(edges, values$respondents, accent)
  graphics::abline(v = 0, col = ink)
}

picture_careless <- function(values, titles) {
  titles <- with_titles(
    titles,
    xlab = "Probability of being careless", ylab = "Respondents (log scale)"
  )
  highest <- 1.5 * max(values$respondents)
  ticks <- 10^(0:log10(highest))
  open_axes(titles, c(0, 1), c(0.7, highest), y_ticks = ticks, log = "y", yaxs = "i")
  graphics::rect(
    values$lower, 0.7, values$upper, pmax(values$respondents, 0.7),
    col = ifelse(values$lower < 0.5, faint, warm), border = "white"
  )
  graphics::box(bty = "l")
}

picture_general_factor <- function(values, titles) {
  n <- nrow(values)
  titles <- with_titles(
    titles,
    xlab = "Items, by their group factor", ylab = "Share of the item's variance"
  )
  columns <- column_names(values$item, (figure_size()[1] - 1) / n)
  is_named <- is_legible(columns$size)
  open_plot(
    titles, c(0.5, n + 0.5), c(0, 1),
    bottom = if (is_named) columns$room else 0.05, top = legend_height(),
    left = max(line_height(2), columns$overhang), xaxs = "i", yaxs = "i"
  )
  draw_steps(0:n + 0.5, values$general + values$group_factors, faint)
  draw_steps(0:n + 0.5, values$general, accent)
  if (is_named) {
    graphics::abline(v = seq_len(n - 1) + 0.5, col = "white")
    name_columns(columns, seq_len(n))
  }
  graphics::box(bty = "l")
  draw_axis(2)
  legend_above(c("General factor", "Group factors"), fill = c(accent, faint), border = NA)
}
