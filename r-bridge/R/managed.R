# The Pythons and environments that reticulate 1.41 or later makes through uv.

# NULL before reticulate 1.41.
py_require <- function() get0("py_require", asNamespace("reticulate"), inherits = FALSE)

noted_file <- function(name) file.path(tools::R_user_dir("pycountpanel", "config"), name)

requirement_file <- function() noted_file("requirement")

# Release 0.2 could leave the installation to reticulate, and noted the source in that file.
declare_requirement <- function(declare = py_require()) {
  if (!is.null(declare) && file.exists(requirement_file())) {
    declare(readLines(requirement_file(), 1), python_version = paste0(">=", oldest_python))
  }
}

# In a fresh R, reticulate makes its own Python whatever this one is running or was told to use.
managed_python <- function(requirement = character()) {
  code <- c(
    'Sys.setenv(RETICULATE_PYTHON = "managed")',
    "wanted <- commandArgs(TRUE)",
    sprintf(
      'reticulate::py_require(if (length(wanted)) wanted, python_version = ">=%s")', oldest_python
    ),
    'if (length(wanted)) invisible(reticulate::import("pycountpanel._bridge"))',
    'cat("\\n", reticulate::import("sys")$executable, "\\n", sep = "")'
  )
  arguments <- c(rbind("-e", shQuote(code)), shQuote(requirement))
  said <- suppressWarnings(system2(file.path(R.home("bin"), "Rscript"), arguments, stdout = TRUE))
  Find(is_recent, utils::tail(said, 1))
}

fetched_python <- function() {
  if (!is.null(py_require())) {
    message("No recent Python was found, so reticulate now fetches one.")
    managed_python()
  }
}

# For a Python that cannot make an environment, as Debian's without python3-venv, or whose pip
# fails. `folder` holds only what that attempt left.
install_with_reticulate <- function(folder, requirement, error) {
  unlink(folder, recursive = TRUE)
  if (is.null(py_require())) stop(error)
  message("That failed, so reticulate now makes the environment.")
  python <- managed_python(requirement)
  if (is.null(python)) stop(error)
  dir.create(dirname(noted_file("python")), showWarnings = FALSE, recursive = TRUE)
  writeLines(python, noted_file("python"))
  python
}

# That of the default environment, or else the one that reticulate made in its place.
installed_python <- function() {
  own <- env_python(env_folder(default_env))
  is_noted <- !file.exists(own) && file.exists(noted_file("python"))
  if (is_noted) readLines(noted_file("python"), 1) else own
}
