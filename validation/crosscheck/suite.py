"""Fit cases in both languages, and compare every number."""

import json
import math
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pycountpanel
from pycountpanel._errors import silenced
from pycountpanel.results._crosscheck import tolerance
from validation.crosscheck.cases import Case, table

R_CODE = Path(pycountpanel.__file__).parent / "rengine" / "r"
_KINDS = {"estimate": "estimate", "robust": "robust s.e.", "classical": "classical s.e."}


def fit_in_r(cases: Sequence[Case]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = {name: f"{j}.csv" for j, name in enumerate({case.data for case in cases})}
        for name, file in files.items():
            table(name).to_csv(folder / file, index=False)
        (folder / "cases.json").write_text(
            json.dumps([c.r | {"table": files[c.data]} for c in cases])
        )
        subprocess.run(["Rscript", Path(__file__).with_name("run.R"), folder, R_CODE], check=True)
        return list(json.loads((folder / "results.json").read_text()))


def compare(case: Case, r: dict[str, Any]) -> pd.DataFrame:
    """A row per number. A fit that fails on either side is a miss."""
    with silenced():
        fit, classical = case.fit("robust"), case.fit("classical")
    rows = [("converged", float(fit.converged), float(r.get("converged", [False])[0]))]
    ours = {"estimate": fit.params, "robust": fit.std_errors, "classical": classical.std_errors}
    for key in (key for key in _KINDS if key in r):
        theirs = np.array(r[key], dtype=float)
        theirs = theirs if len(theirs) == len(ours[key]) else np.full(len(ours[key]), np.nan)
        rows += [(f"{_KINDS[key]}: {n}", v, t) for (n, v), t in zip(ours[key].items(), theirs)]
    tests = {"J": fit.j_test(), "LR": fit.lr_test(), "M1": fit.ar_test(1), "M2": fit.ar_test(2)}
    statistics = {name: test.stat for name, test in tests.items() if not test.reason}
    statistics |= {} if fit.loglik is None else {"log-likelihood": fit.loglik}
    for name, value in r.get("statistics", {}).items():
        if name in statistics and value:
            rows.append((name, statistics[name], math.nan if value[0] is None else value[0]))
    result = pd.DataFrame(rows, columns=["quantity", "python", "r"])
    result["difference"] = (result["python"] - result["r"]).abs()
    # Coefficients and errors must agree absolutely; a statistic, in proportion to its size.
    size = result["python"].abs().clip(lower=1.0).where(result["quantity"].isin(statistics), 1.0)
    result["tolerance"] = tolerance(case.method) * size
    result["passed"] = (result["difference"] <= result["tolerance"]) & fit.converged
    about = {"case": case.name, "data": case.data, "peer": case.r["fitter"]}
    return result.assign(**about, error=r.get("error", [""])[0])


def run(cases: Sequence[Case]) -> pd.DataFrame:
    return pd.concat(map(compare, cases, fit_in_r(cases)), ignore_index=True)
