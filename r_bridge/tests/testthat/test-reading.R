# The arguments that a message advises, as a user would paste them.
advised <- function(condition, pattern) {
  text <- conditionMessage(condition)
  eval(str2lang(sprintf("list(%s)", regmatches(text, regexec(pattern, text))[[1]][2])))
}

test_that("omitted answers count as wrong, and NA stands for a blank", {
  needs()
  data <- multiple_choice(40)[1:8]
  data[1, 1:2] <- c(NA, "X")
  read <- function(...) unlist(read_responses(data, key = rep("A", 8), ...)$answers[1, 1:2])
  expect_equal(read(omitted = c(NA, "X")), c(q1 = 0, q2 = 0))
  expect_equal(read(omitted = list(q1 = NA), missing = "X"), c(q1 = 0, q2 = NA))
})

test_that("advice on missing codes can be pasted, and spares the other items", {
  needs()
  clean <- simulated()
  clean[6:10] <- 1L * (clean[6:10] > 2)
  clean[cbind(1:15, 1:5)] <- NA
  data <- replace(clean, is.na(clean), c(0, 0, 99))
  warning <- expect_warning(fit <- quick(data, missing = 99), "off the scale")
  expect_identical(fit$warnings, conditionMessage(warning))
  followed <- do.call(quick, c(list(data), advised(warning, "with (missing = .*)\\.$")))
  expect_identical(followed$slopes, quick(clean)$slopes)
})

test_that("long data are read as advised, with labels, and can be scored", {
  needs()
  data <- simulated()
  long <- data.frame(id = 1:400, item = rep(names(data), each = 400), resp = unlist(data))
  error <- expect_error(quick(long), "long = TRUE", class = "bjme_input_error")
  expect_false(grepl("Responses", conditionMessage(error)))
  roles <- advised(error, "give (long = .*)\\.$")
  fit <- do.call(quick, c(list(long, labels = c(q2 = "Second")), roles))
  expect_lt(max(abs(fit$slopes - quick(data)$slopes)), 0.01)
  expect_identical(fit$labels[["q2"]], "Second")
  scores <- do.call(predict, c(list(fit, long[long$id == 7, ]), roles))
  expect_lt(max(abs(scores - fit$scores[7, ])), 0.01)
})

test_that("a key scores multiple choice, also in new data", {
  needs()
  scored <- simulated(cuts = 0) - 1L
  key <- rep(c("B", "C"), 5)
  data <- as.data.frame(Map(function(x, right) ifelse(x == 1, right, c("A", "D")), scored, key))
  expect_error(quick(data), "key=")
  fit <- quick(data, key = key)
  expect_identical(fit$slopes, quick(scored)$slopes)
  expect_identical(fit$key$q2, "C")
  expect_identical(quick(data, key = rev(setNames(factor(key), names(data))))$slopes, fit$slopes)
  expect_lt(max(abs(predict(fit, data[1:5, ]) - fit$scores[1:5, ])), 0.01)
})

test_that("dates label respondents, and raw columns do no harm", {
  needs()
  data <- simulated()
  expected <- quick(data)$slopes
  data$day <- as.Date("2024-01-01") + 0:399
  data$time <- as.POSIXct("2024-01-01 23:30:01", tz = "America/Lima") + 0:399
  data$bytes <- as.raw(1:400 %% 256)
  data$q1 <- as.raw(data$q1)
  data$blob <- lapply(1:400, function(i) as.raw(1:2))
  for (name in c("day", "time")) {
    expect_warning(fit <- quick(data, items = "q*", respondent = name), "blob")
    expect_identical(rownames(fit$scores), format(data[[name]]))
    expect_identical(fit$slopes, expected)
  }
})

test_that("respondents without a group are left out on request, and the rest keep their numbers", {
  needs()
  data <- transform(simulated(), g = rep(c(1, 2, -99, NA), 100), w = rep(1:5, 80))
  data$q1[3] <- 77
  rows <- which(data$g > 0)
  expect_error(quick(data, groups = "g", missing = c(77, -99)), "drop_unknown = TRUE")
  expected <- quick(data[rows, ], items = "q*", groups = "g", weights = "w")
  for (groups in list("g", data$g)) {
    fit <- quick(
      data,
      items = "q*", groups = groups, weights = data$w, missing = -99, drop_unknown = TRUE
    )
    expect_identical(fit$scores, expected$scores)
    expect_identical(rownames(fit$scores), as.character(rows))
    expect_match(fit$notes, "Left out 200 respondents", all = FALSE)
    expect_equal(fit_indices(fit, data, "w"), fit_indices(expected, data[rows, ], "w"))
    expect_equal(person_fit(fit, data, "w"), person_fit(fit, data[rows, ], "w"))
    scores <- predict(fit, data, groups = groups, drop_unknown = TRUE)
    expect_equal(scores, fit$scores, tolerance = 0.01)
  }
})

test_that("a group named NA is kept as advised", {
  needs()
  data <- transform(simulated(), g = c("EU", "NA"))
  error <- expect_error(quick(data, groups = "g"), "text 'NA' was read as missing")
  fit <- do.call(quick, c(list(data, groups = "g"), advised(error, "give (missing = .*)\\.$")))
  expect_identical(as.character(fit$groups), data$g)
  expect_equal(predict(fit, data), fit$scores, tolerance = 0.01, ignore_attr = TRUE)
})

test_that("labelled groups are known by their codes, and stay apart under one label", {
  needs()
  data <- simulated(450)
  codes <- rep(c(1, 2, 3), 150)
  data$g <- structure(codes, labels = c(North = 1, Other = 2, Other = 3), class = "haven_labelled")
  for (groups in list("g", data$g)) {
    fit <- quick(data, items = "q*", groups = groups, reference = 3)
    expect_identical(levels(fit$groups), c("Other (3)", "North", "Other (2)"))
    scores <- predict(fit, data[1:10], groups = codes)
    expect_equal(scores, fit$scores, tolerance = 0.01, ignore_attr = TRUE)
  }
})

test_that("a partial credit item keeps an unused level, also in plots", {
  needs()
  data <- with_unused_level()
  expect_warning(
    fit <- quick(data, item_type = "gpcm", groups = "g", drop_unknown = TRUE),
    "Nobody has the score 2 in 'q1'"
  )
  expect_identical(which(is.na(fit$intercepts)), 1L)
  expect_equal(expected_answers(fit, "q1", outer(c(-30, 30), sign(fit$slopes["q1", ]))), c(0, 3))
})

test_that("a key may be a table of one column or one row, or of items and options", {
  needs()
  data <- simulated()[1:4]
  key <- c(q1 = 4, q2 = 4, q3 = 3, q4 = 4)
  # The key of q3 differs from the others, so that their order matters, and is a poor one.
  slopes <- function(key) {
    expect_warning(fit <- bjme(data, 1, key = key, seed = 1), "does better than the key")
    fit$slopes
  }
  expected <- slopes(key)
  pairs <- data.frame(question = factor(names(key)), right = unname(key))[4:1, ]
  tables <- list(data.frame(key = unname(key)), data.frame(key = rev(key)), t(key), pairs)
  for (table in c(tables, list(data.frame(right = unname(key), Item = names(key))))) {
    expect_equal(slopes(table), expected)
  }
  expect_error(bjme(data, 1, key = cbind(key, key, key)), "table of 3 columns")
})
