"""Tests that keep their size under weak instruments: S, K, and EL's likelihood ratio."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._gel import gel
from pycountpanel.inference._fitted import MomentFit
from pycountpanel.inference._hypothesis import HypothesisTest, chi_squared, unavailable

# K's share of the level when it is paired with the rest of S (Kleibergen 2005).
K_SHARE = 0.8
# With large exponents a few units dominate every moment, and S is small whatever the truth. The
# other coefficients are therefore concentrated out within this distance of their estimates.
_NUISANCE_REACH = 2.0
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class RobustTests:
    s: HypothesisTest
    k: HypothesisTest
    # S minus K, which is large where K has a spurious zero.
    rest: HypothesisTest

    @property
    def paired(self) -> HypothesisTest:
        if self.k.reason or not self.rest.df:
            return self.k
        pvalue = min(1.0, self.k.pvalue / K_SHARE, self.rest.pvalue / (1 - K_SHARE))
        return replace(self.k, name="Kleibergen's K, paired with J", pvalue=pvalue)


class Profile:
    """Tests of given values for some coefficients, with the others concentrated out."""

    def __init__(self, fit: MomentFit, positions: Sequence[int]) -> None:
        self.fit, self._positions = fit, list(positions)
        self._space = replace(fit.problem.space.holding(self._positions), reach=_NUISANCE_REACH)
        self._solved: dict[str, list[Floats]] = {"cue": [], "el": []}

    def _null(self, values: Floats) -> str:
        names = self.fit.problem.space.names
        return ", ".join(f"{names[j]} = {value:g}" for j, value in zip(self._positions, values))

    def _unrestricted(self, method: str) -> Estimate:
        estimate = self.fit.estimate
        if estimate.method == method:
            return estimate
        return gel(self.fit.system, self.fit.problem.space, method, [self.fit.efficient.theta])

    @cached_property
    def cue(self) -> Estimate:
        return self._unrestricted("cue")

    @cached_property
    def el(self) -> Estimate:
        return self._unrestricted("el")

    def _concentrate(self, values: Floats, method: str) -> Estimate:
        starts = [self.fit.estimate.theta]
        if len(self._positions) < len(starts[0]):
            best = self.cue if method == "cue" else self.el
            solved = ([] if best.failure else [best.theta]) + self._solved[method]
            if solved:
                starts.insert(
                    0, min(solved, key=lambda t: np.abs(t[self._positions] - values).sum())
                )
        starts = [start.copy() for start in starts]
        for start in starts:
            start[self._positions] = values
        estimate = gel(self.fit.system, self._space, method, starts, tolerance=_TOLERANCE)
        if not estimate.failure and self._near(estimate.theta):
            self._solved[method].append(estimate.theta)
        return estimate

    def _near(self, theta: Floats) -> bool:
        anchor = self.fit.estimate.theta.copy()
        anchor[self._positions] = theta[self._positions]
        return self._space.linear or self._space.distance(theta, anchor) <= _NUISANCE_REACH

    def tests(self, values: Floats) -> RobustTests:
        """Stock and Wright's (2000) S and Kleibergen's (2005) K."""
        names, null = ("Stock and Wright's S", "Kleibergen's K", "J part of S"), self._null(values)
        reason = self.fit.too_few_groups
        if not reason:
            estimate = self._concentrate(values, "cue")
            assert estimate.tilt is not None
            if not math.isfinite(estimate.tilt.ratio):
                reason = "the moments overflow at these values"
        if reason:
            return RobustTests(*(unavailable(name, null, reason) for name in names))
        root, moments = estimate.weight_root, estimate.moments
        g = root @ moments.totals()[:, 0]
        # Weighting by 1 - g_i' Omega^-1 g makes the Jacobian independent of the moments' sum.
        jacobian = root @ moments.totals(1.0 - moments.project(g @ root)[0])[:, 1:]
        nuisance = self._space.basis.shape[1]
        scale = np.linalg.norm(self.fit.problem.space.basis[self._positions], axis=1)
        columns = np.column_stack(
            [jacobian @ self._space.basis, jacobian[:, self._positions] * scale]
        )
        scores = g @ np.linalg.qr(columns)[0]
        s, k = float(g @ g), float(scores[nuisance:] @ scores[nuisance:])
        tested, df = len(self._positions), max(len(root) - nuisance, len(self._positions))
        return RobustTests(
            chi_squared(names[0], null, s, df),
            chi_squared(names[1], null, k, tested),
            chi_squared(names[2], null, s - k, df - tested),
        )

    def likelihood_ratio(self, values: Floats) -> HypothesisTest:
        name, null = "EL ratio", self._null(values)
        if self.el.failure:
            return unavailable(name, null, f"empirical likelihood failed: {self.el.failure}")
        restricted, free = self._concentrate(values, "el").tilt, self.el.tilt
        assert restricted is not None and free is not None
        return chi_squared(name, null, restricted.ratio - free.ratio, len(self._positions))


def profile_at(fit: MomentFit, values: Mapping[int, float]) -> tuple[Profile, Floats]:
    return Profile(fit, list(values)), np.array(list(values.values()), dtype=float)
