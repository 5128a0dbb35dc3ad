test_that("pooled_zip gives pscl's fit", {
  needs_python()
  data("bioChemists", package = "pscl", envir = environment())
  ours <- pooled_zip(art ~ . | ., bioChemists, vcov = "classical")
  theirs <- pscl::zeroinfl(art ~ . | ., bioChemists, reltol = 1e-15)
  expect_equal(unname(coef(ours)), unname(coef(theirs)), tolerance = 1e-5)
  expect_equal(as.numeric(logLik(ours)), -1604.773, tolerance = 1e-6)
  expect_equal(predict(ours), predict(theirs), tolerance = 1e-5)
  expect_equal(residuals(ours), residuals(theirs, "response"), tolerance = 1e-5)
})

test_that("arellano_bond gives column (b) of Arellano and Bond's Table 4", {
  needs_python()
  data("EmplUK", package = "plm", envir = environment())
  fit <- arellano_bond(
    log(emp) ~ lag(log(emp), 1:2) + lag(log(wage), 0:1) + log(capital) + lag(log(output), 0:1),
    EmplUK, keys,
    time_effects = TRUE
  )
  expect_equal(round(unname(coef(fit)[1:3]), 3), c(0.474, -0.053, -0.513))
  expect_equal(j_test(fit)$df, 25)
})

test_that("within_poisson is glm with unit dummies", {
  needs_python()
  d <- panel()
  dummies <- glm(y ~ x + factor(firm), poisson, d)
  expect_equal(coef(within_poisson(y ~ x, d, keys)), coef(dummies)["x"], tolerance = 1e-6)
})

test_that("model and fit keywords arrive together", {
  needs_python()
  d <- panel()
  fit <- count_panel(y ~ x, d, keys,
    feedback = 1, instruments = ~ gmm(y, 2:Inf) + gmm(x, 1:2), collapse = TRUE, method = "el",
    start = c(x = 0.4)
  )
  expect_equal(fit$n_moments, 4 + 2 + 4)
  expect_equal(sum(fit$implied_probabilities), 1)
  expect_named(coef(presample_mean(y ~ x, d, keys, presample_until = 2003))[1:3],
    c("Intercept", "x", "log(presample_mean)")
  )
  d$w <- rnorm(nrow(d))
  d$y <- d$y * rbinom(nrow(d), 1, 0.8)
  expect_named(coef(fixed_effects_zip(y ~ x | w, d, keys)), c("count_x", "zero_w"))
})

test_that("Python's errors and warnings are conditions with the same text", {
  needs_python()
  d <- panel()
  expect_error(count_panel(y ~ x, rbind(d, d[1, ]), keys),
    "firm 1 appears twice in year 2001",
    class = "pycountpanel_DataError"
  )
  d$income <- d$x
  expect_error(count_panel(y ~ incme, d, keys), "Did you mean 'income'")
  d$size <- d$firm %% 7
  expect_warning(count_panel(y ~ x + size, d, keys), "size: it is absorbed",
    class = "pycountpanel_CollinearityWarning"
  )
})

test_that("dynamic_poisson takes roles and outside instruments", {
  needs_python()
  d <- panel()
  d$w <- rnorm(nrow(d))
  d$z <- rnorm(nrow(d))
  fit <- dynamic_poisson(y ~ x + w, d, keys, extra_instruments = ~z)
  expect_equal(fit$n_moments, 4 + 2 * 3 + 1)
  stronger <- update(fit, exogenous = c("x", "w"))
  expect_equal(difference_test(stronger, fit)$df, 4)
  expect_lt(abs(coef(stronger)[["x"]] - 0.5), 3 * stronger$std_errors[["x"]])
})

test_that("the conditional ZIP estimator and its test reach R", {
  needs_python()
  d <- panel()
  d$w <- rnorm(nrow(d))
  d$y <- d$y * rbinom(nrow(d), 1, plogis(1 - d$w))
  fit <- fixed_effects_zip(y ~ x | w, d, keys, moments = "conditional", pairs = "all")
  expect_lt(max(abs(coef(fit) - c(0.5, 1)) / fit$std_errors), 3)
  expect_equal(equidispersion_test(fit)$stat, fit$tests$poisson$stat)
})
