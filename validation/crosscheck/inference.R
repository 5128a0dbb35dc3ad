# The tests and other numbers that follow a fit of a moment model. Each function returns a named
# list. `s` holds the case, its `spec` and `model`, the `fit`, its `vcov` and its last `weight`.

# Stock and Wright's S and Kleibergen's K.
s_and_k <- function(model, theta) {
  g <- model$moments(theta)
  weighted <- solve(crossprod(g), colSums(g))
  slopes <- sapply(model$slopes(theta), function(slope) colSums(slope * drop(1 - g %*% weighted)))
  score <- crossprod(slopes, weighted)
  list(
    S = sum(colSums(g) * weighted),
    K = drop(crossprod(score, solve(crossprod(slopes, solve(crossprod(g), slopes)), score)))
  )
}

whole_vector_tests <- function(s) {
  gap <- c(s$fit$theta - s$start, s$fit$time_effects)
  wald <- list(Wald = drop(gap %*% solve(s$reported_vcov, gap)))
  if (length(s$fit$time_effects)) wald else c(wald, s_and_k(s$model, s$start))
}

overidentification <- function(s) {
  if (!s$df) {
    return(list())
  }
  g <- s$model$moments(s$fit$theta)
  found <- list(J = s$fit$j, BIC = s$fit$j - s$df * log(nrow(g)), AIC = s$fit$j - 2 * s$df)
  found$HQIC <- s$fit$j - 2.1 * s$df * log(log(nrow(g)))
  if (s$is_gel) {
    g <- g %*% t(chol(s$weight))
    lambda <- gel_multipliers(g, s$case$method)$lambda
    found <- c(found, LR = s$fit$ratio, LM = sum((g %*% lambda)^2))
  }
  found
}

# A moment that the fit did not use: each group's `sums`, and the `slope` of their total.
extra_moment <- function(s, sums, slope, total = sum(sums)) {
  g <- s$model$moments(s$fit$theta)
  errors <- -g %*% t(sensitivity(s$model, s$fit$theta, s$weight)) / nrow(g)
  variance <- sum(sums^2) + 2 * sum(sums * errors %*% slope) + drop(slope %*% s$vcov %*% slope)
  total / sqrt(variance)
}

# The residual that M1 and M2 test, as units by periods; and each unit's weight and group.
serial_parts <- function(spec) {
  d <- wide_data(spec)
  every <- function(theta) {
    inputs <- residual_inputs(theta, d, setting(spec, "dispersion", 0))
    lapply(residual_formulas[residuals_of_set(spec$moments)], function(formula) formula(inputs))
  }
  present <- Reduce(`|`, lapply(every(numeric(d$p + length(d$x) + length(d$w) + 1)), is.finite))
  list(
    residual = function(theta) every(theta)[[1]], used = rowSums(present) > 0,
    weights = rowSums(d$weights * present) / rowSums(present),
    group = setting(d, "cluster", seq_len(nrow(present)))
  )
}

# DynamicPoisson weighs each change as its moments do, and takes out any time effects.
dynamic_serial_tests <- function(s) {
  d <- dynamic_data(s$spec)
  made <- dynamic_instruments(s$spec, d)
  ratio <- dynamic_ratio(d, made)
  r <- ratio(s$fit$theta)
  following <- function(m) or_zero(back(m, -1))
  paired <- d$usable * following(1 * d$usable)
  total <- function(m) colSums(paired * made$weight * m)
  size <- total(made$effect) * (made$net + c(made$net[-1], 0)) / 2
  factor <- function(m) if (s$spec$timed) by_period(or_zero(total(m) / size), r) else 1
  change_in <- function(m) paired * (following(m) * factor(r) - m * factor(following(r)))
  root <- sqrt(made$precision)
  lapply(c(M1 = 1, M2 = 2), function(order) {
    earlier <- or_zero(back(change_in(r) * root, order)) * root * d$weights
    both <- paired * (r + following(r))
    mean <- or_zero(colSums(earlier * both) / total(both)) * s$spec$timed
    multiplier <- earlier - made$weight * by_period(mean, r)
    slopes <- lapply(complex_slopes(ratio, s$fit$theta), change_in)
    sums <- rowsum(rowSums(change_in(r) * multiplier), d$group)
    extra_moment(s, drop(sums), vapply(slopes, function(one) sum(one * multiplier), 0))
  })
}

# With groups, each is a moment of its own: adjacent periods, with an earlier change as instrument.
grouped_serial_tests <- function(s) {
  d <- dynamic_data(s$spec)
  made <- dynamic_instruments(s$spec, d)
  ratio <- dynamic_ratio(d, made)
  r <- ratio(s$fit$theta)
  following <- function(m) or_zero(back(m, -1))
  paired <- d$usable * following(1 * d$usable)
  paired <- paired * (team_sums(paired, d$team) > 1)
  a <- paired * made$weight
  total <- function(m) team_sums(a * m, d$team) / pmax(team_sums(a * made$effect, d$team), 1e-300)
  net <- by_period(made$net, r)
  divisor <- function(r) {
    sum(a * (r * following(net) + following(r) * net)) /
      sum(2 * a * made$effect * net * following(net))
  }
  change_in <- function(r) paired * (r * total(following(r)) - following(r) * total(r)) / divisor(r)
  scale <- sqrt(made$precision) * 2 / (net + following(net))
  twice <- counted_twice(d)
  lapply(c(M1 = 1, M2 = 2), function(order) {
    z <- paired * or_zero(back(change_in(r) * scale, order)) * scale * d$weights
    direct <- rowSums(z * change_in(r))
    of_z <- function(m) team_sums(z * m, d$team) / pmax(team_sums(a * made$effect, d$team), 1e-300)
    through <- rowSums(a * (following(r) * of_z(r) - r * of_z(following(r)))) / divisor(r)
    share <- twice * made$share / max(sum(twice * made$share), 1e-300)
    sums <- rowsum(direct + twice * through - share * sum(twice * direct), d$group)
    slopes <- complex_slopes(function(theta) sum(z * change_in(ratio(theta))), s$fit$theta)
    extra_moment(s, drop(sums), unlist(slopes))
  })
}

serial_tests <- function(s) {
  parts <- serial_parts(s$spec)
  r <- parts$residual(s$fit$theta)
  slopes <- complex_slopes(parts$residual, s$fit$theta)
  lapply(c(M1 = 1, M2 = 2), function(order) {
    earlier <- back(r, order) * parts$weights
    slope <- vapply(slopes, function(one) sum((one * earlier)[!is.na(r)], na.rm = TRUE), 0)
    sums <- rowsum(rowSums(r * earlier, na.rm = TRUE)[parts$used], parts$group[parts$used])
    if (any(sums != 0)) extra_moment(s, drop(sums), slope)
  })
}

# Cragg and Donald's statistic, from searches over all directions that start at random.
rank_test <- function(s) {
  theta <- if (s$case$method == "onestep") s$second else s$fit$theta
  weight <- inverse(covariance_of_moments(s$model, theta))
  # In this basis the derivatives are orthonormal, or the searches would stall in narrow valleys.
  basis <- search_basis(s$model, theta, weight, rep(TRUE, length(theta)))
  raw <- s$model$slopes(theta)
  slopes <- lapply(seq_along(theta), function(j) linear_index(raw, basis[, j], 0))
  slopes <- lapply(slopes, function(slope) slope / sqrt(sum(slope^2)))
  totals <- sapply(slopes, colSums)
  pairs <- expand.grid(a = seq_along(slopes), b = seq_along(slopes))
  products <- mapply(function(a, b) crossprod(slopes[[a]], slopes[[b]]), pairs$a, pairs$b)
  criterion <- function(direction) {
    total <- totals %*% direction
    omega <- matrix(products %*% (direction[pairs$a] * direction[pairs$b]), nrow(totals))
    tryCatch(drop(crossprod(total, inverse(omega) %*% total)), error = function(error) Inf)
  }
  set.seed(1)
  found <- replicate(20, optim(rnorm(length(slopes)), criterion, method = "BFGS")$value)
  list(rank = min(found))
}

# The same model without the suspect moments, weighed at the point where the whole one was.
difference_test <- function(s) {
  smaller <- s$spec
  if (is.null(s$case$instruments)) {
    smaller$moments <- s$case$nested
  } else {
    smaller$instruments[[2]]$low <- 2
  }
  model <- moment_model(smaller)
  weight <- inverse(covariance_of_moments(model, s$fit$earlier))
  list(difference = s$fit$j - gmm_step(model, s$fit$theta, weight)$value)
}

# The minimum of CUE or EL over the other coefficients, with one held at `value`.
concentrated <- function(s, position, value, method) {
  whole <- function(others) append(others, value, position - 1)
  held <- list(
    moments = function(others) s$model$moments(whole(others)),
    slopes = function(others) s$model$slopes(whole(others))[-position], bounded = FALSE
  )
  moved <- s$vcov[, position] / s$vcov[position, position] * (value - s$fit$theta[position])
  found <- gel_step(held, (s$fit$theta + moved)[-position], method)
  list(theta = whole(found$theta), value = found$value)
}

# Tests that the slope of x is 0.5, and the piece of its 95% set that holds the estimate.
slope_tests <- function(s) {
  at <- function(value) s_and_k(s$model, concentrated(s, 2, value, "cue")$theta)
  margin <- function(value) {
    found <- at(value)
    rest <- pchisq(found$S - found$K, s$df, lower.tail = FALSE)
    log(min(pchisq(found$K, 1, lower.tail = FALSE) / 0.8, rest / 0.2) / 0.05)
  }
  end <- function(side) {
    inside <- s$fit$theta[2]
    step <- side * sqrt(s$vcov[2, 2])
    while (margin(inside + step) > 0) inside <- inside + step
    uniroot(margin, sort(inside + c(0, step)), tol = 1e-7)$root
  }
  ratio <- concentrated(s, 2, 0.5, "el")$value - gel_step(s$model, s$fit$theta, "el")$value
  c(
    setNames(at(0.5), c("S for x", "K for x")),
    list(`EL ratio for x` = ratio, `lower end for x` = end(-1), `upper end for x` = end(1))
  )
}

dispersion_test <- function(s) {
  found <- concentrated(s, length(s$fit$theta), 0, "cue")
  list(`K for the dispersion` = s_and_k(s$model, found$theta)$K)
}

# For the conditional ZIP moments, with the binomial's mean and variance summed term by term.
split_test <- function(s) {
  spec <- s$spec
  pairs <- row_pairs(spec)
  change_in <- function(values) values[pairs$row.x] - values[pairs$row.y]
  dx <- sapply(spec$x, change_in)
  y <- spec$y[pairs$row.x]
  n <- y + spec$y[pairs$row.y]
  p <- plogis(drop(dx %*% s$fit$theta[seq_along(spec$x)]) + change_in(spec$offset))
  excess <- skew <- lost <- 0 * y
  for (j in which(y > 0 & y < n & n > 2)) {
    k <- seq_len(n[j] - 1)
    chance <- proportions(dbinom(k, n[j], p[j]))
    central <- function(power) sum((k - sum(k * chance))^power * chance)
    size <- central(2) + 1 / 4
    excess[j] <- ((y[j] - sum(k * chance))^2 - central(2)) / size
    skew[j] <- central(3) / size
    lost[j] <- central(2)^2 / size
  }
  weight <- spec$weights[pairs$row.x]
  group <- setting(spec, "cluster", spec$unit)[pairs$row.x]
  own <- seq_along(spec$x)
  total <- sum(weight * excess) + sum(crossprod(dx, weight * lost * dx) * s$vcov[own, own])
  slope <- c(-colSums(dx * weight * skew), numeric(length(spec[["w"]])))
  capped <- drop(rowsum(weight * pmin(excess, 24), group))
  list(equidispersion = extra_moment(s, capped, slope, total))
}

# Hall and Horowitz's resamples. The case lists the clusters that each one draws.
bootstrap_draws <- function(s) {
  centre <- colMeans(s$model$moments(s$fit$theta))
  draws <- apply(s$case$resamples + 1, 1, function(drawn) {
    resample <- list(
      moments = function(theta) sweep(s$model$moments(theta)[drawn, ], 2, centre),
      slopes = function(theta) lapply(s$model$slopes(theta), function(slope) slope[drawn, ]),
      bounded = FALSE
    )
    solve_moments(resample, s$case$method, "classical", s$one, list(s$fit$theta), FALSE)$theta[2]
  })
  setNames(as.list(draws), paste("bootstrap draw", seq_along(draws)))
}

# With one lag: the first regressor's effect at once, and the size of the predictions.
effects_and_predictions <- function(s) {
  theta <- s$fit$theta
  has_effect <- !s$spec$moments %in% c("additive", "multiplicative")
  slope <- 3 - has_effect
  gradient <- replace(numeric(nrow(s$reported_vcov)), c(1, slope), c(-theta[slope], 1 - theta[1]))
  d <- wide_data(s$spec)
  v <- residual_inputs(theta, d, 0)
  if (length(solved <- s$fit$time_effects)) {
    v$mu <- v$mu * by_period(exp(c(numeric(ncol(v$mu) - length(solved)), solved)), v$mu)
  }
  total <- function(values) rowSums((values * d$weights) * !is.na(v$u * v$mu), na.rm = TRUE)
  effect <- if (has_effect) pmax(total(v$u) / total(v$mu), 0) else 1
  predicted <- theta[1] * v$y1 + effect * v$mu
  # A period before the base has no time effect.
  if (s$spec$timed) predicted[, seq_len(setting(s$case, "base", 2) - 1)] <- NA
  short_run <- list(
    `short-run effect` = (1 - theta[1]) * theta[slope],
    `its s.e.` = sqrt(drop(gradient %*% s$reported_vcov %*% gradient))
  )
  size <- list(`root mean square prediction` = sqrt(mean(predicted^2, na.rm = TRUE)))
  # Explosive feedback has no steady state at which to measure an effect.
  c(if (theta[1] < 1) short_run, size)
}

after_the_fit <- function(case, spec, fit, start, factor) {
  model <- moment_model(spec)
  is_gel <- case$method %in% c("cue", "el", "et")
  one <- first_step_weight(model, case$first_weight, nrow(model$moments(start)))
  s <- list(
    case = case, spec = spec, model = model, fit = fit, start = start, is_gel = is_gel, one = one,
    vcov = matrix(fit$vcov, length(start)), df = fit$n_moments - length(start)
  )
  s$reported_vcov <- factor^2 * as_square(setting(fit, "whole_vcov", fit$vcov))
  efficient <- inverse(covariance_of_moments(model, if (is_gel) fit$theta else fit$earlier))
  s$weight <- if (case$method == "onestep") one else efficient
  if (case$method == "onestep") s$second <- gmm_step(model, fit$theta, efficient)$theta
  wanted <- c(
    whole_vector_tests, overidentification, rank_test,
    switch(if (is.null(spec$group)) spec$moments else "grouped",
      conditional = split_test, dynamic = dynamic_serial_tests, grouped = grouped_serial_tests,
      hurdle = NULL, serial_tests
    ),
    if (!is.null(case$suspect)) difference_test,
    if (isTRUE(case$invert)) slope_tests,
    if (isTRUE(is.na(spec$dispersion))) dispersion_test,
    if (!is.null(case$resamples)) bootstrap_draws,
    if (setting(spec, "feedback", 0) == 1 && is.null(spec$group)) effects_and_predictions
  )
  do.call(c, lapply(wanted, function(test) test(s)))
}
