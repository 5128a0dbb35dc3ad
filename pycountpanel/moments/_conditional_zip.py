"""Fixed-effects ZIP residuals from conditioning on a pair's total. They are our own derivation.

For two rows of a unit, n = y + y1 and p = logistic(step). Each residual changes its sign when the
two rows change places, and is zero when n < 2. docs/zero-inflated.md derives them.
"""

from typing import NamedTuple

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._inputs import Value


class Split(NamedTuple):
    """How a total n falls on two rows. `inside` is the chance that each gets some."""

    n: Floats
    p: Floats
    q: Floats
    # p^(n - 1) and q^(n - 1); then one minus each, without the loss of digits.
    p_power: Floats
    q_power: Floats
    p_rest: Floats
    q_rest: Floats
    inside: Floats

    @classmethod
    def of(cls, n: Floats, step: Floats) -> "Split":
        growth = np.exp(step)
        q = 1.0 / (1.0 + growth)
        p, others = growth * q, 1.0 - n
        p_rest = -np.expm1(others * np.log1p(1.0 / growth))
        q_rest = -np.expm1(others * np.log1p(growth))
        return cls(n, p, q, 1.0 - p_rest, 1.0 - q_rest, p_rest, q_rest, p * p_rest + q * q_rest)

    @property
    def inside_slope(self) -> Floats:
        return self.n * self.p * self.q * (self.p_rest - self.q_rest)

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        """Of a binomial without its two ends. The variance is the mean's slope in `step`."""
        n, p = self.n, self.p
        mean = n * p * self.p_rest / self.inside
        spread = n * p * self.q * (1.0 - n * self.p_power)
        return mean, (spread - mean * self.inside_slope) / self.inside

    def third_moment(self) -> Floats:
        """The central one, which is the variance's slope in `step`."""
        n, p, q = self.n, self.p, self.q
        # The moments about n p, of the whole binomial less its two ends.
        low, high = q * self.q_power, p * self.p_power
        first, second, third = (
            (whole - low * (-n * p) ** j - high * (n * q) ** j) / self.inside
            for j, whole in enumerate((0.0, n * p * q, n * p * q * (q - p)), 1)
        )
        return third - 3.0 * first * second + 2.0 * first**3


def count_score(y: Floats, y1: Floats, step: Floats) -> Value:
    """The score of y, given n and that both counts are positive."""
    mean, variance = Split.of(y + y1, step).mean_and_variance()
    return y - mean, {"step": -variance}


def count_loglik(y: Floats, split: Split) -> Floats:
    return y * np.log(split.p) + (split.n - y) * np.log(split.q) - np.log(split.inside)


def switches(y: Floats, y1: Floats, step: Floats, *, slopes: bool) -> tuple[Floats, ...]:
    """`on` and `off`: their means are in the ratio of the two rows' odds of the count regime.

    With `slopes`, also their derivatives by `step`.
    """
    s = Split.of(y + y1, step)
    was_zero, is_zero = y1 == 0, y == 0
    both, others = ~(was_zero | is_zero) / s.inside, s.n - 1.0
    top, bottom = both * s.p * s.p_power, both * s.q * s.q_power
    # The chance that two or more of n survive thinning by q, and by p.
    by_q, by_p = s.p_rest - others * s.q * s.p_power, s.q_rest - others * s.p * s.q_power
    rose, fell = was_zero - top, is_zero - bottom
    if not slopes:
        return by_q * rose, by_p * fell
    pairs, bend = s.n * others, s.inside_slope / s.inside
    on_slope = by_q * top * (bend - s.n * s.q) - pairs * s.q * s.q * s.p_power * rose
    off_slope = by_p * bottom * (bend + s.n * s.p) + pairs * s.p * s.p * s.q_power * fell
    return by_q * rose, by_p * fell, on_slope, off_slope


def zero_score(y: Floats, y1: Floats, step: Floats, zero_step: Floats) -> Value:
    """off h - on (1 - h), with h = logistic(-zero_step)."""
    on, off, on_slope, off_slope = switches(y, y1, step, slopes=True)
    h, total = 0.5 - 0.5 * np.tanh(0.5 * zero_step), on + off
    partials = {"step": (on_slope + off_slope) * h - on_slope, "zero_step": total * h * (h - 1.0)}
    return total * h - on, partials
