"""A file gives its own values, or a message that names the cause."""

import csv
import subprocess
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pycountpanel as cp
from pycountpanel.files import _bulk, _read
from tests.files.test_read_table import CLEAN, NAMED, TEXT, VARIANTS, assert_clean, write
from tests.helpers import INDEX, quiet


@settings(max_examples=60)
@given(
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    missing=st.sampled_from(["", "NA", ".", ":"]),
    suffix=st.sampled_from(["", ".gz", ".zip"]),
    rows=st.sampled_from([30, 6000]),
    digits=st.integers(1, 12),
    words=st.lists(st.text('xyé,;"|', min_size=1, max_size=5).map("w{}".format), min_size=1),
)
def test_a_written_table_reads_back(
    tmp_path_factory, sep, decimal, quoting, ending, encoding, missing, suffix, rows, digits, words
):
    rng = np.random.default_rng(rows + digits)
    x = np.where(rng.random(rows) < 0.1, np.nan, rng.normal(0, 3, rows).round(digits))
    columns = {"id": [f"{j:07}" for j in range(rows)], "n": rng.poisson(900, rows), "x": x}
    table = pd.DataFrame(columns | {"word": rng.choice(words, rows), "p": rng.random(rows)})
    path = tmp_path_factory.mktemp("t") / f"t.csv{suffix}"
    options = {"sep": sep, "decimal": decimal, "quoting": quoting, "lineterminator": ending}
    table.to_csv(path, index=False, encoding=encoding, na_rep=missing, **options)
    pd.testing.assert_frame_equal(cp.read_table(path), table, check_exact=True)


LATE = {
    "a word": "F9,9,n.a.,1.5",
    "a leading zero": "F9,09,3,1.5",
    "a fraction": "F9,9,3.5,1.5",
    "a long id": "F9,12345678901234567,3,1.5",
    "a padded code": "F9,9,3,1.50",
    "a hexadecimal": "F9,0x1F,3,1.5",
    "thousands": 'F9,9,3,"1,234.5"',
    "an empty row": ",,,",
    "a cut row": "F9,9",
    "the header": "unit,period,y,x",
    "an open quote": '"F9,9,3,1.5\n"F9,10,3,1.5',
    "a missing level": "NA,9,NA,",
    "a code page": "\udce9,9,3,1.5",
}


def outcome(path):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            table = cp.read_table(path)
        except cp.DataError as error:
            return str(error)
    return table.to_csv(), list(map(str, table.dtypes)), [str(one.message) for one in seen]


@pytest.mark.parametrize("name", [*LATE, *VARIANTS])
def test_the_quick_reader_agrees_with_the_careful_one(tmp_path, monkeypatch, name):
    body = "F1,1,2,1.5\nF2,2,0,-0.25\n" * 2000
    late = f"unit,period,y,x\n{body}{LATE.get(name)}\n{body}".encode(errors="surrogateescape")
    path = write(tmp_path, VARIANTS.get(name, late))
    monkeypatch.setattr(_bulk, "_HEAD", 2000)
    quick = outcome(path)
    monkeypatch.setattr(_read, "read_in_bulk", lambda *_: None)
    assert quick == outcome(path)


def test_a_clean_file_needs_no_careful_reader(tmp_path, monkeypatch):
    monkeypatch.delattr(_read, "_read_text")
    assert len(cp.read_table(write(tmp_path, TEXT + TEXT.partition("\n")[2] * 30))) == 31 * 300


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize("many", [False, True])
def test_lists_of_codes_do_not_set_the_decimal_mark(tmp_path, sep, many):
    codes = [f"{j},{j + 7}" for j in range(1, 41)] if many else ["1,2", "3", "4,5", "2"] * 10
    table = pd.DataFrame({"x": np.linspace(1, 3, 40), "codes": codes})
    path = write(tmp_path, table.to_csv(index=False, sep=sep, float_format="%.3f"))
    with pytest.raises(cp.DataError, match="--decimal"):
        cp.read_table(path)
    read = cp.read_table(path, decimal=".")
    assert read.codes.tolist() == codes and read.x.max() == 3


@pytest.mark.parametrize("levels", [["10.1", "10.10", "20.3"], ["NA", "EMEA", "APAC"]])
def test_doubtful_levels_warn_and_can_be_kept(tmp_path, levels):
    path = write(tmp_path, pd.DataFrame({"y": range(3), "g": levels}).to_csv(index=False))
    with pytest.warns(cp.DataWarning, match="--text"):
        cp.read_table(path)
    assert cp.read_table(path, text="g").g.tolist() == levels


@pytest.mark.parametrize("form", ["{} €", "¥{}", "{} p", "USD {}", "{}*", "{} kg", "R$ {}"])
def test_numbers_with_units_are_not_categories(form):
    with pytest.raises(cp.DataError, match="must be numeric"):
        cp.IVPoisson("y ~ z", CLEAN.assign(z=CLEAN.period.map(form.format)))


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zip"])
def test_compressed_files_open_within_the_limit(tmp_path, suffix):
    path = tmp_path / f"a.csv{suffix}"
    NAMED.to_csv(path, index=False)
    assert_clean(cp.read_table(path))
    pd.DataFrame({"x": np.zeros(100_000)}).to_csv(path, index=False)
    with pytest.raises(cp.DataError, match="unpacks to .*--max-gb"):
        cp.read_table(path, max_gb=1e-4)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.sav", lambda table, path: pyreadstat.write_sav(table, str(path), compress=True)),
        ("a.xpt", lambda table, path: pyreadstat.write_xport(table, str(path))),
        ("a.feather", lambda table, path: table.to_feather(path, compression="zstd")),
        ("a.parquet", pd.DataFrame.to_parquet),
        ("a.dta.gz", pd.DataFrame.to_stata),
    ],
)
def test_typed_files_open_within_the_limit(tmp_path, name, save):
    save(CLEAN, tmp_path / name)
    assert_clean(cp.read_table(tmp_path / name))
    save(pd.DataFrame({"x": ["a" * 200] * 5000}), tmp_path / name)
    with pytest.raises(cp.DataError, match="unpacks to"):
        cp.read_table(tmp_path / name, max_gb=5e-4)


def test_spss_missing_codes(tmp_path):
    path = str(tmp_path / "a.sav")
    pyreadstat.write_sav(pd.DataFrame({"y": [1, 99.0]}), path, missing_ranges={"y": [99]})
    assert cp.read_table(path).y.isna().tolist() == [False, True]


@quiet
def test_eurostat_and_world_bank_downloads(tmp_path):
    text = "freq,unit,geo\\TIME_PERIOD\t2001 \t2002 \nA,NR,AT\t10 \t: c\nA,NR,BE\t7 \t6 \n"
    table = cp.read_table(write(tmp_path, text))
    assert table.geo.tolist() == ["AT", "BE"] and table["2002"].isna().tolist() == [True, False]
    rows = ['"Data Source","Indicators",', "", '"Last Updated Date","2025-07-01",', ""]
    rows += ['"Country Name","Country Code","Name","2001","2002","2003",']
    rows += [f'"Land {j}","L{j}","Patents, all","","{j}","7",' for j in range(9)]
    with zipfile.ZipFile(tmp_path / "bank.zip", "w") as archive:
        archive.writestr("API_data.csv", "\n".join(rows))
        archive.writestr("Metadata_Country_API_data.csv", "a,b\n1,2\n")
    table = cp.read_table(tmp_path / "bank.zip")
    assert table["2002"].tolist() == list(range(9))
    with pytest.raises(cp.DataError, match="looks wide.*melt"):
        cp.WithinPoisson("y ~ x", table, index=("Country Code", "year"))


def test_merged_and_far_cells(tmp_path):
    path = tmp_path / "a.xlsx"
    NAMED.set_index(list(INDEX)).to_excel(path)
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"] = "x"
    book.save(path)
    with pytest.warns(cp.DataWarning, match="Row 1048576"):
        table = cp.read_table(path)
    assert list(table) == list(NAMED) and table.unit.tolist() == NAMED.unit.tolist()


def test_statas_times_of_day_are_not_years(tmp_path):
    times = pd.DataFrame({"t": pd.date_range("2001-01-01", periods=3, freq="h")})
    times.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"t": "tc"})
    assert cp.read_table(tmp_path / "a.dta").t.tolist() == times.t.tolist()


@quiet
@pytest.mark.r
def test_what_r_workspaces_hold(tmp_path):
    code = """d <- data.frame(y = c(1, 0, 2), x = 1:3); model <- glm(y ~ x, poisson, d)
        d$big <- bit64::as.integer64(c("9007199254740993", NA, "-1")); d$z <- scale(d$x)
        d$m <- cbind(p = 4:6, q = 7:9); d$g <- addNA(factor(c("a", NA, "b")))
        d$code <- haven::labelled_spss(c(1, 99, 2), na_values = 99)
        d$at <- as.POSIXct(c("2001-01-01", "2001-07-01", NA), tz = "Europe/London")
        bytes <- as.raw(1:3); save(d, model, bytes, file = "a.RData", compress = "xz")
        saveRDS(data.frame(x = 1:1e9), "long.rds")"""
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    table = cp.read_table(tmp_path / "a.RData")
    assert table.big[0] == 2**53 + 1 and table.big.isna()[1] and table.g.notna().all()
    assert table.z.tolist() == [-1, 0, 1] and table["m.q"].tolist() == [7, 8, 9]
    assert table.code.isna()[1] and table["at"][1] == pd.Timestamp("2001-07-01")
    with pytest.raises(cp.DataError, match="unpacks to"):
        cp.read_table(tmp_path / "long.rds")


MONTHS = pd.date_range("2001-02-01", periods=5, freq="MS", tz="Europe/London")
PERIODS = {
    "packed months": [201911, 201912, 202001, 202002, 202003],
    "packed days": [20191130, 20191231, 20200131, 20200229, 20200331],
    "daylight saving in UTC": MONTHS.tz_convert(None),
    "daylight saving as text": MONTHS.map(pd.Timestamp.isoformat),
    "Stata's weeks": pd.to_datetime(
        ["2001-12-10", "2001-12-17", "2001-12-24", "2002-01-01", "2002-01-08"]
    ),
    "ranges": [f"{year}-{year + 4}" for year in range(1950, 1975, 5)],
    "waves": [f"wave {j}" for j in range(8, 13)],
    "ordered labels": pd.Categorical(list("edcba"), list("edcba"), ordered=True),
}


@pytest.mark.parametrize("name", PERIODS)
def test_periods_are_consecutive_however_they_are_written(name):
    table = CLEAN.assign(period=pd.Series(PERIODS[name]).array.take(CLEAN.period - 1))
    fit, right = (cp.WithinPoisson("y ~ lag(x)", d, index=INDEX).fit() for d in (table, CLEAN))
    assert fit.params.equals(right.params)
    np.testing.assert_allclose(fit.predict(table.tail(2)), right.predict().tail(2))


def test_fiscal_years_that_end_in_different_months_warn():
    ends = (1990 + CLEAN.period).astype(str) + np.where(CLEAN.unit % 3, "-12-31", "-06-30")
    with pytest.warns(cp.DataWarning, match="use the year as the period"):
        cp.WithinPoisson("y ~ lag(x, 2)", CLEAN.assign(period=ends), index=INDEX)
