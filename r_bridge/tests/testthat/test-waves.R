test_that("the tables by wave are data frames that say whose each row is", {
  needs()
  data <- trial()
  fit <- trial_fit(data)
  expect_identical(fit$waves, visits)
  expect_named(fit$wave_means_se, c("group", "wave", "F1"))
  expect_identical(fit$wave_means$wave, factor(rep(visits, 2), visits))
  expect_equal(fit$wave_means$F1, c(0, -0.5, 0, -1), tolerance = 0.3)
  expect_equal(fit$mean_changes$change, diff(fit$wave_means$F1)[c(1, 3)])
  expect_equal(fit$change_differences$difference, diff(fit$mean_changes$change))
  expect_equal(fit$wave_correlations["F1 @ pre", "F1 @ post"], 0.6, tolerance = 0.25)
  expect_equal(fit$change$respondent, data$id[data$visit == "post"])
  expect_identical(unique(fit$change$baseline), factor("pre", visits))
  expect_match(fit$notes, "There is no change for", all = FALSE)
  expect_equal(fit$scores[1:2], data.frame(respondent = data$id, wave = data$visit))
  expect_equal(sum_scores(fit)$F1, unname(rowSums(data[paste0("q", 1:6)])))
  expect_identical(unique(paste(fit$dif$item, fit$dif$wave)), "q1 post")
  expect_identical(as.character(fit$groups), data$arm[1:400])
  expect_output(print(fit), "drug +post +-[01][.].*Shifted items: q1")
  expect_output(print(summary(fit)), "Change less that of the reference group\n.*drug +post")
})

test_that("the methods keep one occasion and the model of all waves apart", {
  needs()
  data <- trial()
  fit <- trial_fit(data)
  expect_identical(rownames(coef(fit)), paste0("q", 1:6))
  expect_identical(nobs(fit), 400)
  terms <- tidy(fit)
  expect_equal(terms$std.error, unname(sqrt(diag(vcov(fit)))))
  own <- terms[terms$term == "q2 @ pre:F1 @ pre", ]
  expect_equal(c(own$estimate, own$standardized), c(fit$slopes["q2", ], fit$loadings["q2", ]))
  expect_false(anyNA(terms$standardized[terms$type == "slope"]))
  compared <- anova(trial_fit(data, dif = FALSE), fit)
  expect_equal(compared$bic[2], BIC(fit))
  expect_lt(compared$lr_p_value[2], 0.001)
  expect_identical(glance(fit)$n_waves, 2L)

  expect_equal(predict(fit, scale = c(50, 10))$F1, 50 + 10 * fit$scores$F1)
  expect_equal(predict(fit, method = "wle")$F1, c(predict(fit, data[-1], method = "wle")))
  expect_named(augment(fit), c("respondent", "wave", ".F1", ".se.F1"))
  expect_equal(augment(fit, data)$.lz, person_fit(fit)[as.character(data$id), "lz"])
  expect_error(augment(fit, data[rev(seq_len(nrow(data))), ]), "Row 1 is not")
  expect_error(glance(fit, data[-1, ]), "one row for each of fit\\$scores")
  for (refusing in list(as_mirt, as_lavaan, stability, joint_fit)) {
    expect_error(refusing(fit), "with waves", class = "bjme_input_error")
  }
  expect_error(plausible_values(fit, data), "only for its own respondents")
  fit["facet_scores"] <- list(NULL) # as if no item had a stable part
  expect_identical(predict(fit, facets = TRUE), fit$scores)
  expect_error(explore(data, waves = "visit", respondent = "id"), "Only bjme")
})

test_that("a stored fit gives the figures of the model of all waves", {
  needs()
  saveRDS(trial_fit(), file <- tempfile())
  fit <- readRDS(file)
  expect_setequal(rownames(item_fit(fit)), outer(paste0("q", 1:6, " @"), visits, paste))
  expect_identical(person_fit(fit)$n_answers, rep(c(6L, 12L), c(80, 320)))
  draws <- plausible_values(fit, n = 20, seed = 1)
  expect_identical(dimnames(draws[[1]]), list(as.character(101:500), paste("F1 @", visits)))
  expect_gt(stats::cor(Reduce(`+`, draws)[, 1], fit$scores$F1[1:400]), 0.98)
  expect_warning(tables <- paper_tables(fit), "shifted between the waves")
  expect_s3_class(tables$invariance, "bjme_table")
  fit$responses <- NULL
  expect_error(item_fit(fit, trial()), "cannot take them again")
})

test_that("each kind of column gives its waves in the order of time", {
  needs("haven")
  data <- trial(20)
  waves_of <- function(first, second, as = identity, ...) {
    data$visit <- as(c(first, second)[data$visit])
    read <- read_responses(data, items = "q*", waves = ~visit, respondent = "id", ...)
    sort(unique(read$answers$wave))
  }
  in_order <- factor(visits, visits)
  days <- as.Date(c("2024-03-01", "2024-04-01"))
  expect_identical(waves_of(days[1], days[2], wave_order = days), days)
  expect_equal(waves_of(2, 10, function(x) as.difftime(x, units = "weeks")), c(2, 10))
  expect_identical(waves_of(1, 2, function(x) haven::labelled(x, c(post = 2, pre = 1))), in_order)
  expect_identical(waves_of("pre", "post", factor, wave_order = in_order), in_order)
  expect_identical(levels(waves_of("week 2", "week 10", factor)), c("week 2", "week 10"))
  expect_error(waves_of("pre", "post"), 'wave_order = c\\("pre", "post"\\)')
  expect_error(waves_of("pre", "post", factor), "no order in time")
  # Most locales sort these otherwise than Python does.
  expect_error(waves_of("hiver", "\u00e9t\u00e9", factor), "no order in time")
  expect_error(read_responses(data, waves = data$visit, respondent = "id"), "as a column")
})

test_that("the rows of a wide table count from 1, and its ids stay", {
  needs()
  wide <- stats::setNames(simulated(30)[1:4], c("a.pre", "b.pre", "a.post", "b.post"))
  answers <- read_responses(wide, waves = visits)$answers
  expect_equal(answers$respondent, rep(1:30, each = 2))
  expect_equal(answers$a, c(rbind(wide$a.pre, wide$a.post)))
  answers <- read_responses(cbind(respondent = 0:29, wide), waves = visits)$answers
  expect_equal(answers$respondent, rep(0:29, each = 2))
})
