"""From a user's table, through a model and its file, and back."""

import datetime
import fractions
import io
import json
import subprocess
import sys
import warnings
import zipfile

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tables import curves

import magma
from magma._cli import main
from magma.baselines import LastValue, SingleTaskGP, SplineMeanGP

TRAIN = curves(24, (5, 9))
KEYS = ["Site", "Unit"]
PAIRED = TRAIN.assign(Site="s" + (TRAIN["ID"] // 4).astype(str), Unit=TRAIN["ID"] % 4)
PAIRED = PAIRED[[*KEYS, "Input", "Output"]]
LIBRARIES = [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas]


@pytest.fixture(scope="module")
def model():
    return magma.Magma("eq").fit(TRAIN)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def said(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(warning.message) for warning in caught]


def test_a_frame_of_forecasts_has_the_keys_and_the_index_of_at(model):
    at = TRAIN.sample(frac=1, random_state=0).astype({"ID": "Int16", "Input": "float32"})
    forecast, keys = model.predict(at), at[["ID", "Input"]].copy()
    at.iloc[0, 1] = 7.125
    pd.testing.assert_frame_equal(forecast.to_frame()[["ID", "Input"]], keys)
    assert_array_equal(at.assign(f=forecast.to_frame()["mean"])["f"], forecast.mean)
    pd.testing.assert_frame_equal(forecast.select(3).to_frame(), forecast.to_frame().query("ID==3"))
    assert model.mean_process(at).to_frame().index.equals(at.index)


def test_inputs_for_everyone_are_repeated_and_one_individual_assigns_back(model):
    at = pd.DataFrame({"Input": [3, 1]}, index=["b", "a"])
    forecast = model.predict(at, TRAIN.query("ID < 3"))
    assert forecast.to_frame()[["ID", "Input"]].T.values.tolist() == [
        [0, 0, 1, 1, 2, 2],
        [3, 1] * 3,
    ]
    assert_array_equal(at.assign(f=forecast.select(1).to_frame()["mean"])["f"], forecast.mean[2:4])


@pytest.mark.parametrize("make", LIBRARIES[1:])
def test_an_array_of_inputs_comes_back_in_the_frame_of_given(model, make):
    given = make(TRAIN.query("ID < 2").astype({"ID": "int8"}))
    frame = model.predict(pd.Series([1.0, 2.0]), given).to_frame()
    assert (type(frame), frame["ID"].to_numpy().dtype, len(frame)) == (type(given), np.int8, 4)


@pytest.mark.parametrize("make", LIBRARIES)
def test_an_empty_given_conditions_on_nothing(model, make):
    for each in (model, LastValue().fit(TRAIN)):
        assert_array_equal(each.predict([1, 2], make(TRAIN[:0])).mean, each.predict([1, 2]).mean)


def test_ids_that_match_nobody_get_one_warning(model):
    at, given = {"ID": [3, 70, 71, 71], "Input": [1] * 4}, TRAIN[:3].assign(ID=70)
    for each in (model, LastValue().fit(TRAIN)):
        (message,) = said(lambda each=each: each.predict(at, given))
        assert "an ID in `at` has no rows" in message
        assert "population's: 71 " in message
    assert len(said(lambda: model.predict({"ID": [71], "Input": [1]}, given))) == 1
    assert said(lambda: magma.evaluate(model, TRAIN, observed=0)) == []
    magma.Magma("eq").fit(curves(80)).save("m", include_data=False)
    with pytest.warns(magma.DataWarning, match="population's: 3.*saved with include_data=False"):
        magma.load("m").predict({"ID": [3], "Input": [1]})


@pytest.mark.parametrize("kind", [magma.Magma, LastValue, SingleTaskGP, SplineMeanGP])
@pytest.mark.parametrize("observed", [0, 0.6])
def test_several_id_columns_score_as_one(kind, observed):
    one = kind(*["eq"] * (kind is magma.Magma)).fit(TRAIN)
    two = kind(*["eq"] * (kind is magma.Magma)).fit(PAIRED, id_col=KEYS)
    expected, found = (
        magma.evaluate(*pair, observed=observed) for pair in ((one, TRAIN), (two, PAIRED))
    )
    assert_allclose(found.table["nlpd"], expected.table["nlpd"])
    assert found.table[KEYS].equals(PAIRED[KEYS].drop_duplicates(ignore_index=True))


@pytest.mark.parametrize("make", LIBRARIES)
def test_several_id_columns_are_saved_updated_and_drawn(model, make):
    magma.Magma("eq").fit(make(PAIRED), id_col=KEYS).save("m")
    loaded = magma.load("m")
    assert (loaded.id_col_, loaded.ids_[5]) == (KEYS, ("s1", 1))
    assert loaded.individual_parameters_["Unit"].to_numpy().tolist() == [0, 1, 2, 3] * 6
    forecast = loaded.predict([1, 2], make(PAIRED))
    assert_allclose(forecast.select(("s1", 1)).mean, model.predict([1, 2], TRAIN).select(5).mean)
    assert forecast.to_frame()["Unit"].to_numpy()[:4].tolist() == [0, 0, 1, 1]
    ax = magma.plot.forecast(forecast, given=make(PAIRED), model=loaded, id=("s1", 1))
    assert ax.get_title() == "Site s1, Unit 1"
    assert len(loaded.update(make(PAIRED[:2].assign(Unit=9))).ids_) == 25


def test_several_id_columns_and_clocks_pass_through_the_command(capsys):
    PAIRED.assign(Output=PAIRED["Output"].map("1:{:05.2f}".format)).to_csv("t.csv", index=False)
    flags = "--id-col Site --id-col Unit --kernel eq"
    assert main(f"evaluate t.csv --test t.csv --baselines {flags}".split()) == 0
    assert main(f"fit t.csv -o m {flags}".split()) == 0
    assert capsys.readouterr().err == ""
    assert main(["predict", "m", "--at", "1,2", "--id", "s1,1", "--plot", "p.png"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert table[KEYS].values.tolist() == [["s1", 1]] * 2
    assert table["mean"].str.fullmatch(r"1:\d\d\.\d+").all()
    loaded = magma.load("m")
    forecast = loaded.predict([1, 2])
    for ax in (magma.plot.forecast(forecast), magma.plot.mean_process(loaded)):
        assert ax.yaxis.get_major_formatter()(80, 0).startswith("1:20")
    assert_array_equal(forecast.log_density("1:20"), forecast.log_density(80))


def test_a_summary_holds_no_terminal_escape():
    name = "\x1b[2JTime"
    model = magma.Magma("eq").fit(TRAIN.rename(columns={"Output": name}), output_col=name)
    assert "\\x1b[2JTime against" in model.summary()


def test_update_warns_of_the_rows_that_it_already_has():
    model, twice = magma.Magma("eq").fit(TRAIN), TRAIN.iloc[[0, 0]].assign(Output=1.5)
    assert said(lambda: model.update(twice)) == []
    with pytest.warns(magma.DataWarning, match="already has 3 of these rows"):
        model.update(pd.concat([TRAIN[5:8], TRAIN[:2].assign(ID=80)]).astype({"ID": str}))


def test_whatever_saves_loads(tmp_path, monkeypatch):
    class Mine(magma.MagmaClust):
        def __init__(self, colour):
            super().__init__(1, "eq", tol=fractions.Fraction(1, 8), max_iter=np.int8(90))
            self.colour = colour

    class Day(datetime.date): ...

    monkeypatch.setenv("HOME", str(tmp_path))
    table = {**TRAIN, "ID": [Day(2020, 1, 1 + number) for number in TRAIN["ID"]]}
    model = Mine("red").fit(table)
    model.set_params(colour="blue").random_state = np.random.default_rng
    model.save("~/m")
    loaded = magma.load("~/m")
    assert repr(loaded) == (
        "MagmaClust(n_clusters=1, kernel='eq', tol=0.125, max_iter=90, random_state=None)"
    )
    assert_array_equal(loaded.predict(table).mean, model.predict(table).mean)


SCATTERED = curves(20, (4, 6), grid=None)
LONER = TRAIN[:3].assign(ID=50, Input=[2.01, 4.01, 6.01])


@pytest.mark.parametrize(
    ("mean_kernel", "table", "cause"),
    [
        ("matern12", SCATTERED, "rows, and sums at"),
        ("matern12", pd.concat([curves(80), LONER]), "3 of its nodes pool the rows of only one"),
        ("matern12", pd.concat([curves(80), LONER]).eval("Input = Input + 2000"), "3 of its nodes"),
        ("eq", curves(1, (90, 90)), "only one individual"),
        ("matern12", curves(80), None),
        ("eq", curves(80, grid=None), None),
    ],
)
def test_a_file_that_would_give_rows_away_gets_a_warning(mean_kernel, table, cause):
    model = magma.Magma("eq", mean_kernel, optimize=False).fit(table)
    assert said(lambda: model.save("m")) == []
    messages = said(lambda: model.save("m", include_data=False))
    assert ["include_data" in text and cause in text for text in messages] == [True] * bool(cause)


def test_the_warning_is_true_where_rows_are_their_own_nodes():
    with pytest.warns(magma.DataWarning, match="include_data"):
        magma.Magma("eq", "matern12").fit(SCATTERED).save("m", include_data=False)
    with zipfile.ZipFile("m") as archive:
        header = json.loads(archive.read("model.json"))
        saved = header["statistics"][0]["gram"]
        gram = np.frombuffer(archive.read(saved["array"])).reshape(saved["shape"])
    outputs = np.linalg.solve(gram[:-2, :-2], gram[:-2, -1]) + header["moments"]["mean"]
    assert_allclose(np.sort(outputs), np.sort(SCATTERED["Output"]))


@pytest.mark.parametrize("make", [*LIBRARIES, lambda table: table.to_dict("list")])
def test_a_frame_gets_the_doubts_of_a_file_about_kinds_of_row(make):
    events = pd.concat([TRAIN.assign(Event="50 m"), TRAIN.assign(Event="200 m")], ignore_index=True)
    with pytest.warns(magma.DataWarning, match="column 'Event'.*only the rows with Event=50 m"):
        magma.tidy_table(make(events))
    with pytest.warns(magma.DataWarning, match="'MDV' marks 2 of.*only the rows with MDV=0"):
        magma.tidy_table(make(TRAIN.assign(MDV=(TRAIN.index < 2) * 1)))
    for clean in (events.assign(Event="50 m", C=[[1]] * len(events)), TRAIN.assign(MDV=0)):
        assert said(lambda clean=clean: magma.tidy_table(make(clean))) == []


def test_help_and_the_version_need_no_heavy_library():
    code = (
        "import os, sys; os.environ.pop('MAGMA_ISA', None); from magma._cli import main\n"
        "main(['--version']); main(['--help']); main(['fit', '--help'])\n"
        "print({'scipy', 'numpy', 'pandas', 'sklearn'} & set(sys.modules))\n"
        "from magma import *; print('sklearn' in sys.modules)"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert [lines[0], *lines[-2:]] == [f"magma {magma.__version__}", "set()", "False"]
