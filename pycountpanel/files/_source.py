"""The file as given: what kind it is, and what it unpacks to."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

from pycountpanel._errors import CountPanelError, DataError, listing, suggestion
from pycountpanel.storage._size import check_size

Content = TypeVar("Content")
_BY_CONTENT = {
    b"<stata_dta>": "Stata",
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"FEA1": "Feather",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD***": "SAS transport",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "old Excel",
    **dict.fromkeys((b"X\n\x00\x00", b"RDX2\n", b"RDX3\n"), "R data"),
}
BY_SUFFIX = {".dta": "Stata", ".parquet": "Parquet", ".xlsx": "Excel"}
BY_SUFFIX |= dict.fromkeys((".rds", ".rda", ".rdata"), "R data")
BY_SUFFIX |= {".sav": "SPSS", ".sas7bdat": "SAS", ".xpt": "SAS transport", ".feather": "Feather"}
_PACKERS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip),
    **{b"BZh%d1AY" % level: ("bzip2", bz2) for level in range(1, 10)},
    b"\xfd7zXZ": ("xz", lzma),
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_MOST_LAYERS = 3


@dataclass(frozen=True)
class Source:
    # The user's path, for messages; and where its unpacked content lies.
    given: Path
    path: Path
    suffix: str
    # The sheet, data frame or member of an archive that the user chose.
    sheet: str | None
    max_gb: float

    def __str__(self) -> str:
        return str(self.given)

    def head(self, size: int) -> bytes:
        with open(self.path, "rb") as file:
            return file.read(size)

    @property
    def kind(self) -> str | None:
        """None for text."""
        head = self.head(16)
        kinds = (kind for mark, kind in _BY_CONTENT.items() if head.startswith(mark))
        return next(kinds, BY_SUFFIX.get(self.suffix))

    def check_size(self, size: float) -> None:
        check_size(self, size, self.max_gb)

    def choose(self, tables: Mapping[str, Content], what: str) -> Content:
        if not tables:
            raise DataError(f"{self} holds no {what} with data.")
        if self.sheet is None and len(tables) > 1:
            raise DataError(
                f"{self} holds several {what}s ({listing(tables)}). Choose one with --sheet "
                "(in Python, sheet=)."
            )
        if self.sheet is not None and self.sheet not in tables:
            raise DataError(
                f"{self} has no {what} {self.sheet!r}. {suggestion(self.sheet, tables)}"
            )
        return tables[self.sheet or next(iter(tables))]

    @contextmanager
    def read_as(self, kind: str) -> Iterator[None]:
        try:
            yield
        except (CountPanelError, MemoryError):
            raise
        except UnicodeError:
            raise DataError(
                f"{self} holds text in another encoding than the one tried. Give it with "
                "--encoding, such as cp1252 (in Python, encoding=)."
            ) from None
        except NotImplementedError as error:
            raise DataError(
                f"{self} uses a feature of the {kind} format that cannot be read ({error}). Save "
                "the table alone, or as CSV."
            ) from None
        except Exception as error:  # each library has errors of its own for damaged input
            reason = str(error).partition("\n")[0][:200] or type(error).__name__
            raise DataError(
                f"{self} is truncated, damaged or not in the {kind} format ({reason})."
            ) from None


@contextmanager
def unpacked(source: Source) -> Iterator[Source]:
    with tempfile.TemporaryDirectory() as folder:
        for layer in range(_MOST_LAYERS):
            if not (size := source.path.stat().st_size):
                raise DataError(f"{source} is empty.")
            source.check_size(size)
            if (inner := _unpack(source, Path(folder, str(layer)))) is None:
                break
            source = inner
        yield source


def _unpack(source: Source, target: Path) -> Source | None:
    head = source.head(8)
    for mark, (kind, module) in _PACKERS.items():
        if head.startswith(mark):
            _copy(source, kind, lambda: module.open(source.path), target)  # noqa: B023
            inner = source.given.with_suffix("").suffix.lower()
            suffix = inner if source.suffix in _PACKED_SUFFIXES else source.suffix
            return replace(source, path=target, suffix=suffix)
    if not head.startswith(b"PK\x03\x04"):
        return None
    with source.read_as("zip or Excel"), zipfile.ZipFile(source.path) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "mimetype" in names:
            if "xl/workbook.xml" not in names:
                raise NotImplementedError("it is a document, but not an .xlsx workbook")
            source.check_size(sum(member.file_size for member in archive.infolist()))
            return None
        name, chosen = _member(source, names)
        if archive.getinfo(name).flag_bits & 1:
            raise NotImplementedError("a password")
        _copy(source, "zip", lambda: archive.open(name), target)
    sheet = None if chosen else source.sheet
    return replace(source, path=target, suffix=PurePosixPath(name).suffix.lower(), sheet=sheet)


def _member(source: Source, names: list[str]) -> tuple[str, bool]:
    """The table in an archive, and whether `sheet` was used to choose it."""
    if source.sheet in names:
        return source.sheet, True
    # macOS adds hidden files, and the World Bank files of notes.
    extras = (".", "_", "metadata_", "readme")
    files = [name for name in names if not name.endswith("/")]
    tables = [name for name in files if not PurePosixPath(name).name.lower().startswith(extras)]
    tables = tables or files
    return tables[0] if len(tables) == 1 else source.choose({n: n for n in tables}, "file"), False


def _copy(source: Source, kind: str, opener: Callable[[], IO[bytes]], target: Path) -> None:
    with open(target, "wb") as file:
        with source.read_as(kind):
            packed = opener()
        with packed:
            while True:
                with source.read_as(kind):
                    block = packed.read(1 << 20)
                if not block:
                    return
                source.check_size(file.tell() + len(block))
                file.write(block)
