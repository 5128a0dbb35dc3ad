"""Everything that inference needs to know about one fit of a moment model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._gmm import has_few_restrictions, reweighted
from pycountpanel.estimators._methods import Problem, vetted
from pycountpanel.inference._covariance import covariance
from pycountpanel.moments._concentration import Concentration, concentration
from pycountpanel.moments._moment_set import Moments
from pycountpanel.moments._system import System
from pycountpanel.sample._clusters import Clusters


@dataclass(frozen=True)
class MomentFit:
    problem: Problem
    estimate: Estimate
    raw_cov: Floats
    # Hansen's J as R computed it, when R made the fit.
    reported_j: float | None = None
    # The names of the units or clusters in the system's order, and the order that sorts them.
    group_labels: Any = None
    group_order: Any = None
    # Each unit's mean weight, in the system's order.
    unit_weights: Floats | None = None
    # Clusters that do not nest the units. Only the estimates' errors allow for them.
    crossing: Clusters | None = None
    # Makes the residual whose serial correlation is tested, where it is not the main one.
    serial: Callable[[], System] | None = None
    # theta -> each unit's variance beyond Poisson's, and its slope, where the model has a test.
    excess_variance: Callable[[Floats], tuple[Floats, Floats]] | None = None

    @property
    def system(self) -> System:
        assert isinstance(self.problem.moment_set, System)
        return self.problem.moment_set

    @property
    def theta(self) -> Floats:
        return self.estimate.theta

    @property
    def only_errors(self) -> str | None:
        return "it needs one set of clusters that nests the units" if self.crossing else None

    @cached_property
    def first_step(self) -> "MomentFit | None":
        if (first := self.estimate.first) is None:
            return None
        cov = covariance(first, self.problem.space.basis, "robust")
        return replace(self, estimate=first, raw_cov=cov, reported_j=None)

    @property
    def cov(self) -> Floats:
        return self.raw_cov * math.nan if self.estimate.failure else self.raw_cov

    @cached_property
    def efficient(self) -> Estimate:
        """The estimate, or the two-step one after it: J is chi-squared only with that weight."""
        if self.estimate.method != "onestep" or self.system.n_moments == len(self.estimate.theta):
            return self.estimate
        problem = self.problem
        second = reweighted(self.system, problem.space, self.estimate, problem.starts[1:])
        return vetted(problem, second)

    @property
    def weighing_moments(self) -> Moments:
        """The moments whose covariance the estimate rests on."""
        return (self.estimate.previous or self.estimate).moments

    @cached_property
    def concentration(self) -> Concentration:
        return concentration(self.weighing_moments)

    @property
    def overidentification(self) -> int:
        return len(self.efficient.weight_root) - len(self.estimate.theta)

    @property
    def too_few_groups(self) -> str | None:
        """Why the covariance of all the moments cannot be inverted."""
        if self.only_errors or self.system.n_moments < self.system.n_groups:
            return self.only_errors
        return (
            f"{self.system.n_groups} independent units cannot estimate the covariance of "
            f"{self.system.n_moments} moments"
        )

    @property
    def too_many_restrictions(self) -> str | None:
        """The same for the restrictions alone, which is all that two steps and J need."""
        spare = has_few_restrictions(self.system, self.problem.space)
        exact = self.system.n_moments == len(self.estimate.theta)
        enough = exact or (spare and self.estimate.tilt is None)
        return self.only_errors or (None if enough else self.too_few_groups)

    @property
    def obstacle(self) -> str | None:
        """Why a test that needs the efficient estimate cannot be computed."""
        failed = self.estimate.failure or self.efficient.failure
        return self.too_many_restrictions or ("the fit did not converge" if failed else None)
