"""Run seeded batches on joblib, with one BLAS thread each and a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from pycountpanel._errors import silenced

Outcome = TypeVar("Outcome")


def stream(seed: int, replication: int) -> np.random.Generator:
    """A replication's own random numbers, whichever worker draws them."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replication,)))


def in_batches(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _run(work: Callable[[range], Outcome], batch: range) -> tuple[range, Outcome]:
    with _thread_pools().limit(limits=1), silenced():
        return batch, work(batch)


def run_batches(
    work: Callable[[range], Outcome],
    batches: Sequence[range],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    done: int = 0,
) -> Iterator[tuple[range, Outcome]]:
    """Each batch with its outcome, as it ends. `progress=None` shows a bar on terminals only."""
    from joblib import Parallel, delayed
    from tqdm.auto import tqdm

    total = done + sum(map(len, batches))
    hidden = None if progress is None else not progress
    with tqdm(total=total, initial=done, desc=label, unit="rep", disable=hidden) as bar:
        if batches:
            parallel = Parallel(n_jobs=n_jobs, return_as="generator_unordered")
            for batch, outcome in parallel(delayed(_run)(work, batch) for batch in batches):
                bar.update(len(batch))
                yield batch, outcome
