# What pybjme asks of R. Python (through rpy2) and the R package bjme both run this one file.

# Answers one serialised request with one serialised reply, so that no condition of R's has to
# cross a language boundary.
serve <- function(request) {
  request <- unserialize(request)
  warnings <- character()
  reply <- tryCatch(
    withCallingHandlers(
      list(value = do.call(request$name, request$arguments)),
      warning = function(condition) {
        warnings <<- union(warnings, trimws(conditionMessage(condition)))
        tryInvokeRestart("muffleWarning")
      },
      message = function(condition) tryInvokeRestart("muffleMessage")
    ),
    error = function(condition) list(error = trimws(conditionMessage(condition)))
  )
  reply$warnings <- as.list(warnings)
  reply$is_table <- is.data.frame(reply$value) || is.matrix(reply$value)
  serialize(reply, NULL, version = 2)
}

need <- function(package) {
  if (!requireNamespace(package, quietly = TRUE)) {
    cure <- sprintf('install.packages("%s")', package)
    if (package == "lvmcomp2") cure <- 'remotes::install_github("slzhang-fd/lvmcomp2")'
    stop(sprintf("The R package %s is not installed. In R, run %s.", package, cure))
  }
}

text_order <- function(texts) order(texts)

# Data sets ---------------------------------------------------------------------------------------

load_data <- function(name, package) {
  if (!is.null(package)) need(package)
  index <- utils::data(package = if (is.null(package)) .packages(TRUE) else package)$results
  # An object that comes with another data set is listed as "bfi.keys (bfi)".
  index <- index[sub(" .*", "", index[, "Item"]) == name, , drop = FALSE]
  if (nrow(index) == 0) {
    where <- if (is.null(package)) "No installed R package has a" else paste(package, "has no")
    stop(sprintf('%s data set "%s". In R, data(package = ) lists the names.', where, name))
  }
  found <- unique(lapply(seq_len(nrow(index)), function(i) {
    objects <- new.env()
    file <- sub(".* \\((.*)\\)$", "\\1", index[i, "Item"])
    utils::data(list = file, package = index[i, "Package"], envir = objects)
    objects[[name]]
  }))
  if (length(found) > 1) {
    packages <- toString(unique(index[, "Package"]))
    stop(sprintf('The R packages %s differ in "%s". Choose one with package=.', packages, name))
  }
  plain(found[[1]])
}

plain <- function(x) {
  if (is.table(x) || length(dim(x)) > 2) x <- as.data.frame(as.table(x))
  if (is.data.frame(x)) {
    columns <- lapply(x, function(column) if (is.factor(column)) column else plain(column))
    return(structure(columns, class = "data.frame", row.names = .row_names_info(x, 0L)))
  }
  if (is.factor(x) || inherits(x, c("Date", "POSIXt"))) {
    return(as.character(x))
  }
  if (is.list(x)) {
    return(lapply(x, plain))
  }
  if (inherits(x, "haven_labelled")) {
    need("haven")
    x <- haven::zap_labels(x)
  }
  x
}

# psych -------------------------------------------------------------------------------------------

# psych::fa(cor = "poly") in its two steps, since fa refuses items with more than 8 categories.
plug_in <- function(values, weights, n_factors, rotate = "oblimin") {
  need("psych")
  need("GPArotation") # without it psych leaves the factors unrotated
  utils::capture.output({
    polychoric <- psych::polychoric(values, weight = weights, progress = FALSE, max.cat = Inf)
  })
  if (!is.matrix(polychoric$rho) || anyNA(polychoric$rho)) {
    stop('psych could not estimate every correlation. Use factor_cov="polychoric".')
  }
  found <- psych::fa(polychoric$rho, n_factors, n.obs = nrow(values), rotate = rotate)
  phi <- if (is.null(found$Phi)) diag(n_factors) else found$Phi
  list(loadings = unclass(found$loadings), phi = phi)
}

# Peers -------------------------------------------------------------------------------------------
# A peer takes `values` (N x J, categories from 1, NA missing), `n_factors` and its own options. It
# returns logistic `slopes` (J x K) and `intercepts` (J x C - 1) and, unless they are still to be
# rotated, `phi`.

run_peer <- function(method, values, weights, n_factors, seed, options) {
  peer <- peers()[[method]]
  for (package in peer$packages) need(package)
  obstacle <- c(
    weights = if (!is.null(weights)) "takes no case weights",
    missing = if (anyNA(values)) "takes no missing answers",
    ordinal = if (max(values, na.rm = TRUE) > 2) "takes only binary items"
  )
  obstacle <- obstacle[names(obstacle) %in% peer$refuses]
  if (length(obstacle) > 0) stop(peer$packages[1], " ", paste(obstacle, collapse = " and "), ".")

  answered <- rowSums(!is.na(values)) > 0
  values <- values[answered, , drop = FALSE]
  colnames(values) <- paste0("y", seq_len(ncol(values)))
  if (!is.null(weights)) options$weights <- weights[answered]
  cores <- base::options(mc.cores = 1)
  on.exit(base::options(cores))
  # The call holds names, not the data, which a peer may deparse.
  arguments <- c(alist(values, n_factors), options)
  utils::capture.output({
    found <- timed(seed, do.call(peer$fit, arguments))
  })
  for (name in intersect(c("slopes", "intercepts", "phi"), names(found))) {
    found[[name]] <- unname(as.matrix(found[[name]]))
  }
  if (!all(is.finite(found$slopes))) stop(method, " gave slopes that are not finite.")
  version <- paste(peer$packages[1], utils::packageVersion(peer$packages[1]))
  utils::modifyList(list(n_respondents = nrow(values), version = version), found)
}

peers <- function() {
  peer <- function(fit, packages, ...) list(fit = fit, packages = packages, refuses = c(...))
  list(
    mirt = peer(fit_mirt, "mirt"),
    lvmcomp = peer(fit_lvmcomp, c("lvmcomp2", "GPArotation"), "weights", "missing", "ordinal"),
    lvmcomp_rotated = peer(fit_lvmcomp_rotated, "lvmcomp2", "weights", "missing", "ordinal"),
    mirtjml = peer(fit_mirtjml, "mirtjml", "weights", "ordinal"),
    psych = peer(fit_psych, "psych"),
    lavaan = peer(fit_lavaan, "lavaan", "weights")
  )
}

# Adds the elapsed and CPU seconds to a list, and leaves the caller's random numbers as they were.
timed <- function(seed, work) {
  state <- globalenv()$.Random.seed
  on.exit({
    rm(".Random.seed", envir = globalenv())
    if (!is.null(state)) assign(".Random.seed", state, globalenv())
    RNGkind() # loads the state into the generator, from which reticulate writes it back
  })
  set.seed(seed %% .Machine$integer.max)
  time <- system.time(work, gcFirst = FALSE)
  c(work, seconds = time[["elapsed"]], cpu_seconds = sum(time[-3], na.rm = TRUE))
}

fit_mirt <- function(values, n_factors, method = if (n_factors <= 3) "EM" else "MHRM",
                     weights = NULL, ...) {
  model <- mirt::mirt(
    values, n_factors,
    itemtype = "graded", method = method, survey.weights = weights, verbose = FALSE, ...
  )
  table <- mirt::coef(model, rotate = "none", simplify = TRUE)$items
  if (!mirt::extract.mirt(model, "converged")) warning("mirt did not converge.")
  slopes <- seq_len(n_factors)
  list(slopes = table[, slopes], intercepts = table[, -slopes])
}

fit_mirtjml <- function(values, n_factors, threads = NULL, ...) {
  before <- mirtjml::getMIRTthreads()
  on.exit(mirtjml::setMIRTthreads(before))
  if (!is.null(threads)) mirtjml::setMIRTthreads(threads)
  found <- mirtjml::mirtjml_expr(values - 1, n_factors, print_proc = FALSE, ...)
  # Its loadings are rotated obliquely, so the correlations of its scores are taken out again.
  slopes <- as.matrix(found$A_hat) %*% t(chol(stats::cor(as.matrix(found$theta_hat))))
  list(slopes = slopes, intercepts = found$d_hat)
}

fit_psych <- function(values, n_factors, weights = NULL) {
  from_probit(plug_in(values, weights, n_factors, "none")$loadings, values, weights)
}

fit_lavaan <- function(values, n_factors, ...) {
  factors <- paste0('efa("all") * f', seq_len(n_factors), collapse = " + ")
  model <- lavaan::lavaan(
    paste(factors, "=~", paste(colnames(values), collapse = " + ")), as.data.frame(values),
    ordered = colnames(values), estimator = "DWLS", missing = "pairwise", rotation = "none",
    se = "none", test = "none", model.type = "cfa", std.lv = TRUE, auto.efa = TRUE,
    auto.var = TRUE, auto.cov.lv.x = TRUE, auto.th = TRUE, auto.delta = TRUE, ...
  )
  from_probit(unclass(lavaan::lavInspect(model, "est")$lambda), values, NULL)
}

logistic_scale <- 1.702

# Slopes and intercepts from the standardised loadings of uncorrelated factors.
from_probit <- function(loadings, values, weights) {
  uniqueness <- 1 - rowSums(loadings^2)
  if (any(uniqueness < 0.005)) warning("A uniqueness below 0.005 was raised to that.")
  scale <- logistic_scale / sqrt(pmax(uniqueness, 0.005))
  if (is.null(weights)) weights <- 1
  above <- vapply(
    seq_len(max(values, na.rm = TRUE) - 1),
    function(code) colSums(weights * (values > code), na.rm = TRUE),
    numeric(ncol(values))
  )
  above[above == 0] <- NA
  thresholds <- stats::qnorm(above / colSums(weights * !is.na(values)))
  list(slopes = loadings * scale, intercepts = thresholds * scale)
}

# Rotates the standardised loadings, as mirt, psych and lavaan do, from several starts, since some
# criteria have local minima.
rotate <- function(slopes, rotation, seed) {
  need("GPArotation")
  timed(seed, best_rotation(unname(slopes), rotation))
}

best_rotation <- function(slopes, rotation) {
  n_factors <- ncol(slopes)
  if (n_factors == 1) {
    return(list(slopes = slopes, phi = diag(1)))
  }
  scale <- sqrt(logistic_scale^2 + rowSums(slopes^2))
  turn <- if (rotation == "varimax") GPArotation::GPForth else GPArotation::GPFoblq
  starts <- c(list(diag(n_factors)), replicate(9, GPArotation::Random.Start(n_factors), FALSE))
  tries <- lapply(starts, function(start) {
    suppressWarnings(turn(slopes / scale, start, method = rotation))
  })
  best <- tries[[which.min(vapply(tries, function(x) x$Table[nrow(x$Table), 2], 0))]]
  if (!best$convergence) warning("The rotation did not converge.")
  list(slopes = unclass(best$loadings) * scale, phi = crossprod(best$Th))
}

# lvmcomp -----------------------------------------------------------------------------------------

# The paper's study 2: one half of the rows chooses the penalty by BIC over two grids, and the other
# is fitted. The grids are for the summed log-likelihood, and lvmcomp's penalty for the mean.
fit_lvmcomp <- function(values, n_factors, penalty = "bic", split = TRUE, start = NULL, ...) {
  start <- lvmcomp_start(values, n_factors, start)
  rows <- tuning <- seq_len(nrow(values))
  if (identical(penalty, "bic")) {
    if (split) {
      tuning <- sort(sample(rows, length(rows) %/% 2))
      rows <- rows[-tuning]
    }
    best_of <- function(grid) {
      bic <- function(penalty) {
        found <- penalised_mirt(values, tuning, start, penalty, ...)
        size <- sum(found$slopes != 0)
        log(length(tuning)) * size - 2 * binary_log_likelihood(values[tuning, ] - 1, found)
      }
      grid[which.min(vapply(grid, bic, 0))]
    }
    centre <- best_of(10^(-2:2) / length(tuning))
    penalty <- best_of(seq(centre / 5, centre * 5, length.out = 5))
  }
  found <- penalised_mirt(values, rows, start, penalty, ...)
  c(found, penalty = penalty, n_respondents = length(rows))
}

fit_lvmcomp_rotated <- function(values, n_factors, start = NULL, ...) {
  start <- lvmcomp_start(values, n_factors, start)
  found <- penalised_mirt(values, seq_len(nrow(values)), start, 0, ...)
  list(slopes = found$slopes %*% t(chol(found$phi)), intercepts = found$intercepts)
}

penalised_mirt <- function(values, rows, start, penalty, alpha = 0.51, step = 5, max_steps = 1000) {
  none <- start$loadings * 0
  found <- lvmcomp2::sa_penmirt(
    values[rows, ] - 1, start$scores[rows, , drop = FALSE], start$loadings, start$intercepts,
    chol(start$phi), penalty, none, none, alpha, step, max_steps
  )
  # lvmcomp averages its iterates, so the paper counts a slope below 0.01 as zero.
  slopes <- found$A_hat * (penalty == 0 | abs(found$A_hat) >= 0.01)
  list(slopes = slopes, intercepts = found$d_hat, phi = found$Sigma_hat)
}

# lvmcomp has no start of its own. This one is the rotated principal components.
lvmcomp_start <- function(values, n_factors, given) {
  need("GPArotation")
  axes <- eigen(stats::cor(values), symmetric = TRUE)
  first <- seq_len(n_factors)
  loadings <- t(t(axes$vectors[, first, drop = FALSE]) * sqrt(axes$values[first]))
  found <- from_probit(0.95 * loadings, values, NULL)
  rotated <- best_rotation(found$slopes, "quartimin")
  start <- list(
    loadings = rotated$slopes, intercepts = found$intercepts,
    phi = if (is.null(given$loadings)) rotated$phi else diag(n_factors),
    scores = matrix(0, nrow(values), n_factors)
  )
  utils::modifyList(start, lapply(given, as.matrix))
}

# By Gauss-Hermite quadrature on a product grid of at most about 20,000 points.
binary_log_likelihood <- function(answers, found) {
  n_factors <- ncol(found$slopes)
  n_nodes <- max(3, min(21, floor(20000^(1 / n_factors))))
  jacobi <- matrix(0, n_nodes, n_nodes)
  jacobi[row(jacobi) == col(jacobi) + 1] <- sqrt(seq_len(n_nodes - 1))
  rule <- eigen(jacobi + t(jacobi), symmetric = TRUE)
  grid <- function(x) as.matrix(expand.grid(rep(list(x), n_factors)))
  eta <- found$slopes %*% t(grid(rule$values) %*% chol(found$phi)) + drop(found$intercepts)
  base <- rowSums(grid(log(rule$vectors[1, ]^2))) + colSums(stats::plogis(-eta, log.p = TRUE))
  sum(apply(answers, 1, function(answer) {
    terms <- drop(answer %*% eta) + base
    max(terms) + log(sum(exp(terms - max(terms))))
  }))
}
