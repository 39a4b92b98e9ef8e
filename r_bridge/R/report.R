#' The report, and tables for a paper
#'
#' `write_report()` writes one HTML page that needs no other file. It has the findings, the
#' loadings, model fit, plots, a paragraph for the methods section, and tables in APA style.
#' `paper_tables()` gives those same tables as data frames. Both also work after [readRDS()].
#'
#' In R Markdown or Quarto, a chunk that prints a table, or the list of them, gives each its
#' caption and its note, and needs no `knitr::kable()`. For PDF use the engine `xelatex` or
#' `lualatex` and a font with Greek letters.
#'
#' `paper_tables()` repeats the fit's warnings. Those about the factors, the groups and the
#' regressions also end the notes of the tables that they undermine.
#'
#' @inheritParams bjme-assessment
#' @param fit A fit from [bjme()].
#' @param file The path of the page. An ending other than `.html` gives a warning.
#' @param stability The result of [stability()] for this fit, which the report then includes.
#' @param x The result of `paper_tables()`, or one of its tables.
#' @return `write_report()`: `file`, invisibly. `paper_tables()`: a list with `loadings` and
#'   `factors`, and with those of `loading_intervals`, `second_order_loadings`, `scales`, `items`,
#'   `model_fit`, `regression`, `defined`, `invariance`, `group_means` and `dif` that the fit has.
#'   Waves add `wave_means`, `mean_changes`, `reliable_change`, `wave_correlations` and, with
#'   groups, `change_differences`.
#'   Each is a data frame of text, rounded for print, with the attributes `title` and `note`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi[1:500, 1:10], 2, seed = 1)
#' paper_tables(fit)$loadings
#' write_report(fit, tempfile(fileext = ".html"))
#' @export
write_report <- function(fit, file, data = NULL, weights = NULL, ..., stability = NULL) {
  check_fit(fit)
  if (!is.null(stability)) {
    if (!inherits(stability, "bjme_stability") || !identical(stability$slopes, fit$slopes)) {
      refuse("stability must be the result of stability() for this fit.")
    }
    fit$model <- stability$model
  }
  assess("report", fit, data, weights, list(...), list(path = as_path(file)))
  invisible(file)
}

#' @rdname write_report
#' @export
paper_tables <- function(fit, data = NULL, weights = NULL, ...) {
  tables <- assess("paper_tables", fit, data, weights, list(...))
  for (text in fit$warnings) {
    caution("Before you report these tables, recall the fit's warning: ", text)
  }
  structure(lapply(tables, `class<-`, c("bjme_table", "data.frame")), class = "bjme_tables")
}

#' @rdname write_report
#' @export
print.bjme_table <- function(x, ...) {
  warn_of_unused("print", ...)
  writeLines(attr(x, "title"))
  table <- as.data.frame(x)
  table[[1]] <- format(table[[1]])
  print(table, row.names = FALSE)
  writeLines(strwrap(paste("Note.", attr(x, "note"))))
  invisible(x)
}

#' @rdname write_report
#' @export
print.bjme_tables <- function(x, ...) {
  warn_of_unused("print", ...)
  for (name in names(x)) {
    cat("$", name, "\n", sep = "")
    print(x[[name]])
    cat("\n")
  }
  invisible(x)
}

# The note and the bold cells belong to the whole table, so a part of it is a plain data frame.
#' @export
`[.bjme_table` <- function(x, ...) {
  attributes(x) <- c(attributes(x)[c("names", "row.names")], class = "data.frame")
  x[...]
}

#' @export
`[.bjme_tables` <- function(x, i) structure(unclass(x)[i], class = "bjme_tables")

# knitr::kable() comes here. It could give the tables neither their captions nor their notes.
#' @export
as.data.frame.bjme_tables <- function(x, row.names = NULL, # nolint: object_name_linter.
                                      optional = FALSE, ...) {
  warn_of_unused("as.data.frame", ...)
  refuse(
    "paper_tables() gives several tables. To knit them all with their captions and notes, write ",
    "paper_tables(fit) by itself in a chunk, without kable(). For one data frame, take one of ",
    toString(paste0("$", names(x))), "."
  )
}

# knitr gives every method the chunk's options in `...`.
#' @exportS3Method knitr::knit_print
knit_print.bjme_table <- function(x, ...) { # nolint: object_name_linter.
  knitr::asis_output(table_in_markdown(x))
}

#' @exportS3Method knitr::knit_print
knit_print.bjme_tables <- function(x, ...) { # nolint: object_name_linter.
  knitr::asis_output(paste(vapply(x, table_in_markdown, ""), collapse = ""))
}

table_in_markdown <- function(table) {
  markup <- attr(table, "markup")
  cells <- as.matrix(table)
  cells[] <- gsub("([\\\\`*_<>$^~@&])", "\\\\\\1", cells)
  # R Markdown would take escaped brackets for a formula, so only a link's are broken up.
  cells[] <- gsub("](", "]&#40;", cells, fixed = TRUE)
  cells[, -1] <- gsub("(^|[[ ])-(?=[0-9.])", "\\1\u2212", cells[, -1], perl = TRUE)
  if (length(markup$bold) == nrow(cells)) {
    bold <- cbind(seq_len(nrow(cells)), markup$bold)[markup$bold > 0, , drop = FALSE]
    cells[bold] <- paste0("**", cells[bold], "**")
  }
  head <- ifelse(names(table) %in% names(markup$head), markup$head[names(table)], names(table))
  lines <- knitr::kable(
    cells, "pipe",
    row.names = FALSE, col.names = head, align = "l", caption = attr(table, "title")
  )
  paste0("\n\n", paste(lines, collapse = "\n"), "\n\n*Note.* ", markup$note, "\n\n")
}
