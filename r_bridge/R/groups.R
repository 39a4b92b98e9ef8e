# What a fit with groups adds to the arguments, the print, the plots and the conversions.

has_groups <- function(fit) !is.null(fit[["group_means"]])

# A column's name stays as it is. A vector travels as its levels and codes, to keep their order.
as_groups <- function(groups, data) {
  is_one_row <- identical(nrow(data), 1L) && !isTRUE(groups %in% colnames(data))
  if (is.null(groups) || (is.character(groups) && length(groups) == 1 && !is_one_row)) {
    return(groups)
  }
  if (!is.atomic(groups) || !is.null(dim(groups))) {
    refuse(
      "groups must be the name of a column, a vector or a factor, not an object of class ",
      class(groups)[1], ". To cross several variables use interaction()."
    )
  }
  factor_parts(groups)
}

factor_parts <- function(groups) {
  labels <- if (inherits(groups, "haven_labelled")) attr(groups, "labels", exact = TRUE)
  groups <- if (inherits(groups, "haven_labelled")) by_codes(groups) else factor(groups)
  c(
    list(levels = levels(groups), codes = replace(as.integer(groups), is.na(groups), 0L)),
    if (length(labels) > 0) list(labels = as.list(stats::setNames(names(labels), labels)))
  )
}

by_codes <- function(x) {
  values <- as.vector(unclass(x))
  absent <- values %in% attr(x, "na_values")
  range <- attr(x, "na_range")
  if (!is.null(range)) absent <- absent | (values >= range[1] & values <= range[2])
  factor(values, sort(unique(values[!absent])))
}

print_groups <- function(x, digits, in_full) {
  adjusted <- if (has_covariates(x)) ", adjusted for the covariates"
  cat("\nGroup means", adjusted, if (in_full) " (standard errors)", "\n", sep = "")
  shown <- function(table) formatC(table, digits, format = "f")
  cells <- shown(x$group_means)
  if (in_full) {
    # The reference group's means are fixed, unless a bank or the model sets the origin.
    rows <- if (all(x$group_means_se[1, ] %in% c(0, NA))) -1 else TRUE
    cells[rows, ] <- paste0(cells[rows, ], " (", shown(x$group_means_se[rows, ]), ")")
  }
  print(cbind(n = table(x$groups), cells), quote = FALSE, right = TRUE)
  if (has_facets(x)) print_facet_means(x, digits)
  stated <- x[["items_by_group"]]
  if (length(stated) > 0) print_items("Items with parameters by group", stated)
  if (nrow(x$dif) == 0) {
    return(invisible())
  }
  if (!in_full) {
    # An older object does not say which effects the search found, so all are listed.
    found <- if (is.null(x[["differing_items"]])) x$dif$item else x$differing_items
    return(print_differing("Items with DIF", x$dif[x$dif$item %in% found, ]))
  }
  cat("\nDIF (effect sizes in score points)\n")
  numbers <- c("estimate", "se", "effect_size")
  effects <- x$dif[names(x$dif) != "p_value"]
  effects[numbers] <- lapply(effects[numbers], shown)
  if (!is.null(effects$p_adjusted)) effects$p_adjusted <- format.pval(effects$p_adjusted, 1, 0.001)
  effects[is.na(effects)] <- ""
  print(effects, row.names = FALSE)
  cat("\nMeans with DIF less those without\n")
  print_numbers(x$dif_impact[-1, , drop = FALSE], digits)
}

# The item with the largest effect comes first, as in Python's summary and in the report.
print_differing <- function(title, effects) {
  items <- unique(effects$item[order(-abs(effects$effect_size))])
  if (length(items) > 0) print_items(title, items)
}

print_items <- function(title, items) print_remarks(paste0(title, ": ", toString(items, 400), "."))

# The slopes, intercepts and covariances that hold in one group.
in_group <- function(fit, group) {
  effects <- fit$dif[fit$dif$group == group, ]
  slopes <- effects[effects$parameter == "slope", ]
  places <- cbind(slopes$item, slopes$factor)
  fit$slopes[places] <- fit$slopes[places] + slopes$estimate
  shifts <- effects[effects$parameter == "intercept", ]
  # A shift of eta moves a partial credit item's intercept c by c times as much.
  multiples <- col(fit$intercepts)^(item_types(fit) == "gpcm")
  rows <- match(shifts$item, rownames(fit$intercepts))
  fit$intercepts[rows, ] <- fit$intercepts[rows, ] + shifts$estimate * multiples[rows, ]
  singles <- effects[effects$parameter == "threshold", ]
  places <- cbind(singles$item, as.character(singles$term))
  fit$intercepts[places] <- fit$intercepts[places] + singles$estimate
  fit$covariance <- fit$group_covariances[[group]]
  fit
}

# As mirt_values, for a table with rows for each group. What the groups share is marked as estimated
# in the reference group alone.
mirt_group_values <- function(values, fit) {
  groups <- rownames(fit$group_means)
  for (group in groups) {
    rows <- values$group == group
    own <- mirt_values(values[rows, ], in_group(fit, group))
    if (group != groups[1]) own <- with_group_parameters(own, fit, group)
    values[rows, ] <- own
  }
  values
}

# For each of the reference group's item parameters, the rows of the groups that share it.
mirt_equalities <- function(values, reference) {
  names <- paste(values$item, values$name)
  rows <- split(seq_along(names), names)
  first <- which(values$group == reference & values$item != "GROUP" & values$est)
  sets <- lapply(first, function(row) {
    others <- rows[[names[row]]]
    c(row, others[!values$est[others] & values$value[others] == values$value[row]])
  })
  sets[lengths(sets) > 1]
}

with_group_parameters <- function(values, fit, group) {
  effects <- fit$dif[fit$dif$group == group, ]
  slope <- paste0("a", match(effects$factor, colnames(fit$slopes)))
  known <- !is.na(fit$intercepts[effects$item, , drop = FALSE])
  first <- ifelse(effects$parameter == "slope", slope, paste0("d", max.col(known, "first")))
  is_single <- effects$parameter == "threshold"
  first[is_single] <- effects$term[is_single]
  values$est <- paste(values$item, values$name) %in% paste(effects$item, first)
  minor <- minor_moments(fit, group)
  used <- colSums(fit$slopes != 0) > 0
  rows <- startsWith(values$name, "MEAN_")
  values$value[rows] <- c(fit$group_means[group, ], minor$means)
  values$est[rows] <- c(used & !fit$group_means_se[group, ] %in% 0, minor$means != 0)
  rows <- startsWith(values$name, "COV_")
  covariance <- with_diagonal(fit$group_covariances[[group]], minor$variances)
  lower <- lower.tri(covariance, diag = TRUE)
  values$value[rows] <- covariance[lower]
  is_free <- seq_along(minor$variances) <= has_acquiescence(fit)
  errors <- with_diagonal(fit$group_covariances_se[[group]], is_free)
  values$est[rows] <- !errors[lower] %in% 0
  values
}

# The means and variances in one group of the factors that `with_minor_factors` adds.
minor_moments <- function(fit, group) {
  style <- fit[["group_acquiescence"]][group, ]
  facets <- fit[["group_facet_means"]][group, ]
  list(
    means = c(style[["mean"]], facets),
    variances = c(style[["variance"]], rep(1, length(facets)))
  )
}
