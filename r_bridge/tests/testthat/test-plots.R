# Draws on a PDF device, which warns of any letter that it lacks, and returns the plot's values.
drawn <- function(fit, ...) {
  pdf(NULL)
  on.exit(dev.off())
  before <- par("mar", "mfrow", "xpd", "cex")
  result <- withVisible(plot(fit, ...))
  testthat::expect_false(result$visible)
  testthat::expect_identical(par(names(before)), before)
  testthat::expect_identical(result$value, fit)
  plot_values(fit, ...)
}

# The texts that a plot writes on its page.
written <- function(fit, ..., height = 7) {
  file <- tempfile(fileext = ".pdf")
  pdf(file, height = height, compress = FALSE, useKerning = FALSE)
  tryCatch(plot(fit, ...), finally = dev.off())
  lines <- grep(" Tj$", readLines(file, warn = FALSE), value = TRUE, useBytes = TRUE)
  sub("^[^(]*\\((.*)\\) Tj$", "\\1", lines)
}

cells <- function(table, values, rows, columns) table[cbind(values[[rows]], values[[columns]])]

# Between them these fits have what each plot shows. Each is made when a test first needs it.
fits <- new.env()
delayedAssign("plain", bjme(simulated(), "auto", seed = 1), assign.env = fits)
delayedAssign("groups", assign.env = fits, {
  data <- transform(simulated(1500), g = c("a", "b", "c"))
  data$q1 <- pmin(data$q1 + (data$g == "b" & 1:1500 > 300), 4)
  data$q7 <- pmax(data$q7 - (data$g != "a" & 1:1500 > 300), 1)
  quick(data, groups = "g")
})
delayedAssign("ages", rowSums(simulated()[1:3]) + 3 * sin(1:400), assign.env = fits)
delayedAssign("covariates", assign.env = fits, {
  quick(simulated(), covariates = data.frame(age = fits$ages))
})
delayedAssign("facets", assign.env = fits, {
  slopes <- cbind(true_slopes, c(1.5, 1.5, 1.5, rep(0, 7)))
  quick(simulated(800, slopes = slopes), facets = list(trio = c("q1", "q2", "q3")))
})
delayedAssign("general", assign.env = fits, {
  slopes <- cbind(1.3, kronecker(diag(3), rep(1.3, 4)))
  bjme(simulated(600, slopes = slopes), 3, general_factor = TRUE, seed = 1)
})
delayedAssign("choice", with_guessing(), assign.env = fits)
delayedAssign("waves", trial_fit(), assign.env = fits)
delayedAssign("styles", readRDS(test_path("format-2.rds")), assign.env = fits)

# For each plot, a fit and the arguments that it needs.
examples <- list(
  acquiescence = "styles", careless = "styles", category_curves = list("plain", item = "q10"),
  cv_curve = "plain", dif = "groups", facets = "facets", factor_choice = "plain",
  factor_correlations = "plain", factor_tree = list("plain", n_factors = 1:2),
  general_factor = "general", group_curves = list("groups", item = "q7"), group_means = "groups",
  information = list("plain", factor = "F2"), item_fit = list("plain", item = "q2"),
  loadings = list("general", standardized = FALSE, labels = c(q1 = "First")), paths = "covariates",
  regression = "covariates", regularization_path = "plain", stability = "plain",
  distractors = list("choice", item = "q2"), item_map = list("plain", factor = "F2"),
  wave_means = "waves", change = list("waves", wave = "post")
)

test_that("R has each of Python's plots, with its arguments", {
  needs()
  names <- unlist(reticulate::import("pybjme.plots")$`__all__`)
  expect_setequal(plot_names(), names)
  expect_setequal(names(examples), names)
  register <- reticulate::import("pybjme.plots._register", convert = FALSE)
  for (name in Filter(function(name) !is.null(plot_part("stored", name)), names)) {
    code <- register$values_function(name)$`__code__`
    part <- function(field) reticulate::py_to_r(reticulate::py_get_attr(code, field))
    theirs <- unlist(part("co_varnames"))[seq_len(part("co_argcount") + part("co_kwonlyargcount"))]
    expect_true(all(theirs[-1] %in% names(formals(plot_part("stored", name)))), label = name)
  }
})

test_that("each plot draws Python's values, also after readRDS", {
  needs()
  file <- tempfile(fileext = ".rds")
  for (name in setdiff(names(examples), "stability")) {
    saveRDS(fits[[examples[[name]][[1]]]], file)
    fit <- readRDS(file)
    arguments <- as.list(examples[[name]][-1])
    expect_no_warning(values <- do.call(drawn, c(list(fit, name), arguments)))
    expect_s3_class(values, "data.frame")
    expect_equal(values, python_values(fit, name, arguments), tolerance = 1e-6, label = name)
  }
})

test_that("the plots of waves have the fit's tables, and name its waves", {
  needs()
  fit <- fits$waves
  expect_equal(drawn(fit, "wave_means")$mean, fit$wave_means$F1)
  expect_true(all(c(visits, "control", "drug") %in% written(fit, "wave_means")))
  n_fell <- sum(fit$change$is_reliable & fit$change$change < 0)
  expect_match(written(fit, "change"), paste0("^", n_fell, " "), all = FALSE)
  expect_equal(drawn(fit, "dif")$effect_size, fit$dif$effect_size[1])
  expect_match(written(fit, "dif"), "wave post against pre", all = FALSE)
  expect_error(plot_values(fit, "group_means"), '"wave_means" has any groups')
})

test_that("the heatmaps have the fit's tables", {
  needs()
  fit <- fits$plain
  values <- drawn(fit)
  expect_identical(values$loading, cells(fit$loadings, values, "item", "factor"))
  expect_identical(unique(drawn(fit, "loadings", FALSE)$item), paste0("q", 1:10))
  values <- drawn(fit, "factor_correlations")
  expect_identical(values$correlation, cells(fit$Phi, values, "factor", "factor_2"))
  resamples <- stability(fit, n_resamples = 10, seed = 1)
  values <- drawn(fit, "stability", resamples)
  expect_identical(values$selected, cells(resamples$selected, values, "item", "factor"))
  expect_identical(values$in_fit, cells(fit$slopes, values, "item", "factor") != 0)
  expect_error(drawn(fits$general, "stability", resamples), "stability\\(\\) for this fit")
})

test_that("a key is a list, a matrix, a data frame or each item's scale", {
  needs()
  fit <- fits$plain
  values <- drawn(fit, key = list(late = paste0("q", 6:10), early = paste0("-q", 1:5)))
  expect_identical(values$reflected[!values$is_key], rep(c(FALSE, TRUE), 10))
  expect_identical(sum(values$loading[values$is_key & values$factor == "early"]), -5)
  key <- cbind(late = rep(0:1, each = 5), early = rep(-1:0, each = 5))
  expect_equal(drawn(fit, key = key), values)
  expect_equal(drawn(fit, key = data.frame(key, row.names = paste0("q", 1:10))[10:1, ]), values)
  scales <- factor(rep(c("early", "late"), each = 5))
  named <- stats::setNames(scales, paste0("q", 1:10))
  expect_equal(drawn(fit, key = scales), drawn(fit, key = named))
  expect_error(drawn(fit, key = list(a = "q11")), "key names q11")
})

test_that("the curves and the shares follow from the fit's estimates", {
  needs()
  fit <- fits$plain
  top <- subset(drawn(fit, "category_curves", "q10", factor = "F2"), answer == "4")
  eta <- fit$slopes["q10", "F2"] * top$theta
  expect_equal(top$probability, plogis(eta + fit$intercepts["q10", 3]))
  values <- drawn(fit, "information", "F2")
  expect_equal(values$information, unname(information(fit, values$theta)[, "F2"]))
  expect_equal(attr(drawn(fit, "item_fit", "q2"), "rmsd"), item_fit(fit)["q2", "rmsd"])
  expect_identical(drawn(fit, "factor_choice")$eigenvalue, fit$choice$eigenvalue)
  values <- drawn(fits$general, "general_factor")
  expect_equal(values$general + values$group_factors, unname(fits$general$communality[values$item]))
  counts <- drawn(fits$styles, "careless")$respondents
  expect_identical(sum(counts[11:20]), sum(fits$styles$careless >= 0.5))
  expect_equal(sum(drawn(fits$styles, "acquiescence")$respondents), sum(1 - fits$styles$careless))
  effects <- fits$covariates$regression$estimate
  expect_identical(drawn(fits$covariates, "paths")$estimate, effects)
  expected <- effects * sd(fits$ages)
  expect_equal(drawn(fits$covariates, "regression")$effect, expected, tolerance = 0.01)
})

test_that("the options and the map of the items follow from the answers and the estimates", {
  needs()
  fit <- fits$choice
  shares <- c(prop.table(table(multiple_choice()$q2)))
  own <- fit$distractors[fit$distractors$item == "q2", ]
  expect_equal(stats::setNames(own$share, own$option), shares)
  values <- drawn(fit, "distractors", "q2")
  # Tied scores make the bands' sizes differ a little.
  expect_lt(max(abs(tapply(values$share, values$option, mean) - shares)), 0.02)
  expect_true("A \\(key\\)" %in% written(fit, "distractors", "q2"))
  values <- subset(drawn(fit, "item_map"), part == "items")
  expect_equal(values$theta, unname(-fit$intercepts[values$item, 1] / fit$slopes[values$item, 1]))
  expect_true("8 items" %in% written(fit, "item_map", height = 1.1))
})

test_that("the groups' plots have the fit's means and effects", {
  needs()
  fit <- fits$groups
  values <- drawn(fit, "group_means", factor = "F2")
  expect_equal(values$mean, unname(fit$group_means[, "F2"]))
  expect_equal(values$margin, qnorm(0.975) * unname(fit$group_means_se[, "F2"]))
  values <- na.omit(drawn(fit, "dif"))
  expect_setequal(
    paste(values$item, values$group, values$effect_size),
    paste(fit$dif$item, fit$dif$group, fit$dif$effect_size)
  )
  expect_true("Groups, against group a" %in% written(fit, "dif"))
  # Two groups give bars along an axis.
  expect_match(written(fits$styles, "dif"), "group G2 against G1", all = FALSE)
})

test_that("the plots of release 0.3 keep their names and need no Python", {
  needs()
  old <- list(
    loadings = "plain", cv = "plain", factor_tree = "plain", facets = "facets", dif = "groups",
    group_means = "groups", reg = "covariates"
  )
  file <- tempfile(fileext = ".rds")
  saveRDS(lapply(old, get, envir = fits), file)
  output <- in_new_session(c(
    'Sys.setenv(RETICULATE_PYTHON = file.path(tempdir(), "no-python"))',
    "fits <- readRDS(arguments[1])",
    "pdf(NULL)",
    "values <- Map(plot_values, fits, names(fits))",
    "fits <- Map(plot, fits, names(fits))",
    'plot(fits$dif, "group_curves", item = "q7")',
    "saveRDS(values, arguments[1])",
    "print(reticulate::py_available())"
  ), file)
  expect_identical(output[length(output)], "[1] FALSE")
  values <- readRDS(file)
  expect_identical(values$reg$effect, fits$covariates$regression$estimate)
  expect_equal(values$cv$error, fits$plain$cv$error / 5)
  curve <- drawn(fits$plain, "cv")
  expect_equal(values$cv, curve[curve$penalty %in% fits$plain$cv$penalty, ], ignore_attr = TRUE)
})

test_that("titles are written, and names give way where they could not be read", {
  fit <- fits$styles
  texts <- written(fit, main = "Main", sub = "Sub", xlab = "Across", ylab = "Down")
  expect_true(all(c("Main", "Sub", "Across", "Down", "item12") %in% texts))
  # Release 0.3 took sort and then the title by position.
  expect_true("Main" %in% written(fit, "loadings", TRUE, "Main"))
  expect_warning(written(fit, "group_means", FALSE), "no argument sort")
  texts <- written(fit, height = 1)
  expect_true("12 items" %in% texts && !"item12" %in% texts)
  texts <- written(fit, labels = c(item1 = strrep("A long question ", 20)))
  expect_match(texts, "^A long question.{5,40}\\.\\.\\.$", all = FALSE)
})

test_that("no argument is ignored in silence", {
  needs()
  fit <- fits$plain
  for (name in names(examples)) {
    arguments <- c(list(fits[[examples[[name]][[1]]]], name), examples[[name]][-1], colour = 2)
    expect_error(do.call(drawn, arguments), "has no argument colour", class = "bjme_input_error")
  }
  expect_warning(written(fit, "cv", item = "q1"), '"cv_curve" has no argument item')
  expect_warning(plot_values(fit, labels = TRUE), "labels found no text")
  expect_warning(plot_values(fit, main = "Main"), "ignores main")
  expect_error(drawn(fit, "paths", "q1"), "no argument without a name")
  expect_error(drawn(fit, "item_fit"), "needs item")
  expect_error(drawn(fit, "item_fit", item = 1), "item must be the name of one item")
  expect_error(drawn(fit, "information", factor = "G"), "no factor 'G'")
  expect_error(drawn(fit, sort = "yes"), "sort must be TRUE or FALSE")
  expect_error(drawn(fit, "scree"), "The plots are acquiescence, careless")
})

test_that("a fit that lacks what a plot shows is told the cure", {
  needs()
  cures <- c(
    acquiescence = "response_styles = TRUE", careless = "response_styles = TRUE", dif = "groups =",
    facets = "facets = TRUE", general_factor = "general_factor = TRUE", group_means = "groups =",
    paths = "covariates", regression = "covariates ="
  )
  for (name in names(cures)) expect_error(drawn(fits$plain, name), cures[[name]], fixed = TRUE)
  for (name in c("factor_choice", "factor_tree")) {
    expect_error(drawn(fits$groups, name), 'n_factors = "auto"', fixed = TRUE)
  }
  expect_error(drawn(fits$styles, "stability"), "resamples = stability(fit, data)", fixed = TRUE)
})
