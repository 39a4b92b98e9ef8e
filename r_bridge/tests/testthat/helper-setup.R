# What CI installs must be there in CI; elsewhere a test that lacks it is skipped.
needs <- function(...) {
  packages <- c(...)
  absent <- packages[!vapply(packages, requireNamespace, TRUE, quietly = TRUE)]
  if (!bjme::pybjme_available()) absent <- c(absent, "pybjme (set RETICULATE_PYTHON)")
  if (length(absent) > 0) {
    reason <- paste("needs", toString(absent))
    if (nzchar(Sys.getenv("CI"))) stop(reason) else testthat::skip(reason)
  }
}

# Ten items with four categories on two correlated factors; the last loads on both.
true_slopes <- cbind(c(2, 1.8, 1.6, 1.5, 1.4, 0, 0, 0, 0, 1), c(0, 0, 0, 0, 0, 1.6, 1.5, 1.4, 1, 1))

simulated <- function(n = 400, cuts = c(-1.2, 0, 1.2), slopes = true_slopes) {
  set.seed(1)
  phi <- 0.3 + 0.7 * diag(ncol(slopes))
  theta <- matrix(stats::rnorm(n * ncol(slopes)), n) %*% chol(phi)
  latent <- theta %*% t(slopes) + stats::rlogis(n * nrow(slopes))
  answers <- matrix(findInterval(latent, cuts) + 1L, n)
  colnames(answers) <- paste0("q", seq_len(nrow(slopes)))
  as.data.frame(answers)
}

quick <- function(data, ...) bjme::bjme(data, 2, seed = 1, ...)

run <- function(program, ...) {
  output <- system2(program, shQuote(c(...)), stdout = TRUE, stderr = TRUE)
  if (!is.null(attr(output, "status"))) stop(paste(output, collapse = "\n"))
  output
}

# Runs code in a new R session, with bjme loaded from where this one has it.
in_new_session <- function(code, ...) {
  path <- getNamespaceInfo("bjme", "path")
  installed <- dir.exists(file.path(path, "Meta"))
  load <- if (installed) {
    sprintf("library(bjme, lib.loc = %s)", deparse(dirname(path)))
  } else {
    sprintf("pkgload::load_all(%s, quiet = TRUE)", deparse(path))
  }
  script <- tempfile(fileext = ".R")
  writeLines(c(load, "arguments <- commandArgs(TRUE)", code), script)
  run(file.path(R.home("bin"), "Rscript"), script, ...)
}
