pupils <- function(n = 900) {
  set.seed(4)
  school <- rep(1:45, length.out = n)
  data <- data.frame(
    years.old = stats::rnorm(n, 15), sex = factor(sample(c("f", "m"), n, TRUE), c("m", "f")),
    school = paste("school", school), weight = stats::runif(n, 50, 200)
  )
  trait <- 0.5 * (data$years.old - 15) + 0.5 * stats::rnorm(45)[school] + 0.7 * stats::rnorm(n)
  answers <- matrix(findInterval(1.5 * trait + stats::rlogis(6 * n), c(-1, 1)), n)
  cbind(stats::setNames(as.data.frame(answers), paste0("q", 1:6)), data)
}

test_that("a survey with covariates is fitted, printed, assessed and drawn from", {
  needs()
  data <- pupils()
  data$years.old[1:3] <- NA
  fit <- bjme(
    data, 1,
    covariates = ~ years.old + I((years.old - 15)^2) + factor(sex), drop_unknown = TRUE,
    sampling_weights = "weight", clusters = ~school, seed = 1
  )
  expect_equal(fit$regression$estimate, c(0.5, 0, 0), tolerance = 0.3)
  expect_identical(fit$regression$term[3], "C(sex)[T.f]")
  expect_output(print(summary(fit)), "45 clusters.*R squared")
  expect_identical(tidy(fit)$estimate[tidy(fit)$type == "regression"], fit$regression$estimate)
  expect_gt(fit_indices(fit, data)[["p_value"]], 0.01)
  expect_gt(stability(fit, data, 10, seed = 1)$congruence, 0.98)
  expect_equal(predict(fit, data[4:6, ]), fit$scores[1:3, , drop = FALSE], tolerance = 0.01)
  draws <- plausible_values(fit, data[-(1:3), ], 3, seed = 1)
  expect_equal(unname(sapply(draws, stats::var)), rep(1, 3), tolerance = 0.1)
  expect_equal(BIC(fit), -2 * fit$log_likelihood / fit$design_effect +
    fit$n_parameters * log(897 / fit$design_effect))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(fit, "regression"), fit)
})

test_that("the effects on a factor with a stated variance are not called standard deviations", {
  needs()
  fit <- bjme(pupils(), model = "A =~ q1 + q2 + q3 + q4; A ~~ 2*A", covariates = "years.old")
  expect_output(print(fit), "Effects of the covariates, in stated units")
})

test_that("vectors and tables give what the columns' names do", {
  needs()
  data <- pupils()
  named <- bjme(data, 1, items = "q*", covariates = c("sex", "years.old"), clusters = "school")
  known <- data[c("sex", "years.old")]
  given <- bjme(data[1:6], 1, covariates = known, clusters = data$school)
  expect_equal(given$regression, named$regression, tolerance = 1e-6)
  expect_equal(fit_indices(given, data[1:6], covariates = known), fit_indices(named, data))
  expect_error(predict(given, data[1:6]), "Add the columns", class = "bjme_input_error")
  expect_match(as_lavaan(bjme(data, 1, items = "q*", covariates = "years.old")), "F1 ~ years.old")
})

test_that("text levels and groups come in R's order, and formulas are written as in R", {
  needs()
  data <- pupils()
  data$arm <- sample(c("control", "Treatment"), nrow(data), TRUE)
  data$class <- sample(3, nrow(data), TRUE)
  before <- Sys.getlocale("LC_COLLATE")
  on.exit(Sys.setlocale("LC_COLLATE", before))
  for (locale in c("C", "C.UTF-8", "en_US.UTF-8")) {
    if (!nzchar(suppressWarnings(Sys.setlocale("LC_COLLATE", locale)))) next
    arms <- levels(factor(data$arm))
    fit <- bjme(data, 1, items = "q*", covariates = ~arm, seed = 1)
    expect_identical(fit$regression$term, paste0("arm[T.", arms[2], "]"))
    expect_identical(rownames(bjme(data, 1, items = "q*", groups = "arm")$group_means), arms)
  }
  formula <- ~ poly(years.old, 2, raw = TRUE) + log(weight, 2) + factor(class)
  fit <- bjme(data, 1, items = "q*", covariates = formula, seed = 1)
  table <- as.data.frame(stats::model.matrix(formula, data)[, -1])
  plain <- bjme(data, 1, items = "q*", covariates = stats::setNames(table, letters[1:5]), seed = 1)
  expect_equal(fit$regression$estimate, plain$regression$estimate, tolerance = 1e-4)
})

test_that("in a survey, glance and summary have the log-likelihood that logLik gives", {
  needs()
  fit <- bjme(pupils(), 1, items = "q*", sampling_weights = "weight", clusters = ~school, seed = 1)
  expect_gt(fit$design_effect, 1.05)
  row <- glance(fit)
  expect_equal(c(row$logLik, summary(fit)$statistics[["logLik"]]), rep(c(logLik(fit)), 2))
  expect_equal(row$AIC, 2 * row$n_parameters - 2 * row$logLik)
})
