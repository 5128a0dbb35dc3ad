"""R's data files. rdata parses them, and only the chosen data frame is converted."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dateutil.tz import gettz, tzlocal

from pycountpanel._errors import DataWarning, warn
from pycountpanel.files._dates import times_of
from pycountpanel.files._encoding import as_windows, warn_of_guess
from pycountpanel.files._r_parser import parse
from pycountpanel.files._source import Source

_Text = Callable[[Any], Any]
_MARKED_LATIN, _MARKED_UNICODE = 1 << 2, 1 << 3


class _Decoder:
    """R marks a text as Latin-1 or UTF-8, or leaves it in the encoding of its author's locale."""

    def __init__(self, given: str | None, native: str | None) -> None:
        self._given, self._native, self.guessed = given, native, False

    def __call__(self, node: Any) -> str | None:
        if (content := node.value) is None:
            return None
        if node.info.gp & _MARKED_LATIN:
            return as_windows(content)  # as R itself converts it
        is_unicode = node.info.gp & _MARKED_UNICODE
        if self._given and not is_unicode:
            return str(content.decode(self._given))
        for encoding in ("utf-8" if is_unicode else self._native or "utf-8", "utf-8"):
            with suppress(UnicodeError, LookupError):
                return str(content.decode(encoding))
        self.guessed = True
        return as_windows(content)


def read_r(source: Source, encoding: str | None) -> pd.DataFrame:
    parsed = parse(source)
    text = _Decoder(encoding, parsed.extra.encoding)
    root = parsed.object
    if _is_frame(root, text):
        objects = {source.sheet or "": root}
    else:
        objects = dict(_members(root, text) if _type(root) == "VEC" else _pairs(root))
    frames = {name: value for name, value in objects.items() if _is_frame(value, text)}
    columns = list(_columns(source.choose(frames, "data frame"), text, ""))
    if text.guessed:
        warn_of_guess(source.given)
    table = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    return table.set_axis([name for name, _ in columns], axis=1)


def _type(node: Any) -> str:
    return "" if node is None else str(node.info.type.name)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    while _type(node) == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _attribute(node: Any, name: str, text: _Text) -> list[Any]:
    found: Any = dict(_pairs(node.attributes)).get(name)
    if _type(found) == "STR":
        return [text(one) for one in found.value]
    return [] if found is None else list(found.value)


def _members(node: Any, text: _Text) -> Iterator[tuple[str, Any]]:
    return zip(map(str, _attribute(node, "names", text)), node.value)


def _is_frame(node: Any, text: _Text) -> bool:
    return _type(node) == "VEC" and "data.frame" in _attribute(node, "class", text)


def _columns(frame: Any, text: _Text, prefix: str) -> Iterator[tuple[str, Any]]:
    """A matrix or a frame inside the frame gives columns such as m.1, as R prints them."""
    for name, node in _members(frame, text):
        name = prefix + name
        if _is_frame(node, text):
            yield from _columns(node, text, name + ".")
        elif _type(node) not in ("LGL", "INT", "REAL", "STR"):
            warn(f"The column {name} is not a plain vector, and was left out.", DataWarning)
        elif (width := int(np.prod(_attribute(node, "dim", text)[1:]))) == 1:
            yield name, _vector(node, name, text)
        else:
            labels = (_attribute(node, "dimnames", text) or [None])[-1]
            known = _type(labels) == "STR" and len(labels.value) == width
            suffixes = map(text, labels.value) if known else range(1, width + 1)
            values = np.asarray(_vector(node, name, text)).reshape(width, -1)
            yield from ((f"{name}.{suffix}", one) for suffix, one in zip(suffixes, values))


def _vector(node: Any, name: str, text: _Text) -> Any:
    attribute = partial(_attribute, node, text=text)
    classes, kind = attribute("class"), _type(node)
    if kind == "STR":
        words = pd.Series([text(one) for one in node.value])
        return words.where(~words.isin(attribute("na_values")))
    if "integer64" in classes:
        whole = np.asarray(node.value, dtype=float).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
    values = np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN
    if "factor" in classes:
        levels = ["<NA>" if level is None else level for level in attribute("levels")]
        codes = np.nan_to_num(values).astype(int) - 1
        return pd.Categorical.from_codes(codes, levels, "ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        if "Date" in classes:
            return _times(86400 * values, name, "UTC")
        return _times(values, name, (attribute("tzone") or [""])[0])
    low, high = attribute("na_range") or (np.nan, np.nan)
    values[np.isin(values, attribute("na_values")) | ((low <= values) & (values <= high))] = np.nan
    return values if kind == "REAL" else pd.array(values, "Int32" if kind == "INT" else "boolean")


def _times(seconds: Any, name: str, zone: str | None) -> Any:
    """As a clock in the column's own time zone shows them; without one, as R would here."""
    times = times_of(seconds, name)
    if not zone and not np.nan_to_num(seconds % 86400).any():
        zone = "UTC"  # as.POSIXct() of a date gives these
    try:
        # Unlike tzlocal, gettz knows the offsets of past years.
        times = times.tz_convert(zone or gettz() or tzlocal())
    except (LookupError, ValueError):
        warn(f"The time zone {zone!r} of {name} is unknown, so it is in UTC.", DataWarning)
    clock = times.tz_localize(None)
    if not zone and (clock.dropna() != clock.dropna().normalize()).any():
        warn(
            f"{name} has no time zone, so it is shown in this computer's. If it was made in "
            "another, its dates may be a day off: save it from R with as.Date(), or with tz=.",
            DataWarning,
        )
    return clock.to_numpy()
