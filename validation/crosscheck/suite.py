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
_VARIANCES = ("robust", "classical", "clustered", "ml")


def fit_in_r(cases: Sequence[Case]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = {name: f"{j}.csv" for j, name in enumerate({case.data for case in cases})}
        for name, file in files.items():
            table(name).to_csv(folder / file, index=False)
        (folder / "cases.json").write_text(
            json.dumps([c.r | {"table": files[c.data], "label": c.name} for c in cases])
        )
        subprocess.run(["Rscript", Path(__file__).with_name("run.R"), folder, R_CODE], check=True)
        return list(json.loads((folder / "results.json").read_text()))


def _statistics(fit: pycountpanel.Result, case: Case) -> dict[str, float]:
    tests = {"J": fit.j_test(), "LR": fit.lr_test(), "M1": fit.ar_test(1), "M2": fit.ar_test(2)}
    if "start" in case.r:
        null = [*case.r["start"], *[0.0] * len(fit.params)][: len(fit.params)]
        wald = fit.wald_test([f"{name} = {value}" for name, value in zip(fit.params.index, null)])
        tests |= {"Wald": wald, "S": fit.s_test(null), "K": fit.k_test(null)}
    found = {name: test.stat for name, test in tests.items() if not test.reason}
    return found | ({} if fit.loglik is None else {"log-likelihood": fit.loglik})


def compare(case: Case, r: dict[str, Any]) -> pd.DataFrame:
    """A row per number. A fit that fails on either side is a miss."""
    with silenced():
        fit = case.fit("robust")
        ours = {"estimate": fit.params}
        ours |= {kind: case.fit(kind).std_errors for kind in _VARIANCES if r.get(kind)}
        statistics = _statistics(fit, case)
    rows = [("converged", float(fit.converged), float(r.get("converged", [False])[0]))]
    for key in (key for key in ours if key in r):
        theirs, kind = np.array(r[key], dtype=float), key + " s.e." * (key != "estimate")
        theirs = theirs if len(theirs) == len(ours[key]) else np.full(len(ours[key]), np.nan)
        rows += [(f"{kind}: {n}", v, t) for (n, v), t in zip(ours[key].items(), theirs)]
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
