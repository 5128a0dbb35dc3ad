"""The members through which `maketables` reads a result."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from pycountpanel.results._effects import coefficient_table
from pycountpanel.results._record import Record
from pycountpanel.specs._models import as_names

_LABELS = {
    "n_units": "Units",
    "n_moments": "Moments",
    "j": "Hansen J",
    "j_pvalue": "Hansen J, p",
    "ar1_pvalue": "M1, p",
    "ar2_pvalue": "M2, p",
    "rank_pvalue": "Underidentification, p",
    "ll": "Log-likelihood",
    "converged": "Converged",
}
_QUOTED = re.compile(r"""`([^`]+)`|\bQ\((["'])(.+?)\2\)""")
_SIGNS, _STAND_INS = ":[", "\ue000\ue001"


class MaketablesMembers:
    _record: Record

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        found = self._record.estimates
        table = coefficient_table(found.theta, found.errors, found.names, 0.95)
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        about, found = self._record.description, self._record.estimates
        test, _, part = key.partition("_")
        if test in ("j", "ar1", "ar2", "rank") and part in ("", "pvalue"):
            outcome = self._record.test(test)
            return None if outcome.reason else outcome.pvalue if part else outcome.stat
        likelihood = self._record.likelihood
        known = {"N": about.nobs, "n_units": about.n_units, "n_moments": about.n_moments}
        return {
            **known,
            "ll": likelihood and likelihood[0],
            "converged": "no" if found.failure else "yes",
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        index = self._record.description.options["index"]
        return str(index[0]) if index and self._record.traits.has_unit_effect else None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        options, index = self._record.estimates.options, self._record.description.options["index"]
        return {
            "vcov_type": options.vcov,
            "clustervar": "+".join(as_names(options.cluster)) or (index and index[0]),
        }

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ["N", "n_units", "n_moments", "j_pvalue", "ar2_pvalue", "ll"]
        keys += ["converged"] if self._record.estimates.failure else []
        return [key for key in keys if self.__maketables_stat__(key) is not None]


class _Renamed(MaketablesMembers):
    def __init__(self, record: Record, rename: Callable[[str], str]) -> None:
        self._record, self._rename = record, rename

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return super().__maketables_coef_table__.rename(index=self._rename)


class LiteralNames:
    """Hides the signs in columns' names that maketables would take for interactions or levels."""

    def __init__(self, formulas: Iterable[str]) -> None:
        quoted = {match[1] or match[3] for text in formulas for match in _QUOTED.finditer(text)}
        self._names = sorted(quoted, key=len, reverse=True)

    def hidden(self, label: str) -> str:
        for name in self._names:
            label = label.replace(name, name.translate(str.maketrans(_SIGNS, _STAND_INS)))
        return label

    def restored(self, label: object) -> str:
        return str(label).translate(str.maketrans(_STAND_INS, _SIGNS))

    def of(self, record: Record) -> MaketablesMembers:
        return _Renamed(record, self.hidden)

    def in_options(self, options: dict[str, Any]) -> dict[str, Any]:
        out = dict(options)
        if labels := options.get("labels"):
            out["labels"] = labels | {self.hidden(name): text for name, text in labels.items()}
        for key in ("keep", "drop", "order"):
            if options.get(key):
                out[key] = [self.hidden(name) for name in as_names(options[key])]
        return out
