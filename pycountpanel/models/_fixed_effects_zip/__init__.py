"""The zero-inflated Poisson model with a fixed effect in each part."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pycountpanel._findings import Failure
from pycountpanel._types import Floats
from pycountpanel.design._design import Design
from pycountpanel.design._screening import Variation
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.models._base._equation_model import EquationModel
from pycountpanel.models._base._model import DIFFERENCED, WITHIN
from pycountpanel.models._base._starts import rough_slopes
from pycountpanel.models._base._zip_model import ZipModel
from pycountpanel.models._fixed_effects_zip._conditional import (
    ConditionalMoments,
    overdispersion,
    pair_inputs,
    strata_of,
)
from pycountpanel.models._fixed_effects_zip._kitazawa import (
    informative_pairs,
    instruments_of,
    saturation,
    second_root,
)
from pycountpanel.moments._assembly import Equation
from pycountpanel.moments._phi_and_psi import phi, psi
from pycountpanel.results._diagnostics import FitCheck
from pycountpanel.specs._models import FixedEffectsZIPSpec, Keys
from pycountpanel.specs._traits import Traits


class FixedEffectsZIP(ZipModel, EquationModel):
    """Zero-inflated Poisson with a unit effect in each part. The formula is `y ~ x | w`.

    x drives the Poisson mean, and w the log odds of an excess zero. Without `|`, both parts take x.

    moments: "conditional" is our own estimator, and the one to start from. "phi" and "psi" are
        Kitazawa's (2014). Only "psi" allows x to respond to the previous period's shock.
    pairs: for conditional moments, "adjacent" periods, or "all" if x and w are strictly exogenous.
    instruments: the whole list; by default diff(w), with diff(x) for phi or all lags of x for psi.
    constant: add a constant per period to the instruments of phi or psi.
    time_effects: estimate each period's change: in both parts, or for phi and psi in the count
        part.
    weights: a column of weights, constant within each unit.
    subset: a true-or-false column of the rows to fit. The others supply lags and instruments.
    """

    _TRAITS = Traits(has_zero_part=True)
    _whole_for = "FixedEffectsZIP"
    _spec: FixedEffectsZIPSpec

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Keys = None,
        moments: str = "phi",
        instruments: str | None = None,
        constant: bool = True,
        collapse: bool = False,
        time_effects: bool = False,
        pairs: str = "adjacent",
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        spec, self._is_conditional = FixedEffectsZIPSpec.of(locals()), moments == "conditional"
        kind = f"conditional, {pairs} pairs" if self._is_conditional else moments
        self._title = f"Fixed-effects zero-inflated Poisson ({kind})"
        self._residual = WITHIN if pairs == "all" else DIFFERENCED
        if not self._is_conditional:
            self._remedy = "Use moments='conditional', which needs far less data"
        super().__init__(formula, data, spec)

    @classmethod
    def _traits_for(cls, options: Mapping[str, Any]) -> Traits:
        if options.get("moments") == "conditional":
            return replace(cls._TRAITS, has_instruments=False, equidispersion="split")
        return cls._TRAITS

    def _estimable(self, design: Design) -> Design:
        if self._is_conditional:
            self._conditional = ConditionalMoments.of(design, self._spec, self._facts, self._notes)
            return self._conditional.design
        self._informative, self._facts["Pairs"] = informative_pairs(design)
        x, w = design.parts
        if self._time_effects:
            x = x.with_time_effects(design.table, self._informative, paired=True, cumulative=True)
            self._facts["Time effects"] = (
                "in the count part; each is the change from the period before"
            )
        variation = Variation.of(design.sample, "pair", self._informative)
        return self._screened(design.with_parts(x, w), variation)

    def _make_equations(self) -> list[Equation]:
        if self._is_conditional:
            return self._conditional.equations()
        instruments = self._read_sequential(self._spec)
        instruments += instruments_of(self._design, self._spec, self._listed, self._notes)
        residual = phi if self._spec.moments == "phi" else psi
        return [
            pair_inputs(self._design).equation(
                self._spec.moments, residual, instruments, self._informative
            )
        ]

    def _starts(self) -> list[Floats]:
        if self._is_conditional:
            return [self._conditional.start]
        # PSI can have a false minimum on the far side of zero, so zero is not the only start.
        design, neutral = self._design, np.zeros(len(self._coefficients))
        pooled, count = neutral.copy(), slice(len(design.x.columns))
        pooled[count] = rough_slopes(design, design.sample.usable & (design.y.values > 0))
        return [pooled, neutral, *self._space.around(neutral, count, 0.5)]

    def _veto(self, theta: Floats) -> Failure | None:
        return None if self._is_conditional else saturation(self._design, self._informative, theta)

    def _own_checks(self) -> list[FitCheck]:
        if self._is_conditional:
            return [overdispersion]
        has_two_roots = self._spec.moments == "psi" and self._design.x.columns
        return [partial(second_root, self._design)] if has_two_roots else []

    def _equipped(self, fit: MomentFit) -> MomentFit:
        if not self._is_conditional:
            return fit
        counts = self._conditional.counts
        return replace(fit, excess_variance=partial(counts.excess_variance, self._assembled.units))

    def _settings_in_r(self) -> dict[str, Any]:
        own: dict[str, Any]
        if self._is_conditional:
            count, zero = (strata_of(self._design, parts) for parts in (1, 2))
            own = {"pairs": self._spec.pairs, "count_strata": count, "zero_strata": zero}
        else:
            own = self._layout_in_r
        return {"moments": self._spec.moments, **own}
