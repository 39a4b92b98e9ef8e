#' Exchange fits with Python and the command line
#'
#' `write_fit()` writes the file that `pybjme.load` and the command `pybjme` open, and `read_fit()`
#' opens one. It holds the scores and the figures of model fit, but not the answers. Within R,
#' [saveRDS()] keeps all of a fit.
#'
#' @inheritParams bjme-assessment
#' @param fit A fit from [bjme()]. For a bank see [write_bank()].
#' @param file The path of the file, by custom with the ending `.bjme`.
#' @return `write_fit()`: `file`, invisibly. `read_fit()`: a fit, as from [bjme()].
#' @examplesIf pybjme_available()
#' fit <- bjme(simulate_responses(300, 8, 1)$responses, 1)
#' file <- write_fit(fit, tempfile(fileext = ".bjme"))
#' fit_indices(read_fit(file))
#' @export
write_fit <- function(fit, file, data = NULL, weights = NULL, ...) {
  assess("save", fit, data, weights, list(...), list(path = as_path(file)))
  invisible(file)
}

#' @rdname write_fit
#' @export
read_fit <- function(file) call_without_data("load", list(path = as_path(file)))

as_path <- function(file) {
  if (!is.character(file) || length(file) != 1 || is.na(file) || !nzchar(file)) {
    refuse("file must be the path of one file.")
  }
  enc2utf8(path.expand(file))
}
