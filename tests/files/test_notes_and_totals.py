"""What stands below a table, or among its rows, and is not data."""

import csv
import io

import openpyxl
import pandas as pd
import pytest

import pycountpanel as cp

NOTES = [
    "Source: Census, 2020",
    "Source: Census Bureau, 2020, table 4",
    "Source:Eurostat",
    "Notes:\nCounts are rounded, see text",
    "Notes\nRounded to ten",
    "Notes:,,\nRounded,,",
    "---,,\n" + "Rounded,,\n" * 9,
    "Source: Census, 2020\nNote: revised, 2021",
    "(c) OECD",
    "* provisional",
    "(4 rows)",
]


def table(rows, width):
    lines = (["id", "y", "x"], *([j, j % 7, j % 3] for j in range(rows)))
    return "".join(",".join(map(str, line[:width])) + "\n" for line in lines)


@pytest.mark.parametrize("note", NOTES)
@pytest.mark.parametrize(("rows", "width"), [(4, 2), (4, 3), (20_000, 3)])
def test_notes_are_passed_over(tmp_path, note, rows, width):
    (file := tmp_path / "d.csv").write_text(table(rows, width) + note + "\n")
    with pytest.warns(cp.DataWarning, match="passed over"):
        found = cp.read_table(file)
    assert found["id"].tolist() == list(range(rows))


@pytest.mark.parametrize("note", NOTES[:8])
def test_a_workbook_s_notes_are_passed_over(tmp_path, note):
    book = openpyxl.Workbook()
    for row in csv.reader(io.StringIO(table(4, 3) + note)):
        book.active.append(row)
    book.save(file := tmp_path / "d.xlsx")
    with pytest.warns(cp.DataWarning, match="passed over"):
        assert cp.read_table(file)["id"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "kind,y\n" + "".join(f"Source: s{j},{j}\n" for j in range(9)),
        "kind,y\nOther,1\nSource: a,2\nOther,3\n",
        "comment,id,y\n" + ",1,3\n" * 300 + "Note: provisional,2,9\nSource: registry,2,NA\n",
        "id,group\nA,x\nB,y\nOther:,\nC,z\nD,w\n",
        "id,period,y\nA,2020Q1,1\nGroup B:,,\nB,2020Q1,\n",
        "comment,id,year,y\n,1,2000,3\n,1,2001,4\nNote: revised,2A,2001,<5\n",
        "kind,id,y\nSource: a,A,1\nSource: a,B,2\nSource: b,C,\n",
        "id,group\nA,x\nB,y\nSource B:,\nC,z\nD,w\n",
        "Notes,id,y\nPartial,1,3\nTotal,2,4\nNone given,3,5\n",
    ],
    ids=range(9),
)
def test_rows_that_only_begin_like_notes_stay(tmp_path, recwarn, text):
    (file := tmp_path / "d.csv").write_text(text)
    assert len(cp.read_table(file)) == text.count("\n") - 1
    assert not recwarn


def test_totals_go_beside_another_note(tmp_path):
    rows = "Notes,State,Deaths\nrevised,A,3\nrevised,B,4\nTotal,,7\n,C,4\nTotal,,4\n"
    rows += "Data are provisional,,\n"
    (file := tmp_path / "d.csv").write_text(rows)
    with pytest.warns(cp.DataWarning):
        assert cp.read_table(file)["State"].tolist() == ["A", "B", "C"]


def test_a_cut_row_is_still_refused(tmp_path):
    (file := tmp_path / "d.csv").write_text(table(4, 3) + "Notes:\n4,4")
    with pytest.raises(cp.DataError, match="truncated"):
        cp.read_table(file)


@pytest.mark.parametrize("counties", [2, 8, 3000])
@pytest.mark.parametrize("notes", [0, 50])
def test_a_wonder_export_loses_its_totals_and_notes(tmp_path, counties, notes):
    lines = ['"Notes"\t"County"\t"Year"\tDeaths']
    for county in range(counties):
        lines += [f'\t"C{county}, OH"\t"{2010 + t}"\t{t}' for t in range(4)]
        lines += [f'"Total"\t"C{county}, OH"\t\t6']
    lines += ['"---"', *['"Deaths are suppressed, see the help page."'] * notes] * bool(notes)
    (file := tmp_path / "d.txt").write_text("\n".join(lines))
    with pytest.warns(cp.DataWarning) as caught:
        found = cp.read_table(file)
    assert found["Deaths"].tolist() == [0, 1, 2, 3] * counties
    assert f"({counties:,} in all)" in str(caught[-1].message)


@pytest.mark.parametrize(
    "note",
    [
        "Source:,Census Bureau,,",
        "Notes:,,,\na,Provisional,,\nb,Revised,,",
        "Source: Census, table B, p. 4, line 2",
        "Source: Census, 2020",
    ],
)
@pytest.mark.parametrize("again", ["AL", ""])
def test_a_note_that_fits_the_columns_of_text_is_passed_over(tmp_path, note, again):
    rows = "AL" + "".join(f"{again * bool(j)},C{j},{2000 + j},{j}\n" for j in range(6))
    (file := tmp_path / "d.csv").write_text(f"state,county,year,y\n{rows},,,\n{note}\n")
    with pytest.warns(cp.DataWarning, match="passed over"):
        assert cp.read_table(file)["y"].tolist() == list(range(6))


@pytest.mark.parametrize("model", [cp.WithinPoisson, cp.DynamicPoisson, cp.FixedEffectsHurdle])
@pytest.mark.parametrize(
    ("name", "more", "why"), [("United States", 0, "has the sum"), ("Total", 5, "is named like")]
)
def test_a_unit_that_is_a_total_is_named(panel, recwarn, model, name, more, why):
    panel = panel.astype({"unit": str})
    model("y ~ x", panel, index=("unit", "period"))
    assert not [one for one in recwarn if "total" in str(one.message)]
    total = panel.groupby("period", as_index=False).agg({"y": "sum", "x": "mean"})
    panel.loc[0, "x"] = None
    both = pd.concat([panel, total.assign(unit=name, y=total.y + more)], ignore_index=True)
    with pytest.warns(cp.DataWarning, match=f"The unit '{name}' of unit {why}"):
        model("y ~ x", both, index=("unit", "period"))
