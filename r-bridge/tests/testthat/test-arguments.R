test_that("every method refuses an argument that it does not know", {
  needs_python()
  fit <- iv_poisson(y ~ x, panel())
  methods <- c(
    print, summary, coef, vcov, confint, nobs, logLik, predict, fitted, residuals, formula,
    model.frame, broom::tidy, broom::glance, broom::augment, sandwich::estfun, sandwich::bread
  )
  for (method in methods) expect_error(method(fit, unheard = 1), "`unheard` is not an argument")
  expect_error(predict(fit, type = "zero"), "ZIP|zero")
  expect_error(predict(fit, type = "terms"), "must be one of")
  expect_error(compare_fits(list(fit), file = tempfile()), "cannot take file")
})

test_that("other covariances are those of sandwich", {
  needs_python()
  d <- panel()
  fit <- iv_poisson(y ~ x, d, names = "R")
  theirs <- glm(y ~ x, poisson, d, control = list(epsilon = 1e-13))
  for (cluster in c(~firm, ~ firm + year, ~ I(firm %% 40))) {
    expected <- sandwich::vcovCL(theirs, model.frame(cluster, d), "HC0", cadjust = FALSE)
    expect_equal(vcov(fit, cluster = cluster), expected, tolerance = 1e-6)
    given <- coef(summary(fit, vcov = expected))
    expect_equal(given, coef(summary(fit, cluster = cluster)), tolerance = 1e-5)
  }
  expect_equal(vcov(fit, cluster = d$firm), vcov(fit, ~firm))
  expect_equal(confint(fit, vcov = "ml"), confint.default(theirs), tolerance = 1e-6)
  expect_equal(broom::tidy(fit, exponentiate = TRUE)$estimate, unname(exp(coef(theirs))))
  gmm <- count_panel(y ~ x, d, keys, feedback = 1)
  expect_warning(expect_equal(sandwich::sandwich(gmm), vcov(gmm, "clustered")), "Windmeijer")
  expect_error(vcov(gmm, cluster = ~ I(firm %% 100)), "gives other estimates")
  expect_error(broom::tidy(gmm, exponentiate = TRUE), "not in an exponent")
})

test_that("R's names work wherever a name is asked for", {
  needs_python()
  fit <- iv_poisson(y ~ x, panel(), names = "R")
  expect_equal(lincom(fit, "(Intercept) + x")$estimate, sum(coef(fit)))
  expect_lt(k_test(fit, coef(fit)[1])$stat, 1e-6)
  curve <- iv_poisson(y ~ I(x^2), panel(), names = "R", start = c(`I(x^2)` = 0))
  expect_equal(wald_test(curve, "I(x^2) = 0")$stat, coef(summary(curve))[2, 3]^2)
  expect_equal(compare_fits(list(a = fit))$term[1], "(Intercept)")
  expect_output(print(summary(fit)), "(Intercept)", fixed = TRUE)
})

test_that("rows outside a subset supply lags", {
  needs_python()
  d <- panel()
  fit <- count_panel(y ~ lag(x, 0:1), d, ~ firm + year, feedback = 1, subset = year > 2002)
  expect_equal(coef(fit), coef(count_panel(y ~ lag(x, 0:1), d, keys, feedback = 1, burn_in = 2)))
  expect_equal(fit$dropped[["outside the subset"]], 400)
})

test_that("the generics of model building work", {
  needs_python()
  d <- panel()
  d$w <- rnorm(nrow(d))
  fit <- count_panel(y ~ x + w, d, keys)
  expect_true(is.call(update(fit, . ~ . - w, evaluate = FALSE)))
  expect_equal(lmtest::waldtest(fit, . ~ . - w)$Chisq[2], wald_test(fit, "w = 0")$stat)
  expect_equal(model.frame(fit)$w, d$w)
  expect_equal(fit[["residuals"]], d$y - fit$fitted.values)
  expect_equal(with(broom::augment(fit), .fitted + .resid), d$y)
  expect_type(broom::glance(fit)$n.units, "integer")
  withr::local_pdf(NULL)
  plot(fit)
  expect_gt(par("usr")[2], confint(fit)["x", 2])
})

test_that("random draws follow set.seed", {
  needs_python()
  fit <- count_panel(y ~ x, panel(), keys)
  draw <- function(seed) {
    withr::with_seed(seed, list(bootstrap_fit(fit, 5)$draws, simulate_panel(n_units = 9)))
  }
  expect_identical(draw(1), draw(1))
  expect_false(any(mapply(identical, draw(1), draw(2))))
  expect_equal(attr(simulate_panel("Feedback", gamma = 0.3), "truth")[[1]], 0.3)
})

test_that("a large fit is small, and computes its rank test late", {
  needs_python()
  d <- simulate_panel(n_units = 30000, n_periods = 6, seed = 1)
  fit <- count_panel(y ~ x, d, ~ unit + period, feedback = 1)
  expect_lt(object.size(fit), 2 * object.size(d))
  expect_true(is.na(fit$tests$rank$stat))
  file <- withr::local_tempfile()
  save_fit(fit, file)
  expect_gt(rank_test(fit)$stat, 0)
  expect_equal(rank_test(load_fit(file))$stat, rank_test(fit)$stat)
})

test_that("special kinds of column and table arrive as R sees them", {
  needs_python()
  d <- panel()
  d$k <- sample(c(1:3, 99), nrow(d), TRUE)
  fit <- function(data, ...) count_panel(y ~ x + k, data, ..., feedback = 1)
  spss <- replace(d, "k", list(haven::labelled_spss(d$k, c(refused = 99), na_values = 99)))
  expect_equal(coef(fit(spss, keys)), coef(fit(transform(d, k = ifelse(k == 99, NA, k)), keys)))
  plain <- fit(d, keys)
  long <- transform(d, k = bit64::as.integer64(k), firm = bit64::as.integer64(2^53) + firm)
  expect_equal(coef(fit(long, keys)), coef(plain))
  waves <- c("first", "second", "third", "fourth", "fifth", "sixth")
  expect_equal(coef(fit(transform(d, year = factor(year, labels = waves)), keys)), coef(plain))
  indexed <- fit(plm::pdata.frame(d, keys, drop.index = TRUE))
  expect_equal(predict(indexed, d[d$year == 2006, ]), fitted(plain)[d$year == 2006])
  table <- data.table::as.data.table(d)
  kept <- fit(table, keys)
  data.table::set(table, 1:50, "x", 0)
  expect_equal(wald_test(kept, "x = 0"), wald_test(plain, "x = 0"))
  expect_error(count_panel(y ~ x, d), "index = ~firm + year", fixed = TRUE)
})

test_that("a script repeats the fit where there is no Python", {
  needs_python()
  skip_if_not_installed("gmm")
  script <- to_r_script(count_panel(y ~ asinh(x), panel(), keys), withr::local_tempdir())
  withr::local_dir(dirname(script))
  output <- in_fresh_r(c("commandArgs <- function() NULL", readLines(script)), "/no/such/python")
  expect_match(output, "agree with the saved")
})

test_that("an old Python is refused before anything is made", {
  skip_on_os("windows")
  folder <- withr::local_tempdir()
  old <- file.path(folder, "python")
  writeLines(c("#!/bin/sh", "echo Python 3.8.10"), old)
  Sys.chmod(old)
  file.create(file.path(folder, "pyproject.toml"))
  expect_error(install_pycountpanel(folder, file.path(folder, "env"), old), "is Python 3.8")
  expect_false(dir.exists(file.path(folder, "env")))
})

test_that("a noted source is declared to a reticulate that has py_require", {
  withr::local_envvar(R_USER_CONFIG_DIR = withr::local_tempdir())
  expect_null(declare_requirement(list))
  dir.create(dirname(requirement_file()), recursive = TRUE)
  writeLines("/a/checkout[plot]", requirement_file())
  expect_equal(declare_requirement(list), list("/a/checkout[plot]", python_version = ">=3.10"))
})

test_that("an environment that reticulate made serves until the default one exists", {
  root <- withr::local_tempdir()
  withr::local_envvar(R_USER_CONFIG_DIR = root, WORKON_HOME = root)
  own <- env_python(env_folder(default_env))
  expect_equal(installed_python(), own)
  dir.create(dirname(noted_file("python")), recursive = TRUE)
  writeLines("/a/python", noted_file("python"))
  expect_equal(installed_python(), "/a/python")
  dir.create(dirname(own), recursive = TRUE)
  file.create(own)
  expect_equal(installed_python(), own)
})
