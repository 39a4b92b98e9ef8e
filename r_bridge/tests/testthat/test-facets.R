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

test_that("lavaan gets the same model", {
  needs("lavaan")
  data <- testlets()
  fit <- bjme(data, 1, facets = sets, seed = 1)
  model <- lavaan::cfa(as_lavaan(fit), data, ordered = TRUE)
  expect_gt(lavaan::fitMeasures(model, "pvalue.scaled"), 0.01)
  found <- lavaan::lavInspect(model, "std")
  expect_lt(max(abs(abs(found$lambda[sets$three, "three"]) - fit$facets$standardized[1:3])), 0.05)
  expect_lt(abs(found$theta["q4", "q5"] - fit$facets$residual_correlation[4]), 0.05)
})
