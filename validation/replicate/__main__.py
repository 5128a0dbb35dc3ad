"""`make replicate`: recompute the papers' tables, and write the report.

A run resumes where it was interrupted. Only the full run replaces the committed report.
"""

import argparse
import sys
from pathlib import Path

from validation.replicate.report import write
from validation.replicate.tables import TABLES
from validation.reporting import REPORTS, RUNS, run_folder


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", action="append", choices=TABLES, help="repeat for several")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=-1, help="-1 is every core")
    parser.add_argument("--output", type=Path, help="a folder for the report")
    options = parser.parse_args()
    runs = {}
    for key in options.table or TABLES:
        for n in TABLES[key].sizes:
            print(f"{key}, N = {n}", flush=True)
            path = run_folder(f"{key}-{n}", options.replications)
            runs[key, n] = TABLES[key].run(
                n, options.replications, path=path, n_jobs=options.workers
            )
    full = not options.table and options.replications >= 1000
    share = write(runs, options.output or (REPORTS if full else RUNS))
    return int(share < 0.95)


if __name__ == "__main__":
    sys.exit(main())
