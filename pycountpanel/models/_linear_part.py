"""The right side of a formula as one linear index: regressors, time effects and an offset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pycountpanel._errors import DataError, DataWarning, warn
from pycountpanel._findings import Notes
from pycountpanel._linalg import whitening_basis
from pycountpanel._size_limits import check_memory
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._columns import Column, columns_of, single_column
from pycountpanel.design._conditioning import Restatement, conditioned
from pycountpanel.design._evaluator import Evaluator
from pycountpanel.design._instruments import mean_of
from pycountpanel.design._new_rows import Rows
from pycountpanel.design._screening import INTERCEPT, Variation, screen
from pycountpanel.design._separation import Separator
from pycountpanel.formula._expression import Uses
from pycountpanel.formula._terms import Part
from pycountpanel.moments._inputs import LinearInput
from pycountpanel.results._record import Coefficient
from pycountpanel.sample._table import Table


class Block(NamedTuple):
    """Some coefficients, the basis in which to search for them, and their `Space.public`."""

    coefficients: Sequence[Coefficient]
    basis: Floats
    to_public: Floats | None = None

    @classmethod
    def plain(cls, coefficients: Sequence[Coefficient]) -> "Block":
        return cls(coefficients, np.eye(len(coefficients)))


@dataclass(frozen=True)
class TimeEffects:
    # The period of each effect, by its name.
    periods: Mapping[str, int]
    # Those periods, and any that serve as their base.
    covered: Ints
    # Whether each effect is the change from the period before.
    cumulative: bool
    last_label: str

    def dummies(self, period: Ints) -> tuple[Column, ...]:
        return tuple(
            Column(name, (period >= own if self.cumulative else period == own).astype(float))
            for name, own in self.periods.items()
        )

    def capped(self, period: Ints) -> Ints:
        if (period > self.covered[-1]).any():
            last = self.last_label
            warn(f"Periods after {last} have no time effect, and take that of {last}.", DataWarning)
        return np.minimum(period, self.covered[-1])


@dataclass(frozen=True)
class LinearPart:
    part: Part
    table: Table
    # The constant's column, or nothing.
    intercept: tuple[Column, ...]
    # Whether the constant, or a unit effect, stands for the first level of every category.
    has_base: bool
    regressors: tuple[Column, ...]
    offset: Floats | float
    present: Mask
    # Regressors that no formula made: a value for each unit, by name.
    per_unit: Mapping[str, Floats]
    unit_effect: bool
    # The regressors that were restated for precision.
    restated: Mapping[Column, Restatement]
    # Tells the rows whose outcome is certain to be zero.
    separator: Separator | None = None
    time: TimeEffects | None = None
    time_columns: tuple[Column, ...] = ()
    # Mean cross-products of `columns`, once they are screened.
    gram: Floats = field(default_factory=lambda: np.empty((0, 0)))
    centre: Floats | None = None
    offset_centre: float = 0.0

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.intercept, *self.regressors, *self.time_columns)

    @cached_property
    def uses(self) -> Uses:
        """What the formula reads, in the regressors that were dropped too."""
        return frozenset().union(*(term.uses for term in (*self.part.terms, *self.part.offsets)))

    @property
    def needs(self) -> Uses:
        """What a prediction reads."""
        columns = [*self.columns, *(self.separator.columns if self.separator else ())]
        uses = [column.uses for column in columns] + [t.uses for t in self.part.offsets]
        return frozenset().union(*uses)

    def with_time_effects(self, rows: Mask, *, paired: bool, cumulative: bool) -> "LinearPart":
        """One effect per period but the first.

        `paired` rows are each compared with the period before, so that one is the first.
        """
        table, label = self.table, self.table.calendar.label
        assert table.index is not None
        periods = np.flatnonzero(np.bincount(table.period[rows]))
        what = f"Time effects for {len(periods)} periods"
        check_memory(4.0 * len(periods) * table.n_rows, what, "Use a trend or coarser dummies.")
        own = periods[int(not paired and self.has_base) :].tolist()
        time = TimeEffects(
            {f"{table.index[1]}[{label(period)}]": period for period in own},
            np.union1d(periods, periods - 1) if paired else periods,
            cumulative,
            label(periods[-1]),
        )
        return replace(self, time=time, time_columns=time.dummies(table.period))

    def screened(self, variation: Variation, notes: Notes, role: str = "regressor") -> "LinearPart":
        """Drop what the data cannot estimate. Time effects outrank regressors that mimic them."""
        ranked = [*self.intercept, *self.time_columns, *self.regressors]
        kept, gram = screen(ranked, variation, notes, role)
        place = {column: position for position, column in enumerate(kept)}
        order = [place[column] for column in self.columns if column in place]
        return replace(
            self,
            regressors=tuple(c for c in self.regressors if c in place),
            time_columns=tuple(c for c in self.time_columns if c in place),
            gram=gram[order][:, order],
        )

    def demeaned(self, rows: Mask | None = None, weights: Floats | None = None) -> "LinearPart":
        """Take the index from its mean over `rows`, or over the whole table."""
        centre, offset = (
            np.array([mean_of(c.values, rows, weights) for c in self.columns]),
            self.offset,
        )
        if not isinstance(offset, float):
            offset = mean_of(offset, self.present if rows is None else rows, weights)
        return replace(self, centre=centre, offset_centre=float(offset))

    def emptied(self) -> "LinearPart":
        return replace(self, regressors=(), time=None, time_columns=(), gram=np.empty((0, 0)))

    def basis(self) -> Floats:
        return whitening_basis(self.gram)

    @property
    def as_written(self) -> tuple[Column, ...]:
        """The regressors of the formula's own coefficients."""
        return tuple(
            self.restated[c].original if c in self.restated else c for c in self.regressors
        )

    def block(self, coefficients: Sequence[Coefficient], scale: float = 1.0) -> Block:
        if not (restated := [column for column in self.regressors if column in self.restated]):
            return Block(coefficients, self.basis() * scale)
        place = {c: j for j, c in enumerate((*self.intercept, *self.as_written))}
        public = np.eye(len(self.columns))
        for how in (self.restated[column] for column in restated):
            taken = [*zip(self.intercept, [how.constant]), *zip(how.earlier, how.multiples)]
            for earlier, multiple in taken:
                # One that was dropped is absorbed by the effects, or repeats a column before it.
                if earlier in place:
                    public[place[earlier], place[how.original]] = -multiple
        return Block(coefficients, self.basis() * scale, public)

    def _on_new_rows(self, column: Column, evaluator: Evaluator) -> Floats:
        if (how := self.restated.get(column)) is None:
            return column.on(evaluator)
        return how.of(column.on(evaluator), [earlier.on(evaluator) for earlier in how.earlier])

    def input(self, first: int, present: Mask, *, differenced: bool = False) -> LinearInput:
        """The index, for coefficients that start at the position `first`."""
        base = self.offset - self.offset_centre if self.offset_centre else self.offset
        values = [column.values for column in self.columns]
        return LinearInput(base, values, first, present, self.centre, 1.0, differenced)

    def coefficients(self, role: str, prefix: str = "") -> list[Coefficient]:
        roles = ["intercept"] * len(self.intercept) + [role] * len(self.regressors)
        roles += ["time"] * len(self.time_columns)
        return [
            Coefficient(prefix + c.name, own, c.source[0].name, c.source[1])
            for c, own in zip((*self.intercept, *self.as_written, *self.time_columns), roles)
        ]

    def index(self, rows: Rows, coefficients: Floats) -> Floats:
        """The index on the fitted rows, or on others."""
        values: list[Floats | float] = [column.values for column in self.columns]
        offset, period = self.offset, rows.period
        if rows.is_new:
            made = {name: rows.of_units(own) for name, own in self.per_unit.items()}
            if self.time:
                period = self.time.capped(period)
                made |= {column.name: column.values for column in self.time.dummies(period)}
            values = [
                self._on_new_rows(c, rows.evaluator) if c.pieces else made.get(c.name, 1.0)
                for c in self.columns
            ]
            offset = _offset(self.part, rows.evaluator)
        index = np.zeros(len(period)) + offset - self.offset_centre
        for column, coefficient in zip(values, coefficients):
            index += coefficient * column
        if self.centre is not None:
            index -= self.centre @ coefficients
        return np.where(np.isin(period, self.time.covered), index, np.nan) if self.time else index

    def exponent(self, rows: Rows, coefficients: Floats) -> Floats:
        """The index, which is infinite where the regressors separate the zeros."""
        index = self.index(rows, coefficients)
        if self.separator is None:
            return index
        z = self.separator.on(rows)
        return np.where(z < -1e-3, -np.inf, np.where(z < 1e-3, index, np.nan))


def read_part(
    part: Part, evaluator: Evaluator, *, unit_effect: bool, per_unit: Mapping[str, Floats]
) -> LinearPart:
    table, has_base = evaluator.table, part.intercept or unit_effect
    regressors = columns_of(part.terms, evaluator, has_base)
    regressors += [Column(name, values[table.unit]) for name, values in per_unit.items()]
    offset, present = _offset(part, evaluator), np.ones(table.n_rows, dtype=bool)
    for name, values in [*((c.name, c.values) for c in regressors), ("offset", offset)]:
        if (missing := np.isnan(values)).all():
            raise DataError(
                f"{name} is missing in every row. If it is a lag, there are too few periods."
            )
        present &= ~missing
    constant = (Column(INTERCEPT, np.ones(table.n_rows)),) if has_base and not unit_effect else ()
    regressors, restated = conditioned(
        regressors, present, unit_effect=unit_effect, has_base=has_base
    )
    return LinearPart(
        part,
        table,
        constant,
        has_base,
        tuple(regressors),
        offset,
        present,
        per_unit,
        unit_effect,
        restated,
    )


def _offset(part: Part, evaluator: Evaluator) -> Floats | float:
    offsets = [single_column(term, evaluator).values for term in part.offsets]
    return sum(offsets) if offsets else 0.0
