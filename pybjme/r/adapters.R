# What pybjme asks of R. Python (through rpy2) and the R package bjme both run this one file.

# Answers one serialised request with one serialised reply, so that no condition of R's has to
# cross a language boundary.
serve <- function(request) {
  request <- unserialize(request)
  warnings <- character()
  reply <- tryCatch(
    withCallingHandlers(
      list(value = do.call(request$name, request$arguments)),
      warning = function(condition) {
        warnings <<- union(warnings, trimws(conditionMessage(condition)))
        tryInvokeRestart("muffleWarning")
      },
      message = function(condition) tryInvokeRestart("muffleMessage")
    ),
    error = function(condition) list(error = trimws(conditionMessage(condition)))
  )
  reply$warnings <- as.list(warnings)
  reply$is_table <- is.data.frame(reply$value) || is.matrix(reply$value)
  serialize(reply, NULL, version = 2)
}

need <- function(package, cure = sprintf('install.packages("%s")', package)) {
  if (!requireNamespace(package, quietly = TRUE)) {
    stop(sprintf("The R package %s is not installed. In R, run %s.", package, cure))
  }
}

# Data sets ---------------------------------------------------------------------------------------

load_data <- function(name, package) {
  if (!is.null(package)) need(package)
  index <- utils::data(package = if (is.null(package)) .packages(TRUE) else package)$results
  # An object that comes with another data set is listed as "bfi.keys (bfi)".
  index <- index[sub(" .*", "", index[, "Item"]) == name, , drop = FALSE]
  if (nrow(index) == 0) {
    where <- if (is.null(package)) "No installed R package has a" else paste(package, "has no")
    stop(sprintf('%s data set "%s". In R, data(package = ) lists the names.', where, name))
  }
  found <- unique(lapply(seq_len(nrow(index)), function(i) {
    objects <- new.env()
    file <- sub(".* \\((.*)\\)$", "\\1", index[i, "Item"])
    utils::data(list = file, package = index[i, "Package"], envir = objects)
    objects[[name]]
  }))
  if (length(found) > 1) {
    packages <- toString(unique(index[, "Package"]))
    stop(sprintf('The R packages %s differ in "%s". Choose one with package=.', packages, name))
  }
  plain(found[[1]])
}

plain <- function(x) {
  if (is.table(x) || length(dim(x)) > 2) x <- as.data.frame(as.table(x))
  if (is.data.frame(x)) {
    columns <- lapply(x, function(column) if (is.factor(column)) column else plain(column))
    return(structure(columns, class = "data.frame", row.names = .row_names_info(x, 0L)))
  }
  if (is.factor(x) || inherits(x, c("Date", "POSIXt"))) {
    return(as.character(x))
  }
  if (is.list(x)) {
    return(lapply(x, plain))
  }
  if (inherits(x, "haven_labelled")) {
    need("haven")
    x <- haven::zap_labels(x)
  }
  x
}

# psych -------------------------------------------------------------------------------------------

# psych::fa(cor = "poly") in its two steps, since fa refuses items with more than 8 categories.
plug_in <- function(values, weights, n_factors, rotate = "oblimin") {
  need("psych")
  need("GPArotation") # without it psych leaves the factors unrotated
  utils::capture.output({
    polychoric <- psych::polychoric(values, weight = weights, progress = FALSE, max.cat = Inf)
  })
  if (!is.matrix(polychoric$rho) || anyNA(polychoric$rho)) {
    stop('psych could not estimate every correlation. Use factor_cov="polychoric".')
  }
  found <- psych::fa(polychoric$rho, n_factors, n.obs = nrow(values), rotate = rotate)
  phi <- if (is.null(found$Phi)) diag(n_factors) else found$Phi
  list(loadings = unclass(found$loadings), phi = phi)
}
