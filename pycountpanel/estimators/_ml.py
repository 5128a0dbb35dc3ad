"""Maximum likelihood by Newton's method."""

from dataclasses import dataclass
from typing import Protocol

from pycountpanel._findings import Failure
from pycountpanel._types import Floats
from pycountpanel.estimators._optimiser import TOLERANCE, Point, Space, minimise


class Likelihood(Protocol):
    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, its gradient, and minus its Hessian."""


@dataclass(frozen=True)
class LikelihoodEstimate:
    theta: Floats
    loglik: float
    information: Floats
    iterations: int
    gradient_norm: float
    failure: Failure | None


def maximise(
    likelihood: Likelihood, space: Space, start: Floats, tolerance: float = TOLERANCE
) -> LikelihoodEstimate:
    basis = space.basis

    def criterion(theta: Floats) -> Point:
        loglik, score, information = likelihood.derivatives(theta)
        return Point(-loglik, -score @ basis, basis.T @ information @ basis, information)

    found = minimise(criterion, start, space, exact_curvature=True, tolerance=tolerance)
    point = found.point
    return LikelihoodEstimate(
        found.theta, -point.value, point.state, found.iterations, found.gradient_norm, found.failure
    )
