# Fit the suite's cases from their long tables, in an R that has no Python.
# Usage: Rscript run.R FOLDER CODE, where FOLDER holds cases.json and the tables, and CODE is the
# folder of the moment functions.
suppressPackageStartupMessages(library(plm))

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
for (file in list.files(arguments[2], full.names = TRUE)) source(file)

columns_of <- function(terms, data) {
  design <- model.matrix(reformulate(terms), data)[, -1, drop = FALSE]
  lapply(seq_len(ncol(design)), function(j) design[, j])
}

errors <- function(found) sqrt(diag(matrix(found$vcov, length(found$theta))))

with_presample_mean <- function(data, last) {
  early <- data$period <= last
  means <- tapply(data$y[early], data$unit[early], mean)[as.character(data$unit)]
  data$log_mean <- ifelse(means > 0, log(means), 0)
  data$zero_mean <- 1 * (means == 0)
  data$excluded <- early
  data[!is.na(means), ]
}

moment_case <- function(case, data) {
  settings <- case$settings
  x <- case$x
  if (!is.null(case$presample_until)) {
    data <- with_presample_mean(data, case$presample_until)
    x <- c(x, "log_mean", if (any(data$zero_mean == 1)) "zero_mean")
  }
  in_levels <- settings$moments %in% c("additive", "multiplicative")
  estimated <- grepl("cn$", settings$moments) && is.null(settings$dispersion)
  if (estimated) settings$dispersion <- NA
  regressors <- columns_of(x, data)
  spec <- c(settings, list(
    unit = data$unit, period = data$period, y = data$y, excluded = data$excluded,
    x = c(if (in_levels) list(rep(1, nrow(data))), regressors), regressors = regressors,
    w = if (length(case$w)) columns_of(case$w, data),
    demean = estimated || grepl("^(wooldridge|pr|sa)", settings$moments)
  ))
  spec$terms <- Map(function(values, role) list(values = values, role = role),
    regressors[seq_along(case$roles)], case$roles
  )
  fit <- function(vcov) fit_moments(spec, case$method, vcov, case$first_weight, list(case$start))
  robust <- fit("robust")
  list(
    estimate = robust$theta, robust = errors(robust),
    classical = errors(if (case$method %in% c("twostep", "iterated")) fit("classical") else robust),
    statistics = list(J = robust$j, LR = robust$ratio), converged = robust$converged
  )
}

zip_case <- function(case, data) {
  ones <- list(rep(1, nrow(data)))
  spec <- list(
    y = data$y, offset = 0 * data$y, zero_offset = 0 * data$y, clusters = list(data$unit),
    x = c(ones, columns_of(case$x, data)), w = c(ones, columns_of(case$w, data))
  )
  fit <- fit_zip(spec, "classical")
  list(
    estimate = fit$theta, classical = errors(fit), robust = errors(fit_zip(spec, "robust")),
    statistics = list(`log-likelihood` = fit$loglik), converged = fit$converged
  )
}

pgmm_case <- function(case, data) {
  fit <- pgmm(as.formula(case$formula), data,
    index = c("unit", "period"), effect = case$effect, model = case$model
  )
  robust <- vcovHC(fit)
  two_steps <- case$model == "twosteps"
  serial <- function(order) drop(mtest(fit, order, robust)$statistic)
  list(
    estimate = coef(fit), robust = sqrt(diag(robust)),
    classical = sqrt(diag(if (two_steps) vcov(fit) else robust)),
    statistics = list(J = if (two_steps) sargan(fit)$statistic, M1 = serial(1), M2 = serial(2)),
    converged = TRUE
  )
}

glm_case <- function(case, data) {
  data <- data[ave(data$y, data$unit) > 0, ]
  fit <- glm(reformulate(c(case$x, "factor(unit)"), "y"), poisson, data,
    control = list(epsilon = 1e-13, maxit = 100)
  )
  slopes <- 1 + seq_along(case$x)
  covariance <- sandwich::vcovCL(fit, cluster = data$unit, type = "HC0", cadjust = FALSE)
  list(
    estimate = coef(fit)[slopes], robust = sqrt(diag(covariance))[slopes],
    converged = fit$converged
  )
}

fitters <- list(gmm = moment_case, zeroinfl = zip_case, pgmm = pgmm_case, glm = glm_case)
cases <- jsonlite::fromJSON(file.path(folder, "cases.json"), simplifyDataFrame = FALSE)
results <- lapply(cases, function(case) {
  data <- read.csv(file.path(folder, case$table))
  tryCatch(
    suppressWarnings(fitters[[case$fitter]](case, data)),
    error = function(error) list(error = conditionMessage(error))
  )
})
jsonlite::write_json(results, file.path(folder, "results.json"), digits = NA, na = "null")
