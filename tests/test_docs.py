"""Run the manual's examples. A `text` block must be part of what the examples above it printed."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from pycountpanel.cli import main
from tests.helpers import quiet

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [(language, code) for language, code in found if language in languages]


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@quiet
@pytest.mark.parametrize("page", pages_with("python"))
def test_python_and_command_line_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope, printed = {}, ""
    for language, code in blocks(page, "python", "sh", "gauss", "text"):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        elif language == "gauss":
            Path("expend.run").write_text(code)
        elif language == "sh":
            for command, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
                assert command != "pycountpanel" or main(arguments) == 0
        printed += capsys.readouterr().out
        if language == "text":
            assert " ".join(code.split()) in " ".join(printed.split())


@pytest.mark.r
@pytest.mark.parametrize("page", pages_with("py"))
def test_python_examples_that_need_r(page):
    scope = {}
    for _, code in blocks(page, "py"):
        exec(code, scope)
    assert scope["check"].agrees


@pytest.mark.r
@pytest.mark.parametrize("page", pages_with("r"))
def test_r_examples(page, tmp_path):
    subprocess.run(["R", "CMD", "INSTALL", f"--library={tmp_path}", ROOT / "r-bridge"], check=True)
    (tmp_path / "example.R").write_text("".join(code for _, code in blocks(page, "r")))
    variables = os.environ | {"R_LIBS": str(tmp_path), "RETICULATE_PYTHON": sys.executable}
    output = subprocess.check_output(
        ["Rscript", "example.R"], cwd=tmp_path, env=variables, text=True
    )
    assert "Hansen's J" in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+\.\w+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
