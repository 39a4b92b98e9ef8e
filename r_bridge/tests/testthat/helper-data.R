# Data that several files of tests fit.

# The second level has higher and more varied factors, a shift of q1 and a flatter q2.
grouped <- function(n = 1600, style = 0) {
  set.seed(3)
  site <- factor(rep(c("north", "east"), n / 2), c("north", "east"))
  second <- site == "east"
  slopes <- kronecker(diag(2), rep(1.8, 6)) * if (style > 0) c(1, -1) else 1
  eta <- (matrix(stats::rnorm(2 * n), n) * (1 + 0.2 * second) + 0.4 * second) %*% t(slopes)
  eta[, 1] <- eta[, 1] + second
  eta[, 2] <- eta[, 2] * (1 - 0.6 * second)
  latent <- eta + style * stats::rnorm(n, 0.3 * second) + stats::rlogis(n * 12)
  answers <- matrix(findInterval(latent, c(-1.2, 0, 1.2)) + 1L, n)
  data.frame(stats::setNames(as.data.frame(answers), paste0("q", 1:12)), site)
}

# One trait, a facet of three items, and twins of which one is reversed.
testlets <- function(n = 1500) {
  set.seed(3)
  slopes <- cbind(1.5, c(1.3, 1.3, 1.3, 0, 0, 0, 0, 0), c(0, 0, 0, 1.4, 1.4, 0, 0, 0))
  slopes[5, ] <- -slopes[5, ]
  latent <- matrix(stats::rnorm(3 * n), n) %*% t(slopes) + stats::rlogis(8 * n)
  answers <- matrix(findInterval(latent, c(-1.5, 0, 1.5)), n)
  stats::setNames(as.data.frame(answers), paste0("q", 1:8))
}

sets <- list(three = c("q1", "q2", "q3"), twins = c("q4", "q5"))

styled <- function() {
  signs <- rep(c(1, -1), 8)
  slopes <- cbind(rep(c(1.8, 0), each = 8) * signs, rep(c(0, 1.8), each = 8) * signs)
  set.seed(2)
  latent <- matrix(stats::rnorm(2400), 800) %*% t(cbind(slopes, 0.7)) + stats::rlogis(800 * 16)
  answers <- matrix(findInterval(latent, c(-1.5, 0, 1.5)) + 1L, 800)
  answers[1:40, ] <- rep(2:3, 20)
  as.data.frame(answers)
}

# Three traits with four items each, of which B depends on A, with a covariate and an outcome.
with_paths <- function(n = 900, slopes = rep(1.6, 12)) {
  set.seed(1)
  age <- rnorm(n)
  a <- 0.4 * age + rnorm(n, sd = sqrt(0.84))
  b <- 0.5 * a + rnorm(n, sd = sqrt(0.75))
  traits <- cbind(a, b, 0.5 * b + rnorm(n, sd = sqrt(0.75)))
  latent <- t(t(traits[, rep(1:3, each = 4)]) * slopes) + rlogis(12 * n)
  answers <- as.data.frame(matrix(findInterval(latent, c(-1, 1)), n))
  names(answers) <- paste0(rep(c("a", "b", "c"), each = 4), 1:4)
  cbind(answers, age, pay = 2 * b + rnorm(n), sex = rep(c("f", "m"), n / 2))
}
line_a <- "A =~ a1 + a2 + a3 + a4"
line_b <- "B =~ b1 + b2 + b3 + b4"
line_c <- "C =~ c1 + c2 + c3 + c4"
mediation <- c(line_a, line_b, "A ~ age", "B ~ p*A", "pay ~ q*B + A", "indirect := p*q")

with_threshold_effect <- function() {
  data <- grouped(3000)
  data$q7[data$site == "east" & data$q7 == 3 & stats::runif(3000) < 0.6] <- 4L
  data
}

with_unused_level <- function() {
  data <- transform(simulated(800), g = c("a", "b", "a", "b", NA))
  data$q1 <- ordered(replace(data$q1, data$q1 == 2, 1), 1:4)
  data
}

three_items <- data.frame(
  a = c(2.8, 1.4, 2.1), b1 = c(0.1, -0.8, 0.4), b2 = c(1.2, 0.6, 1.5),
  row.names = c("sad", "tired", "alone")
)

# A bank of six items, and a sample with mean 0.5 and SD 1.2 that also answers two new ones. The
# last of the bank's has become harder.
on_a_bank <- function(n = 800) {
  set.seed(1)
  eta <- outer(stats::rnorm(n, 0.5, 1.2), rep(1.5, 8))
  eta[, 6] <- eta[, 6] - 0.8
  answers <- matrix(findInterval(eta + stats::rlogis(8 * n), c(-1, 1)), n)
  table <- data.frame(item = paste0("q", 1:6), a = 1.5, d1 = 1, d2 = -1)
  data <- stats::setNames(as.data.frame(answers), paste0("q", 1:8))
  list(data = data, bank = item_bank(table, 0:2))
}

# A test of eight items with four options, whose key is A, taken by two groups.
multiple_choice <- function(n = 1200) {
  set.seed(1)
  logits <- outer(1.8 * stats::rnorm(n), seq(-1.5, 1, length.out = 8), "+")
  is_known <- logits + stats::rlogis(8 * n) > 0
  answers <- ifelse(is_known, "A", sample(c("A", "B", "C", "D"), 8 * n, TRUE))
  data.frame(stats::setNames(as.data.frame(answers), paste0("q", 1:8)), site = c("a", "b"))
}

with_guessing <- function() {
  bjme(
    multiple_choice(), 1,
    key = rep("A", 8), item_type = "3pl", guessing = c(q1 = 0.25), groups = "site", seed = 1
  )
}

visits <- c("pre", "post")

# One trait falls by 0.5, and by 1 in the arm "drug". q1 shifts, and a fifth of the people drop out.
trial <- function(n = 400) {
  set.seed(1)
  people <- data.frame(id = 100 + 1:n, arm = c("control", "drug"), age = stats::rnorm(n))
  people$weight <- sample(3, n, TRUE)
  first <- stats::rnorm(n)
  second <- 0.6 * first + 0.8 * stats::rnorm(n) - 0.5 * (1 + (people$arm == "drug"))
  stable <- matrix(stats::rnorm(6 * n, sd = 0.6), n)
  eta <- 1.8 * c(first, second) + rbind(stable, stable) + stats::rlogis(12 * n)
  eta[n + 1:n, 1] <- eta[n + 1:n, 1] + 1.5
  answers <- matrix(findInterval(eta, c(-1.5, 0, 1.5)), 2 * n)
  colnames(answers) <- paste0("q", 1:6)
  data <- data.frame(people, visit = factor(rep(visits, each = n), visits), answers)
  `rownames<-`(data[-(n + 1:(n / 5)), ], NULL)
}

trial_fit <- function(data = trial(), ...) {
  suppressWarnings(bjme(
    data, 1,
    items = "q*", waves = "visit", respondent = "id", groups = "arm", covariates = "age",
    sampling_weights = "weight", seed = 1, ...
  ))
}
