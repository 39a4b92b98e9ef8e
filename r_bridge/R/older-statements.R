# The field `statements` for an object from before release 0.4, from the fields that it has.

older_statements <- function(fit) {
  has_units <- has_fixed_covariance(fit) || !is.null(fit[["constraints"]])
  rbind(
    older_slopes(fit), older_relations(fit), older_effects(fit),
    older_variances(fit, has_units), if (has_groups(fit)) older_means(fit)
  )
}

statement_rows <- function(lhs, op, rhs, value = "", label = "", latent = "both", is_own = FALSE,
                           is_hidden = FALSE) {
  columns <- list(
    lhs = lhs, op = op, rhs = rhs, value = value, label = label, is_own = is_own, latent = latent,
    is_hidden = is_hidden
  )
  as.data.frame(lapply(columns, function(x) unname(rep_len(x, length(lhs)))))
}

# One text for the reference group and another for all later ones, as a modifier.
by_group <- function(fit, first, later) {
  n_later <- max(nrow(fit[["group_means"]]), 1) - 1
  if (n_later == 0) first else paste0("c(", first, strrep(paste0(", ", later), n_later), ")")
}

older_slopes <- function(fit) {
  labels <- slope_labels(fit)
  at <- which(array(nzchar(labels), dim(labels)), arr.ind = TRUE)
  labels <- labels[at]
  is_opposed <- fit$slopes[at] < 0 & labels %in% labels[fit$slopes[at] > 0]
  opposed <- unique(labels[is_opposed])
  labels[is_opposed] <- sprintf("%s.opposite", labels[is_opposed])
  names <- dimnames(fit$slopes)
  rbind(
    statement_rows(names[[2]][at[, 2]], "=~", names[[1]][at[, 1]], "", labels, "lhs"),
    statement_rows(sprintf("%s.opposite", opposed), "==", sprintf("-%s", opposed), latent = "")
  )
}

older_relations <- function(fit) {
  paths <- fit[["constraints"]]
  names <- c(colnames(fit$slopes), paths$second_order)
  if (is.null(paths$values)) {
    # The correlations are all free, or all fixed. With covariates only the zeros are known.
    is_fixed <- has_fixed_covariance(fit)
    values <- if (identical(fit$settings$factor_cov, "identity")) diag(ncol(fit$Phi)) else fit$Phi
    numbers <- array(if (is_fixed) 0 else seq_along(values), dim(values))
    paths <- list(loadings = 0 * numbers, covariances = numbers, values = values)
  }
  numbers <- c(paths$loadings, paths$covariances[upper.tri(paths$covariances)])
  label <- function(n) ifelse(n > 0 & n %in% numbers[duplicated(numbers)], paste0("path", n), "")
  at <- which(paths$loadings > 0, arr.ind = TRUE)
  higher <- statement_rows(
    names[at[, 2]], "=~", names[at[, 1]], "", label(paths$loadings[at]),
    is_own = TRUE
  )
  at <- which(upper.tri(paths$covariances), arr.ind = TRUE)
  values <- ifelse(paths$covariances[at] > 0, "", sprintf("%.12g", paths$values[at]))
  if (is.null(fit[["constraints"]]$values)) {
    values <- ifelse(values %in% c("", "0"), values, by_group(fit, values, "NA"))
  }
  labels <- label(paths$covariances[at])
  pairs <- statement_rows(names[at[, 1]], "~~", names[at[, 2]], values, labels)
  is_usual <- !nzchar(paste0(pairs$value, pairs$label)) & !has_regressions(fit) & nrow(higher) == 0
  rbind(higher, pairs[!is_usual, ])
}

older_effects <- function(fit) {
  effects <- fit[["regression"]][!is.na(fit[["regression"]]$estimate), ]
  is_plain <- make.names(effects$term) == effects$term
  terms <- gsub("\\[.*?\\](?=:|$)", "", effects$term, perl = TRUE)
  statement_rows(as.character(effects$factor), "~", terms, latent = "lhs", is_hidden = !is_plain)
}

older_variances <- function(fit, has_units) {
  variances <- c(if (has_units) diag(fit$covariance), acquiescence = if (has_acquiescence(fit)) 1)
  higher <- as.character(fit[["constraints"]]$second_order)
  names <- c(names(variances), higher)
  values <- by_group(fit, sprintf("%.12g", variances), "NA")[seq_along(variances)]
  values <- c(values, rep("1", length(higher)))
  statement_rows(as.character(names), "~~", as.character(names), values)
}

# The means that are zero in some later group: those of second-order factors and of most facets,
# and those that the data do not identify.
older_means <- function(fit) {
  sets <- if (has_facets(fit)) Filter(function(own) nrow(own) > 2, by_facet(fit))
  higher <- as.character(fit[["constraints"]]$second_order)
  means <- cbind(fit$group_means, fit[["group_facet_means"]][, names(sets), drop = FALSE])
  is_fixed <- is.na(means) | means == 0
  names <- colnames(means)[colSums(is_fixed) > 1]
  values <- vapply(names, function(name) {
    paste0("c(", toString(ifelse(is_fixed[, name], "0", "NA")), ")")
  }, "")
  statement_rows(c(names, higher), "~", "1", c(values, rep("0", length(higher))), latent = "lhs")
}
