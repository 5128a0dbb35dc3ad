"""The functions of a formula that learn from the fitted table.

Each takes a `state`, which it fills on its first call and obeys on later ones.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts
from formulaic.transforms.hashed import md5_to_int

from pycountpanel._size_limits import MAX_BASIS_COLUMNS, MAX_DEGREE, check_dummies, check_memory
from pycountpanel._types import Floats
from pycountpanel.design._elementwise import numbers
from pycountpanel.design._values import Basis, Categories, Logical
from pycountpanel.formula._vocabulary import BASES, CONTRASTS

State = dict[str, Any]
_NEVER_SEEN = "has a level that the fit never saw"

_CONTRAST_CLASSES = {
    name: getattr(TRANSFORMS["contr"], name.removeprefix("contr.")) for name in CONTRASTS.values()
}


def coded(labels: Any, levels: pd.Index, stray: str = _NEVER_SEEN) -> Categories:
    """A label that is not among the levels counts as missing, and `stray` says why."""
    codes, distinct = pd.factorize(labels)
    positions = {level: position for position, level in enumerate(levels.tolist())}
    found = [positions.get(label, -1) for label in distinct.tolist()]
    return Categories(np.array([*found, -1])[codes], levels, stray=stray if -1 in found else None)


def _center(state: State, data: Any) -> Floats:
    return _scale(state, data, scale=False)


def _scale(state: State, data: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Any:
    """As R's. Formulaic's own would turn the whole column into NaN for one missing value."""
    values = numbers(data)
    if not state:
        seen = values[np.isfinite(values)]
        state["center"] = seen.sum() / len(seen) if center is True else float(center)
        squares = np.square(seen - state["center"]).sum()
        spread = np.sqrt(squares / (len(seen) - float(ddof)))
        state["scale"] = spread if scale is True else 1.0 if scale is False else float(scale)
    return (values - state["center"]) / state["scale"]


def _basis(name: str, state: State, data: Any, *arguments: Any, **keywords: Any) -> Basis:
    function, values = TRANSFORMS[name], numbers(data)
    signature = inspect.signature(function)
    given = signature.bind(values, *arguments, **keywords).arguments
    if "_state" in given:
        raise TypeError("it has too many arguments")
    degree, knots = given.get("degree", 0), given.get("knots")
    width = max(given.get("df") or 0, 0 if knots is None else len(knots)) + degree
    if degree > MAX_DEGREE or width > MAX_BASIS_COLUMNS:
        raise ValueError(f"the limits are degree {MAX_DEGREE} and {MAX_BASIS_COLUMNS:,} columns")
    check_memory(4.0 * width * len(values), f"The columns of {name}()", "Use fewer.")
    seen, stray = np.isfinite(values), None
    if name == "bs" and state.get("nudged"):
        given["extrapolation"] = "extend"  # a slope at the last knot looks just beyond it
    if name == "bs" and given.get("extrapolation", "raise") == "raise":
        low, high = (state.get(end, given.get(end)) for end in ("lower_bound", "upper_bound"))
        inside = (values >= (-np.inf if low is None else low)) & (
            values <= (np.inf if high is None else high)
        )
        seen, stray = (
            seen & inside,
            "lies beyond the spline's bounds" if (seen & ~inside).any() else None,
        )
    del given[next(iter(signature.parameters))]
    # A table of new rows may hold nothing that the basis covers.
    points = values[seen] if seen.any() or not stray else np.array([high if low is None else low])
    made = function(points, **given, _state=state)
    about = getattr(made, "__formulaic_metadata__", None)
    if isinstance(made, dict):
        parts = dict(made.items())
    else:
        matrix = np.asarray(made)
        parts = dict(zip(about.column_names if about else range(matrix.shape[1]), matrix.T))
    columns = {f"[{field}]": np.full(len(values), np.nan) for field in parts}
    for column, part in zip(columns.values(), parts.values()):
        column[seen] = part
    return Basis(columns, bool(about and about.spans_intercept), stray)


def contrast(name: str, arguments: list[Any], keywords: dict[str, Any]) -> Contrasts:
    # Patsy's Treatment calls its base level the reference.
    keywords = {"base" if key == "reference" else key: value for key, value in keywords.items()}
    return _CONTRAST_CLASSES[name](*arguments, **keywords)


def _scheme(contrasts: Any) -> Contrasts | None:
    if contrasts is None or isinstance(contrasts, Contrasts):
        return contrasts
    if not isinstance(contrasts, list | dict):
        raise TypeError("its second argument must be a contrast, such as Treatment('a') or Sum")
    return CustomContrasts(contrasts)


def categorical(
    state: State,
    data: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
) -> Categories:
    if isinstance(data, Categories):
        labels, found = data.labels(), data.levels
        contrasts = data.contrasts if contrasts is None else contrasts
    else:
        labels = numbers(data)
        found = pd.Index(np.unique(labels[~np.isnan(labels)]))
        found = found.astype(bool) if isinstance(data, Logical) else found
    if levels is not None and not (isinstance(levels, list) and len(set(levels)) == len(levels)):
        raise TypeError("levels must be a list without repeats")
    known = state.setdefault("levels", found if levels is None else pd.Index(levels))
    value = coded(
        labels, known, _NEVER_SEEN if levels is None else "has a value that its levels= lacks"
    )
    return replace(value, contrasts=_scheme(contrasts), spans_intercept=bool(spans_intercept))


def _hashed(
    _: State, data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False
) -> Categories:
    if not isinstance(levels, int) or levels < 1:
        raise ValueError("levels must be a whole number from 1")
    codes, labels = pd.factorize(data.labels() if isinstance(data, Categories) else numbers(data))
    check_dummies(levels, len(codes), "hashed()")
    buckets = np.array([*(md5_to_int(str(label)) % levels for label in labels), -1])
    return Categories(buckets[codes], pd.RangeIndex(levels), _scheme(contrasts), spans_intercept)


LEARNERS: dict[str, Callable[..., Any]] = {
    "center": _center,
    "scale": _scale,
    "C": categorical,
    "hashed": _hashed,
    **{name: partial(_basis, name) for name in BASES},
}
