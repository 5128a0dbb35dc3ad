"""Step 2: find the rows that have every input."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pycountpanel._errors import DataError, SeparationWarning, SpecificationError, listing
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._separation import find_separation
from pycountpanel.models._linear_part import LinearPart, read_part
from pycountpanel.models._panel import Panel
from pycountpanel.sample._table import Table


@dataclass(frozen=True)
class Sample:
    panel: Panel
    # The lags of the outcome that enter linearly.
    lags: tuple[Column, ...]
    # The regressors; in a ZIP model, those of the count part and of the zero part.
    parts: tuple[LinearPart, ...]
    # Rows that have the outcome and its lags, and rows that have the regressors too.
    has_outcome: Mask
    usable: Mask
    # Rows that supply only lags and instruments, by cause.
    excluded: Mapping[str, Mask]
    # How many periods a unit loses at its start.
    lost_periods: int

    @property
    def table(self) -> Table:
        return self.panel.table

    @property
    def y(self) -> Column:
        return self.panel.y

    @property
    def x(self) -> LinearPart:
        return self.parts[0]

    def with_parts(self, *parts: LinearPart) -> "Sample":
        return replace(self, parts=parts)

    @property
    def outcome_in_use(self) -> Floats:
        """The outcome, and NaN in the excluded rows."""
        rows = np.any([*self.excluded.values()], axis=0)
        return np.where(rows, np.nan, self.y.values) if rows.any() else self.y.values

    def without(self, cause: str, rows: Mask) -> "Sample":
        """`rows` will supply only lags and instruments."""
        if not rows.any():
            return self
        excluded = {**self.excluded, cause: rows | self.excluded.get(cause, False)}
        has_outcome, usable = self.has_outcome & ~rows, self.usable & ~rows
        return replace(self, has_outcome=has_outcome, usable=usable, excluded=excluded)

    def require(self, rows: Mask, periods: int) -> Mask:
        """`rows`, unless there are none. A residual spans that many `periods`."""
        if not rows.any():
            raise _too_few_rows(self.table, self.lost_periods + periods)
        return rows

    def pairs(self) -> Mask:
        """The usable rows whose previous period is usable too."""
        return self.require(self.usable & self.table.one_period_back(self.usable), 2)


def select_rows(
    panel: Panel,
    *,
    unit_effect: bool,
    feedback: int = 0,
    burn_in: int = 0,
    time_effects: bool = False,
    zero_part: bool = False,
    excluded: Mapping[str, Mask] | None = None,
    per_unit: Mapping[str, Floats] | None = None,
) -> Sample:
    table, y, excluded = panel.table, panel.y, dict(excluded or {})
    if not table.has_periods and (feedback or burn_in or time_effects):
        raise SpecificationError("Lags and time effects need a panel. Give index=(unit, period).")
    if feedback and feedback >= table.n_periods:
        raise _too_few_rows(table, feedback + 1 + unit_effect)
    lags = tuple(
        Column(f"lag({y.name}, {j})", table.shift(y.values, j), frozenset(), (y, j))
        for j in range(1, feedback + 1)
    )
    sides = list(panel.formula.parts)
    if zero_part and len(sides) == 1:
        # Without `|` the zero part takes the count part's regressors, but not its exposure.
        sides.append(replace(sides[0], offsets=()))
    parts = tuple(
        read_part(side, panel.evaluator, unit_effect=unit_effect, per_unit=per_unit or {})
        for side in sides
    )
    if panel.outside is not None:
        excluded = {"outside the subset": panel.outside, **excluded}
    if burn_in:
        elapsed = table.period - table.period[table.unit_starts[:-1]][table.unit]
        excluded["in the burn-in"] = elapsed < burn_in
    if panel.weights is not None:
        excluded |= {
            "missing weight": np.isnan(panel.weights),
            "with a weight of zero": panel.weights == 0,
        }
    has_outcome = ~np.isnan(y.values)
    for mask in [*(np.isnan(lag.values) for lag in lags), *excluded.values()]:
        has_outcome &= ~mask
    usable = has_outcome & parts[0].present & parts[-1].present
    lost = max([feedback, burn_in, *(lag for part in parts for _, lag in part.uses)])
    return Sample(panel, lags, parts, has_outcome, usable, excluded, lost)


def without_separated(sample: Sample, time_effects: bool, notes: Notes) -> Sample:
    """Drop the zeros that the regressors predict perfectly, and the coefficients that do it."""
    for number in range(len(sample.parts)):
        part = sample.parts[number]
        found = find_separation(
            sample.table,
            [column for column in part.regressors if column.pieces and column not in part.restated],
            sample.y.values,
            sample.usable,
            unit_effect=part.unit_effect,
            intercept=bool(part.intercept),
            time_effects=time_effects and number == 0,
        )
        if found is None:
            continue
        culprits = [column.name for column in found.separator.columns]
        by_period = found.separator.by_period
        culprits += ["the time effects"] * (
            by_period is not None and bool(np.ptp(by_period) > 1e-6)
        )
        lost = listing(column.name for column in found.lost) or "those periods' effects"
        text = (
            f"Separation: {sample.y.name} is always zero in {np.count_nonzero(found.rows):,} "
            f"rows, which {listing(culprits)} can single out, so no finite estimate exists. "
            f"Dropped those rows and {lost}."
        )
        if len(culprits) > max(len(found.lost), 1):
            text += " The other coefficients among these are now measured from what was dropped."
        notes.add("separation", text, SeparationWarning)
        gone = {column.key for column in found.lost}
        parts = [
            replace(p, regressors=tuple(c for c in p.regressors if c.key not in gone))
            for p in sample.parts
        ]
        parts[number] = replace(parts[number], separator=found.separator)
        sample = sample.without("separated", found.rows).with_parts(*parts)
    return sample


def _too_few_rows(table: Table, periods_needed: int) -> DataError:
    if table.index is not None and not table.has_periods and periods_needed > 1:
        return DataError(f"No {table.index[0]} has two rows with the outcome and every regressor.")
    if table.index is None or periods_needed <= 1:
        return DataError("No row has the outcome and every regressor.")
    return DataError(
        f"Too few periods: this model needs a unit with {periods_needed} consecutive values of "
        f"{table.index[1]} and no missing data. The table has {len(table.calendar.steps)} "
        f"({listing(table.calendar.values, 4)}). Use fewer lags, or check the index."
    )


def left_out(sample: Sample, used: Mask, last_cause: str) -> tuple[dict[str, int], dict[str, int]]:
    """Rows and units without a residual, each under the first cause that applies."""
    table = sample.table
    now = frozenset(use for part in sample.parts for use in part.uses if use[1] == 0)
    causes = {
        **sample.excluded,
        "missing outcome": np.isnan(sample.y.values),
        "missing regressor": sample.panel.evaluator.missing(now),
        "lacking a lag": ~sample.usable,
        last_cause: sample.usable,
    }
    rows = {"missing unit or period": len(table.row_labels) - table.n_rows}
    left, masks = ~used, {}
    for cause, mask in causes.items():
        masks[cause] = left & mask
        rows[cause], left = int(np.count_nonzero(masks[cause])), left & ~mask
    # A unit is counted under the cause of its row that got furthest.
    units, lost = {}, ~table.units_with(used)
    for cause in reversed(causes if table.index and lost.any() else {}):
        own = lost & table.units_with(masks[cause])
        units[cause], lost = int(own.sum()), lost & ~own
    return {c: n for c, n in rows.items() if n}, {c: n for c, n in units.items() if n}
