"""Workbooks and Parquet files."""

import datetime as dt
import sys

import pandas as pd
import pytest

from magma import read_table
from magma._errors import DataError, DataWarning

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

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
