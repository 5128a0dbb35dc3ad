"""Put each published figure beside ours."""

import math

import pandas as pd

import pycountpanel as cp
from validation.replicate.tables import PaperTable, published

LIMIT = 3.5
# The first replications of these cells are kept, so that the tests can detect any drift.
SLICE_REPLICATIONS = 10
_OURS = {"bias": "bias", "rmse": "rmse", "mcsd": "sd", "mcmse": "mean_se", "sargan": "mean_j"}


def compare(table: PaperTable, n: int, run: cp.MonteCarlo) -> pd.DataFrame:
    figures, summary = published(), run.summary()
    figures = figures[(figures["table"] == table.key) & (figures["n"] == n)]
    usual_df = run.draws.groupby("estimator")["j_df"].median()
    rows = []
    for figure in figures.itertuples(index=False):
        name, sign = table.parameters[figure.parameter or "beta"]
        ours = summary.loc[figure.estimator, name]
        if figure.statistic == "df":
            value, error = usual_df[figure.estimator], 0.0
            z = 0.0 if value == figure.value else math.inf
        else:
            column = _OURS[figure.statistic]
            value = ours[column] * (sign if column == "bias" else 1)
            # The paper's noise is ours, scaled to its replications; its rounding is uniform.
            noise = ours[f"{column}_mcse"] ** 2 * (1 + ours["used"] / table.paper_replications)
            rounding = 10.0 ** -(2 if column == "mean_j" else table.decimals)
            error = math.sqrt(noise + rounding**2 / 12)
            z = (value - figure.value) / error
        rows.append((*figure, value, error, z, int(ours["failed"])))
    columns = [*figures.columns.drop("value"), "published", "ours", "std_error", "z", "discarded"]
    return pd.DataFrame(rows, columns=columns)


def first_replications(table: PaperTable, n: int, run: cp.MonteCarlo) -> pd.DataFrame:
    draws = run.draws[run.draws["replication"] < SLICE_REPLICATIONS]
    means = draws.groupby(["estimator", "parameter"], sort=False)[["estimate", "std_error"]].mean()
    return means.reset_index().assign(table=table.key, n=n)
