"""Translate a run file's settings into a table and a call of one of our models."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import (
    AssumptionWarning,
    DataError,
    suggestion,
    warn,
)
from pycountpanel.files._read import read_table
from pycountpanel.formula._tokens import quote
from pycountpanel.interfaces.expend._paths import find_table
from pycountpanel.interfaces.expend._runfile import RunFile


@dataclass(frozen=True)
class Plan:
    heading: str
    model: str
    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    # The start by coefficient; any that is not named starts at zero.
    start: dict[str, float]
    # Python statements that make `data`.
    preparation: list[str]
    inputs: list[Path]
    lagl: int
    llev: int
    # ExpEnd's spelling of instruments and coefficients.
    instrument_labels: list[str]
    labels: dict[str, str]


def _unit_lengths(path: Path, rows: int) -> tuple[list[int], list[int]]:
    """The auxiliary file: numbers of periods, and how many units have each."""
    table = read_table(path, header_row=0).apply(pd.to_numeric, errors="coerce").dropna(how="all")
    values = table.to_numpy(dtype=float)
    if table.shape[1] != 2 or not ((values >= 0) & (values % 1 == 0)).all():
        raise DataError(f"{path} must have two columns of whole numbers: periods, then units.")
    values = values[values.all(axis=1)]
    if (described := values.prod(axis=1).sum()) != rows:
        raise DataError(f"{path} describes {described:,.0f} rows, but the data have {rows:,}.")
    return values[:, 0].astype(int).tolist(), values[:, 1].astype(int).tolist()


class _Translation:
    def __init__(self, run: RunFile, data: pd.DataFrame) -> None:
        self.run, self.data = run, data

    def columns(self, setting: str, count: int | None = None) -> list[str]:
        """Gauss ignores letter case."""
        names = []
        for word in self.run.words(setting, count):
            matches = [name for name in self.data.columns if str(name).lower() == word.lower()]
            if not re.fullmatch(r"[^\W\d]\w*", word):
                raise self.run.error(setting, f"holds {word!r}, which is not a variable's name.")
            if len(matches) != 1 and word not in matches:
                raise self.run.error(
                    setting,
                    f"names {word}, which matches {len(matches)} columns. "
                    f"{suggestion(word, self.data.columns)}",
                )
            names.append(word if word in matches else matches[0])
        return names

    def lagged(self, names: str, lags: str) -> list[tuple[str, int]]:
        columns = self.columns(names)
        return list(zip(columns, self.run.integers(lags, len(columns))))

    def sequential(self) -> list[tuple[str, int, int]]:
        columns = self.columns("seqzvar") if self.run.switch("seqz") else []
        if not columns:
            return []
        ends = [self.run.integers(name, len(columns), -np.inf) for name in ("lseqz1", "lseqz2")]
        if any(low > high for low, high in zip(*ends)):
            raise self.run.error("lseqz1", "must not exceed lseqz2.")
        return list(zip(columns, *ends))

    def free_name(self, name: str) -> str:
        return name if name not in self.data.columns else self.free_name(f"{name}_")

    def add_index(self, auxiliary: Path, least: int, code: list[str]) -> tuple[str, str] | None:
        """Rebuild the units, and drop those with fewer than `least` periods."""
        periods, counts = _unit_lengths(auxiliary, len(self.data))
        timed = self.run.settings.get("timevar", (0, ["0"]))[1] != ["0"]
        if max(periods) == 1 and not timed:
            return None
        unit = self.free_name("unit")
        period = self.columns("timevar", 1)[0] if timed else self.free_name("period")
        lengths = np.repeat(periods, counts)
        self.data[unit] = np.repeat(np.arange(len(lengths)), lengths)
        code.append(f"lengths = np.repeat({periods}, {counts})")
        code.append(f"data[{unit!r}] = np.repeat(np.arange(len(lengths)), lengths)")
        if not timed:
            self.data[period] = self.data.groupby(unit).cumcount()
            code.append(f"data[{period!r}] = data.groupby({unit!r}).cumcount()")
        elif self.data[period].dtype.kind in "iuf":
            backwards = (self.data.groupby(unit)[period].diff() <= 0).to_numpy()
            if backwards.any():
                raise DataError(
                    f"{period} does not rise at data row {backwards.argmax() + 1}, "
                    "inside one of the "
                    f"units that {auxiliary.name} describes. Sort the rows by each "
                    "unit's number of "
                    "periods, then unit, then time."
                )
        if min(periods) < least:
            self.data = self.data[np.repeat(lengths, lengths) >= least]
            code.append(f"data = data[np.repeat(lengths, lengths) >= {least}]")
            if self.data.empty:
                raise self.run.error(
                    "llev", f"and lagl ask for {least} periods, and no unit has them."
                )
        return unit, period


def _term(name: str, lag: int) -> str:
    return f"lag({name}, {lag})" if lag else name


def _code(name: str, lag: int) -> str:
    return _term(quote(name), lag)


def _label(name: str, *lags: int) -> str:
    return "_".join([name.upper(), *map(str, lags)])


def _model(run: RunFile, kind: int) -> tuple[str, str, dict[str, Any]]:
    if kind == 0:
        errors = "additive" if run.integer("addit", most=1) else "multiplicative"
        return f"LEVELS MODEL, {errors.upper()} MOMENT CONDITIONS", "IVPoisson", {"errors": errors}
    if kind == 1:
        return "WITHIN GROUP MEAN SCALING", "WithinPoisson", {}
    chamberlain = run.integer("qdif", most=1)
    options = {
        "moments": "qd" if chamberlain else "wooldridge",
        "constant": run.switch("timez") or run.switch("timedum"),
        "demean": run.switch("devvar"),
    }
    return (
        f"{'CHAMBERLAIN' if chamberlain else 'WOOLDRIDGE'} MOMENT CONDITIONS",
        "CountPanel",
        options,
    )


def translate(
    run: RunFile, data_path: Path | None, aux_path: Path | None, reading: dict[str, Any]
) -> Plan:
    data_path = data_path or find_table(run, "dataset", "--data")
    given = _Translation(run, read_table(data_path, **reading))
    aux_path = aux_path or find_table(run, "auxset", "--aux")
    kind, y = run.integer("model", most=2), given.columns("yvar", 1)[0]
    heading, model, options = _model(run, kind)
    order = run.integer("lfmlag") if run.switch("lfmy") else 0
    regressors, sequential = given.lagged("xvar", "lx"), given.sequential()
    plain = given.lagged("nseqzvar", "lnseqz") if run.switch("nonseqz") else []

    needed = max([order, *(lag for _, lag in regressors + plain)])
    lagl, llev = max(run.integer("lagl", default=0), needed), run.integer("llev", default=0)
    if lagl > needed:
        warn(f"lagl = {lagl} exceeds the model's longest lag, {needed}.", AssumptionWarning)
    arguments = "".join(f", {name}={value!r}" for name, value in reading.items())
    code = [f"data = cp.read_table({str(data_path)!r}{arguments})"]
    index = given.add_index(aux_path, lagl + llev + 1 + (kind == 2), code)
    if index is None and (
        kind or lagl or sequential or run.switch("timedum") or run.switch("timez")
    ):
        raise run.error(
            "auxset",
            "describes a cross-section, which allows no lags, time dummies or panel model.",
        )

    def end(lag: int) -> str:
        return "" if abs(lag) >= 99 else str(lag)

    # CountPanel takes the regressors' means from its instruments by itself.
    demeaned = {name for name, _ in regressors} - {y} if kind < 2 and run.switch("devvar") else ()

    def column(name: str) -> str:
        return f"center({quote(name)})" if name in demeaned else quote(name)

    instruments = [f"gmm({column(name)}, {end(low)}:{end(high)})" for name, low, high in sequential]
    instruments += [f"lag({column(name)}, {lag})" if lag else column(name) for name, lag in plain]
    if index and kind < 2 and run.switch("timez") and not run.switch("timedum"):
        instruments.append(f"C({quote(index[1])})")
    centred = kind == 0 and run.switch("devvar")
    terms = [f"center({_term(*one)})" if centred else _term(*one) for one in regressors]
    codes = [f"center({_code(*one)})" if centred else _code(*one) for one in regressors]
    gammas = [_term(y, lag) for lag in range(1, order + 1)]
    start: dict[str, float] = {}
    if run.switch("sval"):
        start |= zip(gammas, run.numbers("startvaly", order) if order else ())
        start |= zip(terms, run.numbers("startvalx", len(terms)))
        start |= {"Intercept": run.numbers("startvalc", 1)[0]} if kind == 0 else {}
    options = {"index": index, "feedback": order, **options}
    options |= {
        "instruments": " + ".join(instruments) or "1",
        "time_effects": run.switch("timedum"),
    }
    labels = {gamma: _label(y, lag) for lag, gamma in enumerate(gammas, 1)} | {"Intercept": "CONST"}
    labels |= {
        term: _label(name, lag) if lag else _label(name)
        for term, (name, lag) in zip(terms, regressors)
    }
    return Plan(
        heading,
        model,
        f"{quote(y)} ~ {' + '.join(codes) or 1}",
        given.data,
        options | {"burn_in": lagl},
        start,
        code,
        [run.path, data_path, aux_path],
        lagl,
        llev,
        [_label(*one) for one in sequential] + [_label(*one) for one in plain],
        labels,
    )
