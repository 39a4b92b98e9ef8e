styled <- function() {
  signs <- rep(c(1, -1), 8)
  slopes <- cbind(rep(c(1.8, 0), each = 8) * signs, rep(c(0, 1.8), each = 8) * signs)
  set.seed(2)
  latent <- matrix(stats::rnorm(2400), 800) %*% t(cbind(slopes, 0.7)) + stats::rlogis(800 * 16)
  answers <- matrix(findInterval(latent, c(-1.5, 0, 1.5)) + 1L, 800)
  answers[1:40, ] <- rep(2:3, 20)
  as.data.frame(answers)
}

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
  expect_lt(max(abs(abs(found$lambda[, "Acquiescence"]) - 0.27)), 0.06)
  expect_equal(unname(found$psi["Acquiescence", ]), c(0, 0, 1))
  skip_if_not_installed("mirt")
  expect_warning(as_mirt(fit, data), "no careless classes")
  agreeing <- quick(data[-(1:40), ], response_styles = "acquiescence")
  model <- as_mirt(agreeing, data[-(1:40), ], quadpts = 25)
  expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(agreeing)), 1)
  expect_equal(mirt::extract.mirt(model, "nest"), agreeing$n_parameters)
})

test_that("a general factor is uncorrelated in lavaan too", {
  needs()
  slopes <- diag(1.6, 3) %x% rep(1, 4)
  fit <- bjme(simulated(800, slopes = slopes), 3, general_factor = TRUE)
  expect_identical(colnames(fit$loadings), c("General", "F1", "F2", "F3"))
  expect_match(as_lavaan(fit), "General ~~ 0\\*F1")
})
