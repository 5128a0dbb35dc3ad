"""All that a result may ask of the model that made it."""

from typing import Any, NamedTuple, Protocol

import pandas as pd

from pycountpanel._types import Floats, Mask
from pycountpanel.moments._interface import Moments
from pycountpanel.panel._slopes import Slope
from pycountpanel.results._record import Description
from pycountpanel.specs._fit import FitSpec


class Subject(Protocol):
    @property
    def description(self) -> Description: ...
    @property
    def data_hash(self) -> str: ...
    @property
    def slopes(self) -> list[Slope]: ...
    def fit(self, options: FitSpec) -> Any: ...
    def observed(self) -> pd.Series: ...
    def predict(self, theta: Floats, data: Any) -> pd.Series: ...
    def unit_effects(self, theta: Floats) -> pd.Series: ...


class Suspects(NamedTuple):
    """The moments that a difference test is about, in a model that has them and the others."""

    model: Subject
    chosen: Mask
    claim: str


class MomentSubject(Subject, Protocol):
    @property
    def moment_names(self) -> list[str]: ...
    def by_unit(self, values: Floats) -> pd.Series: ...
    def main_residuals(self, moments: Moments) -> pd.Series: ...
    def suspect_moments(self, group: Any) -> Suspects: ...
    def with_lags(self, count: int) -> Subject: ...
