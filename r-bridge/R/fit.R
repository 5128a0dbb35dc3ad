#' A fitted model
#'
#' A fit is a plain list, so it survives [saveRDS()]. Everything on this page works without
#' Python, apart from `predict()` with `newdata`, and `update()`.
#'
#' Its elements include `coefficients`, `std_errors`, `vcov`, `nobs`, `n_units`, `n_moments`,
#' `converged`, `dropped`, `loglik`, `notes`, `tests`, `first_step`, and after CUE, EL or ET
#' `multipliers` and `implied_probabilities`. `fitted()` and `residuals()` have a value for each
#' row of the data, with `NA` where a lag is missing.
#'
#' @param x,object A fit.
#' @param newdata Rows to predict. Lags that it lacks come from the fitted data.
#' @param formula. Changes to the formula, as in [update.formula()].
#' @param conf.int,conf.level Whether to add Wald intervals, and their level.
#' @param ... For `update()`, arguments to change. Otherwise unused.
#' @return As for the generic functions. `tidy()` and `glance()` give data frames.
#' @examplesIf pycountpanel_available()
#' fit <- iv_poisson(breaks ~ wool + tension, warpbreaks)
#' confint(fit)
#' predict(fit, warpbreaks[1:3, ])
#' update(fit, . ~ . - wool)
#' @name pycountpanel_fit
NULL

from_document <- function(document) {
  coefficients <- as_vector(document$params)
  names <- names(coefficients)
  tilt <- document$tilt
  list(
    coefficients = coefficients,
    std_errors = as_vector(document$std_errors),
    vcov = matrix(as_vector(do.call(c, document$cov)), length(names),
      dimnames = list(names, names)
    ),
    title = document$description$title,
    method = document$specification$fit$method,
    nobs = document$nobs,
    n_units = document$n_units,
    n_moments = document$n_moments,
    converged = document$converged,
    dropped = unlist(document$dropped),
    dropped_units = unlist(document$dropped_units),
    loglik = document$loglik,
    notes = as.character(document$notes),
    tests = lapply(document$tests, as_test),
    multipliers = if (!is.null(tilt)) as_vector(tilt$multipliers),
    implied_probabilities = if (!is.null(tilt)) {
      stats::setNames(as_vector(tilt$probabilities), unlist(tilt$units))
    },
    first_step = if (!is.null(document$first_step)) from_document(document$first_step)
  )
}

new_fit <- function(answer, data, row_names, call = NULL, formula = NULL) {
  document <- jsonlite::fromJSON(answer$fit$json, FALSE)
  if (is.null(formula)) formula <- document$specification$formula
  # A formula's environment would drag the caller's workspace into saveRDS().
  if (inherits(formula, "formula")) environment(formula) <- globalenv()
  by_row <- function(values) if (!is.null(values)) stats::setNames(values, row_names)
  more <- list(
    fitted.values = by_row(answer$fitted), residuals = by_row(answer$residuals),
    summary = answer$fit$summary, json = answer$fit$json, data = data, call = call,
    formula = formula
  )
  structure(c(from_document(document), more), class = "pycountpanel_fit")
}

#' @rdname pycountpanel_fit
#' @export
print.pycountpanel_fit <- function(x, ...) {
  cat(x$title, " (", x$method, ")", if (!x$converged) ": NOT CONVERGED", "\n", sep = "")
  print(cbind(Estimate = x$coefficients, `Std. Error` = x$std_errors), digits = 4)
  invisible(x)
}

#' @rdname pycountpanel_fit
#' @export
summary.pycountpanel_fit <- function(object, ...) {
  z <- object$coefficients / object$std_errors
  table <- cbind(object$coefficients, object$std_errors, z, 2 * stats::pnorm(-abs(z)))
  colnames(table) <- c("Estimate", "Std. Error", "z value", "Pr(>|z|)")
  structure(list(coefficients = table, text = object$summary), class = "summary.pycountpanel_fit")
}

#' @export
print.summary.pycountpanel_fit <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

#' @rdname pycountpanel_fit
#' @importFrom stats vcov
#' @export
vcov.pycountpanel_fit <- function(object, ...) object$vcov

#' @rdname pycountpanel_fit
#' @importFrom stats nobs
#' @export
nobs.pycountpanel_fit <- function(object, ...) object$nobs

#' @rdname pycountpanel_fit
#' @importFrom stats logLik
#' @export
logLik.pycountpanel_fit <- function(object, ...) {
  if (is.null(object$loglik)) abort("A moment model has no likelihood.")
  structure(object$loglik, df = length(object$coefficients), nobs = object$nobs, class = "logLik")
}

#' @rdname pycountpanel_fit
#' @importFrom stats predict
#' @export
predict.pycountpanel_fit <- function(object, newdata = NULL, ...) {
  if (is.null(newdata)) {
    return(object$fitted.values)
  }
  used <- names(Filter(Negate(is.null), object$data$columns))
  stats::setNames(fit_member(object, "predict", used_columns(newdata, used)), rownames(newdata))
}

# update.formula() would put `x | w` in brackets, so each part is updated by itself.
update_parts <- function(old, new) {
  parts <- function(formula) {
    right <- formula[[length(formula)]]
    if (is.call(right) && identical(right[[1]], as.name("|"))) as.list(right)[-1] else list(right)
  }
  with_right <- function(formula, right) {
    formula[[length(formula)]] <- right
    formula
  }
  two <- max(length(parts(old)), length(parts(new))) == 2
  first <- stats::update(with_right(old, parts(old)[[1]]), with_right(new, parts(new)[[1]]))
  if (!two) {
    return(first)
  }
  change <- if (length(parts(new)) == 2) parts(new)[[2]] else as.name(".")
  second <- stats::update(with_right(old, rev(parts(old))[[1]]), with_right(new, change))
  with_right(first, call("|", first[[3]], second[[3]]))
}

#' @rdname pycountpanel_fit
#' @importFrom stats update
#' @export
update.pycountpanel_fit <- function(object, formula., ...) { # nolint: object_name_linter.
  call <- object$call
  if (is.null(call)) abort("A fit that was read from JSON has no call to update.")
  if (!missing(formula.)) {
    call$formula <- update_parts(stats::as.formula(object$formula), stats::as.formula(formula.))
  }
  changes <- match.call(expand.dots = FALSE)$...
  for (name in names(changes)) call[name] <- list(changes[[name]])
  eval(call, parent.frame())
}

as_table <- function(table) {
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

# nolint start: object_name_linter.
#' @rdname pycountpanel_fit
#' @exportS3Method generics::tidy
tidy.pycountpanel_fit <- function(x, conf.int = FALSE, conf.level = 0.95, ...) {
  table <- data.frame(names(x$coefficients), summary(x)$coefficients, row.names = NULL)
  names(table) <- c("term", "estimate", "std.error", "statistic", "p.value")
  if (conf.int) table[c("conf.low", "conf.high")] <- unname(stats::confint(x, level = conf.level))
  as_table(table)
}

#' @rdname pycountpanel_fit
#' @exportS3Method generics::glance
glance.pycountpanel_fit <- function(x, ...) {
  as_table(data.frame(
    nobs = x$nobs, n.units = x$n_units, n.moments = c(x$n_moments, NA)[1],
    statistic.j = x$tests$j$stat, df.j = x$tests$j$df, p.value.j = x$tests$j$pvalue,
    p.value.m1 = x$tests$ar1$pvalue, p.value.m2 = x$tests$ar2$pvalue,
    p.value.rank = x$tests$rank$pvalue, logLik = c(x$loglik, NA)[1], converged = x$converged
  ))
}
# nolint end
