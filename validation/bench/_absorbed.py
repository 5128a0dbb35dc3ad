"""Absorbed effects, beside pyfixest's `fepois`."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pycountpanel as cp
from validation.bench._peers import INDEX
from validation.bench._scale import peak_bytes

_PERIODS = 10
# Rows, the units' groups, and the effects beside the unit's.
_CASES = [
    (10_000, 40, "group^period"),
    (10_000, 40, "group^period + state^period"),
    (100_000, 400, "period"),
    (100_000, 400, "group^period"),
    (100_000, 400, "group^period + state^period"),
    (100_000, 400, "market + period"),
    (1_000_000, 10_000, "group^period"),
    (1_000_000, 10_000, "group^period + state^period"),
    (1_000_000, 10_000, "market + period"),
    (10_000_000, 10_000, "group^period"),
]


def _panel(rows: int, groups: int) -> pd.DataFrame:
    rng, units = np.random.default_rng(1), rows // _PERIODS
    unit, period = np.divmod(np.arange(rows), _PERIODS)
    group, state = (rng.integers(count, size=units)[unit] for count in (groups, 50))
    shock = rng.normal(0, 0.3, (groups, _PERIODS))[group, period]
    x = rng.normal(size=(3, rows)) + shock
    y = rng.poisson(np.exp(rng.normal(size=units)[unit] + shock + 0.3 * x[0] - 0.2 * x[1]))
    keys = {"unit": unit, "period": period, "group": group, "state": state}
    market = rng.integers(groups * _PERIODS, size=rows)
    return pd.DataFrame({**keys, "market": market, "y": y, "x1": x[0], "x2": x[1], "x3": x[2]})


def _ours(formula: str, data: pd.DataFrame) -> Any:
    fit = cp.WithinPoisson(formula, data, index=INDEX).fit()
    return np.append(fit.params, fit.std_errors)


def _theirs(formula: str, data: pd.DataFrame) -> Any:
    import pyfixest

    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    fit = pyfixest.fepois(formula, data, vcov={"CRV1": "unit"}, ssc=plain)
    return np.append(fit.coef(), fit.se())


def absorbed(rounds: int, most_rows: int) -> pd.DataFrame:
    rows = []
    for size, groups, effects in (case for case in _CASES if case[0] <= most_rows):
        data, formula = _panel(size, groups), f"y ~ x1 + x2 + x3 | unit + {effects}"
        turns, answers = np.empty((rounds if size < 1e6 else 1, 2)), {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for turn in turns:
                for j, fit in enumerate((_ours, _theirs)):
                    started, answers[j] = time.perf_counter(), fit(formula, data)
                    turn[j] = time.perf_counter() - started
            peak = peak_bytes(_ours, formula, data)
        ours, theirs = np.median(turns, axis=0)
        count = sum(data.groupby(one.split("^")).ngroups for one in effects.split(" + "))
        rows.append(
            {
                "Rows": f"{size:,}",
                "Beside the unit": f"`{effects}`",
                "Their levels": f"{count:,}",
                "pyfixest, s": f"{theirs:.3g}",
                "Ours, s": f"{ours:.3g}",
                "Ratio": f"{theirs / ours:.1f}x, {'met' if ours <= theirs else 'MISSED'}",
                "Our peak, bytes a row": f"{peak / size:.0f}",
                "Estimates and errors differ by": f"{np.abs(answers[0] - answers[1]).max():.0e}",
            }
        )
        print(*rows[-1].values(), sep="  ", flush=True)
    return pd.DataFrame(rows)
