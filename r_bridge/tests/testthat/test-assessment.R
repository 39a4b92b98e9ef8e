test_that("the figures are those of Python, with missing answers and weights", {
  needs()
  data <- simulated()
  data[cbind(1:60, 1:10)] <- NA
  data$w <- rep(1:2, 200)
  fit <- quick(data, weights = "w")
  path <- tempfile(fileext = ".csv")
  utils::write.csv(data, path, row.names = FALSE)
  python <- reticulate::import("pybjme", convert = FALSE)$fit(path, 2L, weights = "w")
  values <- function(table) unlist(reticulate::py_to_r(table$to_numpy()$ravel("F")$tolist()))

  indices <- fit_indices(fit, data, "w")
  expect_named(indices[1:4], c("c2", "df", "p_value", "rmsea"))
  expect_equal(as.vector(indices), values(python$fit_indices), tolerance = 1e-4)
  expect_equal(item_fit(fit, data, data$w)$rmsd, values(python$item_fit$rmsd), tolerance = 1e-3)
  expect_setequal(rownames(item_fit(fit, data, "w")), rownames(fit$slopes))
  expect_equal(person_fit(fit, data, "w")$lz, values(python$person_fit$lz), tolerance = 1e-3)
  pairs <- local_dependence(fit, data, "w")
  expect_equal(pairs$item_2, values(python$local_dependence$item_2))
  expect_equal(omega_sums(fit)$omega, values(python$omega$omega))
  expect_equal(c(information(fit)), values(python$information()))
  expect_equal(dim(information(fit, 0, by_item = TRUE)), c(1, sum(fit$slopes != 0)))
  expect_equal(dim(information(fit, fit$scores[1:3, ])), c(3, 2))
  found <- stability(fit, data, 10, "w", seed = 0)
  expect_equal(dimnames(found$selected), dimnames(fit$slopes))
  expect_equal(c(found$upper), values(python$stability(10L)$upper), tolerance = 1e-3)
  expect_s3_class(found$doubtful, "data.frame")

  refused <- function(call, words) expect_error(call, words, class = "bjme_input_error")
  refused(fit_indices(fit, data, "v"), "'v'")
  without <- fit
  without$responses <- NULL
  refused(fit_indices(without), "does not hold the answers")
  refused(fit_indices(without, data), "had weights")
  for (own in list(fit, without)) {
    expect_equal(fit_indices(own, data, "w"), fit_indices(fit))
    refused(fit_indices(own, data, data$w + 1), "not the weights")
    refused(fit_indices(own, data, data$w[c(2:400, 1)]), "not the weights")
    refused(item_fit(own, data[-1, ], "w"), "399 rows")
    refused(item_fit(own, data[400:1, ], "w"), "not the one that was fitted")
  }
})

test_that("a fit holds its answers, also after readRDS", {
  needs()
  data <- cbind(simulated(), g = 1:2, age = c(NA, 20 + 2:400 %% 37), w = 1:5, pair = 1:200)
  fit <- quick(
    data,
    items = "q*", groups = "g", covariates = "age", sampling_weights = "w", clusters = "pair",
    drop_unknown = TRUE
  )
  saveRDS(fit, path <- tempfile())
  fit <- without <- readRDS(path)
  without$responses <- NULL
  for (figure in list(fit_indices, item_fit, person_fit, local_dependence, invariance)) {
    expect_equal(figure(fit), figure(without, data), tolerance = 1e-4)
  }
  expect_output(print(fit_indices(fit)), "rmsea.* 0\\.9\\d* ")
  expect_output(print(stability(fit, n_resamples = 10)), "Stability in 10 resamples")
  draws <- plausible_values(fit, n = 2, seed = 1)
  expect_equal(draws, plausible_values(without, data, 2, 1, drop_unknown = TRUE), tolerance = 1e-3)
  expect_output(print(draws), "2 plausible values for each of 399")
  expect_equal(
    predict(fit, type = "probabilities"), predict(fit, data, "probabilities", drop_unknown = TRUE),
    tolerance = 1e-3
  )
  expect_error(fit_indices(fit, missing = 9), "missing describes data")
  expect_equal(tidy(fit)$p.value[tidy(fit)$type == "regression"], fit$regression$p_value)
})

test_that("long data are given again with the weights that were fitted", {
  needs()
  wide <- simulated()
  long <- data.frame(
    respondent = 1:400, item = rep(names(wide), each = 400), response = unlist(wide), w = 1:4
  )
  fit <- without <- quick(long, long = TRUE, weights = "w")
  without$responses <- NULL
  expected <- fit_indices(quick(wide, weights = rep(1:4, 100)))
  expect_equal(fit_indices(fit), expected, tolerance = 1e-3)
  expect_equal(fit_indices(fit, long, "w", long = TRUE), expected, tolerance = 1e-3)
  expect_equal(fit_indices(without, long, "w", long = TRUE), expected, tolerance = 1e-3)
})

test_that("the published protocol is judged on the half that it fitted", {
  needs()
  data <- simulated()
  fit <- suppressWarnings(bjme_published(data, 2, seed = 1))
  expect_equal(rownames(person_fit(fit, data)), rownames(fit$scores))
  expect_equal(augment(fit, data)$.rownames, rownames(fit$scores))
})

test_that("tidy, glance and augment give data frames", {
  needs()
  data <- simulated()
  fit <- quick(data)
  table <- tidy(fit)
  expect_equal(nrow(table), fit$n_parameters)
  row <- table[table$item %in% "q10" & table$factor %in% "F2", ]
  expect_equal(
    c(row$estimate, row$std.error, row$standardized),
    c(fit$slopes["q10", "F2"], fit$slopes_se["q10", "F2"], fit$loadings["q10", "F2"])
  )
  expect_equal(sum(tidy(fit, zeros = TRUE)$type == "slope"), 20)
  expect_equal(glance(fit)$BIC, BIC(fit))
  expect_equal(glance(fit, data)$cfi, fit_indices(fit, data)[["cfi"]])
  expect_named(augment(fit), c(".F1", ".F2", ".se.F1", ".se.F2"))
  expect_equal(as.data.frame(augment(fit, data)[names(data)]), data)
  others <- augment(fit, newdata = data[5:7, ])
  expect_equal(others$.F2, unname(fit$scores[5:7, 2]), tolerance = 0.01)
  expect_equal(glance(fit, data)$p.value, fit_indices(fit)[["p_value"]])
  expect_s3_class(table, "tbl_df")
  intervals <- tidy(fit, conf.int = TRUE, conf.level = 0.9)
  expect_equal(intervals$conf.high, table$estimate + stats::qnorm(0.95) * table$std.error)
  expect_equal(unname(confint(fit, level = 0.9)[, "5 %"]), intervals$conf.low)
  expect_equal(unname(sqrt(diag(vcov(fit)))), table$std.error, tolerance = 1e-4)
  by_term <- confint(fit, rev(table$term), 0.9)
  expect_equal(by_term[, "95 %"], rev(stats::setNames(intervals$conf.high, table$term)))
  expect_error(confint(fit, "q1"), "no parameter q1")
  joint <- suppressWarnings(quick(data, refine = FALSE, penalty = 5))
  expect_equal(nrow(tidy(joint, conf.int = TRUE)), sum(joint$slopes != 0) + 30 + 1)
  expect_error(vcov(joint), "no standard errors")
  expect_equal(augment(fit, data)$.lz, person_fit(fit, data)$lz)
})

test_that("the package parameters reads a fit as it reads psych's", {
  needs("parameters")
  fit <- quick(simulated())
  table <- parameters::parameters(fit)
  expect_equal(table$F2, unname(fit$loadings[, "F2"]))
  expect_equal(attr(table, "summary")$Variance, unname(fit$Vaccounted[2, ]))
  expect_output(print(table), "q10")
})
