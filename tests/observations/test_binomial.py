"""Successes out of some trials."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import magma
from magma import Magma
from magma.kernels import Constant, Matern32


def simulated(size, most_trials, seed=0):
    random = np.random.default_rng(seed)
    ids, visits = np.divmod(np.arange(5 * size), 5)
    trials = random.integers(1, most_trials + 1, len(ids))
    log_odds = 0.3 * visits - 1 + ids % 2 + random.normal(0, 1, size)[ids]
    table = {"ID": ids, "Input": visits, "Drug": ids % 2, "N": trials}
    return pd.DataFrame(table | {"Output": random.binomial(trials, expit(log_odds))})


@pytest.fixture(scope="module")
def model():
    return Magma(likelihood="binomial").fit(simulated(30, 40), trials_col="N")


def test_a_row_of_n_trials_is_n_binary_rows():
    table = simulated(12, 6)
    binary = table.loc[table.index.repeat(table["N"])]
    binary["Output"] = binary.groupby(level=0).cumcount() < binary["Output"]
    held = {"prior_mean": 0.5, "optimize": False, "tol": 1e-6}
    kernels = Constant(1.0), Matern32(2.0, 3.0)
    ours = Magma(*kernels, likelihood="binomial", **held).fit(table, trials_col="N")
    theirs = Magma(*kernels, likelihood="bernoulli", **held).fit(binary)
    at = table[["ID", "Input"]]
    expected = theirs.predict(at, include_noise=False)
    found = ours.predict(at, include_noise=False)
    np.testing.assert_allclose(found.mean, expected.mean, 0, 0.005)
    np.testing.assert_allclose(found.std, expected.std, 0.03)
    orders = np.log(stats.binom.pmf(table["Output"], table["N"], 0.5) * 2.0 ** table["N"]).sum()
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_ + orders, abs=0.1)


@pytest.mark.parametrize("trials", [1, 7, 150])
@pytest.mark.parametrize("individual", [3, 999])
def test_the_outcomes_distribution_is_the_binomial_over_the_curves(model, individual, trials):
    at = {"ID": [individual], "Input": [2.5], "N": [trials]}
    forecast, curve = model.predict(at), model.predict(at, include_noise=False)
    centre = logit(curve.quantile(0.5))
    spread = np.sqrt(curve._blend.members[0].mixture.variances[0])
    chances = expit(centre + spread * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    k = np.arange(trials + 1)
    mass = stats.binom.pmf(k[:, None], trials, chances).mean(axis=1)
    np.testing.assert_allclose([np.exp(forecast.log_density(n)[0]) for n in k], mass, 0.01, 1e-5)
    assert forecast.log_density(trials + 1) == -np.inf
    assert forecast.mean[0] == pytest.approx(mass @ k, rel=1e-3)
    assert forecast.var[0] == pytest.approx(mass @ k**2 - (mass @ k) ** 2, rel=2e-3)
    levels = [0.025, 0.4, 0.975]
    assert forecast.quantile(levels)[:, 0].tolist() == mass.cumsum().searchsorted(levels).tolist()
    y = trials // 2
    assert forecast.crps(y)[0] == pytest.approx(np.sum((mass.cumsum() - (k >= y)) ** 2), rel=0.01)


def test_each_row_keeps_its_own_trials_in_any_order(model):
    at = pd.DataFrame({"ID": [4, 1, 4, 0], "Input": [1, 2, 3, 4], "N": [100, 3, 20, 1]})
    forecast = model.predict(at)
    np.testing.assert_allclose(forecast.mean, at["N"] * model.predict(at, include_noise=False).mean)
    draws = forecast.sample(40_000, 0)
    assert (draws.max(axis=0) <= at["N"]).all()
    np.testing.assert_allclose(np.cov(draws[:, [0, 2]].T), forecast.cov(4), 0.06)
    np.testing.assert_allclose(forecast.select(4).mean, forecast.mean[[0, 2]])
    with pytest.raises(magma.DataError, match="needs the column 'N', which changes"):
        model.predict(at.drop(columns="N"))


def test_a_blend_recovers_the_odds_ratio_and_scores_its_rows():
    table = simulated(200, 20)
    model = magma.AutoMagma().fit(table, trials_col="N", covariate_cols="Drug")
    effect = model.effects_.iloc[0]
    assert (model.likelihood_, effect["scale"]) == ("binomial", "log odds")
    assert effect["ratio_lower"] < np.e < effect["ratio_upper"] < 1.9 * effect["ratio_lower"]
    residuals = model.residuals()
    assert residuals["z"].std() == pytest.approx(1, abs=0.1)
    assert (residuals["mean"] < residuals["N"]).all()
    assert magma.cross_validate(magma.AutoMagma(), table, trials_col="N").coverage > 0.94


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("Output", 99, "'Output' holds 99 in row 3, which is more successes than the .* in 'N'"),
        ("Output", 0.5, "'Output' holds 0.5 in row 3, but a count is a whole number"),
        ("N", 0, "'N' must be a whole number from 1, but is 0 in row 3"),
        ("N", 80.5, "'N' must be a whole number from 1, but is 80.5 in row 3"),
        ("N", np.nan, "'N' is missing"),
    ],
)
def test_an_impossible_row_is_named(column, value, message):
    table = simulated(6, 9).astype(float)
    table.loc[3, column] = value
    with pytest.raises(magma.DataError, match=message):
        Magma(likelihood="binomial").fit(table, trials_col="N")


def test_it_asks_for_its_trials():
    with pytest.raises(ValueError, match="needs trials_col"):
        Magma(likelihood="binomial").fit(simulated(6, 9))
