"""The `pycountpanel` command. It exits with 2 on bad input, and with 1 on no convergence."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pycountpanel._errors import CountPanelError
from pycountpanel._version import __version__

__all__ = ["main"]

_MODELS = {
    "count-panel": "CountPanel",
    "iv-poisson": "IVPoisson",
    "within-poisson": "WithinPoisson",
    "presample-mean": "PresampleMean",
    "fixed-effects-zip": "FixedEffectsZIP",
    "pooled-zip": "PooledZIP",
    "arellano-bond": "ArellanoBond",
}


def _index(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _start(text: str) -> list[float] | dict[str, float]:
    """`0.5,0.3`, or `x=0.5,lag(y, 1)=0.3`, where a name may itself hold commas."""
    try:
        if "=" not in text:
            return [float(value) for value in text.split(",")]
        name, *rest = text.split("=")
        values = {}
        for piece in rest:
            value, _, following = piece.partition(",")
            values[name.strip()], name = float(value), following
    except ValueError:
        raise argparse.ArgumentTypeError("write 0.5,0.3 or x=0.5,z=0.3") from None
    return values


def _path(text: str) -> Path:
    return Path(text).expanduser()


# Group -> keyword -> (its type, or bool for a switch; its placeholder; its help).
_FLAGS: dict[str, dict[str, tuple[Any, str, str]]] = {
    "model": {
        "index": (_index, "UNIT,PERIOD", "the two key columns"),
        "feedback": (int, "P", "lags of the outcome that enter linearly"),
        "moments": (str, "SET", "qd (default), wooldridge, fdm, qdcn, ...; phi or psi for ZIP"),
        "instruments": (str, "TERMS", "the whole list, such as 'gmm(y, 2:4) + gmm(x, 1:3)'"),
        "constant": (bool, "", "a constant per period as an instrument; on unless refused"),
        "collapse": (bool, "", "one instrument per lag, not per period and lag"),
        "time_effects": (bool, "", "estimate period effects"),
        "demean": (bool, "", "take the regressors from their means; automatic unless given"),
        "dispersion": (_number_or_word, "K", "'estimated' or a number, for the *cn sets"),
        "homoskedastic": (bool, "", "a constant variance, for the sa* sets"),
        "burn_in": (int, "N", "each unit's first periods supply only lags and instruments"),
        "errors": (str, "KIND", "additive or multiplicative, for iv-poisson"),
        "presample": (str, "COLUMN", "the pre-sample means, for presample-mean"),
        "presample_until": (str, "PERIOD", "or the last pre-sample period"),
        "zero_presample": (str, "RULE", "dummy or drop"),
    },
    "fit": {
        "method": (str, "NAME", "onestep, twostep (default), iterated, cue, el or et"),
        "vcov": (str, "KIND", "robust (default), classical or clustered"),
        "first_weight": (str, "KIND", "instruments (default) or identity"),
        "cluster": (str, "COLUMN", "a column that nests the units"),
        "start": (_start, "VALUES", "0.5,0.3 or x=0.5"),
        "engine": (str, "NAME", "python (default) or r"),
    },
    "reading": {
        "sep": (str, "CHAR", "the separator; also 'tab' or 'space'"),
        "decimal": (str, "CHAR", "the decimal mark"),
        "encoding": (str, "NAME", "such as cp1250"),
        "header_row": (int, "N", "the row of column names, from 1"),
        "date_format": (str, "FORMAT", "such as %%d/%%m/%%Y"),
        "sheet": (str, "NAME", "an Excel sheet, or a data frame in an R workspace"),
        "max_gb": (float, "GB", "the largest file to accept (default 1)"),
    },
}


def _add_flags(parser: argparse.ArgumentParser, group: str) -> None:
    section = parser.add_argument_group(f"{group} options")
    for keyword, (kind, placeholder, text) in _FLAGS[group].items():
        flag = "--" + keyword.replace("_", "-")
        if kind is bool:
            section.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            section.add_argument(flag, type=kind, metavar=placeholder, help=text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pycountpanel",
        description="GMM and empirical likelihood for count outcomes in short panels.",
        epilog="Exit codes: 0 done, 1 no convergence, 2 bad input.",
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
        "file", type=_path, metavar="FILE", help="CSV, TSV, Stata, Excel, Parquet or R"
    )
    fit.add_argument("formula", metavar="FORMULA", help="such as 'patent ~ rdexp'")
    fit.add_argument(
        "--model", choices=_MODELS, default="count-panel", metavar="NAME", help=", ".join(_MODELS)
    )
    fit.add_argument(
        "--format", choices=("text", "json"), default="text", help="JSON is a saved result"
    )
    fit.add_argument("--output", type=_path, metavar="FILE", help="write there, not to the screen")
    for group in _FLAGS:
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
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"pycountpanel: warning: {message}", file=sys.stderr)


def _as_utf8(value: Any) -> Any:
    """In an ASCII locale Python leaves the other bytes of an argument undecoded."""
    if isinstance(value, tuple):
        return tuple(map(_as_utf8, value))
    if isinstance(value, str):
        return value.encode(errors="surrogateescape").decode(errors="replace")
    return value


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    vars(arguments).update({name: _as_utf8(value) for name, value in vars(arguments).items()})
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    arguments.groups = {
        g: {k: given[k] for k in flags if k in given} for g, flags in _FLAGS.items()
    }
    arguments.model_class = _MODELS.get(given.get("model", ""))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        from pycountpanel import _commands

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(getattr(_commands, arguments.command)(arguments))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (CountPanelError, OSError, MemoryError) as error:
        print(f"pycountpanel: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
