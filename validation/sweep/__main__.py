"""`make sweep`: write validation/reports/sweep.md."""

import argparse
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from validation.reporting import REPORTS, RUNS, markdown_table, versions_line, write_report
from validation.sweep import trial
from validation.sweep.specifications import PANELS, specifications

_LISTED = (trial.CRASHED, trial.UNMENTIONED, trial.DOMINATED, trial.FAILED, trial.REFUSED)


def _listing(outcomes: pd.DataFrame, verdict: str) -> str:
    rows = outcomes.loc[outcomes.verdict == verdict, ["Panel", "Specification", "detail"]]
    table = markdown_table(rows.rename(columns={"detail": "Detail"})) if len(rows) else "None."
    return f"## {verdict}\n\n{table}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", choices=list(PANELS), help="run this panel alone")
    parser.add_argument("--starts", type=int, default=20, help="of each wide search")
    parser.add_argument("--workers", type=int, default=-1, help="-1 is every core")
    parser.add_argument("--output", type=Path, help="the report's file")
    options = parser.parse_args()
    cases = [case for case in specifications() if options.panel in (None, case.panel)]
    running = Parallel(options.workers, return_as="generator")(
        delayed(trial.attempt)(case, options.starts) for case in cases
    )
    outcomes = pd.DataFrame(list(tqdm(running, total=len(cases)))).assign(
        Panel=[case.panel for case in cases],
        Model=[case.model for case in cases],
        Specification=[str(case) for case in cases],
    )
    counts = pd.crosstab(outcomes.Model, outcomes.verdict, margins=True)
    counts = counts.reindex(columns=[trial.FINE, trial.MENTIONED, *_LISTED, "All"], fill_value=0)
    fitted = outcomes[~outcomes.verdict.isin([trial.CRASHED, trial.FAILED, trial.REFUSED])]
    notes = fitted.groupby("Model")[["weak", "dominance"]].mean().map("{:.0%}".format)
    sources = ", ".join(f"`{name}` ({PANELS[name].source})" for name in outcomes.Panel.unique())
    write_report(
        options.output or (RUNS if options.panel else REPORTS) / "sweep.md",
        "# Everyday specifications on public panels",
        f"Written by `make sweep`. It tries {len(cases)} specifications on {sources}; the murders "
        f"are those from 1990. {versions_line()}",
        "Each is fitted from the default start, summarised, saved and used to predict. Where the "
        f"criterion can have several minima, `search` then tries {options.starts} starts. The "
        "default is beaten if another minimum is at least 1% lower, and differs by a tenth of a "
        "standard error. It says so if its summary speaks of another minimum.",
        markdown_table(counts.reset_index()),
        "## How often the notes appear",
        markdown_table(notes.rename(columns=str.capitalize).reset_index()),
        *(_listing(outcomes, verdict) for verdict in _LISTED),
    )


if __name__ == "__main__":
    main()
