"""Expand a formula's terms into columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix

from pycountpanel._errors import CountPanelError, DataError, SpecificationError
from pycountpanel._size_limits import MAX_CATEGORICAL_FACTORS, check_dummies, check_memory
from pycountpanel._types import Floats
from pycountpanel.design._evaluator import Evaluator, Value
from pycountpanel.design._values import Basis, Categories
from pycountpanel.formula._expression import Expression, Uses
from pycountpanel.formula._terms import Term

# The factors of a block of columns, each with whether it leaves one level out.
_Block = tuple[tuple[int, bool], ...]


@dataclass(frozen=True, eq=False)
class Piece:
    """One column of one factor."""

    factor: Expression
    suffix: str = ""
    # For categories, the column's value at each level.
    coding: Floats | None = None
    # Whether the factor names a reference level, and whether this is that level's dummy.
    names_reference: bool = False
    is_reference: bool = False

    def values(self, evaluator: Evaluator) -> Floats:
        value = evaluator.factor(self.factor)
        if isinstance(value, Categories):
            assert self.coding is not None
            return np.append(self.coding, np.nan)[value.codes]
        return value.columns[self.suffix] if isinstance(value, Basis) else value


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    # One value per sorted row; NaN where an input is missing.
    values: Floats
    uses: Uses = frozenset()
    # For lag(x, 2), however it is spelled: the column x, and 2.
    lag_of: "tuple[Column, int] | None" = None
    # The product that gives its values on any table. Empty if no formula made it.
    pieces: tuple[Piece, ...] = ()

    @property
    def source(self) -> "tuple[Column, int]":
        return self.lag_of or (self, 0)

    @property
    def key(self) -> str:
        """Equal for every spelling of one variable."""
        if not self.pieces:
            return self.name
        if not any(piece.suffix for piece in self.pieces):
            return Term(tuple(piece.factor for piece in self.pieces)).product.key
        return ":".join(sorted(piece.factor.key + piece.suffix for piece in self.pieces))

    def on(self, evaluator: Evaluator) -> Floats:
        return _values(self.pieces, self.name, self.uses, evaluator)


def columns_of(terms: Sequence[Term], evaluator: Evaluator, intercept: bool = True) -> list[Column]:
    """The columns of all terms. The intercept only decides how categories are coded."""
    if all(
        len(term.factors) == 1 and term.factors[0].function == "column" for term in terms
    ) and not any(evaluator.table.is_categorical(term.factors[0].value) for term in terms):
        return [single_column(term, evaluator) for term in terms]  # the usual case, quickly
    n_rows = evaluator.table.n_rows
    factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
    check_memory(float(len(factors)) * n_rows, f"The {len(factors):,} factors", "Use fewer.")
    values, width = [], 0
    for factor in factors:
        values.append(evaluator.factor(factor))
        if isinstance(values[-1], Basis):
            width += _width(values[-1], False)
            check_memory(float(width) * n_rows, f"The {width:,} columns of splines", "Use fewer.")
    place = {factor: position for position, factor in enumerate(factors)}
    spanning = frozenset(j for j, v in enumerate(values) if getattr(v, "spans_intercept", False))
    numbered = tuple(tuple(place[factor] for factor in term.factors) for term in terms)
    # The fewest columns that the terms can have are known at once; their layout can take time.
    fewest = [[tuple((j, j in spanning) for j in term)] for term in numbered]
    _check_size(terms, fewest, values, n_rows)
    layout = _layout(numbered, spanning, intercept)
    _check_size(terms, layout, values, n_rows)
    columns = []
    for term, blocks in zip(terms, layout):
        for block in blocks:
            choices = [_pieces(factors[j], values[j], reduced) for j, reduced in block]
            # The first factor varies fastest, as in R.
            columns += [_column(term, p[::-1], evaluator) for p in product(*choices[::-1])]
    return columns


def single_column(term: Term, evaluator: Evaluator) -> Column:
    """A term that must be one numeric column, such as the outcome or an offset."""
    for factor in term.factors:
        if factor.function == "column":
            evaluator.table.numbers(factor.value)  # names the first value that is not a number
        if not isinstance(evaluator.factor(factor), np.ndarray):
            raise DataError(f"{term.name} must be one numeric column, not categories or a basis.")
    return _column(term, tuple(map(Piece, term.factors)), evaluator)


def _check_size(
    terms: Sequence[Term], layout: list[list[_Block]], values: list[Value], n_rows: int
) -> None:
    if all(isinstance(value, np.ndarray) for value in values):
        return check_memory(float(len(terms)) * n_rows, f"The {len(terms):,} terms", "Use fewer.")
    widths = [sum(math.prod(_width(values[j], r) for j, r in b) for b in own) for own in layout]
    widest = terms[widths.index(max(widths))].name + " and the other terms" * (len(terms) > 1)
    return check_dummies(sum(widths), n_rows, widest)


def _width(value: Value, reduced: bool) -> int:
    if isinstance(value, np.ndarray):
        return 1
    return max(len(value.columns if isinstance(value, Basis) else value.levels) - reduced, 0)


def _pieces(factor: Expression, value: Value, reduced: bool) -> list[Piece]:
    if isinstance(value, Basis):
        return [Piece(factor, suffix) for suffix in list(value.columns)[reduced:]]
    if not isinstance(value, Categories):
        return [Piece(factor)]
    try:
        value.coding(True)  # even where every level gets a dummy, the reference must be a level
        coding, reference = value.coding(reduced), value.named_reference
    except CountPanelError:
        raise
    except (TypeError, ValueError, LookupError, ArithmeticError) as error:
        raise SpecificationError(f"Cannot evaluate {factor.text}: {error}") from None
    return [
        Piece(factor, suffix, weights, reference is not None, not reduced and j == reference)
        for j, (suffix, weights) in enumerate(coding)
    ]


@lru_cache(maxsize=64)
def _layout(
    terms: tuple[tuple[int, ...], ...], spanning: frozenset[int], intercept: bool
) -> list[list[_Block]]:
    """Which factors leave a level out, so that no term repeats what earlier ones span.

    Formulaic decides that, on a stand-in table of two rows that holds nothing of the user's.
    """
    layout = {term: [tuple((j, False) for j in term)] for term in terms}
    slopes = {frozenset(term) - spanning for term in terms if spanning.intersection(term)}
    coded = [term for term in terms if frozenset(term) - spanning in slopes]
    if any(len(spanning.intersection(term)) > MAX_CATEGORICAL_FACTORS for term in coded):
        raise SpecificationError(
            f"A term can hold at most {MAX_CATEGORICAL_FACTORS} categorical factors. Combine them "
            "into one column first."
        )
    if coded:
        two = {True: pd.Categorical(["a", "b"]), False: np.ones(2)}
        table = pd.DataFrame({f"f{j}": two[j in spanning] for term in coded for j in term})
        codes = ["1"] * intercept + [":".join(f"f{j}" for j in term) for term in coded]
        spec = model_matrix(Formula(codes, _ordering="none"), table, context={}).model_spec
        for term, structure in zip(coded, spec.structure[intercept:], strict=True):
            layout[term] = [
                tuple((int(one.factor.expr[1:]), one.reduced) for one in block.factors)
                for block in structure.scoped_terms
            ]
    return [layout[term] for term in terms]


def _column(term: Term, pieces: tuple[Piece, ...], evaluator: Evaluator) -> Column:
    name = ":".join(piece.factor.text + piece.suffix for piece in pieces)
    lag_of = None
    if term.product.lag and not any(piece.suffix for piece in pieces):
        base = tuple(map(Piece, term.base.factors))
        # As an instrument, a value that no regressor needs may simply be missing.
        values = _values(base, None, term.base.uses, evaluator)
        lag_of = Column(term.base.name, values, term.base.uses, None, base), term.product.lag
    return Column(name, _values(pieces, name, term.uses, evaluator), term.uses, lag_of, pieces)


def _values(pieces: Sequence[Piece], name: str | None, uses: Uses, evaluator: Evaluator) -> Floats:
    """Where the inputs are there and the value is not, refuse; or without a `name`, give NaN."""
    with np.errstate(all="ignore"):
        values = reduce(np.multiply, [piece.values(evaluator) for piece in pieces])
    if len(pieces) == 1 and not pieces[0].suffix and pieces[0].factor.base.function == "column":
        return values
    missing, undefined = evaluator.missing(uses), ~np.isfinite(values)
    if name is not None:
        evaluator.table.refuse(
            undefined & ~missing,
            name,
            "is infinite or undefined",
            "Look for the log of zero or of a negative number, or a division by zero.",
        )
    return np.where(missing | undefined, np.nan, values)
