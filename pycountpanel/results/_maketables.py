"""The members through which `maketables` reads a result."""

from typing import Any

import pandas as pd

from pycountpanel.results._effects import coefficient_table
from pycountpanel.results._live import Live
from pycountpanel.results._storage import Stored, standard_errors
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
_POOLED = ("IVPoisson", "PresampleMean", "PooledZIP")


class MaketablesMembers:
    _source: Live | Stored

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        found = self._source.estimates
        table = coefficient_table(found.theta, standard_errors(found), found.names, 0.95)
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        about, found = self._source.description, self._source.estimates
        test, _, part = key.partition("_")
        if test in ("j", "ar1", "ar2", "rank") and part in ("", "pvalue"):
            outcome = self._source.test(test)
            return None if outcome.reason else outcome.pvalue if part else outcome.stat
        likelihood = self._source.likelihood
        known = {"N": about.nobs, "n_units": about.n_units, "n_moments": about.n_moments}
        return {
            **known,
            "ll": likelihood and likelihood[0],
            "converged": "no" if found.failure else "yes",
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._source.description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        about = self._source.description
        return None if about.model in _POOLED else str(about.options["index"][0])

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        options, index = self._source.estimates.options, self._source.description.options["index"]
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
        keys += ["converged"] if self._source.estimates.failure else []
        return [key for key in keys if self.__maketables_stat__(key) is not None]
