"""The Python end of the R package.

Only raw bytes and text cross, because reticulate 1.28 cannot convert NumPy 2 arrays, and turns
an integer NA into a number.
"""

import json
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import CountPanelError, SpecificationError
from pycountpanel._loading import restore
from pycountpanel.inference._bootstrap import Bootstrap
from pycountpanel.inference._hypothesis import HypothesisTest
from pycountpanel.models._catalogue import MODELS
from pycountpanel.results._compare import compare
from pycountpanel.results._crosscheck import Crosscheck
from pycountpanel.results._result import Result
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._option import options_of
from pycountpanel.storage._documents import plain


def call(header: bytearray, numbers: bytearray) -> str:
    """Answer one request with JSON that holds a value or an error, and any warnings."""
    answer: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            request = _decode(json.loads(bytes(header)), np.frombuffer(bytes(numbers), "<f8"))
            answer["value"] = _encode(_ACTIONS[request.pop("action")](**request))
        except Exception as error:
            answer["error"] = {"class": type(error).__name__, "message": str(error)}
    answer["warnings"] = [{"class": w.category.__name__, "message": str(w.message)} for w in caught]
    return json.dumps(plain(answer), allow_nan=False)


def _decode(value: Any, numbers: np.ndarray) -> Any:
    if isinstance(value, list):
        return [_decode(item, numbers) for item in value]
    if not isinstance(value, dict):
        return value
    if "r_table" in value:
        columns = [_column(column, numbers, value["rows"]) for column in value["r_table"]]
        table = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(1, value["rows"] + 1))
        return table.set_axis([column["name"] for column in value["r_table"]], axis=1)
    if "r_fit" in value:
        data, whole = _decode(value.get("data"), numbers), bool(value.get("from_file"))
        return restore(json.loads(value["r_fit"]), "the fit", data, everything=whole)
    return {key: _decode(item, numbers) for key, item in value.items()}


def _column(column: dict[str, Any], numbers: np.ndarray, rows: int) -> Any:
    kind = column["kind"]
    if kind == "unused":  # only its name is sent, so that an error can suggest it
        return np.broadcast_to(np.nan, rows)
    # R's NA is a signalling NaN, which would make NumPy warn.
    values = numbers[column["start"] : column["start"] + rows]
    values = np.where(np.isnan(values), np.nan, values)
    if kind in ("factor", "text"):
        codes = np.nan_to_num(values).astype(np.int64) - 1
        levels = pd.Categorical.from_codes(codes, pd.Index(column["levels"], dtype=object))
        return levels if kind == "factor" else np.asarray(levels, dtype=object)
    if kind == "time":
        return pd.to_datetime(values, unit="s")
    return values.astype(np.int64) if kind == "integer" and not np.isnan(values).any() else values


def _encode(value: Any) -> Any:
    if isinstance(value, Result):
        return {"type": "fit", "json": value.to_json(), "summary": str(value.summary())}
    if isinstance(value, HypothesisTest):
        return {"type": "test", **asdict(value), "text": repr(value)}
    if isinstance(value, pd.Series):
        return {"type": "vector", "names": list(map(str, value.index)), "values": value.tolist()}
    if isinstance(value, pd.DataFrame):
        labelled = value.rename_axis("term") if value.index.names == [None] else value
        table = value if isinstance(value.index, pd.RangeIndex) else labelled.reset_index()
        return {"type": "table", "columns": {str(name): table[name].tolist() for name in table}}
    if isinstance(value, Crosscheck):
        return _encode(value.table)
    if isinstance(value, dict):
        return {"type": "list", "items": {key: _encode(item) for key, item in value.items()}}
    return {"type": "plain", "value": value}


def _with_predictions(fit: Result) -> dict[str, Any]:
    columns = {"fitted": fit.predict(), "residuals": fit.resid}
    return {"fit": fit, **{name: column.reset_index(drop=True) for name, column in columns.items()}}


def _fit(model: str, formula: str, data: Any, options: Any, fit_options: Any = None) -> Any:
    """The R package of release 0.1 sorts the options itself."""
    given = {**(options or {}), **(fit_options or {})}
    own = {name: given.pop(name) for name in options_of(FitSpec) if name in given}
    return _with_predictions(MODELS[model](formula, data, **given).fit(**own))


def _open(fit: Result, has_data: bool) -> Any:
    return _with_predictions(fit) if has_data else {"fit": fit}


def _member(target: Any, name: str, arguments: list[Any], options: Any, file: str | None) -> Any:
    if name.startswith("_") or not hasattr(type(target), name):
        raise SpecificationError(f"A {type(target).__name__} has no member {name!r}.")
    value = getattr(target, name)
    if name.startswith("plot"):
        return _draw(value, arguments, options, file)
    return value(*arguments, **(options or {})) if callable(value) else value


def _draw(plot: Any, arguments: list[Any], options: Any, file: str | None) -> str:
    from pycountpanel._extras import require

    if file is None:
        raise CountPanelError(
            "Give file=, such as 'plot.png': matplotlib cannot draw in R's window."
        )
    require("matplotlib", "plot", "Plotting").use("agg")
    figure = np.ravel(plot(*arguments, **(options or {})))[0].figure
    figure.savefig(file, dpi=150)
    require("matplotlib.pyplot", "plot", "Plotting").close(figure)
    return file


def _compare(fits: Any, **member: Any) -> Any:
    return _member(compare(fits), **member)


def _bootstrap(fit: Result, level: float, kind: str, options: dict[str, Any]) -> dict[str, Any]:
    done: Bootstrap = fit.bootstrap(**options)
    table = pd.concat([done.params, done.std_errors, done.conf_int(level, kind)], axis=1)
    return {
        "table": table,
        "draws": done.draws,
        "failures": done.failures,
        "j_pvalue": done.j_pvalue,
    }


_ACTIONS: dict[str, Any] = {
    "fit": _fit,
    "open": _open,
    "member": _member,
    "compare": _compare,
    "bootstrap": _bootstrap,
}
