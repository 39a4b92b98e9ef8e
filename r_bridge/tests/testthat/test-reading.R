# The arguments that a message advises, as a user would paste them.
advised <- function(condition, pattern) {
  text <- conditionMessage(condition)
  eval(str2lang(sprintf("list(%s)", regmatches(text, regexec(pattern, text))[[1]][2])))
}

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
