"""Time and memory as the panel grows."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pycountpanel as cp
from validation.bench._peers import INDEX

WITH_TIME_EFFECTS = partial(cp.DynamicPoisson, time_effects=True)
# Name, units, periods per unit, regressors, periods in the calendar.
_SIZES = [
    ("Small", 100, 4, 1, 4),
    ("Growing", 10_000, 8, 3, 8),
    ("Growing", 100_000, 8, 3, 8),
    ("Growing", 1_000_000, 8, 3, 8),
    ("Long and wide", 10_000, 30, 10, 30),
    ("Sparse: 5 of 200 periods", 100_000, 5, 3, 200),
    ("A thousand periods", 100, 1000, 1, 1000),
]


def panel(units: int, periods: int, regressors: int, calendar: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    effect, slope = rng.normal(0, 0.7, units), 0.5 / np.sqrt(regressors)
    x, y = np.zeros((regressors, units)), np.zeros(units)
    kept = np.empty((1 + regressors, units, periods))
    for t in range(-5, periods):
        x = 0.5 * x + 0.1 * effect + rng.normal(0, 0.7, x.shape)
        y = rng.poisson(0.5 * y + np.exp(slope * x.sum(axis=0) + effect))
        kept[0, :, max(t, 0)], kept[1:, :, max(t, 0)] = y, x
    entry = rng.integers(calendar - periods + 1, size=(units, 1))
    columns = {f"x{j}": kept[j].ravel() for j in range(1, 1 + regressors)}
    keys = {
        "unit": np.repeat(np.arange(units), periods),
        "period": (entry + np.arange(periods)).ravel(),
    }
    return pd.DataFrame({**keys, "y": kept[0].ravel().astype(np.int64), **columns})


def fit_all(model: Any, data: pd.DataFrame) -> Any:
    fit = model("y ~ " + " + ".join(data.columns[3:]), data, index=INDEX, feedback=1).fit()
    assert fit.std_errors.notna().all()
    return fit


def peak_bytes(call: Callable[..., Any], *arguments: Any) -> int:
    tracemalloc.start()
    call(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _summarised(model: Any, data: pd.DataFrame) -> str:
    return str(fit_all(model, data).summary())


def _hurdle(formula: str, data: pd.DataFrame, *, index: Any, feedback: int) -> Any:
    return cp.FixedEffectsHurdle(formula, data, index=index)


def scaling(largest: int) -> pd.DataFrame:
    rows = []
    models = {
        "qd": cp.CountPanel,
        "DynamicPoisson": cp.DynamicPoisson,
        "DynamicPoisson, time effects": WITH_TIME_EFFECTS,
        "FixedEffectsHurdle": _hurdle,
    }
    for (label, model), (name, units, periods, regressors, calendar) in product(
        models.items(), _SIZES
    ):
        if units > largest or (label == "qd" and periods > units):  # more moments than units
            continue
        data, seconds = panel(units, periods, regressors, calendar), []
        for _ in range(3 if len(data) > 1e5 else 15):
            started = time.perf_counter()
            moments = fit_all(model, data).n_moments
            seconds.append(time.perf_counter() - started)
        peak = peak_bytes(fit_all, model, data)
        rows.append(
            {
                "Model": label,
                "Panel": name,
                "Units": f"{units:,}",
                "T": periods,
                "Regressors": regressors,
                "Moments": moments,
                "Time, ms": f"{1e3 * np.median(seconds):,.1f}",
                "Per unit, us": f"{1e6 * np.median(seconds) / units:.1f}",
                "Data, MB": f"{data.memory_usage().sum() / 1e6:,.1f}",
                "Peak above the data, MB": f"{peak / 1e6:,.1f}",
                "Times the data": f"{peak / data.memory_usage().sum():,.1f}",
            }
        )
        print(*rows[-1].values(), sep="  ", flush=True)
    return pd.DataFrame(rows)


def largest_run(units: int) -> pd.DataFrame:
    """One fit of each, with its summary."""
    data, rows = panel(units, 5, 1, 5), []
    for label, model in (("qd", cp.CountPanel), ("DynamicPoisson", cp.DynamicPoisson)):
        started = time.perf_counter()
        peak = peak_bytes(_summarised, model, data)
        seconds = time.perf_counter() - started
        rows.append(
            {
                "Model": label,
                "Units": f"{units:,}",
                "Time, s": f"{seconds:.1f}",
                "Data, GB": f"{data.memory_usage().sum() / 1e9:.1f}",
                "Peak above the data, GB": f"{peak / 1e9:.1f}",
            }
        )
        print(*rows[-1].values(), sep="  ", flush=True)
    return pd.DataFrame(rows)
