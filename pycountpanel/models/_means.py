"""Each model's expected outcome."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pycountpanel._errors import SpecificationError
from pycountpanel._types import Floats, Mask
from pycountpanel.design._new_rows import Rows
from pycountpanel.models._sample import Sample


@dataclass(frozen=True)
class Mean(ABC):
    sample: Sample
    has_unit_effect: bool

    @property
    def fitted(self) -> Rows:
        return Rows.fitted(self.sample.panel.evaluator)

    @abstractmethod
    def effects(self, theta: Floats) -> Floats:
        """Each unit's effect."""

    @abstractmethod
    def response(self, theta: Floats, rows: Rows) -> Floats: ...

    @abstractmethod
    def link(self, theta: Floats, rows: Rows) -> Floats:
        """The linear index, with the unit's effect."""

    def count(self, theta: Floats, rows: Rows) -> Floats:
        raise SpecificationError("kind='count' and kind='zero' need a zero-inflated model.")

    def zero(self, theta: Floats, rows: Rows) -> Floats:
        return self.count(theta, rows)

    def variance(self, theta: Floats, rows: Rows) -> Floats:
        """What the model's own distribution implies."""
        raise SpecificationError("Pearson residuals need a model for counts. Use `resid`.")

    def _unit_totals(self, values: Floats, rows: Mask) -> Floats:
        weights = self.sample.panel.weights
        own = values if weights is None else values * weights
        return self.sample.table.unit_sums(np.where(rows, own, 0.0))


class FeedbackMean(Mean):
    """sum_j gamma_j y_{t-j} + phi exp(x_t'b)."""

    def _feedback_and_mu(self, theta: Floats, rows: Rows) -> tuple[Floats, Floats]:
        sample, table, order = self.sample, rows.evaluator.table, len(self.sample.lags)
        y = sample.y.on(rows.evaluator) if rows.is_new and order else sample.y.values
        feedback = np.zeros(table.n_rows)
        for lag, gamma in enumerate(theta[:order], 1):
            feedback += gamma * table.shift(y, lag)
        return feedback, np.exp(sample.x.exponent(rows, theta[order:][: len(sample.x.columns)]))

    def effects(self, theta: Floats) -> Floats:
        sample, (feedback, mu) = self.sample, self._feedback_and_mu(theta, self.fitted)
        rows = sample.usable & ~np.isnan(mu)
        u = sample.y.values - feedback
        return np.maximum(self._unit_totals(u, rows) / self._unit_totals(mu, rows), 0.0)

    def link(self, theta: Floats, rows: Rows) -> Floats:
        mu = self._feedback_and_mu(theta, rows)[1]
        return np.log(rows.of_units(self.effects(theta)) * mu if self.has_unit_effect else mu)

    def variance(self, theta: Floats, rows: Rows) -> Floats:
        return self.response(theta, rows)

    def response(self, theta: Floats, rows: Rows) -> Floats:
        feedback, mu = self._feedback_and_mu(theta, rows)
        return feedback + (rows.of_units(self.effects(theta)) * mu if self.has_unit_effect else mu)


class LinearMean(Mean):
    """x_t'b + alpha."""

    def effects(self, theta: Floats) -> Floats:
        sample = self.sample
        return sample.table.unit_means(sample.y.values - sample.x.index(self.fitted, theta))

    def response(self, theta: Floats, rows: Rows) -> Floats:
        return self.sample.x.index(rows, theta) + rows.of_units(self.effects(theta))

    link = response


class ZipMean(Mean):
    """(1 - the chance of an excess zero) times the Poisson mean."""

    def _mu_and_logit(self, theta: Floats, rows: Rows) -> tuple[Floats, Floats]:
        x, w = self.sample.parts
        beta, delta = np.split(theta, [len(x.columns)])
        level = np.nanmean(x.index(self.fitted, beta)) if self.has_unit_effect else 0.0
        logit = w.exponent(rows, delta)
        # In the zero part, a separated row is certain to be an excess zero.
        return np.exp(x.exponent(rows, beta) - level), np.where(np.isinf(logit), np.inf, logit)

    def _zero_share(self, theta: Floats) -> tuple[float, Floats]:
        """A common logit intercept that matches the share of zeros, and the units' count effects.

        A unit's two effects cannot be told apart in a short panel, so one of them is pooled.
        """
        from scipy.optimize import brentq

        table, y = self.sample.table, self.sample.y.values
        mu, logit = self._mu_and_logit(theta, self.fitted)
        rows = self.sample.usable & ~np.isnan(mu)
        centre, totals = np.mean(logit[rows]), table.unit_sums(np.where(rows, y, 0.0))

        def effects(intercept: float) -> Floats:
            return totals / table.unit_sums(np.where(rows, expit(-logit - intercept) * mu, 0.0))

        def surplus(intercept: float) -> float:
            positive = expit(-logit - intercept) * -np.expm1(-effects(intercept)[table.unit] * mu)
            return float(positive[rows].sum() - (y[rows] > 0).sum())

        low, high = -20.0 - centre, 20.0 - centre
        intercept = float(brentq(surplus, low, high)) if surplus(low) > 0 > surplus(high) else low
        return intercept, effects(intercept)

    def effects(self, theta: Floats) -> Floats:
        return self._zero_share(theta)[1]

    def _parts(self, theta: Floats, rows: Rows) -> tuple[Floats, Floats]:
        """The Poisson mean, and the log odds of an excess zero."""
        mu, logit = self._mu_and_logit(theta, rows)
        if self.has_unit_effect:
            intercept, effects = self._zero_share(theta)
            mu, logit = rows.of_units(effects) * mu, logit + intercept
        return mu, logit

    def response(self, theta: Floats, rows: Rows) -> Floats:
        mu, logit = self._parts(theta, rows)
        return expit(-logit) * mu

    def count(self, theta: Floats, rows: Rows) -> Floats:
        return self._parts(theta, rows)[0]

    def zero(self, theta: Floats, rows: Rows) -> Floats:
        return expit(self._parts(theta, rows)[1])

    def link(self, theta: Floats, rows: Rows) -> Floats:
        return np.log(self.count(theta, rows))

    def variance(self, theta: Floats, rows: Rows) -> Floats:
        mu, logit = self._parts(theta, rows)
        return expit(-logit) * mu * (1.0 + expit(logit) * mu)
