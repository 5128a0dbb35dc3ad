"""What release 0.2 answered. `python -m tests.released.recording_0_2` ran once, on commit 53e576d.

Never run it again: the files that it wrote are the promise.
"""

import json
import warnings

import numpy as np

import pycountpanel as cp
from tests.helpers import INDEX
from tests.released import recording

FOLDER = recording.FOLDER / "0.2"
LAGGED, TIMED = recording.LAGGED, {"time_effects": True}
CONDITIONAL = {"moments": "conditional"}

# Name -> class, formula, options.
MODELS = {
    **recording.MODELS,
    "dynamic": ("DynamicPoisson", "y ~ x + q", {"exogenous": "q"}),
    "dynamic-timed": ("DynamicPoisson", "y ~ x", TIMED | {"extra_instruments": "q"}),
    "adjacent": ("FixedEffectsZIP", "visits ~ x | q", CONDITIONAL),
    "all-pairs": ("FixedEffectsZIP", "visits ~ x | q", CONDITIONAL | TIMED | {"pairs": "all"}),
    "unit-alone": ("WithinPoisson", "y ~ x + g", {"index": "unit"}),
    "cross-section": ("IVPoisson", "y ~ poly(x, 2) + g + offset(log(size))", {"index": None}),
    "cubic": ("IVPoisson", "y ~ x + year + I(year**2) + I(year**3)", {}),
    "separated": ("WithinPoisson", "y ~ x + closed", {}),
    "weighted-qd": ("CountPanel", "y ~ x", LAGGED | {"moments": "pr", "weights": "size"}),
    "weighted-level": ("IVPoisson", "y ~ x + q", {"weights": "precision"}),
    "weighted-zip": ("PooledZIP", "visits ~ x | q", {"weights": "precision"}),
    "weighted-linear": ("ArellanoBond", "y ~ lag(y, 1) + x", {"weights": "size"}),
    "late-qd": ("CountPanel", "y ~ x", LAGGED | {"moments": "wooldridge", "subset": "late"}),
    "late-level": ("IVPoisson", "y ~ x + g", {"subset": "late"}),
    "half-qd": ("CountPanel", "y ~ x", LAGGED | {"subset": "half"}),
}
SAVED = (
    *("dynamic", "dynamic-timed", "adjacent", "unit-alone", "cubic", "separated", "timed"),
    *("weighted-qd", "weighted-zip", "late-level", "half-qd", "presample", "psi", "linear"),
)


def panel():
    data = recording.panel()
    return data.assign(
        year=data.period + 2001,
        size=1 + data.unit % 3,
        precision=1 + (data.unit + data.period) % 4 / 2,
        late=data.period > 1,
        half=data.unit % 2 == 0,
        closed=(data.y == 0) & (data.unit % 3 == 0),
    )


def build(name, data):
    kind, formula, options = MODELS[name]
    return getattr(cp, kind)(formula, data, **{"index": INDEX, **options})


def fit_options(name):
    kind, _, options = MODELS[name]
    common = [{}, {"cluster": "state", "small_sample": True}]
    if kind == "PooledZIP":
        return [*common, {"vcov": "ml"}, {"cluster": ["unit", "period"]}]
    more = [{"method": "cue"}, {"method": "onestep"}]
    if "weights" not in options:
        more.append({"first_weight": "scaled"})
    if kind in ("IVPoisson", "WithinPoisson"):
        more.append({"method": "onestep", "cluster": ["unit", "period"]})
    return common + more


def answers(fit):
    """Those of release 0.1, and what 0.2 added."""
    out = recording.answers(fit) | {"kinds": json.loads(fit.to_json())["note_kinds"]}
    if not fit.converged:
        return out
    effects = fit.elasticities()
    numbers = [fit.rank_test().stat, fit.effective_units, fit.loglik, fit.aic]
    numbers += [fit.resid.abs().mean(), fit.equidispersion_test().stat]
    numbers += [*effects.estimate, *effects.std_error]
    more = [None if v is None or np.isnan(v) else float(f"{v:.10g}") for v in numbers]
    return out | {"numbers": out["numbers"] + more}


def record():
    FOLDER.mkdir()
    data = panel()
    fits = {n: [answers(build(n, data).fit(**one)) for one in fit_options(n)] for n in MODELS}
    recording.write_recording(FOLDER, fits)
    for name in SAVED:
        build(name, data).fit().save(FOLDER / f"{name}-v2.json")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record()
