"""Files with the quirks of real deposits."""

import subprocess
import time

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pycountpanel as cp
from pycountpanel.cli import main
from tests.helpers import INDEX, quiet, rich_panel


@pytest.fixture(scope="module")
def panel():
    return rich_panel(40, keep=1.0).sort_values(list(INDEX), ignore_index=True)


@quiet
@pytest.mark.parametrize("how", ["path", "link", "linked folder", "saved"])
def test_a_run_file_writes_only_in_its_folder(panel, tmp_path, how):
    received, marker = tmp_path / "received", tmp_path / "marker.txt"
    received.mkdir()
    marker.write_text("mine")
    panel[["y", "x", "period"]].to_csv(received / "g.csv", index=False)
    (received / "aux.csv").write_text("6,40\n")
    (received / ("b1.csv" if how == "saved" else "link")).symlink_to(marker)
    (received / "up").symlink_to(tmp_path)
    output = {"path": "../marker.txt", "link": "link", "linked folder": "up/marker.txt"}.get(
        how, "out"
    )
    (received / "a.run").write_text(
        'dataset="g"; auxset="aux"; let yvar=y; let xvar=x; let lx=0; let timevar=period; model=1;'
        f"nonseqz=1; let nseqzvar=x; let lnseqz=0; saveres=1; output file = {output} reset;"
    )
    assert main(["expend", str(received / "a.run")]) == (2 if how in ("link", "saved") else 0)
    assert marker.read_text() == "mine"


@pytest.mark.parametrize(("one", "other"), [("0{}", "{}"), ("ab{}", "AB{}"), ("{}", "{}.0")])
def test_two_spellings_of_a_unit_are_named(panel, one, other):
    units = [(one if t < 3 else other).format(u + 1) for u, t in zip(panel.unit, panel.period)]
    with pytest.warns(cp.DataWarning, match="count as two units.*one spelling"):
        cp.WithinPoisson("y ~ x", panel.assign(unit=units), index=INDEX)


def test_points_that_may_mark_thousands_are_named(tmp_path):
    (file := tmp_path / "d.txt").write_text("id\ty\n1\t960\n2\t1.860\n")
    with pytest.warns(cp.DataWarning, match="both 960 and 1.860"):
        cp.read_table(file)
    assert cp.read_table(file, decimal=",").y.tolist() == [960, 1860]


@pytest.mark.parametrize("rows", [60, 30_000])
def test_a_late_cell_settles_the_mark_in_any_size_of_file(tmp_path, rows):
    lines = ["id\tsales\tassets", *(f"f{k}\t9.000\t{k % 900}" for k in range(rows))]
    (file := tmp_path / "d.txt").write_text("\n".join([*lines, "last\t9.000\t1.234.567\n"]))
    assert cp.read_table(file).sales[0] == 9000


def test_notes_below_a_rule_are_passed_over_but_rows_are_not(tmp_path):
    text = 'id,y,x\n1,2,3\n2,4,5\n"---"\n"Dataset: deaths, all"\nCaveats:\n'
    (file := tmp_path / "d.csv").write_text(text)
    with pytest.warns(cp.DataWarning, match="notes from line 4"):
        assert cp.read_table(file).y.tolist() == [2, 4]
    file.write_text(text + "3,1,1\n")
    with pytest.raises(cp.DataError, match="Line 4"):
        cp.read_table(file)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_long_ids_with_a_null_stay_apart(tmp_path, kind):
    arrow, module = pytest.importorskip("pyarrow"), pytest.importorskip(f"pyarrow.{kind}")
    table = arrow.table({"id": arrow.array([None, *range(10**17, 10**17 + 9)]), "x": [0.5] * 10})
    getattr(module, "write_table" if kind == "parquet" else "write_feather")(
        table, tmp_path / f"d.{kind}"
    )
    assert cp.read_table(tmp_path / f"d.{kind}").id.nunique() == 9


def test_only_the_yearly_format_of_stata_gives_years(tmp_path):
    days = pd.to_datetime(["2001-01-01", None, "2002-01-01"])
    pd.DataFrame({"day": days, "year": days}).to_stata(
        tmp_path / "d.dta", write_index=False, convert_dates={"day": "td", "year": "ty"}
    )
    table = cp.read_table(tmp_path / "d.dta")
    assert table.day[0] == days[0] and table.year[0] == 2001


def test_an_old_stata_file_takes_its_encoding(tmp_path):
    name = "\u0141\u00f3d\u017a"
    pd.DataFrame({"town": [name.encode("cp1250").decode("latin-1")]}).to_stata(tmp_path / "d.dta")
    assert cp.read_table(tmp_path / "d.dta", encoding="cp1250").town[0] == name


def test_a_far_date_and_windows_text_are_no_damage(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    table = pd.DataFrame({"y": [1.0, 2.0], "end": [141_429 * 86_400.0, 6.306e12]})
    pyreadstat.write_sav(table, str(tmp_path / "d.sav"), variable_format={"end": "DATETIME20"})
    with pytest.warns(cp.DataWarning, match="far dates"):
        assert cp.read_table(tmp_path / "d.sav").end[0] == pd.Timestamp("1970-01-02")
    pyreadstat.write_xport(pd.DataFrame({"s": ["it's"]}), str(file := tmp_path / "d.xpt"))
    file.write_bytes(file.read_bytes().replace(b"it's", b"it\x92s"))
    with pytest.warns(cp.DataWarning, match="Windows-1252"):
        assert (
            cp.read_table(file).s[0] == cp.read_table(file, encoding="cp1252").s[0] == "it\u2019s"
        )


def test_a_formula_that_was_never_calculated_is_named(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["y", "x"], [1, 2], [3, "=B2*2"]):
        book.active.append(row)
    book.save(tmp_path / "d.xlsx")
    with pytest.warns(cp.DataWarning, match="never calculated, in B3"):
        cp.read_table(tmp_path / "d.xlsx")


@pytest.mark.r
def test_r_keeps_its_missing_text_and_its_local_clock(tmp_path, monkeypatch):
    code = (
        'd <- data.frame(t = as.POSIXct("2001-01-01"), a = c(1.5, NA), b = c(NA, 2L));'
        'd$a <- as.character(d$a); d$b <- as.character(d$b); saveRDS(d, "d.rds")'
    )
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
        table = cp.read_table(tmp_path / "d.rds")
    time.tzset()
    assert table.t[0] == pd.Timestamp("2001-01-01")
    assert table[["a", "b"]].fillna("-").to_numpy().tolist() == [["1.5", "-"], ["-", "2"]]


def test_codes_compare_with_numbers_and_with_text(panel):
    table = panel.assign(
        mixed=np.array(["1", "M", "F"])[panel.unit % 3],
        digits=np.array(["06", "36", "48"])[panel.unit % 3],
    )
    right = cp.IVPoisson("y ~ I(unit % 3 == 0)", table).fit().params
    for test in ("mixed == 1", "digits == '06'"):
        np.testing.assert_allclose(cp.IVPoisson(f"y ~ I({test})", table).fit().params, right)


def test_suppression_codes_and_empty_units_are_named(panel):
    flags = np.where(panel.index % 13 == 0, np.array(["(D)", "(S)", "(X)"])[panel.index % 3], "1")
    with pytest.warns(cp.DataWarning, match=r"mostly numbers, but holds '\(D\)'"):
        cp.IVPoisson("y ~ z", panel.assign(z=flags))
    with pytest.warns(cp.DataWarning, match="unit is empty in 120 rows"):
        cp.WithinPoisson(
            "y ~ x", panel.assign(unit=panel.unit.where(panel.period < 3)), index=INDEX
        )


@quiet
@pytest.mark.parametrize(
    ("output", "links", "code"),
    [
        ('"~/marker.txt"', {}, 0),
        ("l", {"k": "k", "m": "..", "l": "k/../m/marker.txt"}, 2),
        ("l", {"l": "nowhere/../g.csv"}, 2),
        ("l", {"l": "l"}, 2),
        ("l", {"l": "earlier.txt"}, 0),
        ("g.dat", {}, 2),
        ("b1.csv", {}, 2),
    ],
)
def test_the_path_that_is_checked_is_the_one_written(
    panel, tmp_path, monkeypatch, output, links, code
):
    (folder := tmp_path / "received" / "~").mkdir(parents=True)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(folder := folder.parent)
    panel[["y", "x", "period"]].to_csv("g.csv", index=False)
    for file in (tmp_path / "marker.txt", folder / "g.dat", folder / "earlier.txt"):
        file.write_text("mine")
    (folder / "aux.csv").write_text("6,40\n")
    for name, target in links.items():
        (folder / name).symlink_to(target)
    (folder / "a.run").write_text(
        'dataset="g"; auxset="aux"; let yvar=y; let xvar=x; let lx=0; let timevar=period; model=1;'
        f"nonseqz=1; let nseqzvar=x; let lnseqz=0; saveres=1; output file = {output} reset;"
    )
    kept = {f: f.read_text() for f in (tmp_path / "marker.txt", *folder.glob("g.*"))}
    assert main(["expend", "a.run"]) == code
    assert {file: file.read_text() for file in kept} == kept


@pytest.mark.parametrize("rows", [30, 30_000])
def test_a_late_cell_counts_in_a_file_of_any_size(tmp_path, rows):
    (file := tmp_path / "d.txt").write_text("id\ty\n" + "1\t1.861\n" * rows + "2\t960\n")
    with pytest.warns(cp.DataWarning, match="both 960 and 1.861"):
        cp.read_table(file)
    file.write_text("a\tb\n" + "0.5\t1,861\n" * rows + "1e3\t1,861\n")
    assert set(cp.read_table(file)["b"]) == {1861}


def test_a_workbook_s_stored_fractions_ignore_the_decimal_mark(tmp_path):
    columns = {"x": [1.5, 0.1 + 0.2, "2,5"], "code": [10.1, 10.2, "M"], "y": ["1.860", 960, 1]}
    pd.DataFrame(columns).to_excel(file := tmp_path / "d.xlsx", index=False)
    found = cp.read_table(file, decimal=",")
    assert found["x"].tolist() == pytest.approx([1.5, 0.3, 2.5], abs=1e-15)
    assert found["code"].tolist() == ["10.1", "10.2", "M"]
    assert found["y"].tolist() == [1860, 960, 1]
    assert cp.read_table(file, text="x", decimal=",")["x"].tolist()[::2] == ["1.5", "2,5"]
    pd.DataFrame(columns | {"x": 1.5}).to_excel(file, index=False)
    with pytest.warns(cp.DataWarning, match="both 960 and 1.860"):
        cp.read_table(file)


def test_long_ids_stay_exact_in_an_index_and_beside_any_labels(tmp_path):
    ids, file = pd.array([2**60 + 1, 2**60 + 2, None], "Int64"), tmp_path / "d.parquet"
    pd.DataFrame({"id": ids, "t": 1, "y": [1, 2, 3]}).set_index(["id", "t"]).to_parquet(file)
    assert [key[0] for key in cp.read_table(file).index[:2]] == [2**60 + 1, 2**60 + 2]
    table = pd.DataFrame({("x", "a"): [np.inf, np.nan], ("x", "b"): [1, 2]})
    table.to_parquet(file)
    assert cp.read_table(file).equals(table)


@pytest.mark.r
@pytest.mark.parametrize("made", ['"2010-01-01"', 'as.Date("2010-01-01")'])
def test_r_s_local_dates_keep_their_day_under_past_offsets(tmp_path, monkeypatch, made):
    monkeypatch.setenv("TZ", "America/Sao_Paulo")
    code = f"saveRDS(data.frame(t = as.POSIXct({made})), commandArgs(TRUE))"
    subprocess.run(["Rscript", "-e", code, file := tmp_path / "d.rds"], check=True)
    assert cp.read_table(file)["t"][0] == pd.Timestamp("2010-01-01")


@pytest.mark.r
def test_r_s_windows_text(tmp_path):
    code = (
        "b <- rawToChar(as.raw(c(138, 252))); m <- b; Encoding(m) <- 'latin1';"
        "saveRDS(data.frame(b, m), commandArgs(TRUE))"
    )
    subprocess.run(["Rscript", "-e", code, file := tmp_path / "d.rds"], check=True)
    with pytest.warns(cp.DataWarning, match="--encoding"):
        assert cp.read_table(file).iloc[0].tolist() == ["Šü", "Šü"]
    assert cp.read_table(file, encoding="cp1251").iloc[0].tolist() == ["Љь", "Šü"]


def with_bytes(file, write, text):
    write(pd.DataFrame({"town": ["QQQQ"], "y": [1.0]}), str(file))
    file.write_bytes(file.read_bytes().replace(b"QQQQ", text))
    return file


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "mac_roman", "windows-1250"])
@pytest.mark.parametrize("suffix", ["sav", "xpt", "dta"])
def test_an_encoding_is_honoured_under_any_of_its_names(tmp_path, suffix, encoding):
    write = {
        "sav": pyreadstat.write_sav,
        "xpt": pyreadstat.write_xport,
        "dta": lambda table, file: table.to_stata(file, version=118),
    }[suffix]
    file = with_bytes(tmp_path / f"d.{suffix}", write, text := b"\xa3\xf3d\xfc")
    assert cp.read_table(file, encoding=encoding)["town"][0] == text.decode(encoding)
    with pytest.warns(cp.DataWarning, match="read as Windows-1252"):
        assert cp.read_table(file)["town"][0] == text.decode("cp1252")
    with pytest.raises(cp.DataError, match="another encoding"):
        cp.read_table(file, encoding="ascii")


@pytest.mark.parametrize("long", [[], ["town"]])
def test_only_the_cells_that_are_not_unicode_are_recoded(tmp_path, long):
    table, file = pd.DataFrame({"town": ["Müller", "QQQQ", "Mьller"]}), tmp_path / "d.dta"
    table.to_stata(file, version=118, convert_strl=long)
    file.write_bytes(file.read_bytes().replace(b"QQQQ", "Омск".encode("cp1251")))
    assert cp.read_table(file, encoding="cp1251")["town"].tolist() == ["Müller", "Омск", "Mьller"]


def test_another_column_s_commas_do_not_settle_one_with_stored_fractions(tmp_path):
    table = pd.DataFrame({"x": [0.5, "1.234", 0.75], "z": ["-1,5", "2,5", "3,5"]})
    table.to_excel(file := tmp_path / "d.xlsx", index=False)
    with pytest.raises(cp.DataError, match="fraction or thousands"):
        cp.read_table(file)


@pytest.mark.parametrize(
    ("terms", "cluster", "what"),
    [("+ area", None, "levels"), ("| area^period", None, "levels"), ("", "area", "clusters")],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_two_spellings_of_a_group_are_named(panel, terms, cluster, what, dtype):
    area = np.array(["North", "South", "south", "West"])[panel.unit % 4]
    data = panel.assign(area=pd.Series(area, dtype=dtype))
    with pytest.warns(cp.DataWarning, match=f"area holds both '.outh' and '.outh'.*two {what}"):
        cp.IVPoisson(f"y ~ x {terms}", data, index=INDEX).fit(cluster=cluster)


@quiet
@pytest.mark.parametrize("encoding", [None, "cp1252"])
@pytest.mark.parametrize("long", [[], ["town"]])
def test_windows_text_in_a_stata_file_with_dates(tmp_path, long, encoding):
    day, file = pd.to_datetime(["2001-03-01"]), tmp_path / "d.dta"
    table = pd.DataFrame({"town": ["QQQQ"], "day": day, "aZo": day})
    table.to_stata(file, version=118, convert_strl=long, convert_dates={"aZo": "ty"})
    file.write_bytes(file.read_bytes().replace(b"QQQQ", b"Jos\xe9").replace(b"aZo", b"a\xf1o"))
    found = cp.read_table(file, encoding=encoding)
    assert found.loc[0, ["town", "day", "año"]].tolist() == ["José", day[0], 2001]


@pytest.mark.parametrize("rows_before", [0, 20_000])
@pytest.mark.parametrize("sep", [" ", "\t", ","])
@pytest.mark.parametrize(
    ("names", "quote"),
    [
        (['The "Big" One'], '\\"'),
        (['5"', 'a "b", c'], '\\"'),
        (['12" pipe', "C:\\data\\"], '\\"'),
        (["C:\\data\\", 'a\\"b'], '""'),
    ],
)
def test_a_quote_in_a_cell_may_be_escaped_or_doubled(tmp_path, names, quote, sep, rows_before):
    names = ["plain"] * rows_before + names + ["last"] * 9
    rows = (f'"{name.replace(chr(34), quote)}"{sep}{j}' for j, name in enumerate(names))
    (file := tmp_path / "d.txt").write_text("\n".join([f'"name"{sep}"y"', *rows, ""]))
    assert cp.read_table(file).to_dict("list") == {"name": names, "y": list(range(len(names)))}


def test_write_table_with_decimal_commas(tmp_path):
    rows = "".join(f'"county {j}" {j},5 "a"\n' for j in range(30))
    (file := tmp_path / "d.txt").write_text(f'"name" "x" "kind"\n{rows}"last" 7 "b"\n')
    assert cp.read_table(file)["x"].tolist() == [*np.arange(30) + 0.5, 7]


@pytest.mark.parametrize("rows", [3, 20_000])
def test_points_that_could_all_mark_thousands_draw_a_warning(tmp_path, recwarn, rows):
    lines = ["id\tpop", *(f"{j}\t{35 + j % 900}.024" for j in range(rows))]
    (file := tmp_path / "d.tsv").write_text("\n".join(lines))
    assert cp.read_table(file, decimal=",")["pop"][0] == 35_024
    assert cp.read_table(file, decimal=".")["pop"][0] == 35.024
    assert not recwarn
    with pytest.warns(cp.DataWarning, match="pop holds 35.024, which is read as a fraction"):
        cp.read_table(file)
