"""A recipe that is ready to be fitted. It is the `Subject` that its results question."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import SpecificationError
from pycountpanel._findings import Note
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._new_rows import new_rows
from pycountpanel.design._slopes import Slope, slopes_of
from pycountpanel.estimators._optimiser import Space
from pycountpanel.interfaces.r_engine._request import Replication, Request, spec_of
from pycountpanel.models._recipe import Recipe
from pycountpanel.models._sample import left_out
from pycountpanel.results._positions import positions
from pycountpanel.results._record import Description
from pycountpanel.results._subject import EstimatingFunctions
from pycountpanel.sample._table import Table
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._models import ModelSpec, as_names


@dataclass(frozen=True)
class Prepared:
    # The public class's name.
    model: str
    spec: ModelSpec
    recipe: Recipe
    notes: tuple[Note, ...]
    # The rows that have a residual.
    rows: Mask

    @property
    def table(self) -> Table:
        return self.recipe.sample.table

    @property
    def space(self) -> Space:
        return self.recipe.parameters.space

    @property
    def names(self) -> list[str]:
        return list(self.recipe.parameters.space.names)

    @cached_property
    def columns_read(self) -> set[str]:
        recipe, sample = self.recipe, self.recipe.sample
        listed = [instrument.column.uses for instrument in recipe.listed or ()]
        uses = sample.y.uses.union(*(part.uses for part in sample.parts), *listed)
        options = as_names(self.spec.weights) + as_names(self.spec.subset)
        return {name for name, _ in uses} | {*recipe.more_columns, *options}

    @cached_property
    def data_hash(self) -> str:
        return self.table.digest(self.columns_read)

    def moments_in_words(self) -> tuple[int | None, Mapping[str, str]]:
        return None, {}

    @cached_property
    def description(self) -> Description:
        recipe, table, periods = self.recipe, self.table, self.table.period[self.rows]
        ends = [table.calendar.label(end) for end in (periods.min(), periods.max())]
        n_moments, instruments = self.moments_in_words()
        return Description(
            self.model,
            recipe.sample.panel.formula.text,
            self.spec.keywords() | {"index": table.index},
            recipe.title,
            recipe.sample.y.name,
            len(periods),
            int(table.units_with(self.rows).sum()),
            n_moments,
            ends if table.has_periods else [],
            *left_out(recipe.sample, self.rows, recipe.residual.unpaired),
            dict(instruments),
            recipe.residual.name,
            dict(recipe.facts),
        )

    @cached_property
    def slopes(self) -> list[Slope]:
        sample = self.recipe.sample
        prefix = "count_" * (len(sample.parts) == 2)
        columns = {prefix + column.name: column for column in sample.x.as_written}
        return slopes_of(
            columns, sample.panel.formula.outcome, sample.panel.evaluator, sample.usable
        )

    def observed(self) -> pd.Series:
        return self.table.to_caller(self.recipe.sample.y.values, self.recipe.sample.y.name)

    def unit_effects(self, theta: Floats) -> pd.Series:
        if not self.recipe.mean.has_unit_effect:
            raise SpecificationError(f"{self.model} has no unit effects.")
        with np.errstate(all="ignore"):
            effects = self.recipe.mean.effects(self.space.from_public(theta))
        return pd.Series(effects, self.table.unit_labels, name="unit_effect")

    def predict(self, theta: Floats, data: Any, kind: str) -> pd.Series:
        sample, mean = self.recipe.sample, self.recipe.mean
        rows = mean.fitted
        if data is not None:
            lags = [lag.source[1] for lag in sample.lags]
            uses = frozenset((name, at + lag) for name, at in sample.y.uses for lag in lags)
            rows = new_rows(
                sample.panel.evaluator,
                data,
                uses.union(*(part.needs for part in sample.parts)),
                units=mean.has_unit_effect or bool(sample.x.per_unit),
                periods=any(part.time for part in sample.parts),
            )
        with np.errstate(all="ignore"):
            return rows.to_caller(
                getattr(mean, kind)(self.space.from_public(theta), rows), "predicted"
            )

    def pearson_residuals(self, theta: Floats) -> pd.Series:
        mean, sample, theta = self.recipe.mean, self.recipe.sample, self.space.from_public(theta)
        with np.errstate(all="ignore"):
            variance = mean.variance(theta, mean.fitted)
            variance = variance / (1.0 if sample.panel.weights is None else sample.panel.weights)
            gaps = sample.y.values - mean.response(theta, mean.fitted)
            values = np.where(gaps == 0, 0.0, gaps / np.sqrt(variance))
        return self.table.to_caller(values, "resid_pearson")

    def likelihood(self, theta: Floats) -> tuple[float, int] | None:
        """The log-likelihood and its number of parameters, where the fit has none of its own."""
        return None

    def _in_public(self, scores: Floats, labels: pd.Index, bread: Floats) -> EstimatingFunctions:
        scores = scores.T @ self.space.from_public(np.eye(len(bread)))
        bread = len(scores) * self.space.public_covariance(bread)
        return pd.DataFrame(scores, labels, self.names), pd.DataFrame(bread, columns=self.names)

    def _by_row(self, scores: Floats, rows: Ints, bread: Floats) -> EstimatingFunctions:
        """For the sorted `rows`, put back in the caller's order."""
        places = rows if self.table.order is None else self.table.order[rows]
        order = np.argsort(places)
        return self._in_public(scores[:, order], self.table.row_labels[places[order]], bread)

    def starts(self, options: FitSpec) -> tuple[list[Floats], FitSpec]:
        """Where to search from, and the options with the user's start by name."""
        if options.start is None:
            return self.recipe.starts(), options
        names = self.names
        given = positions(options.start, names, "start")
        theta = (
            np.zeros(len(names))
            if len(given) == len(names)
            else self.space.to_public(self.recipe.starts()[0]).copy()
        )
        theta[list(given)] = list(given.values())
        return [self.space.from_public(theta)], replace(
            options, start={names[j]: value for j, value in given.items()}
        )

    def _replication(self, options: FitSpec, n_groups: int, **more: Any) -> Replication:
        request = self.request()
        listed = [one.column for one in request.instruments or ()]
        columns = [request.y, *request.x, *request.w, *listed]
        named = {one.name: one.values for c in columns for one in (c, c.source[0])}
        spec, starts = spec_of(request) | more, self.starts(options)[0]
        return Replication(spec, options, starts, n_groups, named, self.space.public)

    def request(self) -> Request:
        """The columns and settings from which R builds this model by itself."""
        recipe, sample = self.recipe, self.recipe.sample
        offsets = [np.where(part.present, part.offset, np.nan) for part in sample.parts]
        two_parts = len(sample.parts) == 2
        return Request(
            self.table,
            sample.y,
            sample.x.columns,
            sample.x.regressors if recipe.instrumenting is None else recipe.instrumenting,
            offsets[0],
            recipe.listed,
            {"feedback": len(sample.lags), **recipe.in_r},
            sample.parts[1].columns if two_parts else (),
            offsets[1] if two_parts else None,
            np.any([*sample.excluded.values()], axis=0) if sample.excluded else None,
            sample.panel.weights,
        )
