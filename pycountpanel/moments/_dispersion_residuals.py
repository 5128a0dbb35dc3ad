"""Residuals that assume Var(y_t | past) = (1 + k phi) E[y_t | past].

Equation numbers are those of Kitazawa (2009), which has k = 1. The Poisson forms (k = 0) and the
free k are our derivation.
"""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._inputs import Value


def _second_moment(u: Floats, y: Floats, mu: Floats, k: Floats) -> Value:
    """Q_t = u_t^2 - y_t + k (u_t^2 - y_t u_t) / mu_t, the left side of (2.2.10)."""
    excess = u * (u - y) / mu
    return u * u - y + k * excess, {
        "u": 2.0 * u + k * (2.0 * u - y) / mu,
        "eta": -k * excess,
        "k": excess,
    }


def linkage_one(u: Floats, u1: Floats, eta: Floats, eta1: Floats, k: Floats) -> Value:
    """L1 = u_t (mu_{t-1} + k) / mu_t - (u_{t-1} - 1). (2.2.19)."""
    mu, mu1 = np.exp(eta), np.exp(eta1)
    ratio, level = (mu1 + k) / mu, u / mu
    scaled = u * ratio
    return scaled - (u1 - 1.0), {
        "u": ratio,
        "u1": -1.0,
        "eta": -scaled,
        "eta1": level * mu1,
        "k": level,
    }


def linkage_two(u: Floats, u1: Floats, y: Floats, eta: Floats, eta1: Floats, k: Floats) -> Value:
    """L2 = Q_t mu_{t-1} / (mu_t (mu_t + k)) - u_{t-1} u_t / mu_t. (2.2.23) minus (2.2.22)."""
    mu, mu1 = np.exp(eta), np.exp(eta1)
    q, of_q = _second_moment(u, y, mu, k)
    weight = mu1 / (mu * (mu + k))
    first, second = q * weight, u1 * u / mu
    return first - second, {
        "u": of_q["u"] * weight - u1 / mu,
        "u1": -u / mu,
        "eta": of_q["eta"] * weight - first * (1.0 + mu / (mu + k)) + second,
        "eta1": first,
        "k": of_q["k"] * weight - first / (mu + k),
    }


def exogenous_one(u: Floats, u1: Floats, eta: Floats, eta1: Floats, k: Floats) -> Value:
    """X1 = u_t - (u_{t-1} - 1) mu_t / (mu_{t-1} + k). (2.3.18)."""
    mu, mu1 = np.exp(eta), np.exp(eta1)
    ratio = mu / (mu1 + k)
    scaled = (u1 - 1.0) * ratio
    pull = scaled / (mu1 + k)
    return u - scaled, {"u": 1.0, "u1": -ratio, "eta": -scaled, "eta1": pull * mu1, "k": pull}


def exogenous_one_without_pole(
    u: Floats, u1: Floats, eta: Floats, eta1: Floats, k: Floats
) -> Value:
    """X1 (mu_{t-1} + k) / mu_{t-1}, for an estimated k: the pole of X1 would trap the search."""
    mu, mu1 = np.exp(eta), np.exp(eta1)
    level, scaled = u / mu1, (u1 - 1.0) * mu / mu1
    return u + k * level - scaled, {
        "u": 1.0 + k / mu1,
        "u1": -mu / mu1,
        "eta": -scaled,
        "eta1": scaled - k * level,
        "k": level,
    }


def exogenous_two(u: Floats, u1: Floats, y: Floats, eta: Floats, eta1: Floats, k: Floats) -> Value:
    """X2 = Q_t - u_{t-1} u_t (mu_t + k) / mu_{t-1}. (2.3.22)."""
    mu, mu1 = np.exp(eta), np.exp(eta1)
    q, of_q = _second_moment(u, y, mu, k)
    ratio, product = (mu + k) / mu1, u1 * u
    return q - product * ratio, {
        "u": of_q["u"] - u1 * ratio,
        "u1": -u * ratio,
        "eta": of_q["eta"] - product * mu / mu1,
        "eta1": product * ratio,
        "k": of_q["k"] - product / mu1,
    }


def stationary_linkage(u: Floats, y: Floats, y1: Floats, eta: Floats, k: Floats) -> Value:
    """SL = y_t (u_t - 1) / (mu_t + k) - y_{t-1} u_t / mu_t. (2.4.18)."""
    mu = np.exp(eta)
    first, second = y * (u - 1.0) / (mu + k), y1 * u / mu
    pull = first / (mu + k)
    return first - second, {"u": y / (mu + k) - y1 / mu, "eta": second - pull * mu, "k": -pull}
