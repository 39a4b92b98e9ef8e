# The plots' values that can be taken from the fields of a fit, so that they need no Python.
# stored_<name> gives the same table as Python's <name>_values, or NULL to leave it to Python.

described <- function(table, ...) structure(`rownames<-`(table, NULL), ...)

# Two columns with each pair of two sets of names, in the order of c(t(matrix)).
crossed <- function(...) {
  rev(expand.grid(rev(list(...)), stringsAsFactors = FALSE, KEEP.OUT.ATTRS = FALSE))
}

position_of <- function(name, names, kind) {
  if (!is.character(name) || !isTRUE(name %in% names)) {
    refuse(
      kind, " must be the name of one ", kind, ", not ", deparse(name)[1], ". The ", kind, "s are ",
      toString(names, 80), "."
    )
  }
  match(name, names)
}

text_or_name <- function(items, text) unname(ifelse(is.na(text[items]), items, text[items]))

text_of_labels <- function(fit, labels) {
  if (isTRUE(labels) || isFALSE(labels)) {
    return(fit$labels[labels])
  }
  text <- unlist(without_factors(labels))
  if (!is.character(text) || is.null(names(text))) {
    refuse("labels must be TRUE, FALSE or text with the items' names as its names.")
  }
  text
}

stored_loadings <- function(fit, sort = TRUE, key = NULL, standardized = TRUE, labels = FALSE) {
  rows <- if (as_flag(sort, "sort")) by_main_factor(fit) else seq_len(nrow(fit$slopes))
  table <- if (as_flag(standardized, "standardized")) unclass(fit$loadings) else fit$slopes
  text <- text_of_labels(fit, labels)
  if (!is.null(key)) {
    return(NULL)
  }
  if (!isFALSE(labels) && all(is.na(text[rownames(table)]))) {
    caution(
      "labels found no text for any item, so the names are shown. ",
      "Give it the items' text by their names.",
      type = "DataWarning"
    )
  }
  cells <- crossed(item = rownames(table)[rows], factor = colnames(table))
  values <- data.frame(
    cells,
    loading = table[as.matrix(cells)], reflected = FALSE, is_key = FALSE,
    label = text_or_name(cells$item, text)
  )
  described(values, standardized = standardized)
}

stored_stability <- function(fit, resamples = NULL) {
  if (is.null(resamples)) {
    if (!is.null(fit[["responses"]])) {
      return(NULL)
    }
    # A fit that was made in Python may have been saved with its resamples.
    return(tryCatch(python_values(fit, "stability"), bjme_input_error = function(condition) {
      refuse("This fit does not hold its answers. Give resamples = stability(fit, data).")
    }))
  }
  shares <- if (inherits(resamples, "bjme_stability")) resamples$selected
  if (!identical(unname(dimnames(shares)), unname(dimnames(fit$slopes)))) {
    refuse("resamples must be the result of stability() for this fit.")
  }
  cells <- crossed(item = rownames(shares)[by_main_factor(fit)], factor = colnames(shares))
  data.frame(cells, selected = shares[as.matrix(cells)], in_fit = fit$slopes[as.matrix(cells)] != 0)
}

# Only Python has the further penalties that were measured to fill the curve in.
stored_cv_curve <- function(fit) {
  if (has_guessing(fit)) refuse('A fit with item_type = "3pl" has no joint stage, and so no curve.')
  if (is.null(fit$cv)) refuse('The penalty was given, so there is no curve. Use penalty = "cv".')
  if (pybjme_available()) {
    return(NULL)
  }
  # The published protocol has two rising grids, each with folds of its own.
  grids <- split(fit$cv, cumsum(c(0, diff(fit$cv$penalty) <= 0)))
  values <- do.call(rbind, lapply(grids, function(grid) {
    folds <- as.matrix(grid[startsWith(names(grid), "fold")])
    is_last <- identical(grid, grids[[length(grids)]])
    best <- c(which(is_last & grid$penalty == fit$penalty), which.min(grid$error))[1]
    shifted <- sweep(folds, 2, folds[best, ] - mean(folds[best, ]))
    data.frame(
      penalty = grid$penalty, error = rowMeans(folds), low = apply(shifted, 1, min),
      high = apply(shifted, 1, max), chosen = grid$penalty == fit$penalty
    )
  }))
  values <- values[!duplicated(values$penalty, fromLast = TRUE), ]
  described(values[order(values$penalty), ])
}

stored_factor_tree <- function(fit, n_factors = NULL) {
  levels <- fit[["factor_levels"]]
  if (is.null(levels)) refuse('This fit has no levels. Fit with n_factors = "auto".')
  known <- unique(levels$n_factors)
  chosen <- fit$choice$n_factors[fit$choice$chosen]
  if (is.null(n_factors)) n_factors <- utils::head(known[order(abs(known - chosen))], 10)
  if (length(n_factors) == 0 || !all(n_factors %in% known)) {
    refuse("n_factors must be among ", toString(known), ".")
  }
  levels <- levels[levels$n_factors %in% n_factors, ]
  described(data.frame(
    levels,
    label = text_or_name(levels$item, fit$labels),
    score = fit$choice$score[match(levels$n_factors, fit$choice$n_factors)],
    chosen = levels$n_factors == chosen
  ))
}

stored_facets <- function(fit) {
  if (!has_facets(fit)) {
    if (has_bank(fit)) refuse("This fit has no facets. Name those of the new items in facets.")
    refuse("This fit has no facets. Fit with facets = TRUE; if you did, none was found.")
  }
  sizes <- sorting_sizes(fit)
  mains <- ifelse(rowSums(sizes) > 0, max.col(sizes, "first"), ncol(sizes) + 1)
  loose <- !rownames(sizes) %in% fit$facets$item
  sets <- by_facet(fit)
  others <- split(rownames(sizes)[loose], mains[loose])
  traits <- match(vapply(sets, function(own) own$factor[1], ""), colnames(sizes))
  traits <- c(traits, as.integer(names(others)))
  items <- unname(c(lapply(sets, `[[`, "item"), others))
  facet_shares <- vapply(sets, function(own) mean(own$standardized^2), 0)
  values <- data.frame(
    factor = colnames(sizes)[traits], facet = c(names(sets), rep(NA, length(others))),
    items = vapply(items, toString, ""),
    factor_share = vapply(items, function(own) mean(fit$communality[own]), 0),
    facet_share = unname(c(facet_shares, 0 * lengths(others)))
  )
  general <- if (isTRUE(fit$settings$general_factor)) colnames(sizes)[1] else ""
  described(values[order(traits), ], general = general)
}

# Only Python knows the terms' standard deviations, so without it the effects are for one unit.
stored_regression <- function(fit) {
  if (!has_regressions(fit)) refuse("This fit has no covariates. Give covariates = to bjme().")
  if (pybjme_available()) {
    return(NULL)
  }
  effects <- fit$regression[order(match(fit$regression$term, fit$regression$term)), ]
  effects <- effects[!is.na(effects$estimate), ]
  values <- effects[intersect(c("term", "factor", "group"), names(effects))]
  values$effect <- effects$estimate
  values$margin <- margin_95(fit) * effects$se
  described(values, per_unit = TRUE)
}

need_groups <- function(fit) {
  if (!has_groups(fit)) refuse("This fit has no groups. Give groups = to bjme().")
}

stored_group_means <- function(fit, factor = NULL) {
  need_groups(fit)
  means <- fit$group_means
  factors <- colnames(means)
  if (!is.null(factor)) factors <- factors[position_of(factor, factors, "factor")]
  cells <- crossed(group = rownames(means), factor = factors)
  margins <- margin_95(fit) * fit$group_means_se
  values <- data.frame(cells, mean = means[as.matrix(cells)], margin = margins[as.matrix(cells)])
  described(values, own_units = has_stated_units(fit) || !all(means[1, ] %in% 0))
}

stored_dif <- function(fit) {
  need_groups(fit)
  effects <- fit$dif
  if (nrow(effects) == 0) {
    refuse(
      "No item has DIF in this fit, so there is nothing to plot. Fit with dif = TRUE; if you did, ",
      "none was found."
    )
  }
  kinds <- ifelse(effects$parameter == "slope", paste("slope on", effects$factor), "intercept")
  is_single <- effects$parameter == "threshold"
  kinds[is_single] <- paste("threshold", effects$term[is_single])
  # A parameter is known by the first row that has it.
  firsts <- match(paste(effects$item, kinds), paste(effects$item, kinds))
  largest <- stats::ave(abs(effects$effect_size), firsts, FUN = max)
  shown <- utils::head(unique(firsts[order(-largest, firsts)]), 50)
  groups <- rownames(fit$group_means)
  cells <- crossed(first = shown, group = groups[-1])
  rows <- match(paste(cells$first, cells$group), paste(firsts, effects$group))
  values <- data.frame(
    item = effects$item[cells$first], parameter = kinds[cells$first], group = cells$group,
    effect_size = effects$effect_size[rows]
  )
  described(values, reference = groups[1])
}

stored_group_curves <- function(fit, item = NULL, factor = NULL) {
  need_groups(fit)
  j <- position_of(item, rownames(fit$slopes), "item")
  factors <- colnames(fit$slopes)
  k <- which.max(abs(fit$loadings[j, ]))
  if (!is.null(factor)) k <- position_of(factor, factors, "factor")
  means <- if (is.null(fit[["means"]])) numeric(length(factors)) else unname(fit$means)
  theta <- means[k] + seq(-4, 4, 0.05) * sqrt(fit$covariance[k, k])
  points <- matrix(means, length(theta), length(means), byrow = TRUE)
  points[, k] <- theta
  all_groups <- rownames(fit$group_means)
  groups <- intersect(all_groups, c(all_groups[1], fit$dif$group[fit$dif$item == item]))
  curves <- vapply(groups, function(g) expected_answers(in_group(fit, g), item, points), theta)
  shown <- c(1, 1 + order(-apply(abs(curves - curves[, 1]), 2, max)[-1]))
  described(
    data.frame(crossed(group = groups[shown], theta = theta), expected = c(curves[, shown])),
    title = text_or_name(item, fit$labels), answers = as.character(fit$categories[[item]]),
    factor = factors[k], n_equal = length(all_groups) - length(groups)
  )
}

# An item's expected answer, counted from 0, at each row of `points`, which has the factors' values.
expected_answers <- function(fit, item, points) {
  intercepts <- fit$intercepts[item, seq_along(fit$categories[[item]][-1])]
  intercepts[is.na(intercepts)] <- -Inf # of a score that nobody had
  eta <- drop(points %*% fit$slopes[item, ])
  if (fit$item_types[[item]] == "3pl") {
    return(fit$guessing[[item]] + (1 - fit$guessing[[item]]) * stats::plogis(eta + intercepts))
  }
  if (fit$item_types[[item]] == "graded") {
    return(rowSums(stats::plogis(outer(eta, intercepts, "+"))))
  }
  scores <- c(0, seq_along(intercepts))
  logits <- sweep(outer(eta, scores), 2, c(0, intercepts), "+")
  odds <- exp(logits - apply(logits, 1, max))
  drop(odds %*% scores) / rowSums(odds)
}
