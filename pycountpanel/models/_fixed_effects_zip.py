"""The zero-inflated Poisson model with a fixed effect in each part."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pycountpanel._errors import ConvergenceWarning, DataError
from pycountpanel._findings import Failure, Note, Notes
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import Instrument, difference, lags_of, warn_if_too_recent
from pycountpanel.design._screening import Variation
from pycountpanel.models._conditional_zip import conditional_recipe, conditional_slopes
from pycountpanel.models._instrument_list import layout_in_r, listed_instruments, period_constants
from pycountpanel.models._means import ZipMean
from pycountpanel.models._model import MomentModel
from pycountpanel.models._panel import check_counts, read_panel
from pycountpanel.models._recipe import DIFFERENCED, Parameters, Recipe
from pycountpanel.models._sample import Sample, select_rows, without_separated
from pycountpanel.models._starts import rough_slopes
from pycountpanel.models._zip_parts import screened_parts
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.moments._phi_and_psi import phi, psi
from pycountpanel.results._record import Estimates
from pycountpanel.specs._models import FixedEffectsZIPSpec, Keys

_QUICK_ROWS = 12_000


class FixedEffectsZIP(MomentModel):
    """Zero-inflated Poisson with a unit effect in each part. The formula is `y ~ x | w`.

    x drives the Poisson mean, and w the log odds of an excess zero. Without `|`, both parts take x.

    moments: "conditional" is our own estimator, and the one to start from. "phi" and "psi" are
        Kitazawa's (2014). Only "psi" allows x to respond to the previous period's shock.
    pairs: for conditional moments, "adjacent" periods, or "all" if x and w are strictly exogenous.
    instruments: the whole list; by default diff(w), with diff(x) for phi or all lags of x for psi.
    constant: add a constant per period to the instruments of phi or psi.
    time_effects: estimate each period's change: in both parts, or for phi and psi in the count
        part.
    weights: a column of weights, constant within each unit.
    subset: a true-or-false column of the rows to fit. The others supply lags and instruments.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Keys = None,
        moments: str = "phi",
        instruments: str | None = None,
        constant: bool = True,
        collapse: bool = False,
        time_effects: bool = False,
        pairs: str = "adjacent",
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(_recipe, formula, data, FixedEffectsZIPSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: FixedEffectsZIPSpec, notes: Notes) -> Recipe:
    panel = read_panel(formula, data, spec, notes, needs_index=True, parts=2)
    check_counts(panel, "FixedEffectsZIP")
    sample = select_rows(panel, unit_effect=True, zero_part=True)
    sample = without_separated(sample, spec.time_effects, notes)
    if spec.moments == "conditional":
        return conditional_recipe(sample, spec, notes)
    informative, facts = _informative_pairs(sample)
    if spec.time_effects:
        x = sample.x.with_time_effects(informative, paired=True, cumulative=True)
        sample = sample.with_parts(x, sample.parts[1])
        facts["Time effects"] = "in the count part; each is the change from the period before"
    variation = Variation.between_periods(informative)
    sample, parameters = screened_parts(sample, variation, notes)
    (x, w), usable = sample.parts, sample.usable
    by_name = {
        "y": LinearInput(panel.y.values, present=usable),
        "step": x.input(0, usable, differenced=True),
        "zero_step": w.input(len(x.columns), usable, differenced=True),
    }
    inputs = Inputs(panel.table, by_name, len(parameters.coefficients))
    listed = listed_instruments(panel, spec.instruments, notes, collapse=spec.collapse)
    instruments, residual = _instruments(sample, spec, listed, notes), {"phi": phi, "psi": psi}
    return Recipe(
        title=f"Fixed-effects zero-inflated Poisson ({spec.moments})",
        sample=sample,
        parameters=parameters,
        starts=partial(_starts, sample, parameters),
        mean=ZipMean(sample, has_unit_effect=True),
        residual=DIFFERENCED,
        facts=facts,
        equations=[inputs.equation(spec.moments, residual[spec.moments], instruments, informative)],
        listed=listed,
        veto=partial(_saturation, w.columns, variation.rows),
        checks=[partial(_second_root, sample)] if spec.moments == "psi" and x.columns else [],
        remedy="Use moments='conditional', which needs far less data",
        in_r={"moments": spec.moments, **layout_in_r(spec)},
    )


def _informative_pairs(sample: Sample) -> tuple[Mask, dict[str, str]]:
    pairs, y, name = sample.pairs(), sample.y.values, sample.y.name
    informative = pairs.copy()
    informative[1:] &= y[1:] + y[:-1] > 1
    if not informative.any():
        raise DataError(
            f"No two consecutive values of {name} add up to more than 1, so no pair is informative."
        )
    if not (y[sample.usable] == 0).any():
        raise DataError(f"{name} has no zeros, so it has no excess of them. Use CountPanel.")
    counts = f"{np.count_nonzero(informative):,} of {np.count_nonzero(pairs):,}"
    fact = f"{counts} are informative; in the others the two counts add up to 0 or 1"
    return informative, {"Pairs": fact}


def _instruments(
    sample: Sample, spec: FixedEffectsZIPSpec, listed: list[Instrument] | None, notes: Notes
) -> list[Instrument]:
    table, (x, w) = sample.table, (part.regressors for part in sample.parts)
    by_period, is_phi = not spec.collapse, spec.moments == "phi"
    if listed is None:
        changing = {column.key: column for column in (w + x if is_phi else w)}
        listed = [Instrument(difference(c, table), 0, 0, by_period) for c in changing.values()]
        listed += [] if is_phi else lags_of(x, 1, None, by_period=by_period)
    else:
        why = "The residual contains that value's shock, so the moment is invalid."
        warn_if_too_recent(listed, [sample.y], 2, why, notes)
        why = "That is valid only if it does not respond to the shocks of the pair."
        only_count = [c for c in x if c.key not in {column.key for column in w}]
        warn_if_too_recent(listed, only_count, 0 if is_phi else 1, why, notes)
        warn_if_too_recent(listed, w, 0, why, notes)
    return period_constants(table, spec, notes) + listed


def _starts(sample: Sample, parameters: Parameters) -> list[Floats]:
    """PSI can have a false minimum on the far side of zero, so zero is not the only start."""
    neutral, count = np.zeros(len(parameters.coefficients)), slice(len(sample.x.columns))
    pooled, y = neutral.copy(), sample.y.values
    pooled[count] = rough_slopes(y, sample.x, sample.usable & (y > 0))
    return [pooled, neutral, *parameters.space.around(neutral, count, 0.5)]


def _saturation(w: Sequence[Column], rows: Ints, theta: Floats) -> Failure | None:
    """tanh saturates, so a huge logit coefficient can be a minimum yet no estimate."""
    for column, delta in zip(w, theta[len(theta) - len(w) :]):
        change = np.abs(column.values[rows] - column.values[rows - 1])
        saturated = np.count_nonzero(change * abs(delta) > 2 * np.arctanh(0.99))
        if 2 * saturated > np.count_nonzero(change):
            words = f"zero_{column.name} (at {delta:.4g}) runs off to infinity"
            return Failure("infinite", f"{words}: the logit is saturated in most pairs")
    return None


def _second_root(sample: Sample, estimates: Estimates, _: Any) -> Note | None:
    """PSI has a second near-solution, whose slope has the wrong sign."""
    count = len(sample.x.regressors)
    theta, variances = estimates.theta[:count], estimates.cov.diagonal()[:count]
    # A part of a large sample shows a sharp disagreement, and the whole one then confirms it.
    for most_rows in (_QUICK_ROWS, None):
        slopes, own_variances = (values[:count] for values in conditional_slopes(sample, most_rows))
        if most_rows and np.isnan(slopes).any():
            continue
        gaps = np.abs(theta - slopes) / np.sqrt(variances + own_variances)
        reversed_sign = (theta * slopes < 0) & (slopes**2 > 9 * own_variances)
        if not (sharp := np.flatnonzero((gaps > 3) | (reversed_sign & (gaps > 2)))).size:
            return None
    text = (
        f"PSI puts {estimates.names[sharp[0]]} at {theta[sharp[0]]:.3g}, but the conditional "
        f"moments put it at {slopes[sharp[0]]:.3g}. PSI has a false second root, so use "
        "moments='conditional', unless x responds to the previous period's shock."
    )
    return Note("second root", text, ConvergenceWarning)
