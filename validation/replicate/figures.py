"""The report's figures."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import pycountpanel as cp
from validation.replicate.compare import LIMIT
from validation.replicate.tables import PaperTable

_WINDOWS = {"delta": (-3.0, 4.0), "beta": (-0.7, 1.7)}


def differences(z: pd.Series, path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    ax, grid = figure.subplots(), np.linspace(-6, 6, 200)
    ax.hist(z.clip(-6, 6), bins=48, range=(-6, 6), density=True, label="our figures")
    ax.plot(grid, stats.norm.pdf(grid), color="black", linewidth=1, label="standard normal")
    for edge in (-LIMIT, LIMIT):
        ax.axvline(edge, color="0.5", linestyle=":")
    ax.set_xlabel("ours minus published, in standard errors (cut at 6)")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def box_plot(
    table: PaperTable, runs: Mapping[int, cp.MonteCarlo], parameter: str, path: Path
) -> None:
    name, sign = table.parameters[parameter]
    estimators = [label for label in table.estimators if not label.startswith("ML")]
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    low, high = _WINDOWS[parameter]
    hidden = 0
    for ax, estimator in zip(figure.subplots(1, len(estimators), sharey=True), estimators):
        own = [
            run.draws[(run.draws.estimator == estimator) & (run.draws.parameter == name)]
            for run in runs.values()
        ]
        values = [sign * draws["estimate"] for draws in own]
        hidden += sum(int((~one.between(low, high)).sum()) for one in values)
        ax.boxplot(values, widths=0.6, flierprops={"markersize": 2})
        ax.axhline(sign * table.design.truth[name], color="0.5", linewidth=0.8)
        ax.set(title=estimator, xlabel="N", ylim=(low, high), xticklabels=[f"{n:,}" for n in runs])
    figure.suptitle(
        f"Estimates of {parameter}, T = {table.design.n_periods}, in the stand-in design "
        f"({hidden} lie outside the frame)"
    )
    figure.savefig(path, dpi=110)
