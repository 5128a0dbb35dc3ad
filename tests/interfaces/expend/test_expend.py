import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from pycountpanel.cli import main
from tests.helpers import assert_same, quiet, rich_panel

pytestmark = quiet
RUN = (Path(__file__).parents[2] / "samples" / "expend.run").read_text()
KEYS = ("unit", "year")
INSTRUMENTS = "gmm(y, 2:4) + gmm(x, 1:3) + lag(q, 1)"
DATA = rich_panel(600, periods=7, keep=1.0).sort_values(["unit", "period"])
DATA = DATA.assign(year=DATA.period + 1985)[(DATA.unit >= 200) | (DATA.period >= 3)]
PLAIN = {"seqz": 0, "nseqzvar": "y x x", "lnseqz": "1 0 1"}


@pytest.fixture
def expend(tmp_path, capsys):
    DATA[["y", "x", "q", "year"]].to_csv(tmp_path / "gdata.csv", index=False)
    (tmp_path / "auxgdata.txt").write_text("4 200\n7 400\n")

    def run(text=RUN, **settings):
        changes = "".join(f"let {name} = {value};\n" for name, value in settings.items())
        (tmp_path / "expend.run").write_text(text.replace("#include", changes + "#include"))
        code = main(["expend", str(tmp_path / "expend.run")])
        return code, *capsys.readouterr()

    return run


def printed_call(output):
    scope = {}
    exec(output.partition("THE SAME IN PYTHON")[2], scope)
    return scope["fit"]


def test_the_manuals_example(expend, tmp_path):
    code, output, _ = expend()
    fit = printed_call(output)
    assert code == 0 and fit.j_test().df == 24
    assert f"{fit.j_test().stat:.4f}  24  {fit.j_test().pvalue:.4f}" in output
    assert "Y_2_4  X_1_3  Q_1" in output and "1987  1991" in output
    for block, step in zip(output.split("TWO-STEP"), (fit.first_step, fit)):
        rows = re.findall(r"^(?:Y_1|X|X_1) +(\S+) +(\S+)", block, re.M)
        table = step.tidy()[["estimate", "std_error"]]
        np.testing.assert_allclose(np.array(rows, dtype=float), table, atol=5e-5)
        assert re.search(rf"M2 +{step.ar_test(2).stat:.4f}", block)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b1.csv").estimate, fit.first_step.params)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "v2.csv", index_col=0), fit.cov)
    expend()
    assert (tmp_path / "expend.out").read_text() == 2 * output
    expend(RUN.replace("out on", "out reset"))
    assert (tmp_path / "expend.out").read_text() == output


def differenced(data=DATA, **options):
    defaults = {"feedback": 1, "instruments": INSTRUMENTS, "constant": False}
    return cp.CountPanel("y ~ lag(x, 0:1)", data, index=KEYS, **defaults | options)


def levels(model=cp.IVPoisson, formula="y ~ lag(x, 0:1)", **options):
    return model(formula, DATA, index=KEYS, feedback=1, **options)


@pytest.mark.parametrize(
    ("settings", "model"),
    [
        ({}, differenced),
        ({"sval": 0}, differenced),
        ({"lagl": 0}, differenced),
        ({"lfmy": 0}, lambda: differenced(feedback=0)),
        ({"lfmlag": 2, "startvaly": "0.3 0"}, lambda: differenced(feedback=2)),
        ({"qdif": 0, "devvar": 1}, lambda: differenced(moments="wooldridge")),
        ({"qdif": 0}, lambda: differenced(moments="wooldridge", demean=False)),
        ({"timez": 1}, lambda: differenced(constant=True)),
        ({"timedum": 1}, lambda: differenced(constant=True, time_effects=True)),
        ({"llev": 2}, lambda: differenced(DATA[DATA.unit >= 200])),
        ({"lagl": 2}, lambda: differenced(burn_in=2)),
        (
            {"lseqz1": "2 -99", "lseqz2": "99 99", "nonseqz": 0},
            lambda: differenced(instruments="gmm(y, 2:) + gmm(x, :)"),
        ),
        ({"model": 0, **PLAIN}, levels),
        ({"model": 0, "addit": 0, **PLAIN}, lambda: levels(errors="multiplicative")),
        (
            {"model": 0, "devvar": 1, **PLAIN},
            lambda: levels(formula="y ~ center(x) + center(lag(x))"),
        ),
        (
            {"model": 0, "timez": 1, **PLAIN},
            lambda: levels(instruments="lag(y) + lag(x, 0:1) + C(year)"),
        ),
        ({"model": 1, **PLAIN}, lambda: levels(cp.WithinPoisson)),
    ],
)
def test_settings_are_honoured(expend, settings, model):
    code, output, _ = expend(**settings)
    fit = printed_call(output)
    assert code == 0 and f"{fit.params.iloc[0]:.4f}" in output
    assert_same(fit, model().fit(vcov="classical"), 1e-6)


@pytest.mark.parametrize("model", [0, 1])
def test_devvar_removes_the_origin_of_x_in_every_model(expend, tmp_path, model):
    slopes = []
    for shift in (0, 3):
        table = cp.read_table(tmp_path / "gdata.csv")
        table.assign(x=table.x + shift).to_csv(tmp_path / "gdata.csv", index=False)
        slopes.append(printed_call(expend(model=model, devvar=1, sval=0)[1]).params)
    np.testing.assert_allclose(*slopes, atol=1e-6)


def test_a_cross_section(expend, tmp_path):
    (tmp_path / "auxgdata.txt").write_text(f"periods,units\n1,{len(DATA)}\n")
    settings = {"model": 0, "xvar": "x", "lx": 0, "lfmy": 0, "lagl": 0, "timevar": 0, "sval": 0}
    _, output, _ = expend(**settings, seqz=0, nseqzvar="x q", lnseqz="0 0")
    expected = cp.IVPoisson("y ~ x", DATA, instruments="x + q").fit(vcov="classical")
    assert_same(printed_call(output), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cls;", 'dos "touch made";', "line 2: .* is not an ExpEnd statement"),
        ("devvar = 0", "devar = 0", "line 16: .*Did you mean 'devvar'"),
        ("addit = 1;", "addit = 1", "line 14: .*semicolon"),
        ("model = 2", "model = 1 + 1", "line 13: model has 3 values"),
        ("model = 2", "model = 3", "model must be from 0 to 2"),
        ("lx = 0 1", "lx = 0 -1", "lx must hold whole numbers that are not negative"),
        ("lx = 0 1", "lx = 0", "lx has 1 values, and needs 2"),
        ("yvar = y", "yvar = exp(y)", "not a variable's name"),
        ("timevar = year", "timevar = yaer", "Did you mean 'year'"),
        ("let yvar = y;", "", "yvar is not set"),
        ("***/", "", "line 5: this comment is never closed"),
        ("expend.prg;", "expend.prg\nmodel = 1;", "its own run file"),
        ("expend.prg", "settings.src", "not an ExpEnd statement"),
        ('"gdata"', '"other"', "was not found. Give the file with --data"),
        ("expend.out", "gdata.csv", "is an input file"),
    ],
)
def test_faulty_run_files(expend, old, new, message):
    code, output, error = expend(RUN.replace(old, new, 1))
    assert (code, output) == (2, "") and re.search(message, error)


def test_faulty_data_files(expend, tmp_path):
    (tmp_path / "auxgdata.txt").write_text("4 200\n7 399\n")
    assert "describes 3,593 rows, but the data have 3,600" in expend()[2]
    (tmp_path / "auxgdata.txt").write_text("7 400\n4 200\n")
    assert "year does not rise at data row 5" in expend()[2]
    (tmp_path / "gdata.csv").unlink()
    (tmp_path / "GDATA.DAT").write_bytes(np.arange(99.0).tobytes())
    assert "Export it from Gauss" in expend(dataset='"c:\\\\work\\\\gdata"')[2]
