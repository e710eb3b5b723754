"""Outputs that come with a known standard error."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from tables import curves, every_case

import magma
from magma import Magma
from magma.kernels import EQ, Matern32


def with_errors(table):
    return table.assign(SE=np.abs(np.sin(5 * table["Input"] + table["ID"])))


@pytest.mark.parametrize("length", [14, 60], ids=["dense", "state space"])
def test_against_the_dense_gaussian(isa, length):
    train = with_errors(curves(9, (1, length), grid=None))
    given, at = map(with_errors, every_case())
    model = Magma(Matern32(2, 1.5), EQ(9, 2), noise_variance=0.2, optimize=False)
    dense = Dense.like(model.fit(train, error_col="SE"), train["Output"])
    train, given, at = (t.assign(NoiseFactor=1 + t["SE"] ** 2 / 0.2) for t in (train, given, at))
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(train), abs=1e-6)
    forecast = model.predict(at, given)
    for name, rows in at.groupby("ID"):
        mean, matrix = dense.forecast(train, given, rows)
        np.testing.assert_allclose(forecast.select(name).mean, mean, 0, 1e-6)
        np.testing.assert_allclose(forecast.cov(name), matrix, 0, 1e-6)
    without = model.predict(at.drop(columns="SE"), given)
    np.testing.assert_allclose(without.var, forecast.var - at["SE"] ** 2, 0, 1e-9)


@pytest.mark.parametrize("settings", [{}, {"transform": "log"}, {"likelihood": "student"}], ids=str)
def test_the_fitted_noise_leaves_out_the_known_errors(settings):
    random = np.random.default_rng(0)
    ids, visits = np.divmod(np.arange(3000), 6)
    errors = random.choice([0.1, 4.0], len(ids))
    y = 100 + visits + random.normal(0, 3, 500)[ids] + random.normal(0, np.hypot(1, errors))
    table = pd.DataFrame({"ID": ids, "Input": visits, "Output": y, "SE": errors})
    model = Magma("constant", **settings).fit(table, error_col="SE")
    unit = 102.5 if "transform" in settings else 1
    assert model.noise_variance_**0.5 * unit == pytest.approx(1, rel=0.12)
    np.testing.assert_allclose(model.residuals().groupby("SE")["z"].std(), 1, atol=0.07)
    precise, rough = model.predict({"ID": [0, 0], "Input": [3, 3], "SE": [0, 4]}).var
    assert rough - precise == pytest.approx(16, rel=0.01)


def test_a_negative_error_is_named():
    table = with_errors(curves())
    table.loc[4, "SE"] = -1
    with pytest.raises(magma.DataError, match="'SE' must be zero or more, but is -1 in row 4"):
        Magma().fit(table, error_col="SE")
