"""Several outputs as a user meets them: tables in, mappings out, scores, files and pictures."""

import json
import pickle
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense_joint import NAMES, related, widened
from numpy.testing import assert_allclose, assert_array_equal

import magma
from magma import DataError, DataWarning
from magma._cli import main
from magma._model import limits
from magma._storage import archive

LONG = related(20)[["ID", "Input", "Test", "Output", "Dose", "Arm"]]
LONG = LONG.drop_duplicates(["ID", "Input", "Test"], ignore_index=True)
WIDE = widened(LONG, "Dose", "Arm")
NEW = related(3, 100, seed=1).drop_duplicates(["ID", "Input", "Test"])[list(LONG)]
NEW_WIDE = widened(NEW, "Dose", "Arm")
AT = [2.0, 5.5, 9.0]


def quick(**arguments):
    return magma.Magma("matern32 + constant", n_threads=1, **arguments)


@pytest.fixture(scope="module")
def model():
    return quick().fit(WIDE, output_col=NAMES)


def means(forecasts):
    return np.array([forecast.mean for forecast in forecasts.values()])


def test_every_shape_and_library_gives_the_same_model(model, tmp_path):
    expected = means(model.predict(AT, NEW_WIDE))
    WIDE.to_csv(tmp_path / "wide.csv", index=False, sep=";", decimal=",")
    NEW_WIDE.to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",")
    LONG.to_csv(tmp_path / "long.csv", index=False)
    routes = [
        (LONG.sample(frac=1, random_state=0), NEW, {"output_id_col": "Test"}),
        (pl.from_pandas(LONG), pl.from_pandas(NEW), {"output_id_col": "Test"}),
        (WIDE.set_index(["ID", "Input"]), NEW_WIDE.to_dict("list"), {"output_col": NAMES}),
        (tmp_path / "wide.csv", tmp_path / "new.csv", {"output_col": np.array(NAMES)}),
    ]
    for train, given, columns in routes:
        forecasts = quick().fit(train, **columns).predict(AT, given)
        assert list(forecasts) == NAMES
        assert_allclose(means(forecasts), expected, 1e-6)
        assert len(forecasts.to_frame()) == expected.size
    from_file = quick().fit(tmp_path / "long.csv", output_id_col="Test")
    assert_allclose(from_file.mean_process(AT)["b"].mean, model.mean_process(AT)["b"].mean, 1e-4)


def test_units_and_the_order_of_the_outputs_change_nothing(model):
    def other(table):
        days = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["Input"] * 10, "D").dt.round("s")
        return table.assign(Input=days, a=table.get("a", 0) * 1000 + 5)

    at = pd.DataFrame({"ID": 100, "Input": AT})
    changed = quick().fit(other(WIDE), output_col=NAMES[::-1])
    found, expected = changed.predict(other(at), other(NEW_WIDE)), model.predict(at, NEW_WIDE)
    assert_allclose((found["a"].mean - 5) / 1000, expected["a"].mean, 1e-4)
    assert_allclose(found["c"].std, expected["c"].std, 1e-3)


def test_an_output_that_was_never_given_is_estimated_from_the_others(model):
    given = NEW_WIDE.query("ID == 100")
    with_others = model.predict(AT, given[["Input", "a", "c"]])["b"]
    assert with_others.ids.tolist() == [None] * 3
    assert (with_others.std < 0.7 * model.predict(AT)["b"].std).all()
    assert_array_equal(model.predict(AT, given.assign(b=np.nan))["b"].mean, with_others.mean)
    with pytest.raises(DataError, match=r"no column 'b' \(did you mean 'B '"):
        model.predict(AT, given.rename(columns={"b": "B "}))
    with pytest.warns(DataWarning, match="`given` is unused"):
        model.predict(AT, given[["ID", "Input"]].assign(a=np.nan))


def test_the_mapping_and_its_table(model):
    at = pd.DataFrame({"ID": [101, 2, 101], "Input": [3.0, 4.0, 1.0]})
    forecasts = model.predict(at, NEW_WIDE)
    assert repr(forecasts) == "<Forecasts of 'a', 'b', 'c': 3 points for 2 individuals>"
    table = forecasts.to_frame(0.8)
    assert list(table) == ["ID", "Input", "output", "mean", "std", "lower", "upper"]
    own = table[table["output"] == "b"].drop(columns="output").reset_index(drop=True)
    pd.testing.assert_frame_equal(own, forecasts["b"].to_frame(0.8))
    assert_array_equal(forecasts["b"].select(101).mean, forecasts["b"].mean[[0, 2]])
    assert len(model.predict(AT, NEW_WIDE)["b"].slope()) == 6
    with pytest.raises(KeyError, match="no output 'd', only 'a', 'b', 'c'"):
        forecasts["d"]
    assert_array_equal(
        means(pickle.loads(pickle.dumps(model)).predict(at, NEW_WIDE)), means(forecasts)
    )


def test_joint_draws_have_the_joint_covariance(model):
    at = pd.DataFrame({"ID": [999, 2, 999, 999], "Input": [3.0, 4.0, 1.0, 3.0]})
    forecasts = model.predict(at)
    draws = np.hstack([each[:, [0, 2, 3]] for each in forecasts.sample(20_000, 0).values()])
    request = forecasts["a"]._blend.members[0].source.request
    with model._workers() as workers:
        ((_, (found,)),) = request.covariances(np.array([1]), [0, 1, 2], workers)
    spread = np.sqrt(found.variance)
    assert np.abs(found.covariance / np.outer(spread, spread))[:3, 3:].max() > 0.2
    assert_allclose((draws.mean(axis=0) - found.mean) / spread, 0, 0, 0.03)
    assert_allclose((np.cov(draws.T) - found.covariance) / np.outer(spread, spread), 0, 0, 0.04)

    curves = model.mean_process(AT)
    draws = curves.sample(20_000, 0)
    assert np.corrcoef(draws["a"][:, 0], draws["b"][:, 0])[0, 1] > 0.3
    assert_allclose(np.quantile(draws["b"], 0.9, axis=0), curves["b"].quantile(0.9), 2e-3)


def test_a_blend_gains_from_the_other_outputs_and_draws_its_own_distributions(tmp_path):
    blend = magma.AutoMagma(n_threads=1).fit(WIDE, output_col=["a", "b"])
    assert list(blend.weights_) == ["a", "b"]
    forecasts = blend.predict(AT, NEW_WIDE.query("ID == 100")[["Input", "a"]])
    assert (forecasts["b"].std < 0.85 * blend.predict(AT)["b"].std).all()
    for name, draws in forecasts.sample(4000, 0).items():
        below = (draws < forecasts[name].quantile(0.2)).mean(axis=0)
        assert_allclose(below, 0.2, 0, 0.025)
    blend.save(tmp_path / "blend")
    loaded = magma.load(tmp_path / "blend")
    assert loaded.summary() == blend.summary()
    assert_array_equal(*(means(each.update(NEW_WIDE).predict(AT)) for each in (loaded, blend)))
    assert 0.7 < blend.residuals()["z"].std() < 1.3


def test_correlations_and_attributes(model):
    table = model.correlations([1, 9]).set_index(["Input", "output"])
    assert_allclose(table.loc[1], table.loc[1].T)
    assert_array_equal(np.diag(table.loc[9]), 1)
    assert table.loc[(1, "a"), "b"] > 0.5
    assert len(model.correlations()) == 3
    assert "Correlations of the curves along Input" in model.summary()
    assert "Output c" in model.summary()
    assert "Correlations of the outputs" in model._repr_html_()
    assert model.output_col_ == NAMES
    assert model.output_id_col_ is None
    assert model.ids_.tolist() == list(range(20))
    alone = quick().fit(WIDE.dropna(subset="b"), output_col="b")
    assert model.kernel_["b"] == alone.kernel_
    pd.testing.assert_frame_equal(model.training_data(), WIDE[["ID", "Input", *NAMES]])
    with pytest.raises(ValueError, match="has the one output 'b'"):
        alone.correlations()
    refitted = quick().fit(WIDE, output_col=["a"]).fit(LONG.query("Test == 'b'"))
    assert isinstance(refitted.predict(AT), magma.Forecast)


def test_an_output_may_have_the_name_of_a_result():
    names = ["output", "value", "mean"]
    model = quick().fit(WIDE.rename(columns=dict(zip(NAMES, names, strict=True))), output_col=names)
    residuals = model.residuals()
    assert list(residuals) == ["ID", "Input", "output", "value", "mean", "std", "z"]
    assert residuals.notna().all(axis=None)
    assert list(model.correlations()) == ["Input", "output", "with_output", "value", "mean"]


def test_an_individual_is_known_by_the_rows_of_any_output():
    table = WIDE.assign(Site=WIDE["ID"] % 3)
    table.loc[table["Site"] == 0, "c"] = np.nan
    roles = {"covariate_cols": ["Site", "Dose"], "categorical_cols": "Site"}
    model = quick().fit(table, output_col=NAMES, **roles)
    assert model.effects_["output"].tolist() == [*"aaabbbcc"]
    given = NEW_WIDE.query("ID == 100").assign(Site=2, c=np.nan)
    at = pd.DataFrame({"ID": 100, "Input": AT})
    stated = model.predict(at.assign(Site=2, Dose=0.0), given)
    assert_array_equal(means(model.predict(at, given)), means(stated))
    with pytest.raises(DataError, match=r"for the output 'c': .*'Site'"):
        model.predict(at, given.assign(Site=0))


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (WIDE, {"output_col": []}, "a column's name or a list"),
        (WIDE, {"output_col": ["a", "a"]}, "'a' twice"),
        (WIDE, {"output_col": ["a", "d"]}, "no column 'd'"),
        (WIDE, {"output_col": ["a", "Input"]}, "must be different columns"),
        (WIDE, {"output_col": ["a", "Dose"], "covariate_cols": "Dose"}, "no other role"),
        (WIDE, {"output_col": NAMES, "output_id_col": "Arm"}, "but not both"),
        (WIDE.assign(b=np.nan), {"output_col": NAMES}, "'b' has no values"),
        (WIDE.assign(b=WIDE["b"].mask(WIDE.index == 7, np.inf)), {"output_col": NAMES}, "row 7"),
        (LONG, {"output_id_col": "Output"}, "no other role"),
        (LONG.assign(Test=LONG.index % 65), {"output_id_col": "Test"}, "65 outputs.*limit is 64"),
        (
            LONG.assign(Arm=LONG["Arm"].where(LONG["Test"] != "b", 0)),
            {"output_id_col": "Test", "group_col": "Arm"},
            "individual 1 has both 0 and 1 in 'Arm'",
        ),
    ],
)
def test_a_table_that_cannot_be_used_is_refused_by_name(table, columns, message):
    with pytest.raises(DataError, match=message):
        quick().fit(table, **columns)


def test_what_goes_wrong_with_one_output_names_it():
    with pytest.raises(DataError, match=r"for the output 'a': .*needs positive outputs"):
        quick(transform="log").fit(WIDE.assign(a=-WIDE["a"]), output_col=NAMES)
    with pytest.raises(DataError, match="transform has a value for 'd'"):
        quick(transform={"d": "log"}).fit(WIDE, output_col=NAMES)
    with pytest.raises(DataError, match="for the output 'b': it is binary"):
        magma.AutoMagma().fit(WIDE.assign(b=WIDE["ID"] % 2), output_col=NAMES)
    with pytest.warns(DataWarning, match="dropped 1 of .* in 'Test'; the first is row 3"):
        model = quick().fit(
            LONG.assign(Test=LONG["Test"].mask(LONG.index == 3)), output_id_col="Test"
        )
    with pytest.raises(DataError, match="'d' in row 0, which is not among the model's outputs"):
        model.predict(AT, NEW.assign(Test="d"))


def test_limits_are_met_before_any_fit(monkeypatch):
    monkeypatch.setattr(magma.Magma, "_learn", None)
    inputs = np.arange(5001.0)
    with pytest.raises(DataError, match="individual 7 has 10,002 points of all the outputs"):
        quick().fit(
            {"ID": [7] * 5001, "Input": inputs, "a": np.sin(inputs), "b": np.cos(inputs)},
            output_col=["a", "b"],
        )
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 20)))
    with pytest.raises(DataError, match="mean processes, with 2,000 columns in all, would take"):
        quick().fit(
            table.assign(ID=table.index // 100, Input=table.index % 100), output_col=[*table]
        )


def test_sixty_four_outputs():
    random = np.random.default_rng(0)
    levels = random.normal(size=(30, 1)).repeat(2, axis=0)
    table = pd.DataFrame(levels + random.normal(0, 0.5, (60, 64)))
    table = table.assign(ID=table.index // 2, Input=table.index % 2)
    model = magma.Magma("constant", n_threads=1).fit(table[:50], output_col=[*range(64)])
    found = model.predict([0, 1], table[50:].drop(columns=0))[0]
    assert np.mean((found.mean - levels[50:, 0]) ** 2) < 0.15


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_scores_are_by_output(shape):
    table, new, columns = WIDE, NEW_WIDE, {"output_col": NAMES}
    if shape == "long":
        table, new, columns = LONG, NEW, {"output_id_col": "Test"}
    model = quick().fit(table, **columns)
    scores = magma.evaluate(model, new, observed=2)
    is_early = new.groupby("ID")["Input"].rank("dense") <= 2
    later = NEW[NEW.groupby("ID")["Input"].rank("dense") > 2].query("Test == 'b'")
    forecast = model.predict(later[["ID", "Input"]], new[is_early])["b"]
    errors = ((later["Output"] - forecast.mean) ** 2).groupby(later["ID"]).mean()
    assert scores["b"].mse == pytest.approx(errors.mean())
    assert model.score(new) == pytest.approx(
        -np.mean([each.nlpd for each in magma.evaluate(model, new).values()])
    )
    renamed = magma.evaluate(model, new.rename(columns={"ID": "Who"}), observed=2, id_col="Who")
    assert renamed["b"].mse == scores["b"].mse

    folds = magma.cross_validate(quick(), table, 2, **columns)
    assert list(folds) == NAMES
    first = magma.evaluate(folds["c"].parts[0].model, table[table["ID"] % 2 == 0])
    assert folds["c"].splits["mse"][0] == pytest.approx(first["c"].mse)
    future = magma.backtest(model, table, 5)
    assert future["a"].held_out["Input"].min() > 5


def test_a_saved_model_is_the_same(tmp_path):
    arguments = {"transform": {"b": "log"}, "prior_mean": {"a": lambda t: 10 + 0 * t}}
    model = quick(**arguments).fit(LONG, output_id_col="Test", group_col="Arm")
    at = pd.DataFrame({"ID": [100, 2], "Input": 4.0})
    model.save(tmp_path / "first")
    loaded = magma.load(tmp_path / "first", prior_mean=arguments["prior_mean"])
    assert_array_equal(means(loaded.predict(at, NEW)), means(model.predict(at, NEW)))
    assert loaded.transform == {"a": None, "b": "log", "c": None}
    loaded.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()

    with pytest.warns(DataWarning, match="does not hide"):
        model.save(tmp_path / "bare", include_data=False)
    bare = magma.load(tmp_path / "bare", prior_mean=arguments["prior_mean"]["a"])
    assert_array_equal(means(bare.predict(AT, NEW)), means(model.predict(AT, NEW)))
    assert bare.training_data() is None
    with pytest.raises(DataError, match="needs its training rows to be updated"):
        bare.update(NEW)


def test_a_file_from_a_machine_that_pivots_otherwise_or_a_damaged_one(model, tmp_path):
    model.save(tmp_path / "model")
    content = archive.read_archive(tmp_path / "model")
    (joint,) = content["outputs"]["joints"]
    (gram,), ((factor, *_),) = joint["grams"], joint["factors"]
    size = factor.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    factor[:], gram[:, :size] = factor @ rotation, gram[:, :size] @ rotation
    gram[:size] = rotation.T @ gram[:size]
    archive.write_archive(tmp_path / "rotated", content)
    found = magma.load(tmp_path / "rotated").predict(AT, NEW_WIDE)
    assert_allclose(means(found), means(model.predict(AT, NEW_WIDE)), 1e-7)

    joint["noise"][0, 1] = joint["noise"][1, 0] = 2
    archive.write_archive(tmp_path / "damaged", content)
    with pytest.raises(DataError, match="damaged"):
        magma.load(tmp_path / "damaged")


def test_each_output_is_drawn_in_a_panel(model):
    matplotlib.use("agg")
    forecasts = model.predict(np.linspace(0, 10, 9), NEW_WIDE)
    axes = magma.plot.forecast(forecasts, given=NEW_WIDE, model=model, id=101)
    assert [ax.get_ylabel() for ax in axes] == NAMES
    drawn = next(line for line in axes[2].lines if line.get_label() == "forecast")
    assert_array_equal(drawn.get_ydata(), forecasts["c"].select(101).mean)
    assert magma.plot.forecast(forecasts["b"], given=NEW_WIDE, model=model).get_ylabel() == "b"
    long = quick().fit(LONG, output_id_col="Test")
    assert [ax.get_ylabel() for ax in magma.plot.mean_process(long)] == NAMES
    assert [ax.get_ylabel() for ax in magma.plot.centiles(model, id=0)] == NAMES
    with pytest.raises(ValueError, match="axes for each of the 3 outputs"):
        magma.plot.data(model, ax=axes[0])
    plt.close("all")


@pytest.mark.parametrize("flags", ["--output-col a --output-cols b c", "--output-id-col Test"])
def test_the_command_line(flags, model, tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    train, new = (LONG, NEW) if "Test" in flags else (WIDE, NEW_WIDE)
    train.to_csv("train.csv", index=False)
    new.to_csv("new.csv", index=False)
    kernel = "--kernel matern32+constant --threads 1"
    assert "Correlations" in run(f"fit {flags} train.csv -o model.magma {kernel}")
    run("predict model.magma --given new.csv --at 2,5.5,9 --centiles 50 -o out.csv --plot out.png")
    found = pd.read_csv("out.csv")
    assert_allclose(found["mean"], means(model.predict(AT, NEW_WIDE)).ravel(), 1e-4)
    assert_allclose(found["centile_50"], found["mean"])
    assert Path("out.png").stat().st_size > 0
    assert len(run("predict model.magma --at new.csv --given new.csv").splitlines()) == 1 + 3 * len(
        new
    )
    assert "takes a value of one output" in run("predict model.magma --at 2 --cdf 3", 2)

    report = json.loads(run(f"evaluate train.csv {flags} --test new.csv --json {kernel}"))
    assert report["outputs"]["b"]["mse"] == pytest.approx(
        magma.evaluate(model, NEW_WIDE)["b"].mse, 1e-3
    )
    assert "Output c\nmodel" in run(f"evaluate train.csv {flags} --folds 2 {kernel}")
    assert "several outputs" in run(f"evaluate train.csv {flags} --baselines", 2)
    assert "several outputs" in run(f"fit train.csv {flags} -o m.magma --clusters 2", 2)
