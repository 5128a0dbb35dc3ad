# A fit that was read from a file. R may parse the file's text, but never evaluates it.

# The labels for names = "R", or FALSE. They come from the formula, which the refit verifies.
saved_labels <- function(json) {
  document <- tryCatch(jsonlite::parse_json(json), error = function(error) NULL)
  if (!is.list(document) || !identical(document[["names"]], "R")) {
    return(FALSE)
  }
  # Python says what is wrong with a damaged file.
  tryCatch(labels_in(document), error = function(error) FALSE)
}

labels_in <- function(document) {
  labels <- list()
  note <- function(factor) {
    while (head_of(factor) %in% c(panel_functions, "offset")) factor <- factor[[2]]
    if (is.call(factor) && !has_panel_part(factor)) {
      label <- gsub("\\bFalse\\b", "FALSE", gsub("\\bTrue\\b", "TRUE", text_of(factor)))
      labels[[text_of(factor)]] <<- gsub("`", "", label)
    } else if (is.name(factor)) {
      label <- document[["data"]]$derived[[as.character(factor)]]$expression
      if (length(label) && paste0(label, "_") == factor) labels[[text_of(factor)]] <<- label
    }
    factor
  }
  lapply(parts_of(str2lang(document$specification$formula)[[3]]), map_factors, note)
  unname(Map(list, names(labels), labels))
}

loaded_recipes <- function(fit) {
  if (isTRUE(fit[["from_file"]])) document_of(fit)[["data"]]$derived
}

# For each column that R had computed from the table, the columns that it read.
loaded_sources <- function(fit) {
  sources <- lapply(loaded_recipes(fit), function(recipe) unlist(recipe$sources))
  Filter(function(names) length(names) && all(names %in% names(fit$data$columns)), sources)
}

# The formula with the table's own columns in the place of those that R had computed.
with_sources <- function(formula, fit) {
  if (!isTRUE(fit[["from_file"]])) {
    return(formula)
  }
  recipes <- loaded_recipes(fit)
  sources <- loaded_sources(fit)
  # marginaleffects tells from factor() that a number stands for a category.
  rewrite <- function(part) {
    if (head_of(part) == "C") part <- call("factor", part[[2]])
    if (is.call(part)) {
      return(map_arguments(part, rewrite))
    }
    name <- as.character(part)
    if (!is.name(part) || !name %in% names(sources)) {
      return(part)
    }
    own <- sum_of(lapply(sources[[name]], as.name))
    if (is.null(recipes[[name]][["coding"]])) own else call("factor", own)
  }
  stats::as.formula(rewrite(formula), globalenv())
}

# Python computes those columns for new rows, as it did for the fitted ones.
with_derived <- function(table, fit) {
  if (length(loaded_recipes(fit))) {
    derived <- call_python("derived_rows", saved = fit$json, fitted = fit$data, new = table)
    table$columns[names(derived)] <- derived
  }
  table
}
