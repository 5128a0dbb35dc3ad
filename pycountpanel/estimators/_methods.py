"""Run a named method, with the steps that come before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from pycountpanel._findings import Failure
from pycountpanel._linalg import left_inverse
from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate, Tilt
from pycountpanel.estimators._gel import gel
from pycountpanel.estimators._gmm import iterated, reweighted, weighted_gmm
from pycountpanel.estimators._space import Space
from pycountpanel.moments._concentration import concentration
from pycountpanel.moments._moment_set import MomentSet

_LARGE_SAMPLE = 5000
# One over a standard error, in units of the linear index; in a large sample, ten times its root.
_SUSPECT_PRECISION = 1e3


@dataclass(frozen=True)
class Problem:
    moment_set: MomentSet
    space: Space
    first_weight_root: Floats
    starts: Sequence[Floats]
    # Says why a minimum at this theta is no estimate.
    veto: Callable[[Floats], Failure | None] | None = None

    def solved_at(self, theta: Floats, information: Floats) -> "Problem":
        """For scores whose root is known. In units of Newton's step, no moment swamps another."""
        basis = self.space.basis
        with np.errstate(all="ignore"):
            root = left_inverse(basis.T @ information @ basis) @ basis.T
        usable = np.isfinite(root).all()
        return replace(
            self, starts=[theta], first_weight_root=root if usable else self.first_weight_root
        )


def solve(problem: Problem, method: str) -> Estimate:
    """The one path from a problem to an estimate."""
    return vetted(problem, _run(problem, method))


def vetted(problem: Problem, found: Estimate) -> Estimate:
    found = replace(found, failure=found.failure or _degenerate(found, problem))
    if problem.veto is None:
        return found
    first = found.first and vetted(problem, found.first)
    return replace(found, failure=found.failure or problem.veto(found.theta), first=first)


def _degenerate(found: Estimate, problem: Problem) -> Failure | None:
    """Where one unit dominates every moment, fitting that unit alone makes the errors vanish."""
    if found.method == "onestep" or found.moments.n_moments == len(found.theta):
        return None
    precision = np.abs(found.weight_root @ found.moments.totals()[:, 1:] @ problem.space.basis).max(
        initial=0.0
    )
    suspect = max(_SUSPECT_PRECISION, 10.0 * problem.moment_set.n_groups**0.5)
    if precision < suspect or (found_on := concentration(found.moments)).effective > 2:
        return None
    words = "a single unit dominates the moments there, so the standard errors vanish"
    return Failure("degenerate", words) if found_on.dominated else None


def _two_steps(problem: Problem, starts: Sequence[Floats]) -> Estimate:
    first = weighted_gmm(problem.moment_set, problem.space, problem.first_weight_root, starts)
    return reweighted(problem.moment_set, problem.space, first, starts[1:])


def _fits_well(two_step: Estimate) -> bool:
    df = len(two_step.weight_root) - len(two_step.theta)
    return not two_step.failure and (df <= 0 or chdtrc(df, two_step.criterion) > 0.01)


def _exactly_identified(problem: Problem, method: str) -> Estimate:
    """Every method has the same root, so none needs the moments' covariance to have full rank."""
    moment_set, space = problem.moment_set, problem.space
    first = weighted_gmm(moment_set, space, problem.first_weight_root, problem.starts)
    if method in ("twostep", "iterated"):
        failure = first.failure and first.failure.after("in the first step,")
        return replace(first, method=method, failure=failure, previous=first, first=first)
    even = np.full(moment_set.n_groups, 1.0 / moment_set.n_groups)
    tilt = Tilt(np.zeros(moment_set.n_moments), even, 0.0)
    return replace(first, method=method, tilt=tilt, first=first)


def _run(problem: Problem, method: str) -> Estimate:
    moment_set, space = problem.moment_set, problem.space
    if method == "onestep":
        return weighted_gmm(moment_set, space, problem.first_weight_root, problem.starts)
    if moment_set.n_moments == len(space.names):
        return _exactly_identified(problem, method)
    # At a false minimum J grows with the sample, so a large one that passes J needs one start.
    shortcut = len(problem.starts) > 1 and moment_set.n_groups >= _LARGE_SAMPLE
    second = _two_steps(problem, problem.starts[:1] if shortcut else problem.starts)
    if shortcut and not _fits_well(second):
        second = _two_steps(problem, problem.starts)
    if method == "twostep":
        return second
    if method == "iterated":
        return iterated(moment_set, space, second)
    # The criteria of CUE, EL and ET also fall where a few units dominate every moment. So
    # they start at two-step GMM, and at a lone start such as the user's; others serve on failure.
    near = [second.theta, *problem.starts] if len(problem.starts) == 1 else [second.theta]
    result = None if second.failure else gel(moment_set, space, method, near)
    if result is None or result.failure:
        starts = [*(theta for theta, _ in second.rivals), *problem.starts]
        if method != "cue":
            cue = gel(moment_set, space, "cue", starts if second.failure else [second.theta])
            starts = starts if cue.failure else [cue.theta, *starts]
        retry = gel(moment_set, space, method, starts)
        result = retry if result is None or not retry.failure else result
    return replace(result, first=second.first, two_step=None if second.failure else second.theta)
