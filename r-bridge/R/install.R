default_env <- "r-pycountpanel"
oldest_python <- "3.10"

env_python <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

env_folder <- function(envname) {
  in_root <- !grepl("[/\\\\]", envname)
  path.expand(if (in_root) file.path(reticulate::virtualenv_root(), envname) else envname)
}

# R puts the system's libraries first, and a Python from pyenv would then load the system's
# libpython and lose its ssl module. Those folders are searched last anyway.
own_libraries_first <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  system <- grepl("^/usr/lib(64)?(/[^/]*-linux-[^/]*)?/?$", folders)
  if (!any(system)) {
    return(character())
  }
  paste0("LD_LIBRARY_PATH=", shQuote(paste(folders[!system], collapse = ":")))
}

# NA for a Python that does not run.
python_version <- function(python) {
  said <- tryCatch(
    system2(python, "--version", stdout = TRUE, stderr = TRUE, env = own_libraries_first()),
    condition = function(condition) ""
  )
  number <- regmatches(said, regexpr("(?<=^Python )[0-9]+\\.[0-9]+", said, perl = TRUE))
  numeric_version(c(number, NA)[1], strict = FALSE)
}

is_recent <- function(python) isTRUE(python_version(python) >= oldest_python)

requirement_for <- function(source, extras) {
  wanted <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]") else ""
  if (file.exists(file.path(source, "pyproject.toml"))) {
    return(paste0(normalizePath(source), wanted))
  }
  if (!grepl("^(git\\+)?(https?|ssh|file|git)://", source)) {
    abort(sprintf("'%s' is neither a checkout, with a pyproject.toml, nor a git URL.", source))
  }
  # Older versions of pip refuse a URL without a host.
  url <- sub("^file:///", "file://localhost/", sub("^git\\+", "", source))
  paste0("pycountpanel", wanted, " @ git+", url)
}

# pip builds in place, and setuptools would reuse the files of an earlier build, deleted or not.
clean_copy <- function(checkout, folder) {
  entries <- list.files(checkout, full.names = TRUE)
  wanted <- entries[!dir.exists(entries) | basename(entries) == "pycountpanel"]
  folder <- file.path(folder, basename(normalizePath(checkout))) # as messages will name it
  dir.create(folder, recursive = TRUE)
  file.copy(wanted, folder, recursive = TRUE, copy.mode = FALSE)
  folder
}

# The Python that this session must use instead of ours, if there is one.
imposed_python <- function() {
  if (reticulate::py_available()) {
    return(reticulate::py_config()$python)
  }
  named_python()
}

# reticulate puts these two variables before use_python().
named_python <- function() {
  env <- Sys.getenv("RETICULATE_PYTHON_ENV")
  Find(nzchar, c(Sys.getenv("RETICULATE_PYTHON"), if (nzchar(env)) env_python(env_folder(env))))
}

how_to_use <- function(own, envname, requirement, other = imposed_python()) {
  place <- function(python) normalizePath(dirname(python), mustWork = FALSE)
  if (!is.null(other) && place(other) == place(own)) {
    return(if (reticulate::py_available()) "Restart R, so that Python loads the new code.")
  }
  if (is.null(other) && envname == default_env) {
    return(NULL)
  }
  paste0(
    if (!is.null(other)) sprintf("This session uses the Python %s. Restart R. ", other),
    "Before anything starts Python, run\n  Sys.setenv(RETICULATE_PYTHON = ", deparse(own), ")",
    if (isTRUE(file.exists(c(other, "")[1]))) {
      paste0("\nOr add the package to that Python:\n  ", shQuote(other), " -m pip install ",
             shQuote(requirement))
    }
  )
}

refuse_python <- function(pythons) {
  version <- if (length(pythons)) python_version(pythons[1]) else NA
  found <- if (is.na(version)) "No Python was found" else paste(pythons[1], "is Python", version)
  abort(sprintf(
    "%s. Install Python %s or later, or give its path as `python`.", found, oldest_python
  ), "MissingDependencyError")
}

run_python <- function(python, ...) {
  if (system2(python, shQuote(c(...)), env = own_libraries_first()) != 0) {
    abort(sprintf("'%s' failed; its output is above.", paste(python, ...)))
  }
}

make_environment <- function(folder, python) {
  own <- env_python(folder)
  has_pip <- function() {
    system2(own, c("-m", "pip", "--version"), FALSE, FALSE, env = own_libraries_first()) == 0
  }
  if (file.exists(own) && is_recent(own) && has_pip()) {
    return(invisible())
  }
  message("Making a Python environment in ", folder)
  # Only what an earlier attempt made is cleared, and never a folder of other files.
  clear <- if (file.exists(file.path(folder, "pyvenv.cfg"))) "--clear"
  run_python(python, "-m", "venv", clear, folder)
}

install_with_pip <- function(folder, python, requirement) {
  was_there <- file.exists(env_python(folder))
  make_environment(folder, python)
  message("Installing pycountpanel, NumPy, SciPy and pandas. This takes a minute or two.")
  pip <- function(...) run_python(env_python(folder), "-m", "pip", "install", ..., requirement)
  pip()
  # pip may keep what it has if the version is the same, though the code has changed.
  if (was_there) pip("--quiet", "--force-reinstall", "--no-deps", "--no-cache-dir")
  env_python(folder)
}

#' Set up the Python side
#'
#' `install_pycountpanel()` makes a virtual environment and installs the Python package into it.
#' Later sessions find the default environment by themselves. To use another Python, set
#' `RETICULATE_PYTHON` before the first fit. `pycountpanel_available()` says whether fits can run.
#'
#' The environment holds a copy of the package, so the checkout may move or go. After it changes,
#' run this again. If no recent Python is found, reticulate 1.41 or later fetches one, and
#' where pip fails it makes the first installation. If the session is bound to another Python, a
#' message gives the command that makes it use the new one.
#'
#' @param source The folder of a checkout, or a git URL. The package is never installed by name.
#' @param envname The environment's name, or its path.
#' @param python The Python, 3.10 or later, that makes the environment.
#' @param extras Optional parts: `"plot"` for plots, and `"tables"` for LaTeX, Word and HTML.
#' @return The path of the Python that has the package, invisibly; or a logical value.
#' @examples
#' \dontrun{
#' install_pycountpanel("~/pycountpanel", extras = c("plot", "tables"))
#' }
#' @export
install_pycountpanel <- function(source, envname = "r-pycountpanel",
                                 python = Sys.which(c("python3", "python")),
                                 extras = character()) {
  requirement <- requirement_for(source, extras)
  folder <- env_folder(envname)
  was_there <- file.exists(env_python(folder))
  may_fetch <- missing(python)
  python <- python[nzchar(python)]
  recent <- Find(is_recent, c(python, env_python(folder)[may_fetch && was_there]))
  if (is.null(recent) && may_fetch) recent <- fetched_python()
  if (is.null(recent)) refuse_python(python)
  copy <- tempfile("pycountpanel")
  on.exit(unlink(copy, recursive = TRUE))
  built <- requirement_for(if (dir.exists(source)) clean_copy(source, copy) else source, extras)
  may_hand_over <- may_fetch && envname == default_env && !file.exists(folder)
  own <- tryCatch(install_with_pip(folder, recent, built), pycountpanel_error = function(error) {
    if (may_hand_over) install_with_reticulate(folder, built, error) else stop(error)
  })
  if (envname == default_env) unlink(requirement_file())
  if (!is.null(advice <- how_to_use(own, envname, requirement))) message(advice)
  invisible(own)
}

#' @rdname install_pycountpanel
#' @export
pycountpanel_available <- function() {
  !inherits(tryCatch(bridge(), pycountpanel_error = identity), "error")
}
