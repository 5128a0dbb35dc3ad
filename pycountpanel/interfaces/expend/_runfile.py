"""Parse an ExpEnd run file (Windmeijer 2002, section 6). Nothing in it is ever executed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pycountpanel._errors import DataError, SpecificationError, suggestion
from pycountpanel.files._encoding import decode

_MAX_BYTES = 1_000_000
_SETTINGS = """dataset auxset yvar xvar lx model addit qdif devvar lfmy lfmlag seqz seqzvar lseqz1
lseqz2 nonseqz nseqzvar lnseqz timevar timedum timez lagl llev saveres sval startvaly startvalx
startvalc""".split()  # noqa: SIM905
_STEERS_GAUSS = re.compile(
    r"(new|cls|end|stop|closeall|maxset|optset|(screen|output)\s+(on|off|reset))"
    r"|(library|format|outwidth)\b[^=]*"
    r"|(let\s+)?(speed|nind|ml|alg|__\w+|_max_\w+|_op\w+)\s*=[^=]*",
    re.I,
)
_PROGRAM = re.compile(r"#include\s(?:.*[\\/]|\s*\"?)expend\w*\.prg\"?", re.I)
_OUTPUT = re.compile(r"output\s+file\s*=\s*(\"[^\"]*\"|\S+)(?:\s+(on|off|reset))?", re.I)
_ASSIGNMENT = re.compile(r"(?:let\s+)?(\w+)\s*=([^=]*)", re.I)
_COMMENT_MARK = re.compile(r"/\*|\*/")
_TOKEN = re.compile(r'"[^"\n]*"|/\*|@[^@]*@|//[^\n]*|[;\n]|[^"/@;\n]+|.')


@dataclass
class RunFile:
    path: Path
    # Each setting's line, and its values as written.
    settings: dict[str, tuple[int, list[str]]] = field(default_factory=dict)
    output: str | None = None
    appends: bool = True

    def error(self, name: str, fault: str) -> SpecificationError:
        where = f", line {self.settings[name][0]}" if name in self.settings else ""
        return SpecificationError(f"{self.path}{where}: {name} {fault}")

    def words(self, name: str, count: int | None = None) -> list[str]:
        if name not in self.settings:
            raise self.error(name, "is not set.")
        values = self.settings[name][1]
        if count is not None and len(values) != count:
            raise self.error(name, f"has {len(values)} values, and needs {count}.")
        return values

    def numbers(self, name: str, count: int) -> list[float]:
        words = self.words(name, count)
        if not all(re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", w, re.I) for w in words):
            raise self.error(name, f"must be numeric, not {' '.join(words)!r}.")
        return [float(word) for word in words]

    def integers(self, name: str, count: int, least: float = 0) -> list[int]:
        numbers = self.numbers(name, count)
        if not all(number.is_integer() and number >= least for number in numbers):
            rule = "whole numbers" + (" that are not negative" if least == 0 else "")
            raise self.error(name, f"must hold {rule}.")
        return [int(number) for number in numbers]

    def integer(self, name: str, default: int | None = None, most: int | None = None) -> int:
        if default is not None and name not in self.settings:
            return default
        value = self.integers(name, 1)[0]
        if most is not None and value > most:
            raise self.error(name, f"must be from 0 to {most}.")
        return value

    def switch(self, name: str) -> bool:
        return bool(self.integer(name, default=0, most=1))


def _end_of_comment(text: str, position: int) -> int | None:
    depth = 1  # these comments nest
    for mark in _COMMENT_MARK.finditer(text, position):
        if not (depth := depth + (1 if mark[0] == "/*" else -1)):
            return mark.end()
    return None


def _statements(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """Each statement, without its comments, and the line on which it starts."""
    position, line, start = 0, 1, 0
    parts: list[str] = []
    while match := _TOKEN.match(text, position):
        token, end = match[0], match.end()
        if token == "/*" and not (end := _end_of_comment(text, end) or 0):
            raise SpecificationError(f"{path}, line {line}: this comment is never closed.")
        if token == ";" or (token == "\n" and parts and parts[0].lstrip().startswith("#")):
            if parts:
                yield start, "".join(parts).strip()
            parts = []
        elif token.startswith(("//", "/*")) or (token[0] == "@" and token[1:]) or token.isspace():
            if parts and parts[-1] != " ":
                parts.append(" ")
        else:
            start = start if parts else line
            parts.append(token)
        line, position = line + text.count("\n", position, end), end
    if parts:
        yield start, "".join(parts).strip()


def parse(path: Path) -> RunFile:
    if not path.is_file():
        raise DataError(f"The run file {path} does not exist.")
    if path.stat().st_size > _MAX_BYTES:
        raise DataError(f"{path} is over {_MAX_BYTES:,} bytes, so it is not a run file.")
    run, included = RunFile(path), False
    for line, statement in _statements(decode(path, None), path):
        assignment = _ASSIGNMENT.fullmatch(statement)
        name = assignment[1].lower() if assignment else ""
        if _PROGRAM.fullmatch(statement) and not included:
            included = True
        elif _STEERS_GAUSS.fullmatch(statement):
            continue
        elif included:
            raise SpecificationError(
                f"{path}, line {line}: {statement[:60]!r} follows the #include that runs the "
                "estimation. Give each estimation its own run file."
            )
        elif output := _OUTPUT.fullmatch(statement):
            mode = (output[2] or "on").lower()
            run.output = None if mode == "off" else output[1].strip('"')
            run.appends = mode == "on"
        elif assignment and name in _SETTINGS:
            values = re.findall(r'"[^"]*"|[^\s,|{}"]+', assignment[2])
            run.settings[name] = line, [value.strip('"') for value in values]
        else:
            hint = "Is a semicolon missing?" if "=" in statement else ""
            hint = suggestion(name, _SETTINGS) if name else hint
            message = f"{path}, line {line}: {statement[:60]!r} is not an ExpEnd statement. {hint}"
            raise SpecificationError(message.strip())
    return run
