test_that("groups are a column, a factor or a labelled vector", {
  needs()
  data <- grouped()
  fit <- quick(data, groups = "site")
  expect_identical(fit$groups, data$site)
  expect_lt(max(abs(fit$group_means["east", ] - 0.4)), 0.15)
  expect_setequal(paste(fit$dif$item, fit$dif$parameter), c("q1 intercept", "q2 slope"))
  expect_equal(quick(data[1:12], groups = data$site)$group_means, fit$group_means)
  coded <- structure(as.numeric(data$site), labels = c(N = 1, E = 2), class = "haven_labelled")
  equal <- quick(data[1:12], groups = coded, reference = "E", dif = FALSE)
  expect_identical(rownames(equal$group_means), c("E", "N"))
  expect_output(print(summary(equal)), "all items held equal.*Group means")
  expect_error(plot(equal, "dif"), "No item has DIF")
  expect_false("q1" %in% quick(data, groups = "site", anchors = c("q1", "q7"))$dif$item)
  expect_error(quick(data[1:12], groups = replace(data$site, 3, NA)), "missing for 1 respondent")
  expect_error(quick(data, groups = data["site"]), "not an object of class data.frame")

  by_vector <- quick(data[1:12], groups = data$site)
  expect_equal(fit_indices(by_vector, data[1:12]), fit_indices(fit, data))
  expect_output(print(fit), "Group means.*Items with DIF: q2, q1")
  reordered <- fit
  reordered$dif$effect_size <- c(-0.3, 0.1)
  expect_output(print(reordered), "Items with DIF: q1, q2")
  expect_output(print(summary(fit)), "east +800 0\\.\\d\\d \\(0\\.0\\d\\).*q2 +east +slope")
  expect_equal(predict(fit, data[1:4, ]), fit$scores[1:4, ], tolerance = 0.01, ignore_attr = TRUE)
  one <- predict(fit, data[2, 1:12], groups = "east")
  expect_equal(one[1, ], fit$scores[2, ], tolerance = 0.01)
  expect_error(predict(fit, data[1:12]), "add the column 'site'")
  expect_error(predict(fit, data[1:2, ], groups = c("east", "west")), "no group 'west'")

  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(fit, "group_means"))
  expect_silent(plot(fit, "dif"))
  expect_silent(plot(fit, "group_curves", item = "q1"))
  expect_silent(plot(quick(data[1:12], groups = rep(1:10, 160), dif = FALSE), "group_means"))
  expect_error(plot(fit, "group_curves"), "item must be the name of one item")
  expect_error(plot(quick(simulated()), "group_means"), "no groups")
})

test_that("items that the model states by group are not listed as found", {
  needs()
  model <- "A =~ q1 + c(a, b)*q2 + q3 + q4 + q5 + q6"
  fit <- bjme(grouped(), model = model, groups = "site")
  expect_output(print(fit), "DIF in 1 more.*parameters by group: q2[.].*Items with DIF: q1[.]")
  expect_output(print(summary(fit)), "Items with parameters by group: q2[.]")
  fit[c("items_by_group", "differing_items")] <- NULL # as in an older object
  expect_output(print(fit), "Items with DIF: q[12], q[12][.]")
})

test_that("a single threshold differs, and the invariance models are tested", {
  needs()
  data <- with_threshold_effect()
  fit <- quick(data, groups = "site")
  expect_identical(fit$dif$term[fit$dif$item == "q7"], "d3")
  expect_lte(max(fit$dif$p_adjusted), 0.05)
  expect_output(print(summary(fit)), "q7 +east +threshold.* d3 +<")
  table <- invariance(fit, data)
  expect_identical(rownames(table), c("configural", "metric", "scalar", "partial"))
  expect_equal(table["partial", "log_likelihood"], fit$log_likelihood, tolerance = 1e-5)
  expect_lt(table["scalar", "lr_p_value"], 1e-6)
  expect_error(invariance(quick(simulated()), simulated()), "no groups")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(fit, "dif"))
  expect_silent(plot(fit, "group_curves", item = "q7"))
})

test_that("a mean that no item identifies is NA", {
  needs()
  data <- grouped()
  data[data$site == "east", 7:12] <- NA
  expect_warning(fit <- quick(data, groups = "site"), "no item of that factor links")
  expect_identical(sum(is.na(fit$group_means)), 1L)
  expect_output(print(summary(fit)), "east +800.*NA")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(fit, "group_means"))
})

test_that("lavaan, called as as_lavaan advises, accepts the true model and gives our means", {
  needs("lavaan")
  data <- grouped(3000)[3000:1, ]
  for (fit in list(quick(data, groups = "site"), quick(data, groups = "site", model = "
    A =~ q1 + q2 + s*q3 + s*q4 + q5 + q6
    B =~ q7 + q8 + q9 + q10 + q11 + q12
  "))) {
    expect_equal(nrow(tidy(fit)), fit$n_parameters)
    model <- as_lavaan(fit)
    found <- eval(str2lang(gsub("#", "", sub(".*(# lavaan::cfa)", "\\1", model))))
    expect_gt(lavaan::fitMeasures(found, "pvalue.scaled"), 0.01)
    means <- lavaan::lavInspect(found, "mean.lv")$east[colnames(fit$slopes)]
    expect_lt(max(abs(means - fit$group_means["east", ])), 0.1)
    expect_equal(bjme(data, model = model, groups = "site")$n_parameters, fit$n_parameters)
  }
  expect_match(model, "A ~~ c(1, NA)*A", fixed = TRUE)
})

test_that("with a general factor, lavaan is told which variances are free and which mean is not", {
  needs("lavaan")
  set.seed(2)
  second <- rep(c(FALSE, TRUE), 1000)
  general <- stats::rnorm(2000, 0.4 * second, 1 + 0.3 * second)
  latent <- 1.5 * general + 1.3 * matrix(stats::rnorm(6000), 2000)[, rep(1:3, each = 4)]
  answers <- matrix(findInterval(latent + stats::rlogis(24000), c(-1, 1)), 2000)
  data <- data.frame(answers, site = ifelse(second, "b", "a"))
  fit <- suppressWarnings(bjme(data, 3, groups = "site", general_factor = TRUE))
  model <- as_lavaan(fit)
  expect_match(model, "General ~~ c(1, NA)*General", fixed = TRUE)
  found <- eval(str2lang(gsub("#", "", sub(".*(# lavaan::cfa)", "\\1", model))))
  means <- lavaan::lavInspect(found, "mean.lv")$b[colnames(fit$slopes)]
  expect_lt(max(abs(means - fit$group_means["b", ])), 0.1)
})
