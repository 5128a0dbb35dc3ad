"""The likelihood of the moment models whose moments are Poisson's scores."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from pycountpanel._types import Floats, Mask
from pycountpanel.inference._covariance import likelihood_covariance
from pycountpanel.models._means import Mean


@dataclass(frozen=True)
class PoissonFit:
    """With unit effects it is the likelihood of the regression with a dummy per unit."""

    mean: Mean
    rows: Mask
    theta: Floats

    def _means_and_weights(self) -> tuple[Floats, Floats]:
        weights = self.mean.sample.panel.weights
        with np.errstate(all="ignore"):
            mu = self.mean.response(self.theta, self.mean.fitted)
        return np.where(self.rows, mu, 0.0), np.where(
            self.rows, 1.0 if weights is None else weights, 0.0
        )

    def loglik(self) -> float:
        (mu, weights), y = (
            self._means_and_weights(),
            np.where(self.rows, self.mean.sample.y.values, 0.0),
        )
        return float(weights @ (xlogy(y, mu) - mu - gammaln(y + 1.0)))

    @property
    def n_parameters(self) -> int:
        units = self.mean.sample.table.units_with(self.rows).sum() * self.mean.has_unit_effect
        return len(self.theta) + int(units)

    def inverse_information(self) -> Floats:
        sample, (mu, weights) = self.mean.sample, self._means_and_weights()
        table, basis, mu = sample.table, sample.x.basis(), mu * weights
        x = basis.T @ np.array([np.where(self.rows, c.values, 0.0) for c in sample.x.columns])
        if self.mean.has_unit_effect:
            totals = np.maximum(table.unit_sums(mu), 1e-300)
            x -= np.array([(table.unit_sums(mu * own) / totals)[table.unit] for own in x])
        return basis @ likelihood_covariance((x * mu) @ x.T, np.eye(len(x)), None) @ basis.T
