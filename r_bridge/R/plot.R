#' Plot a fit
#'
#' `plot()` draws any plot of Python's `pybjme.plots` under the same name, in base graphics.
#' `plot_values()` gives what it would draw, so that you can draw it in your own way.
#'
#' The type is sized to the device. Many items or groups need a tall one for their names, and a
#' heatmap leaves out the names and figures that would be too small to read.
#'
#' @param x A fit from [bjme()].
#' @param type The name of one of the plots below. `"cv"` stands for `"cv_curve"`.
#' @param ... The plot's own arguments, of which the first may be unnamed, and for `plot()` those
#'   of [title()], such as `main`, `xlab` or `cex.main`.
#' @section Plots:
#' Those with a star need Python. `factor` is a name, and for an item's curves it is by default the
#' factor on which the item loads most.
#' * `"loadings"`: a heatmap in which an exact zero is blank. `sort = FALSE` keeps the items' order,
#'   `standardized = FALSE` shows the slopes, and `labels` is `TRUE` for the questions' text, or
#'   text by the items' names. `key` (*) is drawn beside the loadings. It is a matrix of items by
#'   scales, each item's scale, or a list of keys as in psych.
#' * `"factor_correlations"` (*): a heatmap.
#' * `"stability"`: how often each loading is not zero in `resamples`, a result of [stability()].
#'   Without it 200 are drawn (*).
#' * `"category_curves"` (*): the probability of each answer to an `item` along a `factor`.
#' * `"item_fit"` (*): the observed and expected mean answers to an `item`.
#' * `"distractors"` (*): the share of each option of a multiple-choice `item`, from low scorers to
#'   high ones.
#' * `"item_map"` (*): a `factor`'s items at their difficulties, under the respondents' scores.
#' * `"information"` (*): the information and standard error of a `factor`, by default the first.
#' * `"factor_choice"` (*): the evidence on the number of factors.
#' * `"factor_tree"`: how the factors split, at the levels `n_factors`.
#' * `"facets"`: the hierarchy of factors, facets and items.
#' * `"group_means"`: the groups' means with 95 % intervals, on all factors or one `factor`.
#' * `"dif"`: the effect sizes of DIF, as bars for two groups and as a heatmap for more. With
#'   waves (*), those of the shifted items.
#' * `"wave_means"` (*): the means at each wave with 95 % intervals, on all factors or one `factor`.
#' * `"change"` (*): a histogram of the respondents' change on a `factor` at a `wave`, with the
#'   reliable ones marked. By default these are the first factor and the last wave.
#' * `"group_curves"`: the expected answer to an `item` in each group along a `factor`.
#' * `"regression"`: the covariates' effects with 95 % intervals, for a category or one standard
#'   deviation of a term. Without Python they are for one unit.
#' * `"paths"` (*): a path diagram of the regressions.
#' * `"acquiescence"` (*): a histogram of that response style.
#' * `"careless"` (*): a histogram of the probabilities of being careless.
#' * `"general_factor"` (*): each item's variance from the general and the group factors.
#' * `"cv_curve"`: the held-out error by the penalty. Without Python it has only those of `x$cv`.
#' * `"regularization_path"` (*): the joint stage's slopes by the penalty, in the first fold of the
#'   cross-validation. That fold lacks some of the answers, and in [bjme_published()] has the other
#'   half of the respondents. So its slopes and zeros at the chosen penalty can differ from the
#'   fit's.
#' @return `plot()`: `x`, invisibly. `plot_values()`: a data frame.
#' @examplesIf pybjme_available() && requireNamespace("psych", quietly = TRUE)
#' fit <- bjme(psych::bfi[1:1000, 1:10], 2, seed = 1)
#' plot(fit)
#' plot(fit, "cv_curve")
#' plot(fit, "category_curves", item = "A2", main = "Inquires about others")
#' head(plot_values(fit, "category_curves", item = "A2"))
#' @export
plot.bjme <- function(x, type = "loadings", ...) {
  check_fit(x)
  name <- plot_name(type)
  show_plot(x, name, with_older_positions(name, named_arguments(list(...))))
  invisible(x)
}

#' @rdname plot.bjme
#' @export
plot_values <- function(x, type = "loadings", ...) {
  check_fit(x)
  arguments <- named_arguments(list(...))
  if (length(titles <- intersect(names(arguments), title_arguments)) > 0) {
    ignored(paste0("plot_values() draws nothing, and so ignores ", toString(titles), "."))
  }
  values_of(x, plot_name(type), arguments[!names(arguments) %in% titles])
}

# Without those that are NULL, and with "" as the name of one that has none.
named_arguments <- function(arguments) {
  arguments <- Filter(Negate(is.null), arguments)
  stats::setNames(arguments, names_of(arguments))
}

# The plots of release 0.3.
oldest_plots <- c(
  "loadings", "cv_curve", "group_means", "dif", "group_curves", "facets", "regression",
  "factor_tree"
)

# Scripts for release 0.3 could give `sort` to any plot by position, and the title after it.
with_older_positions <- function(name, arguments) {
  unnamed <- which(names(arguments) == "")
  if (name %in% oldest_plots && length(unnamed) > 0) {
    if (!"sort" %in% names(arguments) && is.logical(arguments[[unnamed[1]]])) {
      names(arguments)[unnamed[1]] <- "sort"
      unnamed <- unnamed[-1]
    }
    if ("sort" %in% names(arguments) && length(unnamed) == 1) names(arguments)[unnamed] <- "main"
  }
  arguments
}

# An exploration has the same tables as a fit that chose its number of factors.
plot_exploration <- function(x, n_factors = NULL, ...) {
  tables <- list(factor_levels = x$factor_levels, choice = x$evidence, labels = x$labels)
  arguments <- named_arguments(list(n_factors = n_factors, ...))
  names(arguments)[match("", names(arguments), 0)] <- "main"
  show_plot(tables, "factor_tree", arguments)
}

# The plot `name` is drawn by picture_<name>(values, titles). Its values are those of Python's
# <name>_values, unless stored_<name>(fit, ...) can take the same from the fit's own fields.
plot_names <- function() sub("^picture_", "", ls(topenv(), pattern = "^picture_"))

plot_part <- function(kind, name) get0(paste0(kind, "_", name), topenv(), inherits = FALSE)

show_plot <- function(fit, name, arguments) {
  is_title <- names(arguments) %in% title_arguments
  values <- values_of(fit, name, arguments[!is_title])
  # The empty figure is opened first, so that the picture can measure it to set its margins.
  before <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(before))
  graphics::plot.new()
  titles <- c(arguments[is_title], list(given = names(arguments)))
  plot_part("picture", name)(values, titles)
  # What the user adds is to be clipped at this plot's edges, and not at the old margins.
  edges <- c(graphics::grconvertX(0:1, "npc"), graphics::grconvertY(0:1, "npc"))
  on.exit(do.call(graphics::clip, as.list(edges)), add = TRUE)
}

title_arguments <- c(
  "main", "sub", "xlab", "ylab", "line", "outer", "adj", "family",
  outer(c("cex", "col", "font"), c("main", "sub", "lab"), paste, sep = ".")
)

plot_name <- function(type) {
  known <- plot_names()
  if (is.null(type)) type <- "loadings"
  found <- if (is.character(type) && length(type) == 1) {
    # The oldest come first, so that no other name makes an abbreviation of theirs ambiguous.
    c(intersect(type, known), oldest_plots[pmatch(type, oldest_plots)], known[pmatch(type, known)])
  }
  if (all(is.na(found))) {
    refuse("There is no plot ", deparse(type)[1], ". The plots are ", toString(known), ".")
  }
  found[!is.na(found)][1]
}

# For a fit with waves, only Python has these plots or the reason why it refuses them.
changed_by_waves <- c("cv_curve", "dif", "facets", "group_curves", "group_means", "stability")

values_of <- function(fit, name, arguments) {
  if (sum(names(arguments) == "") > 1) refuse("Name all of a plot's arguments but the first.")
  is_of_waves <- has_waves(fit) && name %in% changed_by_waves
  stored <- if (!is_of_waves) plot_part("stored", name)
  if (!is.null(stored)) {
    arguments <- own_arguments(name, arguments, names(formals(stored))[-1])
    values <- do.call(stored, c(list(fit), arguments))
    if (!is.null(values)) {
      return(values)
    }
  }
  python_values(fit, name, arguments)
}

python_values <- function(fit, name, arguments = list()) {
  is_named <- nzchar(names(arguments))
  own <- lapply(without_factors(arguments[is_named]), as_mapping)
  if (!is.null(own[["wave"]])) own$wave <- wave_names(own$wave)
  if (!is.null(own[["key"]])) own$key <- as_design_key(arguments[["key"]], rownames(fit$slopes))
  options <- list(name = name, arguments = own)
  if (!all(is_named)) options$unnamed <- without_factors(arguments[!is_named][[1]])
  call_python("plot_values", NULL, list(), options, fit$model, fit[["responses"]])
}

# The arguments by their names among `known`. Any other is refused, except that those which scripts
# for release 0.3 could give to any plot get a warning.
own_arguments <- function(name, arguments, known) {
  free <- c(setdiff(known, names(arguments)), "without a name")
  names(arguments)[names(arguments) == ""] <- free[1]
  unknown <- setdiff(names(arguments), known)
  if (length(unknown) > 0) {
    takes <- if (length(known) > 0) paste(toString(known), "and") else "only"
    text <- paste0(
      'The plot "', name, '" has no argument ', toString(unknown), ". It takes ", takes,
      " titles such as main."
    )
    if (!all(unknown %in% c("item", "sort", "limit", names(graphics::par())))) refuse(text)
    warning(warningCondition(text, class = "bjme_warning"))
  }
  arguments[names(arguments) %in% known]
}

# A key travels as a matrix of items by scales, or as each item's scale.
as_design_key <- function(key, items) {
  if (is.data.frame(key) || !is.list(key)) {
    return(if (is.null(dim(key))) as_mapping(without_factors(key)) else as.matrix(key))
  }
  if (!are_named_sets(key)) {
    refuse('A list as key must name each scale\'s items, as in list(agree = c("-A1", "A2")).')
  }
  unknown <- setdiff(unlist(key), c(items, paste0("-", items)))
  if (length(unknown) > 0) refuse("key names ", toString(unknown, 80), ", which the fit lacks.")
  signs <- vapply(key, function(own) items %in% own - paste0("-", items) %in% own, 0 * seq(items))
  matrix(signs, length(items), dimnames = list(items, names(key)))
}
