"""Factorisations of Gram matrices that do not depend on the columns' units."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pycountpanel._types import Floats, Mask

# Rounding leaves a dependent column this share of its sum of squares, times its amplification.
_ROUNDING = 2e-14
_CLEARLY_INDEPENDENT = 1e-8


def _unit_diagonal(gram: Floats) -> tuple[Floats, Floats]:
    size = np.sqrt(np.maximum(gram.diagonal(), 0.0))
    scale = 1.0 / np.where(size > 0, size, np.inf)
    return gram * scale * scale[:, None], scale


def _safe_cholesky(correlation: Floats) -> Floats | None:
    factor, failed = lapack.dpotrf(correlation, lower=1)
    if failed or not factor.diagonal().min() ** 2 > _CLEARLY_INDEPENDENT:
        return None
    return factor


def independent_columns(gram: Floats) -> Mask:
    """Mark each column that is not a combination of the marked columns before it."""
    keep = gram.diagonal() > 0
    if not keep.any():
        return keep
    correlation, _ = _unit_diagonal(gram)
    if _safe_cholesky(correlation if keep.all() else correlation[np.ix_(keep, keep)]) is not None:
        return keep
    inverse_factor = np.zeros_like(correlation)
    for j in np.flatnonzero(keep):
        before = inverse_factor[:j, :j]
        projection = before @ correlation[j, :j]
        coefficients = projection @ before
        left = 1.0 - projection @ projection
        keep[j] = left > _ROUNDING * (1.0 + np.abs(coefficients).sum()) ** 2
        if keep[j]:
            inverse_factor[j, : j + 1] = np.append(-coefficients, 1.0) / np.sqrt(left)
    return keep


def independent_given(others: Floats, cross: Floats, gram: Floats) -> tuple[Mask, Floats]:
    """The columns that add to some others and to each other, and the Gram of what they add."""
    keep = independent_columns(np.block([[others, cross], [cross.T, gram]]))
    before, keep = keep[: len(others)], keep[len(others) :]
    explained = inverse_root(others[np.ix_(before, before)]) @ cross[np.ix_(before, keep)]
    return keep, gram[np.ix_(keep, keep)] - explained.T @ explained


def is_indefinite(matrix: Floats) -> bool:
    """Whether a finite covariance has a negative eigenvalue that rounding cannot explain."""
    if not np.isfinite(matrix).all():
        return False
    size = np.sqrt(np.abs(matrix.diagonal()))
    scale = 1.0 / np.where(size > 0, size, 1.0)
    return bool(lapack.dpotrf(matrix * scale * scale[:, None] + 1e-8 * np.eye(len(size)))[1])


def inverse_root(gram: Floats) -> Floats:
    """R with R'R the inverse of `gram`. A singular `gram` gives one row per dimension it has."""
    correlation, scale = _unit_diagonal(gram)
    factor = _safe_cholesky(correlation)
    if factor is not None:
        return lapack.dtrtri(factor, lower=1)[0] * scale
    values, vectors = np.linalg.eigh(correlation)
    keep = values > _ROUNDING * values[-1]
    return (vectors[:, keep] / np.sqrt(values[keep])).T * scale


def principal_axes(cov: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard errors, or 1 for none; and the eigenvalues and vectors of the correlations."""
    size = np.sqrt(np.abs(cov.diagonal()))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / size / size[:, None])
    return size, values, vectors


def whitening_basis(gram: Floats) -> Floats:
    """Upper-triangular A with A' gram A near the identity, of full rank whatever `gram` is."""
    if not len(gram):
        return gram
    correlation, scale = _unit_diagonal(gram)
    factor = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(gram)))
    return (lapack.dtrtri(factor, lower=1)[0] * np.where(scale > 0, scale, 1.0)).T


def left_inverse(matrix: Floats) -> Floats:
    """(M'M)^-1 M' by QR, or NaN when the columns of M are dependent."""
    rows, columns = matrix.shape
    if rows >= columns > 0 and np.isfinite(matrix).all():
        q, r = np.linalg.qr(matrix)
        if (np.abs(r.diagonal()) > 1e-12 * np.linalg.norm(r, axis=0)).all():
            return solve_triangular(r, q.T, check_finite=False)
    return np.full((columns, rows), np.nan)


def weighted_gram(rows: Floats, weights: Floats) -> Floats:
    """(rows * weights) @ rows.T, without a copy of all the rows."""
    gram, step = np.zeros((len(rows),) * 2), max((1 << 17) // max(len(rows), 1), 1024)
    for first in range(0, rows.shape[1], step):
        part = rows[:, first : first + step]
        gram += (part * weights[first : first + step]) @ part.T
    return gram


def block_diagonal(*blocks: Floats) -> Floats:
    """As scipy's `block_diag` for square blocks, without an overhead that small fits notice."""
    out = np.zeros((sum(map(len, blocks)),) * 2)
    at = 0
    for block in blocks:
        out[at : at + len(block), at : at + len(block)] = block
        at += len(block)
    return out
