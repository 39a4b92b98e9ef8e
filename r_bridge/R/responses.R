#' The answers as they are read, and their correlations
#'
#' `read_responses()` shows what [bjme()] would take as items, recode and leave out, without
#' fitting. `polychorics()` gives their two-step polychoric correlations, each from the respondents
#' who answered both items. The name leaves `polychoric()` to psych.
#'
#' @inheritParams bjme
#' @param x The result of `read_responses()`.
#' @param smooth Whether to make the matrix positive definite, with a warning, if it is not.
#' @param ... `items`, `missing`, `weights` and the other options of [bjme()] for reading the data.
#' @return `read_responses()`: a list of the `answers` as a data frame, and the items' `categories`
#'   and `labels`. With `waves` the answers begin with the columns `respondent` and `wave`.
#'   `polychorics()`: a matrix of items by items.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' read_responses(psych::bfi)
#' polychorics(psych::bfi, items = "A1:A5")
#' @export
read_responses <- function(data, ...) {
  found <- call_python("read_responses", data, list(...))
  for (j in which(found$is_ordered)) {
    codes <- found$categories[[j]]
    found$answers[[j]] <- ordered(found$answers[[j]], seq_along(codes), codes)
  }
  found$is_ordered <- NULL
  if (!is.null(found[["occasions"]])) found$answers <- cbind(found$occasions, found$answers)
  found$occasions <- NULL
  structure(found, class = "bjme_responses")
}

#' @rdname read_responses
#' @export
print.bjme_responses <- function(x, ...) print_text(x, ...)

#' @rdname read_responses
#' @export
polychorics <- function(data, ..., smooth = TRUE) {
  call_python("polychoric", data, list(...), list(smooth = as_flag(smooth, "smooth")))
}
