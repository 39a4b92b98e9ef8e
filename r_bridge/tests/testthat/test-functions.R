test_that("read_responses shows the answers as they are read", {
  needs()
  data <- cbind(id = 1001:1400, simulated()[1:3])
  data$q1[1] <- 9L
  words <- c("low", "fair", "high", "full")
  data$q2 <- ordered(replace(words[data$q2], 2, NA), words)
  read <- read_responses(data, missing = 9)
  expect_named(read$answers, c("q1", "q2", "q3"))
  expect_equal(read$answers$q1, replace(data$q1, 1, NA))
  expect_identical(read$answers$q2, data$q2)
  expect_output(print(read), "400 respondents")
})

test_that("polychorics are psych's", {
  needs("psych")
  data <- simulated()[1:4]
  expect_equal(polychorics(data), psych::polychoric(data, correct = 0)$rho, tolerance = 1e-3)
})

test_that("a simulated structure is recovered, and the measures are those of their formulas", {
  needs()
  truth <- simulate_responses(500, 10, 2, n_groups = 2, facets = 2, seed = 1)
  expect_identical(c(table(truth$groups)), c(G1 = 250L, G2 = 250L))
  expect_s3_class(truth$facets, "data.frame")
  truth <- simulate_responses(500, 10, 2, seed = 1)
  fit <- quick(truth$responses)
  expect_equal(align_loadings(-truth$loadings[, 2:1], truth), truth$loadings)
  slopes <- align_loadings(fit, truth)
  is_true <- truth$loadings != 0
  measures <- recovery(fit, truth)
  expect_equal(measures[["msr"]], mean((abs(slopes) > 0.01) != is_true))
  expect_equal(measures[["loadings_error"]], sqrt(mean((slopes - truth$loadings)[is_true]^2)))
  expect_lt(measures[["intercepts_error"]], 0.25)
  expect_equal(point_biserial(fit, is_true + 0), stats::cor(c(slopes), c(is_true)))
})

test_that("joint_fit is the estimate of refine = FALSE", {
  needs()
  joint <- joint_fit(quick(simulated()))
  direct <- suppressWarnings(quick(simulated(), refine = FALSE))
  expect_identical(joint$method, "joint")
  expect_equal(align_loadings(direct, joint), joint$slopes, tolerance = 0.02)
})

test_that("model takes a fit or a table of keys, and point_biserial() psych's keys", {
  answers <- simulate_responses(600, 10, 2, seed = 1)$responses
  found <- bjme(answers[1:300, ], 2)
  confirmed <- bjme(answers[301:600, ], model = found)
  expect_equal(sign(confirmed$slopes), sign(found$slopes))
  expect_equal(sign(bjme(answers, model = as_lavaan(confirmed))$slopes), sign(found$slopes))
  expect_error(bjme(answers, model = "found.rds"), "readRDS()", fixed = TRUE)
  expect_error(bjme(answers, model = found, items = 2:10), "items leaves out")
  table <- data.frame(item = rownames(found$slopes), scale = max.col(found$slopes))
  keys <- split(table$item, table$scale)
  by_table <- suppressWarnings(bjme(answers, model = table))
  expect_equal(by_table$slopes[, names(keys)] != 0, sapply(keys, `%in%`, x = table$item),
    ignore_attr = TRUE
  )

  slopes <- matrix(c(2, -1.5, 0.1, 0, 0.3, 0.2, 1, 2), 4, dimnames = list(letters[1:4], NULL))
  key <- cbind(c(1, -1, 0, 0), c(0, 0, 1, 1))
  expected <- stats::cor(c(slopes * c(1, -1, 1, 1)), c(abs(key)))
  expect_equal(point_biserial(slopes, key), expected)
  expect_equal(point_biserial(slopes, list(X = c("a", "-b"), Y = c("c", "d"))), expected)
  expect_error(point_biserial(slopes, abs(key)), "Give reversed items -1")
})
