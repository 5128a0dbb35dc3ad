"""Wald tests of linear restrictions written with the coefficients' names."""

import re
from collections.abc import Sequence

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from pycountpanel._errors import SpecificationError, suggestion
from pycountpanel._linalg import independent_columns, inverse_root
from pycountpanel._types import Floats
from pycountpanel.inference._hypothesis import HypothesisTest, chi_squared, unavailable

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def _constraints(text: str, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and r of R theta = r. Names hold commas and brackets, so they are matched first."""
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))
    spelled = (re.escape(names[j]).replace(r"\ ", r"\s*") for j in order)
    known = "|".join(rf"`?({pattern})`?(?![\w.(\[])" for pattern in spelled)

    def replace(match: re.Match[str]) -> str:
        assert match.lastindex is not None
        if match.lastindex <= len(names):
            return f"b{order[match.lastindex - 1]}"
        if match.lastindex == len(names) + 1:
            return np.format_float_positional(float(match[0]), trim="0")
        raise SpecificationError(
            f"No coefficient is named {match[0]!r}. {suggestion(match[0], names)}"
        )

    code = re.sub(rf"{known}|({_NUMBER})|([^\W\d][\w.]*(?:\([^)]*\))?)", replace, text)
    code = re.sub(r"(^|[=,(])\s*-", r"\1 0 -", code.replace("==", "="))
    try:
        parsed = LinearConstraints.from_spec(code, [f"b{j}" for j in range(len(names))])
    except (FormulaicError, RuntimeError, ValueError, ZeroDivisionError):
        raise SpecificationError(
            f"Cannot read {text!r} as linear restrictions. Write, for instance, "
            f"'{names[0]} = 0' or '2 * {names[0]} = 1, {names[-1]} = 0'."
        ) from None
    return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float)


def wald_test(
    restrictions: str | Sequence[str], names: Sequence[str], theta: Floats, cov: Floats
) -> HypothesisTest:
    text = restrictions if isinstance(restrictions, str) else ", ".join(restrictions)
    matrix, values = _constraints(text, names)
    keep = independent_columns(matrix @ matrix.T)
    augmented = np.column_stack([matrix, values])
    if not keep.any() or independent_columns(augmented @ augmented.T)[~keep].any():
        raise SpecificationError(f"The restrictions {text!r} are empty or contradict each other.")
    matrix, values = matrix[keep], values[keep]
    variance = matrix @ cov @ matrix.T
    if not np.isfinite(variance).all():
        return unavailable("Wald", text, "the fit has no standard errors", len(values))
    root = inverse_root(variance)
    if len(root) < len(values):
        return unavailable("Wald", text, "the restrictions' covariance is singular", len(values))
    gap = root @ (matrix @ theta - values)
    return chi_squared("Wald", text, float(gap @ gap), len(values))
