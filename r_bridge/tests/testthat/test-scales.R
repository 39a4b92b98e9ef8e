four <- function(n = 1500) {
  slopes <- kronecker(diag(4), c(1.8, 1.6, 1.6, -1.4))
  simulated(n, slopes = slopes)
}
first_order <- paste(LETTERS[1:4], "=~", tapply(paste0("q", 1:16), gl(4, 4), paste, collapse = "+"))

test_that("psych's keys name the factors, in each of their forms", {
  needs("psych")
  answers <- four()
  keys <- list(one = c("q1", "q2", "q3", "-q4"), two = c("-q5", "-q6", "-q7", "q8"))
  fit <- bjme(answers, model = keys)
  expect_identical(dimnames(fit$slopes), list(paste0("q", 1:8), c("one", "two")))
  expect_lt(fit$slopes["q5", "two"], 0)
  expect_equal(bjme(answers, model = list(one = c(1:3, -4), two = c(-5:-7, 8)))$slopes, fit$slopes)
  expect_equal(bjme(answers, model = psych::make.keys(answers, keys))$slopes, fit$slopes)

  scored <- psych::scoreItems(keys, answers, totals = TRUE)
  expect_equal(fit$scales$alpha, c(scored$alpha), tolerance = 1e-5)
  expect_equal(unname(fit$sum_scores), unname(scored$scores))
  expect_equal(unname(sum_scores(fit, answers[1:2, ])), unname(scored$scores[1:2, ]))
  expect_identical(sum_scores(fit), fit$sum_scores)
  expect_equal(fit$factorability[["kmo"]], psych::KMO(answers[1:8])$MSA, tolerance = 1e-5)
  expect_identical(fit$item_statistics$reversed, startsWith(unname(unlist(keys)), "-"))

  form <- short_form(fit, c(one = 2), include = "q4", exclude = 1)
  expect_true("-q4" %in% form$keys$one && !"q1" %in% form$items_by_factor$one)
  expect_output(print(form), "other respondents")
  expect_error(bjme(answers, model = list(c("q1", "q2"))), "name of its own")
  expect_error(bjme(answers, model = "A =~ q1 + q2 + qq3"), "line 1.*Did you mean 'q3'")
})

test_that("what as_lavaan writes reads back as the same model, and lavaan takes it", {
  needs("lavaan")
  answers <- four()
  with_age <- cbind(answers, age = answers$q1 * 0 + seq_len(1500) %% 7)
  labelled <- c("A =~ s*q1 + s*q2 + q3 + q4", "B =~ s*q5 + t*q6 + t*q7 + q8", first_order[3:4])
  fits <- list(
    bjme(answers, model = c(first_order, "G =~ e*A + e*B + C + D", "A ~~ C", "q1 ~~ q5")),
    bjme(answers, model = c(labelled, "A ~~ 0.3*B + 0.25*C")),
    bjme(with_age, model = c(first_order, "A ~ age", "same =~ q2 + q6 + q10  # facet")),
    bjme(answers, 4, factor_cov = "identity"),
    bjme(answers, model = first_order, general_factor = TRUE)
  )
  for (fit in fits) {
    again <- bjme(with_age, model = as_lavaan(fit))
    expect_identical(again$n_parameters, fit$n_parameters)
    expect_equal(again$slopes, fit$slopes, tolerance = 0.02)
    expect_equal(again$Phi, fit$Phi, tolerance = 0.02)
  }
  for (fit in fits[1:2]) {
    theirs <- lavaan::cfa(as_lavaan(fit), answers, ordered = TRUE, parameterization = "theta")
    expect_equal(lavaan::fitMeasures(theirs, "npar")[[1]], fit$n_parameters)
    expect_lt(max(abs(lavaan::lavInspect(theirs, "cor.lv")[1:4, 1:4] - fit$Phi)), 0.08)
  }
  expect_output(print(fits[[1]]), "second-order factors")
})

test_that("anova tests nested fits of the same data", {
  needs()
  answers <- four()
  second <- bjme(answers, model = c(first_order, "G =~ A + B + C + D"))
  free <- bjme(answers, model = first_order)
  table <- anova(second, free)
  expect_identical(rownames(table), c("second", "free"))
  expect_identical(table$against, c(NA, "second"))
  expect_equal(table$aic, c(AIC(second), AIC(free)))
  expect_equal(compare_fits(a = free, second)$lr_df, c(NA, 2))
  expect_error(anova(free, bjme(answers[-1, ], model = first_order)), "different data")
})

test_that("explore has the levels that a fit with auto keeps", {
  needs()
  answers <- four()
  levels <- explore(answers)
  fit <- bjme(answers, "auto")
  expect_identical(levels$n_factors, 4L)
  same <- c("n_factors", "item")
  expect_identical(levels$factor_levels[same], fit$factor_levels[same])
  expect_gt(min(diag(stats::cor(levels$loadings[["4"]], unclass(fit$loadings)))), 0.95)
  expect_identical(dim(levels$loadings[["3"]]), c(16L, 3L))
  expect_output(print(levels), "chosen")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(levels))
  expect_silent(plot(fit, "factor_tree"))
  expect_error(plot(levels, n_factors = 9), "must be among")
})
