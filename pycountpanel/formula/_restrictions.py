"""Read linear combinations of coefficients, such as "a + 2 * b = 1, c = 0"."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from pycountpanel._errors import SpecificationError, suggestion
from pycountpanel._types import Floats
from pycountpanel.formula import _limits as limits
from pycountpanel.formula._tokens import NUMBER

_SIGNS = {"=": "==", "[": "(", "]": ")"}
_PIECE = re.compile(rf"(?P<number>{NUMBER})|(?P<sign>==|[-+*/=,()\[\]])|(?P<word>[^\W\d][\w.]*)")
_GOES_ON = re.compile(r"[\w.(\[]")


class _NotLinearError(Exception):
    pass


def read_restrictions(
    text: str, names: Sequence[str], *, equations: bool = True
) -> tuple[Floats, Floats]:
    """R and r of R theta = r. Without `=`, a combination is set to zero."""
    if not isinstance(text, str):
        raise SpecificationError(f"Restrictions must be text such as 'a = b', not {text!r}.")
    limits.check(len(text), limits.CHARACTERS, "characters")
    try:
        codes = _codes(text, names)
        if not equations and (len(codes) > 1 or "==" in codes[0]):
            raise SpecificationError(
                f"{text!r} must be one combination, such as 'a + 2 * b'. Give a list for several, "
                "and use wald_test for an equation."
            )
        with np.errstate(all="ignore"):
            rows = np.array([_row(code, len(names)) for code in codes])
        if not np.isfinite(rows).all():
            raise _NotLinearError
    except (_NotLinearError, SyntaxError, RecursionError, MemoryError):
        raise SpecificationError(
            f"Cannot read {text[:200]!r} as linear restrictions. Write, for instance, "
            f"'{names[0]} = 0' or '2 * {names[0]} = 1, {names[-1]} = 0'."
        ) from None
    return rows[:, :-1], -rows[:, -1]


def _codes(text: str, names: Sequence[str]) -> list[list[str]]:
    """Each restriction, with a placeholder for each name. Names hold signs, so they match first."""
    order = sorted((j for j in range(len(names)) if names[j]), key=lambda j: -len(names[j]))
    spelled = (re.escape(names[j]).replace(r"\ ", r"\s*") for j in order)
    known = re.compile("|".join(rf"`?({p})`?(?!{_GOES_ON.pattern})" for p in spelled) or "(?!)")
    codes, at, depth = [list[str]()], 0, 0
    while at < len(text):
        if (match := known.match(text, at)) and match.end() > at:
            codes[-1].append(f"b{order[int(match.lastindex or 0) - 1]}")
        elif text[at].isspace():
            at += 1
            continue
        elif not (match := _PIECE.match(text, at)):
            raise _NotLinearError
        elif match["word"]:
            call = re.compile(r"\([^)]{0,200}\)").match(text, match.end())
            name = match[0] + (call[0] if call else "")
            raise SpecificationError(f"No coefficient is named {name!r}. {suggestion(name, names)}")
        elif match[0] == "," and not depth:
            codes.append([])
        else:
            depth += (match[0] in "([") - (match[0] in ")]")
            limits.check(depth, limits.BRACKETS, "brackets inside one another")
            number = match["number"] and repr(float(match[0]))
            codes[-1].append(number or _SIGNS.get(match[0], match[0]))
        limits.check(len(codes[-1]), limits.FACTOR_TOKENS, "names and signs in one restriction")
        limits.check(len(codes), limits.TERMS, "restrictions")
        at = match.end()
    return codes


def _row(code: list[str], size: int) -> Floats:
    match ast.parse(" ".join(code), mode="eval").body:
        case ast.Compare(left=left, ops=[ast.Eq()], comparators=[right]):
            return _linear(left, size) - _linear(right, size)
        case node:
            return _linear(node, size)


def _linear(node: ast.expr, size: int) -> Floats:
    """The weights on the coefficients, then the constant."""
    out = np.zeros(size + 1)
    match node:
        case ast.Constant(value=float() as number):
            out[-1] = number
            return out
        case ast.Name(id=name) if name.startswith("b"):
            out[int(name[1:])] = 1.0
            return out
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _linear(node.operand, size) * (-1 if isinstance(node.op, ast.USub) else 1)
        case ast.BinOp(op=operator):
            left, right = _linear(node.left, size), _linear(node.right, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(operator, ast.Mult | ast.Div) and not right[:-1].any():
                return left * right[-1] if isinstance(operator, ast.Mult) else left / right[-1]
    raise _NotLinearError
