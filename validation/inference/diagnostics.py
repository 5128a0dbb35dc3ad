"""Do the notes appear where intervals fail, and how often is a robust set bounded?"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import pycountpanel as cp
from pycountpanel.simulate import Feedback, Skewed
from validation.inference.studies import MODERATE, PERSISTENT, Record
from validation.replicate.tables import INDEX

_Q, _D = cp.CountPanel, cp.DynamicPoisson
# Name -> the design, the model, and its keywords.
NOTE_CELLS: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    **{
        f"qd, 2009 Table 3, N = {n:,}": (replace(MODERATE, n_units=n), _Q, {})
        for n in (100, 500, 3000, 10_000)
    },
    "qd, 2009 Table 1, N = 500": (Feedback(500, 4), _Q, {}),
    "qd, 2010 Table 3, N = 500": (PERSISTENT, _Q, {}),
    "qd, skewed, N = 500": (Skewed(500), _Q, {}),
    "fdm, 2009 Table 3, N = 1,000": (Feedback(1000), _Q, {"moments": "fdm"}),
    "fdm, skewed, N = 500": (Skewed(500, response=0), _Q, {"moments": "fdm"}),
    "wooldridge, skewed, N = 500": (Skewed(500, simultaneity=0.5), _Q, {"moments": "wooldridge"}),
    **{
        f"DynamicPoisson, {name}, N = {n}": (replace(design, n_units=n), _D, {})
        for name, design in (
            ("2009 Table 1", Feedback(100, 4)),
            ("2009 Table 3", MODERATE),
            ("2010 Table 3", PERSISTENT),
            ("skewed", Skewed(100)),
        )
        for n in (100, 500)
    },
}
BOUNDED_DESIGNS: dict[str, Any] = {
    "2009 Table 3, N = 100": replace(MODERATE, n_units=100),
    "2009 Table 3, N = 500": replace(MODERATE, n_units=500),
    "2010 Table 3, N = 500": PERSISTENT,
    "Skewed, N = 500": Skewed(500),
}


def _fit(model: Any, options: dict[str, Any], data: pd.DataFrame) -> cp.Result:
    fit: cp.Result = model("y ~ x", data, index=INDEX, feedback=1, **options).fit()
    if not fit.converged:
        raise RuntimeError("no convergence")
    return fit


def notes(model: Any, options: dict[str, Any], truth: Record, data: pd.DataFrame) -> Record:
    fit = _fit(model, options, data)
    text, ends = " ".join(str(fit.summary()).split()), fit.conf_int()
    weak, dominance = "instruments look weak" in text, "A few units dominate" in text
    covers = {n: ends.lower[n] <= value <= ends.upper[n] for n, value in truth.items()}
    facts = {"weak": weak, "dominance": dominance, "either": weak or dominance, **covers}
    return {name: float(holds) for name, holds in facts.items()}


def bounded_sets(truth: Record, data: pd.DataFrame) -> Record:
    fit, record = _fit(_D, {}, data), Record()
    for name, value in truth.items():
        found = fit.robust_conf_set(name, bounds={"lag(y, 1)": (0, 1)}, progress=False)
        # The feedback's set is always finite, so it counts as bounded when it stops short of 1.
        ceiling = 1 if name == "lag(y, 1)" else np.inf
        facts = {
            "covers": any(low <= value <= high for low, high in found),
            "bounded": all(-np.inf < low and high < ceiling for low, high in found),
            "has a range without power": bool(found.no_power),
        }
        record |= {f"{fact}: {name}": float(holds) for fact, holds in facts.items()}
    return record
