"""A test of underidentification: does the expected Jacobian lack full column rank?

If G c = 0 for some c, then the units' G_i c are moments with mean zero, and their CUE criterion
minimised over c is the robust statistic of Cragg and Donald (1997).
"""

from dataclasses import dataclass

import numpy as np

from pycountpanel._errors import SpecificationError
from pycountpanel._types import Floats
from pycountpanel.estimators._gel import gel
from pycountpanel.estimators._gmm import efficient_root
from pycountpanel.estimators._space import Space
from pycountpanel.inference._hypothesis import HypothesisTest, chi_squared, unavailable
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._rank_scan import LARGEST_SCAN, scan
from pycountpanel.moments._moment_set import Moments
from pycountpanel.moments._unit_system import UnitMoments

_NAME, _NULL = "Underidentification", "the moments do not identify every coefficient"


@dataclass(frozen=True)
class _Directions:
    """The moments G_i c, for c = directions @ (1, theta)."""

    base: UnitMoments
    directions: Floats

    @property
    def n_groups(self) -> int:
        return self.base.system.n_groups

    @property
    def n_moments(self) -> int:
        return self.base.n_moments

    def at(self, theta: Floats) -> Moments:
        matrix = self.directions.T.copy()
        matrix[0] += self.directions[:, 1:] @ theta
        return self.base.along(matrix)


def no_rank_test(reason: str) -> HypothesisTest:
    return unavailable(_NAME, _NULL, reason)


def weighted_jacobian(fit: MomentFit) -> Floats:
    """Along the space's basis, in units of the moments' own noise."""
    estimate, basis = fit.efficient, fit.problem.space.basis
    root = estimate.weight_root
    if fit.system.n_moments == len(basis):  # such a fit never needed the efficient weight
        efficient = efficient_root(estimate.moments)
        root = efficient if efficient is not None and len(efficient) == len(basis) else root
    return root @ estimate.moments.totals()[:, 1:] @ basis


def _weakest_directions(fit: MomentFit) -> list[_Directions]:
    """The weakest direction need not be the least significant one, so the next is tried as well."""
    estimate, basis, jacobian = fit.efficient, fit.problem.space.basis, weighted_jacobian(fit)
    assert isinstance(estimate.moments, UnitMoments)
    weakest_first = basis @ np.linalg.svd(jacobian, full_matrices=False)[2][::-1].T
    leads = range(min(len(basis), 2))
    return [_Directions(estimate.moments, np.roll(weakest_first, -lead, axis=1)) for lead in leads]


def _minimum_near(start: _Directions) -> float:
    free = len(start.directions) - 1
    space = Space([f"c{j}" for j in range(free)], np.eye(free), reach=20.0)
    tilt = gel(start, space, "cue", [np.zeros(free)], tolerance=1e-4).tilt
    assert tilt is not None
    return tilt.ratio


def rank_test(fit: MomentFit) -> HypothesisTest:
    if reason := fit.too_few_groups or fit.obstacle:
        return no_rank_test(reason)
    if not len(fit.theta):
        return no_rank_test("the model has only time effects, which need no instrument")
    starts, basis = _weakest_directions(fit), fit.problem.space.basis
    try:
        stat = min(map(_minimum_near, starts))
    except SpecificationError:
        return no_rank_test("it would need more memory than PYCOUNTPANEL_MAX_GB allows")
    if len(basis) > 1 and len(basis) * fit.system.n_moments <= LARGEST_SCAN:
        lowest, directions = scan(starts[0].base, basis)
        if lowest < 0.999 * stat:
            stat = min(stat, _minimum_near(_Directions(starts[0].base, directions)))
    return chi_squared(_NAME, _NULL, stat, fit.overidentification + 1)
