"""Data-generating processes. Tables have the columns unit, period, y and the regressors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from pycountpanel._errors import SpecificationError, check_choice, check_count
from pycountpanel._types import Floats

Seed = int | np.random.Generator | np.random.SeedSequence | None


@dataclass(frozen=True)
class _Design:
    n_units: int = 500
    n_periods: int = 5

    def __post_init__(self) -> None:
        check_count("n_units", self.n_units, 1)
        check_count("n_periods", self.n_periods, 1)
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name.startswith("var_") and not value >= 0:
                raise SpecificationError(f"{field.name} is a variance, and cannot be {value}.")
            if field.name in ("rho", "alpha", "gamma") and not abs(value) < 1:
                raise SpecificationError(f"{field.name} must lie between -1 and 1, not {value}.")

    def _normal(
        self, rng: np.random.Generator, variance: float, periods: int | None = None
    ) -> Floats:
        shape = self.n_units if periods is None else (periods, self.n_units)
        return rng.normal(0.0, math.sqrt(variance), shape)

    def _long(self, first_period: int, **grids: Floats) -> pd.DataFrame:
        """Arrays of periods by units as a long table."""
        periods = len(grids["y"])
        keys = {
            "unit": np.repeat(np.arange(1, self.n_units + 1), periods),
            "period": np.tile(np.arange(first_period, first_period + periods), self.n_units),
        }
        return pd.DataFrame(keys | {name: grid.T.ravel() for name, grid in grids.items()})


def _autoregression(persistence: float, drift: Floats, shocks: Floats) -> Floats:
    """x_t = persistence x_{t-1} + drift + shock_t, started from its stationary distribution."""
    x = np.empty_like(shocks)
    x[0] = drift / (1 - persistence) + shocks[0] / math.sqrt(1 - persistence**2)
    for t in range(1, len(x)):
        x[t] = persistence * x[t - 1] + drift + shocks[t]
    return x


@dataclass(frozen=True)
class Feedback(_Design):
    """The linear feedback design of Kitazawa (2009, 2010).

    E[y_t] = gamma y_{t-1} + exp(beta x_t + eta), and x_t = rho x_{t-1} + tau eta + e_t.

    counts: "poisson" or "negbin", whose variance is (1 + exp(eta)) times the mean.
    initial: "stationary" (2009), or "static" (2010), whose first mean omits 1 / (1 - gamma).
    burn_in: periods generated before period 1.
    presample: for each length, a column `presample_<length>` with the mean of those last periods.
    """

    n_periods: int = 8
    gamma: float = 0.5
    beta: float = 0.5
    rho: float = 0.5
    tau: float = 0.1
    var_eta: float = 0.5
    var_e: float = 0.5
    counts: str = "poisson"
    initial: str = "stationary"
    burn_in: int = 50
    presample: Sequence[int] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("counts", self.counts, ("poisson", "negbin"))
        check_choice("initial", self.initial, ("stationary", "static"))
        check_count("burn_in", self.burn_in)
        if self.gamma < 0:
            raise SpecificationError("gamma cannot be negative, or a count's mean could be.")
        if not all(1 <= length <= self.burn_in for length in self.presample):
            raise SpecificationError(f"presample lengths must lie in 1 to burn_in={self.burn_in}.")

    @property
    def truth(self) -> dict[str, float]:
        return {"lag(y, 1)": self.gamma, "x": self.beta}

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        rng, first = np.random.default_rng(seed), self.burn_in
        eta = self._normal(rng, self.var_eta)
        shocks = self._normal(rng, self.var_e, first + self.n_periods)
        x = _autoregression(self.rho, self.tau * eta, shocks)
        effect, means = np.exp(eta), np.exp(self.beta * x + eta)
        if self.initial == "stationary":
            means[0] /= 1 - self.gamma
        y = np.empty(x.shape, dtype=np.int64)
        for t, mean in enumerate(means):
            mean = mean + self.gamma * y[t - 1] if t else mean
            y[t] = rng.poisson(
                mean if self.counts == "poisson" else rng.gamma(mean / effect, effect)
            )
        presample = {
            f"presample_{length}": np.tile(
                y[first - length : first].mean(axis=0), (self.n_periods, 1)
            )
            for length in self.presample
        }
        return self._long(1, y=y[first:], x=x[first:], **presample)


@dataclass(frozen=True)
class DynamicLinear(_Design):
    """Ahn and Kitazawa (2014), Table 1: y_t = gamma y_{t-1} + alpha + e_t, from period 0.

    shift: y is taken from its overall mean, and then this (the paper's b) is subtracted.
    """

    gamma: float = 0.5
    var_alpha: float = 1.0
    var_e: float = 1.0
    shift: float = 0.0

    @property
    def truth(self) -> dict[str, float]:
        return {"lag(y, 1)": self.gamma}

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        alpha = self._normal(rng, self.var_alpha)
        y = _autoregression(self.gamma, alpha, self._normal(rng, self.var_e, self.n_periods + 1))
        return self._long(0, y=y - y.mean() - self.shift)


@dataclass(frozen=True)
class _ShockedRegressor(_Design):
    beta: float = 0.5
    delta: float = 0.1
    rho: float = 0.8
    theta: float = 0.3
    var_alpha: float = 0.3
    var_e: float = 0.3
    var_w: float = 0.25
    shift: float = 0.0

    @property
    def truth(self) -> dict[str, float]:
        return {"x": self.beta}

    def _grids(self, seed: Seed, periods: int, delay: int) -> tuple[Floats, Floats]:
        """y and x, where x responds to the outcome's shock after `delay` periods."""
        rng = np.random.default_rng(seed)
        alpha, e = self._normal(rng, self.var_alpha), self._normal(rng, self.var_e, periods + delay)
        shocks = self.theta * e[:periods] + self._normal(rng, self.var_w, periods)
        x = _autoregression(self.rho, self.delta * alpha, shocks)
        y = rng.poisson(np.exp(self.beta * x + alpha + e[delay:] - self.var_e / 2))
        return y, x - x.mean() - self.shift


@dataclass(frozen=True)
class Predetermined(_ShockedRegressor):
    """Ahn and Kitazawa (2014), Table 2: x_t = rho x_{t-1} + delta alpha + theta e_{t-1} + w_t.

    y_t is Poisson with mean exp(beta x_t + alpha + e_t - var_e / 2).
    shift: x is taken from its overall mean, and then this (the paper's b) is subtracted.
    """

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        y, x = self._grids(seed, self.n_periods, delay=1)
        return self._long(1, y=y, x=x)


@dataclass(frozen=True)
class Endogenous(_ShockedRegressor):
    """Ahn and Kitazawa (2014), Table 3: as `Predetermined`, but x_t responds to e_t.

    Period 0 has x only, as an instrument.
    """

    var_e: float = 0.25
    var_w: float = 0.3

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        y, x = self._grids(seed, self.n_periods + 1, delay=0)
        return self._long(0, y=np.vstack([np.full(self.n_units, np.nan), y[1:]]), x=x)


@dataclass(frozen=True)
class ZeroInflated(_Design):
    """The design of Kitazawa (2014). The default values are a stand-in, calibrated to its tables.

    y_t is Poisson with mean exp(eta + beta x_t) with probability logistic(psi + delta w_t), and
    otherwise zero. w has persistence alpha and loads iota on psi; x has rho, and tau on eta.
    The models' `zero_w` is minus delta.
    """

    n_units: int = 5000
    n_periods: int = 4
    delta: float = 0.5
    beta: float = 0.5
    alpha: float = 0.6
    rho: float = 0.6
    iota: float = 0.25
    tau: float = 0.25
    var_psi: float = 0.5
    var_eta: float = 0.5
    var_zeta: float = 0.25
    var_e: float = 0.25

    @property
    def truth(self) -> dict[str, float]:
        return {"count_x": self.beta, "zero_w": -self.delta}

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        rng, periods = np.random.default_rng(seed), self.n_periods
        psi, eta = self._normal(rng, self.var_psi), self._normal(rng, self.var_eta)
        w = _autoregression(self.alpha, self.iota * psi, self._normal(rng, self.var_zeta, periods))
        x = _autoregression(self.rho, self.tau * eta, self._normal(rng, self.var_e, periods))
        in_poisson_regime = rng.logistic(size=w.shape) < psi + self.delta * w
        return self._long(
            1, y=in_poisson_regime * rng.poisson(np.exp(eta + self.beta * x)), x=x, w=w
        )
