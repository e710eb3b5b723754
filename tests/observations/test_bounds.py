"""Outputs that lie within bounds, such as percentages and scores."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import expit

import magma
from magma import AutoMagma, Magma

RANDOM = np.random.default_rng(0)
IDS, TIMES = np.divmod(np.arange(400), 10)
LATENT = 0.7 * TIMES - 2 + RANDOM.normal(0, 1, 40)[IDS] + RANDOM.normal(0, 0.3, 400)
PERCENTAGES = pd.DataFrame({"ID": IDS, "Input": TIMES, "Output": 100 * expit(LATENT)})
# About a fifth of these are on a bound.
SCORES = PERCENTAGES.assign(Output=np.clip(np.round(5 + 1.5 * LATENT), 2, 10))


@pytest.mark.parametrize(
    "model",
    [
        Magma(bounds=(2, 10)),
        Magma(bounds=(2, 10), transform="none"),
        Magma(bounds=(2, 10), transform="log", hyperparameters="scale"),
        Magma(bounds=(None, 10)),
        Magma(bounds=(2, None), likelihood="student"),
        AutoMagma(bounds=[2, 10]),
    ],
    ids=repr,
)
def test_forecasts_stay_within_the_bounds_and_reach_them(model, tmp_path):
    model.fit(SCORES[IDS < 30]).save(tmp_path / "model")
    model = magma.load(tmp_path / "model")
    low, high = model.bounds[0] or -np.inf, model.bounds[1] or np.inf
    assert magma.evaluate(model, SCORES[IDS >= 30], observed=0.5).coverage > 0.9
    for forecast in (model.predict([-5, 0, 4, 9, 30]), model.mean_process([-5, 4, 30])):
        values = np.hstack([forecast.mean, *forecast.interval(0.999), *forecast.sample(50, 0)])
        assert low <= values.min() < values.max() <= high
    lower, upper = model.predict([0, 9]).interval()
    assert lower[0] == low or upper[1] == high


@pytest.mark.parametrize("model", [Magma(bounds=(2, 10)), AutoMagma(bounds=(2, 10))], ids=repr)
def test_the_density_and_the_bounds_probabilities_agree_with_the_samples(model):
    forecast = model.fit(SCORES).predict([7])
    draws = forecast.sample(100_000, 0)[:, 0]
    on_bounds = [np.exp(forecast.log_density(bound)[0]) for bound in (2, 10)]
    np.testing.assert_allclose(on_bounds, [np.mean(draws == 2), np.mean(draws == 10)], 0, 0.005)
    between = quad(lambda y: np.exp(forecast.log_density(y)[0]), 2, 10)[0]
    assert between + sum(on_bounds) == pytest.approx(1)
    assert forecast.log_density(10.01) == -np.inf
    assert forecast.mean[0] == pytest.approx(draws.mean(), abs=0.03)
    crps = np.abs(draws - 8).mean() - np.abs(draws - draws[::-1]).mean() / 2
    assert forecast.crps(8)[0] == pytest.approx(crps, rel=0.02)


def test_percentages_that_level_off_are_forecast_better_with_their_bounds():
    past, future = PERCENTAGES[TIMES < 7], PERCENTAGES[TIMES >= 7]
    unbounded = AutoMagma().fit(past)
    with pytest.warns(magma.DataWarning, match=r"look like percentages.*bounds=\(0, 100\)"):
        unbounded.predict(future)
    errors = [
        np.mean((model.predict(future).mean - future["Output"]) ** 2)  # It warns only once.
        for model in (unbounded, AutoMagma(bounds=(0, 100)).fit(past))
    ]
    assert errors[1] < errors[0] / 2


def test_an_output_beyond_a_bound_is_named_wherever_it_comes():
    beyond = SCORES.assign(Output=SCORES["Output"].mask(SCORES.index == 13, 11))
    message = "within the bounds 2 and 10, but 1 are not: individual 1 has 11"
    with pytest.raises(magma.DataError, match=message):
        Magma(bounds=(2, 10)).fit(beyond)
    model = Magma("eq", bounds=(2, 10)).fit(SCORES)
    with pytest.raises(magma.DataError, match=message):
        model.predict([1], beyond)
    with pytest.raises(magma.DataError, match=message):
        model.update(beyond[:20].assign(Input=lambda t: t["Input"] + 0.5))


@pytest.mark.parametrize(
    "bounds", [100, (5, 5), (10, 2), (0, 1, 2), ("a", 3), (np.nan, 1)], ids=str
)
def test_senseless_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="bounds must be None, or a pair"):
        Magma(bounds=bounds).fit(SCORES)
