# What bjme declares to reticulate, which from release 1.41 on can manage a Python of its own.

.onLoad <- function(libname, pkgname) declare_requirements()

has_py_require <- function() "py_require" %in% getNamespaceExports("reticulate")

wants_managed <- function() {
  python <- Sys.getenv("RETICULATE_PYTHON")
  is_asked <- tolower(Sys.getenv("RETICULATE_USE_MANAGED_VENV")) %in% c("true", "1", "yes")
  python == "managed" || (is_asked && !nzchar(python))
}

declare_requirements <- function() {
  if (has_py_require()) require_python(c("rdata>=1.0", known_source()), python_version = ">=3.11")
}

# Written with `::`, the name would fail R CMD check under an older reticulate.
require_python <- function(...) getExportedValue("reticulate", "py_require")(...)

source_file <- function() file.path(tools::R_user_dir("bjme", "config"), "pybjme-source")

remember_source <- function(requirement) {
  dir.create(dirname(source_file()), showWarnings = FALSE, recursive = TRUE)
  writeLines(enc2utf8(requirement), source_file(), useBytes = TRUE)
}

# pybjme is not on PyPI, so it is declared with its address or not at all. A clone that has gone is
# left out, since reticulate could then make no environment for any package.
known_source <- function() {
  source <- if (file.exists(source_file())) readLines(source_file(), 1, encoding = "UTF-8")
  if (length(source) == 0) {
    return(NULL)
  }
  if (grepl("://", source, fixed = TRUE)) {
    return(paste("pybjme @", source))
  }
  if (file.exists(source)) {
    path <- sub("^/?", "/", normalizePath(source, "/"))
    paste0("pybjme @ file://", gsub("#", "%23", utils::URLencode(path, repeated = TRUE)))
  }
}
