"""Workbooks, Parquet files and those of statistical programs."""

import datetime as dt
import gzip
import io
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from magma import read_table
from magma._errors import DataError, DataWarning

openpyxl = pytest.importorskip("openpyxl")
pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

NAMES = {"input_col": "Age", "output_col": "Time"}
HEADER = ["ID", "Age", "Time"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, **options):
        book.save(tmp_path / "t.xlsx")
        return read_table(tmp_path / "t.xlsx", **NAMES | options)

    return read


def test_offset_table_on_a_later_sheet(read):
    table = [["id ", "AGE", "Time"], [7, 1, 1.234], [], [7.0, 2, "2,5"], ["NA", "3", None]]
    book = workbook(Notes=[["Read me"]], Data=[["Title"], [], *([None, *row] for row in table)])
    frame = read(book)
    assert frame.index.tolist() == [4, 6, 7]
    assert frame.fillna(0).to_dict("list") == {
        "ID": ["7", "7", "NA"],
        "Age": [1, 2, 3],
        "Time": [1.234, 2.5, 0],
    }
    assert read(book, input_col=None, output_col=None).shape == (3, 3)


def test_choosing_a_sheet(read):
    book = workbook(Men=[HEADER, ["m", 1, 2]], Women=[HEADER, ["w", 1, 2]])
    with pytest.warns(DataWarning, match="only sheet 'Men'.*--sheet"):
        assert read(book)["ID"].item() == "m"
    for sheet in "women", 2, "2":
        assert read(book, sheet=sheet)["ID"].item() == "w"
    with pytest.raises(DataError, match="'Men', 'Women'"):
        read(book, sheet="Juniors")
    with pytest.raises(DataError, match="no column 'Day'; the columns are 'ID', 'Age', 'Time'"):
        read(book, input_col="Day")


def test_dates_and_times(read):
    rows = [
        ["a", dt.date(2020, 4, 3), dt.time(0, 1, 2, 350000)],
        ["a", dt.datetime(2020, 4, 4, 12), dt.timedelta(hours=25)],
        ["a", "2020-04-05", 59.8],
    ]
    frame = read(workbook(Data=[HEADER, *rows]))
    assert frame["Age"].dt.strftime("%m-%d %H").tolist() == ["04-03 00", "04-04 12", "04-05 00"]
    assert frame["Time"].tolist() == [62.35, 90000, 59.8]
    frame = read(workbook(Data=[HEADER, ["a", dt.time(1, 2), 1], ["a", dt.timedelta(2), 1]]))
    assert frame["Age"].tolist() == [pd.Timedelta(minutes=62), pd.Timedelta(days=2)]


def test_ids_are_read_as_they_are_shown(read):
    book = workbook(Data=[HEADER, [7, 1, 2], [None, 2, 3], [None, 3, 4]])
    book["Data"]["A2"].number_format = "000"
    book["Data"].merge_cells("A2:A3")
    assert read(book)["ID"].fillna("").tolist() == ["007", "007", ""]


@pytest.mark.parametrize("cell", ["#DIV/0!", True, dt.date(2020, 1, 1), "=B3*2"])
def test_bad_cells(read, cell):
    with pytest.raises(DataError, match="line 3"):
        read(workbook(Data=[HEADER, ["a", 1, 2], ["a", 2, cell]]))


def test_parquet_keeps_its_types(tmp_path):
    frame = pd.DataFrame({"id": [7, 8], "AGE": pd.to_timedelta([1, 2], "D"), "Time": [1, 2]})
    frame.set_index("id").to_parquet(tmp_path / "t.parquet")
    result = read_table(tmp_path / "t.parquet", **NAMES)
    pd.testing.assert_frame_equal(result, frame.set_axis(HEADER, axis="columns"))


@pytest.mark.parametrize(("name", "module"), [("t.xlsx", "openpyxl"), ("t.parquet", "pyarrow")])
def test_damage_and_missing_extras(tmp_path, monkeypatch, name, module):
    path, frame = tmp_path / name, pd.DataFrame({"ID": ["a"]})
    (frame.to_excel if module == "openpyxl" else frame.to_parquet)(path)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=r"magma-gp\[files\]"):
            read_table(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DataError, match="not a readable"):
        read_table(path)


@pytest.fixture
def read_edited(tmp_path):
    """Read a workbook after a change to its XML, such as other programs make."""

    def read_edited(book, pattern, replacement):
        book.save(saved := io.BytesIO())
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
            parts = {name: re.subn(pattern, replacement, old.read(name)) for name in old.namelist()}
            assert any(count for _, count in parts.values())
            for name, (part, _) in parts.items():
                new.writestr(name, part)
        return read_table(tmp_path / "t.xlsx", **NAMES)

    return read_edited


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (rb'r="C2"', rb'r="C2" s="77"'),
        (rb'patternType="gray125"', rb'patternType="plaid"'),
        (rb'name="Normal" xfId="0"', rb'name="Normal" xfId="9"'),
        (rb"</sheetData>", rb'</sheetData><mergeCells><mergeCell ref="E1:Z1048576"/></mergeCells>'),
    ],
)
def test_bad_styles_and_vast_merges_do_no_harm(read_edited, pattern, replacement):
    book = workbook(Data=[HEADER, ["a", dt.date(2020, 1, 2), 5], ["a", dt.date(2020, 1, 3), None]])
    frame = read_edited(book, pattern, replacement)
    assert (frame["Age"].dt.day.tolist(), frame["Time"].iloc[0]) == ([2, 3], 5)


def test_formulas_that_were_never_computed(read, read_edited):
    book = workbook(Data=[HEADER, ["a", 1, 2], ["=A2", "=B2+1", "=C2*2"], ["b", 1, 2]])
    with pytest.raises(DataError, match="line 3 has a formula with no stored result"):
        read(book)
    empty = rb"<v ?/>|<v></v>"
    with pytest.raises(DataError, match="line 3 has a formula with no stored result"):
        read_edited(book, empty, b"<v>0</v>")
    assert read_edited(book, empty, b"<v>4</v>")["Time"].tolist() == [2, 4, 2]
    book.calculation.fullCalcOnLoad = False
    assert read_edited(book, empty, b"<v>0</v>")["Time"].tolist() == [2, 0, 2]


def test_hidden_rows_and_times_that_a_sheet_misread(read):
    book = workbook(Data=[HEADER, ["a", 1, 2], ["a", 2, 3]])
    book["Data"].row_dimensions[3].hidden = True
    with pytest.warns(DataWarning, match=r"hidden rows were read too \(line 3\).*where="):
        assert len(read(book)) == 2
    with pytest.warns(DataWarning, match="If m:ss was meant"):
        read(workbook(Data=[HEADER, ["a", 1, dt.time(21, 5)], ["a", 2, dt.time(20, 44)]]))
    with pytest.warns(DataWarning, match="line 3.*one form and unit"):
        read(workbook(Data=[HEADER, ["a", 1, dt.time(0, 1, 2)], ["a", 2, 7e-4], ["a", 3, "1:01"]]))


def test_xls(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for column, name in enumerate(HEADER, start=1):
        sheet.write(1, column, name)
    sheet.write_merge(2, 3, 1, 1, 7)
    for row in 2, 3:
        sheet.write(row, 2, dt.date(2020, 1, row), xlwt.easyxf(num_format_str="dd/mm/yyyy"))
        sheet.write(row, 3, (60 + row) / 86400, xlwt.easyxf(num_format_str="mm:ss"))
    book.save(tmp_path / "t.xls")
    frame = read_table(tmp_path / "t.xls", **NAMES)
    assert frame.assign(Age=frame["Age"].dt.day).to_dict("index") == {
        3: {"ID": "7", "Age": 2, "Time": 62},
        4: {"ID": "7", "Age": 3, "Time": 63},
    }


def save_ods(path, *rows):
    """Each row is its attributes and its cells; a cell is a value, or attributes and a value."""

    def cell(value):
        extra, value = value if isinstance(value, tuple) else ("", value)
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return (
            f"<table:table-cell {extra} office:value-type={kind}>"
            f"<text:p>{value}</text:p></table:table-cell>"
        )

    body = "".join(
        f"<table:table-row {extra}>{''.join(map(cell, cells))}</table:table-row>"
        for extra, cells in rows
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


def test_ods(tmp_path):
    rows = ("", HEADER), ("", ["007", 1, 2.5]), ('table:visibility="filter"', ["007", 2, 3.5])
    with pytest.warns(DataWarning, match=r"hidden rows were read too \(line 3\)"):
        frame = read_table(save_ods(tmp_path / "t.ods", *rows), **NAMES)
    assert frame.to_numpy().tolist() == [["007", 1, 2.5], ["007", 2, 3.5]]


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_stata_spss_and_sas(tmp_path, kind):
    pyreadstat = pytest.importorskip("pyreadstat")
    days = [dt.date(2020, 1, 2), dt.date(2020, 1, 3), dt.date(2020, 1, 4)]
    table = pd.DataFrame({"id": [1, 1, 2], "age": days, "time": [0.0, -9.0, 2.5]})
    labels = {"id": {1: "Ann", 2: "Bo"}, "time": {-9: "refused"}}
    options = {} if kind == "xport" else {"variable_value_labels": labels}
    getattr(pyreadstat, f"write_{kind}")(table, str(tmp_path / "t"), **options)
    frame = read_table(tmp_path / "t", missing=-9, **NAMES)
    assert frame["ID"].tolist() == ([1, 1, 2] if kind == "xport" else ["Ann", "Ann", "Bo"])
    assert frame["Age"].dt.date.tolist() == days
    np.testing.assert_array_equal(frame["Time"], [0, np.nan, 2.5])
    (tmp_path / "t").write_bytes((tmp_path / "t").read_bytes()[:200])
    with pytest.raises(DataError, match="not a readable"):
        read_table(tmp_path / "t")


def test_r(tmp_path):
    rdata = pytest.importorskip("rdata")
    table = pd.DataFrame({"ID": pd.Categorical(["b", "a"]), "Age": [1.0, 2], "Time": [2.5, np.nan]})
    table.columns = table.columns.astype(object)
    rdata.write_rds(tmp_path / "t.rds", table)
    rdata.write_rda(tmp_path / "t.RData", {"other": table[["Age"]], "races": table})
    with pytest.warns(DataWarning, match="only 'races' was read"):
        frames = [read_table(tmp_path / name, **NAMES) for name in ("t.rds", "t.RData")]
    for frame in frames:
        assert frame.to_numpy()[0].tolist() == ["b", 1, 2.5]
        assert frame["Time"].isna().tolist() == [False, True]
    assert list(read_table(tmp_path / "t.RData", sheet="other")) == ["Age"]
    rdata.write_rds(tmp_path / "t.rds", np.arange(3.0))
    with pytest.raises(DataError, match="holds no data frame"):
        read_table(tmp_path / "t.rds")


def test_a_tibble_of_dates_times_and_durations(tmp_path):
    """Written by hand in R's serialisation format, since rdata cannot write these classes."""
    pytest.importorskip("rdata")

    def ints(*numbers):
        return np.array(numbers, ">i4").tobytes()

    def chars(text):
        return ints(0x40009, len(text)) + text.encode()

    def vector(items, **attributes):
        kind, pack = {
            str: (16, chars),
            float: (14, lambda number: np.array(number, ">f8").tobytes()),
            int: (13, ints),
            bytes: (19, bytes),
        }[type(items[0])]
        head = ints(kind | (0x300 if attributes else 0), len(items)) + b"".join(map(pack, items))
        pairs = (ints(0x402, 1) + chars(name) + vector(each) for name, each in attributes.items())
        return head + b"".join(pairs) + ints(254) * bool(attributes)

    columns = [
        vector([18262.0, np.nan], **{"class": ["Date"]}),
        vector([0.0, 1.5], tzone=["Asia/Tokyo"], **{"class": ["POSIXct", "POSIXt"]}),
        vector([1.5, 2.0], units=["mins"], **{"class": ["difftime"]}),
    ]
    facts = {"class": ["tbl_df", "tbl", "data.frame"], "row.names": [-(2**31), -2]}
    table = vector(columns, names=["day", "at", "took"], **facts)
    (tmp_path / "t.rds").write_bytes(b"X\n" + ints(2, 0x40000, 0x20300) + table)
    frame = read_table(tmp_path / "t.rds")
    assert list(map(str, frame.iloc[0])) == [
        "2020-01-01 00:00:00",
        "1970-01-01 09:00:00+09:00",
        "0 days 00:01:30",
    ]
    assert frame["day"].isna().tolist() == [False, True]


def test_small_files_that_stand_for_vast_tables(tmp_path, monkeypatch):
    monkeypatch.setattr("magma._io.limits._BYTES", 2**20)
    monkeypatch.setattr("magma._io.limits._CELLS", 100_000)
    text = b"ID,Age,Time\n" + b"a,1,2\n" * 10**6
    (tmp_path / "t.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", text)
    pq.write_table(pa.table({name: np.zeros(10**6) for name in HEADER}), tmp_path / "t.parquet")
    wide = ('table:number-columns-repeated="16000"', 1)
    save_ods(tmp_path / "t.ods", ("", HEADER), ('table:number-rows-repeated="999999"', [wide]))
    book = workbook(Data=[HEADER, *[["a", 1, 2]] * 20])
    book["Data"]["XFD9"] = "stray"
    book.save(tmp_path / "t.xlsx")
    for path in tmp_path.iterdir():
        with pytest.raises(DataError, match="more than the limit"):
            read_table(path, **NAMES)
