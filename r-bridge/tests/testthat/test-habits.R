habit_panel <- function() {
  set.seed(1)
  d <- expand.grid(year = 1:6, firm = 1:80)
  d$town <- d$firm %% 20
  d$x <- replace(rnorm(nrow(d), sd = 0.5), c(3, 50), NA)
  d$z <- rnorm(nrow(d))
  d$y <- rpois(nrow(d), exp(0.5 + 0.3 * d$z + rnorm(80, sd = 0.7)[d$firm]))
  d
}

precise_glm <- function(formula, d, ...) {
  eval.parent(substitute(glm(formula, poisson, d, ..., control = list(epsilon = 1e-13))))
}

test_that("sandwich, predict and model.matrix agree with glm when rows are left out", {
  skip_if_not(pycountpanel_available())
  skip_if_not_installed("sandwich")
  d <- habit_panel()
  inner <- function(d) {
    iv_poisson(y ~ x + I(z > 0), d[rev(seq_len(nrow(d))), ], subset = year > 1, vcov = "ml")
  }
  fit <- inner(d)
  d2 <- d[rev(seq_len(nrow(d))), ]
  theirs <- precise_glm(y ~ x + I(z > 0), d2, subset = year > 1)
  same <- function(a, b) expect_equal(unname(c(a)), unname(c(b)), tolerance = 1e-5)
  same(sandwich::vcovCL(fit, ~ town + year), sandwich::vcovCL(theirs, ~ town + year))
  same(sandwich::vcovCL(fit, d2$town), sandwich::vcovCL(theirs, ~town))
  for (type in c("HC0", "HC1", "HC3")) {
    same(sandwich::vcovHC(fit, type), sandwich::vcovHC(theirs, type))
  }
  by_town <- function(model) suppressWarnings(sandwich::vcovCL(model, ~town, type = "HC2"))
  same(by_town(fit), by_town(theirs))
  same(model.matrix(fit), model.matrix(theirs))
  expect_equal(rownames(model.matrix(fit)), rownames(model.matrix(theirs)))
  same(
    predict(fit, d[4:9, ], se.fit = TRUE)$se.fit,
    predict(theirs, d[4:9, ], type = "response", se.fit = TRUE)$se.fit
  )
})

test_that("other errors come from the data that a fit holds, and its workspace stays behind", {
  skip_if_not(pycountpanel_available())
  make <- function(table) {
    large <- rnorm(5e5)
    cut_at <- 0
    shrunk <- function(v) pmax(v, cut_at)
    do.call(iv_poisson, list(y ~ shrunk(z), quote(table)))
  }
  file <- withr::local_tempfile()
  saveRDS(make(habit_panel()), file)
  expect_lt(file.size(file), 1e5)
  direct <- iv_poisson(y ~ pmax(z, 0), habit_panel(), vcov = ~town)
  expect_equal(unname(vcov(readRDS(file), cluster = ~town)), unname(vcov(direct)))
  expect_match(summary(readRDS(file), cluster = "town")$text, "town")
  expect_equal(unname(predict(readRDS(file), data.frame(z = 1))), exp(sum(coef(direct))))
})

test_that("a cluster is the fitted table's own, whatever else has its name", {
  skip_if_not(pycountpanel_available())
  d <- transform(habit_panel(), code = town + 0.5)
  fit <- iv_poisson(y ~ z, d)
  away <- (function(d) iv_poisson(y ~ z, d))(d)
  expect_warning(update((function(d) iv_poisson(y ~ z, d))(d[1:99, ]), . ~ 1), "not the table")
  d$later <- d$year
  expect_equal(vcov(fit, cluster = "later"), vcov(fit, cluster = ~year))
  expect_equal(vcov(fit, cluster = ~code), vcov(away, cluster = ~town))
  expect_error(vcov(away, cluster = ~code), "does not hold the column code")
  expect_error(vcov(fit, vcov = NW ~ firm + year), "not supported")
  expect_error(dynamic_poisson(y ~ x + z, d, ~ firm + year, exogenous = ~ z - x), "only names")
})

test_that("habits that would give a wrong number are refused or warned of", {
  skip_if_not(pycountpanel_available())
  skip_if_not_installed("sandwich")
  d <- habit_panel()
  expect_error(within_poisson(y ~ z, d, ~ firm + year, subset = lag(y) > 0), "follow the panel")
  expect_error(iv_poisson(y ~ z, d, weights = ~ 1 + lag(y)), "follow the panel")
  expect_warning(one <- within_poisson(y ~ z, d[d$firm == 2, ], ~ firm + year), "one unit")
  expect_true(is.na(one$std_errors))
  dynamic <- suppressWarnings(dynamic_poisson(y ~ z, d, ~ firm + year, exogenous = ~z))
  expect_match(dynamic$summary, "strictly exogenous")
  expect_warning(sandwich::sandwich(dynamic), "Windmeijer")
  expect_error(sandwich::vcovCL(dynamic, ~year), "score for each unit")
  expect_error(predict(dynamic, se.fit = TRUE), "not supported with fixed effects")
})

test_that("the calls of table packages work", {
  skip_if_not(pycountpanel_available())
  skip_if_not_installed("broom")
  skip_if_not_installed("lmtest")
  d <- habit_panel()
  large <- pooled_zip(y ~ z + year | 1, d)
  expect_equal(broom::tidy(large, vcov = NULL, coef_rename = TRUE), broom::tidy(large))
  expect_equal(broom::glance(large, gof_map = "all"), broom::glance(large))
  expect_error(broom::tidy(large, standardize = "refit"), "standardize")
  test <- lmtest::waldtest(large, pooled_zip(y ~ z | 1, d))
  expect_equal(test$Chisq[2], wald_test(large, "count_year = 0")$stat)
  moved <- set_coef.pycountpanel_fit(large, coef(large) + c(log(2), 0, 0, 0))
  expect_equal(get_predict.pycountpanel_fit(moved, d)$estimate, 2 * unname(fitted(large)))
})

test_that("the installer says how to reach its Python from a session that has another", {
  folder <- file.path(tempdir(), "env")
  expect_null(how_to_use(env_python(folder), default_env, "pkg", NULL))
  expect_match(how_to_use(env_python(folder), "other", "pkg", NULL), "Sys.setenv", fixed = TRUE)
  other <- file.path(R.home("bin"), "Rscript")
  advice <- how_to_use(env_python(folder), default_env, "pkg", other)
  expect_match(advice, "Restart R.*Sys.setenv.*pip install")
  withr::local_envvar(RETICULATE_PYTHON = NA, RETICULATE_PYTHON_ENV = folder)
  expect_equal(named_python(), env_python(folder))
})

test_that("the installer leaves an earlier build behind", {
  checkout <- withr::local_tempdir()
  for (name in c("build", "pycountpanel")) dir.create(file.path(checkout, name))
  files <- c("pycountpanel/new.py", "pyproject.toml")
  file.create(file.path(checkout, c(files, "build/old.py")))
  copy <- clean_copy(checkout, withr::local_tempfile())
  expect_setequal(list.files(copy, recursive = TRUE), files)
})

test_that("waldtest, deviance and df.residual agree with glm when a regressor is missing", {
  skip_if_not(pycountpanel_available())
  skip_if_not_installed("lmtest")
  d <- habit_panel()
  fit <- iv_poisson(y ~ x + z, d, subset = year > 1, weights = year, vcov = "ml")
  kept <- na.omit(d[d$year > 1, ])
  theirs <- precise_glm(y ~ x + z, kept, weights = year)
  same <- function(a, b) expect_equal(unname(unlist(c(a))), unname(unlist(c(b))), tolerance = 1e-5)
  wald <- lmtest::waldtest(theirs, precise_glm(y ~ z, kept, weights = year), test = "Chisq")
  for (change in list(. ~ . - x, "x", 1)) same(lmtest::waldtest(fit, change), wald)
  expect_error(lmtest::waldtest(iv_poisson(y ~ z, d), . ~ . + x), "same rows")
  same(lmtest::coeftest(fit), lmtest::coeftest(theirs))
  same(lmtest::coefci(fit), lmtest::coefci(theirs))
  same(c(deviance(fit), df.residual(fit)), c(deviance(theirs), df.residual(theirs)))
  within <- within_poisson(y ~ x, d, ~ firm + year)
  dummies <- glm(y ~ x + factor(firm), poisson, d[-na.action(within), ])
  same(c(deviance(within), df.residual(within)), c(deviance(dummies), df.residual(dummies)))
  moments <- suppressWarnings(dynamic_poisson(y ~ x + z, d, ~ firm + year))
  same(suppressWarnings(lmtest::waldtest(moments, "x"))$Chisq[2], wald_test(moments, "x = 0")$stat)
  expect_warning(expect_null(deviance(moments)), "Poisson's likelihood")
  expect_warning(expect_null(df.residual(moments)), "moment model")
  expect_null(eval(call("df.residual", moments), asNamespace("lmtest")))
})

test_that("a single cluster is refused, and augment shows only the user's columns", {
  skip_if_not(pycountpanel_available())
  skip_if_not_installed("sandwich")
  skip_if_not_installed("broom")
  d <- transform(habit_panel(), half = factor(firm > 40))
  fit <- iv_poisson(y ~ pmax(z, 0), d, subset = firm > 40, weights = 1 + year)
  expect_error(sandwich::vcovCL(fit, ~ half + year), "single cluster")
  expect_error(sandwich::vcovCL(fit, d$half), "single cluster")
  expect_equal(setdiff(names(broom::augment(fit)), names(d)), c(".fitted", ".resid"))
})

test_that("options that modelsummary applies itself are honoured or refused", {
  skip_if_not(pycountpanel_available())
  # The frames in which modelsummary calls its own generics, for the last column.
  column <- function(models, exponentiate = FALSE, vcov = list(NULL), gof_map = NULL, ...) {
    (function(i, j) method(models[[j]]))(length(models), length(models))
  }
  home <- structure(list2env(list(.packageName = "modelsummary")), name = "modelsummary")
  environment(column) <- home
  home$method <- glance_custom.pycountpanel_fit
  d <- habit_panel()
  pooled <- iv_poisson(y ~ z, d)
  dynamic <- suppressWarnings(count_panel(y ~ z, d, ~ firm + year, feedback = 1))
  expect_error(column(list(dynamic), TRUE), "no rate ratio")
  row <- column(list(pooled, dynamic), c(TRUE, FALSE), list(NULL, NULL))
  expect_equal(row$p.value.j, sprintf("%.3f", j_test(dynamic)$pvalue))
  own <- structure(list(list(raw = "p.value.j", clean = "J", fmt = 5)), whitelist = TRUE)
  expect_equal(column(list(dynamic), gof_map = own)$p.value.j, j_test(dynamic)$pvalue)
  expect_error(column(list(pooled), vcov = list(IID = NULL)), "label the robust errors")
  expect_error(column(list(dynamic), vcov = list("HC1")), "score for each row")
  expect_error(column(list(pooled), standardize = "refit"), "standardize")
  home$method <- function(fit) get_varcov.pycountpanel_fit(fit, "vcovCL", list(cluster = ~town))
  expect_equal(column(list(pooled)), vcov(pooled, cluster = ~town))
})
