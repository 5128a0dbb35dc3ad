# Each form is fitted here and by glm() or zeroinfl(), with both kinds of names.

varied <- function() {
  d <- panel()
  n <- nrow(d)
  d$z <- runif(n, 1, 3)
  d$g <- factor(sample(c("b", "a", "c"), n, TRUE), c("b", "a", "c"))
  d$h <- sample(c("north", "South", "east"), n, TRUE)
  d$k <- sample(1:4, n, TRUE)
  d$flag <- runif(n) > 0.5
  d$gap <- replace(rnorm(n), 1:40 * 7, NA)
  d$o <- ordered(d$k)
  d$s <- `contrasts<-`(d$g, value = contr.sum(3))
  d$na <- addNA(replace(d$g, d$k == 1, NA))
  d$m <- scale(d$z)
  d$two <- cbind(p = d$x, q = d$z)
  d$day <- as.Date("1970-01-01") + d$k
  d$`odd name` <- d$z
  d$y <- d$y * rbinom(n, 1, 0.8)
  d
}

threshold <- 2
powers <- function(x) cbind(x, x^2)
forms <- expression(
  x, x * z, (x + z + k)^2, x + I(x^2), log(z) + sqrt(z), log(z, 2), log(z, base = 10), g, h,
  factor(k), g * x, g:x, g / x, g * h, 0 + g, x - 1, flag, flag:x, flag * x, 0 + flag, flag:g,
  (x > 0):z, I((x > 0) + (z > 2)), I(-(x > 0)), I(!flag), I(x > 0 & z > 2), I(gap > 0 & z > 2),
  I(g == "a"), I(k %in% 2:3), I(k %% 2), I(z > threshold), as.numeric(flag), as.integer(g),
  ifelse(x > 0, z, 0), ifelse(is.na(gap), 0, gap), ifelse(x > 0, "up", "down"), gap,
  relevel(g, "c"), factor(k, levels = 4:1), cut(z, 3), cut(z, c(0, 2, 4)), interaction(g, flag),
  pmax(x, 0), asinh(x), round(z), I(x * pi), poly(z, 3), poly(z, 2, raw = TRUE), scale(z),
  splines::ns(z, 3), splines::bs(z, df = 4), splines::ns(z, 2):g, powers(z), o, ordered(k), s,
  s * x, s / x, s * h, C(g, sum), C(g, contr.helmert), na, m, two, day, `odd name`,
  x + offset(log(z)), x - offset(z / 3), x + offset(pmin(z, 2)), ave(x, firm)
)

for (form in forms) {
  test_that(paste("as in glm:", deparse(form)), {
    needs_python()
    d <- varied()
    formula <- eval(call("~", quote(y), form))
    theirs <- glm(formula, poisson, d, na.action = na.exclude, control = list(epsilon = 1e-10))
    new <- d[d$firm %in% 3:5, ]
    fits <- lapply(c("python", "R"), function(kind) {
      suppressWarnings(iv_poisson(formula, d, names = kind), "pycountpanel_CollinearityWarning")
    })
    for (fit in fits) {
      expect_equal(fitted(fit), fitted(theirs), tolerance = 1e-6)
      expect_equal(predict(fit, new), fitted(theirs)[rownames(new)], tolerance = 1e-6)
    }
    expected <- coef(theirs, complete = FALSE)
    names(expected) <- gsub("`", "", names(expected))
    expect_equal(coef(fits[[2]]), expected, tolerance = 1e-6)
    # By default an ordered column has treatment contrasts, and text is in code-point order.
    if (!any(c("o", "h") %in% all.vars(form))) {
      expect_equal(sort(unname(coef(fits[[1]]))), sort(unname(expected)), tolerance = 1e-6)
    }
  })
}

for (formula in c(y ~ g + x | flag, y ~ s * x | cut(z, 2), y ~ splines::ns(z, 2) | 1, y ~ h)) {
  test_that(paste("as in zeroinfl:", deparse(formula)), {
    needs_python()
    d <- varied()
    theirs <- pscl::zeroinfl(formula, d, reltol = 1e-16)
    fit <- pooled_zip(formula, d, names = "R")
    expect_equal(coef(fit), coef(theirs), tolerance = 1e-4)
    for (type in c("response", "count", "zero")) {
      expect_equal(predict(fit, d, type), predict(theirs, type = type), tolerance = 1e-4)
    }
    expect_equal(residuals(fit, "pearson"), residuals(theirs), tolerance = 1e-4)
    expect_equal(sandwich::sandwich(fit), sandwich::sandwich(theirs), tolerance = 1e-3)
  })
}

test_that("a random subset or weight is drawn once, as in glm", {
  needs_python()
  d <- varied()
  set.seed(1)
  fit <- iv_poisson(y ~ x, d, subset = sample(nrow(d), 200), names = "R")
  set.seed(1)
  expect_equal(coef(fit), coef(glm(y ~ x, poisson, d, subset = sample(nrow(d), 200))),
               tolerance = 1e-6)
  set.seed(1)
  fit <- iv_poisson(y ~ x, d, weights = rexp(nrow(d)), names = "R")
  set.seed(1)
  expect_equal(coef(fit), coef(glm(y ~ x, poisson, d, weights = rexp(nrow(d)))), tolerance = 1e-6)
})

test_that("subset, weights, offset and the dot are those of glm", {
  needs_python()
  d <- varied()[c("y", "x", "z", "g", "k")]
  fit <- iv_poisson(y ~ . - k - z, d, subset = g != "b", weights = k, offset = log(z), names = "R")
  theirs <- glm(y ~ . - k - z, poisson, d, subset = g != "b", weights = k, offset = log(z))
  expect_equal(coef(fit), coef(theirs), tolerance = 1e-6)
  expect_equal(nobs(fit), nobs(theirs))
  expect_equal(AIC(fit), AIC(theirs))
  expect_equal(c(sandwich::estfun(fit)), c(sandwich::estfun(theirs)), tolerance = 1e-4)
  expect_equal(sandwich::bread(fit), sandwich::bread(theirs), tolerance = 1e-4)
  expect_equal(nobs(iv_poisson(y ~ x, d, subset = -(1:10))), nrow(d) - 10)
  expect_error(iv_poisson(y ~ x, d, subset = c(1, 1, 2)), "once each")
})

test_that("new rows keep the fitted means and workspace values", {
  needs_python()
  d <- varied()
  cutoff <- 2
  fit <- iv_poisson(y ~ I(x - mean(x)) + I(z > cutoff), d)
  cutoff <- 99
  expect_equal(predict(fit, d[1:3, ]), fitted(fit)[1:3])
  expect_error(predict(iv_poisson(y ~ I(rank(x) / 1000), d), d[1:3, ]), "changes when new rows")
  expect_error(predict(iv_poisson(y ~ s, d), data.frame(s = "new")), "never saw")
})

test_that("R's functions and the panel's combine", {
  needs_python()
  d <- varied()
  d$a <- asinh(d$x)
  p <- 1
  same <- function(one, other, model = count_panel, ...) {
    fits <- lapply(c(one, other), function(f) model(f, d, ~ firm + year, ...))
    expect_equal(unname(coef(fits[[1]])), unname(coef(fits[[2]])), tolerance = 1e-7)
  }
  same(y ~ lag(asinh(x), 0:p), y ~ lag(a, 0:1))
  same(y ~ asinh(lag(x)), y ~ lag(a))
  same(y ~ l(x, 0:1) + d(z), y ~ lag(x, 0:1) + diff(z))
  same(y ~ plm::lag(x) + lead(z), y ~ lag(x) + lag(z, -1), within_poisson)
  same(y ~ I(lag(x) > p / 2), y ~ I(lag(x) > 0.5), within_poisson)
  roles <- dynamic_poisson(y ~ asinh(x), d, keys, exogenous = "x")
  expect_equal(vcov(roles)[2, 2], vcov(dynamic_poisson(y ~ a, d, keys, exogenous = "a"))[2, 2])
  expect_error(count_panel(y ~ pmax(x, lag(x)), d, keys), "mixes periods")
  expect_error(count_panel(y ~ asinh(lag(y)), d, keys), "reads the outcome")
  expect_error(count_panel(y ~ lag(x, default = 0), d, keys), "nothing else")
  expect_error(count_panel(y ~ x, d, keys, instruments = "gmm(two, 1:2)"), "is a matrix")
  expect_warning(elasticities(within_poisson(y ~ x + pmax(x, 0), d, keys)), "whole effect of x")
})
