# R's arguments in the form that pybjme reads.

as_source <- function(data) {
  if (is.character(data) && length(data) == 1 && is.null(dim(data))) {
    return(enc2utf8(path.expand(data)))
  }
  if (is.data.frame(data)) {
    # Tibbles and data tables carry groups and pointers that are no part of the answers.
    data <- structure(
      lapply(data, as_column),
      class = "data.frame", row.names = .row_names_info(data, 0L)
    )
  } else if (!is.matrix(data) || is.list(data)) {
    refuse(
      "The data must be a data frame, a matrix or the path of a file, not an object of class ",
      class(data)[1], ". For one respondent use data[i, , drop = FALSE]."
    )
  }
  serialize(if (is.raw(data)) as_column(data) else data, NULL, version = 2)
}

# The reader has no raw vectors, and does not know this session's time zone.
as_column <- function(x) {
  if (inherits(x, "POSIXt")) {
    return(as.POSIXct(format(x, "%Y-%m-%d %H:%M:%OS3"), tz = "UTC"))
  }
  if (is.raw(x)) {
    return(structure(as.integer(x), dim = dim(x), dimnames = dimnames(x)))
  }
  # A list is left out of the items, so its content need not travel.
  if (is.list(x)) vector("list", NROW(x)) else x
}

check_reading <- function(reading) {
  known <- c(
    "items", "missing", "weights", "categories", "key", "labels", "respondent", "groups",
    "drop_unknown", "covariates", "sampling_weights", "clusters", "strata", "omitted",
    "waves", "wave_order", "long", "item_column", "response_column", "sheet",
    "table", "separator", "encoding", "header_line"
  )
  if (length(unknown <- setdiff(names_of(reading), known)) > 0) {
    refuse(
      about_unknown(unknown, "Unknown argument"),
      if (!all(unknown %in% names(our_ways))) {
        paste0(" The options for reading the data are ", toString(known), ".")
      }
    )
  }
  if (anyDuplicated(names(reading))) {
    refuse("The argument ", names(reading)[duplicated(names(reading))][1], " is given twice.")
  }
  codes <- reading[["missing"]]
  if (is.character(codes) && isTRUE(codes %in% c("listwise", "pairwise", "fiml"))) {
    ignored(paste0(
      'missing lists the codes that mean "no answer", and is not a method such as "', codes,
      '". Every answer that was given is used, as in full-information maximum likelihood.'
    ))
  }
}

reading_options <- function(reading, data) {
  reading <- with_respondent_options(reading, data)
  reading[["waves"]] <- as_waves(reading[["waves"]])
  if (inherits(reading[["respondent"]], "formula")) {
    reading[["respondent"]] <- as_design(reading[["respondent"]], "respondent")
  }
  reading[["wave_order"]] <- wave_names(reading[["wave_order"]])
  reading$key <- as_key(reading[["key"]])
  reading <- lapply(Filter(Negate(is.null), reading), without_factors)
  # The items of long data are not columns.
  reading$items <- positions(reading$items, "items", if (!isTRUE(reading$long)) ncol(data))
  for (name in c("respondent", "item_column", "response_column")) {
    reading[[name]] <- positions(reading[[name]], name, ncol(data))
  }
  reading$sheet <- positions(reading$sheet, "sheet", NULL)
  if (!is.null(names(reading$missing))) {
    reading$missing <- by_name(reading$missing, "*")
  }
  reading$omitted <- as_omitted(reading[["omitted"]])
  # Only a list keeps its names on the way to Python.
  for (name in c("key", "labels")) {
    if (!is.null(names(reading[[name]]))) reading[[name]] <- by_name(reading[[name]], "")
  }
  if (is.numeric(reading$weights) && length(reading$weights) == 1) {
    refuse("weights must hold one weight for each row, or be the name of a column.")
  }
  reading
}

# The options that say something of each respondent.
with_respondent_options <- function(reading, data) {
  reading$groups <- as_groups(reading$groups, data)
  reading$covariates <- as_covariates(reading$covariates)
  for (name in c("sampling_weights", "clusters", "strata")) {
    reading[[name]] <- as_design(reading[[name]], name)
  }
  reading
}

# A column may be named as in the survey package, by ~school.
as_design <- function(x, name) {
  if (inherits(x, "formula")) {
    if (!is.name(x[[length(x)]])) refuse(name, " takes one column, as in ~school.")
    return(all.vars(x))
  }
  if (is.null(x) || (is.character(x) && length(x) == 1)) {
    return(x)
  }
  if (length(x) == 1) refuse(name, " must hold one value for each row, or name a column.")
  if (name != "sampling_weights") {
    return(as.integer(factor(unclass(x))))
  }
  as.numeric(without_factors(x))
}

# pybjme writes a blank as "", where R has NA.
as_omitted <- function(codes) {
  with_blanks <- function(own) lapply(unname(own), function(code) if (is.na(code)) "" else code)
  if (is.null(codes)) {
    return(NULL)
  }
  if (is.null(names(codes))) with_blanks(unlist(codes)) else Map(with_blanks, by_name(codes, "*"))
}

# The one column of a table or its one row, with any names of items; or the items and their options.
as_key <- function(key) {
  if (length(dim(key)) != 2) {
    return(key)
  }
  is_item <- tolower(trimws(colnames(key))) == "item"
  if (ncol(key) == 2 && (nrow(key) > 1 || any(is_item))) {
    columns <- without_factors(as.data.frame(key))
    if (isTRUE(is_item[2])) columns <- rev(columns)
    is_given <- !is.na(columns[[1]]) | !is.na(columns[[2]])
    return(stats::setNames(columns[[2]], columns[[1]])[is_given])
  }
  if (!1 %in% dim(key)) {
    refuse(
      "key is a table of ", ncol(key), " columns. Give the one with the right options, in the ",
      "items' order or after a column of the items' names."
    )
  }
  drop(as.matrix(key))
}

# Gathers the values that have the same name; those without one get the name `otherwise`.
by_name <- function(x, otherwise) {
  names <- replace(names(x), !nzchar(names(x)), otherwise)
  lapply(split(as.list(x), factor(names, unique(names))), unlist)
}

without_factors <- function(x) {
  if (is.factor(x)) x <- stats::setNames(as.character(x), names(x))
  if (is.list(x)) lapply(x, without_factors) else x
}

# R counts from 1, and also selects by exclusion and by TRUE; Python counts from 0.
positions <- function(chosen, name, n) {
  if (is.list(chosen)) {
    return(unname(lapply(chosen, positions, name, n)))
  }
  if (!is.numeric(chosen) && !is.logical(chosen)) {
    return(chosen)
  }
  if (!is.null(n)) chosen <- seq_len(n)[chosen]
  if (is.logical(chosen) || anyNA(chosen) || any(chosen < 1)) {
    refuse(name, " must be names, or positions from 1", if (!is.null(n)) paste(" to", n), ".")
  }
  chosen - 1L
}

# A named vector or list selects items by its names, as `missing` does.
as_mapping <- function(x) if (is.null(names(x))) x else as.list(x)

# psych's keys are lists of names or of signed positions, or a matrix of items by scales.
as_model <- function(model, data) {
  refuse_foreign_model(model)
  if (is_key_table(model)) {
    return(do.call(cbind, lapply(as.data.frame(model), as.character)))
  }
  if (is.matrix(model)) model <- keys_of_matrix(model)
  if (is.null(model) || (is.character(model) && is.null(names(model)))) {
    return(model)
  }
  sets <- lapply(without_factors(as.list(model)), function(own) {
    is_numbered <- is.numeric(own) && all(abs(own) %in% seq_along(colnames(data)))
    if (is_numbered) paste0(ifelse(own < 0, "-", ""), colnames(data)[abs(own)]) else own
  })
  if (!are_named_sets(sets)) {
    refuse(
      "model must be text in lavaan's syntax, or a list of item names in which each factor has a ",
      'name of its own, such as list(agree = c("-A1", "A2", "A3")). It may also be a fit, or a ',
      "data frame with the columns item and factor."
    )
  }
  sets
}

refuse_foreign_model <- function(model) {
  if (inherits(model, "mirt.model")) {
    refuse(
      "model takes lavaan's syntax or a list of item names, and no mirt.model(). For F1 = 1-3 ",
      'write "F1 =~ q1 + q2 + q3" or list(F1 = 1:3). The factors correlate without a COV.'
    )
  }
  if (is.numeric(model) && length(model) == 1) {
    refuse("model names the factors' items. Give a number of factors as n_factors = ", model, ".")
  }
  if (inherits(model, "bjme_bank")) {
    refuse("model is an item bank. To hold its items' parameters, give it as fixed.")
  }
}

# Any other data frame is a list, with a column of items for each factor.
is_key_table <- function(model) "item" %in% tolower(trimws(colnames(model)))

# lavaan has the model before the data, and mirt has it after them.
refuse_misplaced_model <- function(data, n_factors) {
  is_syntax <- function(x) is.character(x) && is.null(dim(x)) && any(grepl("=\\s*~", x))
  is_keys <- is.list(n_factors) && !is.data.frame(n_factors) && !is.null(names(n_factors))
  if (inherits(n_factors, "mirt.model")) as_model(n_factors)
  if (is_syntax(data) || is_syntax(n_factors) || is_keys) {
    refuse("Give the data first, and the model by name: bjme(data, model = ...).")
  }
}

keys_of_matrix <- function(keys) {
  if (!is.numeric(keys) || is.null(rownames(keys)) || is.null(colnames(keys))) {
    return(keys)
  }
  signed <- ifelse(keys < 0, paste0("-", rownames(keys)), rownames(keys))
  split(signed[keys != 0], factor(col(keys), labels = colnames(keys))[keys != 0])
}

as_flag <- function(x, name) {
  if (!isTRUE(x) && !isFALSE(x)) refuse(name, " must be TRUE or FALSE.")
  x
}

as_table <- function(x) if (is.data.frame(x)) as.matrix(x) else x

draw_seed <- function(seed) {
  if (is.character(seed) || is.logical(seed)) {
    refuse(
      "seed must be a whole number, not ", deparse(seed)[1], ". If you wrote se, R took that for ",
      "seed. ", our_ways[["se"]]
    )
  }
  if (is.null(seed)) sample.int(.Machine$integer.max, 1) else seed
}

# A fit, a list of tables or a matrix of slopes, as a list of matrices under pybjme's names.
as_parameters <- function(x) {
  if (inherits(x, "bjme")) {
    return(list(loadings = x$slopes, intercepts = x$intercepts))
  }
  if (is.null(dim(x))) lapply(x, as.matrix) else list(loadings = as.matrix(x))
}

check_fit <- function(fit) {
  if (!inherits(fit, "bjme")) refuse("fit must come from bjme() or bjme_published().")
  if (fit$format > 4) {
    refuse("This fit is in format ", fit$format, ", from a later release. Update bjme to use it.")
  }
}
