"""Monte Carlo designs: the papers', and one of our own. `design.draw(seed)` gives a long table."""

from pycountpanel.simulate._designs import (
    DynamicLinear,
    Endogenous,
    Feedback,
    Predetermined,
    ZeroInflated,
)
from pycountpanel.simulate._skewed import Skewed

__all__ = ["DynamicLinear", "Endogenous", "Feedback", "Predetermined", "Skewed", "ZeroInflated"]
