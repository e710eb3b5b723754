"""Tables of every kind in, frames out, and clear errors for bad ones."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import curves

import magma
from magma.kernels import EQ

TABLE = curves(40, (4, 9))
KINDS = {
    "pandas": (lambda t: t, pd.DataFrame),
    "nullable": (lambda t: t.convert_dtypes(), pd.DataFrame),
    "arrow-backed": (lambda t: t.convert_dtypes(dtype_backend="pyarrow"), pd.DataFrame),
    "categorical": (lambda t: t.astype({"ID": "category"}), pd.DataFrame),
    "lists": (lambda t: t.to_dict("list"), pd.DataFrame),
    "series": (lambda t: dict(t.items()), pd.DataFrame),
    "records": (lambda t: t.to_records(index=False), pd.DataFrame),
    "polars": (pl.from_pandas, pl.DataFrame),
    "lazy": (lambda t: pl.from_pandas(t).lazy(), pl.DataFrame),
    "polars series": (lambda t: pl.from_pandas(t).to_dict(), pd.DataFrame),
    "pyarrow": (pa.Table.from_pandas, pa.Table),
}


def fit(table, kernel=EQ(), **names):  # noqa: B008
    return magma.Magma(kernel).fit(table, **names)


@pytest.fixture(scope="module")
def expected():
    return fit(TABLE).predict(TABLE).mean


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table(expected, kind, text):
    convert, frame_type = KINDS[kind]
    table = TABLE.assign(ID=[f"é{i:03}" for i in TABLE["ID"]]) if text else TABLE
    forecast = fit(convert(table)).predict(convert(table))
    np.testing.assert_allclose(forecast.mean, expected, rtol=1e-12)
    assert forecast.ids.tolist() == table["ID"].tolist()
    assert isinstance(forecast.to_frame(), frame_type)


ID_KINDS = {
    "mixed": lambda i: [i, str(i), (i, "a")][i % 3],
    "float": lambda i: i / 2,
    "huge": lambda i: 2**70 + i,
    "beyond floats": lambda i: 2**62 + i,
    "bytes": lambda i: bytes([65 + i]),
    "uuid": lambda i: uuid.UUID(int=i),
    "decimal": lambda i: Decimal(i) / 10,
    "date": lambda i: datetime.date(2020, 1, 1) + datetime.timedelta(i),
    "timestamp": lambda i: pd.Timestamp("2020-01-01", tz="UTC") + pd.Timedelta(days=i),
}


@pytest.mark.parametrize("kind", ID_KINDS)
def test_any_hashable_id_comes_back_as_given_and_is_saved(expected, kind, tmp_path):
    ids = [ID_KINDS[kind](i) for i in TABLE["ID"]]
    table = {"ID": ids, "Input": TABLE["Input"], "Output": TABLE["Output"]}
    fit(table).save(tmp_path / "model")
    model = magma.load(tmp_path / "model")
    forecast = model.predict(table)
    np.testing.assert_allclose(forecast.mean, expected, rtol=1e-7)
    assert forecast.ids.tolist() == ids
    assert forecast.cov(ids[0]).shape == (ids.count(ids[0]),) * 2
    assert len(magma.evaluate(model, table).table) == 40


@pytest.mark.parametrize("dtype", ["U", "S", "T", object, np.uint64, "M8[D]"])
def test_many_shuffled_ids(dtype):
    table = curves(600, (4, 6)).sample(frac=1, random_state=0)
    ids = table["ID"].to_numpy().astype(dtype)
    tidy = magma.tidy_table({"ID": ids, "Input": table["Input"], "Output": table["Output"]})
    assert tidy.groupby("ID")["Input"].is_monotonic_increasing.all()
    sums = [t.groupby("ID")["Output"].sum().sort_values() for t in (tidy, table)]
    np.testing.assert_allclose(*sums)


START = pd.Timestamp("2021-03-20")
TIMES = {
    "naive": lambda days: START + days,
    "seconds": lambda days: (START + days).astype("M8[s]"),
    "zoned": lambda days: (START + days).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
    "offset": lambda days: (START + days).dt.tz_localize("+05:30"),
    "durations": lambda days: days,
}


@pytest.mark.parametrize("kind", ["pandas", "polars", "pyarrow", "lists"])
@pytest.mark.parametrize("time", TIMES)
def test_dates_and_durations_count_in_days(expected, time, kind, tmp_path):
    if (time, kind) == ("offset", "polars"):
        time = "zoned"  # polars has no fixed offsets
    table = TABLE.assign(Input=TIMES[time](pd.to_timedelta(TABLE["Input"], "D")))
    fit(KINDS[kind][0](table)).save(tmp_path / "model")
    model = magma.load(tmp_path / "model")
    forecast = model.predict(KINDS[kind][0](table))
    np.testing.assert_allclose(forecast.mean, expected, rtol=1e-7)
    assert model.kernel_.lengthscale == pytest.approx(fit(TABLE).kernel_.lengthscale)
    frame = forecast.to_frame()
    frame = frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()
    assert (frame["Input"] == table["Input"]).all()
    assert frame["Input"][0].isoformat() == table["Input"][0].isoformat()
    np.testing.assert_allclose(model.predict(forecast.inputs).mean, model.mean_process(table).mean)


def test_dates_as_objects_or_text_and_durations_as_outputs():
    table = TABLE.assign(Input=TABLE["Input"] * 4)
    dates = START + pd.to_timedelta(table["Input"], "D")
    plain = fit(table).predict([8.0]).mean
    for column in (dates.dt.date, dates.dt.strftime("%Y-%m-%d"), dates.dt.to_period("D")):
        model = fit(table.assign(Input=column, Output=pd.to_timedelta(table["Output"], "s")))
        for at in (["2021-03-28"], [datetime.date(2021, 3, 28)], np.datetime64("2021-03-28")):
            np.testing.assert_allclose(model.predict(at).mean, plain, rtol=1e-6)
    with pytest.raises(magma.DataError, match="holds numbers, but the model was trained on dates"):
        model.predict([8.0])
    with pytest.raises(magma.DataError, match="has a time zone"):
        model.predict([START.tz_localize("UTC")])


def test_a_file_is_a_table_and_its_text_ids_find_numbers(expected, tmp_path):
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_allclose(fit(tmp_path / "t.csv").predict(TABLE).mean, expected, rtol=1e-7)
    np.testing.assert_allclose(fit(TABLE).predict(str(tmp_path / "t.csv")).mean, expected)


@pytest.mark.parametrize("kind", ["pandas", "nullable", "lists", "polars", "pyarrow"])
def test_missing_values_are_dropped_with_one_warning(kind):
    table = TABLE.astype({"ID": "Int64"})
    table.loc[3, "ID"], table.loc[[3, 8], "Input"], table.loc[20, "Output"] = None, np.nan, np.nan
    with pytest.warns(magma.DataWarning) as caught:
        model = fit(KINDS[kind][0](table))
    assert [str(warning.message) for warning in caught] == [
        f"dropped 3 of {len(table)} rows with a missing value "
        "(1 in 'ID', 2 in 'Input', 1 in 'Output'); the first is row 3"
    ]
    assert model.log_likelihood_ == fit(TABLE.drop([3, 8, 20])).log_likelihood_


def test_the_users_table_is_neither_changed_nor_shared():
    table = {name: values.to_numpy().copy() for name, values in TABLE[::-1].items()}
    model = fit(table)
    pd.testing.assert_frame_equal(pd.DataFrame(table), TABLE[::-1].reset_index(drop=True))
    before = model.predict(TABLE).mean
    for values in table.values():
        values[:] = 0
    np.testing.assert_array_equal(model.predict(TABLE).mean, before)


def spoilt(name, value):
    table = TABLE.astype({name: object}) if isinstance(value, str | list) else TABLE.copy()
    table.at[11, name] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            spoilt("Output", np.inf),
            r"'Output' has an infinite value, inf, in row 11 \(individual 1\)",
        ),
        (spoilt("Input", -np.inf), "'Input' has an infinite value"),
        (spoilt("Output", 1e200), "beyond ±1e50"),
        (spoilt("Output", "slow"), "'Output' holds 'slow' in row 11"),
        (spoilt("ID", [1]), "'ID' holds an ID that cannot be used"),
        (
            TABLE.rename(columns={"Input": "input"}),
            r"'Input' \(did you mean 'input'\?\); the columns are 'ID',",
        ),
        (pd.concat([TABLE, TABLE["ID"]], axis=1), "more than one column named 'ID'"),
        (TABLE[:0], "empty"),
        (TABLE.assign(Output=np.nan), "every row has a missing value"),
        (TABLE.assign(Output=START), "holds dates"),
        (TABLE.assign(Output=TABLE["Output"] * 1e-70), "vary by less than"),
        ({"ID": [1, 2], "Input": [1], "Output": [1, 2]}, "'Input' has 1 rows, but others have 2"),
        ({"ID": 1, "Input": [1], "Output": [1]}, "one ID for each row"),
        (TABLE.to_numpy(), "a table must be"),
        (None, "a table must be"),
    ],
)
def test_bad_tables_name_their_cause(table, message):
    with pytest.raises(magma.DataError, match=message):
        fit(table)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([1, np.nan], "missing 'Input', in position 1"),
        ([np.inf], "infinite"),
        ([], "no inputs"),
        ([[1, 2]], r"of shape \(n, 1\)"),
        ({"ID": [1, None], "Input": [1, 2]}, "missing 'ID', in row 1"),
        ({"ID": [], "Input": []}, "no inputs"),
        ({"ID": [1], "Age": [1]}, "no column 'Input'"),
        (None, "missing"),
    ],
)
def test_bad_targets_name_their_cause(at, message):
    with pytest.raises(magma.DataError, match=message):
        fit(TABLE).predict(at)


CELLS = st.one_of(
    st.floats(),
    st.floats(-5, 5),
    st.integers(-3, 3),
    st.sampled_from([None, 1e-300, 1e49, 1.7e9, 1.7e9 + 60, 0.1 + 0.2, 0.3]),
)
MODELS = [
    magma.Magma(),
    magma.Magma(EQ(), transform="auto", prior_mean=1),
    magma.Magma(EQ(), hyperparameters="individual"),
    magma.Magma("matern32", hyperparameters="individual", shrinkage=False),
    magma.MagmaClust(2, EQ()),
]


@pytest.mark.filterwarnings("ignore::magma.DataWarning", "ignore::magma.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:some forecasts overflow")
@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(st.sampled_from([0, 1, 2, "a", None]), CELLS, CELLS), max_size=12),
    model=st.sampled_from(MODELS),
)
def test_hostile_tables_end_in_finite_results_or_our_own_errors(rows, model):
    table = {name: [row[i] for row in rows] for i, name in enumerate(["ID", "Input", "Output"])}
    try:
        forecast = model.fit(table).predict(model.input_range_, table)
    except magma.DataError:
        return
    assert np.isfinite(model.log_likelihood_)
    results = np.array([forecast.mean, forecast.std, *forecast.interval()])
    assert np.isfinite(results).all() or (model.transform_ and not np.isnan(results).any())


@pytest.mark.parametrize("value", [2.0**53, -1.7e18])
def test_a_vast_constant_input_is_fitted(value):
    model = magma.Magma().fit({"ID": [0, 1], "Input": [value, value], "Output": [3.0, 5.0]})
    assert model.mean_process([value]).mean[0] == pytest.approx(4, abs=0.1)


def test_a_polars_forecast_joins_its_table():
    table = pl.from_pandas(TABLE).with_columns(
        pl.col("ID").cast(pl.String).cast(pl.Categorical),
        (pl.col("Input") * 4).cast(pl.Int32).cast(pl.Date),
    )
    frame = fit(table).predict(table).to_frame()
    assert frame.select("ID", "Input").equals(table.select("ID", "Input"))
    assert frame.schema["Input"] == pl.Date


def test_arrow_batches_and_dictionaries(expected):
    batch = pa.RecordBatch.from_pandas(TABLE.astype({"ID": "category"}))
    forecast = fit(batch).predict(batch)
    np.testing.assert_allclose(forecast.mean, expected)
    assert forecast.to_frame()["ID"].to_pylist() == TABLE["ID"].tolist()


def test_old_dates_a_date_as_text_and_a_constant_range():
    days = np.datetime64("1650-01-01") + (TABLE["Input"].to_numpy() * 4).astype(int)
    model = fit({"ID": TABLE["ID"], "Input": days, "Output": TABLE["Output"]})
    assert model.predict(np.datetime64("1650-01-05")).inputs[0] == np.datetime64("1650-01-05")
    model = fit(TABLE.assign(Input=START + pd.to_timedelta(TABLE["Input"], "D")))
    assert model.predict("2021-03-22").inputs[0] == np.datetime64("2021-03-22")
    assert fit(TABLE.assign(Input=3)).input_range_.tolist() == [3, 3]
