"""Seconds since 1970 as times."""

import numpy as np
import pandas as pd

from pycountpanel._errors import DataWarning, warn
from pycountpanel._types import Floats

# Dates beyond this, such as R's infinite ones, have no place in a pandas column.
_FARTHEST = 9.2e9


def times_of(seconds: Floats, name: str) -> pd.DatetimeIndex:
    """In UTC."""
    if (outside := np.abs(seconds) > _FARTHEST).any():
        warn(f"{name} holds infinite or very far dates, which are read as missing.", DataWarning)
    return pd.to_datetime(np.where(outside, np.nan, seconds), unit="s", utc=True)
