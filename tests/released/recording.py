"""What release 0.1 answered. `python -m tests.released.recording` ran once, on commit dbbdb07.

Never run it again: the files that it wrote are the promise.
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pycountpanel as cp
from tests.helpers import INDEX, rich_panel

FOLDER = Path(__file__).parents[1] / "samples" / "released"
METHODS = ("onestep", "twostep", "iterated", "cue", "el", "et")
SETS = "qd qdcp qdcn pr prcp prcn qe qecp qecn ex excp excn fdm sa sacp sacn wooldridge"
LAGGED = {"feedback": 1}

# Name -> class, formula, options.
MODELS = {
    **{name: ("CountPanel", "y ~ x", LAGGED | {"moments": name}) for name in SETS.split()},
    "static": ("CountPanel", "y ~ lag(x, 0:1) + g + offset(0.1 * q)", {"collapse": True}),
    "timed": ("CountPanel", "y ~ x", LAGGED | {"time_effects": True, "burn_in": 1}),
    "listed": ("CountPanel", "y ~ x", {"instruments": "gmm(x, 1:) + lag(q)", "constant": False}),
    "paper": ("CountPanel", "y ~ x", {"moments": "sacn", "dispersion": 1.0, "homoskedastic": True}),
    "level": ("IVPoisson", "y ~ x*g", LAGGED | {"time_effects": True}),
    "iv": ("IVPoisson", "y ~ x", {"instruments": "lag(x) + lag(x, 2)", "errors": "multiplicative"}),
    "within": ("WithinPoisson", "y ~ x + q", {"time_effects": True}),
    "wg": ("WithinPoisson", "y ~ x", LAGGED | {"instruments": "x + lag(y) + lag(x)"}),
    "presample": ("PresampleMean", "y ~ x", LAGGED | {"presample_until": 1}),
    "phi": ("FixedEffectsZIP", "visits ~ x | q", {"collapse": True}),
    "psi": ("FixedEffectsZIP", "visits ~ x | q", {"moments": "psi", "time_effects": True}),
    "zip": ("PooledZIP", "visits ~ x + g | q", {}),
    "linear": ("ArellanoBond", "log1p(y) ~ lag(log1p(y), 1) + x", {"time_effects": True}),
}
SAVED = ("timed", "iv", "within", "presample", "phi", "zip", "linear")


def panel():
    return pd.read_csv(FOLDER / "panel.csv")


def build(name, data):
    kind, formula, options = MODELS[name]
    return getattr(cp, kind)(formula, data, index=INDEX, **options)


def fit_options(name):
    variances = [{"vcov": "classical"}, {"vcov": "clustered"}, {"cluster": "state"}]
    if name == "zip":
        return [{}, *variances]
    return [*({"method": method} for method in METHODS), *variances, {"first_weight": "identity"}]


def answers(fit):
    out = {"converged": fit.converged, "names": list(fit.params.index), "dropped": fit.dropped}
    out["counts"] = [fit.nobs, fit.n_units, fit.n_moments]
    if not fit.converged:
        return out
    tests = [fit.j_test(), fit.lr_test(), fit.lm_test(), fit.ar_test(1), fit.ar_test(2)]
    tests.append(fit.wald_test(f"{fit.params.index[0]} = 0.1"))
    numbers = [
        *fit.params,
        *fit.std_errors,
        *(test.stat for test in tests),
        fit.loglik if fit.method == "ml" else 0,
    ]
    numbers += [fit.predict().mean(), *(fit.first_step.params if fit.first_step else ())]
    return out | {"numbers": [None if np.isnan(v) else float(f"{v:.10g}") for v in numbers]}


def signatures():
    """The parameters of every public callable, and None for each other public name."""

    def parameters(value):
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            return None
        if inspect.isclass(value) and issubclass(value, Exception):
            return None
        found = inspect.signature(value).parameters.values()
        return [
            f"{p.kind.name} {p.name}" + f"={p.default!r}" * (p.default is not p.empty)
            for p in found
        ]

    out = {}
    for module in (cp, cp.simulate):
        for name in module.__all__:
            value = getattr(module, name)
            made_by_us = name in ("Result", "Summary", "Bootstrap", "Comparison", "MonteCarlo")
            out[name] = None if made_by_us else parameters(value)
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and not hasattr(Exception, member):
                    out[f"{name}.{member}"] = parameters(getattr(value, member))
    return out


def write_recording(folder, fits):
    for name, content in (("signatures", signatures()), ("answers", fits)):
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in content.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


def record():
    data = rich_panel(250, periods=6, keep=0.88).sort_values(list(INDEX)).round(3)
    rng = np.random.default_rng(1)
    data["g"], data["state"] = rng.choice(list("abc"), len(data)), data.unit // 2
    data["visits"] = rng.poisson(np.exp(1.2 + 0.5 * data.x)) * (
        rng.logistic(size=len(data)) > data.q - 1
    )
    data.loc[data.index[::41], "x"] = np.nan
    data.to_csv(FOLDER / "panel.csv", index=False)
    data = panel()
    fits = {n: [answers(build(n, data).fit(**one)) for one in fit_options(n)] for n in MODELS}
    write_recording(FOLDER, fits)
    for name in SAVED:
        build(name, data).fit().save(FOLDER / f"{name}-v1.json")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record()
