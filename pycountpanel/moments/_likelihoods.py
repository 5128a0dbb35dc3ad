"""The Poisson and zero-inflated Poisson likelihoods, with analytic derivatives."""

import numpy as np
from scipy.special import gammaln

from pycountpanel._types import Floats, Ints
from pycountpanel.design._linear_input import Gathered, LinearInput

_CHUNK_ROWS = 16_384


class PoissonLikelihood:
    """Without its constant term. It is concave, which makes it a safe source of starts."""

    def __init__(self, y: Floats, eta: Gathered, weights: Floats | float = 1.0) -> None:
        self._weights = weights
        self._y, self._eta = y, Gathered(eta.base, eta.design, slice(None))

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        x, eta = self._eta.design, self._eta.at(theta)
        mu = np.exp(eta)
        y, mu = self._y * self._weights, mu * self._weights
        return float((y * eta - mu).sum()), x @ (y - mu), (x * mu) @ x.T


class ZipLikelihood:
    """P(0) = pi + (1 - pi) exp(-mu) and P(y) = (1 - pi) Poisson(y; mu), with logit(pi) = zeta."""

    def __init__(
        self, y: Floats, rows: Ints, eta: LinearInput, zeta: LinearInput, weights: Floats | None
    ) -> None:
        # Zeros and positive counts have different formulas, so each chunk holds one kind.
        kinds = (rows[y[rows] == 0], rows[y[rows] > 0])
        parts = [k[j : j + _CHUNK_ROWS] for k in kinds for j in range(0, len(k), _CHUNK_ROWS)]
        self._chunks = [(y[part], eta.gather(part), zeta.gather(part)) for part in parts]
        self.rows = np.concatenate(parts)
        self._weights = None if weights is None else [weights[part] for part in parts]
        several = rows[y[rows] > 1]
        logs = gammaln(y[several] + 1.0)
        self.log_factorials = float(logs.sum() if weights is None else logs @ weights[several])

    @staticmethod
    def _terms(y: Floats, eta: Floats, zeta: Floats) -> tuple[Floats, ...]:
        """Each row's log-likelihood, its two slopes, and minus its three second derivatives."""
        mu = np.exp(eta)
        penalty, pi = _softplus(zeta)
        if y[0] > 0:
            value = y * eta - mu - penalty
            return value, y - mu, -pi, mu, pi * (1.0 - pi), np.zeros(len(y))
        # `excess` is the chance that this zero is an excess zero.
        mixed, excess = _softplus(zeta + mu)
        rest = np.exp(-mixed)
        value = np.maximum(zeta, -mu) + (mixed - np.maximum(zeta + mu, 0.0)) - penalty
        slope, doubt = rest * mu, excess * rest
        bends = (slope - doubt * mu * mu, pi * (1.0 - pi) - doubt, -doubt * mu)
        return value, -slope, excess - pi, *bends

    def _chunk_terms(self, theta: Floats, number: int) -> tuple[float, tuple[Floats, ...]]:
        y, eta, zeta = self._chunks[number]
        indices = (np.broadcast_to(part.at(theta), y.shape) for part in (eta, zeta))
        terms = self._terms(y, *indices)
        if self._weights is not None:
            terms = tuple(term * self._weights[number] for term in terms)
        return float(terms[0].sum()), terms[1:]

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        loglik, score = -self.log_factorials, np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for number, (y, eta, zeta) in enumerate(self._chunks):
            value, (of_eta, of_zeta, eta_eta, zeta_zeta, both) = self._chunk_terms(theta, number)
            x, w, count, zero = eta.design, zeta.design, eta.parameters, zeta.parameters
            loglik += value
            score[count] += x @ of_eta
            score[zero] += w @ of_zeta
            information[count, count] += (x * eta_eta) @ x.T
            information[zero, zero] += (w * zeta_zeta) @ w.T
            if y[0] == 0:
                cross = (x * both) @ w.T
                information[count, zero] += cross
                information[zero, count] += cross.T
        return loglik, score, information

    def scores(self, theta: Floats) -> Floats:
        """Parameters by observations, in the order of `rows`."""
        parts = []
        for number, (_, eta, zeta) in enumerate(self._chunks):
            of_eta, of_zeta = self._chunk_terms(theta, number)[1][:2]
            parts.append(np.concatenate([eta.design * of_eta, zeta.design * of_zeta]))
        return np.concatenate(parts, axis=1)


def _softplus(value: Floats) -> tuple[Floats, Floats]:
    """log(1 + exp(value)) and its derivative, the logistic function, without overflow."""
    softplus = np.maximum(value, 0.0) + np.log1p(np.exp(-np.abs(value)))
    return softplus, np.exp(value - softplus)
