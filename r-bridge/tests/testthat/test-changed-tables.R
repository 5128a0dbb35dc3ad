changing_table <- function() {
  d <- panel()
  d$g <- d$firm %% 30
  d$z <- replace(rnorm(nrow(d)), 1:40, NA)
  d$kind <- factor(sample(c("low", "mid", "high"), nrow(d), TRUE), c("low", "mid", "high"))
  d
}

reloaded <- function(fit, data = NULL) {
  file <- withr::local_tempfile()
  save_fit(fit, file)
  load_fit(file, data)
}

test_that("a cluster that the changed table no longer shares with the fit is warned of, once", {
  needs_python()
  skip_if_not_installed("sandwich")
  d <- changing_table()
  fit <- iv_poisson(y ~ log(x + 9), d)
  held <- vcov(iv_poisson(y ~ log(x + 9), d, cluster = ~g))
  d$g <- d$g %% 5
  expect_equal(vcov(fit, cluster = ~g), vcov(update(fit, cluster = ~g)))
  d <- d[order(d$x), ]
  expect_warning(expect_equal(vcov(fit, cluster = ~g), held), "the g that the fit holds")
  expect_length(capture_warnings(sandwich::vcovCL(fit, ~g)), 1)
  d$g <- sort(d$firm %% 30) # the same values, in other rows
  expect_warning(vcov(fit, cluster = ~g), "that the fit holds")
  d$g <- d$firm %% 30
  d$y[1] <- 99
  expect_no_warning(expect_equal(vcov(fit, cluster = ~g), held))
  d$later <- d$year
  expect_error(vcov(fit, cluster = ~later), "rows of `d` have changed")
  expect_error(sandwich::vcovCL(fit, ~later), "rows of `d` have changed")
})

test_that("augment refuses rows that have moved", {
  needs_python()
  skip_if_not_installed("broom")
  d <- changing_table()
  fit <- iv_poisson(y ~ x + kind, d, names = "R")
  same <- broom::augment(fit, data = transform(d, g = 1, kind = as.character(kind)))
  expect_equal(same$.fitted + same$.resid, d$y)
  expect_error(broom::augment(fit, data = d[order(d$x), ]), "newdata")
  expect_error(broom::augment(fit, data = d[order(d$x), keys]), "newdata")
})

test_that("a loaded fit has its names, clusters, weights and predictions", {
  needs_python()
  d <- changing_table()
  fit <- iv_poisson(y ~ kind + I(x^2) + I(x > 0), d,
    names = "R", subset = year > 2001, weights = year - 2000
  )
  expect_equal(coef(reloaded(fit)), coef(fit))
  for (table in list(d, transform(d, kind = as.integer(kind)))) {
    loaded <- reloaded(fit, table)
    expect_equal(vcov(loaded, cluster = ~g), vcov(fit, cluster = ~g))
    expect_equal(predict(loaded, table[1:4, ]), predict(fit, d[1:4, ]))
  }
  expect_equal(deviance(loaded), deviance(fit))
  shown <- find_formula.pycountpanel_fit(loaded)$conditional
  expect_setequal(all.vars(shown), c("y", "kind", "x"))
  expect_true("factor(kind)" %in% labels(terms(shown)))
  expect_error(predict(loaded, data.frame(x = 1, kind = "other")), "never saw")
  expect_error(predict(loaded, data.frame(x = 1)), "needs the column kind")
})

test_that("a loaded fit runs no code from its file", {
  needs_python()
  d <- changing_table()
  fit <- iv_poisson(y ~ cut(x, 3), d)
  expect_warning(loaded <- reloaded(fit, model.frame(fit)), "table alone")
  expect_error(predict(loaded, d[1:2, ]), "Only R can compute cut")
  loaded$formula <- "{stop('ran'); y ~ x}"
  expect_error(formula(loaded), "not one that R can read")
})

test_that("waldtest drops terms from the data that the fit holds", {
  needs_python()
  skip_if_not_installed("lmtest")
  d <- changing_table()
  fit <- iv_poisson(y ~ z + x + kind, d,
    subset = firm > 3, weights = year - 2000, offset = log(d$firm), cluster = d$g
  )
  smaller <- update(fit, . ~ . - z, subset = firm > 3 & !is.na(z))
  short <- iv_poisson(y ~ x, d)
  parts <- lapply(split(d, d$kind), iv_poisson, formula = y ~ z + x)
  d <- d[order(d$x), ]
  expect_no_warning(test <- lmtest::waldtest(fit, . ~ . - z, . ~ . - x))
  expect_equal(test$Chisq[-1], c(wald_test(fit, "z = 0")$stat, wald_test(smaller, "x = 0")$stat))
  expect_equal(lmtest::waldtest(parts$low, "z")$Chisq[2], wald_test(parts$low, "z = 0")$stat)
  expect_error(lmtest::waldtest(parts$low, . ~ . + year), "cannot be run again.*wald_test")
  expect_error(lmtest::waldtest(short, . ~ . + z), "have changed since the fit.*wald_test")
})

test_that("waldtest drops a term that has a role", {
  needs_python()
  skip_if_not_installed("lmtest")
  for (exogenous in list(c("x", "z"), "z", ~ x + z)) {
    fit <- suppressWarnings(
      dynamic_poisson(y ~ x + z, changing_table(), ~ firm + year, exogenous = exogenous)
    )
    test <- suppressWarnings(lmtest::waldtest(fit, "z"))
    expect_equal(test$Chisq[2], wald_test(fit, "z = 0")$stat)
  }
})

test_that("clusters replace the inverse information, and tidy names the parts", {
  needs_python()
  skip_if_not_installed("broom")
  d <- changing_table()
  d$y[d$firm %% 3 == 0] <- 0
  fit <- iv_poisson(y ~ x, d, vcov = "ml")
  expect_equal(vcov(fit, cluster = ~g), vcov(iv_poisson(y ~ x, d, cluster = ~g)))
  expect_error(vcov(fit, vcov = "ml", cluster = ~g), "cannot honour")
  zip <- pooled_zip(y ~ x | 1, d, vcov = "classical")
  expect_equal(vcov(zip, ~g), vcov(pooled_zip(y ~ x | 1, d, cluster = ~g)))
  expect_equal(broom::tidy(zip)$component, c("conditional", "conditional", "zero_inflated"))
  expect_false("component" %in% names(broom::tidy(fit)))
})
