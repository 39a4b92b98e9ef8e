# Covariates in the form that pybjme reads.

has_covariates <- function(fit) !is.null(fit$settings$covariates)

# Names stay as they are, a formula travels as pybjme's text, and a table as its columns.
as_covariates <- function(covariates) {
  if (inherits(covariates, "formula")) {
    return(formula_text(covariates))
  }
  if (is.null(covariates) || (is.character(covariates) && is.null(dim(covariates)))) {
    return(covariates)
  }
  if (is.null(dim(covariates)) && !is.list(covariates)) covariates <- list(x1 = covariates)
  lapply(as.data.frame(covariates, optional = is.list(covariates)), as_covariate)
}

as_covariate <- function(x) {
  if (inherits(x, "haven_labelled")) {
    labels <- attr(x, "labels", exact = TRUE)
    x <- by_codes(x)
    if (!all(levels(x) %in% labels)) {
      return(as.numeric(levels(x))[x])
    }
    levels(x) <- names(labels)[match(levels(x), labels)]
  }
  if (is.numeric(x) || is.logical(x)) as.numeric(x) else factor_parts(x)
}

formula_text <- function(formula) {
  if (length(formula) != 2) refuse("covariates takes the right side of a formula, as in ~ age.")
  text <- gsub("^", "**", deparse1(formula[[2]], backtick = TRUE), fixed = TRUE)
  text <- gsub("(?<![\\w.`])(as\\.)?factor\\(", "C(", text, perl = TRUE)
  # Python would read a dot in a name as an operator.
  for (name in grep("^[[:alnum:]_]*[.][[:alnum:]._]*$", all.vars(formula), value = TRUE)) {
    pattern <- paste0("(?<![\\w.`])\\Q", name, "\\E(?![\\w.`])")
    text <- gsub(pattern, paste0("`", name, "`"), text, perl = TRUE)
  }
  text
}
