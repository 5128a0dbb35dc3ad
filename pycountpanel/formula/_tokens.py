"""Cut formula text into tokens. Later steps see a name or a string only as a token's value."""

import ast
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from pycountpanel._errors import SpecificationError
from pycountpanel.formula import _limits as limits

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NAME = r"\.?[^\W\d][\w.]*"
_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"(?P<space>\s+)|(?P<column>`[^`]*`|Q\(\s*(?P<patsy>{_STRING})\s*\))|(?P<string>{_STRING})"
    rf"|(?P<number>{NUMBER})|(?P<name>{_NAME})"
    r"|(?P<sign>\*\*|//|[<>=!]=|%in%|[-+*/%^~|&!<>=:,.()\[\]{}])|(?P<other>.)",
    re.S,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    # "name", "column" (a quoted name), "string", "number" or "sign"
    kind: str
    value: str
    start: int
    end: int
    # How many brackets are open around it. A bracket is outside itself.
    depth: int

    @property
    def sign(self) -> str:
        return self.value if self.kind == "sign" else ""


Tokens = Sequence[Token]


def unreadable(text: str, reason: str) -> SpecificationError:
    shown = text.strip() if len(text) <= 200 else f"{text[:200]}..."
    return SpecificationError(f"Cannot read {shown!r} as a formula: {reason}.")


def quote(name: str) -> str:
    """The spelling of a column that reads back as that column, whatever its name holds."""
    if name.isidentifier() and re.fullmatch(_NAME, name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def tokenise(text: str, columns: Collection[str]) -> list[Token]:
    limits.check(len(text), limits.CHARACTERS, "characters")
    tokens, expected = list[Token](), list[str]()
    for match in _TOKEN.finditer(text):
        kind, value = str(match.lastgroup), match[0]
        if kind == "space":
            continue
        if kind == "other":
            fault = "is never closed" if value in "`'\"" else "has no meaning"
            fault += "; for Stata's a#b write a:b" if value == "#" else ""
            raise unreadable(text, f"the {value!r} at position {match.start() + 1} {fault}")
        if kind == "sign" and value in ")]}" and (not expected or expected.pop() != value):
            raise unreadable(text, f"the {value!r} at position {match.start() + 1} closes nothing")
        if match["patsy"]:
            raw, decoded = match["patsy"][1:-1], _decoded(match["patsy"], text)
            value = raw if raw in columns and decoded not in columns else decoded
        elif kind in ("column", "string"):
            value = value[1:-1] if kind == "column" else _decoded(value, text)
        tokens.append(Token(kind, value, *match.span(), len(expected)))
        if tokens[-1].sign in _CLOSERS:
            expected.append(_CLOSERS[value])
            limits.check(len(expected), limits.BRACKETS, "brackets inside one another")
        limits.check(len(tokens), limits.TOKENS, "names, numbers and signs")
    if expected:
        raise unreadable(text, f"a closing {expected[-1]!r} is missing")
    return tokens


def _decoded(literal: str, text: str) -> str:
    if "\\" not in literal:
        return literal[1:-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an unknown escape keeps its backslash
            return str(ast.literal_eval(literal))
    except (SyntaxError, ValueError):
        raise unreadable(text, f"the text {literal[:40]!r} has a faulty escape") from None


def split(tokens: Tokens, sign: str, depth: int = 0) -> Iterator[Tokens]:
    """The runs of tokens between the signs at that depth."""
    start = 0
    for position, token in enumerate(tokens):
        if token.sign == sign and token.depth == depth:
            yield tokens[start:position]
            start = position + 1
    yield tokens[start:]


def closing(tokens: Tokens, opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    depth = tokens[opening].depth
    return next(j for j in range(opening + 1, len(tokens)) if tokens[j].depth == depth)
