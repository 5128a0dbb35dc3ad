"""What it takes to repeat a fit on a changed table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pycountpanel._errors import silenced
from pycountpanel._types import Mask
from pycountpanel.specs._fit import FitSpec

if TYPE_CHECKING:
    from pycountpanel.results._result import Result


@dataclass(frozen=True)
class Recipe:
    model: Any
    formula: str
    options: dict[str, Any]
    fit_options: FitSpec

    def __call__(self, table: pd.DataFrame) -> "Result":
        with silenced():
            model, options = self.model(self.formula, table, **self.options), self.fit_options
            if isinstance(options.start, Mapping):  # this table may lack a coefficient
                start = {
                    name: options.start[name] for name in {*model.param_names} & {*options.start}
                }
                options = replace(options, start=start or None)
            return model._fit(options)

    def without(self, table: pd.DataFrame, rows: Mask) -> "Result":
        """As outside the subset, so a unit's other rows keep their lags."""
        kept, name = ~rows, self.options["subset"]
        if name is None:
            name = "_" * max(len(str(column)) for column in table) + "kept"
        else:
            kept &= np.nan_to_num(table[name].to_numpy(float, na_value=np.nan)) != 0
        return replace(self, options=self.options | {"subset": name})(table.assign(**{name: kept}))
