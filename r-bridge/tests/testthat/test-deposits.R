deposit <- function() {
  set.seed(1)
  d <- expand.grid(year = 1:6, firm = 1:120)
  d$x <- rnorm(nrow(d), sd = 0.5)
  d$g <- factor(sample(c("low", "mid", "high"), nrow(d), TRUE), c("low", "mid", "high"))
  d$y <- rpois(nrow(d), exp(0.5 + 0.5 * d$x + rnorm(120, sd = 0.5)[d$firm]))
  d
}

through_csv <- function(fit, d) {
  files <- c(tempfile(fileext = ".json"), tempfile(fileext = ".csv"))
  on.exit(unlink(files))
  save_fit(fit, files[1])
  utils::write.csv(d[rev(seq_len(nrow(d))), ], files[2], row.names = FALSE)
  load_fit(files[1], utils::read.csv(files[2], check.names = FALSE))
}

test_that("a fit verifies against the author's own table", {
  skip_if_not(pycountpanel_available())
  d <- deposit()
  first <- 1
  limits <- list(year = 2)
  d$w <- replace(d$x, 1:9, NA)
  d$late <- d$year > 3
  fits <- list(
    within_poisson(y ~ x + g, d, ~ firm + year, subset = year > first & g %in% c("low", "mid")),
    iv_poisson(y ~ x + relevel(g, "mid"), d, names = "R", weights = 1 + year / 7),
    iv_poisson(y ~ x, d, subset = w < 0.5),
    iv_poisson(y ~ x + late, d, names = "R"),
    iv_poisson(y ~ x, d, subset = year > limits$year & !is.na(w), cluster = d$firm),
    fixed_effects_hurdle(y ~ x + g, d, ~ firm + year, names = "R", subset = d$year != 3)
  )
  for (fit in fits) {
    expect_no_warning(opened <- through_csv(fit, d))
    expect_equal(unname(coef(opened)), unname(coef(fit)))
    expect_equal(irr(opened)$estimate, irr(fit)$estimate, tolerance = 1e-6)
  }
  file <- withr::local_tempfile()
  for (fit in fits[1:2]) {
    save_fit(fit, file)
    expect_no_error(load_fit(file, transform(d, g = as.integer(g)))) # as Stata holds a factor
  }
  save_fit(fits[[1]], file)
  writeLines(sub("year > 1", "year > 0", readLines(file), fixed = TRUE), file)
  expect_error(load_fit(file, model.frame(fits[[1]])), "recipe of \\(subset\\)")
})

test_that("a column that only R can compute is named, and its remedy works", {
  skip_if_not(pycountpanel_available())
  d <- deposit()
  fit <- iv_poisson(y ~ cut(x, 3), d)
  expect_warning(
    expect_error(through_csv(fit, d), "R computed the column cut.*model.frame"), "table alone"
  )
  expect_warning(expect_equal(coef(through_csv(fit, model.frame(fit))), coef(fit)), "table alone")
  drawn <- iv_poisson(y ~ x, d, subset = runif(nrow(d)) > 0.2)
  expect_warning(save_fit(drawn, withr::local_tempfile()), "\\(subset\\).*model.frame")
})

test_that("a verification prints its verdict, and is still a table", {
  skip_if_not(pycountpanel_available())
  file <- withr::local_tempfile(fileext = ".json")
  save_fit(iv_poisson(breaks ~ wool, warpbreaks), file)
  check <- fit_member(load_fit(file, warpbreaks), "verification")
  expect_s3_class(check, "data.frame")
  expect_output(print(check), "agrees", ignore.case = TRUE)
  expect_output(print(check), "breaks ~ wool")
})
