"""The papers' designs and estimators, table by table.

published.csv holds the figures of Kitazawa (2009, 2010, 2014) and Ahn and Kitazawa (2014).
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import pycountpanel as cp
from pycountpanel import simulate

SEED = 20261220
INDEX = ("unit", "period")
PRESAMPLES = (4, 8, 25, 50)
Estimator = Callable[[pd.DataFrame], Any]


def published() -> pd.DataFrame:
    table = pd.read_csv(Path(__file__).with_name("published.csv"))
    table["parameter"] = table["parameter"].fillna("")
    shifted = table["shift"].notna()
    table.loc[shifted, "estimator"] += table.loc[shifted, "shift"].map(", b = {:g}".format)
    table["table"] = table["paper"] + "-" + table["table"].astype(str)
    return table.drop(columns=["paper", "shift"])


@dataclass(frozen=True)
class PaperTable:
    key: str
    design: Any
    estimators: dict[str, Estimator]
    # The paper's name for a parameter -> ours, and the sign that turns ours into the paper's.
    parameters: dict[str, tuple[str, int]]
    sizes: tuple[int, ...] = (100, 500, 1000)
    decimals: int = 3
    paper_replications: int = 1000
    stand_in: bool = False
    further_estimators: dict[str, Estimator] = field(default_factory=dict)

    def run(self, n: int, replications: int, **options: Any) -> cp.MonteCarlo:
        seed = SEED + zlib.crc32(f"{self.key} {n}".encode())
        estimators = self.estimators | self.further_estimators
        return cp.monte_carlo(
            replace(self.design, n_units=n), estimators, replications, seed=seed, **options
        )


class EstimateAboveTenError(ValueError):
    """The 2009 and 2010 papers discard these replications."""


def _feedback_fit(model: Any, truth: dict[str, float], data: pd.DataFrame, **options: Any) -> Any:
    fit = model("y ~ x", data, index=INDEX, feedback=1, **options).fit(
        start=truth, vcov="classical"
    )
    if (
        fit.converged
        and max(abs(value) for name, value in fit.params.items() if name in truth) > 10
    ):
        raise EstimateAboveTenError("discarded, as in the paper")
    return fit


def _feedback_table(key: str, sets: list[str], **values: Any) -> PaperTable:
    design = simulate.Feedback(presample=PRESAMPLES, **values)

    def estimator(model: Any, **options: Any) -> Estimator:
        return partial(_feedback_fit, model, design.truth, **options)

    estimators = {"Level": estimator(cp.IVPoisson), "WG": estimator(cp.WithinPoisson)}
    for name in sets:
        fixed = {"dispersion": 1.0} if name.endswith("cn") else {}
        estimators[f"GMM({name})"] = estimator(cp.CountPanel, moments=name, constant=False, **fixed)
    for length in PRESAMPLES:
        estimators[f"PSM({length})"] = estimator(
            cp.PresampleMean, presample=f"presample_{length}", zero_presample="drop"
        )
    return PaperTable(key, design, estimators, {"gamma": ("lag(y, 1)", 1), "beta": ("x", 1)})


def _linear_fit(shift: float, constant: bool, data: pd.DataFrame) -> Any:
    data["y"] -= shift
    return cp.ArellanoBond("y ~ lag(y, 1)", data, index=INDEX, constant=constant).fit(
        vcov="classical"
    )


def _shifted_fit(
    moments: str, method: str, shift: float, constant: bool, data: pd.DataFrame
) -> Any:
    data["x"] -= shift
    instruments = "gmm(x, 1:)" if moments == "qd" else "gmm(x, 2:)"
    options: dict[str, Any] = {"moments": moments, "instruments": instruments, "constant": constant}
    model = cp.CountPanel("y ~ x", data, index=INDEX, demean=False, **options)
    return model.fit(method, start=[0.5], vcov="classical")


def _invariance_table(number: int, design: Any, fit: Any, shifts: tuple[float, ...]) -> PaperTable:
    estimators: dict[str, Estimator] = {
        f"GMM-{'C' if constant else 'WC'}, b = {shift:g}": partial(fit, shift, constant)
        for shift in shifts
        for constant in (False, True)
    }
    parameters = {"beta": (next(iter(design.truth)), 1)}
    return PaperTable(f"ahn-kitazawa2014-{number}", design, estimators, parameters, decimals=2)


def _zip_fit(moments: str, method: str, truth: dict[str, float], data: pd.DataFrame) -> Any:
    model = cp.FixedEffectsZIP("y ~ x | w", data, index=INDEX, moments=moments, constant=False)
    return model.fit(method, first_weight="identity", start=truth, vcov="classical")


def _pooled_fit(data: pd.DataFrame) -> Any:
    return cp.PooledZIP("y ~ x | w", data).fit(vcov="classical")


def _zip_table(number: int, periods: int) -> PaperTable:
    design = simulate.ZeroInflated(n_periods=periods)
    estimators: dict[str, Estimator] = {
        f"{label}({moments.upper()})": partial(_zip_fit, moments, method, design.truth)
        for label, method in (("GMM", "twostep"), ("EL", "el"))
        for moments in ("phi", "psi")
    }
    return PaperTable(
        f"kitazawa2014-{number}",
        design,
        estimators | {"ML(POOL)": _pooled_fit},
        {"delta": ("zero_w", -1), "beta": ("count_x", 1)},
        sizes=(1000, 5000, 10000),
        paper_replications=10000,
        stand_in=True,
    )


def _all_tables() -> list[PaperTable]:
    sets = ["qd", "qdcp", "qdcn", "pr", "qe", "qecp", "qecn", "ex", "sa", "sacp", "sacn"]
    designs = [(4, "poisson"), (4, "negbin"), (8, "poisson"), (8, "negbin")]
    tables = [
        _feedback_table(f"kitazawa2009-{number}", sets, n_periods=periods, counts=counts)
        for number, (periods, counts) in enumerate(designs, 1)
    ]
    persistent = {"gamma": 0.7, "beta": 1.0, "tau": 0.0}
    forward: list[dict[str, Any]] = [
        {"n_periods": 4},
        {},
        {**persistent, "rho": 0.9, "var_e": 0.05},
        {**persistent, "rho": 0.95, "var_e": 0.015},
    ]
    tables += [
        _feedback_table(f"kitazawa2010-{number}", ["qd", "fdm"], initial="static", **values)
        for number, values in enumerate(forward, 1)
    ]
    shifts = (1, 0.5, 0, -0.5, -1)
    invariant: dict[str, Estimator] = {
        f"{method.upper()}-C, b = {shift:g}": partial(
            _shifted_fit, "wooldridge", method, shift, True
        )
        for method in ("cue", "el")
        for shift in shifts
    }
    endogenous = _invariance_table(
        3, simulate.Endogenous(), partial(_shifted_fit, "wooldridge", "twostep"), shifts
    )
    return [
        *tables,
        _invariance_table(1, simulate.DynamicLinear(), _linear_fit, (20, 2, 0, -2, -20)),
        _invariance_table(
            2, simulate.Predetermined(), partial(_shifted_fit, "qd", "twostep"), shifts
        ),
        replace(endogenous, further_estimators=invariant),
        _zip_table(1, 4),
        _zip_table(2, 8),
    ]


TABLES = {table.key: table for table in _all_tables()}
