#' The structure found, as lavaan syntax
#'
#' Each factor lists the items that load on it, and whatever the fit fixes, ties or regresses
#' follows. Confirm a structure on other respondents than those it was found in. Acquiescence
#' becomes a factor with equal loadings. A facet becomes an uncorrelated factor or, if it has two
#' items, their residual covariance.
#'
#' The factors keep their directions in lavaan, which goes by the first item. That is your marker if
#' the model had one, and otherwise the strongest positive item. A factor that must begin with a
#' negative item gets starting values, and its variance sets its unit.
#'
#' [bjme()] reads the text back as the same model. For that, comments mark facets, acquiescence,
#' a first item that sets its factor's direction, and the terms that lavaan cannot read. Further
#' comments say where lavaan's metric differs. Groups and DIF are arguments of lavaan and not
#' syntax, so a comment holds the call to run. It is checked with lavaan 0.6-14 and 0.6-20.
#'
#' A bank's items are written as fixed values. A fit with guessing is refused, and so are names
#' that are not valid in R, since lavaan has no way to quote them.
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
  refuse_waves(fit, "as_lavaan()")
  if (has_guessing(fit)) {
    refuse('lavaan has no guessing, so as_lavaan() cannot take item_type = "3pl". Use as_mirt().')
  }
  loadings <- unclass(fit$loadings)
  kept <- loadings != 0 & abs(loadings) >= cut
  if (!any(kept)) refuse("No loading is left. Lower cut, or fit again with a smaller penalty.")
  statements <- if (is.null(fit[["statements"]])) older_statements(fit) else fit$statements
  # A slope that the model states stays, even if it is zero in the reference group.
  stated <- statements[statements$op == "=~" & statements$latent == "lhs", ]
  stated <- stated[stated$lhs %in% colnames(kept) & (stated$is_own | cut == 0), ]
  kept[cbind(stated$rhs, stated$lhs)] <- TRUE
  items <- rownames(kept)[rowSums(kept) > 0]
  latent <- lavaan_names(fit, items, statements)
  is_used <- !names(latent) %in% colnames(kept)[colSums(kept) == 0]
  statements <- in_lavaan_names(statements, latent[is_used], c(items, fit[["facets"]]$item))

  of_factors <- lapply(which(colSums(kept) > 0), function(k) {
    own <- stats::setNames(loadings[, k], rownames(kept))
    markers <- fit[["markers"]][[colnames(kept)[k]]]
    lavaan_loadings(fit, latent[[k]], own[kept[, k]], statements, markers)
  })
  of_higher <- lapply(colnames(fit[["second_order_loadings"]]), function(name) {
    own <- stats::setNames(fit$second_order_loadings[, name], latent[colnames(kept)])
    under <- statements$rhs[statements$op == "=~" & statements$lhs == latent[[name]]]
    lavaan_loadings(fit, latent[[name]], own[under], statements, latent[fit[["markers"]][[name]]])
  })
  factors <- latent[is_used & !names(latent) %in% c(facet_names(fit), "acquiescence")]
  lines <- c(
    unlist(c(of_factors, of_higher)), lavaan_style(fit, latent, items, factors),
    lavaan_facets(fit, latent, factors, statements), lavaan_statements(statements)
  )
  lines <- c(lines[order(grepl("\\*efa( |$)", lines))], lavaan_remarks(fit, statements))
  absent <- c(latent[!is_used], setdiff(rownames(kept), items))
  if (length(absent) > 0) lines <- c(lines, as_comment("Without a loading:", toString(absent)))
  if (has_groups(fit)) lines <- c(lines, lavaan_call(fit, statements, latent, kept))
  paste0(lines, "\n", collapse = "")
}

# A line break would end the comment, and lavaan would read the rest of a name as syntax.
as_comment <- function(...) paste("#", gsub("[[:cntrl:];]", " ", paste(...)))

# The names that the factors of all kinds get in the syntax, by those in the fit.
lavaan_names <- function(fit, items, statements) {
  is_observed <- statements$op %in% c("~", "~~") & !statements$latent %in% c("lhs", "both")
  observed <- unique(c(items, fit[["facets"]]$item, statements$lhs[is_observed]))
  if (length(unusable <- observed[make.names(observed) != observed]) > 0) {
    refuse(
      "lavaan cannot read the names ", toString(encodeString(unusable), 80),
      ". Set names(data) <- make.names(names(data), unique = TRUE), and fit again."
    )
  }
  style <- if (has_acquiescence(fit)) "acquiescence"
  own <- c(colnames(fit$slopes), colnames(fit[["second_order_loadings"]]), style, facet_names(fit))
  wanted <- replace(make.names(own), own %in% style, "Acquiescence")
  taken <- unique(c(rownames(fit$slopes), observed, "efa"))
  stats::setNames(utils::tail(make.unique(c(taken, wanted)), length(own)), own)
}

# Without the statements about factors and items that are left out.
in_lavaan_names <- function(statements, latent, items) {
  for (side in c("lhs", "rhs")) {
    is_latent <- statements$latent %in% c(side, "both")
    statements[[side]][is_latent] <- latent[statements[[side]][is_latent]]
  }
  is_dropped <- statements$op == "|" & !statements$lhs %in% items
  unique(statements[!is.na(statements$lhs) & !is.na(statements$rhs) & !is_dropped, ])
}

# Older releases of lavaan take one modifier at a time, and two only if they share a line.
lavaan_terms <- function(names, values, labels) {
  with_value <- ifelse(nzchar(values), paste0(values, "*", names), "")
  with_label <- ifelse(nzchar(labels), paste0(labels, "*", names), "")
  joined <- paste0(with_value, ifelse(nzchar(values) & nzchar(labels), " + ", ""), with_label)
  ifelse(nzchar(joined), joined, names)
}

# lavaan gives a factor the direction of its first indicator. So that is one whose slope is fixed,
# or else the user's marker, or else the strongest positive one unless that is weak.
marker_first <- function(loadings, fixed, markers) {
  loadings <- loadings[order(-abs(loadings))]
  names <- names(loadings)
  is_strong <- loadings > abs(loadings[1]) / 2
  first <- order(names == "efa", !names %in% fixed, !names %in% markers, !is_strong)[1]
  c(loadings[first], loadings[-first])
}

# "efa" is a word of lavaan's own, and joins its line to the next unless it follows the operator.
# An item of that name therefore gets a line to itself, or the last line if it has a modifier.
lavaan_loadings <- function(fit, factor, loadings, statements, markers = NULL, remark = NULL) {
  own <- statements[statements$lhs == factor, ]
  has_variance <- any(own$op == "~~" & own$rhs == factor)
  own <- own[own$op == "=~", ]
  fixed <- own$rhs[grepl("^(c\\()?-?[0.]*[1-9]", own$value)]
  loadings <- marker_first(loadings, fixed, markers)
  names <- names(loadings)
  modifiers <- lapply(own[match(names, own$rhs), c("value", "label")], function(x) {
    ifelse(is.na(x), "", x)
  })
  is_free <- !names[1] %in% fixed
  # A free slope can be negative in lavaan only if the variance sets the unit, and it starts so.
  is_negative <- all(is_free, loadings[1] < 0)
  # lavaan's marker would change the meaning of a stated variance.
  if (any(has_variance, is_negative) && !nzchar(modifiers$value[1])) modifiers$value[1] <- "NA"
  terms <- lavaan_terms(names, modifiers$value, modifiers$label)
  if (is_negative) terms <- with_starts(terms, loadings)
  others <- if (any(names != "efa")) paste(terms[names != "efa"], collapse = " + ")
  lines <- paste(factor, "=~", c(others, terms[names == "efa"]))
  if (is.null(remark) && is_free) remark <- marker_remark(loadings, markers)
  c(
    if (is.null(remark)) lines else paste0(lines, "  # ", remark),
    if (is_negative && !has_variance) paste0(factor, " ~~ ", by_group(fit, "1", "NA"), "*", factor)
  )
}

with_starts <- function(terms, loadings) {
  starts <- sprintf("start(%.2f)*%s", loadings, names(loadings))
  ifelse(terms == names(loadings), starts, paste(terms, "+", starts))
}

# Without a marker bjme() goes by the sum of the slopes, which must then be clearly positive.
marker_remark <- function(loadings, markers) {
  if (loadings[1] < 0) {
    return("negative marker")
  }
  if (length(markers) > 0 || sum(loadings) < sum(abs(loadings)) / 2) "marker"
}

lavaan_style <- function(fit, latent, items, factors) {
  if (!has_acquiescence(fit)) {
    return(NULL)
  }
  style <- latent[["acquiescence"]]
  frees <- replace(character(length(items)), 1, paste0("NA*", items[1], " + "))
  c(
    paste0(style, " =~ ", frees, "agree*", items, "  # acquiescence"),
    paste0(style, " ~~ 0*", factors)
  )
}

# A set of two is a residual covariance, and a larger one a factor that nothing correlates with.
lavaan_facets <- function(fit, latent, factors, statements) {
  others <- c(factors, if (has_acquiescence(fit)) latent[["acquiescence"]])
  lines <- NULL
  for (own in if (has_facets(fit)) by_facet(fit)) {
    if (nrow(own) == 2) {
      lines <- c(lines, paste(own$item, collapse = " ~~ "))
      next
    }
    name <- latent[[own$facet[1]]]
    loadings <- stats::setNames(own$standardized, own$item)
    lines <- c(
      lines, lavaan_loadings(fit, name, loadings, statements, remark = "facet"),
      paste(name, "~~", paste0("0*", others, collapse = " + "))
    )
    others <- c(others, name)
  }
  lines
}

# All but the loadings. The regressions of one variable share a line, and so do its thresholds.
lavaan_statements <- function(statements) {
  rows <- statements[statements$op != "=~", ]
  rows <- rows[rows$op != "~~" | rows$lhs != rows$rhs | nzchar(paste0(rows$value, rows$label)), ]
  terms <- lavaan_terms(rows$rhs, rows$value, rows$label)
  starts <- paste0(ifelse(rows$is_hidden, "# bjme: ", ""), rows$lhs, " ", rows$op, " ")
  is_joined <- rows$op == "|" | (rows$op == "~" & rows$rhs != "1")
  line <- ifelse(is_joined, match(starts, starts[is_joined]), -seq_along(starts))
  joined <- lapply(split(seq_along(line), factor(line, unique(line))), function(own) {
    paste0(starts[own[1]], paste(terms[own], collapse = " + "))
  })
  unlist(joined, use.names = FALSE)
}

lavaan_remarks <- function(fit, statements) {
  has_value <- grepl("[1-9]", statements$value)
  of_items <- statements$op == "|" | (statements$op == "=~" & statements$latent == "lhs")
  is_regression <- statements$op == "~" & statements$rhs != "1"
  is_bound <- has_value | nzchar(statements$label)
  c(
    if (any(has_value & of_items)) {
      '# Fixed slopes and thresholds are logits. With parameterization = "theta", divide by 1.702.'
    },
    if (any(is_regression & is_bound)) {
      "# In lavaan the unit of a regressed factor is its residual's SD, and not its whole SD."
    },
    if (any(statements$is_hidden)) {
      "# lavaan skips the lines that begin with '# bjme:'. Make columns of their terms."
    },
    if (any(fit$careless > 0)) {
      "# lavaan has no careless classes: leave out those with fit$careless > 0.5"
    },
    if (any(unlist(fit$settings[c("sampling_weights", "clusters", "strata")]))) {
      "# The survey's design is no part of this syntax."
    }
  )
}

# `latent` has the names in the syntax by those in the fit, and `kept` the loadings that are there.
lavaan_call <- function(fit, statements, latent, kept) {
  facet_means <- fit[["group_facet_means"]]
  shifted <- colnames(facet_means)[colSums(rbind(0, facet_means) != 0, na.rm = TRUE) > 0]
  pairs <- if (has_facets(fit)) Filter(function(own) nrow(own) == 2, by_facet(fit))
  # lavaan is told to hold equal all of a kind, and then which are not.
  is_of_factors <- statements$op == "~~" | statements$rhs == "1"
  own <- statements[statements$is_own & !(is_of_factors & nzchar(statements$latent)), ]
  partial <- c(
    lavaan_dif(fit, latent, kept, unlist(lapply(pairs[shifted], `[[`, "item"))),
    paste0(own$lhs, own$op, own$rhs)[!own$is_hidden]
  )
  equal <- c(
    "loadings", "thresholds", "intercepts", "residuals",
    if (length(pairs) > 0) "residual.covariances", if (has_covariates(fit)) "regressions"
  )
  as_code <- function(x) paste0("c(", toString(encodeString(x, quote = '"')), ")")
  column <- encodeString(c(fit[["group_column"]], "group")[1], quote = '"')
  arguments <- c(
    paste0("model, data, ordered = ", as_code(rownames(kept)[rowSums(kept) > 0])),
    paste0("group = ", column, ", group.label = ", as_code(rownames(fit$group_means))),
    'parameterization = "theta", std.lv = TRUE',
    paste("group.equal =", as_code(equal)),
    if (length(partial) > 0) paste("group.partial =", as_code(unique(partial)))
  )
  arguments <- gsub(";", "\\x3b", arguments, fixed = TRUE)
  c(
    "# The groups are arguments. In lavaan 0.6-14 and 0.6-20 this call fits the model:",
    "# lavaan::cfa(", paste0("#   ", arguments, c(rep(",", length(arguments) - 1), "")), "# )"
  )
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
