"""The count part and the zero part of `y ~ x | w`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pycountpanel._errors import Notes
from pycountpanel._linalg import block_diagonal
from pycountpanel._types import Mask
from pycountpanel.estimators._optimiser import Space
from pycountpanel.formula._terms import Part
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.panel._design import Column
from pycountpanel.panel._evaluator import Evaluator
from pycountpanel.panel._instruments import Instrument
from pycountpanel.panel._screening import Variation, warn_of_separation
from pycountpanel.panel._table import Table
from pycountpanel.rengine._request import Request
from pycountpanel.results._record import Coefficient


def zip_parts(
    parts: Sequence[Part], evaluator: Evaluator, *, has_intercept: bool
) -> list[LinearPart]:
    """Without `|` the zero part takes the count part's regressors, but not its exposure."""
    zero = parts[1] if len(parts) == 2 else replace(parts[0], offsets=())
    return [LinearPart(part, evaluator, has_intercept=has_intercept) for part in (parts[0], zero)]


def settle_parts(
    x: LinearPart, w: LinearPart, variation: Variation, y: Column, rows: Mask, notes: Notes
) -> tuple[list[Coefficient], Space]:
    x.settle(variation, notes, "count regressor")
    w.settle(variation, notes, "zero regressor")
    warn_of_separation(list({c.name: c for c in x.columns + w.columns}.values()), y, rows, notes)
    coefficients = x.coefficients("exponent", "count_") + w.coefficients("zero", "zero_")
    return coefficients, Space([c.name for c in coefficients], block_diagonal(x.basis(), w.basis()))


def zip_request(
    table: Table,
    y: Column,
    x: LinearPart,
    w: LinearPart,
    instruments: list[Instrument] | None,
    settings: dict[str, Any],
) -> Request:
    offset, zero_offset = (np.where(part.present, part.offset, np.nan) for part in (x, w))
    return Request(
        table, y, x.columns, x.regressors, offset, instruments, settings, w.columns, zero_offset
    )
