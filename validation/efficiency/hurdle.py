"""The study of FixedEffectsHurdle, and of the conditional ZIP's test of its assumption."""

from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pycountpanel as cp
from validation.efficiency.real_panels import PANELS, fitted_panel
from validation.efficiency.running import Runner, span, verdict
from validation.efficiency.zero_inflated import Design
from validation.replicate.tables import INDEX
from validation.reporting import markdown_table

_MEAN = "x on the mean"
_REAL = ("countymurders", "InstInnovation", "PatentsRD", "rwm5yr", "castle", "Guns")
_DISPERSIONS = (0.0, 0.05, 0.25, 1.0, 4.0)


@cache
def _regressors(name: str) -> tuple[Any, Any, Any, float]:
    """Which rows exist, x, and the level of the counts, as periods by units; then the slope."""
    if name in PANELS:
        real = fitted_panel(name)
        level = real.time[:, None] * np.maximum(real.size, 0.1)
        return real.seen, real.x[0], level, PANELS[name].regressors["x"][1]
    units, periods = map(int, name.split(" by "))
    rng = np.random.default_rng(units)
    effect = rng.normal(size=units)
    x = 0.5 * effect + rng.normal(0, 0.6, (periods, units))
    return np.ones(x.shape, dtype=bool), x, np.exp(1 + effect + 0 * x), 0.5


@dataclass(frozen=True)
class Hurdle:
    """Fixed regressors. A positive count is one plus a Poisson count whose mean has a shock."""

    # A key of `PANELS`, or "units by periods".
    name: str
    # "gamma" or "lognormal", each with a mean and a variance of one.
    shock: str

    @property
    def _chance_of_zero(self) -> Any:
        _, x, level, slope = _regressors(self.name)
        size = np.log1p(level.mean(axis=0))
        return expit(-0.7 - 0.7 * (size - size.mean()) / size.std() - slope * (x - x.mean(axis=0)))

    @property
    def truth(self) -> dict[str, float]:
        seen, _, _, slope = _regressors(self.name)
        on_mean = slope * (1 + self._chance_of_zero[seen].mean())
        return {"count_x": slope, "zero_x": -slope, _MEAN: float(on_mean)}

    @property
    def n_units(self) -> int:
        return int(_regressors(self.name)[0].shape[1])

    def draw(self, seed: Any = None) -> pd.DataFrame:
        rng, (seen, x, level, slope) = np.random.default_rng(seed), _regressors(self.name)
        mean = level * np.exp(slope * (x - x.mean(axis=0)))
        mean = mean * np.maximum(1.2 / mean.min(axis=0), 1.0)  # a unit's effect keeps it above one
        shocks = rng.gamma(1.0, 1.0, x.shape)
        if self.shock == "lognormal":
            shocks = rng.lognormal(-np.log(2) / 2, np.sqrt(np.log(2)), x.shape)
        y = (1 + rng.poisson((mean - 1) * shocks)) * (rng.random(x.shape) > self._chance_of_zero)
        period, unit = np.nonzero(seen)
        return pd.DataFrame({"unit": unit, "period": period, "y": y[seen], "x": x[seen]})


def _hurdle(data: pd.DataFrame) -> Any:
    fit = cp.FixedEffectsHurdle("y ~ x", data, index=INDEX, time_effects=True).fit()
    effect = fit.elasticities(of="mean").iloc[0]
    return SimpleNamespace(
        params={**fit.params, _MEAN: effect.estimate},
        std_errors={**fit.std_errors, _MEAN: effect.std_error},
        converged=fit.converged,
    )


def _rejects(timed: bool, data: pd.DataFrame) -> dict[str, float]:
    options: dict[str, Any] = {"index": INDEX, "moments": "conditional", "time_effects": timed}
    test = cp.FixedEffectsZIP("y ~ x | 1", data, **options).fit().equidispersion_test()
    return {"rejects": float(test.pvalue < 0.05)}


def hurdle_sections(run: Runner) -> tuple[list[dict[str, str]], list[str]]:
    """The targets, and the report's sections."""
    names = product(("200 by 8", "1000 by 4", "100 by 50", *_REAL), ("gamma", "lognormal"))
    cells = [run(f"Hurdle, {a}, {b}", Hurdle(a, b), {"hurdle": _hurdle}) for a, b in names]
    fits = pd.concat(cells).dropna(subset="truth")
    layouts = {"bias": "{:.3f}", "rmse": "{:.3f}", "coverage": "{:.1%}"}
    rows = [
        {"Design": cell.removeprefix("Hurdle, "), "Units": own.n.iloc[0]}
        | {k.capitalize(): ", ".join(map(layout.format, own[k])) for k, layout in layouts.items()}
        | {"Converged": f"{own.converged.iloc[0]:.1%}"}
        for cell, own in fits.groupby("cell", sort=False)
    ]
    rates = _test_rates(run)
    size, gains = rates[0.0], rates.diff(axis=1).iloc[:, 1:]
    aimed = fits.coverage.between(0.93, 0.97)
    targets = [
        verdict(
            "Hurdle: the aim of 93% to 97% coverage",
            f"{aimed.sum()} of {len(aimed)}; {span(fits.coverage)}",
            aimed.all(),
        ),
        verdict("The test: a size of 3% to 8%", span(size), size.between(0.03, 0.08).all()),
        verdict(
            "The test: power that never falls as the dispersion rises",
            f"least change {100 * gains.min(axis=None):.1f} points",
            gains.min(axis=None) >= 0,
        ),
    ]
    shown = rates.map("{:.1%}".format).rename(columns="k = {:g}".format).reset_index()
    return targets, [
        "## The hurdle model",
        "A positive count is one plus a Poisson count, whose mean is multiplied by a gamma or "
        "lognormal shock with a variance of 1. About a third of the rows are zeros. x moves the "
        "log odds of a zero by minus its slope in the count part. The first designs name their "
        "units and periods. The others keep the first regressor, the gaps and the sizes of a "
        "[public panel](efficiency.md#real-regressors). Every fit has time effects. Each list "
        "gives the count part, the zero part and the effect on the overall mean.",
        markdown_table(pd.DataFrame(rows)),
        "## The test of the Poisson assumption",
        "How often the conditional ZIP's test rejects at 5%, where the counts have the variance "
        "`m + k m^2`. The assumption is true at k = 0. The other columns rest on a fifth of the "
        "draws.",
        markdown_table(shown),
    ]


def _test_rates(run: Runner) -> pd.DataFrame:
    designs = {
        "N = 200, T = 8": Design(200, 8),
        "N = 1,000, T = 4": Design(1000, 4),
        "N = 1,000, T = 4, mean 0.3": Design(1000, 4, -1.0),
        "N = 200, T = 8, mean 120": Design(200, 8, 5.0),
    }
    tests = {"no": partial(_rejects, False), "yes": partial(_rejects, True)}
    fewer = replace(run, replications=max(run.replications // 5, 1))
    tables = [
        (fewer if k else run)(
            f"Test, {name}, {k}", replace(design, overdispersion=k), tests
        ).assign(Design=name, k=k)
        for (name, design), k in product(designs.items(), _DISPERSIONS)
    ]
    table = pd.concat(tables).query("parameter == 'rejects'")
    table = table.rename(columns={"estimator": "Time effects"})
    return table.pivot_table("mean", ["Design", "Time effects"], "k", sort=False)
