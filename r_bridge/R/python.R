# The one road to Python. Only raw vectors travel, in R's own serialisation, because reticulate's
# conversions lose NA and level order, and depend on its version.

session <- new.env(parent = emptyenv())

call_python <- function(action, data, reading = list(), options = list(), model = NULL,
                        answers = NULL) {
  check_reading(reading)
  if (is.null(data) && !is.null(model) && any(lengths(reading) > 0)) {
    refuse(toString(names(reading)), " describes data. Give those too.")
  }
  request <- list(reading = reading_options(reading, data), options = options)
  source <- if (!is.null(data) || is.null(model)) {
    as_source(with_wave_column(data, request$reading[["waves"]]))
  }
  send(action, request, source, model, answers)
}

call_without_data <- function(action, options) send(action, list(options = options))

send <- function(action, request, source = NULL, model = NULL, answers = NULL) {
  arguments <- list(action, serialize(request, NULL, version = 2), source, model, host())
  reply <- unserialize(do.call(bridge()$serve, c(arguments, if (!is.null(answers)) list(answers))))
  for (found in reply$warnings) caution(found$message, type = found$type)
  if (!is.null(reply$error)) {
    stop(errorCondition(reply$error$message, class = condition_classes(reply$error$type, "error")))
  }
  reply$value
}

condition_classes <- function(type, kind) {
  specific <- switch(type,
    InputError = "bjme_input_error",
    DataWarning = "bjme_data_warning",
    FitWarning = "bjme_fit_warning",
    ConvergenceWarning = c("bjme_convergence_warning", "bjme_fit_warning")
  )
  c(specific, paste0("bjme_", kind))
}

refuse <- function(...) {
  stop(errorCondition(paste0(...), class = condition_classes("InputError", "error")))
}

# A warning of the kind that Python calls `type`.
caution <- function(..., type = "FitWarning") {
  warning(warningCondition(paste0(...), class = condition_classes(type, "warning")))
}

# Python would otherwise search the modules' objects for garbage again and again as they load.
import_bridge <- function() {
  collector <- reticulate::import("gc")
  if (collector$isenabled()) {
    collector$disable()
    on.exit(collector$enable())
  }
  warn_of_versions(reticulate::import("pybjme")$`__version__`)
  reticulate::import("rdata")
  reticulate::import("pybjme.r._bridge")
}

warn_of_versions <- function(python, r = getNamespaceVersion("bjme")[[1]]) {
  release <- function(version) sub("^(\\d+\\.\\d+).*", "\\1", version)
  if (release(python) != release(r)) {
    warning(warningCondition(paste0(
      "bjme is release ", r, " and pybjme is release ", python, ", so some calls may fail. ",
      "Install both from one clone: bjme from its folder r_bridge, and pybjme by install_pybjme()."
    ), class = c("bjme_version_warning", "bjme_warning")))
  }
}

bridge <- function() {
  if (is.null(session$bridge)) {
    session$bridge <- tryCatch(
      without_installer({
        use_own_python()
        import_bridge()
      }),
      error = function(condition) {
        stop(errorCondition(no_python(condition), class = c("bjme_python_error", "bjme_error")))
      }
    )
  }
  session$bridge
}

no_python <- function(condition) {
  python <- if (reticulate::py_available()) reticulate::py_config()$python else "Python"
  paste0(
    "bjme cannot load pybjme in ", python, " (", sub("\n.*", "", conditionMessage(condition)),
    '). Run install_pybjme("path/to/your/clone") and restart R, or set RETICULATE_PYTHON to a ',
    "Python that has pybjme and rdata."
  )
}

# The function through which Python has this session run psych and the other peers.
host <- function() {
  if (is.null(session$host)) {
    adapters <- new.env(parent = baseenv())
    sys.source(bridge()$ADAPTERS_FILE, adapters)
    session$host <- adapters$serve
  }
  session$host
}
