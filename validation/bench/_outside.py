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
import sys, time, pandas, pycountpanel as cp
data = pandas.read_csv(sys.argv[1])
for _ in range(4):
    started = time.perf_counter()
    model = cp.CountPanel("y ~ x1 + x2 + x3", data, index=("unit", "period"), feedback=1)
    str(model.fit().summary())
    print(time.perf_counter() - started)
"""
_IN_R = """
d <- as.data.frame(data.table::fread(commandArgs(TRUE)))
library(pycountpanel)
for (turn in 1:4) {
  took <- system.time(summary(fit <- count_panel(y ~ x1 + x2 + x3, d, ~ unit + period, 1)))
  cat(took[["elapsed"]], "")
}
cat(object.size(fit) / object.size(d))
"""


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


def from_r(largest: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "panel.csv")
        panel(largest // 5, 5, 3, 5).to_csv(file, index=False)
        install = ["R", "CMD", "INSTALL", "-l", folder, str(_ROOT / "r-bridge")]
        subprocess.run(install, capture_output=True, check=True)
        variables = {"R_LIBS": folder, "RETICULATE_PYTHON": sys.executable}
        *in_r, size = _numbers("Rscript", "-e", _IN_R, file, **variables)
        in_python = _numbers(sys.executable, "-c", _IN_PYTHON, file)
    ours, theirs = np.median(in_r[1:]), np.median(in_python[1:])
    row = {"Rows": f"{largest:,}", "R, s": f"{ours:.2f}", "Python, s": f"{theirs:.2f}"}
    return pd.DataFrame([row | {"Ratio": f"{ours / theirs:.2f}", "Fit over data": f"{size:.2f}"}])
