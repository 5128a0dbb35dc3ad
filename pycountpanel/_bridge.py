"""What the R package imports. Released R packages know this module by name.

Only raw bytes and text cross, because reticulate 1.28 cannot convert NumPy 2 arrays, and turns
an integer NA into a number.
"""

import json
import warnings
from typing import Any

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.interfaces.r_package._actions import ACTIONS
from pycountpanel.interfaces.r_package._r_words import in_r_words
from pycountpanel.interfaces.r_package._wire import decode, encode
from pycountpanel.storage._documents import plain


def exchange(header: bytearray, numbers: bytearray) -> list[Any]:
    """Answer one request: JSON with a value or an error and any warnings, and its long vectors."""
    vectors: list[Floats] = []
    text = _answer(header, numbers, vectors)
    return [text, *(bytearray(np.ascontiguousarray(one, "<f8").data) for one in vectors)]


def call(header: bytearray, numbers: bytearray) -> str:
    """For the R package of release 0.1, which takes every number as JSON."""
    return _answer(header, numbers, None)


def _answer(header: bytearray, numbers: bytearray, vectors: list[Floats] | None) -> str:
    answer: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            request = decode(json.loads(bytes(header)), np.frombuffer(numbers, "<f8"))
            answer["value"] = encode(ACTIONS[request.pop("action")](**request), vectors)
        except Exception as error:
            answer["error"] = {"class": type(error).__name__, "message": in_r_words(str(error))}
    answer["warnings"] = [
        {"class": one.category.__name__, "message": in_r_words(str(one.message))} for one in caught
    ]
    return json.dumps(plain(answer), allow_nan=False)
