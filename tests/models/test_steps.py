"""Every route to an estimate goes through the same checks."""

import json
import subprocess
import sys

import numpy as np

import pycountpanel as cp
from pycountpanel.estimators._methods import solve
from tests.helpers import INDEX, qd, quiet


@quiet
def test_the_first_step_and_the_bootstrap_get_the_saturation_check():
    def saturated(data, delta):
        change = data.groupby("unit").w.diff().abs()[data.y + data.groupby("unit").y.shift() > 1]
        return (change * abs(delta) > 2 * np.arctanh(0.99)).mean() > 0.5

    vetoed = 0
    for seed in range(12):
        data = cp.simulate.ZeroInflated(150, delta=6.0).draw(seed)
        fit = cp.FixedEffectsZIP("y ~ x | w", data, index=INDEX, collapse=True).fit()
        first = fit.first_step
        assert not (first.converged and saturated(data, first.params["zero_w"]))
        assert first.converged == (not solve(fit._fit.problem, "onestep").failure)
        vetoed += "saturated" in first.message
        if fit.converged:
            draws = fit.bootstrap(20, progress=False).draws["zero_w"]
            assert not any(saturated(data, delta) for delta in draws)
    assert vetoed


@quiet
def test_failures_and_notes_keep_their_kinds(panel, tmp_path):
    qd(panel[panel.unit < 20]).fit(start=[0, 1e4]).save(tmp_path / "fit.json")
    document = json.loads((tmp_path / "fit.json").read_text())
    assert document["optimiser"]["kind"] == "undefined"
    assert document["note_kinds"] == ["few groups"]


def test_importing_allocates_no_large_block():
    code = (
        "import tracemalloc, numpy, scipy.linalg, scipy.special, pandas, formulaic, pycountpanel\n"
        "tracemalloc.start(); pycountpanel.CountPanel; print(tracemalloc.get_traced_memory()[1])"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 2e7
