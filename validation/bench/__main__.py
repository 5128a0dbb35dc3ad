"""`make bench`: write validation/reports/speed.md."""

import argparse
import os
import platform
import re
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_info

from validation.bench._absorbed import absorbed
from validation.bench._outside import reading, whole_job
from validation.bench._peers import against_peers
from validation.bench._ratios import ratios
from validation.bench._scale import largest_run, scaling
from validation.reporting import REPORTS, markdown_table, r_versions, versions_line, write_report

_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS")


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    return (
        f"Hardware: {found[1] if found else platform.processor()}, {os.cpu_count()} cores, "
        f"{blas['internal_api']} with its {blas.get('architecture')} kernels."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--largest", type=int, default=1_000_000, help="the most units to try")
    parser.add_argument("--output", type=Path, default=REPORTS / "speed.md")
    options = parser.parse_args()
    if any(os.environ.get(name) != "1" for name in _THREADS):
        parser.error(f"set {', '.join(_THREADS)} to 1, as `make bench` does")
    peers, sizes = against_peers(options.rounds), scaling(options.largest)
    more = r_versions() | {name: metadata.version(name) for name in ("pydynpd", "pyfixest")}
    write_report(
        options.output,
        "# Speed and memory",
        f"Written by `make bench`. {_hardware()} {versions_line(more)}",
        "## Beside other packages",
        "N = 10,000 and T = 8, on one thread each. The two sides take turns, and each time is a "
        f"median: of {options.rounds} runs for the peer and {3 * options.rounds} for us. Ours runs "
        "from the long table to the standard errors, from the default start. `gmm` and `gel` get "
        "ready-made matrices, a vectorised moment function, the true values as their start, and "
        "their default optimiser, whose loose tolerance explains the gaps between the estimates.",
        markdown_table(peers),
        "## Absorbed effects",
        "`WithinPoisson` against `fepois`, with three regressors, ten periods and errors clustered "
        "by unit. A market is drawn afresh for each row. Below a million rows each time is a "
        "median, and from there it is one run. The aim is to be at least as fast.",
        markdown_table(absorbed(options.rounds, 10 * options.largest)),
        "## As the panel grows",
        "Two steps, with one lag of the outcome, default instruments and corrected errors. The "
        "hurdle has no lag, and the same regressors in both parts. "
        "The peak is what `tracemalloc` sees, in a run of its own.",
        markdown_table(sizes),
        "## The largest run",
        "Five periods and one regressor, from the table to the summary. Each is one run, under "
        "`tracemalloc`.",
        markdown_table(largest_run(10 * options.largest)),
        "## One of our calls against another",
        "The two calls take turns on the same table, and each time is a median.",
        markdown_table(ratios(options.rounds, options.largest)),
        "## Reading a file",
        "A CSV file with a text id, a year, a count and three numbers. Each reading runs in a "
        "process of its own, and its memory is the rise in that process's peak. Times are medians. "
        "`read_table` parses in one thread while it converts in two others. The aim is twice "
        "pandas' time.",
        markdown_table(reading(options.rounds, options.largest)),
        "## The whole job, in Python and from R",
        f"Seconds for each step from a CSV file of {options.largest:,} rows, with five periods and "
        "three regressors, to the summary. R reads with `data.table::fread`. The aim is that R "
        "takes at most twice as long without the reading. It does more than Python, because an R "
        "fit also holds a copy of its columns, its fitted values and the saved result.",
        markdown_table(whole_job(options.largest)),
    )


if __name__ == "__main__":
    main()
