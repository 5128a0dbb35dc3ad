# Which parts of an R formula Python evaluates, and how they are spelled there.

panel_functions <- c("lag", "diff", "gmm")
comparisons <- c("==", "!=", "<", "<=", ">", ">=")
connectives <- c("&", "|", "!")
row_functions <- c(
  "+", "-", "*", "/", "^", "(", "I", "ifelse", comparisons, connectives, "log", "log10", "log2",
  "log1p", "exp", "exp2", "exp10", "sqrt", "abs", "floor", "arcsinh"
)
category_functions <- c("C", "factor", "as.factor", "hashed")
learning_functions <- c(
  category_functions, "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"
)
python_settings <- "^(True|False|None|Treatment|Sum|Helmert|Diff|Poly|contr\\.[[:alpha:]]+)$"

text_of <- function(expression) {
  lines <- deparse(expression, width.cutoff = 500, backtick = TRUE, control = "digits17")
  paste(trimws(lines), collapse = " ")
}

head_of <- function(expression) {
  if (is.call(expression)) paste(deparse(expression[[1]], backtick = FALSE), collapse = "") else ""
}

arguments_of <- function(expression) if (is.call(expression)) as.list(expression)[-1] else list()

map_arguments <- function(expression, change, ...) {
  given <- arguments_of(expression)
  # The empty argument in m[, 1] cannot be passed on.
  present <- nzchar(vapply(given, function(one) deparse(one)[1], ""))
  given[present] <- lapply(given[present], change, ...)
  as.call(c(expression[[1]], given))
}

calls_any <- function(expression, heads) {
  any(heads %in% setdiff(all.names(expression), all.vars(expression))) ||
    head_of(expression) %in% heads ||
    any(vapply(Filter(is.call, arguments_of(expression)), calls_any, TRUE, heads))
}

has_panel_part <- function(expression) calls_any(expression, panel_functions)

sum_of <- function(terms, sign = "+") Reduce(function(left, right) call(sign, left, right), terms)

# Write fixest's l() and d(), lead(), and lags from the workspace as lag() and diff() with numbers.
panel_spelling <- function(expression, env) {
  if (!is.call(expression) || head_of(expression) == "function") {
    return(expression)
  }
  expression <- map_arguments(expression, panel_spelling, env)
  written <- head_of(expression)
  name <- sub("^[[:alnum:].]+::", "", written)
  if (name == "shift") refuse_term(expression, "would cross from one unit to the next. Use lag()")
  own <- get0(written, env, mode = "function")
  is_users <- is.function(own) && !is.primitive(own) && !isNamespace(environment(own))
  if (!name %in% c(panel_functions, if (!is_users) c("l", "d", "lead")) || length(expression) < 2) {
    return(expression)
  }
  literal <- all(unlist(lapply(arguments_of(expression)[-1], all.names)) %in% c(":", "-", "("))
  if (written %in% panel_functions && literal && is.null(names(expression))) {
    return(expression)
  }
  with_numbers(expression, name, env)
}

with_numbers <- function(expression, name, env) {
  if (name == "gmm" && grepl("Inf", text_of(expression[-2]))) {
    return(expression)
  }
  if (length(expression) > 3 || !all(names(expression) %in% c("", "x", "k", "n", "lag"))) {
    refuse_term(expression, "takes a variable and a number of periods, and nothing else")
  }
  periods <- if (length(expression) == 3) eval(expression[[3]], env) else 1
  if (!is.numeric(periods) || !length(periods) || anyNA(periods)) {
    refuse_term(expression, "needs whole numbers of periods")
  }
  periods <- sort(if (name == "lead") -periods else as.numeric(periods)) + 0
  head <- switch(name, l = , lead = "lag", d = "diff", name)
  if (length(periods) > 1 && all(diff(periods) == 1)) {
    periods <- list(call(":", min(periods), max(periods)))
  }
  terms <- lapply(periods, function(k) call(head, expression[[2]], k))
  if (length(terms) == 1) terms[[1]] else call("(", sum_of(terms))
}

refuse_term <- function(expression, why) {
  abort(sprintf("%s %s.", text_of(expression), why), "SpecificationError")
}

is_setting <- function(expression) {
  if (is.name(expression)) {
    return(grepl(python_settings, as.character(expression)))
  }
  known <- head_of(expression) == "-" || grepl(python_settings, head_of(expression))
  !is.call(expression) || (known && all(vapply(arguments_of(expression), is_setting, TRUE)))
}

is_logical_call <- function(expression) {
  if (head_of(expression) %in% c("(", "I", "lag")) {
    return(is_logical_call(expression[[2]]))
  }
  head_of(expression) %in% c(comparisons, connectives)
}

# Whether Python gives R's meaning. It then knows what the term is a function of, which the default
# instruments and the effects need. `categories` allows a factor or text in this place.
is_native <- function(expression, scope, categories = TRUE) {
  if (is.name(expression)) {
    return(is_native_name(as.character(expression), scope, categories))
  }
  if (!is.call(expression)) {
    return(isFALSE(is.na(expression)) && (categories || !is.character(expression)))
  }
  head <- head_of(expression)
  given <- arguments_of(expression)
  if (head %in% c("Q", panel_functions, learning_functions)) {
    return(is_native_learner(head, given, scope, categories))
  }
  (head %in% row_functions && is.null(names(given)) || startsWith(head, "np.")) &&
    !differs_from_r(expression, scope) &&
    all(vapply(given, is_native, TRUE, scope, head %in% c("==", "!=")))
}

is_native_name <- function(name, scope, categories) {
  column <- scope$columns[[name]]
  if (is.null(column)) {
    # Python reports an unknown name, and suggests a column.
    return(!exists(name, scope$env) || is.function(get(name, scope$env)))
  }
  is_flat(column) && !inherits(column, c("Date", "POSIXt")) &&
    (categories || !(is.factor(column) || is.character(column)))
}

is_native_learner <- function(head, given, scope, categories) {
  if (head == "Q" || !length(given)) {
    return(TRUE)
  }
  settings <- head %in% panel_functions || all(vapply(given[-1], is_setting, TRUE))
  plain <- !head %in% c("factor", "as.factor") || length(given) == 1
  takes_categories <- head %in% category_functions || (categories && head %in% panel_functions)
  settings && plain && is_native(given[[1]], scope, takes_categories)
}

# R has its own rules for NA in logic, where Python makes the whole term missing.
differs_from_r <- function(expression, scope) {
  head <- head_of(expression)
  head %in% c("ifelse", connectives) && !has_panel_part(expression) &&
    (head == "!" || any(vapply(scope$columns[all.vars(expression)], anyNA, TRUE)))
}

# R's spellings that differ from formulaic's.
python_spelling <- function(expression) {
  if (is.logical(expression)) {
    return(as.name(if (isTRUE(expression)) "True" else "False"))
  }
  if (!is.call(expression)) {
    return(expression)
  }
  if (head_of(expression) %in% c("factor", "as.factor")) expression[[1]] <- as.name("C")
  map_arguments(expression, python_spelling)
}

python_text <- function(expression) {
  # In `gmm(y, 2:Inf)` an infinite end is an open one.
  gsub("-Inf:", ":", gsub(":Inf\\b", ":", text_of(python_spelling(expression))))
}
