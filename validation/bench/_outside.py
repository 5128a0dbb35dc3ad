"""What it costs to get data in: from a file, and from R."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from validation.bench._scale import panel

_ROOT = Path(__file__).parents[2]
# The peak in /proc starts afresh in a new program, where getrusage would inherit the caller's.
_READ = """
import re, sys, time, pandas, pyarrow.csv, pyarrow.compute, pycountpanel
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
read = pycountpanel.read_table if sys.argv[1] == "ours" else pandas.read_csv
before, started = peak(), time.perf_counter()
table = read(sys.argv[2])
print(time.perf_counter() - started, peak() - before)
"""
_IN_PYTHON = """
import sys, time, pycountpanel as cp
make = getattr(cp, sys.argv[2])
for _ in range(4):
    marks = [time.perf_counter()]
    data = cp.read_table(sys.argv[1])
    marks.append(time.perf_counter())
    model = make("y ~ x1 + x2 + x3", data, index=("unit", "period"), feedback=1)
    marks.append(time.perf_counter())
    fit = model.fit()
    marks.append(time.perf_counter())
    str(fit.summary())
    marks.append(time.perf_counter())
    print(*(after - before for before, after in zip(marks, marks[1:])))
"""
_IN_R = """
library(pycountpanel)
given <- commandArgs(TRUE)
make <- get(given[2])
seconds <- function(step) cat(system.time(step)[["elapsed"]], "")
for (turn in 1:4) {
  seconds(d <- as.data.frame(data.table::fread(given[1], nThread = 1)))
  seconds(summary(fit <- make(y ~ x1 + x2 + x3, d, ~ unit + period, feedback = 1)))
}
cat(object.size(fit) / object.size(d))
"""
_STEPS = ("Reading", "The model", "The fit", "The summary")


def _numbers(*command: str | Path, **variables: str) -> list[float]:
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
    return [float(word) for word in done.stdout.split()]


def reading(rounds: int, largest: int) -> pd.DataFrame:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "panel.csv")
        for count in (largest // 10, largest, 4 * largest):
            data = panel(count // 8, 8, 3, 8).round(5)
            data.assign(unit=data.unit.map("F{}".format)).to_csv(file, index=False)
            turns = [
                [_numbers(sys.executable, "-c", _READ, who, file) for who in ("ours", "pandas")]
                for _ in range(min(rounds, 3))
            ]
            (seconds, memory), (their_seconds, their_memory) = np.median(turns, axis=0)
            rows.append(
                {
                    "Rows": f"{count:,}",
                    "read_table, ms": f"{1e3 * seconds:,.0f}",
                    "Times read_csv": f"{seconds / their_seconds:.2f}",
                    "Memory, MB": f"{memory:,.0f}",
                    "Times read_csv ": f"{memory / their_memory:.2f}",
                }
            )
    return pd.DataFrame(rows)


def whole_job(largest: int) -> pd.DataFrame:
    """The first turn pays for imports, and is not counted."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "panel.csv")
        panel(largest // 5, 5, 3, 5).round(5).to_csv(file, index=False)
        install = ["R", "CMD", "INSTALL", "-l", folder, str(_ROOT / "r-bridge")]
        subprocess.run(install, capture_output=True, check=True)
        variables = {"R_LIBS": folder, "RETICULATE_PYTHON": sys.executable}
        for model, in_r in (("CountPanel", "count_panel"), ("DynamicPoisson", "dynamic_poisson")):
            *times, size = _numbers("Rscript", "-e", _IN_R, file, in_r, **variables)
            read, rest = np.median(np.reshape(times, (4, -1))[1:], axis=0)
            times = _numbers(sys.executable, "-c", _IN_PYTHON, file, model)
            steps = np.median(np.reshape(times, (4, -1))[1:], axis=0)
            figures = {
                **dict(zip(_STEPS, steps)),
                "R's reading": read,
                "The rest in R": rest,
                "R over Python, without reading": rest / steps[1:].sum(),
                "With reading": (read + rest) / steps.sum(),
                "R's fit over its data, in size": size,
            }
            rows.append({"Model": model} | {key: f"{one:.2f}" for key, one in figures.items()})
    return pd.DataFrame(rows)
