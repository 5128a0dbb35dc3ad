"""The effective number of units behind the moments."""

from dataclasses import dataclass

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._moment_set import Moments


@dataclass(frozen=True)
class Concentration:
    # (sum g^2)^2 / sum g^4 for the median moment: n if n units share its variance evenly.
    effective: float
    # The number of units that enter the median moment at all.
    entering: float
    # Each moment's sum of squares.
    squares: Floats

    @property
    def dominated(self) -> bool:
        return self.effective < min(15.0, 0.06 * self.entering)

    @property
    def is_lopsided(self) -> bool:
        """With few groups, 6% of them is hardly one. Equal groups with normal moments give 33%."""
        # A single moment gives a noisy figure.
        return self.effective < min(7.5, (0.15 if len(self.squares) > 1 else 0.1) * self.entering)

    def shares(self, moments: Moments) -> Floats:
        """Each group's mean share in the moments' variances."""
        inverse = 1.0 / np.where(self.squares > 0, self.squares, np.inf) / len(self.squares)
        return np.concatenate([inverse[own] @ np.square(g) for _, own, g in moments.by_group()])


def concentration(moments: Moments, among: slice = slice(None)) -> Concentration:
    """The median moment is taken `among` these."""
    squares, fourths, entering = np.zeros((3, moments.n_moments))
    with np.errstate(all="ignore"):
        for _, own, g in moments.by_group():
            g = np.square(g)
            squares[own] += g.sum(axis=1)
            fourths[own] += np.einsum("ij,ij->i", g, g)
            entering[own] += np.count_nonzero(g, axis=1)
        effective = np.nan_to_num(squares**2 / fourths, nan=1.0, posinf=1.0)
    # The moment of a rare dummy rests on a few units by design, and says nothing of the others.
    effective, entering = effective[among], entering[among]
    common = entering >= 0.2 * entering.max()
    return Concentration(
        float(np.median(effective[common])), float(np.median(entering[common])), squares
    )
