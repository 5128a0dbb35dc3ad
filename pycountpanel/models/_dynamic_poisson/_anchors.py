"""Choose the multiple of each regressor's first value that says where its unit's values lie."""

from collections.abc import Sequence

import numpy as np

from pycountpanel._errors import AssumptionWarning, listing
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.models._dynamic_poisson._history import History
from pycountpanel.sample._grids import before, or_zero

# An endogenous first value is unknown in its own row, so an anchor can cost rows. Any regressor may
# cost the first share of them, and one that is this persistent the second.
_FEW, _MOST, _SLOW = 0.1, 0.5, 0.9


def choose_anchors(
    histories: Sequence[History], firsts: Sequence[Floats], notes: Notes
) -> tuple[Floats, Mask]:
    """The multiples, and which first values may be used. Tells each history which to wait for."""
    multiples, usable = _persistence(histories, firsts)
    regressors = histories[0].drivers[: len(multiples)]
    awaited = np.array([one.delay > 0 for one in regressors], dtype=bool)
    lost, slow = _wait_for(histories, awaited), multiples > _SLOW
    given_up = awaited & (lost > _FEW + 1e-9) & (~slow | (lost > _MOST + 1e-9))
    if given_up.any():
        lost = _wait_for(histories, awaited & ~given_up)
    if names := [one.column.name for one, own in zip(regressors, given_up & slow) if own]:
        text = (
            f"{listing(names)} differs far more between units than over time, but the panel is too "
            "short to take its level from an earlier row, as an endogenous regressor needs. Its "
            "estimate may be biased, and its interval too narrow."
        )
        notes.add("no anchor", text, AssumptionWarning)
    if lost:
        count = sum(np.count_nonzero(one.rows & ~one.anchored) for one in histories)
        text = (
            f"{count:,} of the observations have no earlier value of an endogenous regressor. They "
            "give their units' levels of it, and have no weight in the slopes or the feedback."
        )
        notes.add("rows without weight", text)
    return np.where(given_up, 0.0, multiples), usable & ~given_up


def _wait_for(histories: Sequence[History], chosen: Mask) -> float:
    """Returns the share of the rows that this leaves without weight."""
    for one in histories:
        one.wait_for([driver for driver, own in zip(one.drivers, chosen) if own])
    if not chosen.any():
        return 0.0
    lost = sum((one.rows & ~one.anchored).sum(axis=0) @ one.weights for one in histories)
    return float(lost / sum(one.rows.sum(axis=0) @ one.weights for one in histories))


def _persistence(histories: Sequence[History], firsts: Sequence[Floats]) -> tuple[Floats, Mask]:
    """The slope of the mean of the present and later values on the first; and if that varies."""
    cross, squares, whole = np.zeros((3, len(firsts[0])))
    for one, own in zip(histories, firsts):
        weights = one.rows * one.weights
        # Each value's weight in the means of the rows up to its own.
        parts = weights / (one.n_later + 1.0)
        parts = one.usable * (before(parts) + parts)
        for j, (driver, first) in enumerate(zip(one.drivers, own)):
            x = or_zero(one.centred(driver))
            cross[j] += np.einsum("tn,tn->n", parts, x) @ first
            squares[j] += weights.sum(axis=0) @ np.square(first)
            whole[j] += np.vdot(parts * x, x)
    moves = squares > 1e-12 * whole
    return np.clip(cross / np.where(moves, squares, np.inf), 0.0, 1.0), moves
