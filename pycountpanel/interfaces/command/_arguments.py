"""The command's arguments. The flags of the models and of `fit` come from their specs."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pycountpanel._version import __version__
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._models import MODEL_SPECS, names
from pycountpanel.specs._option import Option, options_of

_MODELS = {flag: name for name, (flag, _) in MODEL_SPECS.items()}


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _model_options() -> dict[str, Option]:
    """Where models mean different things by one keyword, its help has them all."""
    merged: dict[str, Option] = {}
    for _, spec in MODEL_SPECS.values():
        for name, option in options_of(spec).items():
            if option.help not in (known := merged.setdefault(name, option)).help:
                merged[name] = replace(known, help=f"{known.help}; {option.help}")
    return merged


FLAGS = {
    "model": _model_options(),
    "fit": options_of(FitSpec),
    "reading": {
        "sep": Option("the separator; also 'tab' or 'space'", "CHAR"),
        "decimal": Option("the decimal mark", "CHAR"),
        "encoding": Option("such as cp1250", "NAME"),
        "header_row": Option("the row of column names, from 1", "N", int),
        "date_format": Option("such as %%d/%%m/%%Y", "FORMAT"),
        "sheet": Option("a sheet, a data frame in a workspace, or a file in a zip", "NAME"),
        "text": Option("columns to keep as written, such as codes", "COLUMNS", names),
        "max_gb": Option("the most that a file may unpack to (default 1)", "GB", float),
    },
}


def _add_flags(parser: argparse.ArgumentParser, group: str) -> None:
    section = parser.add_argument_group(f"{group} options")
    for keyword, one in FLAGS[group].items():
        flag = "--" + keyword.replace("_", "-")
        if one.placeholder is None:
            section.add_argument(flag, action=argparse.BooleanOptionalAction, help=one.help)
        else:
            section.add_argument(flag, type=one.parse, metavar=one.placeholder, help=one.help)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pycountpanel",
        description="GMM and empirical likelihood for count outcomes in short panels.",
        epilog="Exit codes: 0 done, 1 no convergence or numbers that differ, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the linear feedback model to real patent data")

    # Abbreviations would break when a later release adds a flag that shares their prefix.
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file",
        usage="%(prog)s FILE FORMULA [options]",
        allow_abbrev=False,
    )
    fit.add_argument(
        "file",
        type=_path,
        metavar="FILE",
        help="text, Excel, Stata, SPSS, SAS, Parquet, Feather or R",
    )
    fit.add_argument("formula", metavar="FORMULA", help="such as 'patent ~ rdexp'")
    fit.add_argument(
        "--model", choices=_MODELS, default="count-panel", metavar="NAME", help=", ".join(_MODELS)
    )
    fit.add_argument(
        "--format", choices=("text", "json"), default="text", help="JSON is a saved result"
    )
    fit.add_argument(
        "--details", action="store_true", help="list the instruments, and explain each test"
    )
    fit.add_argument("--output", type=_path, metavar="FILE", help="write there, not to the screen")
    for group in FLAGS:
        _add_flags(fit, group)

    expend = commands.add_parser(
        "expend",
        help="run an ExpEnd run file",
        usage="%(prog)s RUNFILE [options]",
        allow_abbrev=False,
    )
    expend.add_argument("runfile", type=_path, metavar="RUNFILE")
    expend.add_argument("--data", type=_path, metavar="FILE", help="in place of its dataset")
    expend.add_argument("--aux", type=_path, metavar="FILE", help="in place of its auxset")
    _add_flags(expend, "reading")

    verify = commands.add_parser(
        "verify",
        help="refit a saved result, and compare every number",
        usage="%(prog)s RESULT DATA [options]",
        allow_abbrev=False,
    )
    verify.add_argument("result", type=_path, metavar="RESULT", help="a saved result")
    verify.add_argument("file", type=_path, metavar="DATA", help="the data it was fitted to")
    verify.add_argument("--engine", choices=("python", "r"), default="python", help="who refits")
    _add_flags(verify, "reading")
    return parser


def _as_utf8(value: Any) -> Any:
    """In an ASCII locale Python leaves the other bytes of an argument undecoded."""
    if isinstance(value, tuple):
        return tuple(map(_as_utf8, value))
    if isinstance(value, str):
        return value.encode(errors="surrogateescape").decode(errors="replace")
    return value


def read_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    arguments = _parser().parse_args(argv)
    vars(arguments).update({name: _as_utf8(value) for name, value in vars(arguments).items()})
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    arguments.groups = {g: {k: given[k] for k in flags if k in given} for g, flags in FLAGS.items()}
    arguments.model_class = _MODELS.get(given.get("model", ""))
    return arguments


def in_flags(message: str) -> str:
    """With the flag of each model that it names."""
    flags = [f"--model {flag}" for name, (flag, _) in MODEL_SPECS.items() if name in message]
    return f"{message} (On the command line: {', '.join(flags)}.)" if len(flags) > 1 else message
