test_that("missing values of every type stay missing, and factors keep their reference", {
  needs_python()
  d <- panel()
  d$count <- sample(0:3, nrow(d), TRUE)
  d$flag <- runif(nrow(d)) > 0.5
  d$group <- factor(sample(c("a", "b", "c"), nrow(d), TRUE), levels = c("c", "unused", "a", "b"))
  d$count[1] <- d$flag[2] <- d$group[3] <- d$x[4] <- d$y[5] <- NA
  formula <- y ~ x + I(x^2) + factor(count) + flag + group
  fit <- iv_poisson(formula, d)
  theirs <- glm(formula, poisson, d, control = list(epsilon = 1e-12))
  expect_equal(unname(coef(fit)), unname(coef(theirs)), tolerance = 1e-7)
  expect_equal(nobs(fit), nrow(d) - 5)
  expect_true("group[T.a]" %in% names(coef(fit)))
})

test_that("dates, tibbles, dotted names and non-ASCII text arrive intact", {
  needs_python()
  d <- panel()
  odd <- tibble::tibble(
    firm.id = paste0("soci\u00e9t\u00e9 \"", d$firm), year = as.Date(paste0(d$year, "-12-31")),
    log.rd = d$x, y = d$y
  )
  plain <- count_panel(y ~ x, d, keys, feedback = 1)
  fit <- count_panel(y ~ log.rd, odd, c("firm.id", "year"), feedback = 1)
  expect_equal(unname(coef(fit)), unname(coef(plain)), tolerance = 1e-8)
  expect_named(coef(fit), c("lag(y, 1)", "log.rd"))
  expect_true("soci\u00e9t\u00e9 \"1" %in% names(fit_member(fit, "unit_effects")))
  names(odd)[3] <- "gr\u00f6\u00dfe"
  odd$year <- as.POSIXct(format(odd$year), tz = "Asia/Tokyo")
  fit <- count_panel("y ~ gr\u00f6\u00dfe", odd, c("firm.id", "year"), feedback = 1)
  expect_equal(coef(fit)[["gr\u00f6\u00dfe"]], coef(plain)[["x"]], tolerance = 1e-8)
})

test_that("a saved fit works in an R with no Python, which says what to run", {
  needs_python()
  file <- withr::local_tempfile()
  saveRDS(count_panel(y ~ x, panel(), keys), file)
  withr::local_envvar(SAVED_FIT = file)
  output <- in_fresh_r(c(
    "library(pycountpanel)", "fit <- readRDS(Sys.getenv('SAVED_FIT'))", "fit", "summary(fit)",
    "confint(fit)", "cat('predictions:', length(predict(fit)), '\n')", "elasticities(fit)"
  ), python = "/no/such/python")
  expect_match(output, "Hansen's J")
  expect_match(output, "predictions: 1200")
  expect_match(output, "install_pycountpanel(", fixed = TRUE)
})

test_that("the Python side is never installed by name", {
  expect_error(install_pycountpanel("pycountpanel-by-name"), "neither a checkout")
})
