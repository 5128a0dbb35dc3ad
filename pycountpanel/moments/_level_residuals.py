"""Residuals of models without a unit effect, and of the linear model."""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._inputs import Value


def additive(u: Floats, eta: Floats) -> Value:
    """u_t - mu_t. Windmeijer (2002), (4.2) and (4.3)."""
    mu = np.exp(eta)
    return u - mu, {"u": 1.0, "eta": -mu}


def multiplicative(u: Floats, eta: Floats) -> Value:
    """u_t / mu_t - 1. Windmeijer (2002), (4.4)."""
    inverse = np.exp(-eta)
    scaled = u * inverse
    return scaled - 1.0, {"u": inverse, "eta": -scaled}


def first_difference(y: Floats, y1: Floats, step: Floats) -> Value:
    """Dy_t - b'Dx_t. Ahn and Kitazawa (2014), section 2.1."""
    return y - y1 - step, {"step": -1.0}
