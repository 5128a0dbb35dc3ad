"""Covariances of GMM, GEL and ML estimates. None has a small-sample factor."""

import numpy as np

from pycountpanel._linalg import left_inverse
from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate


def half_covariance(estimate: Estimate, basis: Floats) -> Floats:
    """H with HH' = (G'WG)^-1."""
    return basis @ left_inverse(estimate.weight_root @ estimate.moments.totals()[:, 1:] @ basis)


def sensitivity(estimate: Estimate, basis: Floats) -> Floats:
    """(G'WG)^-1 G'W."""
    return half_covariance(estimate, basis) @ estimate.weight_root


def _sandwich(estimate: Estimate, basis: Floats) -> Floats:
    """Windmeijer (2002), (5.1), with the moments' covariance taken at the estimate."""
    influence = sensitivity(estimate, basis)
    scores = (influence[:, own] @ g for _, own, g in estimate.moments.by_group())
    return np.asarray(sum(score @ score.T for score in scores))


def _weight_effect(estimate: Estimate, basis: Floats) -> Floats:
    """Windmeijer's (2005) C: how the estimate moves with the theta inside its weight."""
    assert estimate.previous is not None
    earlier, root = estimate.previous.moments, estimate.weight_root
    projected = earlier.project((root @ estimate.moments.totals()[:, 0]) @ root)
    # Column j is (dOmega/dtheta_j) W g, by the product rule on g_i g_i'.
    change = earlier.totals(projected[0])[:, 1:]
    for groups, own, g in earlier.by_group():
        change[own] += g @ projected[1:, groups].T
    return sensitivity(estimate, basis) @ change


def covariance(estimate: Estimate, basis: Floats, kind: str) -> Floats:
    with np.errstate(all="ignore"):
        exact = estimate.moments.n_moments == len(estimate.theta)
        if estimate.method == "onestep" or kind == "clustered" or exact:
            return _sandwich(estimate, basis)
        half = half_covariance(estimate, basis)
        classical = half @ half.T
        no_spare = len(estimate.weight_root) == len(estimate.theta)
        if kind == "classical" or estimate.previous is None or no_spare:
            return classical
        effect = _weight_effect(estimate, basis)
        if estimate.method == "iterated":
            # The correction's limit when the weight is updated to a fixed point.
            in_basis = np.eye(len(effect)) - np.linalg.solve(basis, effect @ basis)
            grown = basis @ left_inverse(in_basis) @ np.linalg.solve(basis, half)
            return grown @ grown.T
        cross = effect @ classical
        return classical + cross + cross.T + effect @ _sandwich(estimate.previous, basis) @ effect.T


def likelihood_covariance(information: Floats, basis: Floats, meat: Floats | None) -> Floats:
    """The inverse information, or the sandwich around the scores' outer product."""
    with np.errstate(all="ignore"):
        inverse = basis @ left_inverse(basis.T @ information @ basis) @ basis.T
        return inverse if meat is None else inverse @ meat @ inverse


def describe(method: str, kind: str, group: str) -> str:
    if kind == "ml" or (method, kind) == ("ml", "classical"):
        return "inverse information"
    if method == "ml":
        return f"sandwich, by {group}"
    if method == "onestep" or kind == "clustered":
        return f"sandwich, clustered by {group}"
    if kind == "robust" and method in ("twostep", "iterated"):
        return f"clustered by {group}, with Windmeijer's correction"
    return f"asymptotic, clustered by {group}, with no finite-sample correction"
