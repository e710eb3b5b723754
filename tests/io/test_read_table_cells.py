"""How numbers, dates and durations are spelled, in files and on the command line."""

import numpy as np
import pandas as pd
import pytest

from magma import read_table
from magma._errors import DataError, DataWarning
from magma._io.columns import parse_inputs


@pytest.fixture(params=["pandas", "pyarrow"])
def read(tmp_path, request, monkeypatch):
    if request.param == "pyarrow":
        monkeypatch.setattr("magma._io.arrow.MIN_BYTES", 0)

    def read(cells, role="input_col", sep=",", other="1", **options):
        path = tmp_path / "t.csv"
        lines = [f"x{sep}other", *(f'"{cell}"{sep}{other}' for cell in cells)]
        path.write_text("\n".join(lines), encoding="utf-8")
        return read_table(path, id_col=None, **{role: "x"}, **options)["x"]

    return read


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234,567", "12,34,567"], [1234567, 1234567]),
        (["1\u202f234,5", "1'234"], [1234.5, 1234]),
        (["−3.5", "(3.5)", "3.5-", "３．５", "+35E-1"], [-3.5, -3.5, -3.5, 3.5, 3.5]),
        (["1", "99999999999999999999"], [1, 1e20]),
    ],
)
def test_numbers(read, cells, expected, sep):
    assert read(cells, sep=sep).tolist() == expected


@pytest.mark.parametrize("cell", ["1_0", "10²", "1 2", "12%", "<5", "#DIV/0!", "1.2.3", "1,5"])
def test_not_numbers(read, cell):
    with pytest.raises(DataError, match="line 4, column 'x'"):
        read(["1.5", "2", cell])


@pytest.mark.parametrize(("cell", "sep"), [("1,234", ","), ("1,234", ";"), ("1.234", ";")])
def test_ambiguous_number(read, cell, sep):
    with pytest.raises(DataError, match=r"line 2.* could be .*decimal=.*--decimal"):
        read([cell], sep=sep)
    assert {read([cell], sep=sep, decimal=mark).item() for mark in ".,"} == {1.234, 1234}


def test_other_columns_settle_the_decimal_mark(read):
    assert read(["1.234"]).item() == read(["1.234"], sep="\t").item() == 1.234
    assert read(["1,234"], sep=";", other="2,5").item() == 1.234
    with pytest.warns(DataWarning, match="read as 1234"):
        assert read(["1.234"], sep=";", other="2,5").item() == 1234


def test_times_as_outputs_are_seconds(read):
    cells = ["1:02.35", "59.80", "1:02:03", "2:05", "0 days 00:01:02.5"]
    with pytest.warns(DataWarning, match="'1:02:03' was read as 3723, far from"):
        assert read(cells, "output_col").tolist() == [62.35, 59.8, 3723, 125, 62.5]
    assert read(["1:02,35", "59,80"], "output_col", ";").tolist() == [62.35, 59.8]
    for cell in "1:75.0", "5 m", "2020-01-01":
        with pytest.raises(DataError, match="not a number"):
            read([cell], "output_col")


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-04-03", "2020-02-14"],
        ["2020/4/3", "2020.02.14"],
        ["03/04/2020", "14/02/2020"],
        ["4/3/2020", "2/14/2020"],
        ["4/3/20", "2/14/20"],
        ["03.04.2020", "14.02.2020"],
        ["3 Apr 2020", "14-Feb-20"],
        ["April 3rd, 2020", "Friday, February 14, 2020"],
        ["2020年4月3日", "2020-02-14 12:00 AM"],
    ],
)
def test_dates(read, cells):
    values = read([*cells, "NA"])
    assert values.tolist() == [pd.Timestamp("2020-04-03"), pd.Timestamp("2020-02-14"), pd.NaT]


def test_ambiguous_date(read):
    cells = ["01/01/2020", "03/04/2020 1:30 PM"]
    with pytest.raises(DataError, match=r'line 3.*date_order="dmy" or "mdy" \(--date-order\)'):
        read(cells)
    assert read(cells, date_order="dmy").iloc[1] == pd.Timestamp("2020-04-03 13:30")
    assert read(cells, date_order="mdy").iloc[1] == pd.Timestamp("2020-03-04 13:30")
    with pytest.warns(DataWarning, match="ymd"):
        assert read(["14/02/20"]).item() == pd.Timestamp("2020-02-14")
    assert read(["14/02/20"], date_order="ymd").item() == pd.Timestamp("2014-02-20")


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ("2020-02-30", "not a valid date"),
        ("2020-02-03 25:00", "not a valid date"),
        ("today", "not a date"),
        ("2020", "not a date"),
        ("2020-02-03T10:00Z", "has one"),
    ],
)
def test_bad_dates(read, odd, cause):
    with pytest.raises(DataError, match=f"line 4.*{cause}"):
        read(["2020-01-01", "2020-01-02", odd])


def test_dates_in_both_orders_are_refused(read):
    with pytest.raises(DataError, match="line 3"):
        read(["14/02/2020", "02/14/2020"])


@pytest.mark.parametrize("start", ["2020-03-01T10:00:00", "1 Mar 2020 10:00 "])
def test_time_zones(read, start):
    one = read([f"{start}+02:00", "2020-04-01T10:00:00+02:00", ""])
    assert one.iloc[0].isoformat() == "2020-03-01T10:00:00+02:00"
    mixed = read([f"{start}+01:00", "2020-04-01T10:00:00Z"])
    assert mixed.iloc[0].isoformat() == "2020-03-01T09:00:00+00:00"


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["1:02:03", "100:00:00.5", "-0:00:01"], [3723, 360000.5, -1]),
        (["3 days", "1.5 h", "1h 30m", "2 weeks"], [259200, 5400, 5400, 1209600]),
        (["P1DT2H", "PT0.5S"], [93600, 0.5]),
        (["-1 days +23:00:00", "1 day, 0:00:01"], [-3600, 86401]),
        (["10:30", "1:00 pm"], [37800, 46800]),
        (["58.1", "59.8", "1:02.35", "1:03"], [58.1, 59.8, 62.35, 63]),
    ],
)
def test_durations(read, cells, seconds):
    np.testing.assert_allclose(read(cells).dt.total_seconds(), seconds, rtol=1e-15)


@pytest.mark.parametrize("cell", ["P1M", "3 months", "5", "999999 days"])
def test_bad_durations(read, cell):
    with pytest.raises(DataError, match="line 4"):
        read(["1 day", "2 days", cell])


def test_parse_inputs():
    pd.testing.assert_series_equal(
        parse_inputs(["1.234", " 2"], name="x"), pd.Series([1.234, 2], name="x")
    )
    assert parse_inputs(["3 days"], name="x").item() == pd.Timedelta(days=3)
    date = parse_inputs(["03/04/2020"], name="x", date_order="dmy")
    assert date.item() == pd.Timestamp("2020-04-03")
    with pytest.raises(DataError, match=r"^x: 'soon' is not a number"):
        parse_inputs(["1", "soon"], name="x")
