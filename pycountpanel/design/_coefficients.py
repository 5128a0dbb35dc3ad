"""What each coefficient multiplies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pycountpanel._types import Floats


@dataclass(frozen=True)
class Coefficient:
    name: str
    # "feedback", "exponent", "linear", "zero", "time", "intercept" or "dispersion"
    kind: str
    variable: str
    lag: int = 0


class CoefficientBlock(NamedTuple):
    """Some coefficients, the basis in which to search for them, and their `restating_matrix`."""

    coefficients: Sequence[Coefficient]
    basis: Floats
    restating: Floats | None = None

    @classmethod
    def plain(cls, coefficients: Sequence[Coefficient]) -> "CoefficientBlock":
        return cls(coefficients, np.eye(len(coefficients)))
