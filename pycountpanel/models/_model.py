"""What every model shares: its table, outcome, sample accounting and predictions."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pycountpanel._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    Notes,
    SpecificationError,
    check_choice,
    listing,
    suggestion,
    warn,
)
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.formula._parse import parse_formula, too_many_parts
from pycountpanel.inference._covariance import KINDS
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.panel._design import single_column
from pycountpanel.panel._evaluator import Evaluator
from pycountpanel.panel._new_rows import Rows, new_rows
from pycountpanel.panel._slopes import Slope, slopes_of
from pycountpanel.panel._table import Table
from pycountpanel.results._live import Values
from pycountpanel.results._record import Coefficient, Description

Index = Sequence[str] | None


class Model(ABC):
    _needs_index: ClassVar[bool] = True
    _max_parts: ClassVar[int] = 1
    _has_unit_effect = True
    _residual_kind = "levels"
    # Why a row with all its inputs can still lack a residual.
    _unpaired_cause = "with no usable period just before"

    _title: str
    _coefficients: list[Coefficient]
    _linear_parts: list[LinearPart]
    # Rows with every input, and rows with a residual.
    _usable: Mask
    _sample: Mask

    def __init__(self, formula: str, data: Any, index: Index, options: dict[str, Any]) -> None:
        self._table = table = Table(data, index, needs_index=self._needs_index)
        parsed = parse_formula(formula, table.names, table.index or ())
        self._evaluator = Evaluator(table)
        self._fitted_rows = Rows.fitted(self._evaluator)
        self._formula, self._options = parsed.text, {"index": table.index, **options}
        self._notes, self._facts = Notes(), dict[str, str]()
        self._excluded: dict[str, Mask] = {}
        self._outcome_term, self._parts = parsed.outcome, parsed.parts
        if len(self._parts) > self._max_parts:
            raise too_many_parts(formula)
        self._y = single_column(parsed.outcome, self._evaluator)
        self._columns_read = {name for name, _ in self._outcome_term.uses}
        if np.isnan(self._y.values).all():
            raise DataError(f"The outcome {self._y.name} is missing in every row.")
        for doubt in table.doubts() if table.index else ():
            self._notes.warn(doubt, DataWarning)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._formula!r}): {self._description.nobs:,} observations"

    @property
    def param_names(self) -> list[str]:
        return [coefficient.name for coefficient in self._coefficients]

    def _reads_outcome(self, uses: Iterable[tuple[str, int]]) -> bool:
        return bool({name for name, _ in uses} & {name for name, _ in self._y.uses})

    def _check_counts(self, whole_for: str | None = None) -> None:
        y, name = self._y.values, self._y.name
        remedy = "A count cannot be; recode missing values as NaN."
        self._table.refuse(y < 0, f"The outcome {name}", "is negative", remedy)
        if whole_for:
            remedy = (
                f"{whole_for} assumes a count distribution; moments='qd' in CountPanel does not."
            )
            self._table.refuse(y > np.floor(y), f"The outcome {name}", "is not an integer", remedy)
        if not (y > 0).any():
            raise DataError(
                f"The outcome {name} is zero in every row, so nothing can be estimated."
            )

    def _check_rows(self, rows: Mask, periods_needed: int) -> None:
        if rows.any():
            return
        if self._table.index is None or periods_needed <= 1:
            raise DataError("No row has the outcome and every regressor.")
        raise DataError(
            f"Too few periods: this model needs a unit with {periods_needed} consecutive values of "
            f"{self._table.index[1]} and no missing data. The table has "
            f"{len(self._table.calendar.steps)} ({listing(self._table.calendar.values, 4)}). "
            "Use fewer lags, or check the index."
        )

    def _set_coefficients(self, coefficients: list[Coefficient]) -> None:
        self._coefficients = coefficients
        names = self.param_names
        if not names:
            causes = " ".join(self._notes)
            raise SpecificationError(f"The model has no coefficient to estimate. {causes}".strip())
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise SpecificationError(
                f"Two coefficients would be named {twice}. Lags of the outcome belong in "
                "feedback=, not in the formula; rename any other such column."
            )

    @cached_property
    def _used_units(self) -> Mask:
        return self._table.units_with(self._sample)

    @cached_property
    def _all_columns_read(self) -> set[str]:
        return self._columns_read | {name for part in self._linear_parts for name, _ in part.uses}

    @cached_property
    def _data_hash(self) -> str:
        return self._table.digest(self._all_columns_read)

    def _dropped(self) -> tuple[dict[str, int], dict[str, int]]:
        """Rows and units without a residual, each under the first cause that applies."""
        table = self._table
        incomplete = np.zeros(table.n_rows, dtype=bool)
        for name in {name for part in self._linear_parts for name, lag in part.uses if lag == 0}:
            incomplete |= table.missing(name)
        causes = {
            **self._excluded,
            "missing outcome": np.isnan(self._y.values),
            "missing regressor": incomplete,
            "lacking a lag": ~self._usable,
            self._unpaired_cause: self._usable,
        }
        rows = {"missing unit or period": len(table.row_labels) - table.n_rows}
        left, masks = ~self._sample, {}
        for cause, mask in causes.items():
            masks[cause] = left & mask
            rows[cause], left = int(np.count_nonzero(masks[cause])), left & ~mask
        # A unit is counted under the cause of its row that got furthest.
        units, lost = {}, ~self._used_units
        for cause in reversed(causes if table.index and lost.any() else {}):
            own = lost & table.units_with(masks[cause])
            units[cause], lost = int(own.sum()), lost & ~own
        return {c: n for c, n in rows.items() if n}, {c: n for c, n in units.items() if n}

    def _instrument_texts(self) -> tuple[int | None, dict[str, str]]:
        return None, {}

    @cached_property
    def _description(self) -> Description:
        table, periods = self._table, self._table.period[self._sample]
        ends = [table.calendar.label(end) for end in (periods.min(), periods.max())]
        n_moments, instruments = self._instrument_texts()
        return Description(
            type(self).__name__,
            self._formula,
            self._options,
            self._title,
            self._y.name,
            len(periods),
            int(self._used_units.sum()),
            n_moments,
            ends if table.index else [],
            *self._dropped(),
            instruments,
            self._residual_kind,
            self._facts,
        )

    def _positions(self, values: Values, what: str) -> dict[int, float]:
        """Values by coefficient position, from a full sequence or a mapping by name."""
        names = self.param_names
        if isinstance(values, Mapping | pd.Series):
            for name in values.keys():  # noqa: SIM118 (a Series iterates over its values)
                if name not in names:
                    raise SpecificationError(
                        f"{what} names {name!r}, which is no coefficient. {suggestion(name, names)}"
                    )
            given = {names.index(str(name)): value for name, value in values.items()}
        elif np.ndim(values) == 1 and len(values) == len(names):
            given = dict(enumerate(values))
        else:
            raise SpecificationError(
                f"{what} needs {len(names)} values, for {listing(names)}, or a mapping by name."
            )
        try:
            numbers = {position: float(value) for position, value in given.items()}
        except (TypeError, ValueError):
            numbers = {}
        if not numbers or not np.isfinite(list(numbers.values())).all():
            raise SpecificationError(f"{what} must hold finite numbers, not {values!r}.")
        return numbers

    @abstractmethod
    def _default_starts(self) -> list[Floats]: ...

    def _starts(self, start: Values | None) -> list[Floats]:
        if start is None:
            return self._default_starts()
        given = self._positions(start, "start")
        size = len(self._coefficients)
        theta = np.zeros(size) if len(given) == size else self._default_starts()[0].copy()
        theta[list(given)] = list(given.values())
        return [theta]

    def _fit_options(
        self, vcov: str, cluster: str | None, start: Values | None, engine: str
    ) -> dict[str, Any]:
        check_choice("vcov", vcov, KINDS)
        check_choice("engine", engine, ("python", "r"))
        names = self.param_names
        named = start is not None and {
            names[j]: v for j, v in self._positions(start, "start").items()
        }
        return {"vcov": vcov, "cluster": cluster, "start": named or None, "engine": engine}

    def _clusters(self, cluster: str | None, units: Ints) -> Ints | None:
        """The cluster of each of the sample's `units`."""
        if cluster is None:
            return None
        if not isinstance(cluster, str):
            raise SpecificationError("cluster must be the name of one column.")
        table = self._table
        codes = pd.factorize(table.raw(cluster), sort=True)[0]
        table.refuse(self._sample & (codes < 0), cluster, "is missing", "Each row needs a cluster.")
        of_unit = np.full(table.n_units, -1)
        of_unit[table.unit[self._sample]] = codes[self._sample]
        moved = self._sample & (codes != of_unit[table.unit])
        table.refuse(moved, cluster, "changes within a unit", "Clusters must nest the units.")
        clusters = np.unique(of_unit[units], return_inverse=True)[1]
        if clusters.max() < len(self._coefficients):
            raise DataError(
                f"{cluster} has {clusters.max() + 1} clusters, too few for the standard errors of "
                f"{len(self._coefficients)} coefficients."
            )
        return clusters

    def _fit_notes(self, failure: str | None, cluster: str | None, n_groups: int) -> Notes:
        if failure:
            warn(f"The fit did not converge: {failure}.", ConvergenceWarning)
        notes = Notes(self._notes)
        if n_groups < 30:
            what = "clusters" if cluster else "units"
            notes.append(f"With {n_groups} {what}, standard errors and tests are unreliable.")
        return notes

    @abstractmethod
    def _mean(self, theta: Floats, rows: Rows) -> Floats:
        """The expected outcome on each of the rows."""

    def _effects(self, theta: Floats) -> Floats:
        raise SpecificationError(f"{type(self).__name__} has no unit effects.")

    def _unit_effects(self, theta: Floats) -> pd.Series:
        with np.errstate(all="ignore"):
            return pd.Series(self._effects(theta), self._table.unit_labels, name="unit_effect")

    def _predict(self, theta: Floats, data: Any) -> pd.Series:
        rows, parts = self._fitted_rows, self._linear_parts
        if data is not None:
            lags = range(1, self._options.get("feedback", 0) + 1)
            uses = frozenset((name, at + lag) for name, at in self._y.uses for lag in lags)
            rows = new_rows(
                self._evaluator,
                data,
                uses.union(*(part.needs for part in parts)),
                units=self._has_unit_effect or "presample" in self._options,
                periods=any(part.has_time_effects for part in parts),
            )
        with np.errstate(all="ignore"):
            return rows.to_caller(self._mean(theta, rows), "predicted")

    @cached_property
    def _slopes(self) -> list[Slope]:
        prefix = "count_" * (self._max_parts == 2)
        columns = {prefix + c.name: c for c in self._linear_parts[0].regressors}
        return slopes_of(columns, self._outcome_term, self._evaluator, self._usable)

    def _observed(self) -> pd.Series:
        return self._table.to_caller(self._y.values, self._y.name)
