# How R made each column that the author's own table lacks. A saved result keeps these recipes, so
# that Python can verify it against that table.

# An argument as text, with the workspace's single values written in. Nothing is called for it.
as_recipe <- function(written, data, env) {
  if (is.name(written) && !as.character(written) %in% names(data)) {
    value <- get0(as.character(written), env)
    if (is_formula(value)) written <- value
  }
  if (head_of(written) == "~") written <- written[[length(written)]]
  if (!is.language(written)) {
    return("values given by the author")
  }
  outside <- mget(setdiff(all.vars(written), names(data)), env, ifnotfound = list(NULL), inherits = TRUE)
  is_short <- function(value) is.atomic(value) && length(value) %in% 1:50 && !is.object(value)
  values <- lapply(Filter(is_short, outside), as.vector)
  substr(text_of(as_comparisons(do.call(substitute, list(written, values)))), 1, 2000)
}

# Python's formulas have no %in%, no d$x and no 1L.
as_comparisons <- function(expression) {
  if (is.integer(expression)) expression <- as.numeric(expression)
  if (!is.call(expression)) {
    return(expression)
  }
  if (head_of(expression) == "$") {
    return(as.name(as.character(expression[[3]])))
  }
  set <- if (head_of(expression) == "%in%") literal_values(expression[[3]])
  if (!length(set) %in% 1:50) {
    return(map_arguments(expression, as_comparisons))
  }
  each <- lapply(set, function(value) call("==", as_comparisons(expression[[2]]), as_comparisons(value)))
  call("(", Reduce(function(one, other) call("|", one, other), each))
}

literal_values <- function(expression) {
  if (all(all.names(expression) %in% c("c", ":", "-", "("))) eval(expression, baseenv())
}

# A column of contrasts is kept as its value at each level, if the levels are a column's own.
recipes_of <- function(entry) {
  call <- entry$call
  while (head_of(call) %in% c("factor", "as.factor", "ordered", "relevel", "C") &&
           !"labels" %in% names(call) && (head_of(call) %in% c("relevel", "C") || length(call) < 4)) {
    call <- call[[2]]
  }
  lapply(stats::setNames(seq_along(entry$names), entry$names), function(j) {
    if (is.null(entry$coding) || !is.name(call)) {
      return(list(expression = entry$label))
    }
    coding <- as.list(stats::setNames(entry$coding[, j], rownames(entry$coding)))
    list(expression = entry$label, source = as.character(call), coding = coding)
  })
}

derived_columns <- function(scope, written, options) {
  recipes <- as.list(do.call(c, unname(lapply(scope$computed, recipes_of))))
  for (name in names(written)) {
    if (!is.null(options[[name]])) recipes[[options[[name]]]] <- list(expression = written[[name]])
  }
  for (name in setdiff(unlist(options[c("index", "cluster")]), names(recipes))) {
    recipes[[name]] <- list(expression = if (name == "(cluster)") "values given by the author" else name)
  }
  recipes[setdiff(names(recipes), scope$given)]
}
