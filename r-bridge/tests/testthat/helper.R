needs_python <- function() {
  if (pycountpanel_available()) {
    return(invisible())
  }
  if (nzchar(Sys.getenv("CI"))) stop("Python is missing, and CI may not skip.")
  testthat::skip("set RETICULATE_PYTHON to a Python that has pycountpanel")
}

keys <- c("firm", "year")

panel <- function() {
  set.seed(1)
  d <- expand.grid(year = 2001:2006, firm = 1:200)
  d$x <- rnorm(nrow(d), sd = 0.5)
  d$y <- rpois(nrow(d), exp(1 + 0.5 * d$x + rnorm(200, sd = 0.5)[d$firm]))
  d
}

in_fresh_r <- function(code, python) {
  script <- withr::local_tempfile(lines = code)
  withr::local_envvar(RETICULATE_PYTHON = python, R_TESTS = "")
  rscript <- file.path(R.home("bin"), "Rscript")
  paste(suppressWarnings(system2(rscript, script, stdout = TRUE, stderr = TRUE)), collapse = "\n")
}
