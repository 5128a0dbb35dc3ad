"""The models by class name."""

from typing import Any

from pycountpanel.models._arellano_bond import ArellanoBond
from pycountpanel.models._count_panel import CountPanel
from pycountpanel.models._dynamic_poisson import DynamicPoisson
from pycountpanel.models._fixed_effects_zip import FixedEffectsZIP
from pycountpanel.models._levels import IVPoisson
from pycountpanel.models._pooled_zip import PooledZIP
from pycountpanel.models._presample_mean import PresampleMean
from pycountpanel.models._within_poisson import WithinPoisson

MODELS: dict[str, Any] = {
    model.__name__: model
    for model in (
        DynamicPoisson,
        CountPanel,
        IVPoisson,
        WithinPoisson,
        PresampleMean,
        FixedEffectsZIP,
        PooledZIP,
        ArellanoBond,
    )
}
