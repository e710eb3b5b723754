"""Wide tables, codes for missing values, filters, labels, and doubts about what was read."""

import numpy as np
import pandas as pd
import pytest

import magma
from magma import DataError, DataWarning

NAMES = {"input_col": "x", "output_col": "y"}


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return magma.read_table(tmp_path / "t.csv", **options)

    return read


def long(outputs=None, inputs=None, ids=None):
    n_rows = len(outputs or inputs or ids)
    columns = (
        ids or ["ab"[row % 2] for row in range(n_rows)],
        inputs or range(n_rows),
        outputs or [50 + row for row in range(n_rows)],
    )
    return "ID,x,y", *(",".join(map(str, row)) for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("headers", "inputs"),
    [
        ("2019,2020", [2019, 2020]),
        ("X2019,X2020", [2019, 2020]),
        ("2019 [YR2019],2020 [YR2020]", [2019, 2020]),
        ("wk4,Wk 12", [4, 12]),
        ("x1st.week,x2nd.week", [1, 2]),
        ("Day -1,Day 0.5", [-1, 0.5]),
        ("day-1,day-2", [1, 2]),
        ("Jan,February", [1, 2]),
        ("4,4", [4, 4]),
        ("1/22/20,2/1/20", list(pd.to_datetime(["2020-01-22", "2020-02-01"]))),
        ("30 min,2 h", list(pd.to_timedelta(["30min", "2h"]))),
    ],
)
def test_an_individual_in_each_row(read, headers, inputs):
    lines = "Results", f"ID,Sex,{headers}", "007,F,6.5,7", "Bo,M,,5.25"
    frame = read(*lines, wide="rows")
    assert frame.index.tolist() == [3, 3, 4]
    assert frame.to_dict("list") == {
        "ID": ["007", "007", "Bo"],
        "Sex": ["F", "F", "M"],
        "Input": [*inputs, inputs[1]],
        "Output": [6.5, 7, 5.25],
    }
    with pytest.raises(DataError, match='wide="rows"'):
        read(*lines, **NAMES)


@pytest.mark.parametrize("name", ["t.tsv", "t.xlsx", "t.parquet"])
def test_an_individual_in_each_column(tmp_path, name):
    plate = pd.DataFrame({"Time": [0, 30], "A1": [0.25, 0.5], "A2": [None, 0.75]})
    magma.write_table(plate, tmp_path / name)
    frame = magma.read_table(tmp_path / name, wide="columns")
    expected = {"ID": ["A1", "A1", "A2"], "Time": [0, 30, 30], "Output": [0.25, 0.5, 0.75]}
    assert frame.to_dict("list") == expected
    names = {"id_col": "Well", "input_col": "Time", "output_col": "OD"}
    frame = magma.read_table(tmp_path / name, wide="columns", where="Well!=A2", **names)
    assert frame["OD"].tolist() == [0.25, 0.5]
    for data in tmp_path / name, plate:
        with pytest.raises(DataError, match='wide="columns"'):
            magma.tidy_table(data, **names)


def test_awkward_wide_tables(read):
    frame = read(";2019;2020", "Ann;6,5;7,5", wide="rows", **NAMES)
    assert frame.to_numpy().tolist() == [["Ann", 2019, 6.5], ["Ann", 2020, 7.5]]
    assert read(",1,2", "0,5,6", "1,7,8", wide="columns")["Input"].tolist() == [0, 1, 0, 1]
    two = "ID,height1,height2,weight1,weight2", "a,150,155,40,44"
    with pytest.warns(DataWarning, match="but not 'weight1', 'weight2'"):
        assert read(*two, wide="rows")["Output"].tolist() == [150, 155]
    assert read(*two, wide="rows", output_col="weight")["weight"].tolist() == [40, 44]
    with pytest.warns(DataWarning, match="not read as individuals: 'Temp. C', 'Note', 'Mean'"):
        frame = read("Time,Temp. C,Note,A1,Mean", "0,37,new,1,1", wide="columns")
    assert frame["ID"].tolist() == ["A1"]
    with pytest.warns(DataWarning, match="'Baseline' was read as a description"):
        assert len(read("ID,Baseline,wk4,wk8", "a,5,6,7", wide="rows")) == 2
    with pytest.raises(DataError, match="needs inputs as headers"):
        read(*long([1, 2]), wide="rows")
    with pytest.raises(DataError, match="has a column 'Output' already"):
        read("ID,Output,1,2", "a,1,2,3", wide="rows")


def test_missing_codes(read):
    lines = long(["1:02.35", "DQ", "<0.05", "-99.0", 99], ids=["99", "99", "?", "3", "3"])
    with pytest.raises(DataError, match=r"'DQ' is not a number, nor is '<0.05'.*missing=\['DQ', "):
        read(*lines, **NAMES)
    frame = read(*lines, missing=["DQ", "<0.05", -99, 99, "?"], **NAMES)
    assert frame["y"].fillna(0).tolist() == [62.35, 0, 0, 0, 0]
    assert frame["ID"].fillna("").tolist() == ["99", "99", "", "3", "3"]
    frame = read(*long([0, 1.5]), missing={"Y": 0}, **NAMES)
    assert (frame["x"].tolist(), frame["y"].isna().tolist()) == ([0, 1], [True, False])


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"Event": "50 Free"}, [0, 2]),
        ({"dose": [0, "2.50"]}, [0, 1]),
        ({"Dose": None}, [2]),
        ("Dose=.", [2]),
        ("ID=007", [0]),
        (["ID=007", "ID=7"], [0, 1]),
        (["Event=50 Free", "ID != 007"], [2]),
    ],
)
def test_where(read, where, kept):
    lines = "ID,Event,Dose,x,y", "007,50 Free,0,0,5", "7,1=1,2.5,1,6", "8,50 Free,.,2,7"
    assert read(*lines, where=where, **NAMES)["x"].tolist() == kept


def test_where_comes_before_the_cells_are_read_and_reports_mistakes(read):
    lines = long([5, "DQ"])
    assert read(*lines, where="ID=a", **NAMES)["y"].tolist() == [5]
    for where, message in {
        "ID=c": "keeps no row: column 'ID' holds 'a', 'b'",
        "Sex=F": "names 'Sex', but the columns are",
        "x>=1": "COLUMN=VALUE",
        "print(1)": "COLUMN=VALUE",
    }.items():
        with pytest.raises(DataError, match=message):
            read(*lines, where=where, **NAMES)
    with pytest.warns(DataWarning, match="'c', which 'ID' never holds"):
        read(*lines, where={"ID": ["a", "c"]}, **NAMES)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["Week 0", "week 12", "NA"], [0, 12]),
        (["V1", "V10"], [1, 10]),
        (["1 month", "18 months"], [1, 18]),
        (["Jan-20", "Mar-21"], ["2020-01-01", "2021-03-01"]),
        (["2020Q1", "2020-Q4"], ["2020-01-01", "2020-10-01"]),
    ],
)
def test_inputs_as_labels(read, cells, values):
    expected = pd.to_datetime(values).tolist() if isinstance(values[0], str) else values
    assert read(*long(inputs=cells), **NAMES)["x"].dropna().tolist() == expected


def test_labels_must_share_their_words_and_digits_are_dates_on_request(read):
    for cells in ["Week 1", "Day 3"], ["Week 1", "Baseline"], ["5 kg", "6 kg"]:
        with pytest.raises(DataError, match=cells[1]):
            read(*long(inputs=cells), **NAMES)
    frame = read(*long(inputs=[20231231, 20240101]), date_order="ymd", **NAMES)
    assert frame["x"].diff().iloc[1] == pd.Timedelta(days=1)
    assert list(read("#ID,x,y", "a,1,2", **NAMES)) == ["ID", "x", "y"]


DOUBTS = {
    "h:mm": (long(["3:05", "2:58:41"]), "'3:05' was read as|'2:58:41' was read as"),
    "m:ss:cc": (long(["58.9", "59.8", "1:02:35"]), "line 4.*'1:02:35' was read as 3755"),
    "grams": (long([3.4, 3.9, 4100, 5.2, 6.0]), "line 4.*'4100'.*one form and unit"),
    "no seconds": (long(["23:10:00", "24:05:00"]), "If m:ss was meant"),
    "brackets": (long([62.3, "(61.0)", 64]), "was read as -61"),
    "low code": (long([12, -999, 1500]), r"line 3.*missing=\[-999\]"),
    "high code": (long([62, 999.9, 64, 70]), r"missing=\[999.9\]"),
    "zero": (long([0, 71, 72, 73, 74, 75, 76, 77, 78, 0]), r"missing=\[0\]"),
    "input code": (long(inputs=[1, 2, 3, 9999]), r"column 'x'.*missing=\[9999\]"),
    "short year": (long(inputs=[2018, 2019, 20, 2021]), "line 4, column 'x'"),
    "digits": (long(inputs=[31122023, 1012024]), 'date_order="dmy"'),
    "days": (long(inputs=["Dec-29", "Jan-05", "Jan-12"]), "if the number is a day"),
    "case": (long(ids=["Ann Lee", "Bo", "ann lee"]), "line 4.*than 'Ann Lee'"),
    "accent": (long(ids=["Zoë", "Zoe"]), "spell them alike"),
    "hyphen": (long(ids=["P-01", "P01"]), "spell them alike"),
    "no ID": (long(ids=["1", "2", "NA"]), r"missing=\['NA'\]"),
    "blank well": (long(ids=[*(f"A{i}" for i in range(8)), "Blank"]), "unlike the other IDs"),
    "rounded": (long(ids=["2.02401E+17", "2.02402E+17"]), "has lost digits"),
    "statistics": (long(ids=["a", "a", "Mean", "SD", "n"]), "lines 4, 5, 6 left out"),
    "mean curve": (long(ids=["Mean", "Mean", "a"]), "where='ID!=Mean'"),
    "doses": (("ID,x,y,EVID", "a,0,0,1", "a,1,5,0"), "where='EVID=0'"),
    "comments": (("C,ID,x,y", ",a,0,4", "C,a,1,5"), "line 3.*where='C='"),
    "eyes": (("ID,x,y,Eye", "a,0,4,L", "a,0,5,R"), "column 'Eye'.*where='Eye=L'"),
}


@pytest.mark.parametrize("kind", DOUBTS)
def test_a_doubt_gets_one_warning(read, kind):
    lines, message = DOUBTS[kind]
    with pytest.warns(DataWarning, match=message) as caught:
        magma.tidy_table(read(*lines, **NAMES), **NAMES)
    assert len(caught) == 1


@pytest.mark.parametrize("kind", ["h:mm", "brackets", "low code", "digits", "case", "no ID"])
def test_a_frame_gets_the_doubt_too(kind):
    _, *rows = (line.split(",") for line in DOUBTS[kind][0])
    with pytest.warns(DataWarning) as caught:
        magma.tidy_table(pd.DataFrame(rows, columns=["ID", "x", "y"]), **NAMES)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "lines",
    [
        long(["59.80", "1:02.35"]),
        long(["58:10", "1:02:03"]),
        long([1, 10, 100, 1000, 10000]),
        long([120, "(35)", 4, 80]),
        long([95, 97, 99, 92, 90]),
        long([-1, 0, 1, 2, 3, 1, 0, 2, 1, 1]),
        long([1.1, 900, 1.2, 950, 1.3, 990]),
        long(inputs=[1, 1, 2, 2, 4, 4, 336, 336]),
        long(inputs=["Nov-19", "Dec-19", "Jan-20"]),
        long(ids=["1-11", "11-1", "A+1", "A-1"]),
        long(ids=["NA", "SD", "Max"]),
        ("ID,x,y,Note", "a,0,4,new", "a,1,5,old"),
    ],
)
def test_sound_tables_stay_quiet(read, lines):
    assert len(read(*lines, **NAMES)) == len(lines) - 1


def test_a_stray_value_is_found_in_a_long_column_but_a_thin_tail_is_none(read):
    outputs = np.random.default_rng(0).normal(60, 3, 20_000).round(2).tolist()
    assert len(read(*long([*outputs, 150, 400, 900]), **NAMES)) == 20_003
    outputs[12_345] = 6000
    with pytest.warns(DataWarning, match="line 12347"):
        read(*long(outputs), **NAMES)
    outputs[12_345] = -99
    with pytest.warns(DataWarning, match="line 12347.*missing="):
        read(*long(outputs), **NAMES)


def test_a_name_above_the_totals_is_kept(read):
    with pytest.warns(DataWarning) as caught:
        assert read(*long(ids=["a", "a", "Max", "Mean"]), **NAMES)["ID"].iloc[-1] == "Max"
    assert "line 4 may hold statistics" in str(caught[0].message)


def test_spaces_in_ids_merge_and_an_id_written_once_names_its_cure(read):
    assert read(*long(ids=["A B", "A  B", "A\xa0B"]), **NAMES)["ID"].tolist() == ["A B"] * 3
    with pytest.warns(DataWarning, match="fill it down"):
        magma.tidy_table(read(*long(ids=["a", "", "b", ""]), **NAMES), **NAMES)
