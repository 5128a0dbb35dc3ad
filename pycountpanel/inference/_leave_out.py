"""How far each unit or cluster pulls a moment estimate, without a refit."""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.inference._covariance import influence

# Coefficients squared times groups, up to which each group's own slopes are allowed for.
_MOST_CELLS = 20_000_000
_MOST_LEVERAGE = 0.9


def left_out(estimate: Estimate, basis: Floats) -> Floats:
    """Coefficients by groups: the estimate minus that without the group, to first order.

    With no spare moments it is a Newton step without the group, which allows for its leverage.
    With spare ones, that step was further from the refits than the plain influence is.
    """
    own, moments = influence(estimate, basis, "robust"), estimate.moments
    parts = np.hstack([part for part, _ in own.by_group()])
    if moments.n_moments > len(parts) or len(parts) * parts.size > _MOST_CELLS:
        return parts
    to_basis = np.linalg.inv(basis)
    slopes = np.array([moments.project(row)[1:] for row in to_basis @ own.matrix])
    shares = np.einsum("ijg,jk->gik", slopes, basis)
    # A group that alone identifies a coefficient would make the step singular.
    sizes = np.maximum(np.linalg.norm(shares, axis=(1, 2), keepdims=True) / _MOST_LEVERAGE, 1.0)
    steps = np.linalg.solve(np.eye(len(parts)) - shares / sizes, (to_basis @ parts).T[..., None])
    return basis @ steps[..., 0].T
