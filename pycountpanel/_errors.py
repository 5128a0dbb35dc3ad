"""Errors, warnings, and the wording they share."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class CountPanelError(ValueError):
    """Base class of this package's errors."""


class DataError(CountPanelError):
    """The table or file cannot be used as it is."""


class SpecificationError(CountPanelError):
    """The formula or an option cannot be used as it is."""


class MissingDependencyError(CountPanelError, ImportError):
    """An optional package, or R, is not installed."""


class CountPanelWarning(UserWarning):
    """Base class of this package's warnings."""


class AssumptionWarning(CountPanelWarning):
    """An option or instrument contradicts what the moment set assumes."""


class BoundaryWarning(CountPanelWarning):
    """An estimate lies on the edge of its range."""


class CollinearityWarning(CountPanelWarning):
    """A regressor or instrument was dropped because it adds nothing."""


class ConvergenceWarning(CountPanelWarning):
    """The optimiser did not reach a minimum."""


class DataWarning(CountPanelWarning):
    """The data look odd, or were read under an assumption."""


class DominanceWarning(CountPanelWarning):
    """A few units account for most of the moments' variance."""


class ExplosiveFeedbackWarning(CountPanelWarning):
    """The estimated feedback has no stationary solution."""


class SeparationWarning(CountPanelWarning):
    """A regressor predicts zeros perfectly, so its coefficient is infinite."""


class TooManyInstrumentsWarning(CountPanelWarning):
    """The covariance of the moments cannot be estimated from so few units."""


_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
# `warnings.catch_warnings` is not safe in threads, and workers may be threads.
_silent = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep this package's warnings out of the console. Results still record them."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(message: str, category: type[CountPanelWarning]) -> None:
    """Warn, pointing at the first line outside this package."""
    if _silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else the known names."""
    lowered = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    if nearest:
        return f"Did you mean {lowered[nearest[0]]!r}?"
    return f"The choices are {listing(lowered.values(), 20)}."


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SpecificationError(f"{option}={value!r} is unknown. Use {listing(choices, 20)}.")


def check_count(option: str, value: object, least: int = 0, *, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SpecificationError(f"{option} must be a whole number from {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise SpecificationError(f"{option} is {int(value):,}, and the limit is {most:,}.")


def check_flags(**flags: object) -> None:
    """Refuse, for instance, the text "False", which Python would take as true."""
    for option, value in flags.items():
        if value not in (True, False):
            raise SpecificationError(f"{option} must be True or False, not {value!r}.")


def check_level(level: float) -> None:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise SpecificationError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
