"""What a factor can evaluate to, beside a plain array of numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

from pycountpanel._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Logical:
    """The outcome of a comparison, as 0, 1 or NaN."""

    values: Floats


@dataclass(frozen=True)
class Basis:
    """The columns of a polynomial or spline, by the suffix of their names."""

    columns: dict[str, Floats]
    spans_intercept: bool
    # What is wrong with the rows that it leaves missing, though their input is there.
    stray: str | None = None


@dataclass(frozen=True)
class Categories:
    # -1 where it is missing.
    codes: Ints
    levels: pd.Index
    contrasts: Contrasts | None = None
    spans_intercept: bool = True
    stray: str | None = None

    def labels(self) -> Any:
        return np.append(self.levels.to_numpy(dtype=object), np.array([None]))[self.codes]

    @cached_property
    def _scheme(self) -> Contrasts:
        return self.contrasts or TreatmentContrasts()

    @property
    def named_reference(self) -> int | None:
        """The position of the level that the formula names as the reference."""
        base, levels = getattr(self.contrasts, "base", None), self.levels.tolist()
        return levels.index(base) if base in levels else None

    def coding(self, reduced: bool) -> list[tuple[str, Floats]]:
        """Each column's suffix, and its value at each level."""
        levels = self.levels.tolist()
        if len(levels) <= reduced:
            return []
        matrix = self._scheme.get_coding_matrix(levels, reduced_rank=reduced)
        layout = self._scheme.get_factor_format(levels, reduced_rank=reduced)
        names = self._scheme.get_coding_column_names(levels, reduced_rank=reduced)
        suffixes = [layout.format(name="", field=name) for name in names]
        return list(zip(suffixes, np.asarray(matrix, dtype=float).T))


def levels_of(column: pd.Series) -> pd.Index:
    """The levels in use. A categorical keeps its order, and so its reference level."""
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    if levels.dtype.kind == "f" and np.isfinite(levels).all() and (levels % 1 == 0).all():
        return levels.astype(np.int64)
    return levels


def is_constant_within(values: Floats, codes: Ints, rows: Mask | slice = slice(None)) -> bool:
    """Whether the `rows` that have one code all have one value."""
    values, codes = values[rows], codes[rows]
    last = np.zeros(int(codes.max(initial=0)) + 1, values.dtype)
    for end in (2000, len(codes)):  # the first few rows usually settle it
        last[codes[:end]] = values[:end]
        if (last[codes[:end]] != values[:end]).any():
            return False
    return True


def numbered(keys: Ints) -> tuple[Ints, Ints]:
    """Each key's place among the distinct ones, and those. Nearby keys get nearby places."""
    low, high = (int(keys.min()), int(keys.max())) if len(keys) else (0, 0)
    if high - low > 16 * len(keys):
        return pd.factorize(keys, sort=True)
    seen = np.zeros(high - low + 1, dtype=bool)
    seen[shifted := keys - low] = True
    return (np.cumsum(seen) - 1)[shifted], np.flatnonzero(seen) + low
