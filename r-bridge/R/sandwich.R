#' Methods for sandwich and lmtest
#'
#' The Poisson and pooled ZIP fits have a score for each row that they use, as [glm()] does. So
#' `vcovCL()` and `vcovHC()` work on them. `vcovCL()` takes a formula's clusters from the data that
#' the fit holds, and `na.action(fit)` lists the rows without a score. The types HC2 and HC3 of
#' `vcovHC()` are for `iv_poisson()` without absorbed effects.
#'
#' The other fits have a score for each unit or cluster. Their sandwich lacks Windmeijer's
#' correction, and a warning says when that changes an error. Use [vcov()] for them.
#'
#' @param x,object A [pycountpanel_fit].
#' @param type As in `sandwich::vcovHC()`.
#' @param model For `model.matrix()`, the `"count"` or the `"zero"` part; for `hatvalues()`, a fit.
#' @param ... For `waldtest()`, the other fits and options. Any other argument is refused.
#' @return A matrix, a vector of hat values, or a table of tests. The model matrix has the rows
#'   that the fit uses, and no columns for absorbed effects or for the feedback.
#' @examplesIf pycountpanel_available() && requireNamespace("sandwich", quietly = TRUE)
#' fit <- iv_poisson(breaks ~ wool, warpbreaks)
#' sandwich::vcovCL(fit, ~tension)
#' sandwich::vcovHC(fit)
#' @name sandwich_methods
NULL

estimating_functions <- function(fit) {
  parts <- call_python("estimating_functions", fit = fit)
  colnames(parts$scores) <- names(fit$coefficients)
  dimnames(parts$bread) <- rep(list(names(fit$coefficients)), 2)
  parts
}

has_hat_values <- function(fit) {
  isTRUE(fit[["by_row"]]) && fit$estimator != "PooledZIP" &&
    fit$n_parameters == length(fit$coefficients)
}

effects_of <- function(fit) {
  parts <- parts_of(stats::formula(fit)[[3]])
  if (!fit$estimator %in% two_part_models && length(parts) > 1) {
    sort(labels(stats::terms(stats::as.formula(call("~", with_colons(parts[[2]]))))))
  }
}

# nolint start: object_name_linter.
#' @rdname sandwich_methods
#' @exportS3Method sandwich::estfun
estfun.pycountpanel_fit <- function(x, ...) {
  refuse_dots(...)
  estimating_functions(x)$scores
}

#' @rdname sandwich_methods
#' @exportS3Method sandwich::bread
bread.pycountpanel_fit <- function(x, ...) {
  refuse_dots(...)
  parts <- estimating_functions(x)
  errors <- sqrt(colSums((parts$scores %*% parts$bread)^2)) / nrow(parts$scores)
  if (!parts$by_row && any(abs(errors / x$std_errors - 1) > 1e-4, na.rm = TRUE)) {
    warning(sprintf(paste(
      "This sandwich lacks the fit's own corrections, such as Windmeijer's, and its errors are",
      "%.2f to %.2f times the fit's. vcov(fit) is robust already."
    ), min(errors / x$std_errors, na.rm = TRUE), max(errors / x$std_errors, na.rm = TRUE)),
    call. = FALSE)
  }
  parts$bread
}

#' @rdname sandwich_methods
#' @exportS3Method sandwich::vcovHC
vcovHC.pycountpanel_fit <- function(x, type = "HC3", ...) {
  refuse_dots(...)
  if (!isTRUE(x[["by_row"]])) {
    abort("vcovHC() is not supported: this fit has no score for each row. vcov(fit) is robust.")
  }
  types <- c("HC0", "HC1", if (has_hat_values(x)) c("HC2", "HC3"))
  if (!isTRUE(type %in% c("HC", types))) {
    abort(paste("For this fit, vcovHC() supports only the types", toString(types)))
  }
  parts <- estimating_functions(x)
  factor <- switch(type,
    HC1 = x$nobs / (x$nobs - x$n_parameters),
    HC2 = 1 / (1 - stats::hatvalues(x)),
    HC3 = 1 / (1 - stats::hatvalues(x))^2,
    1
  )
  crossprod(sqrt(factor) * parts$scores %*% parts$bread / x$nobs)
}

#' @rdname sandwich_methods
#' @exportS3Method lmtest::waldtest
waldtest.pycountpanel_fit <- function(object, ...) {
  fits <- Filter(function(one) inherits(one, "pycountpanel_fit"), list(object, ...))
  if (length(unique(lapply(fits, effects_of))) > 1) {
    abort("A Wald test needs fits that absorb the same effects.")
  }
  # lmtest's default method looks for the data one call further up than its own caller.
  lmtest::waldtest.default(object, ...)
}
# nolint end

#' @rdname sandwich_methods
#' @importFrom stats model.matrix
#' @export
model.matrix.pycountpanel_fit <- function(object, model = "count", ...) {
  refuse_dots(...)
  found <- call_python("model_matrix", fit = needs_data(object), part = model)
  names <- names(with_own_names(sapply(unlist(found$names), identity), object))
  rows <- names(by_row(object, seq_len(object$data$rows)))[found$rows]
  matrix(found$values, length(rows), dimnames = list(rows, names))
}

#' @rdname sandwich_methods
#' @importFrom stats hatvalues
#' @export
hatvalues.pycountpanel_fit <- function(model, ...) {
  refuse_dots(...)
  if (!has_hat_values(model)) abort("Only a Poisson fit without fixed effects has hat values.")
  name <- jsonlite::fromJSON(model$json, FALSE)$specification$options$weights
  weights <- model[["predicted"]] * if (is.null(name)) 1 else model$data$columns[[name]]
  x <- stats::model.matrix(model)
  used <- setdiff(seq_along(weights), model[["na.action"]])
  stats::setNames(rowSums(qr.Q(qr(x * sqrt(weights[used])))^2), rownames(x))
}
