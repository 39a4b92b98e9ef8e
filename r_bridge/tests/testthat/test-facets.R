# One trait, a facet of three items, and twins of which one is reversed.
testlets <- function(n = 1500) {
  set.seed(3)
  slopes <- cbind(1.5, c(1.3, 1.3, 1.3, 0, 0, 0, 0, 0), c(0, 0, 0, 1.4, 1.4, 0, 0, 0))
  slopes[5, ] <- -slopes[5, ]
  latent <- matrix(stats::rnorm(3 * n), n) %*% t(slopes) + stats::rlogis(8 * n)
  answers <- matrix(findInterval(latent, c(-1.5, 0, 1.5)), n)
  stats::setNames(as.data.frame(answers), paste0("q", 1:8))
}

sets <- list(three = c("q1", "q2", "q3"), twins = c("q4", "q5"))

test_that("facets are found, printed, plotted, predicted and tidied", {
  needs()
  data <- testlets()
  fit <- bjme(data, 1, facets = TRUE, seed = 1)
  expect_setequal(unname(split(fit$facets$item, fit$facets$facet)), unname(sets))
  expect_output(print(fit), "residual correlation -0\\.[34]")
  expect_equal(
    predict(fit, data, facets = TRUE), predict(fit, facets = TRUE),
    tolerance = 0.01, ignore_attr = TRUE
  )
  rows <- tidy(fit)[tidy(fit)$factor %in% colnames(fit$facet_scores), ]
  expect_true(nrow(rows) == 4 && all(rows$std.error > 0.05 & rows$std.error < 0.2))
  expect_gt(omega_sums(fit)$omega_facets, 0.05)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(fit, "facets"), fit)
  expect_error(bjme(data, 1, facets = list(1:2)), "name of its own", class = "bjme_input_error")
})

test_that("lavaan and mirt get the same model", {
  needs("lavaan")
  data <- testlets()
  fit <- bjme(data, 1, facets = sets, seed = 1)
  model <- lavaan::cfa(as_lavaan(fit), data, ordered = TRUE)
  expect_gt(lavaan::fitMeasures(model, "pvalue.scaled"), 0.01)
  found <- lavaan::lavInspect(model, "std")
  expect_lt(max(abs(abs(found$lambda[sets$three, "three"]) - fit$facets$standardized[1:3])), 0.05)
  expect_lt(abs(found$theta["q4", "q5"] - fit$facets$residual_correlation[4]), 0.05)
  skip_if_not_installed("mirt")
  data$site <- rep(c("a", "b"), 750)
  for (fit in list(fit, bjme(data, 1, facets = fit$facets, groups = "site", seed = 1))) {
    model <- as_mirt(fit, data, quadpts = 21)
    expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 1)
    expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
  }
})

test_that("given facets are those of mirt's bfactor", {
  needs()
  skip_if_not_installed("mirt")
  data <- testlets()[c(1:3, 6:8)]
  fit <- bjme(data, 1, facets = sets[1], seed = 1)
  model <- mirt::bfactor(data, c(1, 1, 1, NA, NA, NA), TOL = 1e-6, verbose = FALSE)
  theirs <- mirt::coef(model, simplify = TRUE)$items
  ours <- tidy(fit)[tidy(fit)$type == "slope", ]
  ours <- ours[order(ours$factor != "F1"), ]
  expect_lt(max(abs(ours$estimate - c(theirs[, "a1"], theirs[1:3, "a2"])) / ours$std.error), 0.2)
})
