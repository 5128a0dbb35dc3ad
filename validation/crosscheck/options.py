"""Cases for the options of the models and of `fit`."""

from functools import partial
from itertools import product
from typing import Any

import pycountpanel as cp
from pycountpanel._parallel import stream
from validation.crosscheck.case import Case, in_r
from validation.crosscheck.tables import INDEX, SEED, STATES

_BOTH = {"weights": "unit_weight", "subset": "chosen"}
_LISTED = "gmm(y, 2:) + gmm(x, 1:3) + lag(q, 1)"
_OFFSET = " + offset(log(pop))"


def _named(model: str, options: dict[str, Any]) -> str:
    return ", ".join([model, *(f"{name}={value}" for name, value in options.items())])


def _of_model(options: dict[str, Any]) -> dict[str, Any]:
    of_fit = ("cluster", "small_sample", "first_weight", "offset", "method", "effects")
    return {name: value for name, value in options.items() if name not in of_fit}


def _absorbed(options: dict[str, Any]) -> str:
    return f" | {options['effects']}" if "effects" in options else ""


def _further_checks(moments: str, options: dict[str, Any]) -> dict[str, Any]:
    if options == {"cluster": "state"}:
        drawn = [stream(SEED, j).integers(STATES, size=STATES).tolist() for j in range(3)]
        return {"resamples": drawn}
    if moments == "qd" and "instruments" in options:
        return {"suspect": "gmm(x, 1:1)"}
    plain = moments in ("dynamic", "sa") and not {"time_effects", "effects"} & set(options)
    return {"invert": plain and bool({"offset", "weights"} & set(options))}


def _moment_options() -> list[Case]:
    each: list[dict[str, Any]] = [
        {"offset": True},
        {"cluster": "state"},
        {"weights": "unit_weight"},
        {"subset": "chosen"},
    ]
    plans: list[tuple[str, str, dict[str, Any]]] = [
        *(("CountPanel", "qd", one) for one in each),
        ("CountPanel", "qd", {"time_effects": True}),
        ("CountPanel", "qd", {"burn_in": 2}),
        ("CountPanel", "qd", {"first_weight": "identity"}),
        ("CountPanel", "qd", {"instruments": _LISTED}),
        ("CountPanel", "qd", {"cluster": "state", "small_sample": True, "method": "cue"}),
        ("CountPanel", "ex", {"first_weight": "scaled"}),
        ("CountPanel", "wooldridge", {"demean": False, "offset": True}),
        ("CountPanel", "fdm", {"offset": True, "time_effects": True, **_BOTH}),
        ("IVPoisson", "multiplicative", {"errors": "multiplicative", "offset": True}),
        ("IVPoisson", "multiplicative", {"errors": "multiplicative", "instruments": _LISTED}),
        ("IVPoisson", "additive", {"time_effects": True, "weights": "row_weight"}),
        ("WithinPoisson", "within", {"instruments": _LISTED, "offset": True, "cluster": "state"}),
        ("CountPanel", "qd", {"cluster": ["state", "trade"], "method": "onestep"}),
        ("CountPanel", "sa", {"offset": True, "weights": "unit_weight"}),
        ("IVPoisson", "additive", {"cluster": ["state", "market"]}),
        ("WithinPoisson", "within", {"cluster": "market", "weights": "row_weight"}),
        *(("DynamicPoisson", "dynamic", one) for one in each),
        ("DynamicPoisson", "dynamic", {"time_effects": True}),
        (
            "DynamicPoisson",
            "dynamic",
            {"time_effects": True, "weights": "unit_weight", "cluster": "state"},
        ),
        ("DynamicPoisson", "dynamic", {"time_effects": True, "offset": True, "method": "cue"}),
        ("DynamicPoisson", "dynamic", {"extra_instruments": "q", "method": "el"}),
        ("DynamicPoisson", "dynamic", {"effects": "sector^period", "offset": True, **_BOTH}),
        ("DynamicPoisson", "dynamic", {"effects": "state^period", "cluster": "state"}),
        ("DynamicPoisson", "dynamic", {"effects": "trade^period", "method": "cue"}),
    ]
    cases = []
    for model, moments, options in plans:
        own = _of_model(options) | ({"moments": moments} if model == "CountPanel" else {})
        formula = "y ~ x" + _OFFSET * ("offset" in options) + _absorbed(options)
        build = partial(getattr(cp, model), formula, index=INDEX, feedback=1, **own)
        start = [0.5, *[0.0] * (model == "IVPoisson"), 0.5]
        constant = model != "WithinPoisson"
        r = in_r(["x"], start, moments=moments, feedback=1, constant=constant) | options
        r |= {"roles": ["predetermined"]} if model == "DynamicPoisson" else {}
        r |= _further_checks(moments, options)
        name = moments if model == "CountPanel" else model
        name += ", feedback=1" * (model in ("IVPoisson", "WithinPoisson"))
        cases.append(Case(_named(name, options), "options", build, r))
    return cases


def _zip_options() -> list[Case]:
    each: list[dict[str, Any]] = [
        {"offset": True, "cluster": "state"},
        _BOTH,
        {"time_effects": True},
    ]
    cases = []
    for moments, options in product(("phi", "psi", "conditional", "all"), each):
        own = (
            {"moments": "conditional", "pairs": "all"} if moments == "all" else {"moments": moments}
        )
        formula = f"y ~ x{_OFFSET * ('offset' in options)} | w"
        build = partial(cp.FixedEffectsZIP, formula, index=INDEX, **own, **_of_model(options))
        start = [0.5, *[0.0] * 4 * ("time_effects" in options), -0.5]
        settings: dict[str, Any] = {"constant": True, "pairs": "adjacent", **own}
        r = in_r(["x"], start, **settings) | options | {"w": ["w"], "base": 1}
        cases.append(Case(_named("FixedEffectsZIP", own | options), "ZIP, options", build, r))
    for options in each:
        formula = f"y ~ x{_OFFSET * ('offset' in options)} | x + w"
        hurdle = partial(cp.FixedEffectsHurdle, formula, index=INDEX, **_of_model(options))
        r = in_r(["x"], [0.0], moments="hurdle") | options | {"w": ["x", "w"], "base": 1}
        cases.append(Case(_named("FixedEffectsHurdle", options), "ZIP, options", hurdle, r))
    return cases


def _other_options() -> list[Case]:
    early = {"presample_until": 2}
    plans: list[tuple[str, dict[str, Any]]] = [
        ("PresampleMean", early | {"offset": True, "time_effects": True}),
        ("PresampleMean", early | {"weights": "row_weight", "subset": "chosen"}),
        ("PresampleMean", early | {"zero_presample": "drop", "cluster": "state"}),
        ("PresampleMean", {"presample": "history"}),
        ("ArellanoBond", {"offset": True, "time_effects": True}),
        ("ArellanoBond", _BOTH),
        ("ArellanoBond", {"instruments": _LISTED, "cluster": "state"}),
    ]
    cases = []
    for model, options in plans:
        terms, own = "x" + _OFFSET * ("offset" in options), _of_model(options)
        if model == "ArellanoBond":
            terms = "lag(y, 1) + " + terms
            r = in_r(["x"], [0.5, 0.5], moments="difference", constant=True)
        else:
            own["feedback"] = 1
            r = in_r(["x"], [0.3, 0.0, 0.3, 0.5], moments="additive", feedback=1, constant=True)
            r["base"] = 3
        build = partial(getattr(cp, model), f"y ~ {terms}", index=INDEX, **own)
        cases.append(Case(_named(model, options), "options", build, r | options))
    return cases


def _likelihood_options() -> list[Case]:
    each: list[dict[str, Any]] = [
        {"offset": True},
        {"weights": "row_weight", "subset": "chosen"},
        {"cluster": "state", "small_sample": True},
        {"cluster": "market"},
        {"cluster": ["state", "market"]},
    ]
    cases = []
    absorbed: list[dict[str, Any]] = [
        {"effects": "sector^period + market", "offset": True, "weights": "row_weight"},
        {"effects": "state + market + period", "cluster": ["state", "market"], "subset": "chosen"},
    ]
    plans = [
        *product(("IVPoisson", "WithinPoisson", "PooledZIP"), each),
        *product(("IVPoisson", "WithinPoisson"), absorbed),
        *(("PooledZIP", one | {"distribution": "negbin"}) for one in each),
    ]
    for model, options in plans:
        terms = "x + q" + _OFFSET * ("offset" in options)
        r = {"fitter": "glm", "x": ["x", "q"], "method": "twostep", "pooled": model == "IVPoisson"}
        formula = f"y ~ {terms}{_absorbed(options)}"
        if model == "PooledZIP":
            r |= {"fitter": "zeroinfl", "w": ["x"], "method": "ml", "outcome": "counts"}
            formula = f"counts ~ {terms} | x"
        build = partial(getattr(cp, model), formula, index=INDEX, **_of_model(options))
        cases.append(Case(_named(model, options), "options", build, r | options))
    return cases


OPTION_CASES = [*_moment_options(), *_zip_options(), *_other_options(), *_likelihood_options()]
