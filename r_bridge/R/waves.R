# What a fit with waves adds to the arguments, the print and the tables. Its loadings are those of
# one occasion, and its parameters and likelihood those of the model of all waves.

has_waves <- function(fit) !is.null(fit[["waves"]])

refuse_waves <- function(fit, name) {
  if (has_waves(fit)) refuse(name, " takes no fit with waves. Fit one wave for that.")
}

# The name of the column of waves, or the waves in the names of a wide table's columns.
as_waves <- function(waves) {
  if (inherits(waves, "formula")) {
    return(as_design(waves, "waves"))
  }
  if (anyDuplicated(waves) > 0) {
    refuse(
      "waves must name a column of the data, or list each wave of a wide table once. Add any ",
      "vector of the rows' waves to the data as a column."
    )
  }
  wave_names(waves)
}

# Dates and factors would reach Python as their bare numbers.
wave_names <- function(x) {
  if (inherits(x, c("Date", "POSIXt"))) {
    return(format(x, "%Y-%m-%d %H:%M:%S"))
  }
  if (inherits(x, "difftime")) x <- as.numeric(x)
  unname(without_factors(x))
}

# The data with their column of waves in a form whose order Python cannot mistake.
with_wave_column <- function(data, waves) {
  if (!is.data.frame(data) || length(waves) != 1) {
    return(data)
  }
  j <- match(waves, names(data))
  column <- if (!is.na(j)) data[[j]]
  # factor() sorts by this session's locale, which Python could take for an order that was meant.
  if (is.factor(column) && !is.ordered(column) && !is.unsorted(levels(column), na.rm = TRUE)) {
    data[[j]] <- as.character(column)
  }
  if (inherits(column, "difftime")) data[[j]] <- as.numeric(column)
  data
}

# The factors' columns of a table by wave, which follow those that say whose each row is.
by_factor <- function(table, n_keys = 2) {
  as.matrix(table[-seq_len(n_keys)], rownames.force = FALSE)
}

# The fit with its scores as matrices, as those without waves have them.
with_score_matrices <- function(fit) {
  for (name in c("scores", "scores_se", "facet_scores")) {
    if (is.data.frame(fit[[name]])) fit[[name]] <- by_factor(fit[[name]])
  }
  fit
}

# A table with a row for each of the fit's scores, after any respondent and wave of those.
with_occasions <- function(fit, table) if (has_waves(fit)) cbind(fit$scores[1:2], table) else table

print_waves <- function(x, digits, in_full) {
  shown <- function(values) formatC(values, digits, format = "f")
  n_keys <- ncol(x$wave_means) - ncol(x$slopes)
  for (name in c("means", "sds")) {
    table <- x[[paste0("wave_", name)]]
    cells <- shown(by_factor(table, n_keys))
    errors <- x[[paste0("wave_", name, "_se")]]
    has_errors <- in_full && !is.null(errors)
    if (has_errors) {
      errors <- by_factor(errors, n_keys)
      cells[] <- ifelse(errors %in% 0, cells, paste0(cells, " (", shown(errors), ")"))
    }
    title <- c(means = "Means", sds = "Standard deviations")[[name]]
    cat("\n", title, " at each wave", if (has_errors) " (standard errors)", "\n", sep = "")
    print(cbind(table[seq_len(n_keys)], cells), row.names = FALSE)
  }
  for (k in seq_len(ncol(x$slopes))) {
    cat("\nCorrelations of", colnames(x$slopes)[k], "between the waves\n")
    own <- seq(k, nrow(x$wave_correlations), ncol(x$slopes))
    names <- rep(list(as.character(x$waves)), 2)
    print_numbers(`dimnames<-`(x$wave_correlations[own, own], names), digits)
  }
  if (in_full) {
    print_tests("Mean change since the first wave", x$mean_changes, digits)
    print_tests("Change less that of the reference group", x$change_differences, digits)
    shifts <- x$dif[names(x$dif) != "p_value"]
    print_tests("Shifted items (effect sizes in score points)", shifts, digits)
  } else if (NROW(x$dif) > 0) {
    print_differing("Shifted items", x$dif)
  }
}

print_tests <- function(title, table, digits) {
  if (NROW(table) == 0) {
    return(invisible())
  }
  numbers <- names(table) %in% c("change", "difference", "estimate", "se", "effect_size")
  table[numbers] <- lapply(table[numbers], formatC, digits = digits, format = "f")
  p_values <- startsWith(names(table), "p_")
  table[p_values] <- lapply(table[p_values], format.pval, 1, 0.001)
  cat("\n", title, "\n", sep = "")
  print(table, row.names = FALSE, na.print = "")
}
