"""The move in each coefficient when a unit or cluster is left out."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pycountpanel._errors import (
    AssumptionWarning,
    ConvergenceWarning,
    CountPanelError,
    check_count,
    listing,
    warn,
)
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.results._record import Estimates
from pycountpanel.sample._clusters import Clusters
from pycountpanel.sample._table import Table

if TYPE_CHECKING:
    from pycountpanel.models._base._model import Model


def influence(
    model: "Model", fit: Any, estimates: Estimates, refits: int, watched: Sequence[int]
) -> pd.DataFrame:
    """The `refits` groups that move the `watched` coefficients most are refitted."""
    check_count("refits", refits)
    if estimates.failure:
        raise CountPanelError("A fit that did not converge has no estimates to move.")
    with np.errstate(all="ignore"):
        parts, clusters = model._error_parts(fit, estimates.options)
    moves, labels = -parts.T, clusters.labels
    recipe, table = model._recipe(estimates.options)
    exact, failed = [], []
    for group in _largest(moves[:, watched], estimates.errors[list(watched)])[:refits]:
        try:
            refit = recipe.without(table, _rows_of(model._table, clusters, group))
        except CountPanelError as error:
            failed.append(f"{labels[group]} ({str(error).rstrip('.')})")
            continue
        if refit.converged:
            moves[group] = refit.params.reindex(estimates.names).to_numpy() - estimates.theta
            exact.append(group)
        else:
            failed.append(f"{labels[group]} (no convergence)")
    if failed:
        warn(
            f"There is no estimate without {listing(failed, 3)}. The table keeps the "
            "approximation for each, which may be far too small.",
            ConvergenceWarning,
        )
    if 0 < len(exact) < len(labels):
        _warn_if_rough(moves[exact], -parts.T[exact], estimates, watched, len(labels))
    found = pd.DataFrame(moves, labels, estimates.names)
    found.attrs["refitted"] = labels[exact].tolist()
    return found


def _warn_if_rough(
    exact: Floats, guessed: Floats, estimates: Estimates, watched: Sequence[int], count: int
) -> None:
    """The refits show how good the approximation is for the others."""
    with np.errstate(all="ignore"):
        miss, size = (np.median(np.abs(own), axis=0) for own in (exact - guessed, exact))
        rough = (miss > 0.5 * size) & (miss > 0.05 * estimates.errors)
    if names := [estimates.names[j] for j in watched if rough[j]]:
        warn(
            f"For {listing(names, 4)}, the approximate moves missed the refitted ones by more "
            "than half, as they can with weak instruments or few clusters. Trust the refitted "
            f"rows only, or give refits={count} to refit all.",
            AssumptionWarning,
        )


def _largest(moves: Floats, errors: Floats) -> Ints:
    """Each coefficient's largest comes before any second largest, and so on."""
    sizes = np.nan_to_num(np.abs(moves))
    ranks = np.argsort(np.argsort(-sizes, axis=0), axis=0).min(axis=1)
    return np.lexsort([-(sizes / np.where(errors > 0, errors, np.inf)).max(axis=1), ranks])


def _rows_of(table: Table, clusters: Clusters, group: int) -> Mask:
    """In the caller's order. A unit that lies wholly in the cluster loses its first rows too."""
    inside, other = clusters.codes[0] == group, (clusters.codes[0] >= 0)
    whole = table.units_with(inside) & ~table.units_with(other & ~inside)
    return table.to_caller(1.0 * (inside | whole[table.unit]), "").to_numpy() == 1
