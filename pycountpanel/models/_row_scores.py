"""Each row's share in the error of an estimate, for clusters that the units do not nest in."""

import numpy as np

from pycountpanel._types import Floats, Ints
from pycountpanel.inference._covariance import sensitivity
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.models._recipe import WITHIN, Recipe
from pycountpanel.moments._system import Evaluation, Piece
from pycountpanel.sample._table import Table


def table_rows(table: Table, keys: Ints, units: Ints, piece: Piece) -> Ints:
    """`units` are those of the piece's chunk, and `keys` the table's `unit_and_period`."""
    return np.searchsorted(keys, units[piece.units] * table.n_periods + piece.period)


def row_scores(recipe: Recipe, units: Ints, fit: MomentFit) -> Floats:
    """Parameters by the table's rows. `units` are the table's units in the system's order."""
    sample, estimate, table = recipe.sample, fit.estimate, recipe.sample.table
    assert isinstance(estimate.moments, Evaluation)
    influence, keys = sensitivity(estimate, fit.problem.space.basis), table.unit_and_period
    scores, loadings = np.zeros((2, len(influence), table.n_rows))
    residuals = np.zeros(table.n_rows)
    for chunk in fit.system.chunks:
        for block in chunk.blocks:
            for piece in block.pieces:
                rows = table_rows(table, keys, units[chunk.units], piece)
                residuals[rows] = estimate.moments.residuals(block)[0, piece.rows]
                loadings[:, rows] = influence[:, piece.columns] @ piece.z
                scores[:, rows] += loadings[:, rows] * residuals[rows]
    if recipe.residual is WITHIN and recipe.rows_stand_alone:
        # The unit effect was estimated too, which takes each unit's mean from the instruments.
        used, beta = recipe.equations[0].rows, estimate.theta[len(sample.lags) :]
        mu = np.where(used, np.exp(sample.x.index(recipe.mean.fitted, beta)), 0.0)
        weights = np.where(used, 1.0 if sample.panel.weights is None else sample.panel.weights, 0.0)
        totals = np.maximum(table.unit_sums(weights * mu), 1e-300)
        for score, loading in zip(scores, loadings):
            score -= weights * residuals * (table.unit_sums(mu * loading) / totals)[table.unit]
    return scores
