"""The papers' Monte Carlo designs. `design.draw(seed)` gives a long table."""

from pycountpanel.simulate._designs import (
    DynamicLinear,
    Endogenous,
    Feedback,
    Predetermined,
    ZeroInflated,
)

__all__ = ["DynamicLinear", "Endogenous", "Feedback", "Predetermined", "ZeroInflated"]
