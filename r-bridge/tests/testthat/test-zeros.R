test_that("the hurdle's zero part is survival's conditional logit", {
  needs_python()
  skip_if_not_installed("survival")
  d <- panel()
  d$y <- d$y * rbinom(nrow(d), 1, plogis(1 + d$x))
  fit <- fixed_effects_hurdle(y ~ x | x + factor(year), d, index = keys, names = "R")
  strata <- survival::strata
  right <- survival::coxph(
    survival::Surv(rep(1, nrow(d)), y == 0) ~ x + factor(year) + strata(firm), d,
    method = "exact"
  )
  expect_equal(coef(fit)[paste0("zero_", names(coef(right)))], coef(right),
    tolerance = 1e-6, ignore_attr = TRUE
  )
  on_mean <- coef(fit)[["count_x"]] - coef(fit)[["zero_x"]] * mean(d$y == 0)
  expect_equal(elasticities(fit, of = "mean")$estimate[1], on_mean)
})

test_that("the negative binomial is pscl's", {
  needs_python()
  skip_if_not_installed("pscl")
  d <- pscl::bioChemists
  right <- pscl::zeroinfl(art ~ fem + ment | ment, d, dist = "negbin", reltol = 1e-15)
  fit <- pooled_zip(art ~ fem + ment | ment, d, distribution = "negbin", vcov = "ml", names = "R")
  expect_equal(coef(fit), c(coef(right), dispersion = 1 / right$theta), tolerance = 1e-5)
  expect_equal(vcov(fit)[1:5, 1:5], vcov(right), tolerance = 1e-4)
  expect_equal(AIC(fit), AIC(right))
  for (type in c("response", "count", "zero")) {
    expect_equal(predict(fit, type = type), predict(right, type = type), tolerance = 1e-5)
  }
  expect_equal(residuals(fit, "pearson"), residuals(right, "pearson"), tolerance = 1e-5)
})
