"""Residuals that remove the unit effect and assume no distribution."""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._inputs import Value


def chamberlain(u: Floats, u1: Floats, step: Floats) -> Value:
    """s_t = u_t mu_{t-1} / mu_t - u_{t-1}. Windmeijer (2002), (4.11)."""
    ratio = np.exp(-step)
    scaled = u * ratio
    return scaled - u1, {"u": ratio, "u1": -1.0, "step": -scaled}


def wooldridge(u: Floats, u1: Floats, eta: Floats, eta1: Floats) -> Value:
    """u_t / mu_t - u_{t-1} / mu_{t-1}. Windmeijer (2002), section 4.4."""
    inverse, inverse1 = np.exp(-eta), np.exp(-eta1)
    now, before = u * inverse, u1 * inverse1
    return now - before, {"u": inverse, "u1": -inverse1, "eta": -now, "eta1": before}


def exogenous(u: Floats, u1: Floats, step: Floats) -> Value:
    """e_t = u_t - u_{t-1} mu_t / mu_{t-1}. Kitazawa (2009), (2.3.11)."""
    growth = np.exp(step)
    scaled = u1 * growth
    return u - scaled, {"u": 1.0, "u1": -growth, "step": -scaled}


def predetermined_product(u: Floats, u1: Floats, u2: Floats, eta: Floats, step1: Floats) -> Value:
    """P = s_{t-1} u_t / mu_t. Our derivation of the condition that makes Kitazawa's `pr`."""
    s, of_s = chamberlain(u1, u2, step1)
    inverse = np.exp(-eta)
    level = u * inverse
    return s * level, {
        "u": s * inverse,
        "u1": of_s["u"] * level,
        "u2": -level,
        "eta": -s * level,
        "step1": of_s["step"] * level,
    }


def exogenous_product(u: Floats, u1: Floats, u2: Floats, step1: Floats) -> Value:
    """E = e_{t-1} u_t. Our derivation of the condition that makes Kitazawa's `ex`."""
    e, of_e = exogenous(u1, u2, step1)
    return e * u, {"u": e, "u1": u, "u2": of_e["u1"] * u, "step1": of_e["step"] * u}


def stationary(u: Floats, eta: Floats) -> Value:
    """S = u_t / mu_t. Kitazawa (2009), (2.4.6) and (2.4.7)."""
    inverse = np.exp(-eta)
    level = u * inverse
    return level, {"u": inverse, "eta": -level}


def homoskedastic(u: Floats, u1: Floats) -> Value:
    """H = u_t^2 - u_{t-1}^2. Kitazawa (2009), (2.4.19)."""
    return u * u - u1 * u1, {"u": 2.0 * u, "u1": -2.0 * u1}
