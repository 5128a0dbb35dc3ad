"""A file as people save it gives the estimates of a clean one."""

import gzip
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from tests.helpers import assert_same, qd, quiet

SAMPLE = Path(__file__).parents[1] / "samples" / "panel.csv"
CLEAN = pd.read_csv(SAMPLE)
CLEAN.loc[7, "x"] = np.nan
NAMED = CLEAN.assign(unit=CLEAN.unit.map("Société {}".format))
TEXT = NAMED.to_csv(index=False, lineterminator="\n")


def csv(table=NAMED, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def periods(*spellings):
    return csv(NAMED.assign(period=np.array(spellings)[NAMED.period - 1]))


VARIANTS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "code page": TEXT.encode("cp1252"),
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "declared separator": "sep=|\n" + csv(sep="|"),
    "spaces": "  " + csv(CLEAN, sep=" ", na_rep=".").replace(" ", "   ").replace("\n", " \n  "),
    "title": "Patents by firm, 1983 to 1991\n\n" + TEXT,
    "padded title": "Table 1;;;\n;;;\n" + csv(sep=";", decimal=","),
    "footer": TEXT + "Total,,812,\n\nSource: our own survey\n",
    "a firm called Total": TEXT.replace("Société 60", "Total"),
    "empty rows": TEXT.replace("\n", "\n\n,,,\n", 5),
    "repeated header": TEXT.replace("Société 3,1", "unit,period,y,x\nSociété 3,1"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "row names as R writes them": NAMED.to_csv(index_label=False),
    "stray spaces": TEXT.replace(",", " , "),
    "no-break space in an id": TEXT.replace("é 1,2", "é\u00a01,2"),
    "decomposed accent in an id": TEXT.replace("é 1,2", "e\u0301 1,2"),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "everything quoted": csv(quoting=1),
    **{f"missing as {mark}": csv(na_rep=mark) for mark in ("NA", ".", ".a", "#N/A", "NULL")},
    "leading zeros": csv(CLEAN.assign(unit=CLEAN.unit.map(lambda u: "0" * (u % 2) + str(u // 2)))),
    "ids beyond a float": csv(CLEAN.assign(unit=CLEAN.unit.map(lambda u: str(10**19 + u)))),
    "quarters": periods("1999 Q3", "1999 Q4", "2000 Q1", "2000 Q2", "2000 Q3"),
    "Stata's months": periods("1999m11", "1999m12", "2000m1", "2000m2", "2000m3"),
    "Stata's dates": periods(*(f"31dec{1990 + t}" for t in range(5))),
    "German dates": periods(*(f"31.12.{1990 + t}" for t in range(5))),
    "American dates": periods("3/31/1999", "6/30/1999", "9/30/1999", "12/31/1999", "3/31/2000"),
}


def write(tmp_path, content, name="data.csv"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_clean(table):
    assert len(table) == len(CLEAN)
    assert_same(qd(table).fit(), qd(CLEAN).fit())


@quiet
@pytest.mark.parametrize("name", VARIANTS)
def test_text_variants(tmp_path, name):
    assert_clean(cp.read_table(write(tmp_path, VARIANTS[name])))


def test_a_guessed_code_page_warns_and_can_be_given(tmp_path):
    path = write(tmp_path, "firm,y\nŁódź,1\n".encode("cp1250"))
    with pytest.warns(cp.DataWarning, match="--encoding"):
        cp.read_table(path)
    assert cp.read_table(path, encoding="cp1250").firm[0] == "Łódź"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a;b\n1.234,5;1.234\n7;2\n", {}, [1234, 2]),
        ('a,b\n0.5,"1,234"\n7,2\n', {}, [1234, 2]),
        ("a,b\n1,1.234\n7,2\n", {}, [1.234, 2]),
        ("a;b\n1;1,234\n7;2\n", {"decimal": ","}, [1.234, 2]),
        ("a;b\n1;1,234\n7;2\n", {"decimal": "."}, [1234, 2]),
        ("a;b\n1;1 234,5\n7;2\n", {}, [1234.5, 2]),
        ("a,b\n1,007\n7,12\n", {}, ["007", "12"]),
        ("a,b\n1,TRUE\n7,FALSE\n", {}, [1, 0]),
        ("a,b\n1,01/02/1990\n", {"date_format": "%d/%m/%Y"}, [pd.Timestamp("1990-02-01")]),
        ("x,z\na,b\n1,2\n", {"header_row": 2}, [2]),
    ],
)
def test_cells(tmp_path, text, options, expected):
    assert cp.read_table(write(tmp_path, text), **options).b.tolist() == expected


def test_namibia_is_not_missing(tmp_path):
    with pytest.warns(cp.DataWarning, match="Namibia"):
        table = cp.read_table(write(tmp_path, "country,y\nNA,1\nZA,NA\n"))
    assert table.country.tolist() == ["NA", "ZA"] and table.y.isna().tolist() == [False, True]


def test_stata_labels_leave_counts_and_years_as_numbers(tmp_path):
    labels = {"y": {0: "none", 1: "one"}, "period": {1: "first"}}
    CLEAN.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels, version=118)
    assert_clean(cp.read_table(tmp_path / "a.dta"))
    yearly = CLEAN.assign(period=pd.to_datetime((CLEAN.period + 1990).astype(str)))
    yearly.to_stata(tmp_path / "b.dta", write_index=False, convert_dates={"period": "ty"})
    assert cp.read_table(tmp_path / "b.dta").period.tolist() == (CLEAN.period + 1990).tolist()


def test_excel_and_parquet(tmp_path):
    NAMED.to_parquet(tmp_path / "a.parquet")
    assert_clean(cp.read_table(tmp_path / "a.parquet"))
    dated = NAMED.assign(period=pd.to_datetime((NAMED.period + 1990).astype(str)))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        dated.to_excel(book, sheet_name="panel", index=False, startrow=2, startcol=1, na_rep="NA")
        book.sheets["panel"]["A1"] = "Patents by firm"
        NAMED.head().to_excel(book, sheet_name="notes")
    assert_clean(cp.read_table(tmp_path / "a.xlsx", sheet="panel"))
    with pytest.raises(cp.DataError, match=r"several sheets \(panel, notes\).*--sheet"):
        cp.read_table(tmp_path / "a.xlsx")


@pytest.mark.r
def test_r_data_files(tmp_path):
    code = """d <- read.csv("data.csv", encoding = "UTF-8", stringsAsFactors = TRUE)
        d$period <- as.Date(paste0(1990 + d$period, "-12-31")); d$gap <- c(NA, d$y[-1])
        saveRDS(d, "a.rds"); note <- "text"; save(d, note, file = "a.RData")"""
    write(tmp_path, TEXT)
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    for name in ("a.rds", "a.RData"):
        table = cp.read_table(tmp_path / name)
        assert_clean(table)
        assert table.gap.isna().sum() == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;1,234\n", "'1,234'.*--decimal"),
        ("a;b\n1;1.234\n", "'1.234'.*--decimal"),
        (TEXT[: TEXT.rindex(",")], "Line 301 .* 3 cells where 4"),
        (TEXT + 'x,1,2,"3', "truncated"),
        (TEXT.replace("Société 2,", "Acme, Inc.,"), "Line 7 .* 5 cells"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
        (TEXT.partition("\n")[2], "--header-row"),
        ("a,b\n", "no rows"),
        ("", "is empty"),
        (bytes(range(256)) * 4, "binary file"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-40], "truncated, damaged"),
        (TEXT.replace("Société 3,", '"Société 3,'), "Line 12 .* opens a quote"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(cp.DataError, match=message):
        cp.read_table(write(tmp_path, content))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.dta", CLEAN.to_stata),
        ("b.dta", lambda path: CLEAN.to_stata(path, version=118)),
        ("a.xlsx", CLEAN.to_excel),
        ("a.parquet", CLEAN.to_parquet),
        ("a.rds", lambda path: path.write_bytes(gzip.compress(TEXT.encode()))),
    ],
)
def test_truncated_binary_files(tmp_path, name, save):
    path = tmp_path / name
    save(path)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(cp.DataError, match="truncated, damaged"):
        cp.read_table(path)


def test_a_file_past_the_limit():
    with pytest.raises(cp.DataError, match="limit is 1e-06 GB.*--max-gb"):
        cp.read_table(SAMPLE, max_gb=1e-6)
