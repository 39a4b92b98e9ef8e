test_that("pybjme is never installed by its bare name", {
  expect_error(install_pybjme("pybjme"), "not a clone", class = "bjme_input_error")
  clone <- tempfile()
  dir.create(clone)
  file.create(file.path(clone, "pyproject.toml"))
  expect_identical(pip_requirement(clone), normalizePath(clone))
  expect_identical(pip_requirement("https://example.org/p.git"), "git+https://example.org/p.git")
  expect_identical(pip_requirement("git+file:///p"), "git+file:///p")
  expect_identical(pip_requirement("git@example.org:a/p.git"), "git+ssh://git@example.org/a/p.git")
})

test_that("Python is started with the user's folders of libraries, and without R's", {
  needs()
  skip_on_os(c("windows", "mac"))
  output <- in_new_session(c(
    "Sys.setenv(LD_LIBRARY_PATH = paste0(R.home('lib'), ':/my libraries:', arguments[2]))",
    "code <- 'import os, ssl; print(os.environ[\"LD_LIBRARY_PATH\"])'",
    "writeLines(bjme:::ask_python(arguments[1], code))"
  ), reticulate::py_config()$python, "/more")
  expect_identical(utils::tail(output, 1), "/my libraries:/more")
})

test_that("the chosen Python is the one to install into, and the error says how", {
  needs()
  skip_on_os("windows")
  empty <- tempfile()
  run(reticulate::py_config()$python, "-m", "venv", "--without-pip", empty)
  output <- in_new_session(c(
    "Sys.unsetenv(c('PYTHONPATH', 'R_SESSION_INITIALIZED', 'VIRTUAL_ENV'))",
    "Sys.setenv(RETICULATE_PYTHON = arguments)",
    "writeLines(bjme:::chosen_python())",
    "tryCatch(bjme(diag(3), 1), bjme_python_error = function(e) writeLines(conditionMessage(e)))"
  ), file.path(empty, "bin", "python"))
  expect_match(output[1], basename(empty), fixed = TRUE)
  expect_match(output[2], "No module named 'pybjme'.*install_pybjme")
})

test_that("a Python that reticulate only finds is nobody's choice, and r-pybjme is used", {
  needs()
  skip_on_os("windows")
  python <- reticulate::py_config()$python
  home <- tempfile()
  for (name in c(".venv", "r-pybjme")) {
    run(python, "-m", "venv", "--without-pip", file.path(home, name))
  }
  output <- in_new_session(c(
    "Sys.unsetenv(c('PYTHONPATH', 'R_SESSION_INITIALIZED', 'VIRTUAL_ENV', 'RETICULATE_PYTHON'))",
    "path <- paste(arguments[2], Sys.getenv('PATH'), sep = ':')",
    "Sys.setenv(WORKON_HOME = arguments[1], PATH = path)",
    "on_the_path <- bjme:::chosen_python()",
    "setwd(arguments[1])",
    "writeLines(format(is.null(c(on_the_path, bjme:::chosen_python()))))",
    "invisible(pybjme_available())",
    "writeLines(c(reticulate::py_config()$python, format(is.null(bjme:::chosen_python()))))"
  ), home, dirname(python))
  expect_identical(utils::tail(output, 3)[-2], c("TRUE", "TRUE"))
  expect_match(utils::tail(output, 2)[1], "r-pybjme", fixed = TRUE)
})

test_that("only what a user names counts as a choice, in the words of old and new reticulate", {
  named <- c(
    "RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV", "use_python function", "use_python() function"
  )
  found <- c(
    "PATH", "VIRTUAL_ENV", "RETICULATE_PYTHON_FALLBACK", "py_require()", "Windows Registry",
    "'./.venv' existing in the current working directory"
  )
  expect_identical(grep(choices, c(named, found), value = TRUE), named)
})

test_that("a stub that only advertises Python is passed over", {
  needs()
  skip_on_os("windows")
  python <- reticulate::py_config()$python
  stubs <- tempfile()
  dir.create(stubs)
  writeLines(c("#!/bin/sh", "echo Python was not found", "exit 49"), file.path(stubs, "python3"))
  Sys.chmod(file.path(stubs, "python3"), "755")
  path <- Sys.getenv("PATH")
  on.exit(Sys.setenv(PATH = path))
  Sys.setenv(PATH = paste(stubs, dirname(python), path, sep = ":"))
  expect_identical(dirname(find_python()), dirname(python))
  expect_error(check_python("python3"), "unlike python3")
  output <- in_new_session(c(
    "Sys.unsetenv(c('PYTHONPATH', 'R_SESSION_INITIALIZED', 'VIRTUAL_ENV', 'RETICULATE_PYTHON'))",
    "Sys.setenv(PATH = paste0(arguments, ':/usr/bin:/bin'))",
    "writeLines(format(is.null(bjme:::chosen_python())))"
  ), stubs)
  expect_identical(utils::tail(output, 1), "TRUE")
})

test_that("r-pybjme is made anew if it is broken or of another Python, and otherwise kept", {
  needs()
  skip_on_os("windows")
  python <- reticulate::py_config()$python
  home <- Sys.getenv("WORKON_HOME", NA)
  on.exit(if (is.na(home)) Sys.unsetenv("WORKON_HOME") else Sys.setenv(WORKON_HOME = home))
  Sys.setenv(WORKON_HOME = tempfile())
  dir.create(file.path(Sys.getenv("WORKON_HOME"), "r-pybjme", "bin"), recursive = TRUE)
  expect_message(own <- own_environment(python), "made anew")
  expect_silent(own_environment(python))
  expect_silent(own_environment(NULL))
  other <- tempfile()
  writeLines(c("#!/bin/sh", "echo another"), other)
  Sys.chmod(other, "755")
  expect_message(own_environment(other), "made anew")
  expect_identical(ask_python(own, "print(1)"), "1")
})

test_that("asking whether pybjme is there starts no Python that lacks it, and installs none", {
  needs()
  skip_on_os("windows")
  home <- tempfile()
  dir.create(home)
  output <- in_new_session(c(
    "Sys.unsetenv(c('PYTHONPATH', 'R_SESSION_INITIALIZED', 'VIRTUAL_ENV', 'RETICULATE_PYTHON'))",
    "setwd(arguments)",
    "Sys.setenv(WORKON_HOME = arguments, R_USER_CACHE_DIR = arguments, PATH = '/usr/bin:/bin')",
    "writeLines(format(c(pybjme_available(), reticulate::py_available())))"
  ), home)
  expect_identical(utils::tail(output, 2), c("FALSE", "FALSE"))
  expect_length(list.files(home, recursive = TRUE), 0)
})

test_that("two releases are warned of", {
  expect_silent(warn_of_versions("0.3.1", "0.3.0"))
  expect_warning(warn_of_versions("0.2.0", "0.3.0"), "pybjme is release 0.2.0")
})

test_that("reticulate is told of pybjme by its address, and never by its bare name", {
  before <- Sys.getenv("R_USER_CONFIG_DIR")
  on.exit(Sys.setenv(R_USER_CONFIG_DIR = before))
  Sys.setenv(R_USER_CONFIG_DIR = tempfile())
  expect_null(known_source())
  remember_source("git+https://example.org/p.git")
  expect_identical(known_source(), "pybjme @ git+https://example.org/p.git")
  dir.create(clone <- file.path(tempfile(), "my clone"), recursive = TRUE)
  remember_source(clone)
  expect_match(known_source(), "^pybjme @ file:///.*/my%20clone$")
  if (has_py_require()) {
    code <- "with(reticulate::py_require(), writeLines(c(packages, python_version)))"
    expect_true(all(c(known_source(), "rdata>=1.0", ">=3.11") %in% in_new_session(code)))
  }
  unlink(clone, recursive = TRUE)
  expect_null(known_source())
})
