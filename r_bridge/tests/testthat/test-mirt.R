# The tests against mirt. Debian has no mirt, so `make test-r` does not select this file.

test_that("as_mirt is the model as fitted", {
  needs("mirt")
  data <- simulated()
  data[cbind(1:40, 1:10)] <- 9L
  data$q2 <- pmin(data$q2, 2L) + 7L * (data$q2 == 9)
  data$q3 <- factor(c("low", "fair", "high", "full")[data$q3], c("low", "fair", "high", "full"))
  data$q3 <- as.ordered(data$q3)
  data[50, ] <- NA
  for (factor_cov in list("polychoric", "identity", matrix(c(2, 0.4, 0.4, 1), 2))) {
    fit <- quick(data, missing = 9, factor_cov = factor_cov)
    expect_warning(model <- as_mirt(fit, data, quadpts = 41), "only NAs")
    expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 1)
    expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
    expect_equal(mirt::coef(model, simplify = TRUE)$items, coef(fit), ignore_attr = "class")
    expect_lt(max(abs(mirt::fscores(model) - fit$scores), na.rm = TRUE), 0.05)
  }
})

test_that("as_mirt carries partial credit items over", {
  needs("mirt")
  data <- simulated()
  fit <- quick(data, item_type = c("q1:q5" = "gpcm"))
  model <- as_mirt(fit, data, quadpts = 41)
  expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 0.1)
  expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
  expect_lt(max(abs(mirt::fscores(model) - fit$scores)), 0.05)
})

test_that("mirt's tools work on as_mirt, also where a category is not in the data", {
  needs("mirt")
  data <- simulated()
  fit <- quick(data)
  model <- as_mirt(fit, data)
  expect_gt(min(mirt::itemfit(model)$p.S_X2), 1e-3)
  expect_s3_class(mirt::itemplot(model, "q10"), "trellis")
  rows <- data$q1 != 2
  expect_lt(max(abs(mirt::fscores(as_mirt(fit, data[rows, ])) - fit$scores[rows, ])), 0.05)
})

test_that("mirt neither rotates an echelon pattern nor takes a factor's name for a keyword", {
  needs("mirt")
  data <- simulated()
  pattern <- matrix(1, 10, 2, dimnames = list(names(data), c("MEAN", "COV")))
  pattern[1, 2] <- 0
  fit <- quick(data, pattern = pattern, factor_cov = "identity")
  expect_lt(max(abs(mirt::fscores(as_mirt(fit, data, quadpts = 41)) - fit$scores)), 0.05)
})

test_that("as_mirt carries a single threshold's effect over", {
  needs("mirt")
  data <- with_threshold_effect()
  fit <- quick(data, groups = "site")
  model <- as_mirt(fit, data, quadpts = 41)
  expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 0.5)
  expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
})

test_that("as_mirt is the multiple-group model as fitted", {
  needs("mirt")
  for (style in c(0, 0.7)) {
    data <- grouped(style = style)
    data$q12[data$site == "east" & data$q12 == 2] <- NA
    types <- if (style > 0) "graded" else c("q1:q3" = "gpcm")
    styles <- if (style > 0) "acquiescence" else FALSE
    expect_warning(
      fit <- quick(data, groups = "site", item_type = types, response_styles = styles),
      "2 occurs only in 'north'"
    )
    expect_setequal(fit$dif$parameter, c("intercept", "slope"))
    model <- as_mirt(fit, data, quadpts = if (style > 0) 27 else 41)
    expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 0.5)
    expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
  }
  expect_error(as_mirt(fit, data[data$site == "east", ]), "nobody of the group north")
})

test_that("mirt gets the same model of facets", {
  needs("mirt")
  data <- testlets()
  fit <- bjme(data, 1, facets = sets, seed = 1)
  data$site <- rep(c("a", "b"), 750)
  for (fit in list(fit, bjme(data, 1, facets = fit$facets, groups = "site", seed = 1))) {
    model <- as_mirt(fit, data, quadpts = 21)
    expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 1)
    expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
  }
})

test_that("given facets are those of mirt's bfactor", {
  needs("mirt")
  data <- testlets()[c(1:3, 6:8)]
  fit <- bjme(data, 1, facets = sets[1], seed = 1)
  model <- mirt::bfactor(data, c(1, 1, 1, NA, NA, NA), TOL = 1e-5, quadpts = 21, verbose = FALSE)
  theirs <- mirt::coef(model, simplify = TRUE)$items
  ours <- tidy(fit)[tidy(fit)$type == "slope", ]
  ours <- ours[order(ours$factor != "F1"), ]
  expect_lt(max(abs(ours$estimate - c(theirs[, "a1"], theirs[1:3, "a2"])) / ours$std.error), 0.2)
})

test_that("as_mirt carries acquiescence over, and warns of the careless", {
  needs("mirt")
  data <- styled()
  fit <- quick(data, response_styles = TRUE)
  expect_warning(as_mirt(fit, data), "no careless classes")
  agreeing <- quick(data[-(1:40), ], response_styles = "acquiescence")
  model <- as_mirt(agreeing, data[-(1:40), ], quadpts = 25)
  expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(agreeing)), 1)
  expect_equal(mirt::extract.mirt(model, "nest"), agreeing$n_parameters)
})

test_that("fixed and tied models have mirt's likelihood and its number of parameters", {
  needs("mirt")
  data <- with_paths()
  compare <- function(ours, theirs, items, ...) {
    fit <- bjme(data, model = ours, ...)
    arguments <- list(data[items], mirt::mirt.model(theirs), verbose = FALSE, TOL = 1e-5)
    if (length(items) > 4) arguments$quadpts <- 25
    peer <- if (is.null(fit$groups)) {
      do.call(mirt::mirt, arguments)
    } else {
      means <- list(group = data$sex, invariance = c("free_means", "free_var", "b1", "b2"))
      do.call(mirt::multipleGroup, c(arguments, means))
    }
    expect_lt(abs(fit$log_likelihood - mirt::extract.mirt(peer, "logLik")), 0.2)
    expect_equal(fit$n_parameters, mirt::extract.mirt(peer, "nest"), ignore_attr = TRUE)
    invisible(fit)
  }
  of_b <- paste0("b", 1:4)
  fit <- compare(
    c("B =~ 1.2*b1 + b2 + b3 + b4", "B ~~ NA*B", "b1 | -0.5*t1 + 1.4*t2", "B ~ 1"),
    "B = 1-4\nSTART = (1, a1, 1.2), (1, d1, 0.5), (1, d2, -1.4)
     FIXED = (1, a1), (1, d1), (1, d2)\nMEAN = B\nCOV = B*B", of_b
  )
  expect_error(as_mirt(bjme(data, model = mediation)), "outcomes")
  converted <- as_mirt(fit)
  expect_lt(abs(fit$log_likelihood - mirt::extract.mirt(converted, "logLik")), 0.2)
  compare(
    c("B =~ s*b1 + s*b2 + b3 + 0.9*b4", "b1 | t*t1", "b3 | t*t1"),
    "B = 1-4\nSTART = (4, a1, 0.9)\nFIXED = (4, a1)\nCONSTRAIN = (1, 2, a1), (1, 3, d1)", of_b
  )
  compare(
    c(
      "B =~ s*b1 + t*b2 + b3 + b4", "C =~ s*c1 + t*c2 + c3 + c4", "b1 + c1 ~ i*1", "C ~ 1",
      "C ~~ NA*C"
    ),
    "B = 1-4\nC = 5-8\nMEAN = C\nCOV = B*C, C*C
     CONSTRAIN = (1, 5, a1, a2), (2, 6, a1, a2), (1, 5, d1), (1, 5, d2)",
    c(of_b, paste0("c", 1:4))
  )
  compare(
    c("B =~ b1 + b2 + c(NA, NA)*b3 + c(NA, NA)*b4", "b3 + b4 | c(NA, NA)*t1 + c(NA, NA)*t2"),
    "B = 1-4", of_b,
    groups = "sex", dif = FALSE
  )
})

test_that("a partial credit item keeps an unused level in mirt", {
  needs("mirt")
  data <- with_unused_level()
  fit <- suppressWarnings(quick(data, item_type = "gpcm", groups = "g", drop_unknown = TRUE))
  model <- as_mirt(fit, data)
  expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 0.5)
  expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
})

test_that("compare_methods runs mirt, which finds the truth", {
  needs("mirt", "GPArotation")
  options <- list(mirt = list(quadpts = 15, TOL = 1e-3))
  found <- compare_methods(simulated(1000), 2, "mirt", true_slopes, options = options, seed = 1)
  expect_match(found$table$version, "^mirt")
  expect_lt(max(abs(found$estimates[[1]]$loadings - true_slopes)), 0.4)
})

test_that("as_mirt carries guessing and a bank's scale over", {
  needs("mirt")
  case <- on_a_bank()
  expect_warning(fixed <- bjme(case$data, fixed = case$bank, seed = 1), "differently")
  for (fit in list(with_guessing(), fixed)) {
    model <- as_mirt(fit)
    expect_lt(abs(mirt::extract.mirt(model, "logLik") - logLik(fit)), 0.05)
    expect_equal(mirt::extract.mirt(model, "nest"), fit$n_parameters)
  }
})

test_that("a bank from a mirt model gives mirt's scores", {
  needs("mirt")
  data <- simulated(200)[c(1:3, 6:8)]
  data[c(3, 6)] <- 1 * (data[c(3, 6)] > 2)
  syntax <- mirt::mirt.model("A = 1-3\nB = 4-6\nCOV = A*B")
  build <- function(types, ...) mirt::mirt(data, syntax, types, verbose = FALSE, TOL = NaN, ...)
  types <- c("graded", "gpcm", "2PL", "gpcm", "graded", "3PL")
  values <- build(types, pars = "values")
  values$value[values$item == "GROUP"] <- c(0.4, -0.2, 1.3, 0.5, 0.9)
  model <- build(types, pars = values)
  bank <- item_bank(model)
  expect_identical(unname(bank$item_types), sub("2pl", "graded", tolower(types)))
  expect_equal(bank$categories[2:3], list(q2 = 1:4, q3 = 0:1))
  for (method in c("EAP", "MAP")) {
    theirs <- mirt::fscores(model, method = method, full.scores.SE = TRUE)
    ours <- predict(bank, data, tolower(method), se = TRUE)
    expect_lt(max(abs(ours - theirs)), 0.01)
  }
  rasch <- mirt::mirt(data, 1, "Rasch", verbose = FALSE, TOL = 0.01)
  expect_lt(max(abs(predict(item_bank(rasch), data) - mirt::fscores(rasch))), 0.01)
  expect_equal(unname(link_banks(rasch, rasch)$slope), 1, tolerance = 1e-6)
  expect_identical(colnames(ours)[1:2], c("A", "B"))
  expect_error(item_bank(build(replace(types, 1, "nominal"))), "q1 (nominal)", fixed = TRUE)
})
