"""Spare mid-sized fits the page faults that glibc's allocator would cause.

glibc gives freed memory back to the system until it has seen one large block freed, so each fit
faults its arrays in anew. Smaller chunks avoid that too, but cost as much again in overhead;
docs/contributing.md has the figures. Any program that frees a large array has the same effect.
"""

from functools import cache

import numpy as np

_FEWEST_ROWS = 20_000


def expect_rows(count: int) -> None:
    if count >= _FEWEST_ROWS:
        _free_one_large_block()


@cache
def _free_one_large_block() -> None:
    np.empty(30_000_000, dtype=np.uint8)  # never touched
