test_that("bfi gives what Python gives, also with SPSS codes and an ordered factor", {
  needs("psych", "haven", "tibble")
  bfi <- psych::bfi[1:25]
  rownames(bfi) <- NULL
  files <- tempfile(fileext = c(".csv", ".rds"))
  write.csv(bfi, files[1], row.names = FALSE)
  run(reticulate::py_config()$python, "-c", paste(
    "import sys, pandas, pybjme",
    "pybjme.r.write_rds(pybjme.fit(pandas.read_csv(sys.argv[1]), 5, seed=7), sys.argv[2])",
    sep = "; "
  ), files)
  python <- readRDS(files[2])
  # Only a fit that was made in R holds its answers.
  expect_identical(replace(bjme(bfi, 5, seed = 7), "responses", list(NULL)), python)

  words <- c("never", "hardly", "at times", "often", "as a rule", "constantly")
  dressed <- tibble::as_tibble(bfi)
  dressed$A1 <- haven::labelled_spss(
    replace(bfi$A1, is.na(bfi$A1), 9L), c(Refused = 9L),
    na_values = 9L, label = "Am indifferent"
  )
  dressed$N2 <- factor(words[bfi$N2], words, ordered = TRUE)
  expect_true(any(unclass(dressed$A1) == 9))
  fit <- bjme(dressed, 5, seed = 7)
  expect_lt(max(abs(fit$slopes - python$slopes)), 1e-6)
  expect_identical(fit$categories$N2, words)
  expect_identical(fit$categories$A1, 1:6)
  expect_output(print(summary(fit)), "A1 +Am indifferent")
})

test_that("every kind of NA is missing, in every kind of table", {
  needs("haven")
  binary <- as.matrix(simulated(cuts = 0)) - 1L
  binary[cbind(1:40, 1:10)] <- NA
  expected <- quick(binary)$slopes
  expect_identical(quick(binary + 0)$slopes, expected)
  expect_identical(quick(binary == 1)$slopes, expected)
  expect_identical(quick(as.data.frame(binary == 1))$slopes, expected)
  expect_identical(unname(quick(unname(binary))$slopes), unname(expected))

  coded <- as.data.frame(replace(binary, is.na(binary), 98L))
  expect_identical(quick(coded, missing = 98)$slopes, expected)
  expect_identical(quick(coded, missing = setNames(rep(98, 10), names(coded)))$slopes, expected)
  file <- tempfile(fileext = ".csv")
  write.csv(coded, file, row.names = FALSE)
  expect_identical(quick(file, missing = c(98, 99))$slopes, expected)
  coded[] <- lapply(coded, haven::labelled_spss, na_range = c(90, 99))
  expect_identical(quick(coded)$slopes, expected)
})

test_that("items and rows are counted as R counts them", {
  needs()
  data <- simulated()
  chosen <- function(items) rownames(quick(data, items = items)$slopes)
  expect_identical(chosen(c(1:3, 6:8)), names(data)[c(1:3, 6:8)])
  expect_identical(chosen(-1), names(data)[-1])
  expect_identical(chosen(names(data) != "q2"), names(data)[-2])
  expect_error(chosen(5:11), "positions from 1 to 10", class = "bjme_input_error")

  data[3, ] <- NA
  expect_identical(quick(data)$notes, "1 respondent answered no item (3); their rows are kept.")
  half <- bjme_published(data, 2, seed = 1)
  rows <- as.integer(rownames(half$scores))
  expect_length(rows, 200)
  expect_gt(abs(cor(rowSums(half$scores), rowSums(data[rows, ]), use = "complete")), 0.8)
  expect_identical(rownames(quick(data[101:400, ])$scores), as.character(101:400))
})

test_that("names in any encoding come back as they went", {
  needs()
  data <- simulated()
  names(data)[1:2] <- c(iconv("gr\u00f6\u00dfe", "UTF-8", "latin1"), "\u8cea\u554f 2")
  expect_identical(rownames(quick(data)$loadings), enc2utf8(names(data)))
})

test_that("Python's errors and warnings are R conditions without a traceback", {
  needs()
  data <- simulated()
  error <- expect_error(bjme(data, 2.5), "whole number", class = "bjme_input_error")
  expect_false(grepl("Traceback|\n", conditionMessage(error)))
  expect_error(quick(data, refine = NA), "TRUE or FALSE", class = "bjme_input_error")
  expect_error(quick(data, refine = FALSE, min_loading = 0.2), "refine = FALSE")
  expect_error(quick(data, nfactors = 2), "Unknown argument nfactors")
  expect_error(quick(data$q1), "drop = FALSE")
  data$q3 <- 2
  for (again in 1:2) expect_warning(quick(data), "q3", class = "bjme_data_warning")
})
