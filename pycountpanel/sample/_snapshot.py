"""The caller's table as it was when a model was made. The original is never changed."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, SpecificationError, suggestion
from pycountpanel.sample._mistakes import wide_table_hint

# Any column may later name the clusters, so all are copied. In a larger table than this, the
# columns that are not read yet are left to pandas 3, which copies before the caller's edit.
_MOST_CELLS = 5_000_000
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Snapshot:
    def __init__(self, data: Any, index: Sequence[str] | None, *, unit_alone: bool = False) -> None:
        """With `unit_alone` the index may lack a period."""
        frame = as_frame(data)
        if not len(frame):
            raise DataError("The table has no rows.")
        self.labels, self.index = frame.index, _keys(frame, index, unit_alone)
        frame = expose_levels(frame, self.index if index is None else None)
        self.names = tuple(name for name in frame.columns if isinstance(name, str))
        self._is_own = frame.size <= _MOST_CELLS or not _COPIES_ON_WRITE
        self._frame = frame.copy() if self._is_own else frame
        # Each column that was read, and its type.
        self._columns: dict[str, tuple[pd.Series, Any]] = {}

    def column(self, name: str) -> pd.Series:
        if not isinstance(name, Hashable) or name not in self._frame.columns:
            raise DataError(
                f"The table has no column {name!r}. "
                f"{wide_table_hint(self._frame.columns) or suggestion(name, self.names)}"
            )
        if name not in self._columns:
            column = self._frame[name]
            if isinstance(column, pd.DataFrame):
                raise DataError(
                    f"The table has {column.shape[1]} columns named {name!r}. Rename one."
                )
            self._columns[name] = column if self._is_own else _compact_copy(column), column.dtype
        column, kind = self._columns[name]
        return column if column.dtype == kind else column.astype(kind)

    def frame(self, mentioned_in: str) -> pd.DataFrame:
        """The columns that were read or that the text mentions, with the rows numbered from 0."""
        names = [n for n in self._frame if n in self._columns or str(n) in mentioned_in]
        return self._frame[list(dict.fromkeys(names))].reset_index(drop=True)


def _compact_copy(column: pd.Series) -> pd.Series:
    if column.dtype != np.int64:
        return column.copy()
    return column.astype(np.min_scalar_type(-max(int(column.max()), -int(column.min())) - 1)).copy()


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # Polars converts through Arrow, which may be absent
            return pd.DataFrame({column.name: column.to_list() for column in data})
    raise DataError(
        f"data must be a pandas, Polars or Arrow table, not {type(data).__name__}. "
        "cp.read_table reads one from a file."
    )


def expose_levels(frame: pd.DataFrame, defaults: Sequence[str] | None) -> pd.DataFrame:
    """Make the frame's own index levels available as columns. `defaults` name two unnamed ones."""
    levels = list(frame.index.names)
    if defaults and len(levels) == len(defaults) == 2:
        levels = [name or default for name, default in zip(levels, defaults)]
    for position, name in enumerate(levels):
        if name is not None and name not in frame.columns:
            frame[name] = frame.index.get_level_values(position)
    return frame


def _keys(
    frame: pd.DataFrame, index: Sequence[str] | None, unit_alone: bool
) -> tuple[str, ...] | None:
    one = [index] if isinstance(index, str) else index
    if unit_alone and isinstance(one, list | tuple) and len(one) == 1 and isinstance(one[0], str):
        return (one[0],)
    if index is None and frame.index.nlevels == 2:
        index = [name or default for name, default in zip(frame.index.names, ("unit", "period"))]
    if index is None:
        return None
    two = isinstance(index, list | tuple) and len(index) == 2
    if not two or index[0] == index[1] or not all(isinstance(key, Hashable) for key in index):
        raise SpecificationError(
            f"index must name two columns, the unit and the period, not {index!r}."
        )
    return index[0], index[1]
