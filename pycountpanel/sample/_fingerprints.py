"""What a saved result keeps of each column, to recognise it in any order and any format."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._types import Floats

Fingerprint = dict[str, Any]
# Several times what rounding to single precision does to a sum whose terms have random signs.
_ROUNDING = 1e-6
_MOST_LEVELS, _LARGEST, _BLOCK = 5000, 1e150, 1 << 13


def kind_of(column: pd.Series) -> str:
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return "category"
    if isinstance(kind, pd.PeriodDtype):
        return "period"
    inferred = pd.api.types.infer_dtype(column, skipna=True)
    if inferred in ("date", "datetime", "datetime64"):
        return "date"
    if inferred == "boolean":
        return "flag"
    return (
        "number"
        if inferred in ("integer", "floating", "mixed-integer-float", "decimal")
        else "text"
    )


def label_of(value: Any) -> str:
    """The same for 1, 1.0 and "1", and for a date with or without its midnight."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def fingerprint(column: pd.Series, *, is_label: bool) -> Fingerprint:
    """A column that `is_label` only tells groups apart, so its values are not kept."""
    kind = kind_of(column)
    found: Fingerprint = {"kind": kind, "is_label": is_label, "missing": int(column.isna().sum())}
    if kind == "period":
        found["frequency"] = column.array.freqstr
    if kind in ("number", "flag") and not is_label:
        present = column.dropna() if found["missing"] else column
        return found | {"sums": _sums(present.to_numpy(float, copy=True))}
    counts = column.value_counts(sort=False)
    # An ordered level that never occurs can be a skipped period.
    if is_label or kind != "category" or not column.dtype.ordered:
        counts = counts[counts > 0]
    if kind in ("category", "text") and not is_label and len(counts) <= _MOST_LEVELS:
        found["levels"] = [
            label_of(level) if isinstance(level, float) else str(level) for level in counts.index
        ]
        found["counts"] = counts.tolist()
        found["ordered"] = kind == "category" and bool(column.dtype.ordered)
        found["numeric_levels"] = kind == "category" and column.cat.categories.dtype.kind in "iuf"
        if kind == "text":
            pairs = sorted(zip(found["levels"], found["counts"]))
            found["levels"], found["counts"] = ([pair[j] for pair in pairs] for j in (0, 1))
    sizes = np.sort(counts.to_numpy()).astype("<i8")
    found["sizes"] = hashlib.sha256(sizes.tobytes()).hexdigest()[:16]
    if pd.api.types.is_numeric_dtype(counts.index.dtype):
        labels = np.sort(counts.index.to_numpy(float)).astype("<f8").tobytes()
    else:
        labels = "\n".join(sorted(map(label_of, counts.index))).encode(errors="replace")
    return found | {"labels": hashlib.sha256(labels).hexdigest()[:16]}


def _sums(values: Floats) -> list[float]:
    """The root of the sum of squares, and three sums of the sorted values with scattered signs.

    The values are sorted in place.
    """
    values.sort()
    if not len(values):
        return [0.0] * 4
    scale, totals = min(max(-values[0], values[-1], 1e-300), _LARGEST), np.zeros(4)
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK].clip(-_LARGEST, _LARGEST) / scale
        # Knuth's multiplicative hash of the ranks, which no library's version can change.
        ranks = np.arange(start + 1, start + len(block) + 1, dtype=np.uint64)
        bits, whole = ranks * ranks * np.uint64(0x9E3779B97F4A7C15), block.sum()
        plus = [((bits & np.uint64(1 << bit)) > 0) @ block for bit in (63, 59, 53)]
        totals += [block @ block, *(2 * part - whole for part in plus)]
    return [float(scale * one) for one in (math.sqrt(totals[0]), *totals[1:])]


def same_values(saved: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Up to rounding, and to the names of groups."""
    if "sums" not in saved or "sums" not in now:
        shown = [dict(zip(one.get("levels", ()), one.get("counts", ()))) for one in (saved, now)]
        keys = ("missing", "sizes")
        return all(saved.get(key) == now.get(key) for key in keys) and shown[0] == shown[1]
    return saved["missing"] == now["missing"] and all(
        math.isclose(old, new, rel_tol=0.0, abs_tol=_ROUNDING * now["sums"][0])
        for old, new in zip(saved["sums"], now["sums"])
    )
