"""AutoMagma: its members, the mixture's own distribution, and shared seasons."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import logsumexp
from sklearn.base import clone
from tables import curves, every_case

import magma
from magma._passes.season import Periodogram

TABLE = curves(40, (5, 12)).assign(Output=lambda t: t["Output"] ** 2 / 20)
GIVEN, AT = every_case()


@pytest.fixture(scope="module")
def model():
    return magma.AutoMagma().fit(TABLE)


def test_it_is_the_mixture_of_its_members(model):
    forecast, parts = model.predict(AT, GIVEN), [m.predict(AT, GIVEN) for m in model.members_]
    shares, means = model.weights_, np.array([part.mean for part in parts])
    assert (shares.sum(), np.count_nonzero(shares)) == (pytest.approx(1), 4)
    np.testing.assert_allclose(forecast.mean, shares @ means)
    np.testing.assert_allclose(
        forecast.var, shares @ ([p.var for p in parts] + means**2) - forecast.mean**2
    )
    expected = logsumexp([part.log_density(25) for part in parts], axis=0, b=shares[:, None])
    np.testing.assert_allclose(forecast.log_density(25), expected)
    np.testing.assert_allclose(forecast.cov(100).diagonal(), forecast.select(100).var, 1e-6)
    process = shares @ [member.mean_process([1, 5]).mean for member in model.members_]
    np.testing.assert_allclose(model.mean_process([1, 5]).mean, process)


def test_its_members_are_plain_fits(model):
    for member in model.members_:
        assert type(member) is magma.Magma
        np.testing.assert_array_equal(
            clone(member).fit(TABLE).predict([3]).mean, member.predict([3]).mean
        )


def test_quantiles_samples_and_scores_follow_its_density(model):
    forecast = model.predict([2.0, 11.0], GIVEN[GIVEN["ID"] == 100])
    draws = forecast.sample(100_000, 0)
    for level in (0.01, 0.5, 0.9):
        top = forecast.quantile(level)
        mass = quad(
            lambda y: np.exp(forecast.log_density(y)[0]),
            top[0] - 300,
            top[0],
            points=[top[0] - 15],
            limit=200,
        )[0]
        assert mass == pytest.approx(level, abs=1e-5)
        np.testing.assert_allclose((draws < top).mean(axis=0), level, atol=0.005)
    np.testing.assert_allclose(np.cov(draws.T), forecast.cov(), rtol=0.05, atol=0.1)
    for y in (forecast.mean, forecast.mean + 30):
        expected = np.abs(draws - y).mean(axis=0) - np.abs(draws - draws[::-1]).mean(axis=0) / 2
        np.testing.assert_allclose(forecast.crps(y), expected, rtol=0.015)


def test_a_gaussians_crps_equals_that_of_a_mixture_of_it():
    forecast, y = magma.Magma("eq").fit(TABLE).predict([1, 5, 9]), np.array([20.0, 0.0, 31.0])
    (member,) = forecast._blend.members
    np.testing.assert_allclose(
        type(forecast._blend)((member, member), (0.5, 0.5)).crps(y), forecast.crps(y), 1e-6
    )


def test_it_updates_saves_and_pickles(tmp_path):
    model = magma.AutoMagma().fit(TABLE[:-30]).update(TABLE[-30:])
    assert [len(member.training_data()) for member in model.members_] == [len(TABLE)] * 4
    model.save(tmp_path / "model")
    for twin in (magma.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.predict(AT, GIVEN).var, model.predict(AT, GIVEN).var)
        assert (type(twin), twin.summary()) == (magma.AutoMagma, model.summary())
    assert model.residuals()["z"].std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("change", "n_members"),
    [
        (lambda t: t.assign(Output=t["Output"] - 30), 2),
        (lambda t: t.assign(Output=np.maximum(t["Output"] - 25, 0)), 4),
        (lambda t: t.assign(Output=7.0), 2),
        (lambda t: t.head(1), 2),
        (lambda t: t.groupby("ID").head(1), 4),
        (lambda t: t.assign(Input=3.0), 4),
    ],
    ids=["negative", "zeros", "constant", "one row", "one point each", "one input"],
)
def test_awkward_outputs(change, n_members):
    model = magma.AutoMagma().fit(change(TABLE))
    forecast = model.predict([1, 12], GIVEN.assign(ID=-1, Output=0.0))
    assert len(model.members_) == n_members
    assert np.isfinite([forecast.mean, *forecast.interval(), forecast.log_density(0)]).all()


@pytest.mark.parametrize(("period", "length"), [(4, 20), (12, 40), (7, 500)])
def test_a_shared_season_is_carried_on(period, length):
    random, t = np.random.default_rng(period), np.arange(length + period)
    shared = 50 + 10 * t / length + 3 * np.sin(2 * np.pi * t / period) + 4 * (t % period == 2)
    y = shared + random.normal(0, 4, (12, 1)) + random.normal(0, 0.7, (12, len(t)))
    table = pd.DataFrame(
        {"ID": np.arange(12).repeat(len(t)), "Input": np.tile(t, 12), "Output": y.ravel()}
    )
    table = table.sample(min(len(table), 1000), random_state=0)
    past, future = table[table["Input"] < length], table[table["Input"] >= length]
    model = magma.AutoMagma().fit(past)
    assert model.members_[0].mean_kernel_.right.period == pytest.approx(period, rel=0.01)
    assert np.mean((model.predict(future).mean - future["Output"]) ** 2) < 1.5


def test_no_season_is_made_up(model):
    assert "season   none" in model.summary()


@pytest.mark.parametrize("amplitude", [1, 3])
def test_a_season_is_not_taken_for_its_alias(amplitude):
    """Quarterly visits in infancy, when growth is quick, and then half-yearly ones. The weak wave
    may go unnoticed, but on these visits it also looks like one with a period of 0.179."""
    random, t = np.random.default_rng(0), np.r_[0, 0.08, 0.25, 0.75, np.arange(0.5, 15, 0.5)]
    shared = 3 + 7 * (1 - np.exp(-3 * t)) + 2 * t + amplitude * np.sin(2 * np.pi * t / 2.5)
    y = shared + random.normal(0, 1, (30, 1)) + random.normal(0, 0.05, (30, len(t)))
    table = {"ID": np.arange(30).repeat(len(t)), "Input": np.tile(t, 30), "Output": y.ravel()}
    plain = magma.Magma("eq").fit(table)._fitted
    period = Periodogram(plain).likely_period([])
    assert period == pytest.approx(2.5, rel=0.05) or (period is None and amplitude == 1)
