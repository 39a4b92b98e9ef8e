#' Install the Python side
#'
#' `install_pybjme()` installs pybjme, which does the estimation, and rdata, with which it reads R's
#' data. `pybjme_available()` says whether both can be loaded.
#'
#' If you have chosen a Python, by `RETICULATE_PYTHON`, `RETICULATE_PYTHON_ENV` or
#' [reticulate::use_python()], they go into that one. Otherwise they go into a virtual environment
#' named `r-pybjme`, which bjme then uses from any folder. bjme never changes your choice of Python.
#'
#' From reticulate 1.41 on, bjme also declares what it needs by `reticulate::py_require()`, so that
#' it works in the environment that reticulate manages. For that, `install_pybjme()` keeps `source`
#' in `tools::R_user_dir("bjme", "config")`. With `RETICULATE_PYTHON=managed` it installs only
#' there.
#'
#' It then compiles the numerical code, which takes a fraction of a minute.
#'
#' @param source The folder of your clone of pybjme, its git URL, or a wheel built from it. pybjme
#'   is not on PyPI.
#' @param python The Python, 3.11 or later, from which `r-pybjme` is made. Giving it asks for that
#'   environment, whichever Python is chosen now. An `r-pybjme` that was made from another Python,
#'   or that no longer runs, is made anew.
#' @return `install_pybjme()`: the path of the Python that now has pybjme, invisibly.
#' @examples
#' pybjme_available()
#' \dontrun{
#' install_pybjme("~/pybjme")
#' }
#' @export
install_pybjme <- function(source, python = NULL) {
  requirement <- pip_requirement(source)
  if (is.null(python) && wants_managed()) {
    return(install_in_managed(requirement))
  }
  target <- if (is.null(python)) chosen_python()
  if (is.null(target)) {
    target <- own_environment(if (!is.null(python)) check_python(python))
  }
  arguments <- c("-m", "pip", "install", "--prefer-binary", requirement, "rdata>=1.0")
  if (run_python(check_python(target), arguments) != 0) {
    refuse(
      "pip could not install into ", target, "; its message is above. To install into a new ",
      'environment instead, run install_pybjme(source, python = "python3").'
    )
  }
  remember_source(requirement)
  # Should this fail, the first fit compiles, and reports any error.
  run_python(target, c("-m", "pybjme._compile"))
  message("pybjme is installed in ", target, ".", if (reticulate::py_available()) " Restart R.")
  invisible(target)
}

install_in_managed <- function(requirement) {
  if (!has_py_require()) {
    refuse("A managed Python needs reticulate 1.41 or later. Update it, or give one as python.")
  }
  before <- known_source()
  if (length(before) > 0 && !reticulate::py_available()) require_python(before, action = "remove")
  remember_source(requirement)
  declare_requirements()
  bridge()
  target <- reticulate::py_config()$python
  run_python(target, c("-m", "pybjme._compile"))
  message("pybjme is installed in reticulate's managed environment.")
  invisible(target)
}

#' @rdname install_pybjme
#' @export
pybjme_available <- function() {
  # A session keeps the first Python that it starts, so one that lacks pybjme is not started.
  if (!reticulate::py_available() && !wants_managed()) {
    python <- quietly(without_installer({
      use_own_python()
      reticulate::py_discover_config()$python
    }))
    code <- "from importlib.util import find_spec as f; print(all(map(f, ['pybjme', 'rdata'])))"
    if (is.null(python) || !identical(ask_python(python, code), "True")) {
      return(FALSE)
    }
  }
  tryCatch(!is.null(bridge()), bjme_python_error = function(condition) FALSE)
}

# The Python of r-pybjme, which is made anew if it does not run or is not made from `base`.
own_environment <- function(base) {
  folder <- file.path(reticulate::virtualenv_root(), "r-pybjme")
  python <- quietly(reticulate::virtualenv_python("r-pybjme"))
  origin <- "import sys; print(sys.base_prefix, sys.version)"
  found <- ask_python(python, paste("import pip;", origin))
  if (length(found) == 0 || (!is.null(base) && !identical(found, ask_python(base, origin)))) {
    if (is.null(base)) base <- find_python()
    if (dir.exists(folder)) message("The environment r-pybjme is made anew from ", base, ".")
    if (run_python(base, c("-m", "venv", "--clear", path.expand(folder))) != 0) {
      refuse(base, " could not make an environment; its message is above. Give another as python.")
    }
  }
  reticulate::virtualenv_python("r-pybjme")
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

# Looking for a Python must not make reticulate install one of its own, or offer to.
without_installer <- function(work) {
  quiet <- c(
    RETICULATE_MINICONDA_ENABLED = "FALSE", RETICULATE_AUTOCREATE_PACKAGE_VENV = "no",
    RETICULATE_USE_MANAGED_VENV = if (!wants_managed()) "no"
  )
  before <- Sys.getenv(names(quiet), NA)
  on.exit({
    Sys.unsetenv(names(quiet))
    if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  do.call(Sys.setenv, as.list(quiet))
  work
}

chosen_python <- function() {
  if (isTRUE(session$uses_own_python) || wants_managed()) {
    return(NULL)
  }
  config <- if (reticulate::py_available()) {
    reticulate::py_config()
  } else {
    # A broken Python on the path, such as the Microsoft Store's stub, is nobody's choice.
    named <- any(nzchar(Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV"))))
    without_installer((if (named) identity else quietly)(reticulate::py_discover_config()))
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
  if (own && !wants_managed() && is.null(chosen_python())) {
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
  code <- "import sys; sys.version_info < (3, 11) or print(sys.executable)"
  Filter(file.exists, ask_python(program, code))
}

# The last line that some code prints, or nothing if it fails.
ask_python <- function(program, code) {
  found <- quietly(run_python(program, c("-c", code), stdout = TRUE, stderr = FALSE))
  if (is.null(attr(found, "status"))) utils::tail(as.character(found), 1) else character()
}

# R adds the system's folder of libraries to the search path. A Python from pyenv would then load
# the system's libpython in place of its own, and pip would have no SSL.
run_python <- function(program, arguments, ...) {
  script <- file.path(R.home("etc"), .Platform$r_arch, "ldpaths")
  environment <- character()
  if (file.exists(script) && nzchar(path <- Sys.getenv("LD_LIBRARY_PATH"))) {
    command <- paste("LD_LIBRARY_PATH=; .", shQuote(script), '; echo "$LD_LIBRARY_PATH"')
    folders <- strsplit(c(path, system(command, intern = TRUE)), ":", fixed = TRUE)
    own <- paste(setdiff(folders[[1]], c(R.home("lib"), unlist(folders[-1]))), collapse = ":")
    environment <- paste0("LD_LIBRARY_PATH=", shQuote(own))
  }
  system2(program, shQuote(arguments), env = environment, ...)
}
