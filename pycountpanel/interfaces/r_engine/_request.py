"""What a model hands to R: columns of the long table, and the name of its moments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import Instrument
from pycountpanel.design._screening import INTERCEPT
from pycountpanel.sample._table import Table
from pycountpanel.specs._fit import FitSpec


@dataclass(frozen=True)
class Request:
    table: Table
    y: Column
    x: Sequence[Column]
    # The columns of x from which the default instruments are made.
    regressors: Sequence[Column]
    offset: Floats
    instruments: Sequence[Instrument] | None
    settings: dict[str, Any]
    w: Sequence[Column] = ()
    zero_offset: Floats | None = None
    # Rows that supply only lags and instruments.
    excluded: Mask | None = None
    weights: Floats | None = None


@dataclass(frozen=True)
class Replication:
    """All that a script needs to repeat a fit."""

    spec: dict[str, Any]
    options: FitSpec
    starts: Sequence[Floats]
    n_groups: int
    # The user's names for the columns in `spec`.
    named: dict[str, Floats]
    # See `Space.public`.
    public: Floats | None


def spec_of(request: Request) -> dict[str, Any]:
    table, regressors = request.table, request.regressors
    sources: dict[str, dict[str, Any]] = {}
    for column in regressors:
        source, lag = column.source
        sources.setdefault(source.key, {"values": source.values, "lags": ()})["lags"] += (lag,)
    others = {INTERCEPT, *(column.name for column in regressors)}
    instruments = [
        {
            "values": one.column.values,
            "low": -math.inf if one.low is None else one.low,
            "high": math.inf if one.high is None else one.high,
            "by_period": one.by_period,
            "regressor": sources.get(one.column.source[0].key, {}).get("values"),
        }
        for one in request.instruments or ()
    ]
    return {
        "unit": table.unit,
        "period": table.period,
        "y": request.y.values,
        "x": [column.values for column in request.x],
        "w": [column.values for column in request.w],
        "regressors": [column.values for column in regressors],
        "sources": list(sources.values()),
        "time_effects": [column.values for column in request.x if column.name not in others],
        "offset": request.offset,
        "zero_offset": request.zero_offset,
        "excluded": request.excluded,
        "weights": request.weights,
        "instruments": instruments,
        **request.settings,
    }
