"""Turn `subset` and `weights` into a sample.

What the fit cannot read is removed before anything is computed, so nothing can depend on it.
"""

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, DataWarning
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.sample._sample import NO_WEIGHT, OUTSIDE, ZERO_WEIGHT, Sample
from pycountpanel.sample._snapshot import Snapshot
from pycountpanel.sample._table import Fault, Table
from pycountpanel.specs._models import ModelSpec


def select_sample(source: Snapshot, spec: ModelSpec, notes: Notes, *, whole_units: bool) -> Sample:
    """With `whole_units`, a unit that has any row to fit keeps its others for their lags."""
    causes = _causes(source, spec)
    kept, removed = _removal(source, causes, whole_units) if causes else (None, {})
    table = Table(source, kept)
    if table.index:
        # Removing single rows leaves gaps that are no mistake.
        periods = table.doubtful_periods() if whole_units or kept is None else ()
        for doubt in (*periods, *table.doubtful_units()):
            notes.add("doubtful keys", doubt, DataWarning)
    weights, faults = (None, []) if spec.weights is None else _weights(table, spec.weights)
    sample = Sample(table, np.ones(table.n_rows, dtype=bool), weights, faults, removed=removed)
    return (
        sample.without(OUTSIDE, np.nan_to_num(table.numbers(spec.subset)) == 0)
        if spec.subset
        else sample
    )


def _causes(source: Snapshot, spec: ModelSpec) -> dict[str, Mask]:
    """The caller's rows that do not count."""
    causes = {}
    if spec.subset is not None:
        rows, name = Table(source, flat=True), spec.subset
        chosen = np.nan_to_num(rows.numbers(name))
        rows.refuse_needed(rows.faults(name), chosen == 0)
        neither = (chosen != 0) & (chosen != 1)
        rows.refuse(neither, f"The subset {name}", "is neither true nor false", "Use 1 and 0.")
        if not chosen.any():
            raise DataError("The subset has no rows.")
        causes[OUTSIDE] = chosen == 0
    if spec.weights is not None:
        weights = source.column(spec.weights)
        causes[NO_WEIGHT] = weights.isna().to_numpy()
        causes[ZERO_WEIGHT] = (weights == 0).to_numpy(dtype=bool, na_value=False)
    return {cause: rows for cause, rows in causes.items() if rows.any()}


def _removal(
    source: Snapshot, causes: dict[str, Mask], whole_units: bool
) -> tuple[Mask | None, dict[str, tuple[Mask, int]]]:
    """The rows to keep; and by cause the others, with their number of whole units."""
    kept = ~np.logical_or.reduce(list(causes.values()))
    if not kept.any():
        raise DataError("No row to fit has a positive weight.")
    unit = np.full(len(kept), -1)
    if source.index is not None:
        keyed = np.logical_and.reduce([source.column(key).notna() for key in source.index])
        unit[keyed] = pd.factorize(source.column(source.index[0])[keyed])[0]
        kept |= ~keyed  # the table leaves these out, under a cause of their own
    # The last place stands for the rows without a unit.
    counted = np.zeros(unit.max() + 2, dtype=bool)
    counted[unit[kept]], counted[-1] = True, True
    if whole_units and source.index is not None:
        kept = counted[unit]
    rows, left = {}, ~kept
    for cause, mask in causes.items():
        rows[cause], left = left & mask, left & ~mask
    removed = {}
    for cause in reversed(rows):
        before = np.count_nonzero(counted)
        counted[unit[rows[cause]]] = True
        removed[cause] = rows[cause], int(np.count_nonzero(counted) - before)
    if kept.all():
        return None, {}
    return kept, {cause: removed[cause] for cause in rows if rows[cause].any()}


def _weights(table: Table, name: str) -> tuple[Floats, list[Fault]]:
    weights = table.numbers(name)
    negative = Fault(weights < 0, f"The weight {name}", "is negative", "Correct it.")
    return np.where(negative.rows, np.nan, weights), [*table.faults(name), negative]
