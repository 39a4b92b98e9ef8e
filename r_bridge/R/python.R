# The one road to Python. Only raw vectors travel, in R's own serialisation, because reticulate's
# conversions lose NA and level order, and depend on its version.

session <- new.env(parent = emptyenv())

call_python <- function(action, data, reading = list(), options = list(), model = NULL) {
  request <- list(reading = reading_options(reading, data), options = options)
  source <- if (!is.null(data) || is.null(model)) as_source(data)
  reply <- unserialize(
    bridge()$serve(action, serialize(request, NULL, version = 2), source, model, host())
  )
  for (found in reply$warnings) {
    warning(warningCondition(found$message, class = condition_classes(found$type, "warning")))
  }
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

# Python would otherwise search the modules' objects for garbage again and again as they load.
import_bridge <- function() {
  collector <- reticulate::import("gc")
  if (collector$isenabled()) {
    collector$disable()
    on.exit(collector$enable())
  }
  reticulate::import("pybjme")
  reticulate::import("rdata")
  reticulate::import("pybjme.r._bridge")
}

bridge <- function() {
  if (is.null(session$bridge)) {
    session$bridge <- tryCatch(
      {
        use_own_python()
        import_bridge()
      },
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
