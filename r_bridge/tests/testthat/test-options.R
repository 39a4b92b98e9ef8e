test_that("set.seed makes a fit reproducible, and a seed leaves R's generator alone", {
  needs()
  data <- simulated()
  after <- function(seed) {
    set.seed(seed)
    afresh(bjme(data, 2))
  }
  expect_identical(after(3), after(3))
  expect_false(identical(after(3)$cv, after(4)$cv))
  state <- .Random.seed
  quick(data)
  expect_identical(.Random.seed, state)
})

test_that("the statistical options reach the fit", {
  needs()
  data <- simulated()
  pattern <- matrix(NA, 10, 2, dimnames = list(rev(names(data)), c("calm", "bold")))
  pattern["q1", ] <- c(TRUE, FALSE)
  pattern["q6", ] <- c(TRUE, TRUE)
  fit <- quick(data, pattern = as.data.frame(pattern))
  expect_identical(fit$slopes["q1", "bold"], 0)
  expect_true(all(fit$slopes["q6", ] != 0))

  phi <- matrix(c(1, 0.25, 0.25, 1), 2)
  expect_equal(unname(quick(data, factor_cov = phi)$Phi), phi)
  sizes <- abs(quick(data, min_loading = 0.47)$loadings)
  expect_gte(min(sizes[sizes > 0]), 0.47)
  expect_identical(nobs(quick(data, weights = rep(2, 400))), 800)
  expect_identical(nobs(quick(cbind(data, w = 3), weights = "w")), 1200)
  expect_identical(ncol(bjme(data, 1:3, seed = 1)$slopes), 2L)
  expect_identical(dim(bjme(data[1:5], 1, seed = 1)$Phi), c(1L, 1L))

  started <- bjme_published(data, 2, 10, start = list(loadings = true_slopes), seed = 1)
  expect_gt(min(apply(abs(cor(started$slopes, true_slopes)), 2, max)), 0.9)
  expect_true(bjme_published(data, 2, 10, start = fit)$settings$start)
})

test_that("the psych plug-in runs in this session", {
  needs("psych", "GPArotation")
  data <- simulated()
  fit <- suppressWarnings(quick(data, factor_cov = "psych", refine = FALSE))
  expect_equal(abs(fit$Phi[1, 2]), abs(psych::fa(data, 2, cor = "poly")$Phi[1, 2]))
  expect_false(reticulate::py_eval("'rpy2' in __import__('sys').modules"))
})

test_that("the paper's options say that they need refine = FALSE", {
  needs()
  expect_warning(
    fit <- quick(simulated(), penalty = 10), "give refine = FALSE",
    class = "bjme_fit_warning"
  )
  expect_match(fit$warnings, "do not depend on penalty")
})

test_that("a fit works inside mclapply after a fit in the parent", {
  needs()
  skip_on_os("windows")
  data <- simulated(2000)
  fitted <- function(i) afresh(quick(data, threads = 2))
  parent <- fitted()
  children <- parallel::mclapply(1:2, fitted, mc.cores = 2)
  expect_identical(children[[1]]$slopes, parent$slopes)
  expect_identical(children[[2]]$slopes, parent$slopes)
})

test_that("the folds, a grid of penalties and the criterion cv reach the fit", {
  needs()
  data <- simulated()
  grid <- c(2, 8, 30)
  joint <- function(...) suppressWarnings(bjme(data, ..., penalty = grid, refine = FALSE, seed = 1))
  fit <- joint(2, n_folds = 3)
  expect_setequal(fit$cv$penalty, grid)
  expect_equal(fit$settings$n_folds, 3)
  published <- suppressWarnings(bjme_published(data, 2, grid, n_folds = 2, seed = 1))
  expect_setequal(published$cv$penalty, grid)
  expect_equal(published$settings$n_folds, 2)
  expect_identical(joint(1:2, factor_criterion = "cv")$settings$factor_criterion, "cv")
})
