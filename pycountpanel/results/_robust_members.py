"""The members of a result that hold up under weak instruments."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pycountpanel._errors import (
    AssumptionWarning,
    DominanceWarning,
    SpecificationError,
    check_choice,
    check_level,
    suggestion,
    warn,
)
from pycountpanel.inference._confidence_sets import METHODS, ConfidenceSet, Inversion
from pycountpanel.inference._hypothesis import HypothesisTest
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._overidentification import overidentification_test
from pycountpanel.inference._robust import Bounds, Profile
from pycountpanel.results._positions import Values, positions
from pycountpanel.results._record import Estimates

NamedBounds = Mapping[str, tuple[float | None, float | None]] | None
_SECONDS_BEFORE_PROGRESS = 3.0


class RobustMembers:
    _estimates: Estimates

    def _fit_for(self, positions: Iterable[int]) -> MomentFit:
        """The fit whose moments take these coefficients."""
        raise NotImplementedError

    def _position(self, name: str) -> int:
        names = self._estimates.names
        if name not in names:
            raise SpecificationError(f"No coefficient is named {name!r}. {suggestion(name, names)}")
        return names.index(name)

    def _bounds(self, bounds: NamedBounds) -> Bounds:
        out = {}
        try:
            for name, (low, high) in ({} if bounds is None else bounds).items():
                ends = (
                    -math.inf if low is None else float(low),
                    math.inf if high is None else float(high),
                )
                out[self._position(name)] = ends
        except SpecificationError:
            raise
        except (AttributeError, TypeError, ValueError):
            out[0] = (math.nan, math.nan)
        if not all(low < high for low, high in out.values()):
            raise SpecificationError(
                f"bounds must map names to (low, high), as in {{'lag(y, 1)': (0, 1)}}, not "
                f"{bounds!r}."
            )
        return out

    def _inversion(self, position: int, method: str, bounds: NamedBounds) -> Inversion:
        check_choice("method", method, METHODS)
        limits, kind = self._bounds(bounds), self._estimates.coefficients[position].kind
        fit = self._fit_for([position, *limits])
        linear = fit.problem.space.linear or kind in ("feedback", "dispersion")
        return Inversion(fit, position, method, in_exponent=not linear, bounds=limits)

    def _robust_test(
        self, theta: Values, method: str | None, bounds: NamedBounds
    ) -> HypothesisTest:
        """`method` is that of the set which inverts this test; None for K alone."""
        given = positions(theta, self._estimates.names, "theta")
        if len(given) == 1 and method in ("k", "s"):
            ((position, value),) = given.items()
            return self._inversion(position, method, bounds).test(value)
        limits, values = self._bounds(bounds), np.array([*given.values()])
        profile = Profile(self._fit_for([*given, *limits]), list(given), limits)
        if method == "el":
            return profile.likelihood_ratio(values)
        tests = profile.tests(values)
        return tests.s if method == "s" else tests.paired if method else tests.k

    def s_test(self, theta: Values, *, bounds: NamedBounds = None) -> HypothesisTest:
        """Stock and Wright's S. Coefficients that a mapping omits are concentrated out."""
        return self._robust_test(theta, "s", bounds)

    def k_test(
        self, theta: Values, *, paired: bool = False, bounds: NamedBounds = None
    ) -> HypothesisTest:
        """Kleibergen's K. With `paired`, the p-value also counts the J part of S."""
        return self._robust_test(theta, "k" if paired else None, bounds)

    def el_test(self, theta: Values, *, bounds: NamedBounds = None) -> HypothesisTest:
        """The empirical likelihood ratio of given values."""
        return self._robust_test(theta, "el", bounds)

    def robust_conf_set(
        self,
        name: str,
        level: float = 0.95,
        *,
        method: str = "k",
        bounds: NamedBounds = None,
        progress: bool = True,
    ) -> ConfidenceSet:
        """The values that a test does not reject: possibly unbounded, in pieces, or empty.

        method: "k" (K paired with J), "s", or "el" for the likelihood-ratio interval, which does
            not hold up under weak instruments.
        bounds: limits by name, such as {"lag(y, 1)": (0, 1)}, for this coefficient or the others.
        progress: show a counter when the search takes more than a few seconds.
        """
        return self._set(
            self._inversion(self._position(name), method, bounds), name, level, progress
        )

    def _set(self, inversion: Inversion, name: str, level: float, progress: bool) -> ConfidenceSet:
        from tqdm.auto import tqdm

        check_level(level)
        counter: Any = tqdm(
            desc="Robust set", unit=" tests", delay=_SECONDS_BEFORE_PROGRESS, disable=not progress
        )
        with counter:
            inversion.on_step = counter.update
            found = inversion.intervals(level)
        inversion.on_step = int
        if (j := overidentification_test(self._fit_for([0]), "j")).pvalue < 1 - level:
            warn(
                f"Hansen's J rejects the model (p = {j.pvalue:.2g}), and a confidence set assumes "
                "that the model is true. A short or empty set is then no sign of precision.",
                AssumptionWarning,
            )
        if found.no_power:
            spans = " and ".join(f"from {low:.4g} to {high:.4g}" for low, high in found.no_power)
            warn(
                f"The set holds {name} {spans} only because a few units dominate the moments "
                "there, so that no test has power. Use bounds= to leave out what you can rule out.",
                DominanceWarning,
            )
        return found
