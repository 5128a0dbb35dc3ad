"""One fit, as Python and R are each told it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

import pycountpanel as cp
from validation.crosscheck.tables import table


@dataclass(frozen=True)
class Case:
    name: str
    data: str
    model: Callable[[pd.DataFrame], Any]
    # What run.R is told: names and settings, never a value that Python computed.
    r: dict[str, Any]
    # The places of R's coefficients that are minus infinity. We drop them; R keeps them.
    infinite: tuple[int, ...] = ()

    @property
    def method(self) -> str:
        return str(self.r["method"])

    def fit(self, vcov: str) -> cp.Result:
        options = {k: self.r[k] for k in ("first_weight", "cluster", "small_sample") if k in self.r}
        return self.model(table(self.data)).fit(self.method, vcov=vcov, **options)


def in_r(
    x: list[str], start: list[float], method: str = "twostep", **settings: Any
) -> dict[str, Any]:
    case = {"fitter": "gmm", "x": x, "start": start, "method": method}
    return case | {"first_weight": "instruments", "settings": settings}
