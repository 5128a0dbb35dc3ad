absorbed_panel <- function() {
  set.seed(1)
  d <- expand.grid(year = 1:5, firm = 1:120)
  d$industry <- factor(letters[1 + d$firm %% 4])
  d$market <- sample(7, nrow(d), TRUE)
  d$x <- rnorm(nrow(d))
  d$y <- 1 + rpois(nrow(d), exp(1 + 0.3 * d$x))
  d
}

test_that("effects after a bar give glm's fit on dummies", {
  needs_python()
  d <- absorbed_panel()
  right <- glm(y ~ x + factor(firm) + industry:factor(year) + cut(market, 3), poisson, d)
  fit <- within_poisson(y ~ x | industry^year + cut(market, 3), d, index = ~ firm + year)
  expect_equal(coef(fit), coef(right)["x"], tolerance = 1e-7)
  expect_equal(AIC(fit), AIC(right))
  expect_equal(predict(fit, d[1:9, ]), fitted(right)[1:9], tolerance = 1e-7)
  by_market <- sandwich::vcovCL(right, ~market, type = "HC0")["x", "x"]
  expect_equal(drop(sandwich::vcovCL(fit, d$market)), by_market, tolerance = 1e-5)
  plain <- iv_poisson(y ~ . | firm + industry^year, d[c("y", "x", "firm", "industry", "year")])
  fewer <- update(fit, . ~ . | . - cut(market, 3))
  expect_equal(coef(plain), coef(fewer))
  expect_equal(coef(update(update(fewer, . ~ . | 0), . ~ . | . + industry^year)), coef(fewer))
})

test_that("dynamic_poisson absorbs groups that R computes, and fixest's terms get our spelling", {
  needs_python()
  d <- absorbed_panel()
  fit <- function(formula) dynamic_poisson(formula, d, index = ~ firm + year, exogenous = "x")
  expect_equal(coef(fit(y ~ x | I(firm %% 4)^year)), coef(fit(y ~ x | industry^year)))
  expect_error(fit(y ~ x + industry^year), "goes after a |", fixed = TRUE)
  expect_error(fit(y ~ i(year, x, ref = 2)), "Treatment")
})
