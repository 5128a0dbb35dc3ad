"""Notes that take more work than the fit should do, and so wait until a summary is asked for."""

from collections.abc import Callable
from typing import NamedTuple

from pycountpanel._errors import listing
from pycountpanel._findings import Note
from pycountpanel.estimators._search import lower_first_step, lower_tilted
from pycountpanel.inference._hypothesis import HypothesisTest
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._rank import strength
from pycountpanel.moments._concentration import concentration
from pycountpanel.results._record import Description, Estimates

# The first-stage F rule of thumb (Staiger and Stock 1997). DynamicPoisson has so few instruments
# that its intervals cover well down to the value that useless instruments give.
_WEAK_BELOW, _DYNAMIC_WEAK_BELOW = 10.0, 1.0
_UNITS_PER_MOMENT = 4
# What a summary may spend on the rank test, and on other minima, in rough milliseconds.
_BUDGET = 100.0
_SEARCH = "Run model.search() to list the minima, and use start= to fit one."


class Review(NamedTuple):
    notes: list[Note]
    # Whether the rank test is quick enough for a summary.
    shows_rank: bool = True


def has_instruments(about: Description) -> bool:
    """False where every regressor is its own instrument, so that none can be weak."""
    own = about.model in ("IVPoisson", "WithinPoisson", "PresampleMean") or about.is_conditional
    return not own or about.options.get("instruments") is not None


def review(about: Description, estimates: Estimates, fit: MomentFit | None) -> Review:
    if fit is None or not has_instruments(about):
        return Review([])
    if estimates.failure:
        elsewhere = Note("other starts", f"Another start may converge. {_SEARCH}")
        return Review([elsewhere] * _has_other_minima(estimates, fit))
    # Sizes stand in for a clock, so that a fit's summary is the same on every machine.
    system = fit.system
    pieces = sum(len(block.pieces) for chunk in system.chunks for block in chunk.blocks)
    one_pass = 0.1 + 0.01 * pieces + 4e-6 * system.n_rows * (system.n_parameters + 3)
    one_weight = 2e-7 * system.n_moments**2 * (system.n_groups + 3 * system.n_moments)
    notes = (
        _weak_instruments(about, estimates, strength(fit)),
        _many_instruments(about, estimates),
        _lower_minimum(estimates, fit, min(int(_BUDGET / (20 * one_pass)), 8)),
    )
    steps = 20 + 8 * system.n_parameters
    return Review([note for note in notes if note], steps * (4 * one_pass + one_weight) < _BUDGET)


def review_of_version_one(
    about: Description, estimates: Estimates, test: Callable[[str], HypothesisTest]
) -> Review:
    """Such a result has only the rank statistic, which cannot exceed the number of units."""
    if about.n_moments is None or estimates.failure or not has_instruments(about):
        return Review([])
    rank, groups = test("rank"), estimates.n_groups
    value = rank.stat / max(groups - rank.stat, 1e-9) * (groups - about.n_moments) / (rank.df or 1)
    notes = (_weak_instruments(about, estimates, value), _many_instruments(about, estimates))
    return Review([note for note in notes if note])


def _weak_instruments(about: Description, estimates: Estimates, value: float) -> Note | None:
    limit = _DYNAMIC_WEAK_BELOW if about.model == "DynamicPoisson" else _WEAK_BELOW
    if not value < limit:
        return None
    others = ("intercept", "time", "dispersion")
    slopes = [c.name for c in estimates.coefficients if c.role not in others] or estimates.names
    text = (
        f"The instruments look weak: their strength, a kind of first-stage F, is {value:.2g}, "
        f"below {limit:.0f}. Estimates may be biased, and the intervals above too narrow. Run "
        f"robust_conf_set({slopes[-1]!r})."
    )
    return Note("weak instruments", text + about.better_model)


def _many_instruments(about: Description, estimates: Estimates) -> Note | None:
    count = about.n_moments or 0
    # The moment of a time effect only determines that effect.
    spare = count - sum(c.role == "time" for c in estimates.coefficients)
    if count <= len(estimates.theta) or _UNITS_PER_MOMENT * spare <= estimates.n_groups:
        return None
    remedy = "Refit with collapse=True or fewer lags, and run lag_sensitivity()."
    if about.model == "DynamicPoisson":
        remedy = "Compare with method='onestep', or use fewer regressors."
    text = (
        f"There may be too many instruments: {count} moments for {estimates.n_groups} independent "
        f"units. That biases GMM and weakens Hansen's J. {remedy}"
    )
    return Note("many instruments", text)


def _has_other_minima(estimates: Estimates, fit: MomentFit) -> bool:
    exact = fit.system.n_moments == len(estimates.theta)
    return not (exact or fit.problem.space.linear or estimates.options.start is not None)


def _lower_minimum(estimates: Estimates, fit: MomentFit, searches: int) -> Note | None:
    problem, known = fit.problem, fit.estimate.first or fit.estimate
    if not _has_other_minima(estimates, fit) or known.failure or not searches:
        return None
    roles, what = [c.role for c in estimates.coefficients], "The first step"
    found = lower_first_step(problem, known, roles, searches)
    if fit.estimate.tilt and (tilted := lower_tilted(problem, fit.estimate, roles, searches // 2)):
        found, known, what = tilted, fit.estimate, "The criterion"
    if found is None:
        return None
    theta = problem.space.to_public(found.theta)
    place = listing((f"{name} = {value:.3g}" for name, value in zip(estimates.names, theta)), 4)
    dominated = ", where a few units dominate" * concentration(found.moments).dominated
    text = (
        f"{what} has another minimum, {known.height / max(found.height, 1e-300):.3g} times lower, "
        f"at {place}{dominated}. {_SEARCH}"
    )
    return Note("lower minimum", text)
