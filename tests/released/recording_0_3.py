"""What release 0.3 answered, where it differs from 0.2 or is new.

`python -m tests.released.recording_0_3` ran once. Never run it again: its files are the promise.
"""

import warnings

import pycountpanel as cp
from tests.helpers import INDEX
from tests.released import recording, recording_0_2

FOLDER = recording.FOLDER / "0.3"
TIMED = {"time_effects": True}

# Name -> class, formula, options.
MODELS = {
    **{name: recording_0_2.MODELS[name] for name in ("dynamic", "dynamic-timed", "adjacent")},
    "endogenous": ("DynamicPoisson", "y ~ x + q", {"endogenous": "x", "weights": "size"}),
    "grouped": ("DynamicPoisson", "y ~ x | state^period", {"exogenous": "x"}),
    "absorbed": ("WithinPoisson", "y ~ x + g | state^period", {}),
    "absorbed-level": ("IVPoisson", "y ~ x + q | state + period", {"weights": "precision"}),
    "hurdle": ("FixedEffectsHurdle", "visits ~ x | q", TIMED),
    "negbin": ("PooledZIP", "visits ~ x | q", {"distribution": "negbin"}),
}
FITS = ({}, {"cluster": "state", "small_sample": True})


def build(name):
    kind, formula, options = MODELS[name]
    return getattr(cp, kind)(formula, recording_0_2.panel(), index=INDEX, **options)


def answers(name):
    return [recording_0_2.answers(build(name).fit(**options)) for options in FITS]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    recording.write_recording(FOLDER, {name: answers(name) for name in MODELS})
    for name in MODELS:
        build(name).fit().save(FOLDER / f"{name}-v3.json")
