# Pooled ZIP by pscl::zeroinfl. `spec` holds y, offset, zero_offset, and the lists x, w and
# clusters. Optional: weights, excluded.

fit_zip <- function(spec, vcov) {
  x <- do.call(cbind, spec$x)
  w <- do.call(cbind, spec$w)
  rows <- complete.cases(x, w, spec$y, spec$offset, spec$zero_offset) &
    !setting(spec, "excluded", FALSE)
  # Orthonormal columns let pscl's optimiser reach full precision, whatever the regressors' units.
  basis_of <- function(columns) {
    triangle <- qr.R(qr(columns[rows, , drop = FALSE], tol = 0))
    backsolve(triangle, diag(sqrt(sum(rows)), ncol(columns)))
  }
  bases <- list(basis_of(x), basis_of(w))
  data <- data.frame(y = spec$y, count_offset = spec$offset, zero_offset = spec$zero_offset)
  data$weight <- setting(spec, "weights", 1)
  data$x <- x %*% bases[[1]]
  data$w <- w %*% bases[[2]]
  basis <- block_diagonal(bases)
  fit <- pscl::zeroinfl(
    y ~ 0 + x + offset(count_offset) | 0 + w + offset(zero_offset), data[rows, ],
    weights = weight,
    control = pscl::zeroinfl.control(reltol = 1e-16, ndeps = rep(1e-5, ncol(basis)))
  )
  covariance <- if (vcov == "classical") {
    stats::vcov(fit)
  } else {
    sandwich::vcovCL(fit,
      cluster = data.frame(spec$clusters)[rows, ], type = "HC0", cadjust = FALSE, multi0 = FALSE
    )
  }
  list(
    theta = drop(basis %*% coef(fit)), vcov = as.vector(basis %*% covariance %*% t(basis)),
    loglik = fit$loglik, converged = fit$converged
  )
}
