"""A table means the same by every route in, and its keys come back as they were."""

import datetime as dt
import pickle
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import magma
from magma._data.ids import encode, objects
from magma._data.schema import Schema
from magma._data.unmatched import warn_of_unmatched
from magma._io import arrow
from magma._io.marks import is_clock

SCHEMA = Schema.named("ID", "Input", "Output")
DAYS = st.dates(dt.date(1950, 1, 1), dt.date(2100, 1, 1))
MOMENTS = st.datetimes(dt.datetime(2000, 1, 1), dt.datetime(2030, 1, 1))
ZONED = MOMENTS.map(lambda t: t.replace(tzinfo=dt.UTC))
NUMBERS = [
    st.integers(-1000, 1000),
    st.floats(-1e6, 1e6),
    st.decimals(-100, 100, places=2),
    st.booleans(),
]
TIMES = [
    st.times().map(lambda t: t.replace(second=7)),
    st.timedeltas(dt.timedelta(0), dt.timedelta(99)),
    st.sampled_from(["1:02", "0:59", "12:30"]),
    st.sampled_from(["1:02.35", "0:59.80"]),
]
IDS = [
    st.integers(2**60, 2**60 + 3),
    st.sampled_from([0.5, 1.0, 7.25]),
    st.sampled_from(["Ann Lee", " Ann  Lee", "Ann\xa0Lee", "Zoë", "Zoe\u0308", "007", ""]),
    DAYS,
    MOMENTS,
    ZONED,
]


@st.composite
def tables(draw):
    """Each column is of one kind, with gaps below its first row."""
    n_rows, columns = draw(st.integers(1, 5)), {}
    inputs = [*NUMBERS, *TIMES, DAYS, MOMENTS, ZONED, st.sampled_from(["Week 4", "Week 12"])]
    for name, kinds in {"ID": IDS, "Input": inputs, "Output": NUMBERS + TIMES}.items():
        kind = draw(st.sampled_from(kinds))
        first = draw(kind.filter(lambda value: value != ""))
        columns[name] = [first, *(draw(kind | st.none()) for _ in range(n_rows - 1))]
    return columns


def routes(columns, folder):
    table, plain = pa.table(columns), pd.DataFrame(columns, dtype=object)
    yield plain
    yield plain.astype("category")
    yield plain.set_index(["ID", "Input"])
    yield table
    yield pa.table({name: table[name].dictionary_encode() for name in columns})
    yield table.to_pandas(types_mapper=pd.ArrowDtype)
    yield pl.DataFrame(columns)
    pq.write_table(table, folder / "t.parquet")
    yield folder / "t.parquet"
    plain.to_csv(folder / "t.csv", index=False)
    yield folder / "t.csv"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrow, "MIN_BYTES", 0)
        yield folder / "t.csv"


@pytest.mark.filterwarnings("ignore::magma.DataWarning")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(columns=tables())
def test_every_route_gives_the_same_panel(tmp_path_factory, columns):
    schema, expected = SCHEMA.learn(columns)
    for data in routes(columns, tmp_path_factory.mktemp("routes")):
        other, panel = SCHEMA.learn(data)
        assert other.axes == schema.axes
        places = panel.ids.find(expected.ids.values)
        assert sorted(places) == list(range(len(panel)))
        panel = panel.take(places)
        np.testing.assert_array_equal(panel.counts, expected.counts)
        np.testing.assert_allclose(panel.x, expected.x, rtol=1e-15)
        np.testing.assert_allclose(panel.y, expected.y, rtol=1e-15)


@pytest.mark.parametrize(
    "cell",
    ["0x10", "0X1f", "+5", "1e3", "1_0", "1d2", "NAN", "nan(1)", "true", "9" * 19, "1.", "5 "],
)
@pytest.mark.parametrize("usual", ["3", "2.5"])
def test_a_cell_means_the_same_at_every_size(tmp_path, monkeypatch, usual, cell):
    def outcome(n_rows):
        (tmp_path / "t.csv").write_text("ID,x\n" + f"a,{usual}\n" * n_rows + f"a,{cell}\n")
        try:
            return repr(float(magma.read_table(tmp_path / "t.csv", input_col="x")["x"].iloc[-1]))
        except magma.DataError as error:
            return str(error).partition("column")[2]

    small, long = outcome(3), outcome(300)
    monkeypatch.setattr(arrow, "MIN_BYTES", 0)
    assert small == long == outcome(300)


PARIS = pd.Timestamp("2020-01-31 13:00", tz="Europe/Paris")


@pytest.mark.parametrize(
    "alike",
    [
        [7, 7.0, "7", "7.0", Decimal("7.00"), "７", b"7"],
        [0.1, "0.1", Decimal("0.10")],
        ["Ann Lee", "Ann\xa0 Lee ", "\ufeffAnn Lee"],
        ["Zoë", "Zoe\u0308"],
        [dt.date(2020, 1, 31), np.datetime64("2020-01-31", "ns"), "2020-01-31", "2020-01-31T00:00"],
        [PARIS, PARIS.tz_convert("UTC").to_pydatetime(), "2020-01-31T07:00-05:00"],
        [uuid.UUID(int=171), str(uuid.UUID(int=171)).upper()],
        [(7, "a"), ("7", "a"), ("7.0", "a")],
        [True, "TRUE"],
        [7, "007"],
    ],
    ids=repr,
)
def test_ids_match_across_their_spellings(alike):
    for known in alike:
        ids, _ = encode(objects([known]))
        assert ids.find(objects(["other"])).tolist() == [-1]
        assert [ids.find(objects([wanted]))[0] for wanted in alike] == [0] * len(alike)


def test_ids_that_could_be_two_individuals_do_not_match():
    def find(known, wanted):
        return encode(objects(known))[0].find(objects(wanted)).tolist()

    assert find(["7", "1.1"], ["007", "1.10"]) == [-1, -1]
    assert find(["07", "007"], [7]) == [-1]
    assert find([7], ["007", "7"]) == [-1, 0]
    assert find([7], ["007", "07"]) == [-1, -1]
    assert find([2**60], [str(2**60 + 1)]) == [-1]


def test_unmatched_ids_get_one_warning_with_the_nearest_known():
    known = encode(objects(["Ann", "Bo", *(f"P{i}" for i in range(2000))]))[0]
    with pytest.warns(magma.DataWarning) as caught:
        warn_of_unmatched(objects(["ann", "Anne"]), [known])
    (message,) = (str(warning.message) for warning in caught)
    assert message.endswith("'ann' (nearest known: 'Ann'), 'Anne' (nearest known: 'Ann')")
    warn_of_unmatched(objects([]), [known])


TABLE = pd.DataFrame(
    {"Site": ["a", "b", "a", "b"], "ID": [1, 1, 2, 1], "Input": [3, 1, 2, 0], "Output": 1.5},
    index=[9, 7, 7, 5],
)


@pytest.mark.parametrize("convert", [lambda t: t.set_index("Site"), pl.from_pandas, "file"])
def test_ids_of_several_columns(convert, tmp_path):
    magma.write_table(TABLE, tmp_path / "t.csv")
    schema, panel = Schema.named(["Site", "ID"], "Input", "Output").learn(TABLE)
    assert panel.ids.values.tolist() == [("a", 1), ("a", 2), ("b", 1)]
    tidy = TABLE.sort_values(["Site", "ID", "Input"])
    assert schema.to_frame(panel).to_dict("list") == tidy.to_dict("list")
    rows = schema.targets(tmp_path / "t.csv" if convert == "file" else convert(TABLE))
    assert panel.ids.find(rows.ids.values)[rows.codes].tolist() == [0, 2, 1, 2]
    with pytest.raises(magma.DataError, match="no column 'Site'"):
        schema.targets(TABLE[["ID", "Input"]])
    with pytest.warns(magma.DataWarning, match="dropped 1 of 4"):
        assert len(schema.observations(TABLE.assign(Site=["a", None, "a", "b"]))[0].y) == 3
    with pytest.raises(magma.DataError, match="only IDs and inputs take a list"):
        magma.tidy_table(TABLE, output_col=["Output"])


def test_an_empty_given_is_no_observations(tmp_path):
    schema, _ = SCHEMA.learn(TABLE)
    (path := tmp_path / "t.csv").write_text("ID,Input,Output\n")
    none = TABLE[:0]
    for empty in None, none, pl.from_pandas(none), pa.table(none), path, pd.DataFrame(), {}, []:
        assert schema.given(empty) is None
    with pytest.warns(magma.DataWarning, match="`given` is unused"):
        assert schema.given(TABLE.assign(Output=np.nan)) is None
    with pytest.raises(magma.DataError, match="no column 'Output'"):
        schema.given(none[["ID", "Input"]])
    with pytest.raises(magma.DataError, match="empty"):
        schema.observations(none)
    assert len(schema.given(TABLE)[0]) == 2


def results_for(at, schema=None):
    schema = schema or SCHEMA.learn(at)[0]
    rows = schema.targets(at)
    ids = None if rows.ids is None else rows.ids.values[rows.codes]
    keys = pickle.loads(pickle.dumps(rows.keys))
    return schema.results(keys, ids, rows.x, {"mean": np.arange(len(rows.x), dtype=float)})


@pytest.mark.parametrize(
    "keys",
    [
        pd.period_range("2020-01", periods=4, freq="M"),
        pd.date_range("2020-01-01", periods=4, freq="1001ns", tz="Asia/Kolkata"),
        pd.array([dt.date(2020, 1, day) for day in (1, 2, 3, 4)], dtype=object),
        pd.array([dt.datetime(2020, 1, day) for day in (1, 2, 3, 4)], dtype=object),
        pd.Categorical(["3", " 1", "2", "0"]),
        pd.array([3, 1, 2, 0], dtype="UInt8"),
        pd.array([3, 1, 2, 0], dtype="float[pyarrow]"),
    ],
    ids=lambda keys: str(keys.dtype),
)
def test_results_have_the_values_types_and_index_of_a_pandas_frame(keys):
    column = pd.Series(keys, TABLE.index, dtype=keys.dtype)
    at = TABLE.assign(ID=column, Input=column)
    pd.testing.assert_frame_equal(results_for(at).drop(columns="mean"), at[["ID", "Input"]])


@pytest.mark.parametrize("library", [pa.table, lambda columns: pl.from_arrow(pa.table(columns))])
@pytest.mark.parametrize(
    "keys",
    [
        pa.array([dt.date(2020, 1, 2), dt.date(2020, 1, 1)], pa.date64()),
        pa.array([dt.time(9), dt.time(10)]),
        pa.array(["2", "1"]).dictionary_encode(),
        pa.array(["2", "1"], pa.string_view()),
        pa.array([Decimal("0.2"), Decimal("0.1")]),
        pa.array(np.array([2, 1], np.float16)),
    ],
    ids=lambda keys: str(keys.type),
)
def test_results_have_the_types_of_other_libraries(library, keys):
    at = library({"ID": keys, "Input": keys, "Output": [1.0, 2.0]})
    assert results_for(at).select(["ID", "Input"]).equals(at.select(["ID", "Input"]))
    assert len(SCHEMA.learn(at)[0].targets(at).keys.tile(2, 3).columns["Input"]) == 6


def test_results_keep_keys_in_the_index_and_write_them(tmp_path):
    at = TABLE.set_index(["ID", "Input"])
    frame = results_for(at)
    assert at.join(frame)["mean"].tolist() == [0, 1, 2, 3]
    magma.write_table(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().startswith("ID,Input,mean\n1,3,0.0\n")


def test_keys_are_a_copy_and_can_be_narrowed_and_repeated():
    at, (schema, _) = TABLE.copy(), SCHEMA.learn(TABLE)
    rows = schema.targets(at)
    at.loc[9, "Input"], at.index.name = 100, "changed"
    frame = schema.results(rows.keys.take(np.array([0])), np.array([1]), rows.x[:1], {"mean": [2]})
    assert frame.to_dict("index") == {9: {"ID": 1, "Input": 3, "mean": 2}}
    assert frame.index.name is None

    rows = schema.targets(TABLE["Input"][:2])
    assert results_for(TABLE["Input"][:2], schema).index.tolist() == [9, 7]
    ids, x = np.array([5, 5, 6, 6]), np.tile(rows.x, (2, 1))
    frame = schema.results(rows.keys.tile(2, 2), ids, x, {"Input": np.zeros(4)})
    assert frame.to_dict("list") == {
        "ID": [5, 5, 6, 6],
        "Input": [3, 1] * 2,
        "forecast_Input": [0] * 4,
    }


def test_times_are_remembered_until_they_are_changed(tmp_path):
    (path := tmp_path / "t.csv").write_text("ID,Input,Output\na,1,1:02\na,2,0:59\n")
    read = magma.read_table(path, input_col="Input", output_col="Output")
    for data in path, read, magma.read_table(path), pd.read_csv(path), pl.read_csv(path):
        schema, panel = SCHEMA.learn(data)
        assert (schema.clocks, panel.y.tolist()) == (("Output",), [62, 59])
    assert is_clock(results_for(read), "mean")
    assert SCHEMA.learn(read.assign(Output=np.log(read["Output"])))[0].clocks == ()


@pytest.mark.parametrize("dtype", ["string[python]", "string[pyarrow]", "category"])
@pytest.mark.parametrize("n_points", [1, 10])
def test_long_columns_of_text_with_gaps(dtype, n_points):
    names = np.repeat([None if i % 7 == 0 else f" p{i % 300}" for i in range(400)], n_points)
    table = pd.DataFrame({"ID": pd.array(names, dtype=dtype), "Input": 1, "Output": 2})
    with pytest.warns(magma.DataWarning, match=f"dropped {58 * n_points} of"):
        found = magma.tidy_table(table)["ID"].tolist()
    assert found == sorted(name.strip() for name in names if name)


def test_structs_masks_and_floats_that_have_lost_digits():
    table = pl.from_pandas(TABLE).with_columns(ID=pl.struct("Site", "ID"))
    assert SCHEMA.learn(table)[1].ids.values.tolist() == [("a", 1), ("a", 2), ("b", 1)]
    with pytest.warns(magma.DataWarning, match=r"dropped 1 of 4 rows.*\(1 in 'ID'\)"):
        magma.tidy_table(TABLE.to_dict("list") | {"ID": np.ma.masked_equal([1, 1, 2, 1], 2)})
    with pytest.warns(magma.DataWarning, match="individuals may have merged"):
        magma.tidy_table(TABLE.assign(ID=TABLE["ID"] + 2.0**60))
