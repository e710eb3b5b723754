"""What the training table decided of a column holds for `at`, `given`, `update` and `evaluate`."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from tables import curves

import magma
import magma.distributed
from magma import DataError, DataWarning, Magma
from magma._cli import main
from magma.baselines import LastValue, SplineMeanGP

BASE = curves(12, (4, 6))
TRIAL = BASE.assign(Arm=BASE["ID"] % 2 + 1.0, Output=BASE["Output"] + 5 * (BASE["ID"] % 2))
ARMS = {"Arm": {1: "placebo", 2: "drug"}}
AT = pd.DataFrame({"ID": [100.0, 101.0], "Input": 5.0, "Arm": [1.0, 2.0]})

pytestmark = pytest.mark.filterwarnings("ignore:2 IDs in `at` have no rows")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(data, **roles):
    """By way of a file, which must keep all that the model knows."""
    Magma("eq", n_threads=1).fit(data, **roles).save("model")
    return magma.load("model")


@pytest.mark.parametrize("role", ["group_col", "covariate_cols"])
@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_serve_every_later_table(role, write):
    write(TRIAL, "trial", variable_value_labels=ARMS)
    write(AT, "same", variable_value_labels=ARMS)
    write(
        AT.assign(Arm=[2.0, 1.0]), "other", variable_value_labels={"Arm": {2: "placebo", 1: "drug"}}
    )
    write(AT, "bare")
    AT.to_csv("at.csv", index=False)
    words = AT.assign(Arm=["placebo", "drug"])
    for model in (
        fitted("trial", **{role: "Arm"}),
        fitted(magma.read_table("trial", input_col="Input", output_col="Output"), **{role: "Arm"}),
    ):
        expected = model.predict(words).mean
        assert expected[1] > expected[0] + 3
        for at in ("same", "other", "bare", "at.csv", AT, pl.from_pandas(AT)):
            assert_array_equal(model.predict(at).mean, expected)
        assert magma.evaluate(model, TRIAL).mse == magma.evaluate(model, "trial").mse
        model.update(AT.assign(Output=20.0))
        assert set(model.training_data()["Arm"]) == {"placebo", "drug"}


@pytest.mark.parametrize("role", ["group_col", "covariate_cols"])
def test_a_model_that_learned_from_codes_passes_over_later_labels(role):
    labels = ARMS | {"ID": {number: f"P{number}" for number in range(12)}}
    pyreadstat.write_sav(TRIAL, "t.sav", variable_value_labels=labels)
    model = fitted(TRIAL, **{role: "Arm"})
    assert_array_equal(model.predict("t.sav").mean, model.predict(TRIAL).mean)


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["12h", "24h"], pd.to_timedelta(["12h", "24h"])),
        (["2020Q1", "2020Q2"], pd.to_datetime(["2020-01-01", "2020-04-01"])),
        (["0.1", "0.3"], np.array([0.1, 0.3], np.float32)),
    ],
    ids=["durations", "dates", "single precision"],
)
def test_a_group_is_found_whichever_type_its_reader_gave_it(texts, values):
    BASE.assign(Arm=np.array(texts)[BASE["ID"] % 2]).to_csv("t.csv", index=False)
    typed = BASE.assign(Arm=np.asarray(values)[BASE["ID"] % 2])
    for data in ("t.csv", typed):
        model = fitted(data, group_col="Arm")
        assert_array_equal(model.predict("t.csv").mean, model.predict(typed).mean)


def test_labelled_ids_are_found_in_at_and_are_not_saved_without_the_data(tmp_path):
    names = {number: f"Patient{number}" for number in range(12)}
    pyreadstat.write_sav(BASE, "t.sav", variable_value_labels={"ID": names})
    model = fitted("t.sav")
    assert model.predict("t.sav").ids.tolist() == BASE["ID"].map(names).tolist()
    with pytest.warns(DataWarning, match="does not hide"):
        model.save("pooled", include_data=False)
    assert b"Patient" not in (tmp_path / "pooled").read_bytes()


def test_answers_that_are_coded_1_and_2_are_read_by_their_labels():
    table = BASE.assign(Output=np.where(BASE.index % 4 == 0, 1.0, 2.0))
    pyreadstat.write_sav(table, "t.sav", variable_value_labels={"Output": {1: "yes", 2: "no"}})
    model = Magma("constant", likelihood="bernoulli").fit("t.sav")
    assert model.mean_process([5]).mean[0] < 0.5
    assert_array_equal(model.predict([5], table).mean, model.predict([5], "t.sav").mean)


@pytest.mark.parametrize("source", ["option", "flag", "declared", "declared range"])
def test_missing_codes_serve_every_later_table(source):
    coded = BASE.assign(Output=BASE["Output"].mask(BASE.index == 2, -99))
    coded.to_csv("t.csv", index=False)
    if source == "flag":
        assert main(["fit", "t.csv", "--missing", "-99", "--kernel", "eq", "-o", "model"]) == 0
        model = magma.load("model")
    else:
        codes = [{"lo": -100, "hi": -90}] if source == "declared range" else [-99]
        pyreadstat.write_sav(coded, "t.sav", missing_ranges={"Output": codes})
        with pytest.warns(DataWarning, match="dropped 1 of"):
            model = fitted(
                magma.read_table("t.csv", missing=-99) if source == "option" else "t.sav"
            )
    expected = model.predict([3], BASE.drop(2)).mean
    for given in (coded, "t.csv", pl.from_pandas(coded), coded.astype({"Output": str})):
        with pytest.warns(DataWarning, match="dropped 1 of"):
            assert_allclose(model.predict([3], given).mean, expected)
    with pytest.warns(DataWarning, match="dropped 1 of"):
        model.update(coded.assign(ID=coded["ID"] + 100))
    assert model.training_data()["Output"].min() > 0


def test_codes_are_forgotten_once_the_column_has_been_changed():
    BASE.to_csv("t.csv", index=False)
    table = magma.read_table("t.csv", missing={"Output": 0})
    model = fitted(table.assign(Output=table["Output"] - 20))
    given = {"ID": [50, 50], "Input": [1, 2], "Output": [0.0, 1.0]}
    assert len(model.update(given).training_data()) == len(BASE) + 2


TEXTS = {
    # The training inputs, one of them that would be read otherwise by itself, and its value.
    "m:ss": (["1:30", "2:30", "3:30.5", "4:30"], "2:30", pd.Timedelta(seconds=150)),
    "dmy": (["03/04/2020", "04/04/2020", "13/04/2020", "14/04/2020"], "03/04/2020", "2020-04-03"),
    "mdy": (["03/04/2020", "03/05/2020", "03/13/2020", "03/14/2020"], "03/04/2020", "2020-03-04"),
    "commas": (["1,250", "1,375", "1,5", "2,125"], "1,250", 1.25),
    "signs": (["Day-2", "Day-1", "Day0", "Day1"], "Day-1", -1),
}


def written(texts):
    """Each of four partitions then has one of the texts alone."""
    table = curves(10, (4, 4)).assign(Input=np.tile(texts, 10))
    return table.sort_values("Input", kind="stable", ignore_index=True)


@pytest.mark.parametrize("kind", TEXTS)
def test_text_is_read_as_it_was_in_training(kind, capsys):
    texts, text, value = TEXTS[kind]
    written(texts).to_csv("t.csv", index=False, sep=";")
    pd.DataFrame({"Input": [text]}).to_csv("at.csv", index=False, sep=";")
    for model in (fitted(written(texts)), fitted("t.csv")):
        expected = model.predict([value]).mean
        for at in ([text], {"Input": [text]}, "at.csv"):
            assert_array_equal(model.predict(at).mean, expected)
    if kind != "commas":
        assert main(["predict", "model", "--at", text]) == 0
        assert float(capsys.readouterr().out.split()[1].split(",")[-4]) == expected[0]
    assert len(magma.backtest(LastValue(), written(texts), [text]).held_out) in (20, 30)


@pytest.mark.parametrize("kind", ["m:ss", "dmy", "mdy", "commas"])
def test_each_partition_is_read_as_in_the_whole_table(kind):
    table = written(TEXTS[kind][0])
    expected = Magma("eq", optimize=False).fit(table)
    with dask.config.set(scheduler="sync"):
        model = magma.distributed.fit(Magma("eq", optimize=False), dd.from_pandas(table, 4))
    assert_array_equal(model.input_range_, expected.input_range_)
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_)


@pytest.mark.parametrize("kind", ["m:ss", "dmy", "commas"])
def test_each_partition_of_a_forecast_is_read_as_in_the_whole_table(kind):
    table = written(TEXTS[kind][0])
    model = fitted(magma.tidy_table(table).to_dict("list"))  # It has seen no text.
    lazy = dd.from_pandas(table, 4)
    for given, lazy_given in ((None, None), (table, lazy)):
        with dask.config.set(scheduler="sync"):
            found = magma.distributed.predict(model, lazy, lazy_given).compute().sort_index()
        assert found["Input"].tolist() == table["Input"].tolist()
        assert_allclose(found["mean"], model.predict(table, given).mean)


def test_partitions_that_disagree_on_the_order_of_dates_are_refused():
    table = written(["03/04/2020", "04/13/2020", "13/04/2020", "14/04/2020"])
    with pytest.raises(DataError, match="'Input' has the day first in some dates"):
        magma.distributed.fit(Magma("eq"), dd.from_pandas(table, 4))


@pytest.mark.parametrize("first", ["1021-03-25", "1700-03-25", "2021-03-25"])
def test_nanosecond_dates_far_from_the_first_do_not_wrap(first):
    dates = (pd.Timestamp("2021-03-25") + pd.to_timedelta(BASE["Input"], "D")).astype("M8[us]")
    table = BASE.assign(Input=dates.mask(BASE.index == 0, np.datetime64(first, "us")))
    schema = Magma("eq", optimize=False).fit(table)._schema
    at = np.array(["1680-01-01", "2021-03-26T12:00", "2260-01-01"], "M8[us]")
    assert_allclose(schema.targets(at.astype("M8[ns]")).x, schema.targets(at).x, rtol=1e-15)


@pytest.mark.parametrize(
    "model", [Magma("eq"), magma.MagmaClust(1, "eq"), LastValue(), SplineMeanGP(n_basis=4)]
)
def test_one_individuals_given_needs_no_id(model):
    model.fit(BASE)
    rows = curves(1, (5, 5), grid=None, seed=3, first_id=100)
    bare = rows.drop(columns="ID")
    bare.to_csv("given.csv", index=False)
    expected = model.predict([2, 8], rows).mean
    for given in (bare, bare.to_dict("list"), pl.from_pandas(bare), "given.csv"):
        forecast = model.predict([2, 8], given)
        assert_allclose(forecast.mean, expected)
        assert list(forecast.to_frame().columns)[:2] == ["Input", "mean"]
        assert_allclose(model.predict({"ID": [100, 100], "Input": [2, 8]}, given).mean, expected)
    with pytest.raises(DataError, match="one individual's, but `at` has 2 IDs"):
        model.predict({"ID": [1, 2], "Input": [2, 8]}, bare)


def test_given_without_an_id_lends_its_covariates_and_its_group(capsys):
    table = TRIAL.assign(Age=TRIAL["ID"] % 5)
    model = fitted(table, covariate_cols="Age", group_col="Arm")
    rows = table[table["ID"] == 3].assign(ID=100, Input=lambda t: np.arange(len(t)))
    expected = model.predict([9], rows).mean
    assert_allclose(model.predict([9], rows.drop(columns="ID")).mean, expected)
    rows.drop(columns="ID").to_csv("given.csv", index=False)
    assert main(["predict", "model", "--given", "given.csv", "--at", "9"]) == 0
    assert float(capsys.readouterr().out.split()[1].split(",")[1]) == pytest.approx(expected[0])


def test_a_plot_draws_a_given_without_an_id():
    given = {"Input": [1, 2, 3], "Output": [20, 21, 23]}
    axes = Figure().add_subplot()
    magma.plot.forecast(fitted(BASE).predict([4, 5], given), given=given, ax=axes)
    drawn = [np.asarray(each.get_offsets()).tolist() for each in axes.collections]
    drawn += [line.get_xydata().tolist() for line in axes.lines]
    assert [[1, 20], [2, 21], [3, 23]] in drawn


def test_many_individuals_are_not_pooled_for_want_of_an_id():
    model = fitted(BASE)
    with pytest.raises(DataError, match="did you mean 'id'"):
        model.predict([2], BASE.rename(columns={"ID": "id"}))
    with pytest.raises(DataError, match="its inputs repeat, and 'Subject' changes"):
        model.predict([2], BASE.rename(columns={"ID": "Subject"}))
    with pytest.warns(DataWarning, match="one individual's, though 'Subject' changes"):
        model.predict([2], curves(grid=None).rename(columns={"ID": "Subject"}))
    with pytest.warns(DataWarning, match="one individual's, though their inputs repeat"):
        model.predict([2], BASE.drop(columns="ID"))
    with pytest.raises(DataError, match="no column 'ID'"):
        model.update(BASE.drop(columns="ID"))
