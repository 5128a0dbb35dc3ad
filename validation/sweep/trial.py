"""Try one specification, and say how it went."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import pycountpanel as cp
from validation.sweep.specifications import PANELS, Specification, table

CRASHED, REFUSED, FAILED = "Crashed", "Refused", "Not converged"
UNMENTIONED, MENTIONED, FINE = "Beaten without a mention", "Beaten, and says so", "Not beaten"
DOMINATED = "Beaten only where a few units dominate"


class Outcome(NamedTuple):
    verdict: str
    detail: str = ""
    weak: bool = False
    dominance: bool = False


def attempt(case: Specification, starts: int) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _attempt(case, starts)
        except cp.CountPanelError as error:
            return Outcome(REFUSED, str(error))
        except Exception as error:
            return Outcome(CRASHED, repr(error))


def _attempt(case: Specification, starts: int) -> Outcome:
    index = PANELS[case.panel].keys
    model = getattr(cp, case.model)(case.formula, table(case.panel), index=index, **case.options)
    fit = model.fit(**case.fit)
    summary = " ".join(str(fit.summary()).split())
    fit.to_json()
    if fit.converged:
        fit.predict()
    # The Poisson likelihood is concave, and the Arellano-Bond criterion quadratic.
    searched = case.model in ("CountPanel", "DynamicPoisson", "FixedEffectsZIP")
    found = model.search(case.fit.get("method", "twostep"), starts) if searched else ()
    if not fit.converged:
        others = f" Minima in the wide search: {len(found)}." if searched else ""
        return Outcome(FAILED, fit.message + others)
    verdict, detail = _against_search(fit, found, summary) if searched else (FINE, "")
    return Outcome(verdict, detail, "instruments look weak" in summary, "dominate:" in summary)


def _against_search(fit: cp.Result, found: Any, summary: str) -> tuple[str, str]:
    heights = found["criterion" if fit.method == "cue" else "first_step_criterion"]
    own = heights[found["default"]].iloc[0]
    moved = (np.abs(found[fit.params.index] - fit.params) > 0.1 * fit.std_errors).any(axis=1)
    lower = found[(heights < 0.99 * own - 1e-8) & moved]
    if lower.empty:
        return FINE, ""
    best = lower.index[np.argmin(lower["dominated"])]
    name = fit.params.index[0]
    detail = (
        f"{own / max(heights[best], 1e-300):.3g} times lower, with {name} at "
        f"{found.at[best, name]:.3g} against {fit.params[name]:.3g}"
    )
    if "minimum" in summary:
        return MENTIONED, detail
    return DOMINATED if lower["dominated"].all() else UNMENTIONED, detail
