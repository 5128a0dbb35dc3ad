"""Find the variables that a formula's terms are functions of, whose effects can be reported.

`x + I(x^2)` has one variable and `x + diff(x)` too, because those terms cannot move apart.
`log(k / l) + log(l)` has two, which can.
"""

from collections.abc import Iterator, Mapping, Sequence

from pycountpanel.formula._expression import Expression
from pycountpanel.formula._vocabulary import BASES, STEPS

Variables = Mapping[str, Expression]


def columns_in(node: Expression) -> frozenset[str]:
    return frozenset(name for name, _ in node.uses)


def bare(node: Expression) -> Expression:
    """Without its outer I() and lags."""
    return bare(node.arguments[0]) if node.function in ("I", "lag") else node


def operands(node: Expression) -> list[Expression]:
    """The factors of a product such as I(x * z), apart from its constants."""
    inner = bare(node)
    if inner.function != "multiply":
        return [node] if node.uses else []
    return [one for argument in inner.arguments for one in operands(argument)]


def readings(
    node: Expression, known: Variables, lag: int = 0
) -> Iterator[tuple[str | None, int, str]]:
    """Each place where `node` has a slope: a known variable's key, or None and a column's name."""
    if not node.uses:
        return
    if node.base.key in known:
        yield node.base.key, node.lag + lag, ""
    elif node.function == "column":
        yield None, lag, node.value
    elif node.function in ("lag", "diff"):
        for more in (node.periods,) if node.function == "lag" else (0, node.periods):
            yield from readings(node.arguments[0], known, lag + more)
    elif node.function not in STEPS:
        for child in node.children:
            yield from readings(child, known, lag)


def _loose(node: Expression, known: Variables) -> set[str]:
    """The columns that `node` reads by another route than the known variables."""
    return {column for key, _, column in readings(node, known) if key is None}


def is_function_of(node: Expression, known: Variables) -> bool:
    return not _loose(node, known) and any(True for _ in readings(node, known))


def _single_period_parts(node: Expression, outcome: Expression) -> Iterator[Expression]:
    base = node.base
    spans_periods = any(lag for _, lag in base.uses) and bare(base).function not in STEPS
    if base.key != outcome.key and (spans_periods or bare(base).function in BASES):
        for child in bare(base).children:
            yield from _single_period_parts(child, outcome)
    elif base.uses:
        yield base.as_factor()


def find_variables(
    main: Sequence[Expression], interacted: Sequence[Expression], outcome: Expression
) -> dict[str, Expression]:
    """By key. `main` are the numeric terms of one factor; `interacted` are in other terms."""
    parts = [part for node in main for part in _single_period_parts(node, outcome.base)]
    raw: dict[str, Expression] = {}
    while True:
        found = dict(raw)
        for part in sorted(parts, key=lambda part: part.size):
            is_product = len(factors := operands(part)) > 1
            if not any(is_function_of(one, found) for one in (factors if is_product else [part])):
                found.setdefault(part.key, part)
        if not (
            shared := _shared_columns(parts, interacted, found) - {e.value for e in raw.values()}
        ):
            return found
        for name in sorted(shared):
            column = Expression("column", name)
            raw[column.key] = column


def _shared_columns(
    parts: Sequence[Expression], interacted: Sequence[Expression], found: Variables
) -> set[str]:
    """Columns that enter by two routes, as in log(x) + I(x^2). Effects then refer to the column."""
    smooth = {key: node for key, node in found.items() if bare(node).function not in STEPS}
    alone: dict[str, set[str]] = {}
    for key, node in smooth.items():
        if len(columns_in(node)) == 1:
            alone.setdefault(min(columns_in(node)), set()).add(key)
    shared = {column for column, keys in alone.items() if len(keys) > 1}
    for node in smooth.values():
        columns = columns_in(node)
        if len(columns) > 1 and columns <= alone.keys():
            shared |= columns
    for node in (*interacted, *(part for part in parts if part.key not in found)):
        shared |= _loose(node, found) & alone.keys()
    return shared
