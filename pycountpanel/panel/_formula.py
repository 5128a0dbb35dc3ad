"""Parse formulas: formulaic's language, plus lag ranges, `diff`, `offset` and `gmm`.

Column names are replaced by placeholders first. A name with dots or spaces, or one that is
also a function (`exp`), is then plain data, and only the listed functions can be called.
"""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from pycountpanel._errors import DataError, SpecificationError, suggestion
from pycountpanel.panel._limits import MAX_PERIODS

MATH = {name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "arcsinh", "floor")}
_CONTRASTS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_FUNCTIONS = {*TRANSFORMS, *MATH, "lag", "diff", "offset", "gmm"} - {"np", "contr", "Q"}
_WORDS = {"True", "False", "None", *_CONTRASTS}
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|Q\(\s*(?P<q>['"])(?P<patsy>.*?)(?P=q)\s*\)|"[^"]*"|'[^']*'"""
    r"|\d[\d.]*(?:[eE][-+]?\d+)?|(?P<name>\.?[^\W\d][\w.]*)|(?P<power>\^)"
)
_RANGE = re.compile(r",\s*(-?\d+)?\s*:\s*(-?\d+)?\s*\)")
_DOT = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.)])(\.)(?![\w.])""")
_CALL = re.compile(r"([\w.]*)\s*$")
PLACEHOLDER = re.compile(r"_(col|raw)(\d+)_")

Uses = frozenset[tuple[str, int]]


@dataclass(frozen=True)
class Term:
    code: str
    name: str
    # Every (column, lag) that the term reads.
    uses: Uses
    # For lag(x, 2): the term x, and 2.
    lag_of: "tuple[Term, int] | None" = None


@dataclass(frozen=True)
class Sequential:
    """`gmm(term, low:high)`. None leaves that end open."""

    term: Term
    low: int | None
    high: int | None


@dataclass(frozen=True)
class Part:
    """One side of a formula, or a list of instruments."""

    terms: tuple[Term, ...]
    offsets: tuple[Term, ...]
    sequential: tuple[Sequential, ...]
    intercept: bool


def restore_names(code: str, columns: tuple[str, ...]) -> str:
    return PLACEHOLDER.sub(lambda match: columns[int(match[2])], code)


def expand_dot(formula: str, columns: tuple[str, ...], index: tuple[str, ...]) -> str:
    """Write out `.`, which stands for every column but the outcome and the index."""
    if not isinstance(formula, str):
        raise SpecificationError(f"The formula must be text such as 'y ~ x', not {formula!r}.")
    left, tilde, right = formula.partition("~")
    if not any(match[1] for match in _DOT.finditer(right)):
        return formula
    taken = {name for name, _ in parse_formula(f"{left} ~ 1", columns)[0].uses} | set(index)
    rest = " + ".join(n if n.isidentifier() else f"`{n}`" for n in columns if n not in taken)
    return left + tilde + _DOT.sub(lambda match: f"({rest})" if match[1] else match[0], right)


@lru_cache(maxsize=256)
def parse_formula(formula: str, columns: tuple[str, ...]) -> tuple[Term, tuple[Part, ...]]:
    """The outcome, and the parts of the right side that `|` separates."""
    sides = _split(_hide_names(formula, columns), "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise SpecificationError(f"The formula {formula!r} must have the form 'outcome ~ terms'.")
    left = _parse_part(sides[0], columns)
    if len(left.terms) != 1 or left.offsets or left.sequential:
        raise SpecificationError(f"The formula {formula!r} needs one outcome before the ~.")
    parts = tuple(_parse_part(side, columns) for side in _split(sides[1], "|"))
    if any(part.sequential for part in parts):
        raise SpecificationError("gmm() belongs in instruments=, not in the formula.")
    outcome = left.terms[0]
    for term in (term for part in parts for term in part.terms):
        if term.code == outcome.code:
            raise SpecificationError(f"The outcome {outcome.name} cannot be its own regressor.")
    return outcome, parts


def parse_instruments(instruments: str, columns: tuple[str, ...]) -> Part:
    if not isinstance(instruments, str) or not instruments.strip():
        raise SpecificationError(
            f"instruments must be text such as 'gmm(y, 2:4) + z', not {instruments!r}."
        )
    return _parse_instruments(instruments, columns)


@lru_cache(maxsize=256)
def _parse_instruments(instruments: str, columns: tuple[str, ...]) -> Part:
    code = _hide_names(instruments.strip().removeprefix("~"), columns)
    part = _parse_part(code, columns)
    if part.offsets:
        raise SpecificationError("offset() belongs in the formula, not in instruments=.")
    return part


def _hide_names(text: str, columns: tuple[str, ...]) -> str:
    def replace(match: re.Match[str]) -> str:
        if match["power"]:
            return "**"  # in Python, ^ would be an exclusive or
        name = next((n for n in match.group("quoted", "patsy", "name") if n is not None), None)
        if name is None:
            return match[0]
        after = text[match.end() :].lstrip()
        if match["name"]:
            if after.startswith("("):
                return _checked_function(name)
            keyword = after.startswith("=") and not after.startswith("==")
            if keyword or (name not in columns and (name in _WORDS or name.startswith("contr."))):
                return name
        if name not in columns:
            raise DataError(f"The table has no column {name!r}. {suggestion(name, columns)}")
        as_is = re.search(r"\bC\(\s*$", text[: match.start()]) and after[:1] in ",)"
        return f"_{'raw' if as_is else 'col'}{columns.index(name)}_"

    return _TOKEN.sub(replace, " ".join(text.splitlines()))


def _checked_function(name: str) -> str:
    module, _, member = name.partition(".")
    from_numpy = module == "np" and (
        isinstance(getattr(np, member, None), np.ufunc) or member in ("where", "clip", "round")
    )
    if name in _FUNCTIONS or from_numpy or (module == "contr" and member.isalpha()):
        return name
    raise SpecificationError(
        f"Formulas have no function {name}(). {suggestion(name, sorted(_FUNCTIONS))} "
        "Or compute the column first."
    )


def _split(code: str, separator: str) -> list[str]:
    parts, depth = [""], 0
    for piece in re.findall(r""""[^"]*"|'[^']*'|.""", code):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def _open_calls(code: str) -> list[re.Match[str]]:
    """The brackets still open at the end of `code`, each as a match of its function's name."""
    opened = []
    for position, character in enumerate(code):
        if character in "({" and (call := _CALL.search(code, 0, position)):
            opened.append(call)
        elif character in ")}" and opened:
            opened.pop()
    return opened


def _expand_ranges(code: str) -> str:
    """Rewrite `lag(x, 0:1)` as `(x + lag(x, 1))` and `gmm(x, 2:)` as `gmm(x, 2, None)`."""
    while match := _RANGE.search(code):
        low, high = (None if end is None else int(end) for end in match.groups())
        calls = _open_calls(code[: match.start()])
        function = calls[-1][1] if calls else ""
        if function not in ("lag", "gmm") or any(c[1] or code[c.end()] == "{" for c in calls[:-1]):
            raise SpecificationError(
                "A lag range must stand as a term of its own: write lag(log(x), 0:2), "
                "not log(lag(x, 0:2))."
            )
        if low is not None and high is not None and low > high:
            raise SpecificationError(f"The lag range {low}:{high} is empty. Write {high}:{low}.")
        inner = code[calls[-1].end() + 1 : match.start()]
        if function == "gmm":
            expanded = f"gmm({inner}, {low}, {high})"
        elif low is None or high is None or high - low > MAX_PERIODS:
            raise SpecificationError("lag() needs both ends of a short range, as in lag(x, 0:2).")
        else:
            expanded = "(" + " + ".join(f"lag({inner}, {k})" for k in range(low, high + 1)) + ")"
        code = code[: calls[-1].start()] + expanded + code[match.end() :]
    return code


def _parse_part(code: str, columns: tuple[str, ...]) -> Part:
    terms: dict[str, Term] = {}
    offsets, sequential, intercept = [], [], False
    try:
        parsed = Formula(_expand_ranges(code))
        for entry in parsed:
            nodes = [ast.parse(factor.expr, mode="eval").body for factor in entry.factors]
            special = _called(nodes[0]) if len(nodes) == 1 else None
            if str(entry) == "1":
                intercept = True
            elif special == "offset":
                offsets.append(_term(_arguments(nodes[0], (1,), "offset(log(pop))"), columns))
            elif special == "gmm":
                inner, *ends = _arguments(nodes[0], (2, 3), "gmm(y, 2:4)")
                low, high = (_integer(end, open_ended=True) for end in (ends[0], ends[-1]))
                sequential.append(Sequential(_term([inner], columns), low, high))
            else:
                term = _term(nodes, columns)
                terms[term.code] = term
    except (FormulaicError, SyntaxError, AttributeError) as error:
        reason = restore_names(getattr(error, "msg", str(error)).splitlines()[0], columns)
        text = restore_names(code, columns).strip()
        raise SpecificationError(f"Cannot read {text!r} as a formula: {reason}") from None
    return Part(tuple(terms.values()), tuple(offsets), tuple(sequential), intercept)


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _arguments(node: ast.AST, counts: tuple[int, ...], example: str) -> list[ast.expr]:
    if not isinstance(node, ast.Call) or node.keywords or len(node.args) not in counts:
        raise SpecificationError(f"{_called(node)}() has the wrong arguments. Write {example}.")
    return node.args


def _integer(node: ast.expr, *, open_ended: bool = False) -> int | None:
    text = ast.unparse(node)
    if open_ended and text == "None":
        return None
    if not re.fullmatch(r"-?\d+", text):
        raise SpecificationError("A lag must be a whole number, as in lag(x, 1).")
    return int(text)


def _shifted(node: ast.AST) -> tuple[ast.expr, int]:
    inner, *rest = _arguments(node, (1, 2), f"{_called(node)}(x, 1)")
    return inner, (_integer(rest[0]) or 0) if rest else 1


class _CanonicalLags(ast.NodeTransformer):
    """One spelling per lag: lag(x) is lag(x, 1), and lag(x, 0) is x."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if _called(node) in ("offset", "gmm"):
            raise SpecificationError(f"{_called(node)}() must stand as a term of its own.")
        if _called(node) != "lag":
            return node
        inner, lag = _shifted(node)
        return ast.Call(node.func, [inner, ast.Constant(lag)], []) if lag else inner


def _uses(node: ast.AST, columns: tuple[str, ...]) -> set[tuple[str, int]]:
    if isinstance(node, ast.Name) and (match := PLACEHOLDER.fullmatch(node.id)):
        return {(columns[int(match[2])], 0)}
    if _called(node) in ("lag", "diff"):
        inner, lag = _shifted(node)
        lags = (lag,) if _called(node) == "lag" else (0, lag)
        return {(name, at + more) for name, at in _uses(inner, columns) for more in lags}
    return {use for child in ast.iter_child_nodes(node) for use in _uses(child, columns)}


def _term(factors: list[ast.expr], columns: tuple[str, ...]) -> Term:
    nodes = [_CanonicalLags().visit(factor) for factor in factors]
    texts = [ast.unparse(node) for node in nodes]
    code = ":".join(
        text if isinstance(node, ast.Name | ast.Call) else f"I({text})"
        for node, text in zip(nodes, texts)
    )
    uses = frozenset(use for node in nodes for use in _uses(node, columns))
    name = restore_names(code, columns)
    if not uses:
        raise SpecificationError(f"The term {name} uses no column of the table.")
    if len(nodes) == 1 and _called(nodes[0]) == "lag":
        inner, lag = _shifted(nodes[0])
        return Term(code, name, uses, (_term([inner], columns), lag))
    return Term(code, name, uses)
