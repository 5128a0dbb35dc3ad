"""Look for other minima than the one that the default starts reach."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._gel import gel
from pycountpanel.estimators._gmm import weighted_gmm
from pycountpanel.estimators._methods import Problem, solve, vetted

_SAME = 1e-3


def wide_starts(
    problem: Problem, kinds: Sequence[str], centre: Floats, count: int, seed: int
) -> list[Floats]:
    """Feedback from -0.5 to 1.2, a dispersion from 0 to 2, and slopes scattered around `centre`."""
    rng, basis, kind = np.random.default_rng(seed), problem.space.basis, np.array(kinds)
    slopes, feedback = np.isin(kind, ("exponent", "zero", "linear")), kind == "feedback"
    starts = []
    for number in range(count):
        spread = (0.2, 0.5, 1.0)[number % 3] / np.sqrt(max(slopes.sum(), 1))
        theta = centre + basis @ (slopes * rng.normal(0, spread, len(kind)))
        theta[feedback] = rng.uniform(-0.5, 1.2, feedback.sum()) / max(feedback.sum(), 1)
        theta[kind == "dispersion"] = rng.uniform(0, 2)
        starts.append(theta)
    return starts


def distinct_minima(
    problem: Problem, method: str, starts: Sequence[Floats]
) -> list[tuple[Estimate, int]]:
    """Each minimum with the number of starts that reached it. The default's comes first."""
    found: list[tuple[Estimate, int]] = []
    for number, own in enumerate([problem.starts, *([start] for start in starts)]):
        estimate = solve(replace(problem, starts=own), method)
        if estimate.failure and number:
            continue
        for place, (known, count) in enumerate(found):
            if not known.failure and problem.space.distance(known.theta, estimate.theta) < _SAME:
                found[place] = known, count + 1
                break
        else:
            found.append((estimate, int(number > 0)))
    return found


def _other_feedbacks(problem: Problem, found: Estimate, kinds: Sequence[str]) -> list[Floats]:
    """Most rival minima differ in the feedback, and many lie near a unit root."""
    far = [gamma for gamma in (0.1, 1.05, 0.7, -0.4) if abs(gamma - found.theta[0]) > 0.2]
    return [np.append(gamma, problem.starts[0][1:]) for gamma in far if kinds[0] == "feedback"]


def _if_lower(problem: Problem, found: Estimate, known: Estimate) -> Estimate | None:
    found = vetted(problem, found)
    lower = not found.failure and found.height < 0.99 * known.height
    return found if lower and problem.space.distance(found.theta, known.theta) > _SAME else None


def lower_first_step(
    problem: Problem, first: Estimate, kinds: Sequence[str], searches: int
) -> Estimate | None:
    """A quick look: some searches from the default's own slopes, and from the best of a scatter."""
    moment_set, root = problem.moment_set, problem.first_weight_root

    def height(theta: Floats) -> float:
        with np.errstate(all="ignore"):
            value = np.square(root @ moment_set.at(theta).totals()[:, 0]).sum()
        return float(np.nan_to_num(value, nan=np.inf))

    scatter = wide_starts(problem, kinds, problem.starts[0], 3 * searches, seed=0)
    starts = _other_feedbacks(problem, first, kinds)[: (searches + 2) // 2]
    starts = [first.theta, *[*starts, *sorted(scatter, key=height)][:searches]]
    return _if_lower(problem, weighted_gmm(moment_set, problem.space, root, starts), first)


def lower_tilted(
    problem: Problem, known: Estimate, kinds: Sequence[str], searches: int
) -> Estimate | None:
    """The same for CUE, EL or ET. Other programs start from zeros, so that is always tried."""
    found = [solve(replace(problem, starts=[np.zeros(len(known.theta))]), known.method)]
    if starts := _other_feedbacks(problem, known, kinds)[:searches]:
        found.append(gel(problem.moment_set, problem.space, known.method, starts))
    lower = filter(None, (_if_lower(problem, one, known) for one in found))
    return min(lower, key=lambda one: one.height, default=None)
