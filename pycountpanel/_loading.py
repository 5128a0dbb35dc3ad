"""Open what was saved: a result's file, or a Monte Carlo run's folder."""

import os
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from pycountpanel._errors import DataError, silenced
from pycountpanel.models._catalogue import MODELS
from pycountpanel.results._result import Result
from pycountpanel.results._storage import Stored
from pycountpanel.simulate._outcomes import MonteCarlo
from pycountpanel.simulate._store import Store
from pycountpanel.storage._documents import read_json


def load(path: str | os.PathLike[str], data: Any = None) -> Any:
    """The `Result` that `save` wrote, or the `MonteCarlo` in a run's folder.

    A saved result holds its estimates and tests. Give the `data` that it was fitted to, and it can
    also predict, bootstrap and compute robust sets.
    """
    if Path(path).expanduser().is_dir():
        store = Store(path)
        return MonteCarlo(store.settings(), store.replications())
    return restore(read_json(path), path, data)


def restore(document: Any, source: object, data: Any = None) -> Result:
    stored = Stored(document, source)
    if data is None:
        return Result(stored)
    about, estimates = stored.description, stored.estimates
    if not isinstance(about.model, str) or about.model not in MODELS:
        raise DataError(f"{source} names the unknown model {about.model!r}.")
    try:
        signature(MODELS[about.model]).bind(about.formula, data, **about.options)
    except TypeError as error:
        raise DataError(f"{source} is damaged: {error}.") from None
    with silenced():
        model = MODELS[about.model](about.formula, data, **about.options)
        if model._prepared.data_hash != stored.data_hash:
            raise DataError(
                f"These are not the data that {source} was fitted to: the hash differs."
            )
        options = replace(estimates.options, engine="python")
        if stored.version == 1 and options.uses_information:
            options = replace(options, cluster=None)  # release 0.1 ignored it there
        fit = model._prepared.fit(options)
    if list(fit.params.index) != estimates.names:
        raise DataError(
            f"Refitting gives other coefficients than {source} holds. Load it without data to see "
            "the saved ones."
        )
    if not estimates.failure:
        allowed = 1e-3 * np.sqrt(np.abs(estimates.cov.diagonal())) + 1e-6 * np.abs(estimates.theta)
        if (np.abs(fit.params.to_numpy() - estimates.theta) > allowed).any():
            raise DataError(
                f"Refitting gives other estimates than {source} holds. Load it without data to see "
                "the saved ones."
            )
    return Result(stored, fit._live)
