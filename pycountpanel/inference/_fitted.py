"""Everything that inference needs to know about one fit of a moment model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._gmm import reweighted
from pycountpanel.estimators._methods import Problem, vetted
from pycountpanel.moments._system import System


@dataclass(frozen=True)
class MomentFit:
    problem: Problem
    estimate: Estimate
    raw_cov: Floats
    # Hansen's J as R computed it, when R made the fit.
    reported_j: float | None = None
    # Makes the residual whose serial correlation is tested, where it is not the main one.
    serial: Callable[[], System] | None = None
    # theta -> each unit's variance beyond Poisson's, and its slope, where the model has a test.
    excess_variance: Callable[[Floats], tuple[Floats, Floats]] | None = None

    @property
    def system(self) -> System:
        assert isinstance(self.problem.moment_set, System)
        return self.problem.moment_set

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
    def overidentification(self) -> int:
        return len(self.efficient.weight_root) - len(self.estimate.theta)

    @property
    def too_few_groups(self) -> str | None:
        if self.system.n_moments < self.system.n_groups:
            return None
        return (
            f"{self.system.n_groups} independent units cannot estimate the covariance of "
            f"{self.system.n_moments} moments"
        )

    @property
    def obstacle(self) -> str | None:
        """Why a test that needs the efficient estimate cannot be computed."""
        failed = self.estimate.failure or self.efficient.failure
        return self.too_few_groups or ("the fit did not converge" if failed else None)
