# Rewrite an R formula for Python, so that it means what it does in glm().

term_operators <- c("+", "-", "*", "/", ":", "^", "%in%", "(")

# Apply `change` to each factor of the terms.
map_factors <- function(terms, change) {
  if (head_of(terms) == "^") {
    return(call("^", map_factors(terms[[2]], change), terms[[3]]))
  }
  is_bracketed_test <- head_of(terms) == "(" && is_logical_call(terms)
  if (head_of(terms) %in% term_operators && !is_bracketed_test) {
    return(map_arguments(terms, map_factors, change))
  }
  if (is.numeric(terms)) terms else change(terms)
}

# In any other model, effects follow the |.
two_part_models <- c("FixedEffectsHurdle", "FixedEffectsZIP", "PooledZIP")

parts_of <- function(terms) {
  if (head_of(terms) == "|") c(parts_of(terms[[2]]), terms[[3]]) else list(terms)
}

# f(lag(x, 1), lag(z, 1)) is lag(f(x, z), 1), which R can compute without knowing the panel.
lag_outside <- function(expression, scope) {
  lags <- list()
  strip <- function(part) {
    if (head_of(part) == "lag" && !has_panel_part(part[[2]])) {
      lags[[length(lags) + 1]] <<- if (length(part) == 3) part[[3]] else 1
      return(part[[2]])
    }
    if (is.name(part) && as.character(part) %in% scope$given) lags[[length(lags) + 1]] <<- 0
    if (is.call(part)) map_arguments(part, strip) else part
  }
  inner <- strip(expression)
  if (has_panel_part(inner) || length(unique(lags)) != 1) {
    refuse_term(expression, paste(
      "mixes periods inside a function that only R has. Put lag() or diff() outside it, or",
      "compute it as a column"
    ))
  }
  call("lag", inner, lags[[1]])
}

# A factor as what R can evaluate, and a function that puts its lags back around a column.
unwrapped <- function(factor, scope) {
  head <- head_of(factor)
  if (head %in% c(panel_functions, "offset") && length(factor) > 1) {
    inside <- unwrapped(factor[[2]], scope)
    return(list(inner = inside$inner, wrap = function(x) `[[<-`(factor, 2, inside$wrap(x))))
  }
  if (has_panel_part(factor) && !is_native(factor, scope) && !head %in% row_functions) {
    return(unwrapped(lag_outside(factor, scope), scope))
  }
  list(inner = factor, wrap = identity)
}

# One argument of a function that Python applies.
as_operand <- function(expression, scope) {
  if (is_native(expression, scope)) {
    return(expression)
  }
  if (!has_panel_part(expression) && length(value_of(expression, scope)) == 1 && scope$rows > 1) {
    return(as.vector(value_of(expression, scope)))
  }
  columns <- columns_for(expression, scope)
  if (length(columns) > 1) refuse_term(expression, "has several columns, so it must stand alone")
  columns[[1]]
}

# The value of a factor that R may have to code; otherwise NULL.
coded_value <- function(inner, scope) {
  if (has_panel_part(inner)) {
    return(NULL)
  }
  if (!is_native(inner, scope)) {
    return(value_of(inner, scope))
  }
  heads <- c("factor", "as.factor", if (scope$r_names) c("C", "poly", "bs"))
  may_be <- is.name(inner) || is_logical_call(inner) || head_of(inner) %in% heads
  if (may_be && !any(all.vars(inner) %in% all.vars(scope$outcome)[1])) {
    value <- tryCatch(value_of(inner, scope), pycountpanel_error = function(error) NULL)
    if (is_categorical(value) || is.matrix(value)) value
  }
}

# The expressions that stand for one factor. `full` is NULL where Python codes the categories.
columns_for <- function(factor, scope, full = NULL) {
  parts <- unwrapped(factor, scope)
  inner <- parts$inner
  value <- if (!is.null(full) && head_of(factor) != "offset") coded_value(inner, scope)
  columns <- if (!is.null(value)) {
    compute(inner, scope, if (is_categorical(value)) coding_of(inner, scope, full))
  } else if (is_native(inner, scope)) {
    if (is.call(inner) && !has_panel_part(inner)) {
      scope$labels[[python_text(inner)]] <- gsub("`", "", text_of(inner))
    }
    list(inner)
  } else if (has_panel_part(inner)) {
    list(map_arguments(inner, as_operand, scope))
  } else {
    compute(inner, scope)
  }
  columns <- lapply(columns, parts$wrap)
  needs_both_dummies <- isTRUE(full) && is.null(value) && is_logical_call(factor)
  if (needs_both_dummies) list(call("C", columns[[1]])) else columns
}

# R's own layout of the terms: a row per variable, with 2 where it gets a dummy for every level.
layout_of <- function(terms, scope) {
  layout <- stats::terms(stats::as.formula(call("~", terms)))
  variables <- arguments_of(attr(layout, "variables"))
  values <- lapply(variables, function(one) coded_value(unwrapped(one, scope)$inner, scope))
  codes <- matrix(attr(layout, "factors"), length(variables))
  categorical <- vapply(values, is_categorical, TRUE) | vapply(variables, is_logical_call, TRUE)
  if (!attr(layout, "intercept")) codes[utils::head(which(codes > 0 & categorical), 1)] <- 2
  list(
    variables = variables, values = values, codes = codes, intercept = attr(layout, "intercept"),
    offsets = variables[attr(layout, "offset")]
  )
}

# Whether Python's coding of a variable would differ from R's.
needs_r_coding <- function(variable, value, full, scope) {
  if (is.logical(value) || is_logical_call(variable)) {
    return(full)
  }
  if (!is.factor(value) && !is.character(value)) {
    return(FALSE)
  }
  own_contrasts <- !is.null(attr(value, "contrasts")) || anyNA(levels(value)) ||
    (is.ordered(value) && !is_native(variable, scope))
  own_contrasts || getOption("contrasts")[[1]] != "contr.treatment" ||
    (!isTRUE(scope$chosen) && length(unique(value[scope$chosen])) < length(unique(value)))
}

subtracts_offset <- function(terms) {
  head_of(terms) == "-" && calls_any(terms[[length(terms)]], "offset") ||
    head_of(terms) %in% term_operators && any(vapply(arguments_of(terms), subtracts_offset, TRUE))
}

# Every column of R's model matrix as a term of its own.
written_out <- function(layout, scope) {
  terms <- lapply(seq_len(ncol(layout$codes)), function(j) {
    inside <- which(layout$codes[, j] > 0)
    choices <- Map(columns_for, layout$variables[inside], list(scope), layout$codes[inside, j] == 2)
    picks <- expand.grid(lapply(choices, seq_along))
    lapply(seq_len(nrow(picks)), function(k) sum_of(Map(`[[`, choices, picks[k, ]), ":"))
  })
  offsets <- lapply(layout$offsets, columns_for, scope)
  terms <- unlist(c(terms, offsets))
  sum_of(c(if (!layout$intercept || !length(terms)) as.numeric(layout$intercept), terms))
}

# What follows the | in a model without a zero part. Its factors need no coding.
translate_effects <- function(terms, scope) {
  if (head_of(terms) %in% term_operators) {
    return(map_arguments(terms, translate_effects, scope))
  }
  as_written <- is.numeric(terms) || head_of(terms) %in% c("[", "offset") ||
    (is.name(terms) && as.character(terms) %in% scope$given)
  if (as_written) terms else as_operand(terms, scope)
}

refuse_fixest_terms <- function(terms, scope) {
  if (head_of(terms) == "^" && !is.numeric(terms[[3]])) {
    refuse_term(terms, "goes after a |, which absorbs it. For dummies write factor(a):factor(b)")
  }
  ours <- c(
    i = "For i(year, treat, ref = 2014), write treat + treat:C(year, Treatment(2014))",
    f = "Write lead(x)"
  )[head_of(terms)]
  if (!is.na(ours) && !exists(head_of(terms), scope$env, mode = "function")) {
    refuse_term(terms, paste("needs fixest.", ours))
  }
  if (head_of(terms) %in% term_operators) lapply(arguments_of(terms), refuse_fixest_terms, scope)
}

translate_part <- function(terms, scope) {
  refuse_fixest_terms(terms, scope)
  layout <- layout_of(terms, scope)
  full <- rowSums(layout$codes == 2) > 0
  special <- unlist(Map(needs_r_coding, layout$variables, layout$values, full, list(scope)))
  if (scope$r_names || any(special) || subtracts_offset(terms)) {
    return(written_out(layout, scope))
  }
  map_factors(terms, function(factor) {
    columns <- columns_for(factor, scope)
    if (length(columns) == 1) columns[[1]] else call("(", sum_of(columns))
  })
}

# With `.` written out as the columns in `others`.
without_dot <- function(formula, others) {
  last <- length(formula)
  everything <- call("(", if (length(others)) sum_of(lapply(others, as.name)) else 1)
  formula[[last]] <- sum_of(lapply(parts_of(formula[[last]]), map_factors, function(factor) {
    if (identical(factor, quote(.))) everything else factor
  }), "|")
  formula
}

translate_formula <- function(formula, scope, absorbs = FALSE) {
  scope$env <- environment(formula)
  formula <- panel_spelling(formula, scope$env)
  outcome <- NULL
  if (head_of(formula[[2]]) == "~") refuse_term(formula, "has two ~. Use `instruments`")
  if (length(formula) == 3) {
    scope$outcome <- formula[[2]]
    outcome <- as_operand(formula[[2]], scope)
    scope$hidden_outcome <- if (!identical(outcome, formula[[2]])) all.vars(formula[[2]])[1]
  }
  parts <- parts_of(formula[[length(formula)]])
  after <- lapply(parts[-1], if (absorbs) translate_effects else translate_part, scope)
  terms <- sum_of(c(list(translate_part(parts[[1]], scope)), after), "|")
  if (any(all.vars(terms) %in% scope$hidden_outcome)) {
    refuse_term(scope$outcome, "is computed by R, so its lags must be written with that expression")
  }
  as.call(c(as.name("~"), outcome, terms))
}
