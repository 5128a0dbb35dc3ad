"""The recipe of `FixedEffectsZIP(moments="conditional")`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pycountpanel._errors import AssumptionWarning, ConvergenceWarning, DataError, DataWarning
from pycountpanel._findings import Note, Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.design._instruments import Instrument, difference
from pycountpanel.design._screening import Variation
from pycountpanel.estimators._ml import LikelihoodEstimate, maximise
from pycountpanel.estimators._optimiser import Space
from pycountpanel.inference._covariance import likelihood_covariance
from pycountpanel.inference._extra_moment import poisson_test
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.models._means import ZipMean
from pycountpanel.models._recipe import DIFFERENCED, WITHIN, Recipe
from pycountpanel.models._sample import Sample
from pycountpanel.models._zip_parts import zip_parameters
from pycountpanel.moments._assembly import Equation
from pycountpanel.moments._conditional_zip import count_score, zero_score
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.moments._mean_scaled import rows_with_company
from pycountpanel.moments._pair_likelihoods import CountLikelihood, ZeroLikelihood
from pycountpanel.moments._pairs import (
    Informative,
    Pairs,
    among,
    both_positive,
    summed_over_partners,
    two_or_more,
    zero_beside_two,
)
from pycountpanel.results._record import Estimates
from pycountpanel.specs._models import FixedEffectsZIPSpec

_POISSON = "counts are Poisson in the count regime"


def conditional_recipe(sample: Sample, spec: FixedEffectsZIPSpec, notes: Notes) -> Recipe:
    adjacent = sample.pairs() if spec.pairs == "adjacent" else None
    rows = (
        rows_with_company(sample.table, sample.usable, forward=False)
        if adjacent is None
        else adjacent
    )
    sample.require(rows, 2)
    if any(sample.panel.reads_outcome(part.uses) for part in sample.parts):
        text = (
            f"A regressor is a function of {sample.y.name}, so it responds to the other count of "
            "a pair, and the conditional moments are invalid."
        )
        notes.add("assumption", text, AssumptionWarning)
    sample, facts = _estimable(sample, spec, adjacent, notes)
    counts = CountLikelihood(pairs_of(sample, adjacent, both_positive, parts=1))
    beta = _maximum(counts, sample.x, "count_")
    sample, delta = _with_estimable_logit(sample, adjacent, beta, notes)
    parameters, (x, w) = zip_parameters(sample, notes), sample.parts
    size = len(parameters.coefficients)
    equations = []
    if x.columns:
        equation = _equation("count", count_score, sample, x, counts.pairs, rows, size)
        # Large counts would otherwise swamp the zero part in the optimiser's criterion.
        scale = np.trace(x.basis().T @ beta.information @ x.basis()) / len(x.columns) / rows.sum()
        equations.append(replace(equation, size=scale if 1 < scale < np.inf else 1.0))
    if w.columns:
        pairs = pairs_of(sample, adjacent, two_or_more, parts=2)
        equations.append(_equation("zero", zero_score, sample, w, pairs, rows, size))
    start = np.concatenate([np.zeros(len(x.columns)) if beta.failure else beta.theta, delta])
    return Recipe(
        title=f"Fixed-effects zero-inflated Poisson (conditional, {spec.pairs} pairs)",
        sample=sample,
        parameters=parameters,
        starts=partial(list, [start]),
        mean=ZipMean(sample, has_unit_effect=True),
        residual=WITHIN if adjacent is None else DIFFERENCED,
        facts=facts,
        equations=equations,
        excess_variance=partial(counts.excess_variance, sample.table.n_units),
        checks=(_overdispersion,),
        in_r={"moments": "conditional", "pairs": spec.pairs},
    )


def pairs_of(sample: Sample, adjacent: Mask | None, informative: Informative, parts: int) -> Pairs:
    (x, w), usable = sample.parts, sample.usable
    indices = (x.input(0, usable), w.input(len(x.columns), usable))[:parts]
    return Pairs(
        usable,
        sample.table.unit,
        sample.y.values,
        indices,
        informative,
        adjacent,
        sample.panel.weights,
    )


def _variations(sample: Sample, adjacent: Mask | None) -> tuple[Variation, Variation]:
    """The changes that the count part learns from, and those of the zero part."""
    table, y, usable = sample.table, sample.y.values, sample.usable
    if adjacent is not None:
        count, zero = (among(adjacent, y, kind) for kind in (both_positive, zero_beside_two))
        return Variation.between_periods(count), Variation.between_periods(zero)
    several, none = (table.units_with(usable & own)[table.unit] for own in (y > 1, y == 0))
    return (
        Variation.within_units(table, usable & several & (y > 0)),
        Variation.within_units(table, usable & several & none & (y != 1)),
    )


def _estimable(
    sample: Sample, spec: FixedEffectsZIPSpec, adjacent: Mask | None, notes: Notes
) -> tuple[Sample, dict[str, str]]:
    (x, w), (count, zero), name = sample.parts, _variations(sample, adjacent), sample.y.name
    if not len(count.rows) and (x.columns or spec.time_effects or not len(zero.rows)):
        raise DataError(
            f"No {'two consecutive' if adjacent is not None else 'two'} values of {name} in a unit "
            "are both positive and add up to more than 2, so the count part cannot be estimated."
        )
    facts = {"Assumes": f"x and w are strictly exogenous; {_POISSON}"}
    if adjacent is not None:
        facts = {
            "Pairs": f"of {np.count_nonzero(adjacent):,}, {len(count.rows):,} have two positive "
            f"counts and {len(zero.rows):,} a zero beside two or more",
            "Assumes": f"x and w ignore the previous period's shock; {_POISSON}",
        }
    if spec.time_effects:
        rows = (
            rows_with_company(sample.table, sample.usable, forward=False)
            if adjacent is None
            else adjacent
        )
        x, w = (
            p.with_time_effects(rows, paired=adjacent is not None, cumulative=True) for p in (x, w)
        )
        facts["Time effects"] = "in both parts; each is the change from the period before"
    x, wanted = x.screened(count, notes, "count regressor"), bool(w.columns)
    w = w.screened(zero, notes, "zero regressor") if len(zero.rows) else w.emptied()
    if wanted and not w.columns:
        why = "its regressors never change" if len(zero.rows) else f"{name} never changes"
        text = f"The zero part is missing, because {why} between a zero and a count of two or more."
        notes.add("no zero part", f"{text} The count part does not need it.", DataWarning)
    return sample.with_parts(x, w), facts


def _maximum(likelihood: Any, part: LinearPart, prefix: str) -> LikelihoodEstimate:
    space = Space([prefix + column.name for column in part.columns], part.basis())
    return maximise(likelihood, space, np.zeros(len(part.columns)), finish=True)


def conditional_slopes(sample: Sample, most_rows: int | None) -> tuple[Floats, Floats]:
    """The count part from adjacent pairs, with rough variances; NaN if it has no estimate."""
    adjacent, x = sample.pairs(), sample.x
    if most_rows:
        adjacent[most_rows:] = False
    pairs = pairs_of(sample, adjacent, both_positive, parts=1)
    found = _maximum(CountLikelihood(pairs), x, "count_")
    if found.failure:
        return found.theta * np.nan, found.theta * np.nan
    scores = np.hstack(
        [
            b.steps[0].design * pairs.weigh(b, count_score(b.y, b.y1, b.step(0, found.theta))[0])
            for b in pairs
        ]
    )
    # Neighbouring pairs share a count, which adds up to half as much variance again.
    return found.theta, 1.5 * likelihood_covariance(
        found.information, x.basis(), scores @ scores.T
    ).diagonal()


def _with_estimable_logit(
    sample: Sample, adjacent: Mask | None, beta: LikelihoodEstimate, notes: Notes
) -> tuple[Sample, Floats]:
    """The sample, without its zero part if that has no estimate; and the estimate."""
    x, w = sample.parts
    if beta.failure or not w.columns:
        return sample, np.zeros(len(w.columns))
    likelihood = ZeroLikelihood(pairs_of(sample, adjacent, two_or_more, parts=2), beta.theta)
    found = _maximum(likelihood, w, "zero_")
    if not found.failure:
        return sample, found.theta
    why = str(found.failure)
    if not likelihood.has_excess_zeros():
        why = f"within units, {sample.y.name} has no more zeros than Poisson counts would"
    text = (
        f"The zero part is missing, because its logit has no finite estimate: {why}. The count "
        "part does not need it. Predictions take the chance of an excess zero as constant."
    )
    notes.add("no zero part", text, ConvergenceWarning)
    return sample.with_parts(x, w.emptied()), np.empty(0)


def _equation(
    name: str, score: Any, sample: Sample, part: LinearPart, pairs: Pairs, rows: Mask, size: int
) -> Equation:
    table, y = sample.table, sample.y.values
    if pairs.adjacent is None:
        # Only changes within a unit count, so its level would just cost digits.
        means = (
            table.unit_means(np.where(rows, c.values, np.nan))[table.unit] for c in part.columns
        )
        columns = [replace(c, values=c.values - mean) for c, mean in zip(part.columns, means)]
        return Equation(
            name, rows, summed_over_partners(score, pairs, size), list(map(Instrument, columns))
        )
    steps = (replace(index, differenced=True) for index in pairs.indices)
    by_name = {
        "y": LinearInput(y, present=sample.usable),
        **dict(zip(("step", "zero_step"), steps)),
    }
    instruments = [Instrument(difference(column, table)) for column in part.columns]
    informative = among(rows, y, pairs.informative)
    equation = Inputs(table, by_name, size).equation(name, score, instruments, informative)
    return replace(equation, weigh_all_rows=False)


def _overdispersion(_: Estimates, fit: MomentFit) -> Note | None:
    if not (test := poisson_test(fit)).pvalue < 0.05:
        return None
    text = (
        f"The positive counts vary {'more' if test.stat > 0 else 'less'} than Poisson counts would "
        f"(z = {test.stat:.1f}), so the estimates are biased"
    )
    size = (
        ". In our simulations overdispersion pulled both parts towards zero."
        if test.stat > 0
        else "."
    )
    return Note("not Poisson", text + size)
