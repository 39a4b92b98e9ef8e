# What CI installs must be there in CI; elsewhere a test that lacks it is skipped.
needs <- function(...) {
  packages <- c(...)
  absent <- packages[!vapply(packages, requireNamespace, TRUE, quietly = TRUE)]
  if (!bjme::pybjme_available()) absent <- c(absent, "pybjme (set RETICULATE_PYTHON)")
  if (length(absent) > 0) {
    reason <- paste("needs", toString(absent))
    if (nzchar(Sys.getenv("CI"))) stop(reason) else testthat::skip(reason)
  }
  share_fits()
}

# Many tests make the same fit, and CI runs them under two releases of R. So Python's reply is kept
# in a folder, under the bytes that R sent. BJME_TEST_FITS names one that several runs share.
share_fits <- function() {
  python <- import_bridge()
  folder <- Sys.getenv("BJME_TEST_FITS", tempdir())
  serve <- function(action, request, source, model, host, ...) {
    if (action != "fit" || !is.raw(source) || !getOption("bjme.test.share", TRUE)) {
      return(python$serve(action, request, source, model, host, ...))
    }
    # The first 14 bytes of a serialised value name the release of R.
    writeBin(c(request[-(1:14)], source[-(1:14)], model), sent <- tempfile())
    file <- file.path(folder, unname(tools::md5sum(sent)))
    if (file.exists(file)) {
      return(readBin(file, "raw", file.size(file)))
    }
    # A fit for which Python asks R something, such as the order of text, depends on this session.
    has_asked <- FALSE
    reply <- python$serve(action, request, source, model, function(question) {
      has_asked <<- TRUE
      host(question)
    })
    if (!has_asked) {
      writeBin(reply, draft <- tempfile(tmpdir = folder))
      file.rename(draft, file)
    }
    reply
  }
  assign("bridge", list(serve = serve, ADAPTERS_FILE = python$ADAPTERS_FILE), session)
}

# For a test of whether a fit can be repeated.
afresh <- function(work) {
  before <- options(bjme.test.share = FALSE)
  on.exit(options(before))
  work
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
