"""Run a named method, with the steps that come before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._gel import RHO, gel
from pycountpanel.estimators._gmm import iterated, reweighted, weighted_gmm
from pycountpanel.estimators._optimiser import Space
from pycountpanel.moments._system import MomentSet

METHOD_NAMES = {
    "onestep": "one-step GMM",
    "twostep": "two-step GMM",
    "iterated": "iterated GMM",
    "cue": "continuously updated GMM",
    "el": "empirical likelihood",
    "et": "exponential tilting",
}


@dataclass(frozen=True)
class Problem:
    moment_set: MomentSet
    space: Space
    first_weight_root: Floats
    starts: Sequence[Floats]


def estimate(problem: Problem, method: str) -> Estimate:
    moment_set, space = problem.moment_set, problem.space
    first = weighted_gmm(moment_set, space, problem.first_weight_root, problem.starts)
    if method == "onestep":
        return first
    second = reweighted(moment_set, space, first, problem.starts[1:])
    if method == "twostep":
        return second
    if method == "iterated":
        return iterated(moment_set, space, second)
    assert method in RHO
    # These estimators do not depend on the first steps, which only supply places to start.
    starts = [second.theta, *(theta for theta, _ in second.rivals)] if not second.failure else []
    if len(problem.starts) > 1 or not starts:
        starts += problem.starts
    result = gel(moment_set, space, method, starts)
    if result.failure and method != "cue":
        rescue = gel(moment_set, space, "cue", starts)
        retry = result if rescue.failure else gel(moment_set, space, method, [rescue.theta])
        result = result if retry.failure else retry
    return replace(result, first=first)
