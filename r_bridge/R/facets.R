# What a fit with facets adds to the arguments, the print, the plots and the conversions.

has_facets <- function(fit) !is.null(fit[["facets"]])

facet_names <- function(fit) unique(fit[["facets"]]$facet)

# A table such as fit$facets becomes a list by name, which keeps its names on the way to Python.
as_facets <- function(facets) {
  if (is.null(facets) || isTRUE(facets) || isFALSE(facets)) {
    return(isTRUE(facets))
  }
  if (is.data.frame(facets) && all(c("facet", "item") %in% names(facets))) {
    facets <- split(as.character(facets$item), factor(facets$facet, unique(facets$facet)))
  }
  facets <- without_factors(facets)
  if (!are_named_sets(facets)) {
    refuse(
      "facets must be TRUE, FALSE, a table of facet and item, or a list of item names in which ",
      'each set has a name of its own, such as list(worry = c("N1", "N2")).'
    )
  }
  facets
}

are_named_sets <- function(sets) {
  is_named <- !is.null(names(sets)) && all(nzchar(names(sets))) && !anyDuplicated(names(sets))
  is.list(sets) && is_named && all(vapply(sets, is.character, NA))
}

# The items' slopes on the facets, as a matrix of items by facets.
facet_slopes <- function(fit) {
  names <- list(rownames(fit$slopes), facet_names(fit))
  slopes <- matrix(0, length(names[[1]]), length(names[[2]]), dimnames = names)
  if (has_facets(fit)) slopes[cbind(fit$facets$item, fit$facets$facet)] <- fit$facets$loading
  slopes
}

by_facet <- function(fit) split(fit$facets, factor(fit$facets$facet, facet_names(fit)))

print_facets <- function(x, digits, labels) {
  cat("\nFacets, with their items' standardised loadings on them\n")
  shown <- function(values) formatC(values, digits, digits + 4, format = "f")
  for (factor in intersect(colnames(x$slopes), x$facets$factor)) {
    writeLines(factor)
    for (own in Filter(function(own) own$factor[1] == factor, by_facet(x))) {
      pair <- paste0(" (residual correlation ", trimws(shown(own$residual_correlation[1])), ")")
      text <- if (is.null(labels)) NA else labels[own$item]
      text <- ifelse(is.na(text), "", paste0("  ", strtrim(text, 60)))
      items <- format(own$item, width = max(nchar(x$facets$item)))
      writeLines(paste0("  ", own$facet[1], if (nrow(own) == 2) pair))
      writeLines(paste0("    ", items, " ", shown(own$standardized), text))
    }
  }
}

print_facet_means <- function(x, digits) {
  means <- x$group_facet_means
  differs <- colSums(means != 0, na.rm = TRUE) > 0
  if (any(differs)) {
    cat("\nMeans of the facets that differ\n")
    print_numbers(means[, differs, drop = FALSE], digits)
  }
}
