"""A wide, cheap search for the direction c in which the moments G_i c are least significant.

Their covariance is quadratic in c, so one pass over the units gives it for every c.
"""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._unit_system import UnitMoments

# Moments times coefficients. The scan's time and memory grow with the square of that.
LARGEST_SCAN = 1000
# How many directions each round takes further: a wide look, then a long one at the best.
_WIDTHS = (64,) * 6 + (6,) * 30


def _sums_of_slopes(base: UnitMoments, basis: Floats) -> tuple[Floats, Floats]:
    """The totals of G_i along each column of `basis`, and their cross-products over the groups."""
    k, q = basis.shape[1], base.n_moments
    along = [base.along(column[None]) for column in basis.T]
    totals, products = np.zeros(k * q), np.zeros((k * q, k * q))
    for parts in zip(*(moments.by_group() for moments in along)):
        stacked = np.vstack([part.full(q) for part in parts])
        totals += stacked.sum(axis=1)
        products += stacked @ stacked.T
    return totals.reshape(k, q), products.reshape(k, q, k, q)


def _outer(rows: Floats) -> Floats:
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)


def scan(base: UnitMoments, basis: Floats) -> tuple[float, Floats]:
    """The lowest criterion found, and a basis whose first column is the direction that gives it."""
    totals, products = _sums_of_slopes(base, basis)
    k, q = totals.shape
    squares = np.einsum("amam->am", products)
    of_moment = 1 / np.sqrt(np.maximum(squares.sum(axis=0), 1e-100))
    of_column = 1 / np.sqrt(np.maximum(squares @ of_moment**2, 1e-100))
    scale = np.outer(of_column, of_moment)
    totals = totals * scale
    products = (products * np.multiply.outer(scale, scale)).swapaxes(1, 2).reshape(k * k, q * q)

    # No start lies on an axis: along a dummy's, some moments vanish and the criterion jumps.
    directions = np.random.default_rng(0).normal(size=(_WIDTHS[0], k))
    lowest, best = np.inf, directions[0]
    for width in _WIDTHS:
        directions = directions[:width]
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-100)
        omega = (_outer(directions) @ products).reshape(-1, q, q)
        # Moments can be collinear.
        omega += np.eye(q) * (1e-10 * omega + 1e-14)
        solved = np.linalg.solve(omega, np.broadcast_to(totals.T, (len(omega), q, k)))
        multipliers = (solved @ directions[:, :, None])[..., 0]
        criteria = ((directions @ totals) * multipliers).sum(axis=1)
        if criteria.min() < lowest:
            lowest, best = float(criteria.min()), directions[criteria.argmin()]
        # The gradient is 2 (signal - noise) c, so a minimum is a fixed point of this step.
        signal, noise = totals @ solved, (_outer(multipliers) @ products.T).reshape(-1, k, k)
        moved = (np.linalg.pinv(signal, hermitian=True) @ noise @ directions[:, :, None])[..., 0]
        directions = np.where(moved.any(axis=1, keepdims=True), moved, directions)
        directions = directions[criteria.argsort()]
    return lowest, (basis * of_column) @ np.linalg.qr(np.column_stack([best, np.eye(k)]))[0]
