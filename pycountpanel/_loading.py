"""Open what was saved: a result's file, or a Monte Carlo run's folder."""

import os
import re
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

from pycountpanel._errors import DataError, DataWarning, SpecificationError, silenced, warn
from pycountpanel._findings import Note
from pycountpanel._version import __version__
from pycountpanel.models._catalogue import MODELS
from pycountpanel.models._prepared import Prepared
from pycountpanel.results._result import Result
from pycountpanel.results._storage import Stored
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


def restore(document: Any, source: object, data: Any = None, *, everything: bool = True) -> Result:
    """`everything` compares the tests too, which can cost more than the refit."""
    stored = Stored(document, source)
    if data is None:
        return Result(stored)
    release = stored.versions["pycountpanel"]
    earlier = _parts(release) < _parts(__version__)
    try:
        check = verify(stored, source, data, everything=everything)
    except SpecificationError as error:
        if not earlier:
            raise
        _note(stored, f"Release {release} saved this result, and it cannot be refitted: {error}")
        return Result(stored)
    if not check.agrees:
        if not earlier:
            raise DataError(
                f"{source} differs from its refit in {check.differences}. Load it without data to "
                "see the saved numbers."
            )
        _note(
            stored,
            f"This result, saved by release {release}, differs from its refit in "
            f"{check.differences}. The page on upgrading lists the results that were corrected "
            "since; if this is not one of them, the file was changed. The saved numbers are "
            "shown, and verification.refit has the new ones.",
        )
    same_names = list(check.refit.params.index) == stored.estimates.names
    return Result(stored, check.refit._live if same_names else None, check)


def _parts(release: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d{1,9}", release)[:3]]


def _note(stored: Stored, text: str) -> None:
    warn(text, DataWarning)
    notes = [Note("differs from refit", text), *stored.estimates.notes]
    stored.estimates = replace(stored.estimates, notes=notes)


def _has_the_saved_data(model: Prepared, stored: Stored) -> bool:
    if (same := model.data_hash == stored.data_hash) or stored.version > 1:
        return same
    steps = steps_as_first_counted(model.table)
    return model.table.digest(model.columns_read, steps) == stored.data_hash


def verify(
    stored: Stored, source: object, data: Any, engine: str = "python", *, everything: bool = True
) -> Verification:
    about, options = stored.description, replace(stored.options_in_effect, engine=engine)
    if about.model not in MODELS:
        raise DataError(f"{source} names the unknown model {about.model!r}.")
    try:
        signature(MODELS[about.model]).bind(about.formula, data, **about.options)
    except TypeError as error:
        raise DataError(f"{source} is damaged: {error}.") from None
    with silenced():
        model = MODELS[about.model](about.formula, data, **about.options)
        if not _has_the_saved_data(model._prepared, stored):
            raise DataError(
                f"These are not the data that {source} was fitted to: the hash differs."
            )
        refit = model._prepared.fit(options)
        return Verification(compare_numbers(stored, refit._live, everything=everything), refit)
