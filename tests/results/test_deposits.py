"""An honest deposit verifies in any form, and no edit that a reader would see does."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from pycountpanel._loading import restore
from tests.helpers import INDEX, quiet, rich_panel
from tests.results.test_verification import changed

pytestmark = quiet
SIZES = ["small", "medium", "large"]
FORMULA, PARTS = "y ~ x + size", "y ~ x + size | q"
FITS = {
    "dynamic": lambda d: cp.DynamicPoisson(FORMULA, d, index=INDEX, time_effects=True).fit(),
    "groups": lambda d: cp.DynamicPoisson(f"{FORMULA} | town^period", d, index=INDEX).fit(),
    "el": lambda d: cp.CountPanel("y ~ x", d, index=INDEX, feedback=1, collapse=True).fit("el"),
    "within": lambda d: cp.WithinPoisson(f"{FORMULA} | town^period", d, index=INDEX).fit(
        cluster="town"
    ),
    "level": lambda d: cp.IVPoisson("y ~ center(x) * size + flag", d, weights="w").fit(),
    "linear": lambda d: cp.ArellanoBond("y ~ lag(y, 1) + x", d, index=INDEX, collapse=True).fit(),
    "presample": lambda d: cp.PresampleMean(FORMULA, d, index=INDEX, presample="w").fit(),
    "hurdle": lambda d: cp.FixedEffectsHurdle(PARTS, d, index=INDEX, subset="flag").fit(),
    "zip": lambda d: cp.FixedEffectsZIP(PARTS, d, index=INDEX, moments="conditional").fit(),
    "negbin": lambda d: cp.PooledZIP(PARTS, d, distribution="negbin").fit(cluster="town"),
}


@pytest.fixture(scope="module")
def data():
    table, rng = rich_panel(150, k=0.3).reset_index(drop=True), np.random.default_rng(1)
    return table.assign(
        y=table.y * (rng.random(len(table)) > 0.2),
        period=pd.to_datetime((2001 + table.period).astype(str)),
        size=pd.Categorical(rng.choice(SIZES, len(table)), SIZES),
        town=pd.Categorical((table.unit % 35).map("t{}".format)),
        flag=rng.random(len(table)) < 0.9,
        w=1.1 + table.unit % 3,
    )


@pytest.mark.parametrize("name", FITS)
def test_every_model_verifies_against_its_table_in_another_form(data, name, tmp_path):
    FITS[name](data).save(tmp_path / "fit.json")
    other = data.sample(frac=1, random_state=0).astype(dict.fromkeys(("x", "q", "w"), "float32"))
    other.to_csv(tmp_path / "data.csv", index=False)
    other.to_stata(tmp_path / "data.dta", write_index=False, convert_dates={"period": "ty"})
    other.to_parquet(tmp_path / "data.parquet")
    for file in tmp_path.glob("data.*"):
        check = cp.load(tmp_path / "fit.json", cp.read_table(file)).verification
        assert repr(check).startswith("VERIFIED") and not check.differing_columns


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("g", lambda d: pd.Categorical(d.period)),
        ("g", lambda d: pd.Categorical(d.unit % 3, [2, 1, 0])),
        ("C(g)", lambda d: np.array([0.1, 0.25, 0.3])[d.unit % 3]),
        ("I(g == True)", lambda d: pd.Categorical(d.q > 0)),
    ],
)
def test_unusual_levels_survive(data, term, column, tmp_path):
    table = data.assign(g=column)
    document = json.loads(cp.IVPoisson(f"y ~ x + {term}", table).fit().to_json())
    assert restore(document, "fit", table).verification.agrees
    if "True" not in term:
        table.astype({"g": "float32"} if "C" in term else {}).to_csv(tmp_path / "data.csv")
        assert restore(document, "fit", cp.read_table(tmp_path / "data.csv")).verification.agrees


def test_a_skipped_wave_stays_skipped(data, tmp_path):
    waves = pd.Categorical.from_codes(data.period.dt.year - 2001, list("fedcba"), ordered=True)
    table = data.assign(period=waves)[waves != "d"]
    document = json.loads(cp.WithinPoisson("y ~ lag(x, 1)", table, index=INDEX).fit().to_json())
    for deposit in (table, table.astype({"period": str})):
        assert restore(document, "fit", deposit).verification.agrees


@pytest.mark.parametrize("release", [cp.__version__, "0.3", "0.2.0"])
def test_a_j_test_cannot_be_hidden_by_any_release_number(data, release):
    document = json.loads(FITS["dynamic"](data).to_json())
    document["tests"]["j"] |= {"stat": None, "pvalue": None, "df": None, "reason": "of nothing"}
    document["versions"]["pycountpanel"] = release
    with pytest.raises(cp.DataError):
        restore(document, "fit", data)


def test_other_values_are_named_and_refitted(data, tmp_path):
    FITS["within"](data).save(path := tmp_path / "fit.json")
    with pytest.raises(cp.DataError, match=r"values of x are not .* differs in estimate x"):
        cp.load(path, data.assign(x=1.1 * data.x))
    with pytest.raises(cp.DataError, match="differs from its refit"):
        cp.load(path, data.assign(x=data.x.to_numpy()[::-1]))
    with pytest.warns(cp.DataWarning, match="values of x are not .* yet the refit agrees"):
        cp.load(path, data.assign(x=data.x + 5))


def leaves(value, path=()):
    if isinstance(value, dict | list):
        keys = list(value) if isinstance(value, dict) else range(len(value))
        for key in keys[:2] if {"cov", "units", "probabilities"} & set(path) else keys:
            yield from leaves(value[key], (*path, key))
    else:
        yield path, value


def edits(value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, str):
        return [f"{value} x"]
    return ["text"] if value is None else [value + 1 + (value > 20) * value]


def shown(fit):
    tests = (fit.j_test(), fit.lr_test(), fit.ar_test(1), fit.ar_test(2), fit.rank_test())
    parts = [fit.summary(details=True), tests, fit.cov.round(9), fit.notes, fit.aic, fit.dropped]
    parts += [fit.multipliers, fit.implied_probabilities, fit.effective_units]
    parts += [fit.elasticities(of=of) for of in ("count", "mean") if fit.converged]
    return [*map(str, parts), fit.first_step and str(fit.first_step.summary(details=True))]


@pytest.mark.parametrize("name", ["el", "negbin", "failed"])
@pytest.mark.sweep
def test_an_edit_to_any_leaf_fails_or_changes_nothing_that_is_shown(data, name):
    table = data[data.unit < 70]
    if name == "failed":
        fit = cp.CountPanel("y ~ x", table, index=INDEX, collapse=True).fit(start=[500.0])
    else:
        fit = FITS[name](table)
    assert fit.converged == (name != "failed")
    document = json.loads(fit.to_json())
    honest, unseen, caught = shown(restore(document, "fit", table)), [], 0
    for path, value in leaves(document):
        for edit in (
            edits(value) if path[0] != "first_step" or name != "el" or "fit" in path else ()
        ):
            try:
                loaded = restore(changed(document, path, edit), "fit", table)
            except cp.CountPanelError:
                caught += 1
                continue
            # Another option is another honest result, whose report shows that option.
            if shown(loaded) != honest and path[0] != "specification":
                unseen.append(path)
    assert not unseen and caught > 60


@pytest.mark.parametrize(
    "path", [("loglik",), ("effective_units",), ("first_step",), ("mean_effects",)]
)
def test_a_part_that_is_removed_is_missed(data, path):
    document = json.loads(FITS["negbin" if path[0] == "loglik" else "hurdle"](data).to_json())
    with pytest.raises(cp.DataError):
        restore(changed(document, path, None), "fit", data)


def test_a_tiny_pvalue_must_stay_tiny(data):
    document = json.loads(FITS["dynamic"](data).to_json())
    assert document["tests"]["ar1"]["pvalue"] < 1e-4
    with pytest.raises(cp.DataError, match="p-value ar1"):
        restore(changed(document, ("tests", "ar1", "pvalue"), 9e-4), "fit", data)


def test_the_report_shows_the_specification_and_a_failed_fit(data):
    fit = cp.CountPanel("y ~ x", data, index=INDEX, collapse=True).fit(start=[500.0])
    report = repr(restore(json.loads(fit.to_json()), "fit", data).verification)
    assert report.startswith("NO ESTIMATES. The fit did not converge")
    assert all(words in report for words in ("collapse=True", "engine python", "observations"))


@pytest.mark.parametrize("name", ["zip", "started"])
def test_the_r_script_starts_elsewhere_and_keeps_a_key(data, name, tmp_path):
    table = data.assign(unit=data.unit.map("=u{:03}".format))
    if name == "started":
        model = cp.WithinPoisson(FORMULA, table, index=INDEX)
        fit = model.fit(start=model.fit().params)
    else:
        fit = FITS[name](table)
    script = fit.to_r_script(tmp_path).read_text()
    call = script[script.index("fit <- ") : script.index("estimate <- ")]
    starts = np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", call), float)
    assert (np.abs(starts - fit.params) > 0.01 * fit.std_errors).all()
    key, columns = (pd.read_csv(tmp_path / file) for file in ("key.csv", "data.csv"))
    ordered = table.sort_values(list(INDEX))
    assert key.unit.tolist() == ("'" + ordered.unit).tolist() and key.period[0][:2] == "20"
    np.testing.assert_allclose(columns.x, ordered.x)
