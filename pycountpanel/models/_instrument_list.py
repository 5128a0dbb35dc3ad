"""The instruments that a model's options ask for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pycountpanel._errors import AssumptionWarning, DataWarning, SpecificationError
from pycountpanel._findings import Notes
from pycountpanel._types import Mask
from pycountpanel.design._conditioning import conditioned
from pycountpanel.design._instruments import Instrument, constant, evaluate, warn_of_plm_spelling
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.models._panel import Panel
from pycountpanel.sample._table import Table
from pycountpanel.specs._models import SequentialSpec


def listed_instruments(
    panel: Panel, text: str | None, notes: Notes, *, collapse: bool = False
) -> list[Instrument] | None:
    if text is None:
        return None
    part = parse_instruments(text, panel.table.names)
    if part.sequential and not panel.table.has_periods:
        raise SpecificationError("gmm() instruments need a panel. Give index=(unit, period).")
    warn_of_plm_spelling(part, panel.y, panel.table, notes)
    return evaluate(part, panel.evaluator, collapse=collapse)


def well_conditioned(
    listed: list[Instrument], rows: Mask, *, unit_effect: bool
) -> list[Instrument]:
    """Restate plain instruments such as year^3. Together they still span the same moments."""
    plain = [one for one in listed if not one.by_period and (one.low, one.high) == (0, 0)]
    plain = [one for one in plain if not np.isnan(one.column.values[rows]).any()]
    columns = conditioned(
        [one.column for one in plain], rows, unit_effect=unit_effect, has_base=True
    )[0]
    better = {one.column: Instrument(column) for one, column in zip(plain, columns)}
    return [better.get(one.column, one) if one in plain else one for one in listed]


def period_constants(table: Table, spec: SequentialSpec, notes: Notes) -> list[Instrument]:
    if spec.time_effects and not spec.constant:
        notes.add(
            "assumption",
            "constant=False is ignored: time effects need the period constants as their "
            "instruments.",
            AssumptionWarning,
        )
    return [constant(table, by_period=True)] if spec.constant or spec.time_effects else []


def layout_in_r(spec: SequentialSpec) -> dict[str, bool]:
    return {"constant": bool(spec.constant or spec.time_effects), "collapse": spec.collapse}


def note_absent_values(
    listed: Sequence[Instrument], in_use: set[str], table: Table, rows: Mask, notes: Notes
) -> None:
    """`in_use` names the variables that are in some moment."""
    noted: set[str] = set()
    for instrument in listed:
        column, (source, lag) = instrument.column, instrument.column.source
        if instrument.low != 0 or instrument.high != 0:
            if column.name not in in_use and abs(instrument.low or 0) > table.longest_lag:
                text = f"The panel is too short for the instrument {instrument}."
                notes.add("short panel", text, DataWarning)
        elif lag > table.longest_lag and source.key in noted:
            continue  # the far end of a range such as lag(y, 2:99)
        elif missing := int(np.isnan(column.values[rows]).sum()):
            noted.add(source.key)
            notes.add(
                "missing instrument",
                f"The instrument {column.name} is missing in {missing:,} rows, where it counts as "
                "zero.",
                None if any(lag for _, lag in column.uses) else DataWarning,
            )


def shortened(instruments: Sequence[Instrument], count: int) -> list[Instrument]:
    """Each sequential instrument with `count` lags from its first."""
    if all((one.low, one.high) == (0, 0) for one in instruments):
        raise SpecificationError("This model has no sequential instruments whose lags could vary.")

    def short(one: Instrument) -> Instrument:
        if one.low is None:
            return replace(one, low=1 - count, high=count)
        return one if (one.low, one.high) == (0, 0) else replace(one, high=one.low + count - 1)

    return [short(one) for one in instruments]
