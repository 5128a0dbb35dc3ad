the <- new.env(parent = emptyenv())
default_env <- "r-pycountpanel"

abort <- function(message, class = "CountPanelError") {
  stop(errorCondition(message, class = c(paste0("pycountpanel_", class), "pycountpanel_error")))
}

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

#' Set up the Python side
#'
#' `install_pycountpanel()` makes a virtual environment and installs the Python package into it.
#' Later sessions find the default environment by themselves. To use another Python, set
#' `RETICULATE_PYTHON` before the first fit. `pycountpanel_available()` says whether fits can run.
#'
#' @param source The folder of a checkout, or a git URL. The package is never installed by name.
#' @param envname The environment's name, or its path.
#' @param python The Python, 3.10 or later, that makes the environment.
#' @param extras Optional parts: `"plot"` for plots, and `"tables"` for LaTeX, Word and HTML.
#' @return The path of the environment's Python, invisibly; or a logical value.
#' @examples
#' \dontrun{
#' install_pycountpanel("~/pycountpanel", extras = c("plot", "tables"))
#' }
#' @export
install_pycountpanel <- function(source, envname = "r-pycountpanel",
                                 python = Sys.which(c("python3", "python")),
                                 extras = character()) {
  wanted <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]") else ""
  requirement <- if (file.exists(file.path(source, "pyproject.toml"))) {
    paste0(normalizePath(source), wanted)
  } else if (grepl("^(git\\+)?(https?|ssh|file|git)://", source)) {
    # Older versions of pip refuse a URL without a host.
    url <- sub("^file:///", "file://localhost/", sub("^git\\+", "", source))
    paste0("pycountpanel", wanted, " @ git+", url)
  } else {
    abort(sprintf("'%s' is neither a checkout, with a pyproject.toml, nor a git URL.", source))
  }
  python <- python[nzchar(python)][1]
  if (is.na(python)) {
    abort("No Python was found. Install Python 3.10 or later, or give its path as `python`.")
  }
  run <- function(command, ...) {
    if (system2(command, shQuote(c(...)), env = own_libraries_first()) != 0) {
      abort(sprintf("'%s' failed; its output is above.", paste(command, ...)))
    }
  }
  folder <- env_folder(envname)
  if (!file.exists(env_python(folder))) run(python, "-m", "venv", folder)
  run(env_python(folder), "-m", "pip", "install", "--quiet", requirement)
  if (envname != default_env) {
    message("Set RETICULATE_PYTHON to ", env_python(folder), " before the first fit.")
  }
  invisible(env_python(folder))
}

#' @rdname install_pycountpanel
#' @export
pycountpanel_available <- function() {
  !inherits(tryCatch(bridge(), pycountpanel_error = identity), "error")
}

bridge <- function() {
  if (is.null(the$bridge)) {
    own <- env_python(env_folder(default_env))
    chosen <- nzchar(Sys.getenv("RETICULATE_PYTHON")) || reticulate::py_available()
    the$bridge <- tryCatch(
      {
        if (!chosen && file.exists(own)) reticulate::use_python(own, required = TRUE)
        reticulate::import("pycountpanel._bridge")
      },
      error = function(error) {
        abort(paste0(
          "The Python side of pycountpanel was not found. Run\n",
          "  pycountpanel::install_pycountpanel(\"<the checkout's folder, or its git URL>\")\n",
          "and restart R; or set RETICULATE_PYTHON to a Python that has it.\n",
          "reticulate said: ", conditionMessage(error)
        ), "MissingDependencyError")
      }
    )
  }
  the$bridge
}

# Python's warnings and errors become R conditions with the same text.
call_python <- function(action, ...) {
  request <- encode_request(list(action = action, ...))
  answer <- jsonlite::fromJSON(bridge()$call(request$header, request$numbers), FALSE)
  for (one in answer$warnings) {
    classes <- c(paste0("pycountpanel_", one$class), "pycountpanel_warning")
    warning(warningCondition(one$message, class = classes))
  }
  if (!is.null(answer$error)) abort(answer$error$message, answer$error$class)
  decode(answer$value)
}
