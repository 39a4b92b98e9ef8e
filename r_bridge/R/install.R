#' Install the Python side
#'
#' `install_pybjme()` installs pybjme, which does the estimation, and rdata, with which it reads R's
#' data. `pybjme_available()` says whether both can be loaded.
#'
#' If you have chosen a Python, by `RETICULATE_PYTHON`, `RETICULATE_PYTHON_ENV` or
#' [reticulate::use_python()], they go into that one. Otherwise they go into a virtual environment
#' named `r-pybjme`, which bjme then uses from any folder. bjme never changes your choice of Python.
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
      base <- if (is.null(python)) find_python() else check_python(python)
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

# What reticulate reports as the reason for a Python that the user has named. It also "forces" one
# that it merely finds: on the path, in the working folder, or in an activated environment.
choices <- "^(RETICULATE_PYTHON(_ENV)?$|use_python(\\(\\))? function|the current process)"

chosen_python <- function() {
  # Looking must not make reticulate install a Python of its own, or offer to.
  quiet <- c(RETICULATE_MINICONDA_ENABLED = "FALSE", RETICULATE_USE_MANAGED_VENV = "no")
  before <- Sys.getenv(names(quiet), NA)
  on.exit({
    Sys.unsetenv(names(quiet))
    if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  do.call(Sys.setenv, as.list(quiet))
  if (isTRUE(session$uses_own_python) || Sys.getenv("RETICULATE_PYTHON") == "managed") {
    return(NULL)
  }
  config <- if (reticulate::py_available()) {
    reticulate::py_config()
  } else {
    # A broken Python on the path, such as the Microsoft Store's stub, is nobody's choice.
    named <- any(nzchar(Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV"))))
    if (named) reticulate::py_discover_config() else quietly(reticulate::py_discover_config())
  }
  if (is.list(config) && isTRUE(grepl(choices, config$forced))) config$python
}

quietly <- function(work) {
  shown <- options(show.error.messages = FALSE)
  on.exit(options(shown))
  tryCatch(suppressWarnings(work), error = function(condition) NULL)
}

# reticulate would prefer a virtual environment in the working folder, or one of its own making.
use_own_python <- function() {
  own <- !reticulate::py_available() && reticulate::virtualenv_exists("r-pybjme")
  if (own && Sys.getenv("RETICULATE_PYTHON") != "managed" && is.null(chosen_python())) {
    reticulate::use_virtualenv("r-pybjme", required = TRUE)
    session$uses_own_python <- TRUE
  }
}

# The first on the path that runs and is new enough.
find_python <- function() {
  names <- c("python3", "python", paste0("python3.", 14:11), "py")
  if (.Platform$OS.type == "windows") names <- paste0(names, ".exe")
  folders <- strsplit(Sys.getenv("PATH"), .Platform$path.sep, fixed = TRUE)[[1]]
  for (candidate in Filter(file.exists, t(outer(folders, names, file.path)))) {
    if (length(found <- usable_python(candidate)) > 0) {
      return(found)
    }
  }
  refuse("pybjme needs Python 3.11 or later. Install one, and give its path as python.")
}

check_python <- function(python) {
  found <- Sys.which(path.expand(python))
  if (!nzchar(found) || length(usable_python(found)) == 0) {
    refuse(
      "pybjme needs Python 3.11 or later, unlike ", python,
      ". Install one, and give its path as python."
    )
  }
  unname(found)
}

# The interpreter that a program starts, or nothing if that is too old or there is none.
usable_python <- function(program) {
  code <- shQuote("import sys; sys.version_info < (3, 11) or print(sys.executable)")
  found <- quietly(system2(program, c("-c", code), stdout = TRUE, stderr = FALSE))
  utils::tail(Filter(file.exists, as.character(found)), 1)
}
