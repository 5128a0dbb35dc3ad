"""The coefficients as they are searched for. Only here are they turned into the formula's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from pycountpanel._linalg import block_diagonal
from pycountpanel._types import Floats
from pycountpanel.design._coefficients import CoefficientBlock


@dataclass(frozen=True)
class Space:
    """Where to search: theta = start + basis @ step.

    A step of length one moves the linear indices by about one, whatever the regressors' units.
    """

    names: Sequence[str]
    basis: Floats
    # The position of a parameter that cannot be negative. It has a basis vector to itself.
    non_negative: int | None = None
    # Linear moments need no trust region.
    linear: bool = False
    # A search that moves further than this has found no estimate.
    reach: float = 40.0
    # Turns theta into the formula's coefficients, where some columns were restated for precision.
    public: Floats | None = None

    @classmethod
    def of(cls, names: Sequence[str], blocks: Sequence[CoefficientBlock]) -> "Space":
        space = cls(names, block_diagonal(*(block.basis for block in blocks)))
        if all(block.restating is None for block in blocks):
            return space
        parts = (np.eye(len(b.basis)) if b.restating is None else b.restating for b in blocks)
        return replace(space, public=block_diagonal(*parts).T)

    def to_public(self, theta: Floats) -> Floats:
        return theta if self.public is None else self.public @ theta

    def from_public(self, theta: Floats) -> Floats:
        if self.public is None:
            return theta
        return solve_triangular(self.public, theta, unit_diagonal=True, check_finite=False)

    def public_covariance(self, cov: Floats) -> Floats:
        return cov if self.public is None else self.public @ cov @ self.public.T

    def holding(self, fixed: Sequence[int]) -> "Space":
        """The directions that leave the `fixed` parameters alone."""
        free = [j for j in range(len(self.names)) if j not in fixed]
        triangle = np.linalg.qr(np.linalg.inv(self.basis)[:, free])[1]
        basis = np.zeros((len(self.names), len(free)))
        basis[free] = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
        bound = None if self.non_negative in fixed else self.non_negative
        return replace(self, basis=basis, non_negative=bound)

    def around(self, theta: Floats, parameters: slice, length: float) -> list[Floats]:
        """Points on both sides of theta, along the first three of `parameters`."""
        directions = self.basis.T[parameters][:3]
        return [theta + step * direction for direction in directions for step in (length, -length)]

    def distance(self, theta: Floats, other: Floats) -> float:
        return float(np.linalg.norm(np.linalg.lstsq(self.basis, theta - other, rcond=1e-30)[0]))
