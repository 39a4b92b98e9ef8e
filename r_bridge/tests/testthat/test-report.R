# The text of the cells of the report's tables for a paper.
cells_in <- function(file) {
  page <- paste(readLines(file, encoding = "UTF-8"), collapse = "")
  lapply(strsplit(page, '<div class="apa">', fixed = TRUE)[[1]][-1], function(table) {
    cells <- regmatches(table, gregexpr("<td.*?</td>", table, perl = TRUE))[[1]]
    gsub("\u2212", "-", gsub("&lt;", "<", gsub("<[^>]*>", "", cells)))
  })
}

test_that("the report of a saved fit is whole, and has the tables of paper_tables", {
  needs()
  saveRDS(quick(grouped(), groups = "site"), saved <- tempfile())
  fit <- readRDS(saved)
  tables <- paper_tables(fit)
  expect_named(tables, c(
    "loadings", "loading_intervals", "factors", "scales", "items", "model_fit", "invariance",
    "group_means", "dif"
  ))
  in_report <- cells_in(write_report(fit, tempfile()))
  expect_length(in_report, length(tables))
  for (n in seq_along(tables)) {
    expect_identical(in_report[[n]][-seq_along(tables[[n]])], c(t(as.matrix(tables[[n]]))))
  }
  shown <- as.numeric(tables$loadings$F1)
  expected <- unname(fit$loadings[tables$loadings$Item, "F1"])
  expect_equal(replace(shown, is.na(shown), 0), round(expected, 2))
  expect_equal(as.numeric(tables$model_fit$RMSEA), round(fit_indices(fit)[["rmsea"]], 3))
  expect_setequal(as.numeric(tables$dif$Estimate), round(fit$dif$estimate, 2))
  expect_output(print(tables[c("dif", "factors")]), "Differential Item.*Note\\. An estimate")
  expect_identical(class(tables$loadings[1:2, ]), "data.frame")
})

test_that("a report takes resamples, and says what it lacks without the answers", {
  needs()
  data <- simulated()
  fit <- without <- quick(data)
  resamples <- stability(fit, n_resamples = 10, seed = 1)
  page <- readLines(write_report(fit, tempfile(), stability = resamples))
  expect_match(page, "10 resamples", all = FALSE)
  expect_error(write_report(joint_fit(fit), tempfile(), stability = resamples), "for this fit")
  expect_error(write_report(fit, file.path(tempfile(), "a.html")), "no folder")
  without$responses <- NULL
  expect_warning(tables <- paper_tables(without), "does not hold the answers")
  expect_null(tables$model_fit)
  expect_identical(paper_tables(without, data), paper_tables(fit))
  warned <- capture_warnings(tables <- paper_tables(readRDS(test_path("format-3.rds"))))
  expect_match(warned[1], "does not hold")
  expect_s3_class(tables$loadings, "data.frame")
})

test_that("knitr prints a table with its caption, its note and its items' text as it is", {
  needs("knitr")
  table <- paper_tables(quick(simulated(), labels = c(q1 = "a *b* | <c> & d")))$loadings
  expect_true("a *b* | <c> & d" %in% table$Item)
  text <- as.character(knitr::knit_print(table))
  expect_match(text, "Table: Standardised Factor Loadings.*\\*Note\\.\\* \\*N\\* = 400.*in bold")
  expect_match(text, "a \\*b\\* &#124; \\<c\\> \\& d", fixed = TRUE)
  expect_length(gregexpr("\\*\\*\\.\\d\\d\\*\\*", text)[[1]], 10)
})

test_that("a fit goes to a file that Python opens, and comes back", {
  needs()
  fit <- quick(simulated())
  file <- write_fit(fit, tempfile())
  expect_equal(reticulate::import("pybjme")$load(file)$bic, BIC(fit))
  again <- read_fit(file)
  expect_identical(again$slopes, fit$slopes)
  expect_equal(fit_indices(again), fit_indices(fit))
  expect_identical(expect_silent(paper_tables(again)), paper_tables(fit))
  expect_error(read_fit(tempfile()), class = "bjme_input_error")
})

test_that("the tables repeat the fit's warnings, and say how to knit them all", {
  needs("knitr")
  data <- cbind(simulated()[1:5], g = rep(c("a", "b"), c(385, 15)))
  fit <- suppressWarnings(bjme(data, 1, groups = "g", seed = 1))
  expect_match(capture_warnings(tables <- paper_tables(fit)), "recall.*fewer than", all = FALSE)
  expect_match(attr(tables$group_means, "note"), "Caution: Some groups have fewer than")
  expect_false(grepl("Caution", attr(tables$loadings, "note")))
  expect_match(knitr::knit_print(tables), "Loadings.*Means of the Groups.*Caution")
  expect_error(knitr::kable(tables), "by itself in a chunk")
})
