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
