"""Evaluate a formula's terms on a table, one array per column."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, model_matrix
from formulaic.errors import FormulaicError
from formulaic.transforms import stateful_transform

from pycountpanel._errors import CountPanelError, DataError, SpecificationError
from pycountpanel._types import Floats, Mask
from pycountpanel.panel._formula import MATH, PLACEHOLDER, Term, Uses, restore_names
from pycountpanel.panel._limits import check_memory
from pycountpanel.panel._table import Table


@dataclass(frozen=True)
class Column:
    name: str
    # One value per sorted row; NaN where an input is missing.
    values: Floats
    uses: Uses = frozenset()
    # For lag(x, 2): the column x, and 2.
    lag_of: "tuple[Column, int] | None" = None

    @property
    def source(self) -> "tuple[Column, int]":
        return self.lag_of or (self, 0)


class Design:
    """Terms, with what was learnt from the first table (levels, knots) kept for later ones."""

    def __init__(
        self, terms: Sequence[Term], names: tuple[str, ...], intercept: bool = True
    ) -> None:
        self._terms, self._names = tuple(terms), names
        self._baseline = ["1"] if intercept else []
        self._spec: ModelSpec | None = None
        self._levels: dict[str, pd.Index] = {}

    def columns(self, table: Table) -> list[Column]:
        """The columns of all terms. The intercept only decides how categories are coded."""
        direct = {term.code: self._direct(term, table) for term in self._terms}
        if all(column is not None for column in direct.values()):
            return [column for column in direct.values() if column is not None]
        matrix = self._materialise(table)
        spec, values = matrix.model_spec, np.asarray(matrix, dtype=float)
        columns = []
        for term, positions in zip(
            self._terms, [spec.term_indices[term] for term in spec.formula][len(self._baseline) :]
        ):
            missing = self._missing(term, table)
            for position in positions:
                name = restore_names(spec.column_names[position], self._names)
                column = np.where(missing, np.nan, values[:, position])
                table.refuse(
                    ~missing & ~np.isfinite(column),
                    name,
                    "is infinite or undefined",
                    "Look for the log of zero or of a negative number, or a division by zero.",
                )
                lag_of = None
                if term.lag_of and name == term.name:
                    lag_of = single_column(term.lag_of[0], table, self._names), term.lag_of[1]
                columns.append(Column(name, column, term.uses, lag_of))
        return columns

    def _direct(self, term: Term, table: Table) -> Column | None:
        """A numeric column or its lag, which is worth having without formulaic's overhead."""
        if term.lag_of is not None:
            inner, lag = self._direct(term.lag_of[0], table), term.lag_of[1]
            if inner is None:
                return None
            return Column(term.name, table.shift(inner.values, lag), term.uses, (inner, lag))
        if PLACEHOLDER.fullmatch(term.code) and not table.is_categorical(term.name):
            return Column(term.name, table.numbers(term.name), term.uses)
        return None

    def _inputs(self, table: Table) -> pd.DataFrame:
        inputs = {}
        for match in PLACEHOLDER.finditer(" ".join(term.code for term in self._terms)):
            code, name = match[0], self._names[int(match[2])]
            if match[1] == "col" and code not in self._levels and not table.is_categorical(name):
                inputs[code] = table.numbers(name)
                continue
            column = table.raw(name)
            if code not in self._levels:
                self._levels[code] = _levels(column)
                check_memory(
                    float(table.n_rows + 10 * len(self._levels[code])) * len(self._levels[code]),
                    f"The {len(self._levels[code]):,} dummies for {name}",
                    "Unit effects need no dummies: WithinPoisson and CountPanel remove them.",
                )
            codes = self._levels[code].get_indexer(column.astype(object))
            unseen = (codes < 0) & column.notna().to_numpy()
            table.refuse(unseen, name, "has a level that the fit never saw", "Drop or recode it.")
            inputs[code] = pd.Categorical.from_codes(codes, self._levels[code])
        return pd.DataFrame(inputs)

    def _materialise(self, table: Table) -> Any:
        def lag(values: Any, periods: int = 1) -> pd.Series:
            rows = table.lagged_rows(periods)
            column = pd.Series(values)
            column = column.astype(float) if column.dtype == bool else column
            return column.iloc[rows].where(rows >= 0).reset_index(drop=True)

        def diff(values: Any, periods: int = 1) -> pd.Series:
            return pd.Series(values).astype(float) - lag(values, periods)

        context = {**MATH, "lag": lag, "diff": diff, "center": _center}
        context |= {"scale": _scale, "standardize": _scale}
        codes = [*self._baseline, *(term.code for term in self._terms)]
        formula = self._spec or Formula(codes, _ordering="none")
        inputs = self._inputs(table)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # missing levels are handled in `columns`
                options = {} if self._spec else {"na_action": "ignore", "output": "numpy"}
                matrix = model_matrix(formula, inputs, context=context, **options)
        except (FormulaicError, TypeError, ValueError) as error:
            if isinstance(error.__cause__, CountPanelError):
                raise error.__cause__ from None
            reason = restore_names(str(error), self._names)
            raise SpecificationError(f"Cannot evaluate the formula: {reason}") from None
        self._spec = matrix.model_spec
        return matrix

    @staticmethod
    def _missing(term: Term, table: Table) -> Mask:
        """Rows that lack an input. Dummies and comparisons would otherwise turn them into 0."""
        missing = np.zeros(table.n_rows, dtype=bool)
        for name, lag in term.uses:
            marks = np.where(table.missing(name), np.nan, 0.0)
            missing |= np.isnan(table.shift(marks, lag))
        return missing


def single_column(term: Term, table: Table, names: tuple[str, ...]) -> Column:
    """A term that must be one numeric column, such as the outcome or an offset."""
    if PLACEHOLDER.fullmatch(term.code):
        return Column(term.name, table.numbers(term.name), term.uses)
    columns = Design([term], names).columns(table)
    if [column.name for column in columns] != [term.name]:
        raise DataError(f"{term.name} must be one numeric column, not categories.")
    return columns[0]


def _levels(column: pd.Series) -> pd.Index:
    """The levels in use. A categorical keeps its order, and so its reference level."""
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    if levels.dtype.kind == "f" and np.isfinite(levels).all() and (levels % 1 == 0).all():
        return levels.astype(np.int64)
    return levels


# Formulaic's own versions turn the whole column into NaN when one value is missing.
@stateful_transform
def _center(values: Any, _state: Any = None) -> Floats:
    return np.asarray(values, float) - _state.setdefault("mean", float(np.nanmean(values)))


@stateful_transform
def _scale(values: Any, _state: Any = None) -> Floats:
    centred = np.asarray(values, float) - _state.setdefault("mean", float(np.nanmean(values)))
    return centred / _state.setdefault("spread", float(np.nanstd(values, ddof=1)))
