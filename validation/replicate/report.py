"""Write replication.md, its CSV and its figures."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import pycountpanel as cp
from validation.replicate import figures
from validation.replicate.compare import LIMIT, compare, first_replications
from validation.replicate.tables import SEED, TABLES, PaperTable
from validation.reporting import markdown_table, versions_line, write_report

Runs = Mapping[tuple[str, int], cp.MonteCarlo]

_METHOD = f"""
## Method

The published figures are those of Kitazawa (2009, 2010, 2014) and Ahn and Kitazawa (2014). We
read the last paper's `mcsd` and `mcmse` from a scan, and left out those of Table 2 at b = -1,
which are illegible. The rmse of GMM-WC at b = -0.5 and N = 100 in its Table 3 is left out too,
because our copy of the figures lacks it.

Every fit goes through the public classes with the papers' settings: the true values as the start,
uncorrected errors, no constant among the instruments (but for GMM-C), a dispersion of 1, and no
units whose pre-sample mean is zero. Fits that do not converge are discarded; in the 2009 and 2010
tables, so are estimates above 10 in size. The seed, {SEED}, was fixed before the first run.

z is ours minus the published figure, in standard errors of that difference. Its variance is our
Monte Carlo variance, plus the same for the paper at its number of replications, plus that of the
paper's rounding. A figure is a miss when z exceeds {LIMIT} in size. Degrees of freedom must be
equal.
"""

_WRONG_SET = (
    "The Poisson set is false for these counts, so its limit depends on the first step's weight, "
    "for which the paper refers to another."
)


def _cause(miss: Any, results: pd.DataFrame) -> str:
    if miss.estimator.endswith("cp)") and TABLES[miss.table].design.counts == "negbin":
        return _WRONG_SET
    same = results.set_index(["table", "n", "estimator", "parameter", "statistic"])["z"]
    bias = same.get((miss.table, miss.n, miss.estimator, miss.parameter, "bias"), math.inf)
    if miss.statistic in ("rmse", "mcsd") and abs(bias) <= LIMIT:
        outlier = math.sqrt(1000 * abs(miss.published**2 - miss.ours**2))
        whose = "the paper's" if miss.published > miss.ours else "our"
        return (
            f"The bias agrees. One error of {outlier:.1f} among {whose} 1,000 draws "
            "would close the "
            "gap, and a standard error cannot allow for so rare a draw."
        )
    return "Not known."


def _misses(results: pd.DataFrame) -> str:
    rows = [
        (
            *miss[:5],
            f"{miss.published:g}",
            f"{miss.ours:.3f}",
            f"{miss.z:.1f}",
            _cause(miss, results),
        )
        for miss in results[~results["within"]].itertuples(index=False)
    ]
    columns = [
        "Table",
        "N",
        "Estimator",
        "Parameter",
        "Statistic",
        "Published",
        "Ours",
        "z",
        "Conjectured cause",
    ]
    return markdown_table(pd.DataFrame(rows, columns=columns)) if rows else "None."


def _weak_evidence(results: pd.DataFrame) -> list[str]:
    """The figures that agree more easily than their number suggests."""
    random = results[results["statistic"] != "df"].reset_index(drop=True)
    keys = random[["table", "n", "parameter", "statistic"]].assign(ours=random["ours"].round(6))
    repeats = keys.duplicated()
    spreads = random[random["statistic"].isin(["rmse", "mcsd", "mcmse"])]
    wide = spreads[spreads["std_error"] > 0.1 * spreads["published"]]
    shown = wide[["table", "n", "estimator", "parameter", "statistic", "published"]].assign(
        ours=wide["ours"].round(3), tolerance=(LIMIT * wide["std_error"]).round(3)
    )
    return [
        "## Figures that count for less",
        f"{repeats.sum()} figures repeat another, because an estimator that does not depend on the "
        "shift b is printed once for each shift. Without them and the degrees of freedom, "
        f"{random.loc[~repeats, 'within'].mean():.1%} of {(~repeats).sum():,} figures are within "
        "the limit.",
        f"The tolerance comes from our own draws, so our outliers widen it. In these {len(wide)} "
        f"measures of spread it exceeds {0.1 * LIMIT:.0%} of the published figure, and agreement "
        "says little.",
        markdown_table(shown.rename(columns=str.capitalize)),
    ]


def _shares(results: pd.DataFrame) -> str:
    rows = []
    for key, own in results.groupby("table", sort=False):
        discarded = own.drop_duplicates(["n", "estimator"])["discarded"]
        rows.append(
            (key, len(own), f"{own['within'].mean():.1%}", discarded.sum(), discarded.max())
        )
    columns = ["Table", "Figures", f"Within {LIMIT}", "Fits discarded", "Most in one cell"]
    return markdown_table(pd.DataFrame(rows, columns=columns))


def _side_by_side(table: PaperTable, results: pd.DataFrame) -> str:
    def cell(row: Any) -> str:
        digits = {"df": 0, "sargan": 2}.get(row.statistic, table.decimals)
        text = (
            f"{row.published:.{digits}f} / "
            f"{row.ours:.{3 if digits > 0 and table.decimals == 2 else digits}f}"
        )
        if table.stand_in or row.statistic == "df":
            return text
        return f"{text} ({row.z:+.1f})" if row.within else f"**{text} ({row.z:+.1f})**"

    rows: dict[tuple[str, str], dict[str, str]] = {}
    for row in results[results["table"] == table.key].itertuples():
        figure = f"{row.parameter} {row.statistic}".strip()
        rows.setdefault((row.estimator, figure), {})[f"N = {row.n:,}"] = cell(row)
    wide = pd.DataFrame(rows).T.rename_axis(["Estimator", "Figure"]).reset_index()
    return f"### {table.key}\n\n{markdown_table(wide)}"


def _patterns(results: pd.DataFrame) -> str:
    rows = []
    for key, own in results.groupby("table"):
        wide = own.pivot(index=["statistic", "estimator", "parameter"], columns="n", values="ours")
        rmse, bias = wide.loc["rmse"], wide.loc["bias"]
        patterns = {
            "The rmse of GMM and EL falls with N": rmse.drop("ML(POOL)").diff(axis=1).iloc[:, 1:]
            < 0,
            "Pooled ML keeps a bias above 0.25": bias.loc["ML(POOL)"] > 0.25,
            "For delta, EL(PSI) has a lower rmse than GMM(PSI)": rmse.loc["EL(PSI)", "delta"]
            < rmse.loc["GMM(PSI)", "delta"],
            "For beta, EL(PSI) has a lower rmse than GMM(PSI)": rmse.loc["EL(PSI)", "beta"]
            < rmse.loc["GMM(PSI)", "beta"],
            "For beta, EL(PSI) has less bias than GMM(PSI)": bias.loc["EL(PSI)", "beta"].abs()
            < bias.loc["GMM(PSI)", "beta"].abs(),
        }
        rows += [
            (key, name, f"{holds.to_numpy().sum()} of {holds.size}")
            for name, holds in patterns.items()
        ]
    return markdown_table(pd.DataFrame(rows, columns=["Table", "Pattern", "Holds in"]))


def _discarded(runs: Runs) -> str:
    rows = [
        (key, n, *row)
        for (key, n), run in runs.items()
        for row in run.failures.itertuples(index=False)
    ]
    columns = ["Table", "N", "Estimator", "Cause", "Replications"]
    return markdown_table(pd.DataFrame(rows, columns=columns)) if rows else "None."


def _stand_in(runs: Runs, results: pd.DataFrame, folder: Path) -> list[str]:
    sections = [
        "## The ZIP tables: patterns, not a replication",
        "The paper's parameter values were not available to us. These runs use a stand-in that "
        "was calibrated to its tables, so they can confirm its patterns but not its digits. We "
        "discard fits in which delta runs off to infinity; the paper's rmse of 44 and 107 "
        "suggest that it kept them. That makes GMM(PSI) look steadier here than there. The low "
        "outliers of beta under PSI are, we conjecture, a second near-solution of its moments. "
        "Each cell is published / ours.",
        _patterns(results),
    ]
    for key in results["table"].unique():
        sections.append(_side_by_side(TABLES[key], results))
        own = {n: run for (table, n), run in runs.items() if table == key}
        for parameter in TABLES[key].parameters:
            figures.box_plot(TABLES[key], own, parameter, folder / f"{key}-{parameter}.png")
            sections.append(f"![Box plots of {parameter}]({key}-{parameter}.png)")
    return sections


def _beyond_the_paper(runs: Runs) -> list[str]:
    rows: dict[str, dict[str, str]] = {}
    for (key, n), run in runs.items():
        for (estimator, _), row in (
            run.summary().iterrows() if TABLES[key].further_estimators else ()
        ):
            if "-WC" not in estimator:
                cell = f"{row['bias']:.2f}, {row['median_bias']:.2f}, {row['rmse']:.2f}"
                rows.setdefault(estimator, {})[f"N = {n:,}"] = cell
    if not rows:
        return []
    return [
        "## CUE and EL beside Ahn and Kitazawa's Table 3",
        "The paper leaves these to later work. Each cell gives our bias, median bias and rmse. "
        "Unlike two-step GMM, neither criterion depends on the shift b. Both are searched from the "
        "truth and from two-step GMM, and the rows differ only where "
        "the latter finds a lower minimum.",
        markdown_table(pd.DataFrame(rows).T.rename_axis("Estimator").reset_index()),
    ]


def write(runs: Runs, folder: Path) -> float:
    """Returns the share of figures within the limit, among the fully specified tables."""
    folder.mkdir(parents=True, exist_ok=True)
    results = pd.concat([compare(TABLES[key], n, run) for (key, n), run in runs.items()])
    results["stand_in"] = [TABLES[key].stand_in for key in results["table"]]
    results["within"] = results["z"].abs() <= LIMIT
    results.to_csv(folder / "replication.csv", index=False, float_format="%.5g")
    firsts = [
        first_replications(TABLES[k], n, run)
        for (k, n), run in runs.items()
        if n == TABLES[k].sizes[0]
    ]
    pd.concat(firsts).to_csv(folder / "replication-slice.csv", index=False, float_format="%.8g")

    exact, stand_in = results[~results["stand_in"]], results[results["stand_in"]]
    replications = next(iter(runs.values())).n_replications
    sections = [
        "# The papers' Monte Carlo tables, recomputed",
        f"Written by `make replicate`, from {replications:,} replications a cell. "
        f"[replication.csv](replication.csv) has every figure. {versions_line()}",
    ]
    if len(exact):
        random = exact[exact["statistic"] != "df"]
        figures.differences(random["z"], folder / "replication-differences.png")
        sections += [
            f"**{exact['within'].mean():.1%} of the {len(exact):,} figures in the "
            f"{exact['table'].nunique()} fully specified tables are within {LIMIT} "
            "standard errors** "
            f"({random['within'].mean():.1%} without the degrees of freedom).",
            _shares(exact),
            "![Histogram of the differences](replication-differences.png)",
            "## Misses",
            "The causes are conjectures: no script here shows them.",
            _misses(exact),
            *_weak_evidence(exact),
        ]
    sections += [_METHOD, *_beyond_the_paper(runs)]
    sections += _stand_in(runs, stand_in, folder) if len(stand_in) else []
    sections += ["## Every figure", "Each cell is published / ours (z). Misses are bold."]
    sections += [_side_by_side(TABLES[key], exact) for key in exact["table"].unique()]
    write_report(folder / "replication.md", *sections, "## Discarded fits", _discarded(runs))
    return float(exact["within"].mean()) if len(exact) else 1.0
