"""Continuous updating, empirical likelihood and exponential tilting.

All three solve min over theta of max over lambda of sum rho(lambda'g_i): the dual (18) of
Kitazawa (2014), in the notation of Newey and Smith (2004).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pycountpanel._findings import Failure
from pycountpanel._linalg import inverse_root
from pycountpanel._size_limits import check_memory
from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate, Tilt
from pycountpanel.estimators._gmm import efficient_root
from pycountpanel.estimators._optimiser import TOLERANCE, Point, minimise_from_each
from pycountpanel.estimators._space import Space
from pycountpanel.moments._moment_set import MomentSet, Stack

# v -> (sum of rho, -rho', -rho'')
_Rho = Callable[[Floats], tuple[float, Floats, Floats]]
_OVERFLOW = Failure("undefined", "the moments overflow")
_UNSETTLED = Failure("unsettled", "the multipliers did not settle in 100 iterations")
_OUTSIDE_HULL = Failure(
    "hull",
    "zero is outside the convex hull of the units' moments, so no probabilities can set them "
    "to zero; use fewer moments, or method='cue'",
)


def _quadratic(v: Floats) -> tuple[float, Floats, Floats]:
    return float(-v.sum() - 0.5 * (v @ v)), 1.0 + v, np.ones(len(v))


def _logarithm(v: Floats) -> tuple[float, Floats, Floats]:
    """log(1 - v), continued by a parabola below 1/n (Owen 2001), so that any lambda is allowed."""
    inside = np.maximum(1.0 - v, 1.0 / len(v))
    beyond = (1.0 - v) / inside - 1.0
    inverse = 1.0 / inside
    value = np.log(inside).sum() + beyond.sum() - 0.5 * (beyond @ beyond)
    return float(value), inverse * (1.0 - beyond), inverse * inverse


def _exponential(v: Floats) -> tuple[float, Floats, Floats]:
    grown = np.expm1(v)
    return float(-grown.sum()), grown + 1.0, grown + 1.0


_RHO: dict[str, _Rho] = {"cue": _quadratic, "el": _logarithm, "et": _exponential}


@dataclass(frozen=True)
class _Inner:
    multipliers: Floats
    value: float
    weights: Floats
    bends: Floats
    root: Floats
    failure: Failure | None = None


def _solve_inner(g: Stack, method: str, start: Floats) -> _Inner:
    """Newton's method with halving, from the last multipliers where they beat zero."""
    rho, n = _RHO[method], g.n_groups
    multipliers = start
    value, weights, bends = rho(g.project(multipliers))
    if not value >= 0:
        multipliers = np.zeros(g.n_moments)
        value, weights, bends = rho(np.zeros(n))
    root, decrement = None, math.inf
    for _ in range(100):
        # Close to the solution the Hessian hardly moves, and it is the costly part.
        if root is None or (method != "cue" and decrement > 1e-3):
            hessian = g.outer_product(None if method == "cue" else bends)
            if not np.isfinite(hessian).all() or not hessian.any():
                return _Inner(multipliers, math.inf, weights, bends, np.eye(g.n_moments), _OVERFLOW)
            root = inverse_root(hessian)
        score = root @ g.total(weights)
        previous, decrement = decrement, float(score @ score)
        if decrement < 1e-22 or previous / 2 < decrement < 1e-14:
            return _Inner(multipliers, value, weights, bends, root, _hull_failure(method, weights))
        direction, size = score @ root, 1.0
        while size > 1e-10:
            trial = multipliers - size * direction
            candidate = rho(g.project(trial))
            if candidate[0] >= value or decrement < 1e-9:
                break
            size /= 2
        multipliers, (value, weights, bends) = trial, candidate
        if method != "cue" and weights.sum() < 1e-6 * n:
            break
    assert root is not None
    failure = _hull_failure(method, weights) or _UNSETTLED
    return _Inner(multipliers, value, weights, bends, root, failure)


def _hull_failure(method: str, weights: Floats) -> Failure | None:
    """EL's weights average one at a true solution; ET's vanish when there is none."""
    mean = weights.mean()
    outside = (method == "el" and abs(mean - 1.0) > 1e-6) or (method == "et" and mean < 1e-6)
    return _OUTSIDE_HULL if outside else None


def gel(
    moment_set: MomentSet,
    space: Space,
    method: str,
    starts: Sequence[Floats],
    tolerance: float = TOLERANCE,
    penalty: Callable[[Floats], Point] | None = None,
) -> Estimate:
    warm: list[Floats] = []

    def criterion(theta: Floats) -> Point:
        moments = moment_set.at(theta)
        if not warm:
            numbers = 3.0 * moments.n_moments * moment_set.n_groups
            check_memory(numbers, f"method={method!r}", "Use method='twostep', or fewer moments.")
            warm.append(np.zeros(moments.n_moments))
        g = Stack(moments)
        inner = _solve_inner(g, method, warm[0])
        if inner.failure is None:
            warm[0] = inner.multipliers
        jacobian = moments.totals(inner.weights)[:, 1:]
        slopes = moments.project(inner.multipliers)[1:]
        cross = inner.root @ (jacobian + g.total((slopes * inner.bends).T)) @ space.basis
        value = math.inf if inner.failure else inner.value
        gradient = -(inner.multipliers @ jacobian) @ space.basis
        curvature = cross.T @ cross
        if penalty is not None:
            extra = penalty(theta)
            value, gradient = value + extra.value, gradient + extra.gradient
            curvature += extra.curvature
        return Point(value, gradient, curvature, (moments, inner))

    best, *others = minimise_from_each(criterion, starts, space, tolerance)
    moments, inner = best.point.state
    with np.errstate(all="ignore"):
        probabilities = inner.weights / inner.weights.sum()
    root = efficient_root(moments)
    estimate = Estimate(
        method,
        best.theta,
        moments,
        inner.root if root is None else root,
        best.iterations,
        best.gradient_norm,
        best.failure,
        tilt=Tilt(
            inner.multipliers, probabilities, 2 * (math.inf if inner.failure else inner.value)
        ),
        rivals=best.rivals(others),
    )
    if inner.failure and inner.failure.kind != "undefined":
        return replace(estimate, failure=inner.failure.after("at the starting values,"))
    return estimate
