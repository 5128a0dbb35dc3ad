"""The study of DynamicPoisson with group-by-period effects, and its report."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import pycountpanel as cp
from validation.efficiency.real_panels import RealRegressors
from validation.efficiency.running import Runner, span, verdict
from validation.replicate.tables import INDEX
from validation.reporting import markdown_table, versions_line, write_report

_SHOCK, _BURN_IN, _RATES = 0.3, 30, ("J rejects", "M2 rejects")


@dataclass(frozen=True)
class GroupShocks:
    """`cp.simulate.Skewed`, with a shock to each group and period. Half of it enters x too."""

    groups: int
    gamma: float = 0.4
    missing: float = 0.0
    # The share of the units that change their group once.
    movers: float = 0.0
    n_units: int = 500
    n_periods: int = 8

    @property
    def truth(self) -> dict[str, float]:
        return {"lag(y, 1)": self.gamma, "x": 0.5}

    def draw(self, seed: Any = None) -> pd.DataFrame:
        rng, base, size = np.random.default_rng(seed), cp.simulate.Skewed(), self.n_units
        eta, (first, second) = rng.normal(0, 1, size), rng.integers(self.groups, size=(2, size))
        moves = np.where(rng.random(size) < self.movers, rng.integers(1, self.n_periods, size), 99)
        own, (y, mean), rows = base.tau * eta / (1 - base.rho), np.zeros((2, size)), []
        for t in range(-_BURN_IN, self.n_periods):
            group = np.where(t < moves, first, second)
            common = rng.normal(0, _SHOCK, self.groups)[group]
            own = base.rho * own + base.tau * eta + base.response * np.log((y + 1) / (mean + 1))
            own += rng.normal(0, base.var_e**0.5, size)
            x = own + common / 2
            mean = self.gamma * y + np.exp(base.level + 0.5 * x + eta + common)
            y = rng.poisson(mean * rng.gamma(1 / base.var_shock, base.var_shock, size))
            rows.append([np.arange(size), np.full(size, t), group, y, x])
        columns = np.hstack(rows[_BURN_IN:]).T
        table = pd.DataFrame(columns, columns=[*INDEX, "group", "y", "x"])
        return table[rng.random(len(table)) >= self.missing]


_TWENTY = GroupShocks(20)
# Each design, and the prototype's rmse and coverage for the feedback and the slope.
DESIGNS: dict[str, tuple[Any, tuple[float, float, float, float] | None]] = {
    "20 groups": (_TWENTY, (0.041, 0.120, 0.96, 0.96)),
    "100 groups": (GroupShocks(100), (0.046, 0.141, 0.98, 1.0)),
    "250 groups": (GroupShocks(250), (0.057, 0.175, 0.99, 1.0)),
    "20 groups, feedback 0.8": (replace(_TWENTY, gamma=0.8), (0.052, 0.285, 0.97, 0.98)),
    "20 groups, gaps": (replace(_TWENTY, missing=0.08), (0.047, 0.131, 0.96, 0.98)),
    "100 groups, gaps, a fifth move": (GroupShocks(100, missing=0.08, movers=0.2), None),
    **{
        f"{name}, by {group}": (RealRegressors(name, True, group_shock=_SHOCK), None)
        for name, group in (
            ("countymurders", "state"),
            ("InstInnovation", "industry"),
            ("PatentsRD", "sector"),
            ("EmplUK", "sector"),
        )
    },
}


def _fit(regressors: str, effects: str, cluster: str | None, data: pd.DataFrame) -> Any:
    model = cp.DynamicPoisson(f"y ~ {regressors} | {effects}", data, index=INDEX)
    fit = model.fit(cluster=cluster)
    verdicts = (test.pvalue < 0.05 for test in (fit.j_test(), fit.ar_test(2)))
    params = {**fit.params, **dict(zip(_RATES, verdicts))}
    return SimpleNamespace(params=params, std_errors=fit.std_errors, converged=fit.converged)


def _cell(run: Runner, name: str, design: Any) -> pd.DataFrame:
    fit = partial(_fit, " + ".join(getattr(design, "slopes", "x")))
    estimators = {
        "Time effects only": partial(fit, "period", None),
        "Absorbed": partial(fit, "group^period", None),
    }
    # Clusters must nest the units, and a few cannot give the efficient weight.
    if not getattr(design, "movers", 0) and design.draw(0)["group"].nunique() >= 40:
        estimators["Absorbed, clustered by group"] = partial(fit, "group^period", "group")
    return run(name, design, estimators)


def _rows(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (cell, estimator), own in table.groupby(["cell", "estimator"], sort=False):
        main, floor = own[own.truth.notna() & own.rmse.notna()], DESIGNS[cell][1]
        rows.append(
            {
                "Design": cell,
                "Fit": estimator,
                "Bias": ", ".join(map("{:.3f}".format, main.bias)),
                "Rmse": ", ".join(map("{:.3f}".format, main.rmse)),
                "Coverage": ", ".join(map("{:.1%}".format, main.coverage)),
                **{rate: f"{own.set_index('parameter')['mean'][rate]:.1%}" for rate in _RATES},
                "Converged": f"{main.converged.iloc[0]:.1%}",
                "The prototype's": "{:.3f}, {:.3f}; {:.0%}, {:.0%}".format(*floor)
                if floor and estimator == "Absorbed"
                else "",
            }
        )
    return pd.DataFrame(rows)


def _targets(table: pd.DataFrame) -> pd.DataFrame:
    main = table[(table.estimator == "Absorbed") & table.coverage.notna()]
    floors = np.array([floor for _, floor in DESIGNS.values() if floor])
    own = main[main.cell.map(lambda cell: DESIGNS[cell][1] is not None)]
    ratios = own.rmse / floors[:, :2].ravel()
    margins = own.coverage - np.minimum(floors[:, 2:].ravel(), 0.95)
    rest = main.drop(own.index).coverage
    return pd.DataFrame(
        [
            verdict(
                "an rmse of at most the prototype's",
                f"{(ratios <= 1).sum()} of {len(own)}; {ratios.min():.2f} to {ratios.max():.2f} "
                "times it",
                (ratios <= 1).all(),
            ),
            verdict(
                "coverage of at least the prototype's, or 95%",
                f"{(margins >= 0).sum()} of {len(own)}; {span(own.coverage)}",
                (margins >= 0).all(),
            ),
            verdict(
                "coverage of at least 93% in the other designs", span(rest), rest.min() >= 0.93
            ),
        ]
    )


def write(run: Runner, folder: Path) -> None:
    cells = [_cell(run, name, design) for name, (design, _) in DESIGNS.items()]
    table = pd.concat(cells, ignore_index=True)
    write_report(
        folder / "efficiency-groups.md",
        "# DynamicPoisson with group-by-period effects",
        f"Written by `make efficiency`, from {run.replications:,} draws of each design. "
        f"{versions_line()}",
        markdown_table(_targets(table)),
        "Each group gets a normal shock of standard deviation 0.3 in each period. The first six "
        "designs have 500 units, eight periods and the skewed counts of `cp.simulate.Skewed`, with "
        "a slope of 0.5; half of the shock enters x too, and the gaps are 8% of the rows. The last "
        "four draw counts on [real regressors](efficiency.md#real-regressors) and the panels' own "
        "groups, and the shock moves each regressor by its own spread within units. In all ten, x "
        "responds to past shocks. Each list gives the feedback and then the slopes. The "
        "prototype's figures come from 200 draws of its own version of these designs.",
        markdown_table(_rows(table)),
    )
