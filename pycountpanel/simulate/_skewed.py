"""Our own design, which is meant to resemble patent data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycountpanel._errors import SpecificationError, check_count
from pycountpanel.simulate._designs import Seed, _Design


@dataclass(frozen=True)
class Skewed(_Design):
    """Overdispersed counts with widely spread unit effects, and an x that responds to them.

    m_t = gamma y_{t-1} + gamma2 y_{t-2} + exp(level + beta x_t + eta + d_t), and y_t is Poisson
    with mean m_t times a gamma variable of mean 1 and variance `var_shock`.
    x_t = rho x_{t-1} + tau eta + response log((y_{t-1} + 1) / (m_{t-1} + 1)) + e_t.

    response: 0 makes x strictly exogenous.
    simultaneity: makes x endogenous. The exponent gains this multiple of e_t, less a constant.
    beta_w: the slope of a second, strictly exogenous regressor w; None leaves it out.
    time_effects: d_t for the first periods, after which the last one holds.
    missing: the share of rows that are removed at random.
    """

    n_periods: int = 8
    gamma: float = 0.4
    gamma2: float = 0.0
    beta: float = 0.6
    level: float = 1.5
    rho: float = 0.8
    tau: float = 0.15
    response: float = 0.2
    simultaneity: float = 0.0
    var_eta: float = 1.0
    var_e: float = 0.1
    var_shock: float = 0.1
    beta_w: float | None = None
    time_effects: Sequence[float] = (0.0,)
    missing: float = 0.0
    burn_in: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("burn_in", self.burn_in)
        if min(self.gamma, self.gamma2) < 0 or self.gamma + self.gamma2 >= 1:
            raise SpecificationError("gamma and gamma2 must be from 0, and add up to less than 1.")
        if not 0 <= self.missing < 1 or not len(self.time_effects):
            raise SpecificationError("missing must lie in [0, 1), and time_effects needs a value.")

    @property
    def truth(self) -> dict[str, float]:
        second = {"lag(y, 2)": self.gamma2} if self.gamma2 else {}
        other = {} if self.beta_w is None else {"w": self.beta_w}
        return {"lag(y, 1)": self.gamma, **second, "x": self.beta, **other}

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        rng, size, effects = np.random.default_rng(seed), self.n_units, self.time_effects
        eta = self._normal(rng, self.var_eta)
        x, (w, y, before, mean) = self.tau * eta / (1 - self.rho), np.zeros((4, size))
        kept = np.empty((3, self.n_periods, size))
        for t in range(-self.burn_in, self.n_periods):
            e = self._normal(rng, self.var_e)
            x = self.rho * x + self.tau * eta + self.response * np.log((y + 1) / (mean + 1)) + e
            index = self.level + self.beta * x + eta + effects[min(max(t, 0), len(effects) - 1)]
            index += self.simultaneity * e - self.simultaneity**2 * self.var_e / 2
            if self.beta_w is not None:
                w = 0.5 * w + 0.2 * eta + rng.normal(0.0, math.sqrt(0.25), size)
                index += self.beta_w * w
            mean = self.gamma * y + self.gamma2 * before + np.exp(index)
            shock = rng.gamma(1 / self.var_shock, self.var_shock, size) if self.var_shock else 1.0
            before, y = y, rng.poisson(mean * shock).astype(float)
            kept[:, max(t, 0)] = y, x, w
        other = {} if self.beta_w is None else {"w": kept[2]}
        table = self._long(1, y=kept[0].astype(np.int64), x=kept[1], **other)
        return table[rng.random(len(table)) >= self.missing].reset_index(drop=True)
