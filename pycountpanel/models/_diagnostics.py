"""Step 6: look a fit over. Each check is one function, which returns a note or nothing."""

from collections.abc import Callable, Sequence
from typing import Any

from pycountpanel._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    ExplosiveFeedbackWarning,
    TooManyInstrumentsWarning,
    listing,
    warn,
)
from pycountpanel._findings import Note, Notes
from pycountpanel.inference._fitted import MomentFit
from pycountpanel.results._effects import feedback_by_lag, largest_root
from pycountpanel.results._record import Estimates

Check = Callable[[Estimates, Any], Note | None]


def diagnose(estimates: Estimates, fit: Any, checks: Sequence[Check]) -> Notes:
    if estimates.failure:
        warn(f"The fit did not converge: {estimates.failure}.", ConvergenceWarning)
        checks = [check for check in checks if check in _EVEN_AFTER_FAILURE]
    notes = Notes()
    for check in checks:
        if note := check(estimates, fit):
            notes.add(note.kind, note.text, note.warning)
    return notes


def _groups(estimates: Estimates) -> str:
    return f"{estimates.n_groups} {'clusters' if estimates.options.cluster else 'units'}"


def few_groups(estimates: Estimates, _: Any) -> Note | None:
    if estimates.n_groups >= 30:
        return None
    return Note(
        "few groups", f"With {_groups(estimates)}, standard errors and tests are unreliable."
    )


def more_moments_than_groups(estimates: Estimates, fit: MomentFit) -> Note | None:
    if not fit.too_few_groups:
        return None
    text = (
        f"There are {fit.system.n_moments} instruments for {_groups(estimates)}, so the efficient "
        "weight, its standard errors and Hansen's J mean nothing. Use collapse=True or fewer lags."
    )
    return Note("many instruments", text, TooManyInstrumentsWarning)


def dependent_moments(_: Estimates, fit: MomentFit) -> Note | None:
    rank, count = len(fit.estimate.weight_root), fit.system.n_moments
    if rank == count or fit.too_few_groups:
        return None
    text = (
        f"Only {rank} of the {count} moments vary independently. The weight is a generalised "
        "inverse, and the degrees of freedom follow."
    )
    return Note("dependent moments", text)


def singular_covariance(estimates: Estimates, _: Any) -> Note | None:
    if (estimates.cov.diagonal() > 0).all():
        return None
    text = "The covariance is singular: some standard errors are missing."
    return Note("singular covariance", text, DataWarning)


def explosive_feedback(estimates: Estimates, _: Any) -> Note | None:
    if not (root := largest_root(feedback_by_lag(estimates.coefficients, estimates.theta))) >= 1:
        return None
    text = f"The estimated feedback is explosive: its largest root is {root:.3f}, not below 1."
    return Note("explosive feedback", text, ExplosiveFeedbackWarning)


def dispersion_at_bound(estimates: Estimates, fit: MomentFit) -> Note | None:
    bound = fit.problem.space.non_negative
    if bound is None or estimates.theta[bound] > 0:
        return None
    text = (
        "The dispersion is at its lower bound of 0, where its standard error does not apply. The "
        "data show no overdispersion: consider the Poisson set."
    )
    return Note("boundary", text, BoundaryWarning)


def negative_dispersion(estimates: Estimates, _: Any) -> Note | None:
    if estimates.coefficients[-1].role != "dispersion" or estimates.theta[-1] >= 0:
        return None
    text = (
        "The dispersion is negative, which no negative binomial count has. If it is far from "
        "zero, use a set that assumes no distribution."
    )
    return Note("negative dispersion", text)


def rival_minimum(estimates: Estimates, fit: MomentFit) -> Note | None:
    rivals = fit.estimate.rivals
    if fit.estimate.method == "onestep" or not rivals or not rivals[0][1] < 10:
        return None
    theta, excess = rivals[0]
    place = listing((f"{name} = {value:.3g}" for name, value in zip(estimates.names, theta)), 4)
    text = (
        f"The criterion has another local minimum, higher by only {excess:.2f}, at {place}. The "
        "standard errors do not reflect it."
    )
    return Note("rival minimum", text)


_EVEN_AFTER_FAILURE = (few_groups, more_moments_than_groups)
MOMENT_CHECKS: tuple[Check, ...] = (
    *_EVEN_AFTER_FAILURE,
    dependent_moments,
    singular_covariance,
    explosive_feedback,
    dispersion_at_bound,
    negative_dispersion,
    rival_minimum,
)
