"""Whatever a file holds, reading it ends in a table or a one-line DataError."""

import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from magma import read_table, write_table
from magma._errors import DataError, DataWarning

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)
CELLS = st.sampled_from(
    [
        *(
            "",
            " ",
            "a",
            "ID",
            "x",
            "NA",
            "Total",
            "é",
            '"',
            '""',
            "'=1",
            "#",
            "```",
            "\ufeff",
            "\n",
        ),
        *("1", "007", "-2.5", "1,5", "1,234", "1.234", "1e999", "inf", "(1)", "９", "²", "9" * 30),
        *("2020-01-31", "0000-00-00", "9999-12-31", "03/04/2020", "2020-01-01T00:00+99:00", "True"),
        *("2020-01-01T10:00Z", "1:02.35", "1:02", "25:61", "3 days", "P1D", "PT", "9" * 18 + " w"),
    ]
) | st.text(max_size=4)
OPTIONS = st.sampled_from(
    [{}, {"input_col": "x"}, {"input_col": "x", "output_col": "y"}, {"decimal": ",", "sep": ";"}]
)


@st.composite
def tables(draw):
    row = st.lists(CELLS, min_size=3, max_size=3) if draw(st.booleans()) else st.lists(CELLS)
    rows = draw(st.lists(row, max_size=5))
    rows.insert(draw(st.sampled_from([0, 0, 1, 9])), ["ID", "x", "y"])
    text = "\n".join(map(draw(st.sampled_from(",;\t ")).join, rows))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("hostile")


def check(path, content, options):
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            frame = read_table(path, **options)
    except DataError as error:
        message = str(error)
    else:
        message = ""
        assert frame.columns.is_unique
        if path.suffix == ".csv" and "input_col" in options:
            assert frame["x"].dtype.kind in "ifMm"
    assert len(message.splitlines()) <= 1


@SEEDED
@given(content=tables(), options=OPTIONS)
def test_hostile_tables(folder, content, options):
    check(folder / "t.csv", content, options)


@settings(SEEDED, max_examples=50)
@given(content=st.binary(max_size=60), options=OPTIONS)
def test_arbitrary_bytes(folder, content, options):
    check(folder / "t.csv", content, options)


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.csv.gz", "t.csv.zip", "t.csv.xz"])
@settings(SEEDED, max_examples=15)
@given(place=st.floats(0, 1, exclude_max=True), patch=st.binary(min_size=1, max_size=4))
def test_damaged_files(folder, name, place, patch):
    pytest.importorskip("openpyxl")
    pytest.importorskip("pyarrow")
    path = folder / name
    write_table(pd.DataFrame({"ID": ["a", "b"], "x": [1, 2], "y": [0.5, 1.5]}), path)
    content = bytearray(path.read_bytes())
    start = int(place * len(content))
    content[start : start + len(patch)] = patch
    check(path, content, {"input_col": "x", "output_col": "y"})
