"""A saved result beside its refit, number by number."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import listing
from pycountpanel.results._record import Record
from pycountpanel.results._storage import version_of

_TOLERANCE = 1e-3
# The rank statistic ends a rough search, which the order of the rows can move by a few percent.
_SEARCHED = 50.0
# The kind of quantity, its name, its value, and the scale on which it is compared.
_Number = tuple[str, str, float, float]


@dataclass(frozen=True, repr=False)
class Verification:
    """`table` has a row per saved number: saved, refit, agrees. `refit` is the new `Result`."""

    table: pd.DataFrame
    refit: Any

    @property
    def agrees(self) -> bool:
        return bool(self.table["agrees"].all())

    @property
    def differences(self) -> str:
        rows = self.table[~self.table["agrees"]]
        return listing(
            (
                f"{f'{kind} {name}'.strip()} (saved {saved:.6g}, refit {refit:.6g})"
                for (kind, name), saved, refit in zip(rows.index, rows["saved"], rows["refit"])
            ),
            8,
        )

    def __repr__(self) -> str:
        """The main numbers, and of the others those that differ."""
        kinds, agrees = self.table.index.get_level_values(0), self.table["agrees"]
        main = self.table[kinds.isin(("estimate", "std_error", "count", "statistic")) | ~agrees]
        verdict = (
            f"All {len(agrees):,} saved numbers agree with the refit."
            if self.agrees
            else f"{(~agrees).sum():,} of {len(agrees):,} saved numbers DIFFER from the refit."
        )
        return f"{main.to_string(float_format='{:.7g}'.format, max_rows=200)}\n{verdict}"


def _estimates(fit: Record) -> Iterator[_Number]:
    found, about = fit.estimates, fit.description
    errors = found.errors
    # Where a search fails is arbitrary, and differs between machines.
    for name, value, error in zip(found.names, found.theta, errors) if not found.failure else ():
        yield "estimate", name, value, np.nan_to_num(error) + _TOLERANCE * abs(value)
    yield from (("std_error", name, error, error) for name, error in zip(found.names, errors))
    counts = {"converged": not found.failure, "n_groups": found.n_groups}
    counts |= {name: getattr(about, name) or 0 for name in ("nobs", "n_units", "n_moments")}
    yield from (("count", name, float(count), 0.0) for name, count in counts.items())


def _the_rest(fit: Record, saved: Record) -> Iterator[_Number]:
    found, errors = fit.estimates, fit.estimates.errors
    for kind in ("dropped", "dropped_units"):
        yield from ((kind, why, float(n), 0.0) for why, n in getattr(fit.description, kind).items())
    if found.failure:
        return
    for (i, one), (j, other) in product(enumerate(found.names), repeat=2):
        if i != j:
            yield "covariance", f"{one}, {other}", found.cov[i, j], errors[i] * errors[j]
    for key, stored in saved.tests.items():
        if not (stored.reason and math.isnan(stored.stat) and math.isnan(stored.pvalue)):
            test = fit.test(key)
            slack = _SEARCHED if key == "rank" else 1.0
            yield "statistic", key, test.stat, slack * (1 + abs(test.stat))
            yield "p-value", key, test.pvalue, slack
            yield "degrees of freedom", key, float(test.df or 0), 0.0
            if stored.pearson_ratio is not None:
                ratio = test.pearson_ratio or 0.0
                yield "statistic", "Pearson ratio", ratio, ratio
    for effect in fit.mean_effects or () if saved.mean_effects is not None else ():
        name, error = f"{effect.variable}, {effect.horizon}", np.nan_to_num(effect.std_error)
        yield "effect on the mean", name, effect.estimate, error + _TOLERANCE * abs(effect.estimate)
        yield "error of the effect on the mean", name, effect.std_error, error
    if saved.likelihood and fit.likelihood:
        yield "statistic", "loglik", fit.likelihood[0], 1 + 1e-6 * abs(fit.likelihood[0])
        yield "count", "n_parameters", fit.likelihood[1], 0.0
    if saved.estimates.effective_units and found.effective_units:
        yield "statistic", "effective_units", found.effective_units, found.effective_units
    for slope in fit.slopes if version_of(saved) > 1 else ():
        for name, weight in slope.weights.items():
            yield "slope", f"{slope.variable}, lag {slope.lag}, on {name}", weight, abs(weight)
    for kind, values in zip(("multiplier", "probability"), fit.tilt or ()):
        scale = float(values.abs().max()) + 1e-5  # exact identification leaves only rounding
        # Before version 3, clusters were only numbered.
        if kind == "probability" and found.options.cluster and version_of(saved) < 3:
            values = values.reset_index(drop=True)
        yield from ((kind, str(name), value, scale) for name, value in values.items())
    if found.restated and version_of(saved) > 2:
        public, theta, cov = found.restated
        sizes = np.sqrt(np.abs(cov.diagonal()))
        for (i, one), (j, other) in product(enumerate(found.names), repeat=2):
            yield "restated covariance", f"{one}, {other}", cov[i, j], sizes[i] * sizes[j]
            yield "restatement", f"{one}, {other}", public[i, j], abs(public[i, j])
        yield from (("restated estimate", *row) for row in zip(found.names, theta, sizes))
    if fit.first_step and saved.first_step:
        first = [*_estimates(fit.first_step), *_the_rest(fit.first_step, saved.first_step)]
        yield from ((f"first step's {kind}", *rest) for kind, *rest in first)  # type: ignore[misc]


def _frame(numbers: Iterable[_Number]) -> pd.DataFrame:
    table = pd.DataFrame(numbers, columns=["quantity", "name", "value", "scale"])
    return table.drop_duplicates(["quantity", "name"]).set_index(["quantity", "name"])


def compare_numbers(saved: Record, refit: Record, *, everything: bool) -> pd.DataFrame:
    """Without `everything`, only the estimates, their errors and the counts, which cost nothing."""
    then, now = (
        _frame([*_estimates(fit), *(_the_rest(fit, saved) if everything else ())])
        for fit in (saved, refit)
    )
    table = pd.concat({"saved": then["value"], "refit": now["value"]}, axis=1, sort=False)
    # The scale is the refit's, so that a false standard error cannot widen its own tolerance.
    allowed = _TOLERANCE * now["scale"].reindex(table.index).fillna(0.0) + 1e-300
    old, new = table["saved"], table["refit"]
    table["agrees"] = ((old - new).abs() <= allowed) | (old == new) | (old.isna() & new.isna())
    return table
