"""Beyond the training inputs, the default's mean goes on or levels off."""

import numpy as np
import pandas as pd
import pytest
from dense import covariance
from engine import start_on
from finite_differences import check_joint_gradient
from tables import curves

import magma
from magma.kernels import EQ, Constant, DampedTrend, Matern32, RandomWalk, Warped

MODELS = {
    "Magma": magma.Magma(),
    "logs": magma.Magma(transform="log"),
    "logs with scales": magma.Magma(transform=0.0, hyperparameters="scale"),
    "AutoMagma": magma.AutoMagma(),
}


def table_of(t, y):
    ids = np.arange(len(y)).repeat(len(t))
    return pd.DataFrame({"ID": ids, "Input": np.tile(t, len(y)), "Output": y.ravel()})


def decays(seed=0):
    """A fast and a slow phase, with each individual's own size and slow rate."""
    random = np.random.default_rng(seed)
    t = np.geomspace(0.25, 12, 10)
    size, rate = random.lognormal(0, [[[0.4]], [[0.25]]], (2, 40, 1))
    y = size * (400 * np.exp(-2 * t) + 100 * np.exp(-0.2 * rate * t))
    return table_of(t, y * random.lognormal(0, 0.1, y.shape))


@pytest.mark.parametrize("name", MODELS)
def test_a_decay_does_not_climb_back_and_the_mean_stays_near_the_median(name):
    table = decays()
    model = MODELS[name].fit(table)
    last = table["Output"][table["Input"] == table["Input"].max()].mean()
    for later in (18, 60, 1e4):
        forecast = model.predict({"ID": np.arange(40), "Input": np.full(40, later)})
        assert forecast.mean.mean() < 1.5 * last
        if "logs" in name:
            assert (forecast.mean < 2.5 * forecast.quantile(0.5)).all()
            curve = model.mean_process([later])
            assert curve.mean < 2 * curve.quantile(0.5)


def test_a_limited_forecast_agrees_with_its_own_samples():
    forecast = MODELS["logs"].fit(decays()).predict({"ID": [0] * 3, "Input": [12, 100, 200]})
    np.testing.assert_allclose(forecast.cov(0).diagonal(), forecast.var)
    lower, upper = forecast.interval(0.8)
    draws = forecast.sample(20_000, 0)
    np.testing.assert_allclose(((lower < draws) & (draws < upper)).mean(axis=0), 0.8, atol=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_smooth_curves_stay_on_their_plateau(seed):
    random = np.random.default_rng(seed)
    t = np.linspace(0, 10, 12)
    own = random.multivariate_normal(np.zeros(12), EQ(4, 3)(t), 60, method="eigh")
    model = magma.Magma().fit(
        table_of(t, 100 * np.tanh(t / 3) + own + random.normal(0, 0.3, own.shape))
    )
    assert model.summary().count("smooth")
    np.testing.assert_allclose(model.mean_process([15, 40, 400]).mean, 100, atol=12)


def test_a_line_goes_on():
    random = np.random.default_rng(0)
    t = np.arange(12.0)
    y = 3 * t + random.normal(size=(50, 1)) + random.normal(size=(50, 12))
    assert magma.Magma().fit(table_of(t, y)).mean_process([15]).mean == pytest.approx(45, abs=2)


def test_a_mean_that_has_turned_twice_keeps_the_smooth_kernel():
    random = np.random.default_rng(0)
    t = np.linspace(0, 10, 15)
    own = random.multivariate_normal(np.zeros(15), EQ(1, 3)(t), 60, method="eigh")
    y = 5 * np.sin(t) + own + random.normal(0, 0.3, own.shape)
    assert isinstance(magma.Magma().fit(table_of(t, y)).mean_kernel_, EQ)


def test_a_given_prior_mean_is_returned_to():
    model = magma.Magma(prior_mean=7).fit(decays())
    assert model.mean_process([1e7]).mean == pytest.approx(7)


@pytest.mark.parametrize("lengthscale", [0.01, 2, 300])
def test_a_damped_trend_is_the_integral_of_its_slope(isa, lengthscale):
    kernel = DampedTrend(2, lengthscale, origin=1)
    x = 1 + np.linspace(0, 3 * min(lengthscale, 1), 601)
    middles = (x[1:] + x[:-1]) / 2
    slopes = Matern32(6 / lengthscale**2, lengthscale)(middles) * (x[1] - x[0]) ** 2
    np.testing.assert_allclose(kernel(x[1:]), slopes.cumsum(axis=0).cumsum(axis=1), 1e-4)


@pytest.mark.parametrize("kernel", [RandomWalk(2, origin=3), DampedTrend(2, 4, origin=3)])
def test_trends_have_their_formulas(isa, kernel):
    x = np.random.default_rng(0).uniform(-5, 10, (30, 1))
    np.testing.assert_allclose(kernel(x, x[:7]), covariance(kernel, x, x[:7]), 0, 1e-13)
    with pytest.raises(ValueError, match="follows one input column"):
        kernel(np.ones((2, 2)))


def test_the_gradients_of_trends(isa):
    trends = DampedTrend(origin=None) + RandomWalk(origin=-1) + Constant()
    kernel = Warped(trends, knots=[0, 5, 10])
    check_joint_gradient(*start_on(curves(10), kernel, kernel))
