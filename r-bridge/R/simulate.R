#' Simulated panels
#'
#' Draws one panel from a Monte Carlo design of the five papers, or from a skewed one of our own.
#'
#' @param design `"Feedback"`, `"Predetermined"`, `"Endogenous"`, `"ZeroInflated"`,
#'   `"DynamicLinear"` or `"Skewed"`.
#' @param ... The design's settings by name, such as `n_units`, `n_periods`, `gamma` and `beta`.
#' @param seed The seed of Python's generator. By default R draws one, so [set.seed()] applies.
#' @return A long data frame with the columns `unit`, `period`, `y` and the regressors. Its
#'   attribute `truth` holds the true coefficients.
#' @examplesIf pycountpanel_available()
#' d <- simulate_panel("Feedback", n_units = 500, n_periods = 8)
#' attr(d, "truth")
#' dynamic_poisson(y ~ x, d, index = ~ unit + period)
#' @export
simulate_panel <- function(design = "Feedback", ..., seed = NULL) {
  settings <- list(...)
  if (sum(nzchar(names(settings))) < length(settings)) abort("Give each setting by its name.")
  drawn <- call_python("simulate", design = design, options = settings, seed = seed_from_r(seed))
  structure(data.frame(drawn$columns), truth = drawn$truth)
}

seed_from_r <- function(seed) if (is.null(seed)) sample.int(.Machine$integer.max, 1) else seed
