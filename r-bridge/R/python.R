the <- new.env(parent = emptyenv())

abort <- function(message, class = "CountPanelError") {
  stop(errorCondition(message, class = c(paste0("pycountpanel_", class), "pycountpanel_error")))
}

warn <- function(message, class = character()) {
  warning(warningCondition(message, class = paste0("pycountpanel_", c(class, "warning"))))
}

refuse_dots <- function(...) {
  if (...length()) {
    name <- c(...names(), "")[1]
    what <- if (is.na(name) || !nzchar(name)) "An unnamed argument" else sprintf("`%s`", name)
    abort(paste(what, "is not an argument of this method."), "SpecificationError")
  }
}

bridge <- function() {
  if (is.null(the$bridge)) {
    own <- installed_python()
    chosen <- !is.null(named_python()) || reticulate::py_available()
    the$bridge <- tryCatch(
      {
        if (!chosen && file.exists(own)) reticulate::use_python(own, required = TRUE)
        if (!chosen && !file.exists(own)) declare_requirement()
        reticulate::import("pycountpanel._bridge")$exchange
      },
      error = function(error) {
        remedy <- if (chosen && file.exists(own)) {
          paste0(
            "This session is bound to another Python than the installed one. Restart R, and first ",
            "run\n  Sys.setenv(RETICULATE_PYTHON = ", deparse(own), ")\nTo update it, run"
          )
        } else {
          "Run"
        }
        abort(paste0(
          "The Python side of pycountpanel was not found, or is too old. ", remedy, "\n",
          "  pycountpanel::install_pycountpanel(\"<the checkout's folder, or its git URL>\")\n",
          "and restart R; or set RETICULATE_PYTHON to a Python that has it.\n",
          "reticulate said: ", conditionMessage(error)
        ), "MissingDependencyError")
      }
    )
  }
  the$bridge
}

# Python's warnings and errors become R conditions.
call_python <- function(action, ...) {
  request <- encode_request(list(action = action, ...))
  reply <- as.list(bridge()(request$header, request$numbers))
  answer <- jsonlite::fromJSON(reply[[1]], FALSE)
  for (one in answer$warnings) warn(one$message, one$class)
  if (!is.null(answer$error)) abort(answer$error$message, answer$error$class)
  decode(answer$value, reply[-1])
}
