# What modelsummary asks of a model class, beyond tidy() and glance().

modelsummary_frame <- function(variables = character()) {
  holds <- function(frame) {
    environmentName(topenv(frame)) == "modelsummary" && all(variables %in% names(frame))
  }
  Find(holds, sys.frames(), right = TRUE)
}

# modelsummary applies some options itself and tells no method, so they are read from its frames.
column_options <- function() {
  table <- modelsummary_frame(c("models", "exponentiate", "vcov", "gof_map"))
  loop <- modelsummary_frame(c("i", "j"))
  if (is.null(table) || is.null(loop)) {
    return(NULL)
  }
  # By now "iid" has become NULL, with a label that a name in the user's list replaces.
  number <- Position(function(frame) identical(frame, table), sys.frames())
  given <- as.list(sys.call(number))[["vcov"]]
  word <- if (head_of(given) %in% c("list", "c")) arguments_of(given)[loop$i][[1]]
  list(
    exponentiate = table$exponentiate[[loop$i]], vcov = table$vcov[[loop$i]],
    label = if (is.character(word)) word else names(table$vcov)[loop$i], gof_map = table$gof_map,
    dots = eval(quote(list(...)), table)
  )
}

# modelsummary hides the errors of tidy() and glance(), but not those of its own generics.
check_column <- function(fit, options) {
  dots <- options$dots
  do.call(refuse_numeric_dots, dots[names(dots) != "cluster"], quote = TRUE)
  if (isTRUE(options$exponentiate)) refuse_linear_terms(fit)
  if (!is.null(dots[["cluster"]]) && !is.null(options$vcov)) {
    abort("Give the clusters as `vcov = ~g`, or use `cluster` without `vcov`.")
  }
  label <- tolower(c(options$label, "")[1])
  own <- document_of(fit)$specification$fit$vcov
  if (is.null(options$vcov) && label %in% c("iid", "classical", "constant") &&
        !own %in% c("ml", label)) {
    abort(sprintf(paste(
      'modelsummary would label the robust errors "%s". For others, give',
      '`vcov = function(fit) vcov(fit, vcov = "ml")`, or "classical" for a moment model.'
    ), label))
  }
  check_sandwich(fit, options$vcov)
}

check_sandwich <- function(fit, vcov) {
  if (identical(vcov, "bootstrap")) abort("vcovBS() is not supported. Use bootstrap_fit().")
  is_sandwich <- is.character(vcov) && length(vcov) == 1 ||
    is.function(vcov) && environmentName(environment(vcov)) == "sandwich"
  if (is_sandwich && !with_rows(fit)[["by_row"]]) {
    abort(paste(
      "sandwich's covariances need a score for each row, which this fit lacks. Its own errors",
      "are robust already. Leave `vcov` out, or give clusters as `vcov = ~g`."
    ))
  }
}

gof_entry <- function(name, gof_map) {
  Find(function(one) is.list(one) && identical(one$raw, name), gof_map)
}

# modelsummary shows a statistic that it does not know with every digit, or with none.
lacks_format <- function(name, gof_map) {
  entry <- gof_entry(name, gof_map)
  is.null(entry) && !isTRUE(attr(gof_map, "whitelist")) ||
    identical(entry$clean, name) && identical(entry$fmt, 0)
}

# nolint start: object_name_linter, object_length_linter.
#' @exportS3Method modelsummary::tidy_custom
tidy_custom.pycountpanel_fit <- function(x, ...) {
  if (!is.null(options <- column_options())) check_column(x, options)
  NULL
}

#' @exportS3Method modelsummary::glance_custom
glance_custom.pycountpanel_fit <- function(x, ...) {
  if (is.null(options <- column_options())) {
    return(NULL)
  }
  check_column(x, options)
  cluster <- if (is_formula(options$vcov)) options$vcov else options$dots[["cluster"]]
  x <- with_covariance(x, NULL, cluster, env_of(cluster))
  whole <- as.data.frame(glance.pycountpanel_fit(x))
  row <- whole[grepl("^(statistic|p.value)\\.", names(whole))]
  plain <- vapply(names(row), lacks_format, TRUE, options$gof_map) & !is.na(unlist(row))
  row[plain] <- lapply(row[plain], sprintf, fmt = "%.3f")
  # It finds broom's AIC under the name aic, but then loses its format.
  for (name in c("AIC", "BIC")) {
    if (is.null(gof_entry(name, options$gof_map))) {
      row[c(tolower(name), name)] <- list(whole[[name]], NA)
    }
  }
  row
}

#' @exportS3Method insight::get_varcov
get_varcov.pycountpanel_fit <- function(x, vcov = NULL, vcov_args = NULL, ...) {
  vcov_args <- vcov_args[!names(vcov_args) %in% layout_arguments]
  # This is how modelsummary passes on `vcov = ~g`, which means the fit's own clustered errors.
  if (identical(vcov, "vcovCL") && identical(names(vcov_args), "cluster") &&
        !is.null(modelsummary_frame())) {
    return(with_covariance(x, NULL, vcov_args$cluster, env_of(vcov_args$cluster))$vcov)
  }
  found <- NextMethod(vcov_args = vcov_args)
  terms <- names(x$coefficients)
  # insight strips the backticks from names.
  if (identical(rownames(found), gsub("`", "", terms))) dimnames(found) <- list(terms, terms)
  found
}
# nolint end
