import inspect
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pycountpanel as cp
from pycountpanel import cli
from pycountpanel.interfaces.command._arguments import FLAGS
from pycountpanel.models._catalogue import MODELS
from pycountpanel.specs._models import MODEL_SPECS
from pycountpanel.specs._option import options_of
from tests.helpers import INDEX, quiet

pytestmark = quiet
SAMPLE = Path(__file__).parent / "samples" / "panel.csv"


def fit(*flags, formula="y ~ x", file=SAMPLE):
    return cli.main(["fit", str(file), formula, "--index", "unit,period", *map(str, flags)])


def test_demo(capsys):
    assert cli.main(["demo"]) == 0
    assert "lag(patent, 1) 1.0211 0.7822 0.4735" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("flags", "model", "options"),
    [
        (
            "--feedback 1 --no-constant --collapse",
            "CountPanel",
            {"feedback": 1, "constant": False, "collapse": True},
        ),
        ("--moments qdcn --dispersion 1", "CountPanel", {"moments": "qdcn", "dispersion": 1}),
        ("--model iv-poisson --errors multiplicative", "IVPoisson", {"errors": "multiplicative"}),
        (
            "--model within-poisson --time-effects --start x=0.2",
            "WithinPoisson",
            {"time_effects": True},
        ),
        ("--model presample-mean --presample-until 2", "PresampleMean", {"presample_until": 2}),
        ("--model fixed-effects-zip --moments psi", "FixedEffectsZIP", {"moments": "psi"}),
        ("--model pooled-zip", "PooledZIP", {}),
        ("--model arellano-bond", "ArellanoBond", {}),
    ],
)
def test_every_model_gives_the_librarys_result(capsys, flags, model, options):
    formula = "y ~ x | 1" if "ZIP" in model else "y ~ x"
    assert fit(*flags.split(), "--format", "json", formula=formula) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = MODELS[model](formula, cp.read_table(SAMPLE), index=INDEX, **options).fit()
    assert printed["params"] == pytest.approx(expected.params.to_dict(), abs=1e-7)
    assert printed["std_errors"] == pytest.approx(expected.std_errors.to_dict(), abs=1e-7)


def test_every_keyword_has_a_flag():
    def keywords(*functions):
        names = {name for function in functions for name in inspect.signature(function).parameters}
        return names - {"self", "formula", "data", "path"}

    assert set(FLAGS["model"]) == keywords(*MODELS.values())
    for name, model in MODELS.items():
        assert set(options_of(MODEL_SPECS[name][1])) == keywords(model)
    assert set(FLAGS["fit"]) == keywords(cp.CountPanel.fit)
    assert set(FLAGS["reading"]) == keywords(cp.read_table)


def test_exit_codes(capsys):
    assert fit(formula="y ~ xx") == 2
    assert fit("--errors", "additive") == 2
    assert fit(file="absent.csv") == 2
    assert capsys.readouterr().err.splitlines() == [
        "pycountpanel: error: The table has no column 'xx'. Did you mean 'x'?",
        "pycountpanel: error: --errors does not apply to --model count-panel. "
        "It is for iv-poisson.",
        "pycountpanel: error: absent.csv does not exist.",
    ]
    assert fit("--feedback", 1, "--start", "lag(y, 1)=0.5,x=10000") == 1
    assert "NOT CONVERGED" in capsys.readouterr().out


def test_output_never_replaces_the_input(tmp_path):
    file = shutil.copy(SAMPLE, tmp_path / "data.csv")
    (tmp_path / "alias.csv").symlink_to(file)
    assert fit("--output", tmp_path / "alias.csv", file=file) == 2
    assert file.read_bytes() == SAMPLE.read_bytes()
    assert fit("--output", tmp_path / "fit.json", "--format", "json") == 0
    assert cp.load(tmp_path / "fit.json", cp.read_table(SAMPLE)).nobs == 240


def test_names_survive_an_ascii_locale(tmp_path):
    (tmp_path / "a.csv").write_bytes(SAMPLE.read_text().replace("x", "größe").encode())
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = ["-m", "pycountpanel", "fit", "a.csv", "y ~ größe".encode(), "--index", "unit,period"]
    output = subprocess.check_output(
        [sys.executable, *command], cwd=tmp_path, env=os.environ | ascii_only
    )
    assert "größe".encode() in output


def modules_after(code):
    script = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(flag):
    assert not {"numpy", "pandas"} & modules_after(
        f"from pycountpanel.cli import main; main(['{flag}'])"
    )


def test_a_fit_imports_no_optional_package():
    code = (
        "import pycountpanel as cp; cp.IVPoisson('y ~ x', "
        "cp.simulate.Feedback().draw(0)).fit().summary()"
    )
    assert not {"rpy2", "matplotlib", "maketables", "joblib", "rdata"} & modules_after(code)


def test_every_public_name_exists():
    assert all(getattr(cp, name) is not None for name in cp.__all__)
