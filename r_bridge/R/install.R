#' Install the Python side
#'
#' `install_pybjme()` installs pybjme, which does the estimation, and rdata, with which it reads R's
#' data. `pybjme_available()` says whether both can be loaded.
#'
#' If you have chosen a Python, by `RETICULATE_PYTHON` or [reticulate::use_python()], they go into
#' that one. Otherwise they go into a virtual environment named `r-pybjme`, which reticulate then
#' finds by itself. bjme never changes your choice of Python.
#'
#' @param source The folder of your clone of pybjme, its git URL, or a wheel built from it. pybjme
#'   is not on PyPI.
#' @param python The Python, 3.11 or later, from which `r-pybjme` is made. Giving it asks for that
#'   environment, whichever Python is chosen now.
#' @return `install_pybjme()`: the path of the Python that now has pybjme, invisibly.
#' @examples
#' pybjme_available()
#' \dontrun{
#' install_pybjme("~/pybjme")
#' }
#' @export
install_pybjme <- function(source, python = NULL) {
  requirement <- pip_requirement(source)
  target <- if (is.null(python)) chosen_python()
  if (is.null(target)) {
    if (!reticulate::virtualenv_exists("r-pybjme")) {
      base <- if (is.null(python)) Sys.which(c("python3", "python")) else python
      base <- check_python(base[nzchar(base)][1])
      reticulate::virtualenv_create("r-pybjme", base, packages = FALSE)
    }
    target <- reticulate::virtualenv_python("r-pybjme")
  }
  arguments <- c("-m", "pip", "install", requirement, "rdata>=1.0")
  if (system2(check_python(target), shQuote(arguments)) != 0) {
    refuse(
      "pip could not install into ", target, "; its message is above. To install into a new ",
      'environment instead, run install_pybjme(source, python = "python3").'
    )
  }
  message("pybjme is installed in ", target, ".", if (reticulate::py_available()) " Restart R.")
  invisible(target)
}

#' @rdname install_pybjme
#' @export
pybjme_available <- function() {
  tryCatch(!is.null(bridge()), bjme_python_error = function(condition) FALSE)
}

# A bare name would make pip fetch whatever has that name in its index.
pip_requirement <- function(source) {
  source <- sub("^([^/@:]+@[^/:]+):(?!//)/?", "ssh://\\1/", source, perl = TRUE)
  is_wheel <- endsWith(source, ".whl")
  if (grepl("://", source, fixed = TRUE)) {
    return(if (is_wheel || startsWith(source, "git+")) source else paste0("git+", source))
  }
  if (!file.exists(if (is_wheel) source else file.path(source, "pyproject.toml"))) {
    refuse('"', source, '" is not a clone of pybjme. Give the folder of one, or its git URL.')
  }
  normalizePath(source)
}

chosen_python <- function() {
  # Looking must not make reticulate offer to install a Python of its own.
  quiet <- c(RETICULATE_MINICONDA_ENABLED = "FALSE", RETICULATE_USE_MANAGED_VENV = "no")
  quiet <- quiet[!nzchar(Sys.getenv(names(quiet)))]
  if (length(quiet) > 0) do.call(Sys.setenv, as.list(quiet))
  on.exit(Sys.unsetenv(names(quiet)))
  # A Python that reticulate merely fell back on, in a failed call of bjme(), is nobody's choice.
  config <- if (reticulate::py_available()) {
    reticulate::py_config()
  } else {
    reticulate::py_discover_config()
  }
  if (!is.null(config$forced) && !grepl("py_require|FALLBACK", config$forced)) config$python
}

check_python <- function(python) {
  found <- if (is.na(python)) "" else Sys.which(path.expand(python))
  too_old <- shQuote("import sys; sys.exit(sys.version_info < (3, 11))")
  if (!nzchar(found) || system2(found, c("-c", too_old)) != 0) {
    refuse(
      "pybjme needs Python 3.11 or later", if (!is.na(python)) paste(", unlike", python),
      ". Install one, and give its path as python."
    )
  }
  unname(found)
}
