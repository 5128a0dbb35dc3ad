"""What a formula is parsed into."""

from dataclasses import dataclass
from functools import cached_property, reduce

from pycountpanel.formula._expression import Expression, Uses


@dataclass(frozen=True)
class Term:
    """A product of factors."""

    factors: tuple[Expression, ...]

    @cached_property
    def name(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def as_effect(self) -> str:
        """How it is written after a |."""
        return "^".join(factor.uncoded.text for factor in self.factors)

    @cached_property
    def product(self) -> Expression:
        """Its meaning where every factor is one number: `z:x` is `I(x * z)`."""
        ordered = sorted(self.factors, key=lambda factor: factor.key)
        return reduce(lambda a, b: Expression("multiply", None, (a, b)), ordered)

    @property
    def uses(self) -> Uses:
        return self.product.uses

    @property
    def leading_column(self) -> str:
        """The first column that it reads. In the outcome log(y / pop), that is what responds."""
        node = next(factor for factor in self.factors if factor.uses)
        while node.function != "column":
            node = next(child for child in node.children if child.uses)
        return str(node.value)

    @cached_property
    def responding(self) -> Uses:
        """What it reads apart from a divisor: of log(y / pop), only y takes the shocks."""
        return _responding(self.product)

    @cached_property
    def base(self) -> "Term":
        """The term without the lag that its factors share."""
        return Term(tuple(f.moved(-self.product.lag).as_factor() for f in self.factors))


def _responding(node: Expression) -> Uses:
    if node.function in ("column", "lag", "diff") and len({name for name, _ in node.uses}) == 1:
        return node.uses
    if not (children := [child for child in node.children if child.uses]):
        return frozenset()
    in_logs = node.function == "subtract" and children[-1].function.startswith("log")
    if node.function == "divide" or in_logs:
        children = children[:1]
    names = {name for child in children for name, _ in _responding(child)}
    return frozenset(use for use in node.uses if use[0] in names)


@dataclass(frozen=True)
class LagRange:
    """`gmm(term, low:high)` or `lag(term, low:high)`. None leaves that end open."""

    term: Term
    low: int | None
    high: int | None


@dataclass(frozen=True)
class Part:
    """One side of a formula, or a list of instruments."""

    terms: tuple[Term, ...]
    offsets: tuple[Term, ...]
    sequential: tuple[LagRange, ...]
    intercept: bool
    # The ranges of `lag` that were written out into `terms`.
    ranges: tuple[LagRange, ...] = ()


@dataclass(frozen=True)
class Formula:
    # With any `.` written out.
    text: str
    outcome: Term
    # The regressors; in a two-part model, those of each side of `|`.
    parts: tuple[Part, ...]
    # In any other model, the effects after `|`.
    effects: tuple[Term, ...] = ()
