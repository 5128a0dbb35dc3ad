"""Expand +, -, *, /, : and ^ into terms. Formulaic parses them, and sees a factor as a number."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from pycountpanel.formula import _limits as limits
from pycountpanel.formula._tokens import unreadable

# A term is its set of factors, and keeps the order in which they were first written.
_Terms = dict[frozenset[str], tuple[str, ...]]
_MOST_PRODUCTS = 100 * limits.TERMS


def expand(code: str, text: str, meaning: Callable[[str], Hashable]) -> list[tuple[str, ...]]:
    """The terms of `code`, lowest degree first. The intercept is the term without factors.

    `meaning` tells which factors are one variable, so that `-` can remove any spelling of it.
    """
    try:
        tree = DefaultFormulaParser().get_ast(code)
    except (FormulaicError, IndexError, RecursionError):
        raise unreadable(text, "an operator lacks a term, or two terms lack an operator") from None
    algebra, done = _Algebra(text, meaning), list[_Terms]()
    # A long sum is a deep tree, so it is walked without recursion.
    pending: list[tuple[Any, bool]] = [(tree, False)]
    while pending:
        node, ready = pending.pop()
        if not isinstance(node, ASTNode):
            factors = () if node.token == "1" else (node.token,)
            done.append({frozenset(factors): factors})
        elif not ready:
            pending += [(node, True), *((child, False) for child in reversed(list(node.args)))]
        else:
            operands = [done.pop() for _ in node.args][::-1]
            done.append(algebra.apply(node.operator.symbol, operands))
            limits.check(len(done[-1]) - 1, limits.TERMS, "terms")
    return sorted(done[0].values(), key=lambda term: sum(f.startswith("f") for f in term))


class _Algebra:
    """Formulaic's own would list all n^k products of (a + b + ...)^k before we could count them."""

    def __init__(self, text: str, meaning: Callable[[str], Hashable]) -> None:
        self._text, self._meaning, self._work = text, meaning, 0

    def apply(self, symbol: str, operands: list[_Terms]) -> _Terms:
        if len(operands) == 1:
            return {} if symbol == "-" else operands[0]
        left, right = operands
        if symbol in ("**", "^"):
            return self._power(left, right)
        if symbol == "-":
            self._spend(len(left) + len(right))
            removed = {frozenset(map(self._meaning, term)) for term in right}
            return {
                k: t for k, t in left.items() if frozenset(map(self._meaning, k)) not in removed
            }
        if symbol == ":":
            return self._products(left.values(), right.values())
        if symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            whole = tuple(dict.fromkeys(factor for term in outer.values() for factor in term))
            nested = self._products([whole], inner.values())
            return _union(left, nested) if symbol == "/" else nested
        crossed = self._products(left.values(), right.values()) if symbol == "*" else {}
        return _union(_union(left, right), crossed)

    def _spend(self, work: int) -> None:
        self._work += work
        limits.check(self._work / _MOST_PRODUCTS * limits.TERMS, limits.TERMS, "terms")

    def _products(
        self, left: Iterable[tuple[str, ...]], right: Iterable[tuple[str, ...]]
    ) -> _Terms:
        terms: _Terms = {}
        others = list(right)
        for term in left:
            self._spend(len(others))
            for other in others:
                if (key := frozenset(term + other)) not in terms:
                    limits.check(len(key), limits.FACTORS_IN_A_TERM, "factors in one term")
                    terms[key] = tuple(dict.fromkeys(term + other))
            limits.check(len(terms) - 1, limits.TERMS, "terms")
        return terms

    def _power(self, terms: _Terms, exponent: _Terms) -> _Terms:
        written = ["".join(term) or "1" for term in exponent.values()]
        if len(written) != 1 or not written[0].isdigit() or not int(written[0]):
            hint = "for a power write I(x^0.5)"
            if any(word.startswith("f") for word in written):
                hint = (
                    "C(a):C(b) gives dummies for pairs. fixest's a^b goes after a |, in "
                    "WithinPoisson, IVPoisson or DynamicPoisson"
                )
            raise unreadable(self._text, f"^ needs a whole number; {hint}")
        out = terms
        for _ in range(min(int(written[0]), len(terms)) - 1):
            out = self._products(out.values(), terms.values())
        return out


def _union(terms: _Terms, more: _Terms) -> _Terms:
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms
