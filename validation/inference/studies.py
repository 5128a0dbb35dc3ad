"""The designs, and what is recorded of each draw. A 1 marks a cover, a rejection or a choice."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pycountpanel as cp
from pycountpanel.simulate import Feedback, Predetermined

SEED = 20261221
RESAMPLES = 99
Record = dict[str, float]

MODERATE = Feedback(n_periods=8)
PERSISTENT = Feedback(500, 8, gamma=0.7, beta=1.0, rho=0.9, tau=0.0, var_e=0.05, initial="static")
COVERAGE_DESIGNS = {
    "2009 Table 3, N = 100": replace(MODERATE, n_units=100),
    "2009 Table 3, N = 500": replace(MODERATE, n_units=500),
    "2010 Table 3, N = 500": PERSISTENT,
}


def _model(data: pd.DataFrame, **options: Any) -> cp.CountPanel:
    return cp.CountPanel("y ~ x", data, index=("unit", "period"), **{"feedback": 1, **options})


def _converged(
    data: pd.DataFrame, method: str = "twostep", vcov: str = "robust", **options: Any
) -> cp.Result:
    fit = _model(data, **options).fit(method, vcov=vcov)
    if not fit.converged:
        raise RuntimeError("no convergence")
    return fit


def _rejects(test: cp.HypothesisTest) -> float:
    if test.reason:
        raise RuntimeError(test.reason[:40])
    return float(test.pvalue < 0.05)


def _covers(intervals: pd.DataFrame, truth: Record) -> Record:
    return {
        n: float(intervals.at[n, "lower"] <= v <= intervals.at[n, "upper"])
        for n, v in truth.items()
    }


def _wald(method: str, vcov: str, truth: Record, data: pd.DataFrame) -> Record:
    return _covers(_converged(data, method, vcov).conf_int(), truth)


def _inverted(test: str, options: dict[str, bool], truth: Record, data: pd.DataFrame) -> Record:
    accept = getattr(_converged(data), test)
    return {name: 1 - _rejects(accept({name: value}, **options)) for name, value in truth.items()}


def _bootstrap(truth: Record, data: pd.DataFrame) -> Record:
    done = _converged(data).bootstrap(RESAMPLES, seed=int(data["y"].sum()), progress=False)
    return {
        f"{kind}: {name}": covered
        for kind in ("symmetric-t", "basic", "percentile")
        for name, covered in _covers(done.conf_int(kind=kind), truth).items()
    }


def intervals(truth: Record) -> dict[str, Callable[[pd.DataFrame], Record]]:
    return {
        "Two-step Wald, classical": partial(_wald, "twostep", "classical", truth),
        "Two-step Wald, corrected": partial(_wald, "twostep", "robust", truth),
        "CUE Wald": partial(_wald, "cue", "robust", truth),
        "EL Wald": partial(_wald, "el", "robust", truth),
        "EL ratio": partial(_inverted, "el_test", {}, truth),
        "Bootstrap": partial(_bootstrap, truth),
        "S": partial(_inverted, "s_test", {}, truth),
        "K alone": partial(_inverted, "k_test", {}, truth),
        "K paired with J (`robust_conf_set`)": partial(
            _inverted, "k_test", {"paired": True}, truth
        ),
    }


def whole_sets(truth: Record, data: pd.DataFrame) -> Record:
    """Compute the sets themselves, and check them against the test at the truth."""
    fit, record = _converged(data), Record()
    for name, value in truth.items():
        found = fit.robust_conf_set(name)
        covered = any(low <= value <= high for low, high in found)
        accepted = not _rejects(fit.k_test({name: value}, paired=True))
        facts = {
            "covers": covered,
            "agrees with the test": covered == accepted,
            "unbounded": not np.isfinite(found).all(),
            "in pieces": len(found) > 1,
            "empty": not found,
        }
        record |= {f"{fact}: {name}": float(holds) for fact, holds in facts.items()}
    return record


def _test(
    member: str, arguments: tuple[Any, ...], options: dict[str, Any], data: pd.DataFrame
) -> Record:
    return {"rate": _rejects(getattr(_converged(data, **options), member)(*arguments))}


def _against_qd(moments: str, data: pd.DataFrame) -> Record:
    return {"rate": _rejects(_converged(data, moments=moments).difference_test(_converged(data)))}


def _bic_prefers_qd(data: pd.DataFrame) -> Record:
    qd, poisson = (_converged(data, moments=m).selection_criteria()["bic"] for m in ("qd", "qdcp"))
    return {"rate": float(qd < poisson)}


def _specification_cases() -> list[tuple[str, Any, tuple[str, Any], tuple[str, Any]]]:
    """Each test, with a design where its null holds and one where it fails."""
    base = Feedback(1000, 6)
    poisson, negbin = ("Poisson", base), ("negative binomial", replace(base, counts="negbin"))
    static = ("no feedback", replace(base, gamma=0.0))
    early = ("y starts below its mean", replace(base, initial="static", burn_in=0))
    exogenous = ("exogenous x", Predetermined(1000, 6, theta=0.0))
    responsive = ("predetermined x", Predetermined(1000, 6))
    # With x independent over time, its lags say nothing about its changes.
    irrelevant = ("x is white noise", replace(base, gamma=0.0, rho=0.0, tau=0.0))
    no_feedback = {"feedback": 0, "instruments": "gmm(y, 2:3) + gmm(x, 1:2)"}
    current_x = {"feedback": 0, "instruments": "gmm(x, 0:2)"}
    return [
        (
            "Hansen's J, fitted without feedback",
            partial(_test, "j_test", (), no_feedback),
            static,
            poisson,
        ),
        (
            "EL's likelihood ratio, likewise",
            partial(_test, "lr_test", (), {**no_feedback, "method": "el"}),
            static,
            poisson,
        ),
        (
            "EL's Lagrange multiplier, likewise",
            partial(_test, "lm_test", (), {**no_feedback, "method": "el"}),
            static,
            poisson,
        ),
        (
            "M2, fitted without feedback",
            partial(_test, "ar_test", (2,), {"feedback": 0}),
            static,
            poisson,
        ),
        (
            "Difference in Hansen: current x",
            partial(_test, "difference_test", ("gmm(x, 0:0)",), current_x),
            exogenous,
            responsive,
        ),
        ("Difference in Hansen: `sa` against `qd`", partial(_against_qd, "sa"), poisson, early),
        (
            "Difference in Hansen: `qdcp` against `qd`",
            partial(_against_qd, "qdcp"),
            poisson,
            negbin,
        ),
        (
            "Difference in Hansen: `qdcn` against `qd`",
            partial(_against_qd, "qdcn"),
            negbin,
            ("lognormal shocks", Predetermined(1000, 6, var_e=0.6)),
        ),
        (
            "Equidispersion, in `qdcn`",
            partial(_test, "equidispersion_test", (), {"moments": "qdcn"}),
            poisson,
            negbin,
        ),
        (
            "Underidentification, in `wooldridge`",
            partial(_test, "rank_test", (), {"feedback": 0, "moments": "wooldridge"}),
            irrelevant,
            static,
        ),
        ("BIC prefers `qd` to `qdcp`", _bic_prefers_qd, poisson, negbin),
    ]


SPECIFICATION_CASES = _specification_cases()
