"""From a file's bytes to its text."""

import codecs
import re
from pathlib import Path

from pycountpanel._errors import DataError, DataWarning, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_WINDOWS = {j: bytes([j]).decode("cp1252", errors="ignore") or chr(j) for j in range(128, 160)}


class BinaryFileError(DataError):
    pass


def _marked_encoding(head: bytes) -> str | None:
    guess = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if guess is None and zeros.count(0) > 0.9 * len(zeros):
            guess = name
    return guess


def with_plain_line_ends(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_binary(text: str) -> bool:
    """A stray control character in a cell does not make it so."""
    return "\x00" in text or len(_CONTROL.findall(text[:4096])) > max(len(text[:4096]) / 50, 2)


def as_windows(content: bytes) -> str:
    """Distinct bytes stay distinct, so the estimates do not depend on this guess."""
    return content.decode("latin-1").translate(_WINDOWS)


def warn_of_guess(file: Path) -> None:
    warn(
        f"{file.name} is not UTF-8, and was read as Windows-1252. If its names look wrong, "
        "give --encoding (in Python, encoding=).",
        DataWarning,
    )


def decode(path: Path, encoding: str | None, name: Path | None = None) -> str:
    """`name` stands for the file in messages."""
    name, content = name or path, path.read_bytes()
    chosen, guessed = encoding or _marked_encoding(content[:4096]), False
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError:
        if chosen:
            raise DataError(
                f"{name} is not valid {chosen}: it is truncated, or in another encoding "
                "(--encoding)."
            ) from None
        text, guessed = as_windows(content), True
    if is_binary(text):
        raise BinaryFileError(
            f"{name} is a binary file of no kind that can be read. Use CSV, Stata, SPSS, SAS, "
            "Excel, Parquet, Feather or R data."
        )
    if guessed:
        warn_of_guess(name)
    return with_plain_line_ends(text)
