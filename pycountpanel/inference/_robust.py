"""Tests that keep their size under weak instruments: S, K, and EL's likelihood ratio."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pycountpanel._errors import SpecificationError
from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._gel import gel
from pycountpanel.estimators._gmm import efficient_root
from pycountpanel.estimators._optimiser import Point
from pycountpanel.estimators._space import Space
from pycountpanel.inference._covariance import covariance
from pycountpanel.inference._hypothesis import HypothesisTest, chi_squared, unavailable
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.moments._concentration import concentration

# K's share of the level when it is paired with the rest of S (Kleibergen 2005).
K_SHARE = 0.8
# With large exponents a few units dominate every moment, and S is small whatever the truth. The
# other coefficients are therefore concentrated out within this distance of their estimates.
_NUISANCE_REACH = 2.0
_REACH_STIFFNESS, _BOUND_STIFFNESS = 50.0, 1e4
_TOLERANCE = 1e-5
_NAMES = ("Stock and Wright's S", "Kleibergen's K", "J part of S")
_FEEDBACKS, _LARGE_SAMPLE = (-0.9, -0.5, -0.2, 0.1, 0.4, 0.65, 0.8, 0.9, 1.0, 1.15, 1.5), 5000

# The lowest and the highest value, by coefficient position.
Bounds = Mapping[int, tuple[float, float]]


@dataclass(frozen=True)
class RobustTests:
    s: HypothesisTest
    k: HypothesisTest
    # S minus K, which is large where K has a spurious zero.
    rest: HypothesisTest
    # For one coefficient, the score whose square is K.
    score: float = math.nan
    effective_units: float = math.nan
    # The tests at a lower minimum of S, where that rejects less.
    elsewhere: "RobustTests | None" = None

    @property
    def paired(self) -> HypothesisTest:
        if self.elsewhere is not None:
            return self.elsewhere.paired
        if self.k.reason or not self.rest.df:
            return self.k
        pvalue = min(1.0, self.k.pvalue / K_SHARE, self.rest.pvalue / (1 - K_SHARE))
        return replace(self.k, name="Kleibergen's K, paired with J", pvalue=pvalue)


@dataclass(frozen=True)
class _Fence:
    """A smooth penalty that keeps a search near `centre` and within the bounds.

    A search that was merely cut off there would end at an arbitrary point, and S would jump.
    """

    space: Space
    centre: Floats
    bounds: Bounds

    @cached_property
    def _coordinates(self) -> Floats:
        return np.linalg.pinv(self.space.basis, rcond=1e-30)

    def pulled_in(self, theta: Floats) -> Floats:
        distance = float(np.linalg.norm(self._coordinates @ (theta - self.centre)))
        if self.space.linear or distance <= _NUISANCE_REACH:
            return theta
        return self.centre + (theta - self.centre) * _NUISANCE_REACH / distance

    def __call__(self, theta: Floats) -> Point:
        place = self._coordinates @ (theta - self.centre)
        distance, size = float(np.linalg.norm(place)), len(place)
        value, gradient, curvature = 0.0, np.zeros(size), np.zeros((size, size))
        if not self.space.linear and (excess := distance - _NUISANCE_REACH) > 0:
            along = np.outer(place, place) / distance**2
            value, gradient = (
                _REACH_STIFFNESS * excess**2 / 2,
                _REACH_STIFFNESS * excess * place / distance,
            )
            curvature = _REACH_STIFFNESS * (along + (np.eye(size) - along) * excess / distance)
        for position, (low, high) in self.bounds.items():
            row = self.space.basis[position]
            if row.any() and (beyond := theta[position] - min(max(theta[position], low), high)):
                stiffness = _BOUND_STIFFNESS / (row @ row)
                value += stiffness * beyond**2 / 2
                gradient, curvature = (
                    gradient + stiffness * beyond * row,
                    curvature + stiffness * np.outer(row, row),
                )
        return Point(value, gradient, curvature)


def _height(found: Estimate, fence: _Fence) -> float:
    """What the search minimises: half the statistic, and the penalty."""
    assert found.tilt is not None
    return found.tilt.ratio / 2 + fence(found.theta).value


class Profile:
    """Tests of given values for some coefficients, with the others concentrated out.

    A test depends on its values alone, and never on which values were tested before.
    """

    def __init__(
        self, fit: MomentFit, positions: Sequence[int], bounds: Bounds | None = None
    ) -> None:
        self.fit, self._positions, self._bounds = fit, list(positions), dict(bounds or {})
        space = fit.problem.space
        self._space = replace(space.holding(self._positions), reach=4 * _NUISANCE_REACH)
        self._whole = len(self._positions) == len(space.names)
        for j in [] if self._whole else [*positions, *self._bounds]:
            if space.public is not None and np.count_nonzero(space.public[j]) > 1:
                raise SpecificationError(
                    f"{space.names[j]} nearly repeats a higher power of its column, so it cannot "
                    "be held fixed by itself. Subtract a constant from that column."
                )

    def _null(self, values: Floats) -> str:
        names = self.fit.problem.space.names
        return ", ".join(f"{names[j]} = {value:g}" for j, value in zip(self._positions, values))

    @cached_property
    def el(self) -> Estimate:
        if self.fit.estimate.method == "el":
            return self.fit.estimate
        return gel(self.fit.system, self.fit.problem.space, "el", [self.fit.efficient.theta])

    @cached_property
    def _covariance(self) -> Floats:
        return covariance(self.fit.efficient, self.fit.problem.space.basis, "classical")

    def _moved(self, theta: Floats, values: Floats, metric: Floats) -> Floats:
        """The nearest point to theta that has these values."""
        own = self._positions
        weights = np.linalg.lstsq(metric[np.ix_(own, own)], values - theta[own], rcond=1e-30)[0]
        moved = theta + metric[:, own] @ weights
        moved[own] = values
        bound = self._space.non_negative
        if bound is not None:
            moved[bound] = max(moved[bound], 0.0)
        return moved

    def _concentrate(self, values: Floats, method: str) -> list[Estimate]:
        """The minimum near the estimate, and then any lower one."""
        system, whole = self.fit.system, self.fit.problem.space
        if self._whole:
            theta = whole.from_public(values[np.argsort(self._positions)])
            return [gel(system, self._space, method, [theta])]
        best = self.el if method == "el" else self.fit.efficient
        best = self.fit.estimate if best.failure else best
        centre = self._moved(best.theta, values, whole.basis @ whole.basis.T)
        fence, starts = _Fence(self._space, centre, self._bounds), [centre]
        if not self.fit.efficient.failure and np.isfinite(self._covariance).all():
            starts.insert(0, fence.pulled_in(self._moved(best.theta, values, self._covariance)))
        for start in starts:
            for position, ends in self._bounds.items():
                start[position] = (
                    start[position]
                    if position in self._positions
                    else np.clip(start[position], *ends)
                )
            found = gel(system, self._space, method, [start], _TOLERANCE, fence)
            if not found.failure:
                break
        others = (
            gel(system, self._space, method, [start], _TOLERANCE, fence)
            for start in (self._other_valleys(found, fence) if method == "cue" else ())
        )
        lower = [one for one in others if _height(one, fence) < _height(found, fence) - 1e-6]
        return [self._on_bounds(one, method, centre) for one in (found, *lower)]

    def _other_valleys(self, found: Estimate, fence: _Fence) -> Iterator[Floats]:
        """S often has a second minimum in the feedback, most of all near a unit root."""
        system, position = self.fit.system, self.fit.feedback_position
        if position is None or position in self._positions:
            return
        # At a false minimum S grows with the sample, so a large one that fits well needs no other.
        if system.n_groups >= _LARGE_SAMPLE and _height(found, fence) < system.n_moments:
            return
        ends = self._bounds.get(position, (-math.inf, math.inf))
        grid = np.unique([*np.clip(_FEEDBACKS, *ends), found.theta[position]])
        points = np.tile(found.theta, (len(grid), 1))
        points[:, position] = grid
        heights = np.array([math.inf, *(self._s(theta) for theta in points), math.inf])
        lowest = (heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:])
        yield from points[lowest & (grid != found.theta[position])]

    def _s(self, theta: Floats) -> float:
        with np.errstate(all="ignore"):
            moments = self.fit.system.at(theta)
            if (root := efficient_root(moments)) is None:
                return math.inf
            return float(np.square(root @ moments.totals()[:, 0]).sum())

    def _on_bounds(self, found: Estimate, method: str, centre: Floats) -> Estimate:
        """The penalty leaves a coefficient just past its bound, so it is then held there."""
        theta = found.theta.copy()
        for position, ends in self._bounds.items():
            if position not in self._positions:
                theta[position] = np.clip(theta[position], *ends)
        if not (held := np.flatnonzero(theta != found.theta).tolist()):
            return found
        space = replace(
            self.fit.problem.space.holding(self._positions + held), reach=self._space.reach
        )
        fence = _Fence(space, centre, self._bounds)
        return gel(self.fit.system, space, method, [theta], _TOLERANCE, fence)

    def tests(self, values: Floats) -> RobustTests:
        """Stock and Wright's (2000) S and Kleibergen's (2005) K. A bound never lowers S."""
        found = self._tests(values)
        if not self._bounds or self._whole:
            return found
        free = Profile(self.fit, self._positions)._tests(values)
        if not found.s.stat < free.s.stat - 1e-6:
            return found
        caution = (
            f"Within the bounds S falls to {found.s.stat:.4g}, at a point that the search without "
            "them rules out or misses. That search's S is shown; do not rest a rejection on it."
        )
        differs = found.s.stat < free.s.stat - 1e-2
        return replace(found, s=replace(free.s, caution=caution if differs else None))

    def _tests(self, values: Floats) -> RobustTests:
        """The lowest minimum can be a false solution, so the paired test must reject at each."""
        null, reason = self._null(values), self.fit.too_few_groups
        minima = [] if reason else self._concentrate(values, "cue")
        found = [self._tests_at(one, null) for one in minima if math.isfinite(one.height)]
        if not found:
            reason = reason or "the moments overflow at these values"
            s_test, k_test, rest = (unavailable(name, null, reason) for name in _NAMES)
            return RobustTests(s_test, k_test, rest)
        lowest = min((one.s for one in found), key=lambda test: test.stat)
        mildest = max(found, key=lambda one: one.paired.pvalue)
        return replace(found[0], s=lowest, elsewhere=None if mildest is found[0] else mildest)

    def _tests_at(self, estimate: Estimate, null: str) -> RobustTests:
        root, moments = estimate.weight_root, estimate.moments
        g = root @ moments.totals()[:, 0]
        # Weighting by 1 - g_i' Omega^-1 g makes the Jacobian independent of the moments' sum.
        jacobian = root @ moments.totals(1.0 - moments.project(g @ root)[0])[:, 1:]
        nuisance = self._space.basis.shape[1]
        scale = np.linalg.norm(self.fit.problem.space.basis[self._positions], axis=1)
        columns = np.column_stack(
            [jacobian @ self._space.basis, jacobian[:, self._positions] * scale]
        )
        directions, triangle = np.linalg.qr(columns)
        scores = (g @ directions * np.where(triangle.diagonal() < 0, -1, 1))[nuisance:]
        s, k = float(g @ g), float(scores @ scores)
        tested, df = len(self._positions), max(len(root) - nuisance, len(self._positions))
        return RobustTests(
            chi_squared(_NAMES[0], null, s, df),
            chi_squared(_NAMES[1], null, k, tested),
            chi_squared(_NAMES[2], null, s - k, df - tested),
            float(scores.sum()),
            concentration(moments).effective,
        )

    def likelihood_ratio(self, values: Floats) -> HypothesisTest:
        name, null = "EL ratio", self._null(values)
        if self.fit.only_errors or self.el.failure:
            reason = self.fit.only_errors or f"empirical likelihood failed: {self.el.failure}"
            return unavailable(name, null, reason)
        restricted, free = self._concentrate(values, "el")[0].tilt, self.el.tilt
        assert restricted is not None and free is not None
        return chi_squared(name, null, restricted.ratio - free.ratio, len(self._positions))
