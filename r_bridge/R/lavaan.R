#' The structure found, as lavaan syntax
#'
#' Each factor lists the items that load on it, the strongest first, which lavaan takes as the
#' marker. Correlations that were fixed in the fit are fixed in the syntax. Confirm a structure on
#' other respondents than those it was found in. Acquiescence becomes a factor with equal loadings.
#' A facet becomes an uncorrelated factor or, if it has two items, their residual covariance.
#' Covariates that are plain columns become regressions. Equality labels and second-order factors
#' are kept. [bjme()] reads the text back as the same model, for which two comments mark facets and
#' acquiescence.
#' Groups and DIF are arguments of lavaan and not syntax, so a comment holds the call to run. It
#' is checked with lavaan 0.6-14 and 0.6-20.
#'
#' @param fit A fit from [bjme()].
#' @param cut Standardised loadings smaller than this are left out as well as the zeros.
#' @return A string for `lavaan::cfa(model, data, ordered = TRUE)`.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi[1:1000, 1:10], 2, seed = 1)
#' cat(as_lavaan(fit, cut = 0.2))
#' @export
as_lavaan <- function(fit, cut = 0) {
  check_fit(fit)
  sizes <- abs(unclass(fit$loadings))
  kept <- sizes > 0 & sizes >= cut
  if (!any(kept)) refuse("No loading is left. Lower cut, or fit again with a smaller penalty.")
  items <- rownames(sizes)
  is_named <- rowSums(kept) > 0 | items %in% fit[["facets"]]$item
  unusable <- items[make.names(items) != items & is_named]
  if (length(unusable) > 0) {
    refuse(
      "lavaan cannot read the item names ", toString(encodeString(unusable), 80),
      ". Set names(data) <- make.names(names(data), unique = TRUE), and fit again."
    )
  }
  factors <- utils::tail(make.unique(c(items, "efa", make.names(colnames(sizes)))), ncol(sizes))
  used <- which(colSums(kept) > 0)
  # lavaan's markers would change the meaning of equal loadings and of fixed correlations.
  fixed <- has_fixed_covariance(fit) || !is.null(fit[["constraints"]])
  labels <- slope_labels(fit)
  loadings <- unlist(lapply(used, function(k) {
    rows <- order(-sizes[, k])[seq_len(sum(kept[, k]))]
    lavaan_loadings(factors[k], items[rows], fixed, labels[rows, k])
  }))
  is_fixed <- if (has_fixed_covariance(fit)) upper.tri(fit$Phi, diag = TRUE) else diag(ncol(sizes))
  pairs <- which(is_fixed[used, used, drop = FALSE] & fixed & !has_paths(fit), arr.ind = TRUE)
  first <- used[pairs[, 1]]
  second <- used[pairs[, 2]]
  covariances <- sprintf(
    "%s ~~ %.6f*%s", factors[first], fit$Phi[cbind(first, second)], factors[second]
  )
  style <- NULL
  if (has_acquiescence(fit)) {
    style <- utils::tail(make.unique(c(items, factors, "Acquiescence")), 1)
    agreeing <- items[rowSums(kept) > 0]
    # Older releases of lavaan refuse two modifiers of one loading unless they share a line.
    frees <- replace(character(length(agreeing)), 1, paste0("NA*", agreeing[1], " + "))
    loadings <- c(loadings, paste0(style, " =~ ", frees, "agree*", agreeing, "  # acquiescence"))
    covariances <- c(
      covariances, paste0(style, " ~~ ", c(1, 0 * used), ".0*", c(style, factors[used]))
    )
  }
  absent <- c(factors[-used], items[rowSums(kept) == 0])
  # A line break would end the comment, and lavaan would read the rest of the name as syntax.
  absent <- gsub("[[:cntrl:];]", " ", absent)
  remark <- if (length(absent) > 0) paste("# Without a loading:", toString(absent))
  if (any(fit$careless > 0)) {
    remark <- c(remark, "# lavaan has no careless classes: leave out those with fit$careless > 0.5")
  }
  lines <- c(loadings, sub("\\.?0+\\*", "*", covariances))
  if (has_paths(fit)) lines <- c(lines, lavaan_paths(fit, factors, c(items, "efa", style)))
  if (has_facets(fit)) {
    lines <- c(lines, lavaan_facets(fit, c(items, "efa", factors, style), c(factors[used], style)))
  }
  if (has_covariates(fit)) lines <- c(lines, lavaan_regression(fit, factors))
  if (has_groups(fit)) {
    latent <- stats::setNames(factors, colnames(sizes))[used]
    lines <- lavaan_in_groups(fit, lines, c(latent, acquiescence = style), kept)
  }
  if (any(unlist(fit$settings[c("sampling_weights", "clusters", "strata")]))) {
    remark <- c(remark, "# The survey's design is no part of this syntax.")
  }
  paste0(c(lines[order(grepl("\\*efa( |$)", lines))], remark), "\n", collapse = "")
}

# "efa" is a word of lavaan's own, and joins its line to the next unless it follows the operator.
# An item of that name therefore gets a line to itself, or the last line if it has a modifier.
lavaan_loadings <- function(factor, items, frees_first, labels = character(length(items))) {
  terms <- paste0(labels, ifelse(nzchar(labels), "*", ""), items)
  first <- which.max(items != "efa")
  if (frees_first) terms[first] <- paste0("NA*", items[first], if (nzchar(labels[first])) {
    paste(" +", terms[first])
  })
  others <- terms[items != "efa"]
  others <- if (length(others) > 0) paste(others, collapse = " + ")
  paste(factor, "=~", c(others, terms[items == "efa"]))
}

slope_labels <- function(fit) {
  ties <- if (is.null(fit[["constraints"]])) 0 * fit$slopes else fit$constraints$ties
  matrix(c("", make.names(fit[["constraints"]]$labels))[ties + 1], nrow(ties))
}

has_paths <- function(fit) !is.null(fit[["constraints"]]$values)

# The second-order factors, and every variance and covariance that lavaan would treat otherwise.
lavaan_paths <- function(fit, factors, taken) {
  paths <- fit$constraints
  higher <- make.unique(c(taken, factors, make.names(paths$second_order)))
  names <- c(factors, utils::tail(higher, length(paths$second_order)))
  numbers <- c(paths$loadings, paths$covariances[lower.tri(paths$covariances)])
  label <- function(n) ifelse(n %in% numbers[duplicated(numbers)], paste0("path", n), "")
  loadings <- lapply(seq_along(names)[-seq_along(factors)], function(h) {
    own <- which(paths$loadings[, h] > 0)
    lavaan_loadings(names[h], names[own], TRUE, label(paths$loadings[own, h]))
  })
  is_top <- rowSums(paths$loadings) == 0
  is_free <- paths$covariances > 0
  modifiers <- ifelse(is_free, label(paths$covariances), sprintf("%g", paths$values))
  is_usual <- ifelse(outer(is_top, is_top, "&"), modifiers == "", modifiers == "0")
  pairs <- which(upper.tri(is_free, diag = TRUE) & !is_usual, arr.ind = TRUE)
  modifiers <- paste0(modifiers[pairs], ifelse(nzchar(modifiers[pairs]), "*", ""))
  c(unlist(loadings), paste0(names[pairs[, 1]], " ~~ ", modifiers, names[pairs[, 2]]))
}

# `latent` has the names in the syntax by those in the fit, and `kept` the loadings that are there.
lavaan_in_groups <- function(fit, lines, latent, kept) {
  labels <- rownames(fit$group_means)
  # A value that the fit fixes in the reference group alone.
  parts <- regmatches(lines, regexec("^(\\S+) ~~ (-?[0-9.]+)\\*(\\S+)$", lines))
  free <- fit[["parameters"]]
  free <- free[free$parameter %in% c("variance", "covariance"), ]
  free <- paste(latent[c(free$factor, free$factor_2)], latent[c(free$factor_2, free$factor)])
  for (n in which(lengths(parts) > 0)) {
    own <- parts[[n]]
    if (paste(own[2], own[4]) %in% free || (own[2] == own[4] && own[2] %in% latent)) {
      values <- toString(c(own[3], rep("NA", length(labels) - 1)))
      lines[n] <- paste0(own[2], " ~~ c(", values, ")*", own[4])
    }
  }
  # A second-order factor has no mean of its own, and neither has a facet that does not differ.
  others <- setdiff(sub(" =~.*", "", grep(" =~ ", lines, value = TRUE)), latent)
  facet_means <- fit[["group_facet_means"]]
  shifted <- colnames(facet_means)[colSums(rbind(0, facet_means) != 0, na.rm = TRUE) > 0]
  means <- sprintf("%s ~ 0*1  # groups", setdiff(others, make.names(shifted)))
  means <- c(lavaan_fixed_means(fit, latent), means)
  pairs <- if (has_facets(fit)) Filter(function(own) nrow(own) == 2, by_facet(fit)[shifted])
  higher <- grep("=~ NA\\*", lines[sub(" =~.*", "", lines) %in% others], value = TRUE)
  partial <- c(
    lavaan_dif(fit, latent, kept, unlist(lapply(pairs, `[[`, "item"))),
    unlist(lapply(strsplit(gsub("\\S+\\*", "", higher), " =~ | \\+ "), function(names) {
      paste0(names[1], "=~", unique(names[-1]))
    }))
  )
  as_code <- function(x) paste0("c(", toString(encodeString(x, quote = '"')), ")")
  column <- c(fit[["group_column"]], "group")[1]
  arguments <- c(
    paste0("model, data, ordered = ", as_code(rownames(kept)[rowSums(kept) > 0])),
    paste0("group = ", encodeString(column, quote = '"'), ", group.label = ", as_code(labels)),
    'parameterization = "theta", std.lv = TRUE',
    paste("group.equal =", as_code(c("loadings", "thresholds", "intercepts", "residuals"))),
    if (length(partial) > 0) paste("group.partial =", as_code(unique(partial)))
  )
  arguments <- gsub(";", "\\x3b", arguments, fixed = TRUE)
  c(
    lines, means,
    "# The groups are arguments. In lavaan 0.6-14 and 0.6-20 this call fits the model:",
    "# lavaan::cfa(", paste0("#   ", arguments, c(rep(",", length(arguments) - 1), "")), "# )"
  )
}

# The means that the data do not identify, such as one of those beside a general factor.
lavaan_fixed_means <- function(fit, latent) {
  means <- fit$group_means[, intersect(colnames(fit$group_means), names(latent)), drop = FALSE]
  is_fixed <- is.na(means) | means == 0
  lines <- vapply(colnames(means)[colSums(is_fixed) > 1], function(name) {
    paste0(latent[name], " ~ c(", toString(ifelse(is_fixed[, name], "0", "NA")), ")*1  # groups")
  }, "")
  unname(lines)
}

# The labels of the parameters with DIF. lavaan shifts an ordered item by freeing its thresholds.
lavaan_dif <- function(fit, latent, kept, shifted) {
  dif <- fit$dif[fit$dif$item %in% rownames(kept)[rowSums(kept) > 0], ]
  slopes <- dif[dif$parameter == "slope", ]
  loadings <- lapply(unique(slopes$item), function(item) {
    paste0(latent[colnames(kept)[kept[item, ]]], "=~", item)
  })
  thresholds <- lapply(unique(c(dif$item[dif$parameter != "slope"], shifted)), function(item) {
    paste0(item, "|t", seq_len(sum(!is.na(fit$intercepts[item, ]))))
  })
  unlist(c(loadings, thresholds))
}
