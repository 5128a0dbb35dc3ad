"""The columns that R had computed, for a fit that was read from a file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import CountPanelError, DataError, listing, silenced
from pycountpanel._loading import open_record
from pycountpanel._types import Floats
from pycountpanel.formula._parse import names_in
from pycountpanel.results._deposit import computed, read_deposit
from pycountpanel.results._record import Record


def completed(record: Record, data: pd.DataFrame) -> pd.DataFrame:
    """The reader's table in the form that was fitted."""
    if record.data is None:
        return data
    with silenced():
        return read_deposit(data, record.data, record.description.options["index"]).table


def missing_columns(record: Record, data: pd.DataFrame) -> dict[str, Floats]:
    """The numeric columns that the reader's table lacks."""
    added = completed(record, data).drop(columns=data.columns).select_dtypes(["number", "bool"])
    return {name: added[name].to_numpy(float) for name in added}


def derived_rows(saved: str, fitted: pd.DataFrame, new: pd.DataFrame) -> dict[str, Floats]:
    record = open_record(json.loads(saved), "the fit")
    assert record.data is not None
    table, found = completed(record, fitted), {}
    outcome, _, terms = record.description.formula.partition("~")
    regressors = names_in(terms)
    for name, recipe in record.data["derived"].items():
        if name not in (*regressors, *names_in(outcome)):
            continue
        sources = recipe.get("sources", ())
        lacking = [one for one in sources if one not in new or one not in table]
        try:
            if sources and not lacking:
                rows = {one: _as_restored(new[one], fitted[one], table[one]) for one in sources}
                found[name] = _for_new_rows(name, recipe, table, pd.DataFrame(rows))
            elif name not in new:
                raise DataError(f"`newdata` needs the column {listing(lacking or [name])}.")
        except DataError:
            if name in regressors:  # new rows may leave out the outcome
                raise
    return found


def _as_restored(new: pd.Series, given: pd.Series, restored: pd.Series) -> pd.Series:
    """Where the reader's table has codes for a factor's levels, so have the new rows."""
    is_number = pd.api.types.is_numeric_dtype
    if is_number(restored) or not (is_number(given) and is_number(new)):
        return new
    return new.map(dict(zip(given, restored))).astype(object).fillna(new.astype(object))


def _for_new_rows(
    name: str, recipe: Mapping[str, Any], table: pd.DataFrame, new: pd.DataFrame
) -> Floats:
    """The new rows go below the fitted ones, which show if the recipe learns from its rows."""
    label, count = recipe["expression"], len(table)
    try:
        with silenced():
            both = pd.concat([table[list(new)], new], ignore_index=True)
            values = computed(recipe, both).to_numpy(float)
            holds = np.allclose(values[:count], table[name].to_numpy(float), 1e-6, 1e-12, True)
    except (CountPanelError, ValueError):
        holds = False
    if not holds:
        raise DataError(
            f"Only R can compute {label} for new rows, and load_fit() runs no code from a file. "
            "Fit the model again, or keep the fit with saveRDS()."
        )
    if "coding" in recipe and (np.isnan(values[count:]) & new.notna().all(axis=1)).any():
        raise DataError(f"{label} has a level that the fit never saw.")
    return values[count:]
