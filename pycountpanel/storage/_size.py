"""The limit on what a file may unpack to."""

import numbers

from pycountpanel._errors import DataError, SpecificationError


def check_size(name: object, size: float, max_gb: float) -> None:
    if not (isinstance(max_gb, numbers.Real) and float(max_gb) > 0):
        raise SpecificationError(f"max_gb must be a positive number, not {max_gb!r}.")
    if size > max_gb * 1e9:
        raise DataError(
            f"{name} unpacks to at least {size / 1e9:.3g} GB, and the limit is {max_gb:g} GB. Keep "
            "only the columns you need, or raise it with --max-gb (in Python, max_gb=)."
        )
