"""Step 3 ends in a recipe: all that the later steps need to know of one model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from pycountpanel._errors import SpecificationError
from pycountpanel._findings import Failure, Notes
from pycountpanel._linalg import block_diagonal
from pycountpanel._types import Floats
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import Instrument
from pycountpanel.estimators._optimiser import Space
from pycountpanel.models._linear_part import Block
from pycountpanel.models._means import Mean
from pycountpanel.models._sample import Sample
from pycountpanel.moments._assembly import Equation
from pycountpanel.results._diagnostics import Check
from pycountpanel.results._record import Coefficient


class ResidualKind(NamedTuple):
    # What serial correlation in it would mean.
    name: str
    # Why a row with all its inputs can still lack a residual.
    unpaired: str = "with no usable period just before"


LEVELS, DIFFERENCED = ResidualKind("levels"), ResidualKind("differenced")
WITHIN = ResidualKind("demeaned", "alone in their unit")
FORWARD = ResidualKind("demeaned", "with no later period")


@dataclass(frozen=True)
class Parameters:
    coefficients: list[Coefficient]
    space: Space


def parameters_of(notes: Notes, *blocks: Block) -> Parameters:
    coefficients = [coefficient for block in blocks for coefficient in block.coefficients]
    names = [coefficient.name for coefficient in coefficients]
    if not names:
        causes = " ".join(note.text for note in notes)
        raise SpecificationError(f"The model has no coefficient to estimate. {causes}".strip())
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise SpecificationError(
            f"Two coefficients would be named {twice}. Lags of the outcome belong in feedback=, "
            "not in the formula; rename any other such column."
        )
    basis, public = block_diagonal(*(block.basis for block in blocks)), None
    if any(block.to_public is not None for block in blocks):
        public = block_diagonal(
            *(np.eye(len(b.basis)) if b.to_public is None else b.to_public for b in blocks)
        )
    return Parameters(coefficients, Space(names, basis, public=public))


class Variants(Protocol):
    """Other instruments for the main equation, in a model that makes its own."""

    def with_lags(self, equation: Equation, count: int) -> Equation: ...

    def enlarged(self, equation: Equation, other: Any) -> tuple[Equation, str] | None:
        """With the instruments that `other` adds, and what they assume; None if it drops any."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    title: str
    sample: Sample
    parameters: Parameters
    starts: Callable[[], list[Floats]]
    mean: Mean
    residual: ResidualKind = LEVELS
    # Further lines for the summary.
    facts: Mapping[str, str] = field(default_factory=dict)
    # Columns that an option names. They enter the hash of the data.
    more_columns: tuple[str, ...] = ()

    # The rest is for moment models. The main equation comes first.
    equations: Sequence[Equation] = ()
    # The user's instruments as they were written; None where the defaults apply.
    listed: Sequence[Instrument] | None = None
    # Whether a row's residual belongs to that row alone, so that clusters may cut across units.
    rows_stand_alone: bool = False
    # Whether the moments are the scores of a Poisson likelihood.
    is_poisson: bool = False
    # Whether the first weight is Arellano and Bond's, for differenced errors.
    differenced_weight: bool = False
    # The residual whose serial correlation is tested, where it is not the main one.
    serial: Callable[[], Equation] | None = None
    variants: Variants | None = None
    # theta -> each of the table's units' variance beyond Poisson's, and the slope of their sum.
    excess_variance: Callable[[Floats], tuple[Floats, Floats]] | None = None
    # Diagnostics of this model alone, and a sentence on what to try when it fails.
    checks: Sequence[Check] = ()
    remedy: str = ""
    # Says why a minimum at this theta is no estimate.
    veto: Callable[[Floats], Failure | None] | None = None
    # The settings of rengine/r/model.R, and the regressors from which it makes its instruments.
    in_r: Mapping[str, Any] = field(default_factory=dict)
    instrumenting: Sequence[Column] | None = None
