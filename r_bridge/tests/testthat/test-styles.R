test_that("response styles are fitted, printed, predicted and carried over", {
  needs("lavaan")
  data <- styled()
  fit <- quick(data, response_styles = TRUE)
  expect_lt(abs(fit$acquiescence_slope - 0.7), 0.12)
  expect_gt(mean(fit$careless[1:40] > 0.5), 0.9)
  expect_output(print(fit), "Probably careless")
  expect_equal(
    predict(fit, data, styles = TRUE), predict(fit, styles = TRUE),
    tolerance = 0.01, ignore_attr = TRUE
  )
  expect_match(as_lavaan(fit), "# lavaan has no careless classes")
  found <- lavaan::lavInspect(lavaan::cfa(as_lavaan(fit), data[-(1:40), ], ordered = TRUE), "est")
  expect_lt(max(abs(found$lambda[, "Acquiescence"] - 0.27)), 0.06)
  expect_equal(unname(found$psi["Acquiescence", ]), c(0, 0, 1))
})

test_that("a general factor is uncorrelated in lavaan too", {
  needs()
  slopes <- diag(1.6, 3) %x% rep(1, 4)
  fit <- bjme(simulated(800, slopes = slopes), 3, general_factor = TRUE)
  expect_identical(colnames(fit$loadings), c("General", "F1", "F2", "F3"))
  expect_match(as_lavaan(fit), "General ~~ 0\\*F1")
})
