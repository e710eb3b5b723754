"""Scoring in one call agrees with fitting and forecasting by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import magma
from magma.baselines import LastValue, SingleTaskGP, SplineMeanGP

SCORES = ["mse", "coverage", "nlpd", "crps"]
DATA = magma.simulate(12, 9, grid="common", grid_size=9, variance=4, noise_variance=0.25).data
MODELS = [
    magma.Magma("eq", "matern52"),
    magma.MagmaClust(1, "eq", "matern52"),
    magma.AutoMagma(),
    SplineMeanGP(n_basis=4),
    SingleTaskGP(),
    LastValue(),
]


def by_hand(forecast, rows):
    y, (lower, upper) = rows["Output"].to_numpy(), forecast.interval()
    losses = [(y - forecast.mean) ** 2, (lower <= y) & (y <= upper), -forecast.log_density(y)]
    table = pd.DataFrame(dict(zip(SCORES, [*losses, forecast.crps(y)], strict=True)))
    return table.groupby(rows["ID"].to_numpy()).mean()


def figures(result):
    return [getattr(result, name) for name in SCORES]


def fresh(model):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_cross_validation_holds_out_individuals(model):
    before, expected = pickle.dumps(model), []
    result = magma.cross_validate(model, DATA, 2, observed=6)
    for fold in range(2):
        is_held = (DATA["ID"] - 1) % 2 == fold
        given, later = DATA[is_held].groupby("ID").head(6), DATA[is_held].groupby("ID").tail(3)
        expected.append(by_hand(fresh(model).fit(DATA[~is_held]).predict(later, given), later))
    assert_allclose(result.table[SCORES], pd.concat(expected))
    assert_allclose(result.splits[SCORES], [each.mean() for each in expected])
    assert_allclose(figures(result), pd.concat(expected).mean())
    assert result.table["fold"].tolist() == [0] * 6 + [1] * 6
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_backtest_holds_out_the_future(model):
    data = DATA[(DATA["ID"] > 2) | (DATA["Input"] < 7)]  # two stop between the cutoffs
    result, expected = magma.backtest(model, data, [5, 7.5]), []
    for cutoff in (5, 7.5):
        past, future = data[data["Input"] <= cutoff], data[data["Input"] > cutoff]
        expected.append(by_hand(fresh(model).fit(past).predict(future), future))
    assert_allclose(result.table[SCORES], pd.concat(expected))
    assert_allclose(figures(result), pd.concat(expected).mean())
    sizes = result.splits[["cutoff", "n_individuals", "n_forecast"]]
    assert sizes.to_numpy().tolist() == [[5, 12, 42], [7.5, 10, 20]]
    assert not hasattr(model, "id_col_")


def test_a_fitted_model_lends_its_names_and_keeps_its_fit_and_its_generator():
    table, random = DATA.rename(columns={"Input": "Age"}), np.random.default_rng(0)
    model = magma.Magma("eq", n_restarts=1, random_state=random).fit(table[:27], input_col="Age")
    kernel, state = model.kernel_, random.bit_generator.state
    result = magma.cross_validate(model, table)
    assert (model.kernel_, random.bit_generator.state) == (kernel, state)
    assert [len(part.model.ids_) for part in result.parts] == [8, 8, 8]


def test_a_file_and_shuffled_rows_give_the_same_folds(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    expected = magma.cross_validate(LastValue(), DATA).splits[SCORES]
    for data in (tmp_path / "data.csv", DATA.sample(frac=1, random_state=0)):
        assert_allclose(magma.cross_validate(LastValue(), data).splits[SCORES], expected)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda t: t.set_index("Tag")])
def test_other_columns_and_arguments_reach_the_model_with_their_own_rows(kind):
    seen = []

    class Spy(LastValue):
        def fit(self, data, *, tag_col, **names):
            seen.append(data[[tag_col, "Output"]])
            return super().fit(data, **names)

        def predict(self, at, given=None):
            seen.extend([] if given is None else [given[["Tag", "Output"]]])
            assert list(at) == ["ID", "Input", "Tag"]
            return super().predict(at, given)

    table = DATA.assign(Input=DATA["Input"] // 2, Tag=-DATA["Output"])  # with repeated inputs
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    table.loc[3, "Output"] = np.nan
    for run, argument in ((magma.cross_validate, 2), (magma.backtest, 3)):
        with pytest.warns(magma.DataWarning, match="dropped 1 of 108") as caught:
            seen.append(run(Spy(), kind(table), argument, tag_col="Tag").held_out)
        assert len(caught) == 1
    assert len(seen) == 7
    assert all((rows["Tag"] == -rows["Output"]).all() for rows in seen)


def test_the_crps_of_a_gaussian_forecast():
    result = magma.evaluate(magma.Magma("eq").fit(DATA[:72]), DATA[72:])
    z = (result.held_out["Output"] - result.forecast.mean) / result.forecast.std
    closed = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5
    assert result.crps == pytest.approx(np.mean(result.forecast.std * closed))


def test_a_cutoff_gives_everyone_the_same_inputs_and_counts_those_left_out():
    data = DATA.query("(ID != 1 or Input < 5) and (ID != 2 or Input > 5)")
    with pytest.warns(magma.DataWarning, match="2 of 12 individuals do not have points on both"):
        result = magma.cross_validate(LastValue(), data, cutoff=5)
    rest = data[data["ID"] > 2]
    last = rest[rest["Input"] == 5].set_index("ID")["Output"]
    errors = (rest["Output"] - rest["ID"].map(last))[rest["Input"] > 5]
    assert result.mse == pytest.approx(np.mean(errors**2))
    assert magma.evaluate(LastValue().fit(DATA), rest, cutoff=5).mse == pytest.approx(result.mse)
    with pytest.warns(magma.DataWarning, match="not scored there: 1 after 5$"):
        assert magma.backtest(LastValue(), data, [5, 8]).splits["mse"][0] == pytest.approx(
            result.mse
        )


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_cut_as_numbers_are(zone):
    dates = pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(4 * DATA["Input"], unit="D")
    expected = magma.backtest(LastValue(), DATA, 5).mse
    for cutoff in ("2020-01-21", [pd.Timestamp("2020-01-21", tz=zone)]):
        assert magma.backtest(LastValue(), DATA.assign(Input=dates), cutoff).mse == expected


@pytest.mark.parametrize(
    ("run", "arguments", "cause"),
    [
        (magma.cross_validate, {"folds": 1}, "folds must be an integer from 2"),
        (magma.cross_validate, {"folds": 13}, "13 folds need as many individuals"),
        (magma.cross_validate, {"observed": 3, "cutoff": 5}, "not both"),
        (magma.cross_validate, {"cutoff": [4, 5]}, "one value"),
        (magma.cross_validate, {"input_col": "Age"}, "no column 'Age'"),
        (magma.backtest, {"cutoffs": []}, "empty"),
        (magma.backtest, {"cutoffs": [5, 10]}, "cutoff 10: 'Input' runs from 0.0 to 10.0"),
        (magma.backtest, {"cutoffs": np.nan}, "cannot be cut at nan"),
        (magma.backtest, {"cutoffs": "2020-01-01"}, "holds numbers"),
        (magma.backtest, {"cutoffs": "soon"}, "cannot be cut at 'soon'"),
    ],
)
def test_bad_arguments(run, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        run(magma.Magma(), DATA, **arguments)
