test_that("no function or method ignores an argument in silence", {
  needs()
  data <- simulated()
  fit <- quick(data)
  objects <- list(
    bjme = fit, summary.bjme = summary(fit), bjme_indices = fit_indices(fit),
    bjme_plausible_values = plausible_values(fit, n = 1), bjme_short_form = short_form(fit, 2),
    bjme_stability = stability(fit, n_resamples = 10), bjme_exploration = explore(data, 1),
    bjme_responses = read_responses(data), bjme_tables = paper_tables(fit)
  )
  objects$bjme_table <- objects$bjme_tables[[1]]
  objects$bjme_bank <- item_bank(fit)
  objects$bjme_link <- structure(list(), class = "bjme_link")
  objects$bjme_comparison <- structure(list(), class = "bjme_comparison")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  complaint <- function(call) {
    tryCatch(utils::capture.output(call)[0], error = conditionMessage, warning = conditionMessage)
  }

  methods <- getNamespaceInfo("bjme", "S3methods")
  # These hand their arguments on to the method of another package, or get knitr's options.
  own <- !methods[, 1] %in% c("[", "knit_print", "model_parameters")
  for (row in which(own)) {
    name <- paste(methods[row, 1:2], collapse = ".")
    given <- c(objects[methods[[row, 2]]], if (name == "predict.bjme_bank") list(data))
    expect_match(complaint(do.call(name, c(unname(given), zz = 1))), "zz", label = name)
  }
  first <- list(data = data, fit = fit, x = fit, n_factors = 2, file = tempfile())
  first$bank <- objects$bjme_bank
  for (name in setdiff(getNamespaceExports("bjme"), c("tidy", "glance", "augment", "as_mirt"))) {
    takes <- names(formals(name))
    given <- first[intersect(takes, names(first))]
    if ("fit" %in% takes) given$data <- NULL
    if (name == "compare_fits") given <- list(fit, fit)
    expect_match(complaint(do.call(name, c(given, zz = 1))), "zz", label = name)
  }
})

test_that("an argument that has no effect in this call is named", {
  fit <- readRDS(test_path("format-4.rds"))
  expect_warning(summary(fit, IRTpars = TRUE), "coef(fit, IRTpars = TRUE)", fixed = TRUE)
  expect_warning(summary(fit, fit.measures = TRUE), "fit_indices", class = "bjme_argument_warning")
  expect_warning(tidy(fit, conf.level = 0.9), "conf.level")
  expect_warning(check_probabilities("styles"), "ignores styles")
  expect_error(anova(fit, fit, test = "Chisq"), "argument test")
})

test_that("lavaan's arguments are answered with ours", {
  data <- simulated()
  refused <- function(words, ...) expect_error(bjme(data, 2, ...), words, fixed = TRUE)
  refused("unit variance", std.lv = TRUE)
  refused("taken as ordered", ordered = TRUE)
  refused('factor_cov = "identity"', orthogonal = TRUE)
  refused("as groups", group = "sex")
  refused("cluster: Give the clusters as clusters", cluster = "school", ordered = TRUE)
  # This one ran in release 0.3, so it gets a warning.
  expect_warning(check_reading(list(missing = "pairwise")), "is not a method")
})

test_that("the habits of lavaan, mirt and glmnet are answered with the cure", {
  data <- simulated()
  model <- "A =~ q1 + q2 + q3"
  expect_error(bjme(model, data), "model = ")
  expect_error(bjme(model, data = data), "model = ")
  expect_error(bjme(data, model), "model = ")
  expect_error(bjme(data, list(A = 1:3)), "model = ")
  expect_error(bjme(data, 2, se = "robust"), "R took that for seed.*clusters")
  expect_error(bjme(data, model = structure(list(), class = "mirt.model")), "F1 =~")
  expect_error(bjme(data, model = 2), "n_factors = 2")
  expect_error(bjme(data, 2, lambda = 3), "as penalty")
  expect_error(bjme_published(data, 2, nfolds = 3), "as n_folds")
  fit <- readRDS(test_path("format-4.rds"))
  expect_error(fit_indices(fit, c("cfi", "rmsea")), "pick from the result")
  expect_warning(coef(fit, group = "women"), "fit$dif", fixed = TRUE)
})

test_that("groups, covariates and options that have no effect are named", {
  needs()
  data <- grouped()
  fit <- quick(simulated())
  expect_warning(item_fit(fit, cbind(simulated(), g = 1:2), groups = "g"), "has no groups")
  expect_error(paper_tables(fit, covariates = "age"), "has no covariates")
  fit <- quick(data, groups = "site")
  expect_silent(item_fit(fit, data, groups = as.character(data$site)))
  expect_warning(item_fit(fit, data, groups = rep(1:2, each = 800)), "own groups")
  options <- list(bjme = list(tol = 1), bjme_joint = list(penalty = c(1, 2), n_folds = 2))
  expect_warning(
    found <- compare_methods(simulated(), 2, "bjme_joint", options = options, seed = 1),
    "options for 'bjme' have no effect"
  )
  expect_match(found$table$note, "penalty = ")
})
