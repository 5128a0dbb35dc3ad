# Values cross to Python as JSON, and columns as raw doubles. Nothing is pasted into code.

utf8 <- function(text) {
  # In a C locale R leaves UTF-8 text unmarked, and enc2utf8() would mangle it.
  unmarked <- Encoding(text) == "unknown" & validUTF8(text)
  if (any(unmarked)) Encoding(text)[unmarked] <- "UTF-8"
  enc2utf8(text)
}

# Keep the columns that `texts` mention. The others stay as names, for suggestions in errors.
used_columns <- function(data, texts) {
  if (!is.data.frame(data)) abort("`data` must be a data frame.", "DataError")
  texts <- utf8(as.character(unlist(texts)))
  everything <- any(grepl("(^|[^[:alnum:]._)])\\.($|[^[:alnum:]._])", texts))
  names <- utf8(names(data))
  columns <- lapply(seq_along(names), function(j) {
    if (everything || any(grepl(names[j], texts, fixed = TRUE))) .subset2(data, j)
  })
  structure(list(columns = stats::setNames(columns, names), rows = nrow(data)), class = "r_table")
}

encode_column <- function(column) {
  if (is.null(column) || !is.null(dim(column)) || (is.list(column) && !is.object(column))) {
    return(list(kind = "unused"))
  }
  if (inherits(column, "integer64")) column <- as.character(column)
  if (is.character(column) || is.factor(column)) {
    levels <- if (is.factor(column)) levels(column) else unique(column)
    levels <- levels[!is.na(levels)]
    return(list(
      kind = if (is.factor(column)) "factor" else "text", levels = I(utf8(levels)),
      values = match(as.character(column), levels)
    ))
  }
  if (inherits(column, c("Date", "POSIXt"))) {
    clock <- as.POSIXlt(column)
    seconds <- 86400 * unclass(as.Date(clock)) + 3600 * clock$hour + 60 * clock$min + clock$sec
    return(list(kind = "time", values = seconds))
  }
  list(kind = if (is.integer(column)) "integer" else "number", values = unclass(column))
}

encode_request <- function(request) {
  numbers <- list()
  encode <- function(value) {
    if (inherits(value, "pycountpanel_fit")) {
      return(list(r_fit = utf8(value$json), data = encode(value$data)))
    }
    if (inherits(value, "r_table")) {
      columns <- Map(function(column, name) {
        encoded <- c(encode_column(column), name = name, start = sum(lengths(numbers)))
        numbers[[length(numbers) + 1]] <<- as.double(encoded$values)
        encoded[names(encoded) != "values"]
      }, value$columns, names(value$columns))
      return(list(r_table = unname(columns), rows = value$rows))
    }
    if (is.list(value) || !is.null(names(value))) {
      items <- lapply(as.list(value), encode)
      if (!is.null(names(items))) names(items) <- utf8(names(items))
      return(items)
    }
    is_text <- is.character(value) || inherits(value, c("Date", "factor"))
    if (is_text) utf8(as.character(value)) else value
  }
  header <- jsonlite::toJSON(encode(request), auto_unbox = TRUE, digits = I(17), null = "null")
  list(
    header = charToRaw(utf8(as.character(header))),
    numbers = writeBin(as.double(unlist(numbers)), raw(), endian = "little")
  )
}

# JSON has null for NaN, and text for the infinities.
as_vector <- function(items) {
  items[lengths(items) == 0] <- NA
  infinite <- vapply(items, function(item) is.character(item) && grepl("^-?Infinity$", item), TRUE)
  items[infinite] <- as.numeric(unlist(items[infinite]))
  values <- unlist(items)
  if (all(is.na(values))) stats::setNames(as.numeric(values), names(values)) else values
}

as_test <- function(test) {
  numbers <- as_vector(test[c("stat", "df", "pvalue")])
  structure(c(as.list(numbers), test[c("name", "null", "reason")]), class = "pycountpanel_test")
}

decode <- function(value) {
  switch(value$type,
    list = lapply(value$items, decode),
    test = as_test(value),
    vector = stats::setNames(as_vector(value$values), unlist(value$names)),
    table = data.frame(lapply(value$columns, as_vector), check.names = FALSE),
    plain = value$value,
    value
  )
}

# R's spellings that differ from formulaic's.
translate <- function(expression) {
  if (is.logical(expression)) {
    return(as.name(if (isTRUE(expression)) "True" else "False"))
  }
  if (!is.call(expression)) {
    return(expression)
  }
  parts <- lapply(as.list(expression), translate)
  if (deparse(parts[[1]])[1] %in% c("factor", "as.factor")) parts[[1]] <- as.name("C")
  as.call(parts)
}

formula_text <- function(formula) {
  if (is.null(formula) || is.character(formula)) {
    return(formula)
  }
  text <- deparse(translate(formula), width.cutoff = 500, control = NULL)
  # In `gmm(y, 2:Inf)` an infinite end is an open one.
  gsub("-Inf:", ":", gsub(":Inf\\b", ":", paste(trimws(text), collapse = " ")))
}
