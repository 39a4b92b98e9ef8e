# pybjme.r.write_rds(pybjme.fit(pybjme.simulate(200, 8, 2, seed=1).responses, 2), path), in the
# first release. The file is never to be written again.
saved <- readRDS(test_path("format-1.rds"))

test_that("a fit in format 1 still prints, plots and converts, without Python", {
  expect_identical(saved$format, 1L)
  expect_output(print(saved), "200 respondents, 8 items, 2 factors")
  expect_output(print(summary(saved)), "logLik -[0-9.]+, parameters [0-9]+, AIC")
  expect_identical(colnames(coef(saved)), c("a1", "a2", "d1", "d2", "d3"))
  expect_identical(is.na(coef(saved, se = TRUE)), coef(saved) == 0)
  n_parameters <- sum(coef(saved) != 0) + 1
  expect_equal(BIC(saved), -2 * as.numeric(logLik(saved)) + n_parameters * log(200))
  expect_identical(dim(residuals(saved)), c(8L, 8L))
  expect_identical(colnames(predict(saved, se = TRUE)), c("F1", "F2", "F1_se", "F2_se"))
  expect_match(as_lavaan(saved), "^F1 =~ item")

  pdf(NULL)
  on.exit(dev.off())
  margins <- par("mai")
  expect_identical(plot(saved, sort = TRUE), saved)
  expect_identical(par("mai"), margins)
  plot(saved, "cv")
  expect_true(par("xlog"))

  saved$format <- 99L
  expect_error(print(saved), "Update bjme")
})

test_that("a fit in format 1 still scores, as quadrature does", {
  needs()
  answers <- c(0, 3, 1, NA, 2, 2, 0, 3)
  theta <- as.matrix(expand.grid(seq(-5, 5, 0.1), seq(-5, 5, 0.1)))
  weight <- exp(-mahalanobis(theta, c(0, 0), saved$covariance) / 2)
  for (j in which(!is.na(answers))) {
    cuts <- c(Inf, saved$intercepts[j, ], -Inf)[answers[j] + 1:2]
    eta <- drop(theta %*% saved$slopes[j, ])
    weight <- weight * (plogis(eta + cuts[1]) - plogis(eta + cuts[2]))
  }
  expect_lt(max(abs(predict(saved, t(answers)) - colSums(theta * weight) / sum(weight))), 0.03)
})

test_that("a new fit has every field of format 1", {
  needs()
  fit <- bjme(simulated(), 2, seed = 1)
  expect_identical(lapply(fit[names(saved)], class), lapply(saved, class))
})

test_that("predict survives saveRDS into a new session", {
  needs()
  data <- simulated()
  fit <- quick(data)
  file <- tempfile()
  saveRDS(list(fit = fit, data = data[1:5, 10:1]), file)
  in_new_session("with(readRDS(arguments), saveRDS(predict(fit, data), arguments))", file)
  expect_equal(unname(readRDS(file)), unname(fit$scores[1:5, ]), tolerance = 1e-3)
})

test_that("probabilities follow from the scores and the coefficients", {
  needs()
  data <- simulated()
  fit <- quick(data)
  above <- plogis(sum(predict(fit, data[7, ]) * coef(fit)["q10", 1:2]) + coef(fit)["q10", 3:5])
  expect_equal(
    predict(fit, data[7, ], "probabilities")["7", paste0("q10.", 1:4)], -diff(c(1, above, 0)),
    ignore_attr = TRUE, tolerance = 1e-6
  )
  expect_error(predict(fit, data[-2]), "q2", class = "bjme_input_error")
})

test_that("a joint fit warns about standard errors only when they are asked for", {
  needs()
  said <- capture_warnings(fit <- quick(simulated(), penalty = 10, refine = FALSE))
  expect_false(any(grepl("standard errors", said)))
  expect_warning(errors <- coef(fit, se = TRUE), "no standard errors", class = "bjme_fit_warning")
  expect_true(all(is.na(errors)) && !any(is.nan(errors)))
  expect_error(plot(fit, "cv"), "no curve")
})

test_that("psych's tools take the fit and its loadings", {
  needs("psych", "GPArotation")
  data <- simulated()[c(6, 1, 7, 2, 8, 3, 9, 4, 10, 5)]
  fit <- quick(data)
  expect_s3_class(fit$loadings, "loadings")
  sorted <- psych::fa.sort(fit)
  expect_identical(sorted$loadings, psych::fa.sort(fit$loadings))
  expect_identical(capture.output(print(sorted)), capture.output(print(fit, sort = TRUE)))
  peer <- psych::fa(data, 2, cor = "poly")
  expect_gt(min(apply(abs(psych::factor.congruence(fit, peer)), 1, max)), 0.97)
  expect_lt(max(abs(fit$communality - peer$communality)), 0.06)
  pdf(NULL)
  on.exit(dev.off())
  expect_silent(psych::fa.diagram(fit))
  expect_silent(psych::fa.diagram(fit$loadings, Phi = fit$Phi))
})

# The fit with groups of tests/released/test_format_2.py. The file is never to be written again.
test_that("a fit in format 2 still prints, plots and converts, without Python", {
  fit <- readRDS(test_path("format-2.rds"))
  expect_identical(fit$format, 2L)
  expect_output(print(summary(fit)), "500 respondents, 12 items, 2 factors")
  expect_identical(dim(fit$group_means), c(2L, 2L))
  expect_identical(nrow(predict(fit)), 500L)
  expect_length(fit$careless, 500)
  pdf(NULL)
  on.exit(dev.off())
  expect_identical(plot(fit), fit)
})

test_that("fits with groups in formats 2 and 3 show their effects, without Python", {
  pdf(NULL)
  on.exit(dev.off())
  for (format in 2:3) {
    fit <- readRDS(test_path(paste0("format-", format, ".rds")))
    expect_identical(fit$format, format)
    expect_output(print(summary(fit)), paste0("DIF \\(effect.*", fit$dif$item[1]))
    expect_silent(plot(fit, "dif"))
    expect_silent(plot(fit, "group_curves", item = fit$dif$item[1]))
  }
})

test_that("a fit has the table of its parameters and their covariance", {
  needs()
  set.seed(1)
  fit <- quick(simulated())
  table <- fit$parameters
  expect_identical(nrow(table), as.integer(fit$n_parameters))
  expect_identical(rownames(table), colnames(fit$vcov))
  expect_equal(unname(diag(fit$vcov)), table$se^2, tolerance = 1e-6)
  expect_equal(table["correlation[F1, F2]", "se"], fit$Phi_se[1, 2])
  slopes <- table[table$parameter == "slope", ]
  expect_equal(slopes$estimate, fit$slopes[cbind(slopes$item, slopes$factor)])
  expect_true(all(is.na(slopes$term)))
})
