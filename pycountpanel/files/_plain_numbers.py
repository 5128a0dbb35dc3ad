"""Collect a column block by block, for as long as its cells are plain numbers.

This is imported only where pyarrow is installed.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_USUAL_MISSING = pa.array(["", "NA", ".", "..", ":", "NaN", "nan", "NULL", "N/A", "#N/A"])
_ZERO, _POINT = b"0."


class _DoubtError(Exception):
    pass


def _bytes_of(cells: Any) -> tuple[Any, Any, Any]:
    """All the cells' bytes, and where each starts and ends."""
    _, offsets, content = cells.buffers()
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return np.frombuffer(content, np.uint8), edges[:-1], edges[1:]


class PlainNumbers:
    def __init__(self, mark: str | None, rows: int) -> None:
        """Without a `mark`, only whole numbers are plain."""
        self._mark, self._values, self._size = mark, np.empty(rows, np.int64), 0
        self._has_gaps = self._padded = False
        # The width of every cell's fraction, with its point; 0 once they have differed.
        self._fixed: int | None = None

    def add(self, cells: Any) -> bool:
        try:
            values = self._with_gaps(cells) if self._has_gaps else self._parsed(cells)
        except pa.ArrowInvalid:
            if self._has_gaps:
                return False
            self._has_gaps = True
            return self.add(cells)
        except _DoubtError:
            return False
        if values.dtype.kind == "f" and self._values.dtype.kind == "i":
            self._values = self._values.view(float)
            self._values[: self._size] = self._values[: self._size].view(np.int64)
        if (end := self._size + len(values)) > len(self._values):
            self._values = np.resize(self._values, 2 * end)
        self._values[self._size : end], self._size = values, end
        return True

    def _with_gaps(self, cells: Any) -> Any:
        present = pc.invert(pc.is_in(cells, _USUAL_MISSING))
        values = np.full(len(cells), np.nan)
        values[present.to_numpy(zero_copy_only=False)] = self._parsed(cells.filter(present))
        return values

    def _parsed(self, cells: Any) -> Any:
        if not len(cells):
            return np.empty(0, np.int64)
        values = self._fractions(cells) if self._mark else cells.cast(pa.int64()).to_numpy()
        content, starts, ends = _bytes_of(cells)
        # Leading zeros, or more digits than a float keeps, mark an id.
        zero_led = not self._mark and ((content.take(starts) == _ZERO) & (ends - starts > 1)).any()
        if zero_led or np.fmax.reduce(np.abs(values)) >= 1e15:
            raise _DoubtError
        return values

    def _fractions(self, cells: Any) -> Any:
        if self._mark == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                raise _DoubtError
            cells = pc.replace_substring(cells, ",", ".")
        values = cells.cast(pa.float64()).to_numpy()
        content, _, ends = _bytes_of(cells)
        if self._fixed is None:
            self._fixed = len(cells[0].as_py().rpartition(".")[2]) + 1
        if self._fixed and (content.take(ends - self._fixed, mode="clip") != _POINT).any():
            self._fixed = 0
        if not self._padded:
            zeros = np.flatnonzero(content.take(ends - 1) == _ZERO)
            if len(zeros := zeros[content.take(ends[zeros] - 2, mode="clip") != _POINT]):
                padded = pc.match_substring_regex(cells.take(zeros), r"\.\d+0$")
                self._padded = bool(pc.any(padded).as_py())
        # 10.1 beside 10.10 may be two codes.
        if self._padded and not self._fixed:
            raise _DoubtError
        return values

    def series(self) -> pd.Series:
        return pd.Series(self._values[: self._size], copy=False)
