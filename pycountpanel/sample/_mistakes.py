"""Recognise tables that are not what a model takes them for."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pycountpanel._errors import DataWarning, listing, warn

_DIGITS = r"[.,]?\d[\d.,']*(?: \d[\d.,']*)*(?:[eE][-+]?\d+)?"
_CURRENCY = "$\u00a2-\u00a5\u20a0-\u20c0"
# A number, perhaps with a sign of currency, or with a short unit or flag after a space.
_NUMBER = re.compile(
    rf"(?:(?:USD|EUR|GBP|CHF|JPY|[A-Z]{{0,2}}\$|[-+({_CURRENCY}]+)\s*)?{_DIGITS}"
    rf"(?:\s*[%)*\u2020{_CURRENCY}]+|\s+\(?[^\W\d]{{1,3}}\)?)?"
)
_WITH_A_WORD = re.compile(rf"-?{_DIGITS}\s*([^\W\d]\D*)")
_NAMED_FOR_A_YEAR = re.compile(r"(\D*)(?:1[89]|20)\d\d(?:\D.*)?")


def two_spellings(name: str, found: pd.Index, what: str) -> str | None:
    """A warning of two labels that differ only in spaces, case, leading zeros or a `.0`."""
    labels = [] if found.dtype.kind in "biufM" else found.tolist()
    # Mapping the built-in methods is several times quicker than a loop, for a million labels.
    texts = map(str.casefold, map(" ".join, map(str.split, map(str, labels))))
    plain = [(t.removesuffix(".0").lstrip("0") or "0") if t[:1].isdigit() else t for t in texts]
    if len(set(plain)) == len(plain):
        return None
    second = int(pd.Index(plain).duplicated().argmax())
    return (
        f"{name} holds both {labels[plain.index(plain[second])]!r} and {labels[second]!r}, which "
        f"count as two {what}. If they are one, give them one spelling, such as by str.zfill or "
        "str.upper."
    )


def are_categories(name: str, counts: pd.Series) -> bool:
    """Numbers among stray words, or with units, are a damaged numeric column, not categories."""
    texts = [v for v in counts.index if isinstance(v, str) and not _NUMBER.fullmatch(v.strip())]
    words = [text.strip() for text in texts]
    if 2 * len(words) <= len(counts):
        return False
    if counts.index.isin(texts) @ counts.to_numpy() < 0.25 * counts.sum():
        warn(
            f"{name} is mostly numbers, but holds {listing(map(repr, words), 4)}, so it becomes "
            f"dummies. If those mark suppressed values, make them missing; else write C({name}).",
            DataWarning,
        )
    units = Counter(match[1] for word in words if (match := _WITH_A_WORD.fullmatch(word)))
    if len(words) > 2 and max(units.values(), default=0) >= 0.9 * len(words):
        warn(
            f"{name} holds text such as {words[0]!r}, so it becomes dummies. If these are amounts, "
            f"remove the unit; if they are categories, write C({name}).",
            DataWarning,
        )
    return True


def wide_table_hint(names: Iterable[Any]) -> str:
    dated = [match for name in names if (match := _NAMED_FOR_A_YEAR.fullmatch(str(name)))]
    if max(Counter(match[1] for match in dated).values(), default=0) < 2:
        return ""
    return (
        f"It looks wide, with a column per period ({listing((m[0] for m in dated), 3)}). Make it "
        "long, with a row per unit and period, by DataFrame.melt or pd.wide_to_long."
    )
