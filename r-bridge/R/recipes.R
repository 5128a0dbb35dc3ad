# How R made each column that the author's own table lacks. A saved result keeps these recipes, so
# that Python can verify it against that table.

# An argument as text, with the workspace's short values written in. Nothing is called for it.
as_recipe <- function(written, data, env) {
  if (is.name(written) && !as.character(written) %in% names(data)) {
    value <- get0(as.character(written), env)
    if (is_formula(value)) written <- value
  }
  if (head_of(written) == "~") written <- written[[length(written)]]
  if (!is.language(written)) {
    return(list(expression = ""))
  }
  written <- as_comparisons(with_values(written, data, env))
  sources <- intersect(all.vars(written), names(data))
  lines <- deparse(written, width.cutoff = 500, backtick = TRUE)
  text <- substr(paste(trimws(lines), collapse = " "), 1, 2000)
  list(expression = text, sources = as.list(sources))
}

with_values <- function(expression, data, env) {
  is_part <- head_of(expression) == "$" && is.name(expression[[2]])
  if (is.call(expression) && !is_part) {
    return(map_arguments(expression, with_values, data, env))
  }
  if (!is.language(expression) || text_of(expression) %in% names(data)) {
    return(expression)
  }
  value <- tryCatch(eval(expression, env), error = function(error) NULL)
  if (is_part && !is.null(value) && identical(value, data[[as.character(expression[[3]])]])) {
    return(as.name(as.character(expression[[3]])))
  }
  is_short <- is.atomic(value) && length(value) %in% 1:50 && !is.object(value)
  if (is_short) unname(value) else expression
}

# Python's formulas have no %in% and no 1L.
as_comparisons <- function(expression) {
  if (is.integer(expression)) expression <- as.numeric(expression)
  if (!is.call(expression)) {
    return(expression)
  }
  set <- if (head_of(expression) == "%in%") literal_values(expression[[3]])
  if (!length(set) %in% 1:50) {
    return(map_arguments(expression, as_comparisons))
  }
  left <- as_comparisons(expression[[2]])
  each <- lapply(set, function(value) call("==", left, as_comparisons(value)))
  call("(", Reduce(function(one, other) call("|", one, other), each))
}

literal_values <- function(expression) {
  if (all(all.names(expression) %in% c("c", ":", "-", "("))) eval(expression, baseenv())
}

# A column of contrasts is kept as its value at each level, if the levels are a column's own.
recipes_of <- function(entry) {
  call <- entry$call
  keeps_levels <- function(call) {
    is_plain <- length(call) < 4 && !"labels" %in% names(call)
    head_of(call) %in% c("relevel", "C", if (is_plain) c("factor", "as.factor", "ordered"))
  }
  while (keeps_levels(call)) {
    call <- call[[2]]
  }
  lapply(stats::setNames(seq_along(entry$names), entry$names), function(j) {
    if (is.null(entry$coding) || !is.name(call)) {
      return(list(expression = entry$label, sources = as.list(entry$sources)))
    }
    coding <- as.list(stats::setNames(entry$coding[, j], rownames(entry$coding)))
    list(expression = entry$label, sources = as.list(entry$sources), source = as.character(call),
         coding = coding)
  })
}

derived_columns <- function(scope, written, options) {
  recipes <- as.list(do.call(c, unname(lapply(scope$computed, recipes_of))))
  for (name in setdiff(unlist(options[c("index", "cluster")]), names(recipes))) {
    recipes[[name]] <- list(expression = if (name == "(cluster)") "" else name)
  }
  if (!identical(options$cluster, "(cluster)")) written$cluster <- NULL
  for (name in names(written)) {
    if (!is.null(options[[name]])) recipes[[options[[name]]]] <- written[[name]]
  }
  recipes[setdiff(names(recipes), scope$given)]
}
