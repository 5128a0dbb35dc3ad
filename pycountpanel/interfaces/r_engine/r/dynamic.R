# DynamicPoisson, from the formulas in docs/dynamic-poisson.md.
#
# Beside unit, period, y, x and feedback, `spec` holds `terms` (the regressors and then the offsets,
# each with its values and role), `outside` (further instruments) and `timed`. The matrices here
# are units by rows: a unit's rows are moved to the left, so that gaps leave no holes.

earlier_sums <- function(m) or_zero(m) %*% upper.tri(diag(ncol(m)))
later_sums <- function(m) or_zero(m) %*% lower.tri(diag(ncol(m)))

carried_forward <- function(m) {
  for (j in seq_len(ncol(m))[-1]) m[, j] <- ifelse(is.na(m[, j]), m[, j - 1], m[, j])
  m
}

# Poisson with unit effects, by Newton's method on the conditional likelihood.
within_poisson_slopes <- function(y, x, offset, unit) {
  unit <- match(unit, unique(unit))
  x <- x - (rowsum(x, unit) / tabulate(unit))[unit, , drop = FALSE]
  offset <- offset - ave(offset, unit)
  factored <- qr(x, tol = 1e-9)
  kept <- sort(factored$pivot[seq_len(factored$rank)])
  slopes <- numeric(ncol(x))
  x <- x[, kept, drop = FALSE]
  shares <- function(b) {
    m <- exp(drop(x %*% b) + offset)
    m / rowsum(m, unit)[unit]
  }
  loglik <- function(b) sum(y * log(shares(b)))
  for (round in seq_len(if (ncol(x)) 40 else 0)) {
    b <- slopes[kept]
    p <- shares(b)
    deviations <- x - rowsum(p * x, unit)[unit, , drop = FALSE]
    information <- crossprod(deviations * sqrt(p * rowsum(y, unit)[unit]))
    step <- drop(inverse(information) %*% crossprod(deviations, y))
    while (max(abs(x %*% step)) > 1e-4 && !isTRUE(loglik(b + step) >= loglik(b))) step <- step / 2
    slopes[kept] <- b + step
    if (max(abs(x %*% step)) < 1e-11) {
      return(slopes)
    }
  }
  0 * slopes
}

# Least squares on two columns, with no negative coefficient.
non_negative_fit <- function(x, y) {
  fits <- lapply(list(1, 2, 1:2), function(j) {
    replace(c(0, 0), j, qr.coef(qr(x[, j, drop = FALSE], tol = 1e-5), y))
  })
  loss <- vapply(fits, function(b) if (isTRUE(all(b >= 0))) sum((y - x %*% b)^2) else Inf, 0)
  fits[[which.min(loss)]]
}

working_variance <- function(squares, linear, quadratic, rows, first) {
  mixed <- any(rows & first) && any(rows & !first)
  used <- if (mixed) rows & !first else rows
  x <- cbind(linear[used], quadratic[used])
  b <- c(1, 1)
  for (round in 1:3) {
    fitted <- drop(x %*% b)
    b <- non_negative_fit(x / fitted, squares[used] / fitted)
    b[1] <- max(b[1], 0.01 * sum(b))
  }
  variance <- b[1] * linear + b[2] * quadratic
  factor <- if (mixed) max(mean((squares / variance)[rows & first]), 1) else 1
  variance * ifelse(first, factor, 1)
}

dynamic_data <- function(spec) {
  wide <- widener(spec$unit, ave(spec$period, spec$unit, FUN = rank))
  key <- paste(spec$unit, spec$period)
  lags <- lapply(seq_len(spec$feedback), function(j) {
    wide(spec$y[match(paste(spec$unit, spec$period - j), key)])
  })
  y <- wide(replace(spec$y, as.logical(setting(spec, "excluded", FALSE)), NA))
  terms <- lapply(spec$terms, function(term) wide(term$values))
  offset <- wide(setting(spec, "offset", 0))
  complete <- !is.na(Reduce(`+`, terms, y + offset))
  usable <- complete & !is.na(Reduce(`+`, lags, 0))
  usable <- usable & rowSums(usable) > 1
  active <- rowSums(usable & or_zero(Reduce(`+`, lags, y)) > 0) > 0
  keep <- function(m) m[active, , drop = FALSE]
  list(
    y = keep(y), lags = lapply(lags, keep), terms = lapply(terms, keep), offset = keep(offset),
    x = lapply(lapply(spec$x, wide), keep), outside = lapply(lapply(spec$outside, wide), keep),
    period = keep(wide(spec$period)), usable = keep(usable), complete = keep(complete),
    weights = keep(wide(setting(spec, "weights", 1))),
    cluster = if (!is.null(spec$cluster)) rowMeans(keep(wide(spec$cluster)), na.rm = TRUE)
  )
}

# The pilot's slope for each term, and each cell's time effect.
dynamic_pilot <- function(spec, d) {
  own <- seq_along(spec$regressors)
  periods <- if (spec$timed) sort(unique(d$period[d$complete]))[-1]
  columns <- c(lapply(periods, function(t) 1 * (d$period == t)), d$terms[own])
  x <- vapply(columns, `[`, numeric(sum(d$complete)), d$complete)
  b <- within_poisson_slopes(d$y[d$complete], x, d$offset[d$complete], row(d$y)[d$complete])
  time <- array(or_zero(b[match(d$period, periods)]), dim(d$y))
  list(slopes = c(b[length(periods) + own], rep(1, length(d$terms) - length(own))), time = time)
}

dynamic_instruments <- function(spec, d, rows, later_mean) {
  pilot <- dynamic_pilot(spec, d)
  centre <- function(m) {
    overall <- mean(m, na.rm = TRUE)
    own <- if (spec$timed) tapply(m, d$period, mean, na.rm = TRUE)[as.character(d$period)] else NA
    array(ifelse(is.na(own), overall, own), dim(m))
  }
  level <- linear_index(lapply(d$terms, centre), pilot$slopes, pilot$time)
  level <- level - mean(level[d$usable])
  x <- lapply(d$terms, function(m) m - centre(m))
  roles <- vapply(spec$terms, `[[`, "", "role")
  known <- Map(function(m, role) {
    if (role == "endogenous") back(carried_forward(m)) else carried_forward(m)
  }, x, roles)
  usual <- Map(function(m, role) {
    own <- role == "predetermined"
    seen <- earlier_sums(1 * !is.na(m)) + own * !is.na(m)
    if (role == "exogenous") later_mean(m) else (earlier_sums(m) + own * or_zero(m)) / pmax(seen, 1)
  }, x, roles)
  ahead <- Map(function(k, a, role) {
    if (role == "exogenous") a else (or_zero(k) + a) / 2
  }, known, usual, roles)
  m <- exp(linear_index(x, pilot$slopes, level))
  now <- exp(linear_index(lapply(known, or_zero), pilot$slopes, level))
  later <- exp(linear_index(ahead, pilot$slopes, later_mean(level)))

  positive <- sort(d$y[which(d$y > 0)])
  scale <- positive[1 + (length(positive) - 1) %/% 20]
  y <- d$y / scale
  both <- !is.na(y * m)
  prior <- sum(m[both]) / sum(y[both])
  g0 <- if (length(d$lags)) 0.5 else 0
  carried <- if (length(d$lags)) g0 * d$lags[[1]] / scale else 0
  exposure <- earlier_sums(m * both) + now * earlier_sums(1 * (!is.na(y) & !both))
  f <- (1 - g0) * (3 + earlier_sums(y)) / (3 * prior + exposure)
  e <- carried + f * now
  settled <- f * later / (1 - g0)
  n <- later_sums(1 * d$usable)
  r <- (y - carried) / m
  variance <- working_variance(
    (r - later_mean(r))^2, e / now^2 + settled / (n * later^2),
    (e / now)^2 + (settled / later)^2 / n, rows, earlier_sums(1 * !is.na(y)) == 0
  )

  lean <- sum(rows) < 400 && any(roles[seq_along(spec$regressors)] != "exogenous")
  of_regressors <- lapply(seq_along(spec$regressors), function(j) {
    k <- known[[j]]
    list(f * k, f * usual[[j]], f * ifelse(is.na(back(k)), k, back(k)))[seq_len(3 - lean)]
  })
  periods <- sort(unique(d$period[rows]))
  columns <- c(
    if (spec$timed) lapply(periods, function(t) f * (d$period == t)) else list(f),
    if (!lean) list(1 + 0 * f, f * log(f * prior)),
    lapply(d$lags, function(lag) lag / scale / now),
    unlist(of_regressors, recursive = FALSE), lapply(d$outside, function(z) f * (z - centre(z)))
  )
  list(f = or_zero(vapply(columns, `[`, numeric(sum(rows)), rows)), variance = variance[rows])
}

# A function that gives the count, less its feedback, over the exponential of its index.
dynamic_ratio <- function(d) {
  from_mean <- function(m) m - weighted.mean(m[d$usable], d$weights[d$usable])
  x <- lapply(d$x, from_mean)
  function(theta) {
    u <- d$y - linear_index(d$lags, theta[seq_along(d$lags)], 0)
    u / exp(linear_index(x, theta[length(d$lags) + seq_along(x)], from_mean(d$offset)))
  }
}

dynamic_model <- function(spec) {
  d <- dynamic_data(spec)
  n_later <- later_sums(1 * d$usable)
  rows <- d$usable & n_later > 0
  later_mean <- function(m) later_sums(replace(m, !d$usable, 0)) / pmax(n_later, 1)
  made <- dynamic_instruments(spec, d, rows, later_mean)
  factored <- qr(made$f / sqrt(made$variance), tol = 1e-7)
  f <- made$f[, sort(factored$pivot[seq_len(factored$rank)]), drop = FALSE]
  group <- if (is.null(d$cluster)) row(rows)[rows] else d$cluster[row(rows)[rows]]
  ratio <- dynamic_ratio(d)
  residual <- function(theta) {
    r <- ratio(theta)
    (r - later_mean(r))[rows]
  }
  by_group <- function(values) rowsum(f * values * d$weights[rows] / made$variance, group)
  list(
    moments = function(theta) by_group(residual(theta)),
    slopes = function(theta) lapply(complex_slopes(residual, theta), by_group),
    gram = crossprod(f * sqrt(d$weights[rows] / made$variance)),
    bounded = FALSE
  )
}
