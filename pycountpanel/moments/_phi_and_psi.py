"""The fixed-effects ZIP transformations of Kitazawa (2014).

The paper's logit is the chance of the Poisson regime and ours that of an excess zero, so its
delta'Dw is minus `zero_step`.
"""

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._inputs import Value


def _combine(now: Floats, before: Floats, cross: Floats, zero_step: Floats) -> Value:
    """(h - 1) now + (h + 1) before - 2 h cross, with h = tanh(delta'Dw / 2)."""
    h = np.tanh(-0.5 * zero_step)
    spread = now + before - 2.0 * cross
    return h * spread + before - now, {"h": h, "zero_step": 0.5 * (h * h - 1.0) * spread}


def phi(y: Floats, y1: Floats, step: Floats, zero_step: Floats) -> Value:
    """PHI, equation (5)."""
    growth = np.exp(step)
    now, before = y * (y - 1.0) / growth, y1 * (y1 - 1.0) * growth
    value, parts = _combine(now, before, y * y1, zero_step)
    h = parts["h"]
    return value, {"step": (1.0 - h) * now + (1.0 + h) * before, "zero_step": parts["zero_step"]}


def psi(y: Floats, y1: Floats, step: Floats, zero_step: Floats) -> Value:
    """PSI, equation (9): PHI times exp(-beta'Dx)."""
    ratio = np.exp(-step)
    scaled = y * ratio
    now, cross = scaled * (scaled - ratio), scaled * y1
    value, parts = _combine(now, y1 * (y1 - 1.0), cross, zero_step)
    return value, {
        "step": 2.0 * (now + parts["h"] * (cross - now)),
        "zero_step": parts["zero_step"],
    }
