"""Residuals that estimate the unit effect from several periods: u_t - mu_t sum(u) / sum(mu).

Summing over all periods gives the within-group residual, Windmeijer (2002), (4.7). Summing over
t and later gives forward demeaning, Kitazawa (2010), (2.8).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pycountpanel._types import Floats, Mask
from pycountpanel.design._instruments import Instrument
from pycountpanel.design._linear_input import Gathered
from pycountpanel.moments._assembly import Equation, PeriodRows, Window
from pycountpanel.moments._inputs import Inputs
from pycountpanel.moments._system import Residual


def mean_scaled_equation(
    inputs: Inputs,
    usable: Mask,
    instruments: Sequence[Instrument],
    *,
    forward: bool,
    weights: Floats | None = None,
) -> Equation:
    """`weights` enter the sums. They are needed only where they change within a unit."""
    rows = inputs.table.with_company(usable, later=forward)
    build = partial(_build, inputs, usable, rows if forward else None, weights)
    return Equation("forward" if forward else "within", rows, build, instruments)


def _build(
    inputs: Inputs,
    usable: Mask,
    not_last: Mask | None,
    weights: Floats | None,
    window: Window,
    cells: PeriodRows,
) -> Residual:
    """A unit's last period has no forward residual, yet enters the sums of the others."""
    support = cells if not_last is None else window.cells(usable)
    u, eta = (inputs.by_name[name].gather(support.rows) for name in ("u", "eta"))
    not_last, weights = (None if own is None else own[support.rows] for own in (not_last, weights))
    return _MeanScaled(u, eta, support, not_last, weights)


class _MeanScaled:
    def __init__(
        self,
        u: Gathered,
        eta: Gathered,
        cells: PeriodRows,
        not_last: Mask | None,
        weights: Floats | None,
    ) -> None:
        self._u, self._cells, self._weights = u, cells, weights
        self._kept = None if not_last is None else np.flatnonzero(not_last)
        # A unit's level of eta cancels, and removing it keeps exp() in range.
        parts = np.vstack([np.ones(len(cells.rows)), eta.base + np.zeros(len(cells.rows))])
        parts = np.vstack([parts, eta.design])
        sums = self._sums(parts, forward=False)
        parts -= sums / sums[0]
        self._eta = Gathered(parts[1], parts[2:], eta.parameters)

    def _sums(self, values: Floats, *, forward: bool) -> Floats:
        """On each row, its unit's sum over all periods, or over this and later ones."""
        running, out = np.zeros((len(values), self._cells.n_units)), np.empty_like(values)
        for _, rows, units in reversed(self._cells.periods):
            running[:, units] += values[:, rows]
            if forward:
                out[:, rows] = running[:, units]
        if not forward:
            for _, rows, units in self._cells.periods:
                out[:, rows] = running[:, units]
        return out

    def __call__(self, theta: Floats) -> Floats:
        # u, its derivatives, then mu's derivatives and mu: the first rows line up with the output.
        split = 1 + len(self._u.design)
        parts = np.empty((2 + len(theta), len(self._cells.rows)))
        parts[0], parts[1:split] = self._u.at(theta), self._u.design
        mu = np.exp(self._eta.at(theta), out=parts[-1])
        np.multiply(mu, self._eta.design, out=parts[split:-1])
        weighted = parts if self._weights is None else parts * self._weights
        sums = self._sums(weighted, forward=self._kept is not None)
        share, effect = mu / sums[-1], sums[0] / sums[-1]
        sums[:-1] *= share
        out = parts[:-1]
        out -= sums[:-1]
        out[split:] *= -effect
        return out if self._kept is None else out.take(self._kept, axis=1)
