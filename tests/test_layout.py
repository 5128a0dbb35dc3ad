"""The rules of docs/contributing.md that a program can check."""

import ast
from collections import Counter
from pathlib import Path

import pycountpanel as cp
from pycountpanel.models._catalogue import MODELS

PACKAGE = Path(cp.__file__).parent
NODES = [
    (file, node)
    for file in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(file.read_bytes()))
]


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in NODES if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and names.most_common(1)[0][1] == 1, names.most_common(3)


def test_no_code_tests_a_models_name():
    compared = {
        (file.name, inner.value)
        for file, node in NODES
        if isinstance(node, ast.Compare)
        for inner in ast.walk(node)
        if isinstance(inner, ast.Constant)
    }
    assert compared and not [pair for pair in compared if pair[1] in MODELS]


def test_each_model_has_a_file_or_folder_of_its_name():
    homes = {path.stem.replace("_", "") for path in (PACKAGE / "models").glob("_[a-z]*")}
    assert homes == {"base", "catalogue", *(name.lower() for name in MODELS)}
    for name, model in MODELS.items():
        assert model.__module__.split(".")[2].replace("_", "") == name.lower()
