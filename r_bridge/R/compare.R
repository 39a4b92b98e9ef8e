#' Compare bjme with mirt, lvmcomp, mirtjml, psych and lavaan
#'
#' Fits the same data with each method, brings the factors into one order and sign and the estimates
#' into the logistic metric, and tabulates them. A peer that is absent, cannot take the data or
#' fails gets a row whose `note` says so.
#'
#' @inheritParams bjme
#' @param n_factors The number of factors.
#' @param methods Any of:
#' * `"bjme"`: the default of [bjme()], which is sparse marginal maximum likelihood. It is not
#'   the paper's BJME, and has no penalty;
#' * `"bjme_joint"` and `"bjme_published"`: BJME, by the fast solver and as it was published;
#' * `"mirt"`: EM, or MH-RM above three factors;
#' * `"lvmcomp"`: `lvmcomp2::sa_penmirt()`, tuned by BIC on one half of the rows and fitted to the
#'   other, as in the paper's second study; for complete binary data, and slow;
#' * `"lvmcomp_rotated"`: the same without a penalty, on all rows;
#' * `"mirtjml"`: constrained joint maximum likelihood, for binary data;
#' * `"psych"`: minres on polychoric correlations;
#' * `"lavaan"`: exploratory DWLS.
#' @param truth A matrix of true slopes, a list of `loadings` (slopes) and `intercepts`, or a fit.
#'   It is the target of the alignment and the congruence, which is otherwise the first method that
#'   ran, and it adds the paper's error measures.
#' @param rotations For the peers that need one: any of `"quartimin"`, `"geomin"`, `"bentler"`,
#'   `"infomax"` and `"varimax"`.
#' @param cuts,standardized_cuts Rotated loadings below a cut, as slopes or standardised, are set to
#'   zero. Every rotation and cut of a peer comes from one fit.
#' @param options Further arguments by method, such as `list(mirt = list(method = "MHRM"))` or
#'   `list(lvmcomp = list(max_steps = 200))`.
#' @param threads For bjme and mirtjml. The others run on one core.
#' @param ... `items`, `missing`, `weights` and the other options for reading, as in [bjme()].
#' @return A list of class `bjme_comparison`. Its `table` has a row for each method, or each of its
#'   rotations and cuts, with the `estimator` in words, the seconds, the penalty chosen, the share
#'   of zeros and Tucker's congruence. Its `estimates` has each row's `loadings` (slopes),
#'   `standardized_loadings`, `intercepts` and `factor_correlations`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' compare_methods(psych::bfi[1:500, 1:10], 2, c("bjme", "psych", "lvmcomp"), seed = 1)
#' @export
compare_methods <- function(data, n_factors,
                            methods = c(
                              "bjme", "mirt", "lvmcomp", "lvmcomp_rotated", "mirtjml", "psych",
                              "lavaan"
                            ),
                            truth = NULL, rotations = "quartimin", cuts = 0.1,
                            standardized_cuts = NULL, options = NULL, threads = NULL, seed = NULL,
                            ...) {
  found <- call_python(
    "compare", data, list(...),
    list(
      n_factors = n_factors, methods = methods, truth = if (!is.null(truth)) as_parameters(truth),
      rotations = rotations, cuts = as.numeric(cuts),
      standardized_cuts = as.numeric(standardized_cuts), options = options, threads = threads,
      seed = draw_seed(seed)
    )
  )
  structure(found, class = "bjme_comparison")
}

#' @export
print.bjme_comparison <- function(x, digits = 3, ...) {
  warn_of_unused("print", ...)
  table <- x$table
  shown <- c("seconds", "penalty", "zeros", "congruence", "msr", "fpr", "fnr", "loadings_error")
  numbers <- as.matrix(table[names(x$estimates), intersect(shown, names(table))])
  # A comparison that was saved by release 0.3 has no column of estimators.
  if (nrow(numbers) > 0 && "estimator" %in% names(table)) {
    rownames(numbers) <- paste(format(rownames(numbers)), table[names(x$estimates), "estimator"])
  }
  if (nrow(numbers) > 0) print_numbers(numbers, digits)
  print_remarks(unique(paste0(table$method, ": ", table$note)[nzchar(table$note)]))
  invisible(x)
}
