"""Late imports of optional packages."""

import importlib
from typing import Any

from pycountpanel._errors import MissingDependencyError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{purpose} needs the package {module.partition('.')[0]} ({error}). "
            f'In the pycountpanel checkout, run: pip install ".[{extra}]"'
        ) from error
