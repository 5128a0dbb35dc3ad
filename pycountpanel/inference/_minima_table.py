"""The table of minima that `model.search` returns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pycountpanel.estimators._methods import Problem
from pycountpanel.estimators._search import distinct_minima, wide_starts
from pycountpanel.moments._concentration import concentration

_COLUMNS = (
    "criterion",
    "first_step_criterion",
    "effective_units",
    "dominated",
    "starts",
    "default",
)


def table_of_minima(
    problem: Problem, method: str, kinds: Sequence[str], count: int, seed: int
) -> pd.DataFrame:
    starts, rows = wide_starts(problem, kinds, problem.starts[0], count, seed), []
    for number, (found, reached) in enumerate(distinct_minima(problem, method, starts)):
        if not found.failure:
            on = concentration(found.moments)
            about = [found.height, (found.first or found).criterion, on.effective]
            about += [on.dominated, reached, not number]
            rows.append([*problem.space.to_public(found.theta), *about])
    table = pd.DataFrame(rows, columns=[*problem.space.names, *_COLUMNS])
    deciding = table.iloc[:, len(kinds) + (method in ("twostep", "iterated"))]
    return table.iloc[np.argsort(deciding.to_numpy(), kind="stable")].reset_index(drop=True)
