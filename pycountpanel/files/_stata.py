"""Stata's files, through pandas."""

import codecs
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pycountpanel._errors import DataWarning, warn
from pycountpanel.files._binary import without_empty_text
from pycountpanel.files._encoding import as_windows, warn_of_guess
from pycountpanel.files._source import Source

_UNICODE_STATA = tuple(b"<stata_dta><header><release>%d" % one for one in range(118, 122))


class _ByteReader(pd.io.stata.StataReader):
    """Reads all text as Latin-1, which keeps every byte. pandas has no option for it."""

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


def _recoded(table: pd.DataFrame, decode: Callable[[bytes], str]) -> pd.DataFrame:
    """For a table whose text was read as Latin-1."""

    def recoded(value: Any) -> Any:
        return decode(value.encode("latin-1")) if isinstance(value, str) else value

    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            table[name] = column.map(recoded)
    return table.rename(columns=recoded)


def _mixed_stata(source: Source, encoding: str | None) -> pd.DataFrame:
    """Stata 14 and later keep the bytes of an older file, perhaps beside UTF-8."""

    def decode(content: bytes) -> str:
        try:
            return content.decode()
        except UnicodeError:
            return content.decode(encoding) if encoding else as_windows(content)

    if encoding is None:
        warn_of_guess(source.given)
    with _ByteReader(source.path, convert_categoricals=False) as reader:
        return _recoded(reader.read(), decode)


def _stata_table(source: Source, encoding: str | None) -> pd.DataFrame:
    read = partial(pd.read_stata, source.path, convert_categoricals=False)
    if not source.head(40).startswith(_UNICODE_STATA):
        return _recoded(read(), partial(bytes.decode, encoding=encoding)) if encoding else read()
    other = encoding if encoding and codecs.lookup(encoding).name != "utf-8" else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UnicodeWarning)
            table = read()
    except (UnicodeWarning, UnicodeError):
        return _mixed_stata(source, other)
    if other:
        warn(f"{source.given.name} is Unicode, so {other} was not used.", DataWarning)
    return table


def _restore_years(table: pd.DataFrame, source: Source) -> None:
    """pandas makes dates of years. Only their format, %ty, stores a date as its year's number."""
    # pandas 2 gives dates as objects where one is missing or far.
    dated = [
        (place, name)
        for place, (name, own) in enumerate(table.items())
        if own.dtype.kind not in "biuf" and "datetime" in pd.api.types.infer_dtype(own.dropna())
    ]
    if not dated:
        return
    with _ByteReader(source.path, convert_categoricals=False, convert_dates=False) as reader:
        numbers = reader.read()
    for place, name in dated:
        stored = numbers.iloc[:, place]
        first = stored.dropna().drop_duplicates().head(100)
        if [date.year for date in table[name][first.index]] == first.tolist():
            table[name] = stored if stored.hasnans else stored.astype(int)


def read_stata(source: Source, encoding: str | None) -> pd.DataFrame:
    """Value labels are left off, so that a labelled count or year stays a number."""
    with open(source.path, "rb") as file:
        tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(source.path.stat().st_size - 12, 0))
        if tagged and file.read() != b"</stata_dta>":
            raise ValueError("its closing tag is missing")
    table = _stata_table(source, encoding)
    _restore_years(table, source)
    source.check_size(table.memory_usage(deep=True).sum())
    return without_empty_text(table)
