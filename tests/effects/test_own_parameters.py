"""Individual hyper-parameters."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from tables import curves

import magma
from magma.kernels import EQ


def fit(table, **settings):
    return magma.Magma(EQ(), hyperparameters="individual", **settings).fit(table)


def twin(model):
    table = model.individual_parameters_.set_index("ID")

    def own(name):
        variance, lengthscale, noise = table.loc[name]
        return EQ(variance, lengthscale), noise

    return Dense(own, model.mean_kernel_, model.prior_mean)


@pytest.fixture(scope="module")
def simulated():
    return magma.simulate(41, 30, hyperparameters="individual", random_state=2)


@pytest.mark.parametrize("shrinkage", [True, False])
def test_training_individuals_equal_the_dense_gaussian(isa, shrinkage):
    train = curves(10, (12, 20), grid=None)
    model = fit(train, prior_mean=21, shrinkage=shrinkage)
    dense, at = twin(model), pd.DataFrame({"ID": 3, "Input": [-1, 2.2, 12]})
    mean, matrix = dense.forecast(train, None, at)
    np.testing.assert_allclose(model.predict(at).mean, mean, atol=1e-6)
    np.testing.assert_allclose(model.predict(at).cov(), matrix, atol=1e-6)
    mean, matrix = dense.condition(train, at.assign(ID=None))
    process = model.mean_process(at)
    np.testing.assert_allclose(process.mean, mean, atol=1e-6)
    np.testing.assert_allclose(process.cov().diagonal(), process.var)
    if shrinkage:  # wider, for the parameters' own uncertainty
        assert np.linalg.eigvalsh(process.cov() - matrix).min() > -1e-9
        assert 1 < process.var[1] / matrix[1, 1] < 2
    else:
        np.testing.assert_allclose(process.cov(), matrix, atol=1e-6)
        assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(train), abs=1e-5)


def test_each_individual_is_at_its_own_maximum():
    train = curves(6, (15, 20), grid=None)
    model = fit(train, prior_mean=21, shrinkage=False, tol=1e-5, max_iter=500)
    dense = twin(model)
    for step in np.vstack([np.eye(3), -np.eye(3)]) * 0.05:

        def moved(name, step=step):
            kernel, noise = dense.own(name)
            a, b, c = np.exp(step * (name == 2))
            return EQ(kernel.variance * a, kernel.lengthscale * b), noise * c

        nearby = Dense(moved, model.mean_kernel_, 21.0).log_likelihood(train)
        assert nearby < model.log_likelihood_ + 1e-4


def test_the_parameters_follow_the_truth(simulated):
    data, truth = simulated
    found, true = fit(data).individual_parameters_, truth.individuals
    assert list(found) == ["ID", "variance", "lengthscale", "noise_variance"]
    for name, least in (("variance", 0.8), ("noise_variance", 0.95)):
        assert np.corrcoef(np.log(found[name]), np.log(true[name]))[0, 1] > least


def test_a_new_individual_is_averaged_over_its_posterior(simulated):
    """Against quadrature on a fine lattice of its three parameters."""
    data = simulated.data
    new = data[data["ID"] == data["ID"].max()].head(20)
    model = fit(data[data["ID"] < data["ID"].max()])
    fitted, x = model._fitted, np.append(new["Input"], 9.0)
    here = fitted.posteriors[0].at(x[:, None])
    mean = here.mean + fitted.outputs.centre
    shared = here.matrix()
    residual, results = new["Output"].to_numpy() - mean[:-1], []
    axes = np.linspace(-4, 4, 17), np.linspace(-0.9, 0.9, 17), np.linspace(-5, 3, 25)
    for theta in np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3):
        total = shared + fitted.space.kernel(theta)(x) + fitted.space.noise(theta) * np.eye(21)
        gain = np.linalg.solve(total[:-1, :-1], np.c_[total[:-1, -1], residual])
        weight = -0.5 * (residual @ gain[:, 1] + np.linalg.slogdet(total[:-1, :-1])[1])
        variance = total[-1, -1] - gain[:, 0] @ total[:-1, -1]
        results.append((*theta, weight, mean[-1] + gain[:, 0] @ residual, variance))
    results = np.array(results)
    weights = results[:, 3] + multivariate_normal(cov=fitted.effect.population.covariance).logpdf(
        results[:, :3]
    )
    weights, means, variances = np.exp(weights - logsumexp(weights)), *results[:, 4:].T
    std = np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)
    forecast = model.predict([9.0], new)
    assert forecast.mean[0] == pytest.approx(weights @ means, abs=0.05 * std)
    assert forecast.std[0] == pytest.approx(std, rel=0.1)


@pytest.mark.parametrize("shrinkage", [True, False])
def test_one_or_two_points_give_a_sensible_forecast(simulated, shrinkage):
    model = fit(simulated.data, shrinkage=shrinkage)
    level = model.predict([5.0]).mean[0]
    given = pd.DataFrame({"ID": ["a", "b", "b"], "Input": [5, 5, 5.1], "Output": level + 1})
    forecast, unknown = model.predict([5.05, 9.0], given), model.predict([5.05, 9.0])
    assert (np.abs(forecast.mean[::2] - level - 1) < 0.5).all()
    assert (forecast.std[::2] < unknown.std[0]).all()
    assert (forecast.std[1::2] / unknown.std[1] > 0.3).all()


def test_a_batch_equals_its_individuals_one_by_one(simulated):
    model, given = fit(simulated.data), curves(5, (1, 20), first_id=100)
    batch = model.predict([1, 11], given)
    for name, rows in given.groupby("ID"):
        np.testing.assert_allclose(model.predict([1, 11], rows).mean, batch.select(name).mean, 1e-7)
        np.testing.assert_allclose(batch.cov(name).diagonal(), batch.select(name).var, 1e-7)
