"""Describe a design or an estimator, so that a resumed run can tell whether it changed."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel.storage._documents import plain

_LIBRARIES = ("pycountpanel", "numpy", "scipy", "pandas", "statsmodels", "builtins")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def describe(value: Any, seen: tuple[int, ...] = ()) -> Any:
    """Plain data that changes when `value`, its code, or what that code refers to changes."""
    if value is None or isinstance(value, str | bytes | int | float | np.generic):
        return plain(value)
    if id(value) in seen or len(seen) > 12:
        return "..."
    inner = functools.partial(describe, seen=(*seen, id(value)))
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(str(inner(item)) for item in value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return _digest(pd.util.hash_pandas_object(value).to_numpy().tobytes())
    if isinstance(value, np.ndarray):
        return inner(value.tolist()) if value.dtype == object else _digest(value.tobytes())
    if isinstance(value, functools.partial):
        return [inner(value.func), inner(value.args), inner(value.keywords)]
    if isinstance(value, types.MethodType):
        return [inner(value.__func__), inner(value.__self__)]
    if isinstance(value, types.CodeType):
        return [
            _digest(value.co_code),
            list(value.co_names),
            inner(value.co_consts),
        ]
    if isinstance(value, types.FunctionType) and not _from_library(value):
        return _describe_function(value, inner)
    if hasattr(value, "__name__"):
        return value.__name__
    state = getattr(value, "__dict__", None)
    if dataclasses.is_dataclass(value):
        state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    described = {"type": type(value).__name__, **(inner(state) if state else {})}
    if not _from_library(type(value)):
        described["code"] = inner(
            [getattr(type(value), name, None) for name in ("__call__", "draw")]
        )
    return described


def _from_library(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] in _LIBRARIES


def _global_names(code: types.CodeType) -> set[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return own.union(*(_global_names(part) for part in code.co_consts if inspect.iscode(part)))


def _describe_function(function: types.FunctionType, inner: Any) -> dict[str, Any]:
    scope = function.__globals__
    used = {name: scope[name] for name in sorted(_global_names(function.__code__)) if name in scope}
    closure = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not assigned yet
            closure.append(cell.cell_contents)
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used]
    return {"function": function.__name__, "digest": _digest(repr(inner(parts)).encode())}
