"""Wald tests of linear restrictions written with the coefficients' names."""

from collections.abc import Sequence

import numpy as np

from pycountpanel._errors import SpecificationError
from pycountpanel._linalg import independent_columns, inverse_root
from pycountpanel._types import Floats
from pycountpanel.formula._restrictions import read_restrictions
from pycountpanel.inference._hypothesis import HypothesisTest, chi_squared, unavailable


def wald_test(
    restrictions: str | Sequence[str],
    names: Sequence[str],
    theta: Floats,
    cov: Floats,
    public: Floats | None = None,
) -> HypothesisTest:
    """With `public`, `theta` and `cov` are those of the restated coefficients."""
    text = restrictions if isinstance(restrictions, str) else ", ".join(map(str, restrictions))
    matrix, values = read_restrictions(text, names)
    keep = independent_columns(matrix @ matrix.T)
    augmented = np.column_stack([matrix, values])
    if not keep.any() or independent_columns(augmented @ augmented.T)[~keep].any():
        raise SpecificationError(f"The restrictions {text!r} are empty or contradict each other.")
    matrix, values = matrix[keep], values[keep]
    if public is not None:
        # In the restated coefficients the restrictions are nearly parallel, so part them first.
        directions, triangle = np.linalg.qr((matrix @ public).T)
        matrix, values = directions.T, np.linalg.solve(triangle.T, values)
    variance = matrix @ cov @ matrix.T
    if not np.isfinite(variance).all():
        return unavailable("Wald", text, "the fit has no standard errors", len(values))
    root = inverse_root(variance)
    if len(root) < len(values):
        return unavailable("Wald", text, "the restrictions' covariance is singular", len(values))
    gap = root @ (matrix @ theta - values)
    return chi_squared("Wald", text, float(gap @ gap), len(values))
