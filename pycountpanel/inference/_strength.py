"""How well the instruments identify each coefficient, given the others.

This is Sanderson and Windmeijer's (2016) conditional first-stage F, for moments that are not
linear: Hotelling's statistic for the units' G_i c, where c moves the coefficient by one and the
others so as to hide that as well as they can. It is capped at the effective number of units that
inform the coefficient, less two: a handful of units can agree by chance, and the error then looks
tiny.
"""

from collections.abc import Sequence

import numpy as np

from pycountpanel._linalg import inverse_root, left_inverse
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._rank import weighted_jacobian
from pycountpanel.moments._moment_set import outer_product
from pycountpanel.moments._unit_system import UnitMoments


def as_f(stat: float, groups: int, n_moments: int, df: float) -> float:
    """Hotelling's F, from a statistic whose covariance is not centred."""
    return stat / max(groups - stat, 1e-9) * (groups - n_moments) / df


def strengths(fit: MomentFit, positions: Sequence[int], most: int) -> dict[int, float]:
    """By position, for at most `most` coefficients: the least precise of those given."""
    if fit.too_few_groups or fit.obstacle or not len(fit.theta):
        return {}
    moments, basis, groups = fit.efficient.moments, fit.problem.space.basis, fit.system.n_groups
    assert isinstance(moments, UnitMoments)
    slopes, half = moments.totals()[:, 1:] @ basis, basis @ left_inverse(weighted_jacobian(fit))
    if not np.isfinite(half).all():
        return {}
    noise = np.linalg.norm(half, axis=1) / np.linalg.norm(basis, axis=1)
    # A working model's weight is nearly efficient, and no chance agreement of units can sway it.
    weight = fit.problem.first_weight_root if fit.has_working_model else fit.efficient.weight_root
    found, pull = {}, basis @ left_inverse(weight @ slopes)
    for j in sorted(positions, key=lambda j: -noise[j])[:most]:
        direction, stats = half @ half[j], list[float]()
        for _ in range(2):  # the second direction is the weakest under the first one's own noise
            root = inverse_root(outer_product(moments.along(direction[None])))
            stats.append(float(np.square(root @ moments.totals()[:, 1:] @ direction).sum()))
            own = basis @ left_inverse(root @ slopes)
            if not np.isfinite(direction := own @ own[j]).all():
                break
        value = as_f(min(stats), groups, fit.system.n_moments, fit.overidentification + 1)
        # Each group's part in the information. Few can fit any number of moments.
        parts = moments.along((pull @ pull[j])[None]).project(pull[j] @ weight)[0]
        units = float(parts.sum() ** 2 / max(parts @ parts, 1e-300))
        found[j] = min(value, max(units - 2, 0.0))
    return found
