"""Statistical files, R's files and Parquet keep their values. Workbooks keep their text."""

import datetime as dt
import io
import json
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

import magma
from magma import DataError, DataWarning, read_table

NAMES = {"input_col": "x", "output_col": "y"}
WRITERS = {"sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta}


def formatted(tmp_path, kind, form, numbers, name="x"):
    table = pd.DataFrame({"ID": 1.0, "x": 1.0, "y": 2.0, name: np.array(numbers, float)})
    WRITERS[kind](table, tmp_path / "t", variable_format={name: form})
    return tmp_path / "t"


@pytest.mark.parametrize(
    ("kind", "form", "unit"),
    [
        ("sav", "TIME8", 1),
        ("sav", "DTIME14.2", 1),
        ("sav", "MTIME8", 1),
        ("xpt", "TIME11.2", 1),
        ("xpt", "HHMM5.", 1),
        ("xpt", "HOUR5.", 1),
        ("xpt", "MMSS8.", 1),
        ("dta", "%tcHH:MM:SS", 1000),
        ("dta", "%tcMM:SS.ss", 1000),
    ],
)
def test_durations_keep_their_days_and_their_sign(tmp_path, kind, form, unit):
    seconds = [-30, 0, 62.25, 36 * 3600, np.nan]
    path = formatted(tmp_path, kind, form, np.multiply(seconds, unit))
    np.testing.assert_array_equal(read_table(path)["x"].dt.total_seconds(), seconds)
    path = formatted(tmp_path, kind, form, np.multiply(seconds[:4], unit), name="y")
    assert magma.tidy_table(path, **NAMES)["y"].tolist() == seconds[:4]


def days_from(origin, day):
    return (dt.date.fromisoformat(day) - dt.date.fromisoformat(origin)).days


@pytest.mark.parametrize("day", ["2020-04-01", "1600-07-01", "9999-10-01"])
@pytest.mark.parametrize(
    ("kind", "form", "count"),
    [
        ("sav", "ADATE10", lambda day: 86400 * days_from("1582-10-14", day)),
        ("sav", "MOYR8", lambda day: 86400 * days_from("1582-10-14", day)),
        ("sav", "DATETIME20", lambda day: 86400 * days_from("1582-10-14", day)),
        ("xpt", "MONYY7.", lambda day: days_from("1960-01-01", day)),
        ("xpt", "DTDATE9.", lambda day: 86400 * days_from("1960-01-01", day)),
        ("dta", "%tdDD/NN/CCYY", lambda day: days_from("1960-01-01", day)),
        ("dta", "%tc", lambda day: 86400e3 * days_from("1960-01-01", day)),
        ("dta", "%tm", lambda day: 12 * (int(day[:4]) - 1960) + int(day[5:7]) - 1),
        ("dta", "%tq", lambda day: 4 * (int(day[:4]) - 1960) + int(day[5:7]) // 3),
    ],
)
def test_dates_in_any_display_format_and_century(tmp_path, kind, form, count, day):
    dates = read_table(formatted(tmp_path, kind, form, [count(day), np.nan]))["x"]
    assert dates.isna().tolist() == [False, True]
    assert dates[0].isoformat() == f"{day}T00:00:00"


def test_a_date_out_of_all_range_stops_a_read_only_if_it_is_used(tmp_path):
    path = formatted(tmp_path, "sav", "DATE11", [1e10, 1e30], name="seen")
    with pytest.warns(DataWarning, match="'seen' cannot be read, and was left out: 1e.30 in row 1"):
        assert list(read_table(path, **NAMES)) == ["ID", "x", "y"]
    with pytest.raises(DataError, match=r"'seen' cannot be read: 1e\+30 in row 1 is beyond"):
        read_table(path, input_col="seen")


def test_text_in_another_encoding_stops_a_read_only_if_it_is_used(tmp_path):
    table = pd.DataFrame({"ID": [1.0, 2], "x": 1.0, "y": 2.0, "note": ["aQQb", "c"]})
    pyreadstat.write_sav(table, path := tmp_path / "t.sav")
    path.write_bytes(path.read_bytes().replace(b"aQQb", b"a\xff\xffb"))
    with pytest.warns(DataWarning, match="'note' cannot be read, and was left out"):
        assert read_table(path, **NAMES)["ID"].tolist() == [1, 2]


def test_declared_missing_values_are_gaps(tmp_path):
    table = pd.DataFrame({"ID": 1.0, "x": [1.0, 2, 3], "y": [5, 98, 99.0], "arm": [1, 9, 2.0]})
    pyreadstat.write_sav(
        table,
        tmp_path / "t.sav",
        missing_ranges={"y": [{"lo": 98, "hi": 99}], "arm": [9]},
        variable_value_labels={"arm": {1: "a", 2: "b", 9: "refused"}},
    )
    frame = read_table(tmp_path / "t.sav", **NAMES)
    assert frame["y"].isna().tolist() == [False, True, True]
    assert frame["arm"].fillna("").tolist() == ["a", "", "b"]
    assert read_table(tmp_path / "t.sav", where="arm=2", **NAMES)["x"].tolist() == [3]
    assert read_table(tmp_path / "t.sav", missing={"arm": 1}, **NAMES)["arm"].count() == 1


def test_stata_integers_beside_a_gap_are_numbers(tmp_path):
    table = pd.DataFrame({"ID": [1, 2], "x": [1, 2], "y": pd.array([7, None], "Int16")})
    table.to_stata(tmp_path / "t.dta", write_index=False)
    np.testing.assert_array_equal(read_table(tmp_path / "t.dta")["y"], [7, np.nan], strict=True)


# R's serialisation format, by hand, since rdata cannot write these objects.
def r_integers(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def r_text(raw):
    return r_integers(9, len(raw)) + raw


def r_vector(items, pack=None, **attributes):
    """`attributes` are lists, or vectors that are already bytes. R's points are underscores."""
    kind, usual = {
        str: (16, lambda text: r_text(text.encode())),
        float: (14, struct.Struct(">d").pack),
        int: (13, r_integers),
        bytes: (19, bytes),
    }[type(items[0])]
    head = r_integers(kind | (0x300 if attributes else 0), len(items))
    body = b"".join(map(pack or usual, items))
    for name, value in attributes.items():
        tag = {"kind": "class", "row_names": "row.names"}.get(name, name)
        packed = value if isinstance(value, bytes) else r_vector(value)
        body += r_integers(0x402, 1) + r_text(tag.encode()) + packed
    return head + body + r_integers(254) * bool(attributes)


@pytest.fixture
def r_file(tmp_path):
    def write(**columns):
        columns = {
            "ID": r_vector([1, 2]),
            "x": r_vector([1.0, 2.0]),
            "y": r_vector([3.0, 4.0]),
        } | columns
        table = r_vector(
            list(columns.values()),
            names=list(columns),
            kind=["data.frame"],
            row_names=[-(2**31), -2],
        )
        (tmp_path / "t.rds").write_bytes(b"X\n" + r_integers(2, 0x40000, 0x20300) + table)
        return tmp_path / "t.rds"

    return write


@pytest.mark.parametrize("numbers", [[2**62 + 1, 3 * 10**9], [-5, None], [0, -(2**52)]], ids=str)
def test_r_long_integers(r_file, numbers):
    stored = iter(-(2**63) if number is None else number for number in numbers)
    column = r_vector([0.0, 0.0], lambda _: struct.pack(">q", next(stored)), kind=["integer64"])
    found = read_table(r_file(n=column), **NAMES)["n"]
    assert [None if number is pd.NA else number for number in found.tolist()] == numbers


def test_r_classes_that_extend_long_integers(r_file):
    def column(kind):
        stored = iter([1_600_000_000_000_000_001, -(2**63)])
        classes = {"kind": [kind], ".S3Class": ["integer64"]}
        return r_vector([0.0, 0.0], lambda _: struct.pack(">q", next(stored)), **classes)

    frame = read_table(r_file(at=column("nanotime"), took=column("nanoduration")), **NAMES)
    assert frame["at"].tolist() == [pd.Timestamp("2020-09-13 12:26:40.000000001Z"), pd.NaT]
    assert frame["took"].tolist() == [pd.Timedelta(1_600_000_000_000_000_001), pd.NaT]
    with pytest.warns(magma.DataWarning, match="R class 'serial'"):
        assert read_table(r_file(n=column("serial")))["n"][0] == 1_600_000_000_000_000_001


def test_r_columns_with_attributes_keep_their_values(r_file):
    path = r_file(
        y=r_vector([-0.7, 0.7], dim=[2, 1]),
        named=r_vector([1.5, 2.5], names=["a", "b"]),
        day=r_vector([18262, 2932896], kind=["IDate", "Date"]),
        took=r_vector([90000.0, -1.5], units=["secs"], kind=["hms", "difftime"]),
        site=r_vector([2, -(2**31)], levels=["3", "1"], kind=["factor"]),
    )
    frame = read_table(path, **NAMES)
    assert frame[["y", "named"]].to_dict("list") == {"y": [-0.7, 0.7], "named": [1.5, 2.5]}
    assert frame["day"].dt.year.tolist() == [2020, 9999]
    assert frame["took"].dt.total_seconds().tolist() == [90000, -1.5]
    assert frame["site"].cat.categories.tolist() == ["3", "1"]
    assert frame["site"].cat.codes.tolist() == [1, -1]


def test_r_keeps_the_labels_and_the_missing_values_of_haven(r_file):
    kind = ["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"]
    path = r_file(
        y=r_vector([3.0, -99.0], na_values=[-99.0], kind=kind),
        age=r_vector([997.0, 30.0], na_range=[900.0, np.inf], kind=kind),
        arm=r_vector([2.0, 1.0], labels=r_vector([1.0, 2.0], names=["a", "b"]), kind=kind[1:]),
    )
    frame = read_table(path, **NAMES).fillna({"y": 0, "age": 0})
    assert frame[["y", "age", "arm"]].to_numpy().tolist() == [[3, 0, "b"], [0, 30, "a"]]


@pytest.mark.parametrize(
    "column",
    [
        r_vector([1.0, 2.0, 3.0, 4.0], dim=[2, 2]),
        r_vector([r_vector([1]), r_vector([1, 2])]),
        r_vector([0.0, np.inf], kind=["Date"]),
        r_vector([0.0, 1.0], tzone=["Nowhere/Atall"], kind=["POSIXct", "POSIXt"]),
        r_vector(["a", "b"], lambda _: r_text(b"\xff")),
    ],
    ids=["matrix", "list", "endless date", "unknown zone", "encoding"],
)
def test_an_odd_r_column_stops_a_read_only_if_it_is_used(r_file, column):
    with pytest.warns(DataWarning, match="'odd' cannot be read, and was left out"):
        assert read_table(r_file(odd=column), **NAMES)["y"].tolist() == [3, 4]
    assert magma.tidy_table(r_file(odd=column), **NAMES)["y"].tolist() == [3, 4]
    with pytest.raises(DataError, match="'x' cannot be read"):
        read_table(r_file(x=column), **NAMES)


@pytest.mark.parametrize("form", ["xdr", "ascii"])
def test_r_files_in_either_form(tmp_path, form):
    table = pd.DataFrame({"ID": [1.0, 2.0], "x": [0.5, 1.5]})
    table.columns = table.columns.astype(object)
    rdata.write_rds(tmp_path / "t.rds", table, file_format=form)
    assert read_table(tmp_path / "t.rds").to_dict("list") == table.to_dict("list")


def test_an_unknown_r_class_is_warned_of_where_it_is_used(r_file):
    column = r_vector([1.0, 2.0], kind=["chron"])
    assert read_table(r_file(other=column), **NAMES)["other"].tolist() == [1, 2]
    with pytest.warns(DataWarning, match="'x' has the R class 'chron'"):
        read_table(r_file(x=column), **NAMES)


@pytest.mark.parametrize("encoding", [None, "cp1250"])
def test_r_text_without_a_mark_of_its_encoding(r_file, encoding):
    names = r_vector(["Łucja", "José"], lambda text: r_text(text.encode(encoding or "utf-8")))
    frame = read_table(r_file(ID=names), encoding=encoding, **NAMES)
    assert frame["ID"].tolist() == ["Łucja", "José"]


@pytest.mark.parametrize(
    "dates",
    [
        np.array(["0001-01-01", "2020-01-01T12:00", "9999-12-31"], "M8[us]"),
        np.array(["2020-01-01T00:00:00.000000001", "NaT"], "M8[ns]"),
    ],
)
def test_parquet_int96_timestamps(tmp_path, dates):
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pa.table({"x": dates}), tmp_path / "t.parquet", **options)
    np.testing.assert_array_equal(read_table(tmp_path / "t.parquet")["x"], dates, strict=True)


@pytest.mark.parametrize(
    "column",
    [pa.array([1, 2], pa.time64("ns")), pa.array([1, 2**30], pa.date32())],
    ids=lambda column: str(column.type),
)
def test_an_odd_parquet_column_stops_a_read_only_if_it_is_used(tmp_path, column):
    table = pa.table({"ID": [1, 2], "x": [1, 2], "y": [3, 4], "odd": column})
    pq.write_table(table, path := tmp_path / "t.parquet")
    with pytest.warns(DataWarning, match="'odd' cannot be read, and was left out"):
        assert read_table(path, **NAMES)["y"].tolist() == [3, 4]
    with pytest.raises(DataError, match="'odd' cannot be read"):
        read_table(path, input_col="odd")


def test_parquet_keeps_pandas_types_and_an_index_that_is_a_range(tmp_path):
    table = pd.DataFrame(
        {
            "x": pd.period_range("2020-01", periods=2, freq="M"),
            "y": pd.array([2**60 + 1, None], "Int64"),
            "site": pd.Categorical([1, 2]),
        },
        index=pd.RangeIndex(5, 9, 2, name="ID"),
    )
    table.to_parquet(tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.parquet"), table.reset_index())


def test_a_type_of_another_library_in_pandas_notes_does_no_harm(tmp_path):
    table = pa.table(pd.DataFrame({"ID": [1], "x": [1], "y": [3], "mass": [2.5]}))
    notes = table.schema.pandas_metadata
    notes["columns"][3]["numpy_type"] = "pint[kilogram]"
    pq.write_table(table.replace_schema_metadata({"pandas": json.dumps(notes)}), tmp_path / "t.pq")
    assert read_table(tmp_path / "t.pq", **NAMES).to_numpy().tolist() == [[1, 1, 3, 2.5]]


STORED_TEXTS = {
    "Ada_x000D_\n": "Ada",
    "Ann_x0020_Lee": "Ann Lee",
    "tile_x005F_x0001_": "tile_x0001_",
    "_xD83D__xDE00_": "\U0001f600",
    "box_x12": "box_x12",
}


@pytest.mark.parametrize("are_shared", [False, True])
def test_a_workbooks_escapes_are_undone(tmp_path, are_shared):
    book = openpyxl.Workbook()
    for place, text in enumerate(["ID", *STORED_TEXTS]):
        book.active.append([place if are_shared else text])
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        parts = {name: old.read(name).decode() for name in old.namelist()}
        if are_shared:  # Each cell is then a place in the list of strings, as Excel writes it.
            sheet = "xl/worksheets/sheet1.xml"
            parts[sheet] = parts[sheet].replace('t="n"', 't="s"')
            items = "".join(f"<si><t>{text}</t></si>" for text in ["ID", *STORED_TEXTS])
            space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
            parts["xl/sharedStrings.xml"] = f'<sst xmlns="{space}">{items}</sst>'
            kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
            entry = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
            parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", entry)
        for name, part in parts.items():
            new.writestr(name, part)
    assert read_table(tmp_path / "t.xlsx")["ID"].tolist() == list(STORED_TEXTS.values())


def test_text_that_looks_like_an_escape_survives_a_workbook(tmp_path):
    table = pd.DataFrame({"ID": ["tile_x0001_", "_x005F_", "_x0041_x0042_"]})
    magma.write_table(table, tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx")["ID"].tolist() == table["ID"].tolist()
