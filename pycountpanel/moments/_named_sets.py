"""The named moment sets of `CountPanel`: a main residual, and further ones."""

from dataclasses import dataclass
from typing import Literal

from pycountpanel.moments import _differenced_residuals as differenced
from pycountpanel.moments import _dispersion_residuals as dispersion
from pycountpanel.moments._inputs import ResidualFormula


@dataclass(frozen=True)
class Main:
    name: str
    # None is forward demeaning, which sums over periods.
    formula: ResidualFormula | None
    # The first valid lag of y, and the default lags of x (None is open).
    first_y_lag: int
    x_lags: tuple[int | None, int | None]
    assumes: str


@dataclass(frozen=True)
class Further:
    formula: ResidualFormula
    # From "1", "lag y", "diff x" and "lag diff y".
    instruments: tuple[str, ...] = ("1",)
    formula_for_free_k: ResidualFormula | None = None
    has_pole: bool = False
    needs_distribution: bool = False
    needs_demeaning: bool = False


@dataclass(frozen=True)
class NamedSet:
    main: Main
    further: tuple[str, ...] = ()
    distribution: Literal["poisson", "negative binomial"] | None = None
    stationary: bool = False

    @property
    def needs_demeaning(self) -> bool:
        """Whether a residual shrinks to zero as mu grows, which rewards an infinite beta."""
        return self.main is WOOLDRIDGE or any(FURTHER[n].needs_demeaning for n in self.further)


CHAMBERLAIN = Main("chamberlain", differenced.chamberlain, 2, (1, 2), "predetermined")
WOOLDRIDGE = Main("wooldridge", differenced.wooldridge, 2, (2, 3), "endogenous")
EXOGENOUS = Main("exogenous", differenced.exogenous, 2, (None, None), "strictly exogenous")
FORWARD_DEMEANED = Main("forward", None, 1, (None, None), "strictly exogenous")

FURTHER = {
    "P": Further(differenced.predetermined_product, needs_demeaning=True),
    "E": Further(differenced.exogenous_product),
    "S": Further(differenced.stationary, ("diff x",), needs_demeaning=True),
    "Sy": Further(differenced.stationary, ("diff x", "lag diff y"), needs_demeaning=True),
    "H": Further(differenced.homoskedastic),
    "L1": Further(dispersion.linkage_one, ("lag y",), needs_distribution=True),
    "L2": Further(
        dispersion.linkage_two, has_pole=True, needs_distribution=True, needs_demeaning=True
    ),
    "X1": Further(
        dispersion.exogenous_one,
        ("lag y",),
        formula_for_free_k=dispersion.exogenous_one_without_pole,
        needs_distribution=True,
    ),
    "X2": Further(dispersion.exogenous_two, needs_distribution=True),
    "SL": Further(dispersion.stationary_linkage, has_pole=True, needs_distribution=True),
}

SETS = {
    "qd": NamedSet(CHAMBERLAIN),
    "qdcp": NamedSet(CHAMBERLAIN, ("L1",), "poisson"),
    "qdcn": NamedSet(CHAMBERLAIN, ("L1",), "negative binomial"),
    "pr": NamedSet(CHAMBERLAIN, ("P",)),
    "prcp": NamedSet(CHAMBERLAIN, ("L1", "L2"), "poisson"),
    "prcn": NamedSet(CHAMBERLAIN, ("L1", "L2"), "negative binomial"),
    "qe": NamedSet(EXOGENOUS),
    "qecp": NamedSet(EXOGENOUS, ("X1",), "poisson"),
    "qecn": NamedSet(EXOGENOUS, ("X1",), "negative binomial"),
    "ex": NamedSet(EXOGENOUS, ("E",)),
    "excp": NamedSet(EXOGENOUS, ("X1", "X2"), "poisson"),
    "excn": NamedSet(EXOGENOUS, ("X1", "X2"), "negative binomial"),
    "fdm": NamedSet(FORWARD_DEMEANED),
    "sa": NamedSet(CHAMBERLAIN, ("Sy",), stationary=True),
    "sacp": NamedSet(CHAMBERLAIN, ("L1", "S", "SL"), "poisson", stationary=True),
    "sacn": NamedSet(CHAMBERLAIN, ("L1", "S", "SL"), "negative binomial", stationary=True),
    "wooldridge": NamedSet(WOOLDRIDGE),
}
