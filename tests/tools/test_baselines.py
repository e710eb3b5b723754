"""The simple forecasters that a model is compared with."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_data import SWIMMER_COLUMNS, reference_table
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

import magma
from magma.baselines import LastValue, SingleTaskGP, SplineMeanGP

each_baseline = pytest.mark.parametrize("kind", [LastValue, SingleTaskGP, SplineMeanGP])


@pytest.fixture(scope="module")
def data():
    return magma.simulate(12, 10, variance=4, noise_variance=0.25).data


def table(ids, inputs, outputs):
    return pd.DataFrame({"ID": ids, "Input": inputs, "Output": outputs})


@pytest.mark.parametrize(
    ("kind", "mse", "coverage"),
    [(LastValue, 3.824, 0.97), (SplineMeanGP, 3.819, 0.943), (SingleTaskGP, 5.34, 0.883)],
)
def test_scores_on_the_women(kind, mse, coverage):
    model = kind().fit(reference_table("women_train.csv"), **SWIMMER_COLUMNS)
    scores = magma.evaluate(model, reference_table("women_test.csv"))
    assert scores.mse == pytest.approx(mse, rel=0.1 if kind is SingleTaskGP else 0.002)
    assert scores.coverage == pytest.approx(coverage, abs=0.02)


@each_baseline
def test_an_id_is_conditioned_on_given_rows_then_training_rows_then_nothing(kind, data):
    model = kind().fit(data)
    given = table(2, [1.0, 2.0, 3.0], [50.0, 51.0, 50.5])
    forecast = model.predict({"ID": [999, 2, 1], "Input": [3.0, 3.0, 3.0]}, given)
    assert_array_equal(forecast.ids, [999, 2, 1])
    assert_allclose(forecast.mean[0], model.predict([3.0]).mean)
    assert_allclose(forecast.mean[1], model.predict([3.0], given.assign(ID=98)).mean, rtol=1e-6)
    assert_allclose(forecast.mean[2], model.predict({"ID": ["1"], "Input": [3.0]}).mean)
    assert forecast.mean[1] > 45
    assert (model.predict([3.0], given, include_noise=False).var < forecast.var[1]).all()


@each_baseline
@pytest.mark.parametrize(
    "origin", [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-01-01", tz="CET"), pd.Timedelta(0)]
)
def test_time_is_counted_in_days(kind, origin, data):
    def timed(rows):
        return rows.assign(Input=origin + pd.to_timedelta(rows["Input"], unit="D").dt.round("s"))

    at = pd.DataFrame({"ID": [1, 2, 999], "Input": [-1.0, 4.321, 11.0]})
    expected, found = kind().fit(data).predict(at), kind().fit(timed(data)).predict(timed(at))
    assert_allclose(found.mean, expected.mean, atol=0.02)
    assert_allclose(found.std, expected.std, rtol=0.02)


@each_baseline
@pytest.mark.parametrize(
    "rows",
    [
        table([1], [0.0], [5.0]),
        table([1, 2, 3], [0.0, 1.0, 2.0], [5.0, 5.0, 5.0]),
        table([1, 1, 2, 2], 3.0, [4.0, 6.0, 6.0, 4.0]),
        table([1, 1, 2, 2], [1.7e9, 1.7e9 + 60] * 2, [4.9, 5.1, 5.1, 4.9]),
    ],
)
def test_tiny_and_flat_tables(kind, rows):
    forecast = kind().fit(rows).predict(rows["Input"].to_numpy())
    assert_allclose(forecast.mean, 5, atol=0.01)
    assert np.isfinite(forecast.log_density(5.0)).all()


@each_baseline
def test_missing_values_give_one_warning(kind, data):
    rows = data.assign(Output=data["Output"].mask(data.index == 3))
    with pytest.warns(magma.DataWarning, match="dropped 1") as caught:
        kind().fit(rows).predict([1.0], rows)
    assert len(caught) == 2  # one for each call


@each_baseline
def test_names_pickling_and_several_inputs(kind, data):
    rows = data.set_axis(["who", "t", "y"], axis=1).assign(dose=np.arange(len(data)) % 3)
    with pytest.raises(magma.NotFittedError):
        kind().predict([1.0])
    model = kind().fit(rows, id_col="who", input_col=["t", "dose"], output_col="y")
    assert (model.id_col_, model.input_col_, model.output_col_) == ("who", ["t", "dose"], "y")
    assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(rows).mean, model.predict(rows).mean
    )
    assert np.mean((model.predict(rows).mean - rows["y"]) ** 2) < 1


def test_last_value_carries_observations_forward(data):
    model = LastValue().fit(data)
    given = table(["b", "b", "a"], [4.0, 2.0, 1.0], [40.0, 20.0, 7.0])
    forecast = model.predict([0.0, 2.0, 3.0, 9.0], given)
    assert_array_equal(forecast.mean, [20, 20, 20, 40, 7, 7, 7, 7])
    distances = np.array([2, 0, 1, 5, 1, 1, 2, 8])
    assert_allclose(forecast.var, 2 * model.noise_variance_ + model.step_variance_ * distances)
    unknown = model.predict([1.0])
    assert_allclose([*unknown.mean, *unknown.var], [data.Output.mean(), data.Output.var(ddof=0)])


def test_last_value_learns_a_random_walk():
    random = np.random.default_rng(0)
    gaps = random.exponential(size=(1000, 10))
    y = random.normal(0, np.sqrt(3 * gaps)).cumsum(axis=1) + random.normal(0, 1, gaps.shape)
    model = LastValue().fit(table(np.arange(10_000) // 10, gaps.cumsum(axis=1).ravel(), y.ravel()))
    assert_allclose([model.step_variance_, model.noise_variance_], [3, 1], rtol=0.1)


@pytest.mark.parametrize("grid", ["uncommon", "continuous"])
def test_the_spline_is_the_generalised_least_squares_fit(grid):
    data = magma.simulate(15, 10, grid=grid, variance=4, noise_variance=0.25).data
    model, x = SplineMeanGP(n_basis=8).fit(data), data["Input"].to_numpy()
    knots = np.quantile(np.unique(x), np.array([0, 0, 0, 0, 2, 3, 4, 5, 7, 7, 7, 7]) / 7)
    basis = BSpline.design_matrix(x, knots, 3).toarray()
    covariance = block_diag(*map(model.kernel_, x.reshape(15, 10)))
    weighted = np.linalg.solve(covariance + model.noise_variance_ * np.eye(150), basis).T
    spline = model.mean_process(x)
    expected = basis @ np.linalg.solve(weighted @ basis, weighted @ data["Output"])
    assert_allclose(spline.mean, expected, atol=2e-3)
    assert_array_equal(spline.var, 0)
    assert_allclose(model.mean_process([-9, 99]).mean, model.mean_process([x.min(), x.max()]).mean)


@pytest.mark.parametrize("n_points", [1, 2, 3, 4, 5])
def test_with_few_inputs_the_spline_passes_through_their_means(n_points):
    data = magma.simulate(20, n_points, grid="common").data
    means = data.groupby("Input")["Output"].mean()
    assert_allclose(SplineMeanGP().fit(data).mean_process(means.index).mean, means, atol=0.01)


def test_a_single_task_learns_nothing_from_the_shape_of_the_others(data):
    given, at = table(99, np.arange(10.0), 3 + np.sin(np.arange(10.0))), [4.5, 9.5]
    mirrored = data.assign(Input=10 - data["Input"])
    for rows in (data, mirrored, given):
        forecast = SingleTaskGP().fit(rows).predict(at, given)
        assert_allclose(forecast.mean, 3 + np.sin(at), atol=0.02)


def test_far_from_its_data_a_single_task_returns_to_its_level_or_the_prior_mean():
    x = np.linspace(0, 30, 40)
    rows, at = table(1, x, 5 + np.sin(x) + np.cos(2.3 * x)), {"ID": [1], "Input": [1e9]}
    assert SingleTaskGP().fit(rows).predict(at).mean == pytest.approx(5, abs=0.3)
    assert SingleTaskGP("matern32", prior_mean=0).fit(rows).predict(at).mean == pytest.approx(0)
