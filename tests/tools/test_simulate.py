"""Simulated data, by `magma.simulate`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magma
from magma import _simulate
from magma.kernels import EQ

GRIDS = ["uncommon", "common", "continuous"]


def as_matrices(data, n_points):
    return (data[name].to_numpy().reshape(-1, n_points) for name in ("Input", "Output"))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("n_points", [1, 30, 201, 300])
def test_the_table_is_grouped_and_sorted(grid, n_points):
    data, _ = magma.simulate(4, n_points, grid=grid)
    x, _ = as_matrices(data, n_points)
    assert list(data) == ["ID", "Input", "Output"]
    assert_array_equal(data["ID"], np.repeat([1, 2, 3, 4], n_points))
    assert (np.diff(x) > 0).all()
    assert 0 <= x.min() <= x.max() <= 10


def test_grids():
    common, uncommon, continuous = (
        magma.simulate(300, 10, grid=grid).data["Input"]
        for grid in ("common", "uncommon", "continuous")
    )
    assert common.nunique() == 10
    assert set(uncommon) == {round(0.05 * step, 2) for step in range(201)}
    assert continuous.nunique() == 3000


def test_every_subset_of_the_grid_is_equally_likely():
    x, _ = as_matrices(magma.simulate(20_000, 2, grid_size=5).data, 2)
    assert_allclose(np.unique(x, axis=0, return_counts=True)[1], np.full(10, 2000), rtol=0.08)


def test_the_seed_decides_the_draw():
    pd.testing.assert_frame_equal(magma.simulate().data, magma.simulate(random_state=0).data)
    assert not magma.simulate().data.equals(magma.simulate(random_state=1).data)


@pytest.mark.parametrize("lengthscale", [1.0, 1.7, np.e])
def test_the_series_has_the_kernel_as_its_covariance(lengthscale):
    distances = np.linspace(0, 10, 101)
    variances = _simulate._amplitudes(np.array([3.0]), np.array([lengthscale]))[:, 0] ** 2
    covariance = np.cos(np.outer(distances, _simulate._FREQUENCIES)) @ variances
    assert_allclose(covariance, EQ(3.0, lengthscale)(distances, [0.0])[:, 0], rtol=0, atol=1e-13)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("hyperparameters", ["common", "individual"])
def test_draws_whitened_by_the_true_covariance_are_standard(grid, hyperparameters):
    count, n = 10_000, 6
    data, truth = magma.simulate(count, n, grid=grid, hyperparameters=hyperparameters, n_clusters=2)
    x, y = as_matrices(data, n)
    cluster, variance, lengthscale, noise = (
        column.to_numpy()[:, None, None] for _, column in truth.individuals.iloc[:, 1:].items()
    )
    residuals = y - np.where(cluster[:, 0], truth.mean_process(x, 1), truth.mean_process(x, 0))
    distances = (x[:, :, None] - x[:, None, :]) / lengthscale
    factors = np.linalg.cholesky(variance * np.exp(-(distances**2) / 2) + noise * np.eye(n))
    white = np.linalg.solve(factors, residuals[..., None])[..., 0]
    assert_allclose(white.T @ white / count, np.eye(n), atol=0.05)
    assert_allclose(white.mean(axis=0), 0, atol=0.04)


def test_mean_processes_follow_their_kernel():
    truth, x = magma.simulate(1500, 1, n_clusters=1500).truth, np.array([0, 1, 2.5, 10])
    curves = np.array([truth.mean_process(x, cluster) for cluster in range(1500)])
    curves -= truth.intercepts[:, None] + truth.slopes[:, None] * x
    kernel = truth.mean_kernel
    assert_allclose(curves.T @ curves / 1500, kernel(x), atol=0.12 * kernel.variance)


def test_parameters_have_the_ranges_of_the_authors_files():
    table = magma.simulate(5000, 1, hyperparameters="individual").truth.individuals
    drawn = np.log(table.variance), np.log(table.lengthscale**2), np.sqrt(table.noise_variance)
    for values, top in zip(drawn, (5, 2, 2), strict=True):
        assert_allclose(np.quantile(values / top, [0, 0.5, 1]), [0, 0.5, 1], atol=0.02)
    assert (magma.simulate().truth.individuals.iloc[:, 1:].nunique() == 1).all()


@pytest.mark.parametrize("grid", GRIDS)
def test_without_variance_the_outputs_are_the_mean_process(grid):
    data, truth = magma.simulate(100, grid=grid, variance=0, noise_variance=0)
    assert_allclose(data["Output"], truth.mean_process(data["Input"]), atol=1e-12)


def test_separated_clusters_keep_their_distance():
    truth = magma.simulate(10, n_clusters=3, separation=4, variance=3, noise_variance=1).truth
    means = [truth.mean_process(np.linspace(0, 10, 500), cluster) for cluster in range(3)]
    assert_allclose(np.diff(means, axis=0).min(axis=1), 8, atol=0.01)
    assert_array_equal(np.bincount(truth.individuals["cluster"]), [4, 3, 3])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_individuals", 0),
        ("n_points", 2.5),
        ("grid", "regular"),
        ("hyperparameters", "different"),
        ("n_clusters", 21),
        ("grid_size", 29),
        ("separation", -1),
        ("variance", np.nan),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        magma.simulate(**{name: value})
