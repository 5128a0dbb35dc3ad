"""The cells in which DynamicPoisson is studied."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

import pycountpanel as cp
from pycountpanel.simulate import Skewed
from validation.replicate.tables import INDEX, TABLES, Estimator


@dataclass(frozen=True)
class Cell:
    name: str
    design: Any
    # The keywords of DynamicPoisson, for each fit by name.
    ours: dict[str, dict[str, Any]]
    # The papers' moment set that makes the same assumptions as the first fit.
    rival: str | None = None
    # Whether the choices in the working model were tried out on this design.
    tuned: bool = False
    # The fits whose roles are tested against each other, and whether the stronger one is true.
    role_test: tuple[dict[str, Any], dict[str, Any], bool] | None = None
    shared: dict[str, Any] = field(default_factory=dict)

    @property
    def formula(self) -> str:
        return "y ~ x + w" if "w" in self.design.truth else "y ~ x"

    def estimators(self) -> dict[str, Estimator]:
        fits: dict[str, Estimator] = {
            name: partial(_fit, cp.DynamicPoisson, self.formula, self.shared | options)
            for name, options in self.ours.items()
        }
        if self.rival:
            options = {"feedback": 1, "collapse": self.design.n_periods > 10, **self.shared}
            options["moments"] = self.rival
            fits[self.rival] = partial(_fit, cp.CountPanel, self.formula, options)
        if self.role_test:
            pair = [self.shared | one for one in self.role_test[:2]]
            fits["role test"] = partial(_role_test, self.formula, *pair)
        return fits


def _fit(model: Any, formula: str, options: dict[str, Any], data: pd.DataFrame) -> cp.Result:
    return model(formula, data, index=INDEX, **options).fit()


def _role_test(formula: str, stronger: Any, weaker: Any, data: pd.DataFrame) -> dict[str, float]:
    first, second = (_fit(cp.DynamicPoisson, formula, one, data) for one in (stronger, weaker))
    test = first.difference_test(second)
    if test.reason:
        raise RuntimeError("not available")
    return {"rejects": float(test.pvalue < 0.05)}


EXOGENOUS, ENDOGENOUS = {"exogenous": "x"}, {"endogenous": "x"}
_TUNED_TABLES = {(table, n) for table in ("2009-1", "2009-2", "2010-3") for n in (100, 500)}
_TUNED_TABLES |= {("2009-3", 100), ("2009-4", 500), ("2010-1", 100), ("2010-4", 500)}


def paper_cells() -> list[Cell]:
    """The papers' x is strictly exogenous, so both roles are true."""
    return [
        Cell(
            f"{key}, N = {n}",
            replace(table.design, n_units=n, presample=()),
            {"predetermined": {}, "exogenous": EXOGENOUS},
            tuned=(key.removeprefix("kitazawa"), n) in _TUNED_TABLES,
        )
        for key, table in TABLES.items()
        if key.startswith(("kitazawa2009", "kitazawa2010"))
        for n in table.sizes
    ]


def further_cells() -> list[Cell]:
    base = Skewed()
    default: dict[str, dict[str, Any]] = {"predetermined": {}}
    cycle = (0.0, 0.1, 0.3, 0.2, -0.2, -0.1, 0.3, 0.5)
    exogenous, endogenous = replace(base, response=0.0), replace(base, simultaneity=0.5)
    timed, mixed = {"time_effects": True}, {"mixed": ENDOGENOUS | {"exogenous": "w"}}
    states = replace(base, n_units=50, n_periods=25, level=3.0, time_effects=cycle * 3)
    designs: list[Cell] = [
        Cell("Skewed", base, default, "qd", True, (EXOGENOUS, {}, False)),
        Cell(
            "Skewed, x exogenous",
            exogenous,
            {"exogenous": EXOGENOUS},
            "fdm",
            True,
            (EXOGENOUS, {}, True),
        ),
        Cell(
            "Endogenous x",
            endogenous,
            {"endogenous": ENDOGENOUS},
            "wooldridge",
            role_test=({}, ENDOGENOUS, False),
        ),
        Cell("Mixed roles", replace(endogenous, beta_w=-0.3), mixed, "wooldridge"),
        Cell("Sparse counts", replace(base, level=-1.5), default, "qd"),
        Cell("Time effects", replace(base, time_effects=cycle), default, "qd", shared=timed),
        Cell(
            "Gaps",
            replace(base, n_periods=10, missing=0.15),
            default,
            "qd",
            role_test=({}, ENDOGENOUS, True),
        ),
        Cell(
            "Two lags", replace(base, gamma=0.3, gamma2=0.2), default, "qd", shared={"feedback": 2}
        ),
        Cell("No feedback", replace(base, gamma=0.0), default, "qd", shared={"feedback": 0}),
    ]
    cells = [
        replace(cell, name=f"{cell.name}, N = {n}", design=replace(cell.design, n_units=n))
        for cell in designs
        for n in (100, 500)
    ]
    return [*cells, Cell("Long panel, N = 50", states, default, shared=timed)]
