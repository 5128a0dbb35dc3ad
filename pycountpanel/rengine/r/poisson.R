# The covariances of a plain Poisson fit that treat rows one by one: the inverse information, and
# the sandwich for `clusters` that need not nest the units.

poisson_vcov <- function(spec, theta, clusters) {
  x <- do.call(cbind, spec$x)
  rows <- complete.cases(x, spec$y, spec$offset) & !setting(spec, "excluded", FALSE)
  weights <- rep_len(setting(spec, "weights", 1), length(rows))[rows]
  x <- x[rows, , drop = FALSE]
  y <- spec$y[rows]
  mu <- exp(drop(x %*% theta) + spec$offset[rows])
  if (spec$moments == "within") {
    total <- function(values) ave(weights * values, spec$unit[rows], FUN = sum)
    x <- x - apply(x * mu, 2, total) / total(mu)
    mu <- mu * total(y) / total(mu)
  }
  bread <- inverse(crossprod(x, weights * mu * x))
  if (!length(clusters)) {
    return(bread)
  }
  meat <- function(groups) crossprod(rowsum(weights * (y - mu) * x, groups[rows]))
  ways <- Reduce(`+`, lapply(clusters, meat))
  if (length(clusters) == 2) ways <- ways - meat(do.call(paste, unname(clusters)))
  bread %*% ways %*% bread
}
