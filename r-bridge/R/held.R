# What a fit holds of its caller's workspace, and how a later call finds variables in that alone.

# The data's other columns that could be clusters: those with whole or textual values that repeat.
group_columns <- function(data, table) {
  could_group <- function(column) {
    first <- if (is.double(column)) unclass(column)[seq_len(min(length(column), 1000))] else 0
    is_flat(column) && all(first == round(first), na.rm = TRUE) && anyDuplicated(column) > 0
  }
  unused <- names(Filter(is.null, table$columns))
  columns <- Filter(could_group, unclass(data)[intersect(names(data), unused)])
  # Only these classes change in place or carry an index, so the others need no copy.
  if (inherits(data, c("data.table", "pdata.frame"))) lapply(columns, own_copy) else columns
}

held_columns <- function(fit) c(Filter(Negate(is.null), fit$data$columns), fit[["groups"]])

# The columns of the data that the fit did not keep.
lost_columns <- function(fit) setdiff(names(fit$data$columns), names(held_columns(fit)))

# The local variables that `code` mentions, without the rest of the frames that hold them.
slim_env <- function(code, env, skip = character(), depth = 3) {
  top <- topenv(env)
  slim <- new.env(parent = top)
  wanted <- setdiff(all.names(code), c(skip, "..."))
  while (length(wanted) && !identical(env, top) && !identical(env, emptyenv())) {
    for (name in intersect(wanted, names(env))) {
      value <- tryCatch(get(name, env), error = function(error) NULL)
      if (!is.null(value)) slim[[name]] <- slimmed(value, depth)
    }
    wanted <- setdiff(wanted, names(env))
    env <- parent.env(env)
  }
  if (length(slim)) slim else top
}

slimmed <- function(value, depth = 3, skip = character()) {
  is_closure <- is.function(value) && !is.primitive(value)
  if (depth > 0 && (is_closure || is_formula(value)) && !is.null(environment(value))) {
    code <- if (is_closure) as.call(c(quote(list), formals(value), body(value))) else value
    skip <- if (is_closure) names(formals(value)) else skip
    environment(value) <- slim_env(code, environment(value), skip, depth - 1)
  }
  value
}

# do.call() puts the formulas themselves into the call.
slim_call <- function(call, columns) {
  as.call(lapply(as.list(call), function(one) if (is_formula(one)) slimmed(one, 3, columns) else one))
}

# sandwich finds its clusters through expand.model.frame(), which evaluates the call's data again.
# So that it cannot find another table of that name, the fit hands it its own rows.
is_expanding <- function(frame_number) {
  frame_number > 0 && identical(sys.function(frame_number), stats::expand.model.frame)
}

call_for_expansion <- function(fit) {
  if (is.null(fit[["by_row"]])) {
    abort("This fit does not record its rows. Use vcov(fit, cluster = ), or fit it again.")
  }
  if (!fit[["by_row"]]) {
    abort("This fit has a score for each unit, not for each row. Use vcov(fit, cluster = ).")
  }
  rows <- seq_len(needs_data(fit)$data$rows)
  data <- c(held_columns(fit), list(`(row)` = rows))
  call("fit", data = data, subset = !rows %in% fit[["na.action"]])
}

formula_for_expansion <- function(fit, extras) {
  if (length(lost <- intersect(all.vars(extras), lost_columns(fit)))) {
    abort(sprintf("The fit does not hold the column %s. Give its values as `cluster`.", lost[1]))
  }
  stats::as.formula("`(row)` ~ 1", if (is_formula(extras)) environment(extras) else baseenv())
}
