test_that("partial credit items are fitted and named", {
  needs()
  data <- simulated()
  fit <- quick(data, item_type = c("q1:q5" = "gpcm"))
  expect_identical(unname(fit$item_types), rep(c("gpcm", "graded"), each = 5))
  expect_identical(fit$format, 2L)
  expect_output(print(fit), "Graded response and generalised partial credit model")
})

test_that("lavaan estimates exactly the structure found", {
  needs("lavaan")
  data <- simulated()
  names(data)[1] <- "F1"
  for (factor_cov in c("polychoric", "identity")) {
    fit <- quick(data, factor_cov = factor_cov)
    found <- lavaan::lavInspect(lavaan::cfa(as_lavaan(fit), data, ordered = TRUE), "std")
    loadings <- unname(unclass(found$lambda)[names(data), ])
    expect_identical(loadings != 0, unname(fit$slopes != 0))
    expect_lt(max(abs(loadings - fit$loadings)), 0.15)
    expect_identical(found$psi[1, 2] == 0, factor_cov == "identity")
  }
  expect_match(as_lavaan(fit, cut = 0.6), "# Without a loading: .*q9")
  names(data)[2] <- "my item"
  expect_error(as_lavaan(quick(data)), "my item")
})

test_that("compare_methods aligns the methods with a truth", {
  needs("psych", "lavaan", "GPArotation")
  data <- simulated(1000)
  truth <- list(loadings = -true_slopes[, 2:1], intercepts = t(replicate(10, c(1.2, 0, -1.2))))
  state <- .Random.seed
  methods <- c("bjme", "psych", "lavaan", "lvmcomp")
  found <- compare_methods(data, 2, methods, truth, cuts = c(0, 0.3), seed = 1)
  expect_identical(.Random.seed, state)
  expect_length(found$estimates, 5)
  for (estimate in found$estimates) {
    expect_lt(max(abs(estimate$loadings - truth$loadings)), 0.4)
    expect_lt(max(abs(estimate$intercepts - truth$intercepts)), 0.3)
  }
  expect_identical(found$table["psych (quartimin, 0)", "zeros"], 0)
  expect_identical(found$table["psych (quartimin, 0.3)", "fpr"], 0)
  expect_output(print(found), "lvmcomp: .*(only binary|not installed)")
  expect_output(print(compare_methods(data, 2, "lvmcomp")), "lvmcomp: ")
})

test_that("no item's name becomes lavaan syntax", {
  needs("lavaan")
  data <- simulated()
  names(data)[c(3, 9)] <- c("efa", "x\nF1 =~ q6")
  for (factor_cov in c("polychoric", "identity")) {
    fit <- quick(data, factor_cov = factor_cov)
    fit$loadings[9, ] <- 0
    table <- lavaan::lavaanify(as_lavaan(fit))
    table <- table[table$op == "=~", ]
    kept <- which(unclass(fit$loadings) != 0, arr.ind = TRUE)
    expect_setequal(paste(table$lhs, table$rhs), paste0("F", kept[, 2], " ", rownames(kept)))
    expect_false(grepl("\\+ efa", as_lavaan(fit)))
  }
})
