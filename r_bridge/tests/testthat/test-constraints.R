test_that("regressions and defined figures are lavaan's, from the syntax that is written", {
  needs("lavaan")
  data <- with_paths()
  fit <- bjme(data, model = mediation)
  expect_identical(fit$format, 4L)
  expect_output(print(fit), "Regressions.*pay +B.*Defined figures.*indirect")
  expect_identical(dim(fit$loadings_se), dim(fit$loadings))
  theirs <- lavaan::cfa(as_lavaan(fit), data, ordered = rownames(fit$slopes))
  theirs <- lavaan::parameterEstimates(theirs, standardized = TRUE)
  rows <- match(paste(fit$regression$factor, "~", fit$regression$term), do.call(paste, theirs[1:3]))
  expect_lt(max(abs(fit$regression$estimate - theirs$std.lv[rows])), 0.06)
  expect_lt(abs(fit$defined["indirect", "estimate"] - theirs$std.lv[theirs$op == ":="]), 0.06)
  table <- tidy(fit, conf.int = TRUE)
  estimate <- function(term) table$estimate[table$term == term]
  residual <- theirs$est[theirs$lhs == "pay" & theirs$op == "~~"]
  expect_equal(estimate("residual_variance[pay]"), residual, tolerance = 0.1)
  expect_equal(estimate("total_variance[pay, pay]"), stats::var(data$pay), tolerance = 0.03)
  limits <- fit$defined$estimate + stats::qnorm(c(0.025, 0.975)) * fit$defined$se
  expect_equal(c(confint(fit, "indirect")), limits)
  expect_equal(table$conf.high[table$type == "defined"], limits[2])
  pdf(NULL)
  on.exit(dev.off())
  expect_silent(plot(fit, "regression"))
})

test_that("what as_lavaan() writes reads back as the same model, and lavaan reads it", {
  needs("lavaan")
  data <- with_paths(slopes = c(1.6, -1.6, -1.6, -1.6, rep(1.6, 8)))
  tied <- c("B =~ s*b1 + t*b2 + b3 + b4", "C =~ s*c1 + t*c2 + c3 + c4", "C ~~ NA*C")
  models <- list(
    c("A =~ 1*a1 + a2 + a3 + a4", line_b, "A ~ age"),
    c("A =~ 1*a1 + -1*a2 + a3 + a4"),
    c(line_a, line_b, "A ~~ 0*B", "A + B ~ age"),
    c(line_b, line_c, "B ~~ 0.3*C", "b1 ~~ b2"),
    c("B =~ 1.5*b1 + b2 + b3 + b4", "B ~~ NA*B", "b1 | -1*t1 + 1*t2", "B ~ 1"),
    c(tied, "b1 + c1 ~ i*1", "C ~ m*1", "twice := 2*m"),
    c(line_a, line_b, line_c, "G =~ A + g*B + g*C", "pay ~ G + age"),
    c(mediation, line_c, "C ~ B + sex")
  )
  by_group <- list(
    c("B =~ b1 + c(0, NA)*b2 + c(u, v)*b3 + b4", "b4 | c(-1, NA)*t1"),
    c(line_b, line_c, "C ~ c(p, q)*B", "B ~ c(NA, NA)*age", "gap := p - q"),
    c(line_b, line_c, "B ~~ c(r, r)*C", "B ~~ 1*B", "C ~ 0*1")
  )
  for (model in c(models, by_group)) {
    groups <- if (list(model) %in% by_group) "sex"
    fitted <- function(text) suppressWarnings(bjme(data, model = text, groups = groups))
    fit <- fitted(model)
    syntax <- as_lavaan(fit)
    again <- fitted(syntax)
    expect_identical(again$n_parameters, fit$n_parameters, label = syntax)
    expect_lt(abs(again$log_likelihood - fit$log_likelihood), 0.3, label = syntax)
    expect_lt(max(abs(again$slopes - fit$slopes)), 0.03, label = syntax)
    # lavaan warns that a single label holds in all groups, which is what is meant.
    table <- suppressWarnings(lavaan::lavaanify(syntax, ngroups = length(groups) + 1))
    expect_setequal(table$rhs[table$op == "=~" & table$lhs != "G"], rownames(fit$slopes))
  }
})

test_that("the call for groups holds regressions and residual covariances equal", {
  needs("lavaan")
  data <- with_paths()
  fit <- bjme(data, model = c(line_b, "B ~ age", "b1 ~~ b2"), groups = "sex", dif = FALSE)
  model <- as_lavaan(fit)
  call <- sub("^# ", "", grep("^#", strsplit(model, "\n")[[1]], value = TRUE)[-1])
  table <- lavaan::parTable(eval(parse(text = call)))
  for (name in c("B ~ age", "b1 ~~ b2")) {
    both <- table$est[paste(table$lhs, table$op, table$rhs) == name]
    expect_equal(both[1], both[2], tolerance = 1e-4)
  }
})

# pybjme.r.write_rds of tests/released/format_4/fit.bjme. The file is never to be written again.
test_that("a fit in format 4 still prints and converts, without Python", {
  fit <- readRDS(test_path("format-4.rds"))
  expect_identical(fit$format, 4L)
  expect_output(print(summary(fit)), "Regressions.*Defined figures")
  expect_match(as_lavaan(fit), "indirect := p*q", fixed = TRUE)
})

test_that("an object without the field `statements` gives the same model", {
  needs()
  data <- with_paths()
  fit <- bjme(data, model = c("B =~ s*b1 + s*b2 + b3 + b4", line_c, "B + C ~ age"))
  older <- fit
  older[c("statements", "means")] <- NULL
  again <- bjme(data, model = as_lavaan(older))
  expect_identical(again$n_parameters, fit$n_parameters)
  expect_equal(again$log_likelihood, fit$log_likelihood, tolerance = 1e-5)
})

test_that("a factor keeps its direction in lavaan and when it is read back", {
  needs("lavaan")
  data <- with_paths(slopes = c(-2.4, 1.4, 1.4, 1.4, rep(1.6, 8)))
  cases <- list(
    "^A =~ a[234] " = c(line_a, line_b),
    "^A =~ a3 .*# marker" = c("A =~ a1 + a2 + 1*a3 + a4", line_b),
    "B =~ NA\\*b2 .*# negative marker" = c(line_a, "B =~ b1 + -1*b2 + b3 + b4")
  )
  for (pattern in names(cases)) {
    fit <- bjme(data, model = cases[[pattern]])
    syntax <- as_lavaan(fit)
    expect_match(syntax, pattern)
    for (std in c(FALSE, TRUE)) {
      theirs <- lavaan::cfa(syntax, data, ordered = TRUE, std.lv = std)
      loadings <- lavaan::lavInspect(theirs, "std")$lambda[rownames(fit$slopes), ]
      expect_lt(max(abs(unclass(loadings) - unclass(fit$loadings))), 0.06, label = syntax)
    }
    expect_equal(bjme(data, model = syntax)$slopes, fit$slopes, tolerance = 0.02)
  }
})
