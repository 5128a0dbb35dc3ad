"""What a model hands to R: columns of the long table, and the name of its moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pycountpanel._types import Floats, Mask
from pycountpanel.panel._design import Column
from pycountpanel.panel._instruments import Instrument
from pycountpanel.panel._table import Table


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
