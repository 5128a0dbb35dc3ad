#' Effects, tables, plots and files
#'
#' `fit_member()` reaches any member of the Python result by its name, such as `"unit_effects"`
#' or `"plot_robust"`. `compare_fits()` does the same for a comparison, whose members are
#' `"to_frame"`, `"to_latex"`, `"to_html"`, `"to_word"` and `"plot"`. `save_fit()` and `load_fit()`
#' use the JSON format that Python's `save` and `load` do.
#'
#' @param fit A [pycountpanel_fit].
#' @param level The confidence level.
#' @param lags Numbers of lags per sequential instrument.
#' @param fits A list of fits. Its names head the columns.
#' @param member The member's name.
#' @param ... The member's arguments.
#' @param file For a plot, the image file to write. Otherwise the JSON file.
#' @param data The data that the saved fit was made from, for what needs them.
#' @return Data frames for the effects and the comparison, and a fit from `load_fit()`.
#' @examplesIf pycountpanel_available()
#' small <- iv_poisson(breaks ~ wool, warpbreaks)
#' large <- iv_poisson(breaks ~ wool + tension, warpbreaks)
#' irr(large)
#' compare_fits(list(small = small, large = large))
#' @name reporting
NULL

member_request <- function(member, arguments, file) {
  named <- nzchar(c(names(arguments), character(length(arguments)))[seq_along(arguments)])
  list(
    name = member, arguments = unname(arguments[!named]), options = arguments[named],
    file = if (!is.null(file)) path.expand(file)
  )
}

#' @rdname reporting
#' @export
fit_member <- function(fit, member, ..., file = NULL) {
  if (!inherits(fit, "pycountpanel_fit")) abort("`fit` must be a fit made by this package.")
  request <- c(list("member", target = fit), member_request(member, list(...), file))
  value <- do.call(call_python, request, quote = TRUE)
  if (is.list(value) && identical(value[["type"]], "fit")) {
    value <- new_fit(list(fit = value), fit$data, NULL)
  }
  value
}

#' @rdname reporting
#' @export
elasticities <- function(fit, level = 0.95) fit_member(fit, "elasticities", level)

#' @rdname reporting
#' @export
irr <- function(fit, level = 0.95) fit_member(fit, "irr", level)

#' @rdname reporting
#' @export
lag_sensitivity <- function(fit, lags = 1:4) fit_member(fit, "lag_sensitivity", as.list(lags))

#' @rdname reporting
#' @export
compare_fits <- function(fits, member = "to_frame", ..., file = NULL) {
  # A table needs no data, and so no refit.
  saved <- lapply(fits, function(fit) list(r_fit = fit$json))
  request <- c(list("compare", fits = saved), member_request(member, list(...), file))
  do.call(call_python, request, quote = TRUE)
}

#' @rdname reporting
#' @export
save_fit <- function(fit, file) {
  fit$data <- NULL
  fit_member(fit, "save", path.expand(file))
  invisible(file)
}

#' @rdname reporting
#' @export
load_fit <- function(file, data = NULL) {
  json <- paste(readLines(file, encoding = "UTF-8", warn = FALSE), collapse = "\n")
  table <- if (!is.null(data)) used_columns(data, names(data))
  saved <- list(r_fit = json, data = table, from_file = TRUE)
  answer <- call_python("open", fit = saved, has_data = !is.null(data))
  new_fit(answer, table, rownames(data))
}
