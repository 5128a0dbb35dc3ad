# Columns that R computes for Python, and computes again for new rows.
#
# A scope is an environment with the fit's `columns`, their number of `rows`, the formula's `env`,
# the rows `chosen` by a subset, `r_names`, the `outcome`, a record of what was `computed`, and R's
# `labels` for what Python spells otherwise.

evaluate <- function(expression, columns, env) {
  value <- tryCatch(eval(expression, Filter(Negate(is.null), columns), env), error = function(e) {
    refuse_term(expression, paste("cannot be evaluated:", conditionMessage(e)))
  })
  if (inherits(value, "AsIs")) class(value) <- setdiff(class(value), "AsIs")
  value
}

value_of <- function(expression, scope) {
  key <- text_of(expression)
  if (is.null(scope$values[[key]])) {
    scope$values[[key]] <- evaluate(expression, scope$columns, scope$env)
  }
  scope$values[[key]]
}

is_categorical <- function(value) is.factor(value) || is.character(value) || is.logical(value)

as_levels <- function(value, scope) {
  if (is.logical(value)) {
    return(factor(value, c(FALSE, TRUE)))
  }
  value <- as.factor(value)
  seen <- tabulate(value[scope$chosen], nlevels(value)) > 0
  if (all(seen)) {
    return(value)
  }
  if (!is.null(attr(value, "contrasts"))) {
    warning("A factor's contrasts were dropped, because it has unused levels.", call. = FALSE)
  }
  factor(value, levels(value)[seen], exclude = NULL)
}

# Each column's value at each level: a dummy per level if `full`, and otherwise R's contrasts.
coding_of <- function(expression, scope, full) {
  levels <- as_levels(value_of(expression, scope), scope)
  if (nlevels(levels) < 2) refuse_term(expression, "has fewer than two levels")
  if (is.name(expression) && !scope$r_names && is.null(attr(levels, "contrasts"))) {
    class(levels) <- "factor" # release 0.1 gave an ordered column treatment contrasts
  }
  coding <- as.matrix(stats::contrasts(levels, contrasts = !full))
  rownames(coding) <- paste(levels(levels))
  if (is.null(colnames(coding))) colnames(coding) <- seq_len(ncol(coding))
  coding
}

split_columns <- function(value, coding) {
  if (!is.null(coding)) {
    labels <- ifelse(is.na(value), NA, paste(value))
    value <- coding[match(labels, rownames(coding)), , drop = FALSE]
  } else if (!is.matrix(value) || ncol(value) == 1) {
    if (inherits(value, c("Date", "POSIXt"))) value <- as.numeric(value)
    return(stats::setNames(list(if (is.character(value)) factor(value) else own_copy(value)), ""))
  }
  suffixes <- if (is.null(colnames(value))) seq_len(ncol(value)) else colnames(value)
  stats::setNames(lapply(seq_len(ncol(value)), function(j) as.numeric(value[, j])), suffixes)
}

add_column <- function(name, values, scope) {
  name <- gsub("[`\\\\]", "", name)
  while (!is.null(scope$columns[[name]]) && !identical(scope$columns[[name]], values)) {
    name <- paste0(name, "_")
  }
  scope$columns[[name]] <- values
  name
}

# The names, as symbols, of the columns that stand for `expression`.
compute <- function(expression, scope, coding = NULL) {
  value <- value_of(expression, scope)
  if (is.list(value) || NROW(value) != scope$rows) {
    refuse_term(expression, sprintf("must have a value for each of the %d rows", scope$rows))
  }
  sources <- intersect(all.vars(expression), scope$given)
  if (any(sources %in% all.vars(scope$outcome)[1]) && !identical(expression, scope$outcome)) {
    refuse_term(expression, paste(
      "reads the outcome through a function that only R has, which would hide it from the checks",
      "on instruments. Use arithmetic, comparisons, ifelse(), log() and the like"
    ))
  }
  parts <- split_columns(value, coding)
  label <- if (is.name(expression)) as.character(expression) else text_of(expression)
  names <- unname(unlist(Map(add_column, paste0(label, names(parts)), parts, list(scope))))
  if (identical(names, paste0(label, "_"))) scope$labels[[text_of(as.name(names))]] <- label
  call <- frozen(stats::makepredictcall(value, expression), scope)
  heads <- setdiff(all.names(call), c(all.vars(call), ls(baseenv())))
  functions <- mget(heads, scope$env, "function", list(NULL), TRUE)
  scope$computed[[toString(names)]] <- list(
    label = label, call = call, sources = sources, names = names, coding = coding,
    functions = lapply(Filter(is.function, functions), slimmed),
    is_curve = is.numeric(value)
  )
  lapply(names, as.name)
}

# Write in the values of workspace variables and of summaries such as mean(x), which new rows keep.
frozen <- function(expression, scope) {
  if (!is.call(expression) || head_of(expression) %in% c("function", "~", "$", "::")) {
    return(expression)
  }
  map_arguments(expression, function(part) {
    value <- tryCatch(suppressWarnings(evaluate(part, scope$columns, scope$env)), error = identity)
    if (is.atomic(value) && NROW(value) != scope$rows) value else frozen(part, scope)
  })
}

stacked <- function(old, new) {
  if (is.factor(old)) {
    labels <- c(as.character(old), as.character(new))
    levels <- union(levels(old), labels[!is.na(labels)])
    return(factor(labels, levels, exclude = NULL, ordered = is.ordered(old)))
  }
  if (is.matrix(old)) rbind(old, new) else c(old, if (is.factor(new)) as.character(new) else new)
}

# The new rows go below the fitted ones, so that cut() and factor() see the same range and levels.
computed_again <- function(entry, fitted, new) {
  fail <- function(why) abort(sprintf("%s %s.", entry$label, why), "DataError")
  if (!length(entry$sources)) {
    own <- new$columns[[entry$label]]
    if (is.null(own)) fail("came from the workspace, so `newdata` needs a column of that name")
    return(stats::setNames(split_columns(own, entry$coding), entry$names))
  }
  for (name in setdiff(entry$sources, names(new$columns))) fail(paste("needs the column", name))
  both <- Map(stacked, fitted$columns[entry$sources], new$columns[entry$sources])
  value <- evaluate(entry$call, both, list2env(entry$functions, parent = globalenv()))
  if (NROW(value) != fitted$rows + new$rows) fail("does not give a value for each new row")
  old <- seq_len(fitted$rows)
  parts <- stats::setNames(split_columns(value, entry$coding), entry$names)
  before <- lapply(parts, function(column) as.vector(column[old]))
  if (!isTRUE(all.equal(before, lapply(fitted$columns[entry$names], as.vector)))) {
    fail("changes when new rows are added. Compute it as a column before fitting")
  }
  if (!is.null(entry$coding) && any(is.na(parts[[1]][-old]) & !is.na(value[-old]))) {
    fail("has a level that the fit never saw")
  }
  lapply(parts, function(column) column[-old])
}

new_rows <- function(fit, newdata) {
  known <- Filter(Negate(is.null), fit$data$columns)
  table <- used_columns(newdata, c(names(known), lapply(fit$computed, `[[`, "label")))
  for (key in intersect(fit$index, names(table$columns))) {
    table$columns[[key]] <- like_fitted(table$columns[[key]], known[[key]])
  }
  needed <- Filter(function(entry) any(entry$names %in% fit$predictors), fit$computed)
  # New rows may leave out the outcome.
  needed <- Filter(function(entry) {
    !identical(entry$names, fit$outcome) || all(entry$sources %in% names(table$columns))
  }, needed)
  for (columns in lapply(needed, computed_again, fit$data, table)) {
    table$columns[names(columns)] <- columns
  }
  with_derived(table, fit)
}
