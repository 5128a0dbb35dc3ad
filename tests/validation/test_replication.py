"""A small seeded slice of the replication, which fails if an estimator drifts."""

import pandas as pd
import pytest

from validation.replicate import report
from validation.replicate.compare import LIMIT, SLICE_REPLICATIONS, compare, first_replications
from validation.replicate.tables import TABLES
from validation.reporting import REPORTS


@pytest.mark.parametrize("key", TABLES)
def test_first_replications_are_those_of_the_report(key):
    table = TABLES[key]
    run = table.run(table.sizes[0], SLICE_REPLICATIONS, progress=False)
    reported = pd.read_csv(REPORTS / "replication-slice.csv").query("table == @key")
    ours = first_replications(table, table.sizes[0], run)
    pd.testing.assert_frame_equal(
        ours, reported.reset_index(drop=True), rtol=1e-5, atol=1e-6, check_dtype=False
    )


def test_a_short_run_agrees_with_the_paper_and_is_reported(tmp_path):
    table = TABLES["kitazawa2009-1"]
    run = table.run(500, 60, progress=False)
    assert (compare(table, 500, run)["z"].abs() <= LIMIT).mean() >= 0.95
    # The same draws are far from the table for negative binomial counts.
    assert report.write({("kitazawa2009-2", 100): run}, tmp_path) < 0.5
    assert "Not known." in (tmp_path / "replication.md").read_text()


def test_the_readme_states_the_reports_share():
    results = pd.read_csv(REPORTS / "replication.csv").query("not stand_in")
    assert results["table"].nunique() == 11 and results["within"].mean() >= 0.95
    assert f"{results['within'].mean():.1%}" in (REPORTS.parents[1] / "README.md").read_text()
