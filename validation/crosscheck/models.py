"""Cases for each model, moment set and method."""

from functools import partial
from typing import Any

import pycountpanel as cp
from pycountpanel.moments._named_sets import SETS
from validation.crosscheck.case import Case, in_r
from validation.crosscheck.tables import INDEX

# For difference tests: the suspect moments of a set, and the set that is left without them.
_NESTED = {
    "pr": ("P", "qd"),
    "ex": ("E", "qe"),
    "sa": ("S", "qd"),
    "qdcp": ("distribution", "qd"),
    "prcp": ("distribution", "qd"),
    "qecp": ("distribution", "qe"),
    "excp": ("distribution", "qe"),
}


def _panel_case(
    data: str, x: list[str], moments: str, method: str = "twostep", **options: Any
) -> Case:
    options = {"feedback": 1, "constant": True, "moments": moments, **options}
    start = [0.5] + [0.0] * (options["feedback"] - 1) + [0.5] + [0.0] * (len(x) - 1)
    start += [0.5] * (moments.endswith("cn") and "dispersion" not in options)
    changed = [
        f"{k}={v}"
        for k, v in options.items()
        if k != "moments" and (k, v) not in (("feedback", 1), ("constant", True))
    ]
    model = partial(cp.CountPanel, f"y ~ {' + '.join(x)}", index=INDEX, **options)
    r = in_r(x, start, method, **options)
    if moments in _NESTED and not changed:
        r["suspect"], r["nested"] = _NESTED[moments]
    return Case(", ".join([moments, method, *changed]), data, model, r)


def _moment_sets() -> list[Case]:
    cases = [
        _panel_case("negbin, gaps" if name.endswith("cn") else "Poisson, gaps", ["x", "q"], name)
        for name in SETS
    ]
    real = partial(_panel_case, "PatentsRD", ["rdexp"])
    cases += [real(name) for name in ("qd", "fdm", "qe", "pr", "sa", "qdcp", "wooldridge")]
    cases += [real("qd", constant=False), real("qdcn", dispersion=1.0), real("qd", collapse=True)]
    cases += [_panel_case("Poisson, gaps", ["x", "q"], "qd", feedback=2)]
    cases += [_panel_case("Poisson, balanced", ["x"], "sacp", homoskedastic=True)]
    for method in ("onestep", "iterated", "cue", "el", "et"):
        cases += [real("qd", method), _panel_case("Poisson, gaps", ["x", "q"], "qd", method)]
    return cases


def _levels() -> list[Case]:
    cases = []
    for data, x, until in (("PatentsRD", "rdexp", 1985), ("Poisson, gaps", "x", 2)):

        def model(kind: Any, x: str = x, **options: Any) -> Any:
            return partial(kind, f"y ~ {x}", index=INDEX, **options)

        level = partial(in_r, [x], moments="additive", feedback=1, constant=True)
        presample = level([0.3, 0.0, 0.3, 0.5, 0.0]) | {"presample_until": until}
        within = in_r([x], [0.5, 0.5], moments="within", feedback=1)
        cases += [
            Case("Level", data, model(cp.IVPoisson, feedback=1), level([0.8, -1.0, 0.5])),
            Case("WG", data, model(cp.WithinPoisson, feedback=1), within),
            Case(
                "WG, static",
                data,
                model(cp.WithinPoisson),
                {"fitter": "glm", "x": [x], "method": "twostep"},
            ),
            Case(
                "PSM", data, model(cp.PresampleMean, feedback=1, presample_until=until), presample
            ),
        ]
    return cases


def _dynamic() -> list[Case]:
    cases = []
    for data, x, roles in (
        ("PatentsRD", ["rdexp"], ["predetermined"]),
        ("PatentsRD", ["rdexp"], ["exogenous"]),
        ("negbin, gaps", ["x", "q"], ["endogenous", "exogenous"]),
    ):
        options: dict[str, Any] = {
            role: name for name, role in zip(x, roles) if role != "predetermined"
        }
        model = partial(cp.DynamicPoisson, f"y ~ {' + '.join(x)}", index=INDEX, **options)
        r = in_r(x, [0.5] * (1 + len(x)), moments="dynamic", feedback=1, timed=False)
        cases.append(Case(f"DynamicPoisson, {', '.join(roles)}", data, model, r | {"roles": roles}))
    return cases


def _zero_inflated() -> list[Case]:
    cases = []
    for data, x, w, constant in (
        ("ZIP, balanced", ["x"], ["w"], False),
        ("ZIP, gaps", ["x", "q"], ["w"], True),
    ):
        formula, start = f"y ~ {' + '.join(x)} | w", [0.5, *[0.0] * (len(x) - 1), -0.5]
        for moments in ("phi", "psi"):
            model = partial(
                cp.FixedEffectsZIP, formula, index=INDEX, moments=moments, constant=constant
            )
            for label, method in (("GMM", "twostep"), ("EL", "el")):
                r = in_r(x, start, method, moments=moments, constant=constant)
                r |= {"w": w, "first_weight": "instruments" if constant else "identity"}
                cases.append(Case(f"{label}({moments.upper()})", data, model, r))
    for moments in ("phi", "psi"):
        model = partial(cp.FixedEffectsZIP, "y ~ outwork | kids", index=INDEX, moments=moments)
        r = in_r(["outwork"], [0.0, 0.0], moments=moments, constant=True) | {"w": ["kids"]}
        cases.append(Case(f"GMM({moments.upper()})", "rwm5yr", model, r))
    for data, x, w in (("ZIP, gaps", ["x", "q"], ["w"]), ("rwm5yr", ["outwork"], ["hhninc"])):
        for pairs in ("adjacent", "all"):
            options: dict[str, Any] = {"moments": "conditional", "pairs": pairs}
            formula = f"y ~ {' + '.join(x)} | {' + '.join(w)}"
            model = partial(cp.FixedEffectsZIP, formula, index=INDEX, **options)
            r = in_r(x, [0.0] * len(x + w), "twostep", **options) | {"w": w}
            cases.append(Case(f"Conditional ZIP, {pairs} pairs", data, model, r))
    chemists, visits = ["fem", "mar", "kid5", "phd", "ment"], ["age", "hhninc", "outwork"]
    for data, x, w in (
        ("bioChemists", chemists, chemists),
        ("rwm5yr", visits, ["female"]),
        ("ZIP, gaps", ["x"], ["w"]),
    ):
        index = None if data == "bioChemists" else INDEX
        pooled = partial(cp.PooledZIP, f"y ~ {' + '.join(x)} | {' + '.join(w)}", index=index)
        cases.append(
            Case(
                "Pooled ZIP",
                data,
                pooled,
                r := {"fitter": "zeroinfl", "x": x, "w": w, "method": "ml"},
            )
        )
        negbin = partial(pooled, distribution="negbin")
        # Beside negative binomial counts, women have no excess zeros.
        infinite = (1 + len(x) + len(w),) if w == ["female"] else ()
        cases.append(Case("Pooled negbin", data, negbin, r | {"distribution": "negbin"}, infinite))
    for data, x, w, timed in (
        ("rwm5yr", ["outwork", "hhninc"], ["outwork", "hhninc"], False),
        ("PatentsRD", ["rdexp"], ["rdexp", "spil"], True),
    ):
        formula = f"y ~ {' + '.join(x)} | {' + '.join(w)}"
        hurdle = partial(cp.FixedEffectsHurdle, formula, index=INDEX, time_effects=timed)
        r = {"fitter": "clogit", "x": x, "w": w, "method": "twostep", "time_effects": timed}
        cases.append(Case("Hurdle" + ", time effects" * timed, data, hurdle, r))
    return cases


def _arellano_bond() -> list[Case]:
    employment = (
        "log(y) ~ lag(log(y), 1:2) + lag(log(wage), 0:1) + log(capital) + lag(log(output), 0:1)"
    )
    cases = []
    for data, formula, y, method, time_effects in (
        ("EmplUK", employment, "log(y)", "twostep", True),
        ("EmplUK", employment, "log(y)", "twostep", False),
        ("EmplUK", employment, "log(y)", "onestep", True),
        ("linear, balanced", "y ~ lag(y, 1)", "y", "twostep", False),
    ):
        model = partial(
            cp.ArellanoBond, formula, index=INDEX, constant=time_effects, time_effects=time_effects
        )
        r = {
            "fitter": "pgmm",
            "method": method,
            "formula": f"{formula} | lag({y}, 2:99)",
            "model": "twosteps" if method == "twostep" else method,
            "effect": "twoways" if time_effects else "individual",
        }
        cases.append(
            Case(f"Arellano-Bond, {method}{', time effects' * time_effects}", data, model, r)
        )
    return cases


MODEL_CASES = [*_dynamic(), *_zero_inflated(), *_moment_sets(), *_levels(), *_arellano_bond()]
