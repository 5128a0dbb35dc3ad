"""Sizes past which a model is refused before anything large is allocated."""

import os

from pycountpanel._errors import SpecificationError

MAX_PERIODS = 2_000
MAX_MOMENTS = 5_000
MAX_REPLICATIONS = 1_000_000
MAX_CATEGORICAL_FACTORS = 8
MAX_DEGREE, MAX_BASIS_COLUMNS = 50, 1_000
_DEFAULT_GB, _DEFAULT_DUMMIES = 16.0, 1_000
_REMEDY = "Use fewer instruments, such as instruments='gmm(y, 2:3) + gmm(x, 1:2)'."


def check_moments(count: int) -> None:
    if count > MAX_MOMENTS:
        raise SpecificationError(
            f"This model has {count:,} moments, and the limit is {MAX_MOMENTS:,}: each copy of "
            f"their covariance would take {8 * count**2 / 1e9:,.1f} GB. {_REMEDY}"
        )


def _setting(name: str, default: float) -> float:
    try:
        return float(os.environ.get(name, default))
    except ValueError:
        raise SpecificationError(f"{name}={os.environ[name]!r} is not a number.") from None


def check_memory(numbers: float, what: str, remedy: str = _REMEDY) -> None:
    limit = _setting("PYCOUNTPANEL_MAX_GB", _DEFAULT_GB)
    if 8 * numbers / 1e9 > limit:
        raise SpecificationError(
            f"{what} would need {8 * numbers / 1e9:,.3g} GB, and the limit is {limit:g} GB. "
            f"{remedy} The environment variable PYCOUNTPANEL_MAX_GB sets the limit."
        )


def check_dummies(count: int, n_rows: int, name: str, remedy: str = "Use fewer levels.") -> None:
    what = f"The {count:,} or more dummies for {name}"
    check_memory(float(count) * (n_rows + 10.0 * count), what, remedy)


def check_dummy_count(count: int, name: str, remedy: str) -> None:
    if count > (limit := _setting("PYCOUNTPANEL_MAX_DUMMIES", _DEFAULT_DUMMIES)):
        raise SpecificationError(
            f"{name} has {count:,} or more dummies, which would be very slow, and the limit is "
            f"{limit:,.0f}. {remedy} The environment variable PYCOUNTPANEL_MAX_DUMMIES sets the "
            "limit."
        )
