#' Plausible values
#'
#' Draws from each respondent's posterior, given their answers, covariates and group. Unlike scores
#' they are not shrunken, so their variance, and their relation to the fit's covariates and groups,
#' are those of the factors. Analyse each draw, and pool the results by Rubin's rules.
#'
#' @param fit A fit from [bjme()].
#' @param data Other respondents than the fitted ones, in any form that [predict.bjme()] takes.
#' @param x The result of `plausible_values()`.
#' @param n The number of draws.
#' @param seed As in [bjme()].
#' @param ... Options for reading the data, as in [predict.bjme()].
#' @return A list of `n` matrices, each with a row for each respondent and a column for each factor.
#'   A fit with waves has a column for each factor and wave, and takes no `data`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' answers <- psych::bfi[1:1000, ]
#' fit <- bjme(answers, 1, items = "N1:N5", covariates = ~ age + factor(gender))
#' fit$regression
#' sapply(plausible_values(fit, n = 5), var)
#' @export
plausible_values <- function(fit, data = NULL, n = 10, seed = NULL, ...) {
  check_fit(fit)
  options <- list(n = n, seed = draw_seed(seed))
  draws <- call_python("plausible_values", data, list(...), options, fit$model, fit[["responses"]])
  structure(draws, class = c("bjme_plausible_values", "list"))
}

#' @rdname plausible_values
#' @export
print.bjme_plausible_values <- function(x, ...) {
  warn_of_unused("print", ...)
  cat(length(x), "plausible values for each of", nrow(x[[1]]), "respondents, one matrix a draw\n")
  over_draws <- function(figure) Reduce(`+`, lapply(x, apply, 2, figure)) / length(x)
  print_numbers(rbind(`Unweighted mean` = over_draws(mean), SD = over_draws(stats::sd)), 2)
  invisible(x)
}
