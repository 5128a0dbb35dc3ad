# Times one R peer per request. Reads a case's name from standard input, and answers with the
# seconds and the estimates. The gmm peers get their matrices ready-made, outside the timing.
suppressPackageStartupMessages({
  library(gmm)
  library(plm)
  library(pscl)
})

folder <- commandArgs(trailingOnly = TRUE)[1]
read_long <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
wide <- function(long, name) matrix(long[[name]], ncol = length(unique(long$period)), byrow = TRUE)

zip_long <- read_long("zip")
linear_long <- read_long("linear")

psi_moments <- local({
  y <- wide(zip_long, "y")
  x <- wide(zip_long, "x")
  w <- wide(zip_long, "w")
  last <- ncol(y)
  now <- y[, -1]
  before <- y[, -last]
  dx <- x[, -1] - x[, -last]
  dw <- w[, -1] - w[, -last]
  pairs_now <- now^2 - now
  pairs_before <- before^2 - before
  cross <- now * before
  residual_of <- c(seq_len(last - 1), rep(seq_len(last - 1), seq_len(last - 1)))
  z <- cbind(dw, x[, sequence(seq_len(last - 1))])
  function(theta, data) {
    h <- tanh(-theta[2] * dw / 2)
    ratio <- exp(-theta[1] * dx)
    psi <- (h - 1) * ratio * ratio * pairs_now + (h + 1) * pairs_before - 2 * h * ratio * cross
    z * psi[, residual_of]
  }
})

qd_moments <- local({
  long <- read_long("feedback")
  y <- wide(long, "y")
  x <- wide(long, "x")
  t <- 3:ncol(y)
  now <- y[, t]
  before <- y[, t - 1]
  earlier <- y[, t - 2]
  dx <- x[, t] - x[, t - 1]
  z <- cbind(matrix(1, nrow(y), length(t)), earlier, x[, t - 1], x[, t - 2])
  function(theta, data) {
    s <- (now - theta[1] * before) * exp(-theta[2] * dx) - (before - theta[1] * earlier)
    z * as.vector(s)
  }
})

units <- matrix(0, length(unique(zip_long$unit)))
with_errors <- function(fit, errors = vcov) {
  errors(fit)
  coef(fit)
}
two_step <- function(moments, start) {
  with_errors(gmm(moments, units, start, vcov = "iid", centeredVcov = FALSE))
}
cases <- list(
  psi_gmm = function() two_step(psi_moments, c(0.5, -0.5)),
  psi_el = function() with_errors(gel(psi_moments, units, c(0.5, -0.5))),
  negbin = function() with_errors(zeroinfl(y ~ x | w, zip_long, dist = "negbin")),
  pooled_zip = function() with_errors(zeroinfl(y ~ x | w, zip_long)),
  qd = function() two_step(qd_moments, c(0.5, 0.5)),
  pgmm = function() {
    with_errors(pgmm(y ~ lag(y, 1) | lag(y, 2:99), linear_long,
      index = c("unit", "period"), effect = "individual", model = "twosteps"
    ), vcovHC)
  }
)

requests <- file("stdin", "r")
while (length(name <- readLines(requests, 1))) {
  seconds <- system.time(estimates <- cases[[name]]())[["elapsed"]]
  cat(seconds, format(estimates, digits = 15), "\n")
  flush(stdout())
}
