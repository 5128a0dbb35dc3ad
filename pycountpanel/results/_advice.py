"""Notes that take more work than the fit should do, and so wait until a summary is asked for."""

from pycountpanel._errors import listing
from pycountpanel._findings import Note
from pycountpanel.estimators._search import lower_first_step, lower_tilted
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._rank import strength
from pycountpanel.moments._concentration import concentration
from pycountpanel.results._record import Estimates, Record, Review

_UNITS_PER_MOMENT = 4
# What a summary may spend on the rank test, and on other minima, in rough milliseconds.
_BUDGET = 100.0
_SEARCH = "Run model.search() to list the minima, and use start= to fit one."


def review(record: Record, fit: MomentFit | None) -> Review:
    estimates = record.estimates
    if fit is None or not record.traits.has_instruments:
        return Review([])
    if estimates.failure:
        elsewhere = Note("other starts", f"Another start may converge. {_SEARCH}")
        return Review([elsewhere] if _has_other_minima(estimates, fit) else [])
    # Sizes stand in for a clock, so that a fit's summary is the same on every machine.
    system = fit.system
    pieces = sum(len(block.pieces) for chunk in system.chunks for block in chunk.blocks)
    one_pass = 0.1 + 0.01 * pieces + 4e-6 * system.n_rows * (system.n_parameters + 3)
    one_weight = 2e-7 * system.n_moments**2 * (system.n_groups + 3 * system.n_moments)
    notes = (
        _weak_instruments(record, strength(fit)),
        _many_instruments(record),
        _lower_minimum(estimates, fit, min(int(_BUDGET / (20 * one_pass)), 8)),
    )
    steps = 20 + 8 * system.n_parameters
    return Review([note for note in notes if note], steps * (4 * one_pass + one_weight) < _BUDGET)


def review_of_version_one(record: Record) -> Review:
    """Such a result has only the rank statistic, which cannot exceed the number of units."""
    about, estimates = record.description, record.estimates
    if about.n_moments is None or estimates.failure or not record.traits.has_instruments:
        return Review([])
    rank, groups = record.test("rank"), estimates.n_groups
    value = rank.stat / max(groups - rank.stat, 1e-9) * (groups - about.n_moments) / (rank.df or 1)
    notes = (_weak_instruments(record, value), _many_instruments(record))
    return Review([note for note in notes if note])


def _weak_instruments(record: Record, value: float) -> Note | None:
    estimates, limit = record.estimates, record.traits.weak_below
    if not value < limit:
        return None
    others = ("intercept", "time", "dispersion")
    slopes = [c.name for c in estimates.coefficients if c.kind not in others] or estimates.names
    text = (
        f"The instruments look weak: their strength, a kind of first-stage F, is {value:.2g}, "
        f"below {limit:.0f}. Estimates may be biased, and the intervals above too narrow. Run "
        f"robust_conf_set({slopes[-1]!r})."
    )
    return Note("weak instruments", text + record.traits.better_model)


def _many_instruments(record: Record) -> Note | None:
    estimates, count = record.estimates, record.description.n_moments or 0
    # The moment of a time effect only determines that effect.
    spare = count - sum(c.kind == "time" for c in estimates.coefficients)
    if count <= len(estimates.theta) or _UNITS_PER_MOMENT * spare <= estimates.n_groups:
        return None
    text = (
        f"There may be too many instruments: {count} moments for {estimates.n_groups} independent "
        f"units. That biases GMM and weakens Hansen's J. {record.traits.fewer_instruments}"
    )
    return Note("many instruments", text)


def _has_other_minima(estimates: Estimates, fit: MomentFit) -> bool:
    exact = fit.system.n_moments == len(estimates.theta)
    return not (exact or fit.problem.space.linear or estimates.options.start is not None)


def _lower_minimum(estimates: Estimates, fit: MomentFit, searches: int) -> Note | None:
    problem, known = fit.problem, fit.estimate.first or fit.estimate
    if not _has_other_minima(estimates, fit) or known.failure or not searches:
        return None
    kinds, what = [c.kind for c in estimates.coefficients], "The first step"
    found = lower_first_step(problem, known, kinds, searches)
    if fit.estimate.tilt and (tilted := lower_tilted(problem, fit.estimate, kinds, searches // 2)):
        found, known, what = tilted, fit.estimate, "The criterion"
    if found is None:
        return None
    theta = problem.space.to_public(found.theta)
    place = listing((f"{name} = {value:.3g}" for name, value in zip(estimates.names, theta)), 4)
    dominated = ", where a few units dominate" if concentration(found.moments).dominated else ""
    text = (
        f"{what} has another minimum, {known.height / max(found.height, 1e-300):.3g} times lower, "
        f"at {place}{dominated}. {_SEARCH}"
    )
    return Note("lower minimum", text)
