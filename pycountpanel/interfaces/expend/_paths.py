"""The files that a run file reads and writes."""

import os
import re
from pathlib import Path, PureWindowsPath

from pycountpanel._errors import DataError, DataWarning, listing, warn
from pycountpanel.files._read import SUFFIXES
from pycountpanel.interfaces.expend._runfile import RunFile


def _beside(run: RunFile, written: str) -> Path:
    """A path from the run file. One whose folder is not here is looked for next to the run file."""
    path = run.path.parent / re.sub(r"\\+", "/", written)
    return path if path.parent.is_dir() else run.path.parent / PureWindowsPath(written).name


def _real(path: Path) -> Path | None:
    """None if it is absent, or a link that is broken or loops."""
    try:
        return path.resolve(strict=True)
    except (OSError, RuntimeError):
        return None


def confined(run: RunFile, written: str) -> Path:
    """A path to write. A stranger's run file must not reach beyond its own folder.

    It is absolute and free of links, so the path that is checked is the one that is written.
    """
    folder, wanted = run.path.parent.resolve(), _beside(run, written)
    parent = _real(wanted.parent)
    path = (parent or folder) / wanted.name
    if not path.is_relative_to(folder):
        path = folder / wanted.name
        warn(f"{written} is outside the run file's folder, so {path} is written.", DataWarning)
    real = _real(path) if os.path.lexists(path) else path
    if real is None or not real.is_relative_to(folder):
        raise DataError(f"{path} leads out of the run file's folder, so it is not written.")
    return real


def _files_named(wanted: Path) -> list[Path]:
    stem = wanted.name.lower().removesuffix(".dat")
    names = {stem, *(stem + suffix for suffix in (*SUFFIXES, ".dht"))}
    return sorted(f for f in wanted.parent.iterdir() if f.name.lower() in names and f.is_file())


def named_inputs(run: RunFile) -> list[Path]:
    """Every file that the run file could mean, though a flag or an export may stand in for it."""
    words = (word for key in ("dataset", "auxset") for word in run.settings.get(key, (0, []))[1])
    return [file for word in words for file in _files_named(_beside(run, word))]


def find_table(run: RunFile, setting: str, flag: str) -> Path:
    wanted = _beside(run, run.words(setting, 1)[0])
    found = [file for file in _files_named(wanted) if file.suffix.lower() != ".dht"]
    # An export usually lies beside the Gauss data set that it came from.
    found = [file for file in found if file.suffix.lower() != ".dat"] or found
    if len(found) != 1:
        fault = f"could be any of {listing(f.name for f in found)}" if found else "was not found"
        raise run.error(setting, f"names {wanted}, which {fault}. Give the file with {flag}.")
    return found[0]
