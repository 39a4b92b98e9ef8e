# Arguments that bjme does not have. Those of lavaan and mirt are answered with our way to do it.

about_errors <- paste(
  "Standard errors need no argument: see tidy(fit). For robust ones give clusters or",
  "sampling_weights."
)

our_ways <- c(
  se = about_errors,
  SE = about_errors,
  lambda = "Give the penalty, or a grid of them, as penalty.",
  nfolds = "Give the number of folds as n_folds.",
  std.lv = paste(
    "The factors have unit variance, as with std.lv = TRUE. For a marker's unit, write",
    "F =~ 1*item + ... and F ~~ NA*F in model."
  ),
  ordered = "All items are taken as ordered, so leave it out. Choose the columns with items.",
  orthogonal = 'For uncorrelated factors give factor_cov = "identity".',
  group = "Give the groups as groups.",
  group.equal = paste(
    "With groups, dif = FALSE holds all items equal, and invariance(fit) compares the configural,",
    "metric and scalar models."
  ),
  group.partial = "With groups, the items that differ are found. Name any that may not as anchors.",
  cluster = "Give the clusters as clusters.",
  sampling.weights = "Give them as sampling_weights.",
  survey.weights = "Give them as sampling_weights, or frequencies as weights.",
  estimator = "The estimator is marginal maximum likelihood, or with refine = FALSE a joint mode.",
  itemtype = "Give the items' model as item_type.",
  guess = 'Give item_type = "3pl", and fix the lower asymptotes with guessing.',
  nfactors = "Give the number of factors as n_factors.",
  rotate = "The factors are turned to a sparse solution, and need no rotation.",
  IRTpars = "Use coef(fit, IRTpars = TRUE).",
  printSE = "Use coef(fit, se = TRUE).",
  standardized = "The standardised loadings are in fit$loadings and in tidy(fit).",
  fit.measures = "Use fit_indices(fit)."
)

# The sentence that names some arguments, and our way for those that have one.
about_unknown <- function(names, start, ways = our_ways) {
  names <- unique(replace(names, !nzchar(names), "without a name"))
  ways <- ways[intersect(names, names(ways))]
  if (length(names) > 1) ways <- sprintf("%s: %s", names(ways), ways)
  paste(c(paste0(start, " ", toString(names), "."), ways), collapse = " ")
}

names_of <- function(arguments) {
  if (is.null(names(arguments))) character(length(arguments)) else names(arguments)
}

# A method must take `...`, and other packages pass their own arguments through it, so what is
# left over there gets a warning and not an error.
warn_of_unused <- function(.method, ...) {
  if (...length() > 0) {
    names <- names_of(as.list(substitute(list(...)))[-1])
    ways <- replace(our_ways, c("group", "groups"), paste(
      "The items' parameters are the reference group's. fit$dif has what another group adds to",
      "them, and fit$group_means its means."
    ))
    ignored(about_unknown(names, paste0(.method, "() ignores the argument"), ways))
  }
}

ignored <- function(message) {
  warning(warningCondition(message, class = c("bjme_argument_warning", "bjme_warning")))
}
