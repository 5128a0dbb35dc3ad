"""Turn `subset` and `weights` into a sample.

A unit with no row to fit is removed before anything is computed, so nothing can depend on it.
"""

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, DataWarning, suggestion
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.sample._sample import NO_WEIGHT, OUTSIDE, ZERO_WEIGHT, Sample
from pycountpanel.sample._snapshot import Snapshot
from pycountpanel.sample._table import Fault, Table
from pycountpanel.specs._models import ModelSpec


def select_sample(source: Snapshot, spec: ModelSpec, notes: Notes) -> Sample:
    causes = _causes(source, spec)
    kept, removed = _removal(source, causes) if causes else (None, {})
    table = Table(source, kept)
    for doubt in table.doubts() if table.index else ():
        notes.add("doubtful keys", doubt, DataWarning)
    weights, faults = (None, []) if spec.weights is None else _weights(table, spec.weights)
    sample = Sample(table, np.ones(table.n_rows, dtype=bool), weights, faults, removed=removed)
    if spec.subset is None:
        return sample
    return sample.without(OUTSIDE, np.nan_to_num(table.numbers(spec.subset)) == 0)


def _causes(source: Snapshot, spec: ModelSpec) -> dict[str, Mask]:
    """The caller's rows that do not count."""
    causes = {}
    if spec.subset is not None:
        rows, name = Table(source, flat=True), spec.subset
        if name not in source.names or any(
            isinstance(v, str) for v in source.column(name).dropna().head(1)
        ):
            hint = (
                ""
                if name in source.names or not name.isidentifier()
                else suggestion(name, source.names)
            )
            raise DataError(
                f"The table has no column {name!r} of True and False. Add the subset's condition "
                f"as a column, and give its name. {hint}".rstrip()
            )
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
    source: Snapshot, causes: dict[str, Mask]
) -> tuple[Mask | None, dict[str, tuple[Mask, int]]]:
    """The rows to keep; and by cause the others, with their number of whole units."""
    kept = ~np.logical_or.reduce(list(causes.values()))
    if not kept.any():
        raise DataError("No row to fit has a positive weight.")
    unit = np.full(len(kept), -1)
    if source.index is not None:
        keyed = np.logical_and.reduce([source.column(key).notna() for key in source.index])
        unit[keyed] = pd.factorize(source.column(source.index[0])[keyed])[0]
    # The last place stands for the rows without keys, which the table leaves out by itself.
    counted = np.zeros(unit.max() + 2, dtype=bool)
    counted[unit[kept]], counted[-1] = True, True
    if source.index is not None:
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
