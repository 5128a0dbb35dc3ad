"""Arellano and Bond's test of serial correlation, extended to nonlinear residuals."""

from functools import partial
from typing import Any

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.inference._extra_moment import extra_moment_test
from pycountpanel.inference._hypothesis import HypothesisTest, unavailable
from pycountpanel.inference._moment_fit import MomentFit


def no_serial_test(order: int, reason: str) -> HypothesisTest:
    return unavailable(f"M{order}", _null(order), reason)


def _null(order: int) -> str:
    return f"the main residual has no serial correlation of order {order}"


def serial_correlation_test(fit: MomentFit, order: int) -> HypothesisTest:
    if (reason := fit.only_errors or fit.no_serial_test) or fit.estimate.failure:
        return no_serial_test(order, reason or "the fit did not converge")
    products, slope = (fit.serial or partial(_products, fit.unit_weights))(
        fit.estimate.moments, order
    )
    if not products.any():
        apart = "1 period" if order == 1 else f"{order} periods"
        return no_serial_test(order, f"the panel is too short: no unit has residuals {apart} apart")
    return extra_moment_test(f"M{order}", _null(order), fit, products, slope)


def _products(weights: Floats | None, evaluation: Any, order: int) -> tuple[Floats, Floats]:
    products, slope = np.zeros(evaluation.system.n_units), np.zeros(evaluation.system.n_parameters)
    for units, periods in evaluation.by_period():
        by_period = {piece.period: (piece, values) for piece, values in periods}
        for piece, values in periods:
            if piece.period - order in by_period:
                earlier_piece, earlier = by_period[piece.period - order]
                lagged = np.zeros(units.stop - units.start)
                lagged[earlier_piece.units] = earlier[0]
                lagged *= 1.0 if weights is None else weights[units]
                products[units][piece.units] += lagged[piece.units] * values[0]
                slope += values[1:] @ lagged[piece.units]
    return products, slope
