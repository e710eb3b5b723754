"""MagmaClust."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, cluster_bound
from scipy.special import softmax
from scipy.stats import multivariate_normal, norm
from sklearn.metrics import adjusted_rand_score
from tables import curves, every_case

import magma
from magma.kernels import EQ, Matern32


def overlapping(count=16, gap=2.5, **settings):
    table = curves(count, (2, 9), **settings)
    return table.assign(Output=table["Output"] + gap * (table["ID"] % 2))


def dense_clusters(model, train, at):
    parameters = model.mean_kernels_, train, model.memberships_, model.weights_
    return cluster_bound(Dense.like(model), *parameters, at)


@pytest.mark.parametrize("cluster_kernels", ["shared", "separate"])
@pytest.mark.parametrize("grid", [11, None])
def test_equals_the_dense_mixture(isa, cluster_kernels, grid):
    train = overlapping(grid=grid)
    model = magma.MagmaClust(2, EQ(), prior_mean=22, cluster_kernels=cluster_kernels).fit(train)
    given, at = every_case()[0].query("ID == 100"), np.array([-1, 4.4, 12])
    x, y, n = np.append(given["Input"], at), given["Output"].to_numpy(), len(given)
    bound, moments = dense_clusters(model, train, x)
    assert model.elbo_ == pytest.approx(bound, abs=1e-6)

    forecast, odds, parts = model.predict(at, given), np.log(model.weights_), []
    for cluster, (mean, shared) in enumerate(moments):
        np.testing.assert_allclose(model.mean_process(x, cluster).mean, mean, atol=1e-6)
        np.testing.assert_allclose(model.mean_process(x, cluster).cov(), shared, atol=1e-6)
        total = shared + model.kernel_(x) + model.noise_variance_ * np.eye(len(x))
        odds[cluster] += multivariate_normal(mean[:n], total[:n, :n]).logpdf(y)
        gain = np.linalg.solve(total[:n, :n], total[:n, n:]).T
        parts.append((mean[n:] + gain @ (y - mean[:n]), total[n:, n:] - gain @ total[:n, n:]))
        np.testing.assert_allclose(forecast.cluster(cluster).mean, parts[-1][0], atol=1e-6)
        np.testing.assert_allclose(forecast.cluster(cluster).cov(), parts[-1][1], atol=1e-6)

    weights, (means, matrices) = softmax(odds), map(np.array, zip(*parts, strict=True))
    np.testing.assert_allclose(model.predict_memberships(given), [weights], atol=1e-7)
    np.testing.assert_allclose(forecast.memberships, [weights] * 3, atol=1e-7)
    np.testing.assert_allclose(forecast.mean, weights @ means, atol=1e-6)
    offsets = means - weights @ means
    matrix = np.tensordot(weights, matrices, 1) + (offsets.T * weights) @ offsets
    np.testing.assert_allclose(forecast.cov(), matrix, atol=1e-6)
    np.testing.assert_allclose(forecast.var, matrix.diagonal(), atol=1e-6)
    marginals = norm(means, np.sqrt(matrices.diagonal(axis1=1, axis2=2)))
    np.testing.assert_allclose(weights @ marginals.cdf(forecast.quantile(0.9)), 0.9, atol=1e-7)
    np.testing.assert_allclose(forecast.log_density(23), np.log(weights @ marginals.pdf(23)), 1e-6)


def test_replaced_rows_are_taken_out_of_every_cluster():
    train = overlapping()
    model = magma.MagmaClust(2, EQ(), prior_mean=22).fit(train)
    given, at = every_case()[0].query("ID == 1"), np.array([2.0, 7.0])
    x, y, n = np.append(given["Input"], at), given["Output"].to_numpy(), len(given)
    for cluster, (mean, shared) in enumerate(dense_clusters(model, train[train["ID"] != 1], x)[1]):
        total = shared + model.kernel_(x) + model.noise_variance_ * np.eye(len(x))
        expected = mean[n:] + total[n:, :n] @ np.linalg.solve(total[:n, :n], y - mean[:n])
        np.testing.assert_allclose(
            model.predict(at, given).cluster(cluster).mean, expected, atol=1e-6
        )


def test_one_cluster_is_magma():
    train, (given, at) = curves(20), every_case()
    one, plain = magma.MagmaClust(1).fit(train), magma.Magma().fit(train)
    np.testing.assert_allclose(one.predict(at, given).mean, plain.predict(at, given).mean)
    np.testing.assert_allclose(one.predict(at, given).std, plain.predict(at, given).std)
    assert (one.weights_.tolist(), set(one.labels_), one.elbo_) == ([1], {0}, plain.log_likelihood_)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_auto_finds_the_number(count):
    data, truth = magma.simulate(100, 15, n_clusters=count, separation=4, random_state=count)
    model = magma.MagmaClust("auto", EQ()).fit(data)
    assert model.n_clusters_ == count == max(model.cluster_scores_, key=model.cluster_scores_.get)
    assert adjusted_rand_score(truth.individuals["cluster"], model.labels_) > 0.95
    assert (np.diff(model.weights_.round(12)) <= 0).all()  # the true ones are equal
    assert "penalised bound" in model.summary()


@pytest.mark.parametrize(
    ("settings", "n_dims"),
    [
        ({}, 1),
        ({"kernel": EQ(), "hyperparameters": "individual"}, 1),
        ({"kernel": EQ(), "hyperparameters": "individual", "cluster_kernels": "separate"}, 1),
        ({"kernel": Matern32(), "transform": "log", "n_restarts": 2}, 1),
        (
            {"kernel": EQ(2, 2), "mean_kernel": EQ(9, 2), "noise_variance": 0.2, "optimize": False},
            1,
        ),
        (
            {
                "kernel": EQ(),
                "max_nodes": 200,
                "mean_kernel": EQ(lengthscale=6, fixed="lengthscale"),
            },
            2,
        ),
    ],
)
def test_every_option_separates_the_clusters(settings, n_dims):
    train = overlapping(44, gap=15, grid=None, n_dims=n_dims)
    model = magma.MagmaClust(2, **settings).fit(train, input_col=list(train)[1:-1])
    assert adjusted_rand_score(model.ids_ % 2, model.labels_) == 1
    assert np.abs(model.predict(train).mean - train["Output"]).max() < 2
    assert (model.predict_memberships(train[::-1]).argmax(axis=1) == model.labels_[::-1]).all()
    if "optimize" in settings:
        assert (model.kernel_, model.mean_kernel_) == (EQ(2, 2), EQ(9, 2))


def test_means_that_cancel_in_their_average_are_found():
    table, random = curves(60, (12, 12), grid=None), np.random.default_rng(0)
    waves = np.where(table["ID"] % 2, 2, -2) * np.sin(2 * table["Input"])
    own = random.normal(0, 0.5, 60)[table["ID"]] + random.normal(0, 0.3, len(table))
    model = magma.MagmaClust(2, EQ()).fit(table.assign(Output=waves + own))
    assert adjusted_rand_score(model.ids_ % 2, model.labels_) == 1
    assert abs(model.mean_process([np.pi / 4], 0).mean[0]) == pytest.approx(2, abs=0.3)


def test_a_sample_stays_in_one_cluster():
    model = magma.MagmaClust(2, EQ()).fit(overlapping(40, gap=40))
    at = np.linspace(1, 9, 5)
    forecast = model.predict(at)
    high = forecast.sample(2000, 0) > forecast.mean
    assert (high.all(axis=1) | ~high.any(axis=1)).all()
    assert high.mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.filterwarnings("ignore:.*fallen back to its prior level")
def test_an_emptied_cluster_is_reported():
    train = pd.concat([curves(1, (12, 12)).assign(ID=name) for name in range(6)])
    train["Output"] += np.random.default_rng(0).normal(0, 0.1, len(train))
    with pytest.warns(magma.ConvergenceWarning, match="ended up empty"):
        model = magma.MagmaClust(3, EQ(), transform="log").fit(train)
    assert model.weights_[-1] == 0
    assert "empty" in model.summary()
    assert np.isfinite(model.predict([1, 20]).std).all()


def test_more_clusters_than_individuals():
    with pytest.raises(magma.DataError, match="more clusters than individuals"):
        magma.MagmaClust(4).fit(curves(3))
