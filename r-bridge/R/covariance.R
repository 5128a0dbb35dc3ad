#' Other covariances of a fit
#'
#' `vcov()`, `summary()`, `confint()` and `tidy()` take `vcov` and `cluster`. A word or a cluster
#' makes the fit again, from its call, and is refused if the estimates would change too.
#'
#' `estfun()` and `bread()` serve the package sandwich. The Poisson and pooled ZIP fits have a row
#' per observation used, as in [glm()]. The others have a row per unit, or per cluster.
#'
#' @param object,x A [pycountpanel_fit].
#' @param vcov A matrix, a function of the fit, a word such as `"classical"`, or a formula of
#'   clusters.
#' @param cluster One or two columns, as `~g`, `~a + b` or their names.
#' @param complete Has no effect, because a dropped regressor has no coefficient.
#' @param parm,level The coefficients, and the confidence level.
#' @param ... Any other argument is refused.
#' @return A matrix.
#' @examplesIf pycountpanel_available()
#' fit <- iv_poisson(breaks ~ wool, warpbreaks)
#' vcov(fit, cluster = ~tension)
#' confint(fit, vcov = "ml")
#' @name covariance
NULL

with_covariance <- function(fit, vcov, cluster, env) {
  if (is_formula(vcov) && is.null(cluster)) {
    return(with_covariance(fit, NULL, vcov, env))
  }
  if (is.null(vcov) && is.null(cluster)) {
    return(fit)
  }
  if (is.null(vcov) || is.character(vcov)) {
    return(refitted(fit, Filter(Negate(is.null), list(vcov = vcov, cluster = cluster)), env))
  }
  if (!is.null(cluster)) abort("Give `cluster` or a covariance of your own, not both.")
  with_matrix(fit, if (is.function(vcov)) vcov(fit) else vcov)
}

with_matrix <- function(fit, vcov) {
  terms <- names(fit$coefficients)
  fits <- is.matrix(vcov) && all(dim(vcov) == length(terms))
  if (!fits || !(is.null(rownames(vcov)) || setequal(rownames(vcov), terms))) {
    abort("`vcov` must be a matrix with a row and a column for each coefficient.")
  }
  fit$vcov[] <- if (is.null(rownames(vcov))) vcov else vcov[terms, terms]
  fit$std_errors <- sqrt(diag(fit$vcov))
  fit["summary"] <- list(NULL)
  fit
}

refitted <- function(fit, changes, env) {
  call <- do.call(stats::update, c(list(fit, evaluate = FALSE), changes))
  # The first fit has given its warnings already.
  other <- withCallingHandlers(eval(call, env), pycountpanel_warning = function(warning) {
    if (conditionMessage(warning) %in% fit$notes) invokeRestart("muffleWarning")
  })
  if (other$nobs != fit$nobs || !isTRUE(all.equal(other$coefficients, fit$coefficients, 1e-6))) {
    abort(paste(
      "Fitting again gives other estimates: the clusters enter this model's weight, or the data",
      "have changed. Use update() to get that fit."
    ))
  }
  other
}

#' @rdname covariance
#' @importFrom stats vcov
#' @export
vcov.pycountpanel_fit <- function(object, vcov = NULL, cluster = NULL, complete = TRUE, ...) {
  refuse_dots(...)
  with_covariance(object, vcov, cluster, parent.frame())$vcov
}

#' @rdname covariance
#' @importFrom stats confint
#' @export
confint.pycountpanel_fit <- function(object, parm, level = 0.95, vcov = NULL, cluster = NULL, ...) {
  refuse_dots(...)
  stats::confint.default(with_covariance(object, vcov, cluster, parent.frame()), parm, level)
}

estimating_functions <- function(fit, part) {
  value <- call_python("estimating_functions", fit = fit)[[part]]
  `colnames<-`(value, names(fit$coefficients))
}

# nolint start: object_name_linter.
#' @rdname covariance
#' @exportS3Method sandwich::estfun
estfun.pycountpanel_fit <- function(x, ...) {
  refuse_dots(...)
  estimating_functions(x, "scores")
}

#' @rdname covariance
#' @exportS3Method sandwich::bread
bread.pycountpanel_fit <- function(x, ...) {
  refuse_dots(...)
  `rownames<-`(estimating_functions(x, "bread"), names(x$coefficients))
}

# lmtest's default method looks for the data one call further up than its own caller.
#' @exportS3Method lmtest::waldtest
waldtest.pycountpanel_fit <- function(object, ...) lmtest::waldtest.default(object, ...)
# nolint end
