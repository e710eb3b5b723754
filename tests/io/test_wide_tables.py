"""Wide frames, the doubts about a wide table's layout, and rows that were commented out."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import magma
from magma import DataError, DataWarning, read_table
from magma._cli import main

SIZES = np.array([9.1, 12.4, 7.7, 15.2, 10.3, 13.9])
SERIES = {f"m{month}": SIZES - month / 6 for month in (3, 6, 12)}
WIDE = pd.DataFrame({"ID": list("abcdef"), "Sex": [1, 2] * 3, **SERIES})


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def read(table, **options):
        table.to_csv(tmp_path / "t.csv", index=False)
        return read_table(tmp_path / "t.csv" if request.param == "file" else table, **options)

    return read


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pl.from_pandas,
        pa.table,
        lambda t: t.to_dict("list"),
        lambda t: t.set_index("ID"),
    ],
)
def test_a_wide_frame_is_read_as_its_file_is(tmp_path, convert):
    table = WIDE.assign(m6=WIDE["m6"].mask(WIDE["ID"] == "b", -99))
    table.to_csv(tmp_path / "t.csv", index=False)
    before = table.copy()
    options = {"wide": "rows", "missing": -99, "where": "ID!=c"}
    expected = read_table(tmp_path / "t.csv", **options).reset_index(drop=True)
    found = read_table(convert(table), **options).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    "inputs",
    [[0.5, 1.0], pd.to_datetime(["2020-01-01", "2020-02-01"]), pd.to_timedelta([1, 36], "h")],
    ids=["numbers", "dates", "durations"],
)
@pytest.mark.parametrize("has_names", [True, False])
def test_a_pivot_is_undone_either_way_round(inputs, has_names):
    long = pd.DataFrame({"ID": list("aabb"), "Input": [*inputs, *inputs], "Output": [1.0, 2, 3, 4]})
    wide = long.pivot(index="ID", columns="Input", values="Output")
    if not has_names:
        wide = wide.rename_axis(index=None, columns=None)
    for table in (read_table(wide, wide="rows"), read_table(wide.T, wide="columns")):
        assert table.to_dict("list") == long.to_dict("list")


def test_what_is_no_frame_is_refused():
    with pytest.raises(DataError, match="expected a pandas, polars or pyarrow frame"):
        read_table(3, wide="rows")
    with pytest.raises(DataError, match="several levels"):
        read_table(pd.concat({"height": WIDE, "weight": WIDE}, axis=1), wide="rows")


@pytest.mark.parametrize("name", ["BL", "Pre-op", "entry", "Final", "follow-up", "0"])
@pytest.mark.parametrize("place", [1, 2, 5])
def test_a_column_of_outputs_that_is_left_out_is_warned_of(read, name, place):
    table = WIDE.copy()
    table.insert(place, name, SIZES + 0.4)
    with pytest.warns(DataWarning, match=f"'{name}'") as caught:
        assert len(read(table, wide="rows")) == 18
    assert len(caught) == 1


def test_a_column_that_shares_the_series_name_is_warned_of(read):
    table = pd.DataFrame({"ID": ["a"], "score_entry": 90, "score_3mo": 7, "score_6mo": 5})
    with pytest.warns(DataWarning, match="'score_entry' was read as a description"):
        read(table, wide="rows")


def test_descriptions_are_not_taken_for_outputs(read, recwarn):
    table = WIDE.assign(Age=[41, 35, 58, 62, 29, 47], Town=list("xyzxyz"), Year=2020)
    assert len(read(table, wide="rows")) == 18
    assert list(recwarn) == []


def test_headers_that_do_not_rise_are_warned_of(read):
    with pytest.warns(DataWarning, match="do not rise from column 'Dec' to 'Jan'"):
        read(WIDE.set_axis(["ID", "Sex", "Nov", "Dec", "Jan"], axis=1), wide="rows")
    for headers in (["2021", "2020", "2019"], ["wk1", "wk10", "wk2"]):
        assert len(read(WIDE.set_axis(["ID", "Sex", *headers], axis=1), wide="rows")) == 18


@pytest.mark.parametrize("first", [SIZES, np.sort(SIZES)[::-1], [5, 7, 6, 9, 8, 10]], ids=str)
def test_a_series_that_is_taken_for_the_inputs_is_warned_of(read, first):
    table = pd.DataFrame({"North": first, "South": SIZES, "West": SIZES + 1})
    with pytest.warns(DataWarning, match="'North' was read as the inputs, but does not rise"):
        read(table, wide="columns")


def test_the_commands_take_a_wide_tables_first_column_for_its_inputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hours = np.arange(8)
    plate = pd.DataFrame({"Hour": hours} | {f"A{k}": np.sin(hours + k) + hours for k in range(4)})
    plate.to_csv("plate.csv", index=False)
    plate.rename(columns={"Hour": "Time"}).to_csv("later.csv", index=False)
    assert main(["fit", "plate.csv", "--wide", "columns", "--kernel", "eq", "-o", "model"]) == 0
    model = magma.load("model")
    assert (model.input_col_, model.ids_.tolist()) == ("Hour", ["A0", "A1", "A2", "A3"])
    assert (
        main(
            ["evaluate", "plate.csv", "--wide", "columns", "--kernel", "eq", "--test", "later.csv"]
        )
        == 0
    )
    assert (
        main(
            [
                "predict",
                "model",
                "--given",
                "later.csv",
                "--wide",
                "columns",
                "--at",
                "3",
                "-o",
                "out.csv",
            ]
        )
        == 0
    )
    expected = model.predict([3], read_table(plate, wide="columns")).mean
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected)


@pytest.mark.parametrize("mark", ["#", "##", "//", "/*", "--", "%", "*"])
@pytest.mark.parametrize("first", ["ID", "Site"])
def test_a_row_that_was_commented_out_is_warned_of(tmp_path, mark, first):
    second = {"ID": "Site", "Site": "ID"}[first]
    (path := tmp_path / "t.csv").write_text(
        f"{first},{second},x,y\n1,1,1,5\n{mark}1,1,2,6\n2,2,1,4"
    )
    with pytest.warns(DataWarning, match=f"line 3, column '{first}'.*starts as a comment does"):
        read_table(path, input_col="x", output_col="y")


def test_ids_that_all_start_with_a_hash_are_ids(tmp_path):
    (path := tmp_path / "t.csv").write_text("ID,x,y\n#1,1,5\n#12,2,6\n")
    assert read_table(path, input_col="x", output_col="y")["ID"].tolist() == ["#1", "#12"]
