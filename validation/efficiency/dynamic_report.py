"""The report on DynamicPoisson."""

from pathlib import Path
from typing import Any

import pandas as pd

from validation.efficiency.dynamic import Cell, further_cells, paper_cells
from validation.efficiency.real_report import real_sections, real_targets, run_real
from validation.efficiency.running import Runner, span, verdict
from validation.replicate.tables import published
from validation.reporting import markdown_table, versions_line, write_report

_NAMES = {"lag(y, 1)": "gamma", "x": "beta"}


def _run(cells: list[Cell], run: Runner) -> pd.DataFrame:
    tables = [
        run(cell.name, cell.design, cell.estimators()).assign(tuned=cell.tuned) for cell in cells
    ]
    table = pd.concat(tables, ignore_index=True)
    ours = {(cell.name, name) for cell in cells for name in cell.ours}
    table["ours"] = [pair in ours for pair in zip(table.cell, table.estimator)]
    return table[table.truth.notna() | (table.estimator == "role test")]


def _with_published(table: pd.DataFrame) -> pd.DataFrame:
    figures = published().query("statistic == 'rmse'")
    figures["cell"] = figures.table + ", N = " + figures.n.astype(str)
    figures = figures.set_index(["cell", "estimator", "parameter"]).value
    exogenous = table.cell.str.contains("2009").map({True: "qe", False: "fdm"})
    rival = exogenous.where(table.estimator == "exogenous", "qd")
    keys = zip(table.cell, "GMM(" + rival + ")", table.parameter.map(_NAMES))
    table = table.assign(rival=rival, published=[figures[key] for key in keys])
    return table.assign(ratio=table.rmse / table.published)


def _targets(papers: pd.DataFrame, further: pd.DataFrame) -> list[dict[str, str]]:
    ours = pd.concat([papers, further[further.ours]])
    large, small = ours[ours.n >= 500], ours[ours.n == 100]
    medians = papers[papers.rival == "qd"].groupby("parameter").ratio.median()
    below, aimed = int((papers.ratio < 1).sum()), ours.coverage.between(0.93, 0.97)
    fits = ours.drop_duplicates(["cell", "estimator"])
    return [
        verdict("rmse below the published one", f"{below} of {len(papers)}", below == len(papers)),
        *(
            verdict(
                f"median ratio to `qd` at most {most}, {_NAMES[p]}",
                f"{medians[p]:.3f}",
                medians[p] <= most,
            )
            for p, most in (("lag(y, 1)", 0.35), ("x", 0.55))
        ),
        verdict(
            "coverage at least 91% from N = 500", span(large.coverage), large.coverage.min() >= 0.91
        ),
        verdict(
            "coverage at least 88% at N = 100", span(small.coverage), small.coverage.min() >= 0.88
        ),
        verdict(
            "simulated designs, the aim: coverage of 93% to 97% everywhere",
            f"{aimed.sum()} of {len(ours)}",
            aimed.all(),
        ),
        verdict(
            "J rejects 3% to 8% from N = 500",
            span(large.j_rejects),
            large.j_rejects.between(0.03, 0.08).all(),
        ),
        verdict(
            "at least 99.5% of fits converge",
            f"{fits.converged.mean():.2%}; in the worst cell {fits.converged.min():.1%}",
            fits.converged.mean() >= 0.995,
        ),
    ]


def _by_cell(table: pd.DataFrame) -> str:
    layouts = {"bias": "{:.3f}", "rmse": "{:.3f}", "ratio": "{:.2f}", "coverage": "{:.1%}"}
    headings = {"ratio": "Ratio to the published rmse", "rmse": "Rmse"}
    rows = [
        {
            "Design": str(cell).removeprefix("kitazawa") + " *" * bool(own.tuned.iloc[0]),
            "Fit": estimator if own.ours.iloc[0] else f"`{estimator}`",
            **{
                headings.get(key, key.capitalize()): ", ".join(map(layout.format, own[key]))
                for key, layout in layouts.items()
                if key in own
            },
            "J rejects": f"{own.j_rejects.iloc[0]:.1%}",
            "Converged": f"{own.converged.iloc[0]:.1%}",
        }
        for (cell, estimator), own in table.groupby(["cell", "estimator"], sort=False)
    ]
    return markdown_table(pd.DataFrame(rows))


def _role_tests(table: pd.DataFrame) -> str:
    cells = {cell.name: cell.role_test for cell in further_cells()}
    rows = []
    for row in table[table.estimator == "role test"].itertuples():
        stronger, _, true = cells[row.cell] or ({}, {}, False)
        null = f"x is {'exogenous' if stronger else 'predetermined'}"
        rows.append((row.cell, null, "true" if true else "false", f"{row.mean:.1%}"))
    return markdown_table(pd.DataFrame(rows, columns=["Design", "Null", "It is", "Rejected at 5%"]))


def _figure(further: pd.DataFrame, path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    shown = further[(further.n == 500) & further.parameter.isin(_NAMES)]
    cells = list(dict.fromkeys(shown.cell))
    figure, axes = pyplot.subplots(1, 3, figsize=(9, 3.6), sharey=True, layout="constrained")
    panels: list[tuple[Any, str, str, str]] = [
        (axes[0], "lag(y, 1)", "rmse", "Error in the feedback (rmse)"),
        (axes[1], "x", "rmse", "Error in the slope (rmse)"),
        (axes[2], "x", "coverage", "Coverage of the slope's\n95% interval"),
    ]
    styles = ((False, "the papers' estimator", "0.55"), (True, "DynamicPoisson", "C0"))
    for ax, parameter, statistic, title in panels:
        for ours, label, colour in styles:
            own = shown[(shown.parameter == parameter) & (shown.ours == ours)]
            ax.plot(own[statistic], own.cell.map(cells.index), "o", color=colour, label=label)
        ax.set_title(title, fontsize=10)
        ax.grid(axis="y", color="0.92")
        ax.set_xlim(0, 1 if statistic == "coverage" else None)
    axes[2].axvline(0.95, color="0.3", linestyle=":", linewidth=1)
    axes[0].set_yticks(range(len(cells)), [cell.removesuffix(", N = 500") for cell in cells])
    axes[0].invert_yaxis()
    figure.legend(
        *axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(path, dpi=110)


def write(run: Runner, folder: Path) -> None:
    real = run_real(run)
    papers, further = _with_published(_run(paper_cells(), run)), _run(further_cells(), run)
    fits = further[further.estimator != "role test"]
    _figure(fits, folder / "efficiency.png")
    error = (0.95 * 0.05 / run.replications) ** 0.5
    write_report(
        folder / "efficiency.md",
        "# The precision of DynamicPoisson",
        f"Written by `make efficiency`, with {run.replications:,} draws a cell, so a rate near "
        f"95% or 5% has a standard error of {100 * error:.1f} points. Every fit uses its "
        f"defaults: two steps, corrected errors and no knowledge of the truth. {versions_line()}",
        "![Errors and coverage with 500 units](efficiency.png)",
        "## Targets",
        markdown_table(pd.DataFrame([*real_targets(real), *_targets(papers, fits)])),
        "A star below marks a design on which the estimator's choices were tried, with other "
        "random draws. That is half of the public panels. Two more simulated designs that served "
        "there, with feedback of 0.1 and 0.7, are not shown. The unmarked designs played no part "
        "in those choices.",
        *real_sections(real),
        "## Skewed designs",
        "These are `cp.simulate.Skewed` and its variants in `validation/efficiency/dynamic.py`. "
        "Each list gives the feedback and then the slopes. A name in code is the moment set of "
        "`CountPanel` that makes the same assumptions, or the nearest weaker ones.",
        _by_cell(fits),
        "## The test of a role",
        _role_tests(further),
        "## The papers' designs",
        "These are the tables of Kitazawa (2009, 2010). A predetermined fit is set against the "
        "published `qd`, and an exogenous one against `qe` (2009) or `fdm` (2010). The papers "
        "start at the truth and discard estimates above 10; we do neither.",
        _by_cell(papers),
    )
