"""Open what was saved: a result's file, or a Monte Carlo run's folder."""

import os
import re
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from pycountpanel._errors import DataError, DataWarning, SpecificationError, silenced, warn
from pycountpanel._findings import Note
from pycountpanel._version import __version__
from pycountpanel.models._base._model import Model
from pycountpanel.models._catalogue import MODELS, traits_of
from pycountpanel.results._record import Record
from pycountpanel.results._result import Result
from pycountpanel.results._storage import options_in_effect, read_record, version_of
from pycountpanel.results._verification import Verification, compare_numbers
from pycountpanel.results._version_one import steps_as_first_counted
from pycountpanel.simulate._outcomes import MonteCarlo
from pycountpanel.simulate._store import Store
from pycountpanel.storage._documents import read_json
from pycountpanel.storage._size import check_size


def load(path: str | os.PathLike[str], data: Any = None, *, max_gb: float = 1.0) -> Any:
    """The `Result` that `save` wrote, or the `MonteCarlo` in a run's folder.

    A saved result holds its estimates and tests. Give the `data` that it was fitted to, and it is
    checked against a refit, and can also predict, bootstrap and compute robust sets. What
    unpacks to more than `max_gb` is refused.
    """
    if Path(path).expanduser().is_dir():
        store = Store(path)
        check_size(
            path,
            sum(file.stat().st_size for file in Path(path).expanduser().glob("*.json")),
            max_gb,
        )
        return MonteCarlo(store.settings(), store.replications())
    return restore(read_json(path, max_gb), path, data)


def open_record(document: Any, source: object) -> Record:
    return read_record(document, source, traits_of)


def restore(document: Any, source: object, data: Any = None, *, everything: bool = True) -> Result:
    """`everything` compares the tests too, which can cost more than the refit."""
    saved = open_record(document, source)
    if data is None:
        return Result(saved)
    release = saved.versions["pycountpanel"]
    earlier = _parts(release) < _parts(__version__)
    try:
        check = verify(saved, source, data, everything=everything)
    except SpecificationError as error:
        if not earlier:
            raise
        return Result(
            _noted(
                saved, f"Release {release} saved this result, and it cannot be refitted: {error}"
            )
        )
    refit: Result = check.refit
    if not check.agrees:
        if not earlier:
            raise DataError(
                f"{source} differs from its refit in {check.differences}. Load it without data to "
                "see the saved numbers."
            )
        saved = _noted(
            saved,
            f"This result, saved by release {release}, differs from its refit in "
            f"{check.differences}. The page on upgrading lists the results that were corrected "
            "since; if this is not one of them, the file was changed. The saved numbers are "
            "shown, and verification.refit has the new ones.",
        )
    if refit._estimates.names != saved.estimates.names:
        return Result(saved, check=check)
    return Result(_completed(saved, refit._record), refit._model, refit._fit, check)


def _completed(saved: Record, refit: Record) -> Record:
    """With what its version of the format did not save."""
    own, new = saved.estimates, refit.estimates
    if version_of(saved) < 3 and np.allclose(
        own.theta, new.theta, 1e-6, 1e-3 * np.nan_to_num(new.errors)
    ):
        own = replace(own, restated=new.restated)
    if saved.mean_effects is None and version_of(saved) < 3:
        saved = replace(saved, mean_effects=refit.mean_effects)
    if version_of(saved) == 2:
        switches = {(s.variable, s.lag) for s in refit.slopes if s.is_switch}
        slopes = [replace(s, is_switch=(s.variable, s.lag) in switches) for s in saved.slopes]
        saved = replace(saved, slopes=slopes)
    if version_of(saved) < 2:
        own = replace(own, effective_units=new.effective_units)
        saved = replace(saved, slopes=refit.slopes, likelihood=saved.likelihood or refit.likelihood)
    first = saved.first_step and refit.first_step and _completed(saved.first_step, refit.first_step)
    return replace(saved, estimates=own, first_step=first or saved.first_step)


def _parts(release: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d{1,9}", release)[:3]]


def _noted(saved: Record, text: str) -> Record:
    warn(text, DataWarning)
    notes = [Note("differs from refit", text), *saved.estimates.notes]
    return replace(saved, estimates=replace(saved.estimates, notes=notes))


def _has_the_saved_data(model: Model, saved: Record) -> bool:
    table, columns, version = model._table, model._columns_read, version_of(saved)
    if version < 3 and model._sample.removed:
        table = table.whole()  # the hash then covered the rows that the fit cannot read
    if (same := table.digest(columns) == saved.data_hash) or version > 1:
        return same
    return table.digest(columns, steps_as_first_counted(table)) == saved.data_hash


def verify(
    saved: Record, source: object, data: Any, engine: str = "python", *, everything: bool = True
) -> Verification:
    about, options = saved.description, replace(options_in_effect(saved), engine=engine)
    if about.model not in MODELS:
        raise DataError(f"{source} names the unknown model {about.model!r}.")
    try:
        signature(MODELS[about.model]).bind(about.formula, data, **about.options)
    except TypeError as error:
        raise DataError(f"{source} is damaged: {error}.") from None
    with silenced():
        model = MODELS[about.model](about.formula, data, **about.options)
        if not _has_the_saved_data(model, saved):
            raise DataError(
                f"These are not the data that {source} was fitted to: the hash differs."
            )
        refit = model._fit(options)
        return Verification(compare_numbers(saved, refit._record, everything=everything), refit)
