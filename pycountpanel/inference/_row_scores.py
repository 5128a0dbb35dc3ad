"""Each row's share in the error of an estimate, for clusters that the units do not nest in."""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.inference._covariance import sensitivity
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.moments._assembly import Assembled
from pycountpanel.moments._system import Evaluation
from pycountpanel.sample._table import Table


def row_scores(table: Table, assembled: Assembled, fit: MomentFit) -> tuple[Floats, Floats, Floats]:
    """Parameters by the table's rows; then the two factors, the loadings and the residuals."""
    moments = fit.estimate.moments
    assert isinstance(moments, Evaluation)
    influence = sensitivity(fit.estimate, fit.problem.space.basis)
    loadings, residuals = np.zeros((len(influence), table.n_rows)), np.zeros(table.n_rows)
    for chunk, periods in moments.by_period():
        for piece, values in periods:
            rows = assembled.table_rows(table, chunk, piece)
            loadings[:, rows], residuals[rows] = influence[:, piece.columns] @ piece.z, values[0]
    return loadings * residuals, loadings, residuals
