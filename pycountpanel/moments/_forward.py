"""r_t = u_t / mu_t, minus the mean of r over the unit's later rows. This residual is our own."""

from functools import partial

import numpy as np

from pycountpanel._types import Floats, Mask
from pycountpanel.design._linear_input import Gathered
from pycountpanel.moments._assembly import PeriodRows, ResidualBuilder, Window
from pycountpanel.moments._inputs import Inputs
from pycountpanel.moments._system import Residual


def forward_deviations(inputs: Inputs, usable: Mask) -> ResidualBuilder:
    return partial(_build, inputs, usable)


def _build(inputs: Inputs, usable: Mask, window: Window, cells: PeriodRows) -> Residual:
    """A unit's last row has no residual, yet enters the means of the others."""
    support = window.cells(usable)
    u, eta = (inputs.by_name[name].gather(support.rows) for name in ("u", "eta"))
    return _Forward(u, eta, support, cells)


class _Forward:
    def __init__(self, u: Gathered, eta: Gathered, support: PeriodRows, cells: PeriodRows) -> None:
        self._u, self._eta, self._size = u, eta, (support.n_units, len(cells.rows))
        targets = {period: (rows, units) for period, rows, units in cells.periods}
        seen, self._steps = np.zeros(support.n_units), []
        for period, rows, units in reversed(support.periods):
            target = None
            if period in targets:
                place, own = targets[period]
                among = (
                    slice(None)
                    if place.stop - place.start == rows.stop - rows.start
                    else seen[units] > 0
                )
                target = place, own, among, 1.0 / seen[own]
            self._steps.append((rows, units, target))
            seen[units] += 1

    def __call__(self, theta: Floats) -> Floats:
        inverse, split = np.exp(-self._eta.at(theta)), 1 + len(self._u.design)
        r = np.empty((1 + len(theta), len(self._u.design.T)))
        np.multiply(self._u.at(theta), inverse, out=r[0])
        np.multiply(self._u.design, inverse, out=r[1:split])
        np.multiply(self._eta.design, -r[0], out=r[split:])
        later, out = np.zeros((len(r), self._size[0])), np.empty((len(r), self._size[1]))
        for rows, units, target in self._steps:
            if target is not None:
                place, own, among, share = target
                np.subtract(r[:, rows][:, among], later[:, own] * share, out=out[:, place])
            later[:, units] += r[:, rows]
        return out
