"""A set of fixed effects, as each row's level. No dummy is ever built."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, SpecificationError
from pycountpanel._types import Floats, Ints
from pycountpanel.design._evaluator import Evaluator
from pycountpanel.design._new_rows import Rows
from pycountpanel.design._values import Basis, Categories, numbered
from pycountpanel.formula._expression import Expression, Uses
from pycountpanel.formula._terms import Term


@dataclass(frozen=True, eq=False)
class Effect:
    # Without any C() around them.
    factors: tuple[Expression, ...]
    # Each row's level, from 0; or -1 where a factor is missing.
    codes: Ints
    size: int
    # For new rows: each factor's labels, and the pairs that each further factor forms.
    _labels: tuple[pd.Index, ...]
    _pairs: tuple[pd.Index, ...]

    @classmethod
    def of(cls, factors: Sequence[Expression], evaluator: Evaluator) -> "Effect":
        bare = tuple(factor.uncoded for factor in factors)
        (codes, first), *rest = coded = [_coded(factor, evaluator) for factor in bare]
        size, pairs = len(first), list[pd.Index]()
        for own, labels in rest:
            keys = _crossed(codes, own, len(labels))
            codes, seen = numbered(keys)
            codes[keys < 0], size = -1, len(seen)
            pairs.append(pd.Index(seen))
        return cls(bare, codes, size, tuple(labels for _, labels in coded), tuple(pairs))

    @classmethod
    def of_key(cls, position: int, evaluator: Evaluator) -> "Effect":
        """The unit's, or the period's."""
        assert evaluator.table.index is not None
        return cls.of([Expression("column", evaluator.table.index[position])], evaluator)

    @property
    def name(self) -> str:
        return Term(self.factors).as_effect

    @property
    def uses(self) -> Uses:
        return frozenset().union(*(factor.uses for factor in self.factors))

    def is_column(self, name: str) -> bool:
        return len(self.factors) == 1 and self.factors[0].is_column(name)

    def on(self, rows: Rows, by_level: Floats, unknown: float = np.nan) -> Floats:
        """The value of each row's level."""
        return np.append(by_level, unknown)[self._new_codes(rows) if rows.is_new else self.codes]

    def _new_codes(self, rows: Rows) -> Ints:
        codes, *rest = (
            labels.get_indexer(pd.Series(_values(factor, rows.evaluator), dtype=object))
            for factor, labels in zip(self.factors, self._labels)
        )
        for own, labels, pairs in zip(rest, self._labels[1:], self._pairs):
            keys = _crossed(codes, own, len(labels))
            codes = np.where(keys < 0, -1, pairs.get_indexer(keys))
        return codes


def read_effects(terms: Sequence[Term], evaluator: Evaluator) -> tuple[Effect, ...]:
    effects = tuple(Effect.of(term.factors, evaluator) for term in terms)
    for term, effect in zip(terms, effects):
        for factor, labels in zip(term.factors, effect._labels):
            if labels.dtype.kind != "f" or any(map(factor.is_column, evaluator.table.index or ())):
                continue
            if np.isinf(labels).any():
                raise DataError(f"{factor.text} is infinite in some rows. Make those missing.")
            if factor.function != "C" and (labels.to_numpy() % 1 != 0).any():
                raise SpecificationError(
                    f"{factor.text} stands after the |, where each value gets an effect, but it "
                    "holds fractions. A regressor goes before the |, and an instrument in "
                    f"instruments=. If its values are labels, write C({factor.text})."
                )
    return effects


def _values(factor: Expression, evaluator: Evaluator) -> Any:
    if factor.function == "column":
        return evaluator.table.raw(factor.value)
    if isinstance(value := evaluator.factor(factor), Basis):
        raise SpecificationError(f"{factor.text} has several columns, so it cannot be absorbed.")
    labels = value.labels() if isinstance(value, Categories) else value
    return pd.Series(labels).mask(evaluator.missing(factor.uses))


def _coded(factor: Expression, evaluator: Evaluator) -> tuple[Ints, pd.Index]:
    table = evaluator.table
    if table.index and factor.is_column(table.index[0]):
        return table.unit, table.unit_labels
    try:
        codes, labels = pd.factorize(_values(factor, evaluator))
    except TypeError:
        raise DataError(f"{factor.text} must hold one label in each row, and no lists.") from None
    return codes, pd.Index(np.asarray(labels))


def _crossed(codes: Ints, more: Ints, size: int) -> Ints:
    return np.where((codes < 0) | (more < 0), -1, codes * size + more)
