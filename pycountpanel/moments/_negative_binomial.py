"""The zero-inflated negative binomial likelihood. It holds down to a dispersion of zero."""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.design._linear_input import Gathered
from pycountpanel.moments._likelihoods import RowTerms, ZipLikelihood, softplus

# Sums over a count's own range are exact up to here, and beyond it by Euler and Maclaurin.
_EXACT_UP_TO = 2000


class ZinbLikelihood(ZipLikelihood):
    """The count's variance is mu + k mu^2, and k is the last coefficient."""

    def _row_terms(self, y: Floats, eta: Floats, zeta: Floats, theta: Floats) -> RowTerms:
        k, mu = max(float(theta[-1]), 0.0), np.exp(eta)
        u = k * mu
        ratio, g, g_slope = _log_ratios(u)
        damped, (penalty, pi) = mu / (1.0 + u), softplus(zeta)
        if y[0] > 0:
            rising = _rising_sums(y, k)
            of_eta = y / (1.0 + u) - damped
            return RowTerms(
                y * eta - (y * u + mu) * ratio + rising[0] - penalty,
                [of_eta, -pi, mu * mu * g - y * damped + rising[1]],
                {
                    (0, 0): damped * (1.0 + k * y) / (1.0 + u),
                    (1, 1): pi * (1.0 - pi),
                    (0, 2): of_eta * damped,
                    (2, 2): -y * damped * damped - mu * mu * mu * g_slope - rising[2],
                },
            )
        # An ordinary zero has the log probability -size. `excess` is the chance of the other kind.
        size, of_k = mu * ratio, mu * mu * g
        mixed, excess = softplus(zeta + size)
        rest = np.exp(-mixed)
        doubt = excess * rest
        return RowTerms(
            np.maximum(zeta, -size) + (mixed - np.maximum(zeta + size, 0.0)) - penalty,
            [-rest * damped, excess - pi, rest * of_k],
            {
                (0, 0): damped * (rest / (1.0 + u) - doubt * damped),
                (1, 1): pi * (1.0 - pi) - doubt,
                (0, 1): -doubt * damped,
                (0, 2): damped * (doubt * of_k - rest * damped),
                (1, 2): doubt * of_k,
                (2, 2): -rest * mu * mu * mu * g_slope - doubt * of_k * of_k,
            },
        )

    def _designs(self, eta: Gathered, zeta: Gathered) -> list[Gathered]:
        ones = np.broadcast_to(1.0, (1, eta.design.shape[1]))
        return [eta, zeta, Gathered(0.0, ones, slice(-1, None))]


def _log_ratios(u: Floats) -> tuple[Floats, Floats, Floats]:
    """log(1 + u) / u; minus its slope, g; and the slope of g."""
    safe = np.maximum(u, 1e-3)
    inverse, shrunk = 1.0 / safe, 1.0 / (1.0 + safe)
    ratio = np.log1p(safe) * inverse
    g = (ratio - shrunk) * inverse
    slope = (shrunk * shrunk - 2.0 * g) * inverse
    if (small := u < 1e-3).any():  # these would lose their digits
        v = u[small]
        ratio[small] = 1 - v * (1 / 2 - v * (1 / 3 - v * (1 / 4 - v / 5)))
        g[small] = 1 / 2 - v * (2 / 3 - v * (3 / 4 - v * (4 / 5 - v * 5 / 6)))
        slope[small] = -2 / 3 + v * (3 / 2 - v * (12 / 5 - v * 10 / 3))
    return ratio, g, slope


def _rising_sums(y: Floats, k: float) -> Floats:
    """The sum of log(1 + j k) over j below y, and its two derivatives by k."""
    j = np.arange(min(y.max(), _EXACT_UP_TO))
    share = j / (1.0 + j * k)
    table = np.cumsum([np.log1p(j * k), share, -share * share], axis=1)
    sums = table.take(np.minimum(y, _EXACT_UP_TO).astype(np.intp) - 1, axis=1)
    if (large := y > _EXACT_UP_TO).any():
        sums[:, large] += _smooth_sums(y[large], k) - _smooth_sums(np.array([1.0 * len(j)]), k)
    return sums


def _smooth_sums(y: Floats, k: float) -> Floats:
    """Those sums up to a constant: the integral, less half the term, plus its slope / 12."""
    (ratio, g, g_slope), s = _log_ratios(k * y), 1.0 / (1.0 + k * y)
    return np.array(
        [
            y * (ratio / s - 1.0) - k * y * ratio / 2 + k * s / 12,
            y * y * (s - g) - y * s / 2 + s * s / 12,
            -(y**3) * (s * s + g_slope) + np.square(y * s) / 2 - y * s**3 / 6,
        ]
    )
