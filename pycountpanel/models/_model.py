"""The members that the public classes share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pycountpanel._errors import SpecificationError, listing
from pycountpanel._findings import Notes
from pycountpanel._types import Floats
from pycountpanel.models._prepared import Prepared
from pycountpanel.models._prepared_moments import prepare
from pycountpanel.models._recipe import Recipe
from pycountpanel.moments._moment_set import all_groups
from pycountpanel.moments._system import Evaluation
from pycountpanel.results._positions import Values, positions
from pycountpanel.results._result import Result
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._models import ModelSpec, Names

_Spec = TypeVar("_Spec", bound=ModelSpec)


class Model:
    _prepared: Prepared

    def __repr__(self) -> str:
        about = self._prepared.description
        return f"{about.model}({about.formula!r}): {about.nobs:,} observations"

    @property
    def param_names(self) -> list[str]:
        return self._prepared.names


class MomentModel(Model):
    def __init__(
        self,
        steps: Callable[[str, Any, _Spec, Notes], Recipe],
        formula: str,
        data: Any,
        spec: _Spec,
    ) -> None:
        notes = Notes()
        recipe = steps(formula, data, spec, notes)
        self._prepared = self._moments = prepare(type(self).__name__, spec, recipe, notes)

    @property
    def moment_names(self) -> list[str]:
        """The residual, its period, and the instrument, for each column of `moments`."""
        return self._moments.moment_names

    def _evaluate(self, theta: Values) -> Evaluation:
        names = self.param_names
        if len(given := positions(theta, names, "theta")) < len(names):
            raise SpecificationError(f"theta needs a value for each of {listing(names)}.")
        public = np.array([given[j] for j in range(len(given))])
        return self._moments.assembled.system.at(self._moments.space.from_public(public))

    def moments(self, theta: Values) -> Floats:
        """Units by moments. The units are those with a residual, in sorted order."""
        return all_groups(self._evaluate(theta)).T[np.argsort(self._moments.assembled.units)]

    def jacobian(self, theta: Values) -> Floats:
        """Moments by parameters: the derivative of the mean of `moments` over units."""
        inner = self._evaluate(theta).totals()[:, 1:] / len(self._moments.assembled.units)
        return inner @ self._moments.space.from_public(np.eye(inner.shape[1]))

    def fit(
        self,
        method: str = "twostep",
        *,
        vcov: str = "robust",
        first_weight: str = "instruments",
        cluster: Names = None,
        start: Values | None = None,
        engine: str = "python",
        small_sample: bool = False,
    ) -> Result:
        """Estimate the model.

        method: "onestep", "twostep", "iterated", "cue", "el" or "et".
        vcov: "robust" is clustered by unit, with Windmeijer's correction after two steps;
            "classical" is the papers' formula; "clustered" is the uncorrected sandwich of Stata;
            "ml" is the inverse information, for plain Poisson fits.
        first_weight: "instruments" for the inverse of Z'Z; "scaled" for the same with each residual
            in units of its own size; or "identity".
        cluster: a column, or a list of two. One that nests the units enters the weight as well.
        start: a sequence, or a mapping by name. By default several starts are tried.
        engine: "r" has R's gmm package do the fit.
        small_sample: multiply the variances by G / (G - 1), for G clusters.
        """
        return self._moments.fit(FitSpec.of(locals()))

    def search(
        self,
        method: str = "twostep",
        starts: int = 50,
        seed: int = 0,
        *,
        first_weight: str = "instruments",
        cluster: Names = None,
    ) -> pd.DataFrame:
        """Fit from many scattered starts, and list the distinct minima, the lowest first.

        Two-step and iterated GMM are ranked by their first step, whose weight is the same for all.
        `dominated` marks a minimum where a few units dominate the moments, which is no evidence
        for it. `starts` counts the starts that reached it, and `default` marks that of `fit`.
        """
        options = FitSpec(method, "robust", cluster, None, "python", first_weight)
        return self._moments.search(options, starts, seed)
