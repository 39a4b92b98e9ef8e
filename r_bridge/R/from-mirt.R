# A fitted mirt model as an item bank.

is_mirt_model <- function(x) isS4(x) && identical(attr(class(x), "package"), "mirt")

# `given` has the options of item_bank(), which take the place of what the model says.
mirt_bank <- function(model, given) {
  if (!isTRUE(given$scaling == 1) || !is.null(given$item_type)) {
    refuse("A mirt model has its own scaling and item_type. Leave them out.")
  }
  if (!requireNamespace("mirt", quietly = TRUE)) {
    refuse('Reading a mirt model needs the R package mirt. Run install.packages("mirt").')
  }
  check_mirt_model(model)
  estimates <- mirt::coef(model, simplify = TRUE, rotate = "none", verbose = FALSE)
  table <- as.data.frame(unclass(estimates$items))
  factors <- names(estimates$means)
  is_slope <- grepl("^a[0-9]+$", names(table))
  if (sum(is_slope) != length(factors)) {
    refuse("This mirt model has products or powers of its factors, which a bank cannot hold.")
  }
  names(table)[is_slope] <- paste0("a_", factors)
  # The fixed scores of a partial credit item's categories may be off in their last digit.
  is_score <- startsWith(names(table), "ak")
  table[is_score] <- round(table[is_score], 10)
  sizes <- mirt::extract.mirt(model, "K")
  categories <- Map(function(lowest, n) lowest + seq_len(n) - 1, model@Data$mins, sizes)
  options <- list(
    categories = stats::setNames(categories, rownames(table)),
    factor_means = unname(estimates$means), factor_cov = unname(unclass(estimates$cov))
  )
  # mirt may leave the upper triangle empty.
  upper <- upper.tri(options$factor_cov)
  options$factor_cov[upper] <- t(options$factor_cov)[upper]
  given <- Filter(Negate(is.null), given)
  options[names(given)] <- given
  call_python("item_bank", table, list(), options)
}

check_mirt_model <- function(model) {
  if (inherits(model, "MultipleGroupClass")) {
    refuse("This mirt model has several groups. Choose one with mirt::extract.group().")
  }
  if (!inherits(model, "SingleGroupClass")) {
    refuse("A bank takes a model from mirt::mirt(), not one of class ", class(model)[1], ".")
  }
  items <- mirt::extract.mirt(model, "itemnames")
  families <- vapply(seq_along(items), function(j) class(mirt::extract.item(model, j))[1], "")
  if (any(is_other <- !families %in% c("dich", "graded", "gpcm"))) {
    types <- mirt::extract.mirt(model, "itemtype")
    refuse(
      "A bank takes graded, gpcm, Rasch, 2PL and 3PL items, unlike ",
      toString(paste0(items, " (", types, ")")[is_other], 120), ". Fit them as one of those."
    )
  }
  if (length(model@Model$lrPars) > 0) {
    refuse(
      "This mirt model has a latent regression, and so states no population. Give item_bank() ",
      "the table coef(model, simplify = TRUE)$items, with factor_means and factor_cov."
    )
  }
  if (!model@Options$dentype %in% c("Gaussian", "bfactor")) {
    caution(
      'This mirt model has dentype = "', model@Options$dentype, '". A bank\'s population is ',
      "normal, so its EAP and MAP scores will differ from mirt's."
    )
  }
}
