# What a fit with regressions or defined figures adds to the print.

has_regressions <- function(fit) !is.null(fit[["regression"]])

print_regression <- function(x, digits) {
  factors <- c(colnames(x$slopes), colnames(x[["second_order_loadings"]]))
  if (has_waves(x)) factors <- colnames(x$all_waves$slopes)
  unit <- if (has_stated_units(x)) "stated units" else "standard deviations"
  if (has_waves(x)) unit <- "first-wave standard deviations"
  if (any(x$regression$term %in% factors) || !all(x$regression$factor %in% factors)) {
    cat("\nRegressions, with factors in ", unit, "\n", sep = "")
  } else {
    cat("\nEffects of the covariates, in ", unit, " of the factor\n", sep = "")
  }
  print(with_tests_as_text(x$regression, digits), row.names = FALSE, na.print = "")
  print_numbers(rbind(`R squared` = x$r_squared), digits + 1)
}

print_defined <- function(x, digits) {
  cat("\nDefined figures\n")
  print(with_tests_as_text(x$defined, digits))
}

with_tests_as_text <- function(table, digits) {
  numbers <- c("estimate", "se")
  table[numbers] <- lapply(table[numbers], formatC, digits = digits, format = "fg", flag = "#")
  table$p_value <- format.pval(table$p_value, 1, 0.001)
  table
}
