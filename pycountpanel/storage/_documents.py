"""Versioned JSON documents: strict JSON, with NaN as null and infinities as text."""

import json
import math
import os
import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from pycountpanel._errors import DataError
from pycountpanel._version import __version__
from pycountpanel.storage._size import check_size


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value if value is None or isinstance(value, str | int | float) else str(value)


def number(value: Any) -> float:
    """Undo `plain` for one number."""
    return math.nan if value is None else float(value)


def dumps(document: Any, indent: int | None = 1) -> str:
    return json.dumps(plain(document), indent=indent, ensure_ascii=False, allow_nan=False) + "\n"


def read_json(path: str | os.PathLike[str], max_gb: float = 1.0) -> Any:
    file = Path(path).expanduser()
    if file.exists() and not file.is_file():
        raise DataError(f"{path} is not a file.")
    check_size(path, file.stat().st_size, max_gb)
    content = file.read_bytes()
    # Parsed, each item takes some tens of bytes, however short its text.
    check_size(path, len(content) + 32 * sum(map(content.count, b",[{")), max_gb)
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged, or was not saved by pycountpanel: {error}") from None


def check_format(document: Any, source: object, name: str, newest: int) -> None:
    if not isinstance(document, dict) or document.get("format") != name:
        raise DataError(f"{source} is not in the format {name}.")
    version = document.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise DataError(
            f"{source} has format version {version}, and this pycountpanel reads up to {newest}. "
            "Upgrade pycountpanel."
        )


@cache
def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "formulaic")}
    return {"pycountpanel": __version__, "python": platform.python_version(), **found}
