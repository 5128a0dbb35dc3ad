"""Draw overdispersed counts around given means, with linear feedback."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pycountpanel._types import Floats

# NumPy draws no Poisson count with a larger mean.
_LARGEST_MEAN = 1e18


class Overdispersion(NamedTuple):
    """A count with the mean m has the variance m + linear m + quadratic m^2."""

    linear: float = 0.0
    quadratic: float = 0.0

    def draw(self, rng: np.random.Generator, means: Floats) -> Floats:
        """Poisson counts, around the means times a gamma shock."""
        variance = self.quadratic + self.linear / np.maximum(means, 1e-12)
        if any(self):
            means = means * rng.gamma(1 / variance, variance)
        return rng.poisson(np.minimum(means, _LARGEST_MEAN)).astype(float)


def counts_by_period(
    rng: np.random.Generator,
    rate: Callable[[int], Floats],
    periods: range,
    feedback: Sequence[float],
    noise: Overdispersion,
) -> Iterator[tuple[int, Floats, Floats]]:
    """Each period, the units' means and their counts, from the steady state of the first period.

    The mean is the feedback plus `rate` of the period. The caller may change a count in place.
    """
    start = rate(periods.start) / (1.0 - sum(feedback))
    past = deque([start] * len(feedback), maxlen=len(feedback))
    for t in periods:
        means = sum(gamma * y for gamma, y in zip(feedback, past)) + rate(t)
        counts = noise.draw(rng, np.maximum(means, 0.0))
        yield t, means, counts
        past.appendleft(counts)
