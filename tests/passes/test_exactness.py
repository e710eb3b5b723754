"""Every fast path against one dense Gaussian over all the rows."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, assert_equals_dense, inputs_of
from reference_data import reference_table
from tables import (
    Cauchy,
    adaptive_kernel,
    curves,
    every_case,
    input_names,
    random_curve,
    random_kernel,
)

import magma
from magma.kernels import (
    EQ,
    Amplitude,
    Constant,
    Interpolated,
    Linear,
    Matern12,
    Matern32,
    NoiseCurve,
    Periodic,
    Warped,
)

HELD = {"noise_variance": 0.2, "optimize": False}


def check(train, kernel=EQ(2, 1.5), mean_kernel=EQ(9, 2), tolerance=1e-6, **settings):  # noqa: B008
    names = input_names(train)
    model = magma.Magma(kernel, mean_kernel, **HELD | {"prior_mean": 21.0} | settings)
    model.fit(train, input_col=names)
    dense = Dense.like(model, train["Output"])
    assert_equals_dense(model, dense, train, *every_case(len(names)), tolerance)
    return model


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("grid", [11, 201, None], ids=["small grid", "fine grid", "continuous"])
def test_on_every_instruction_set(isa, n_threads, grid):
    check(curves(21, (1, 19), grid=grid), n_threads=n_threads)
    assert magma.get_config()["instruction set"] == isa


@pytest.mark.parametrize("prior_mean", [None, 0.0, lambda t: 18 + 0.6 * t])
@pytest.mark.parametrize("mean_kernel", [EQ(9, 2), EQ(4, 0.05), Matern12(9, 5), Constant(0.0)])
def test_priors_of_the_mean(prior_mean, mean_kernel):
    check(curves(), mean_kernel=mean_kernel, prior_mean=prior_mean)


@pytest.mark.parametrize("n_threads", [1, 2])
def test_long_individuals_among_short_ones(n_threads):
    long = curves(5, (120, 260), grid=None, seed=3)
    check(pd.concat([long, curves(9, first_id=5)]), n_threads=n_threads)


@pytest.mark.parametrize("seed", range(24))
def test_random_compositions(seed):
    random, n_dims = np.random.default_rng(seed), 1 + seed % 3
    kernel, mean_kernel = random_kernel(random, n_dims), random_kernel(random, n_dims, 1)
    check(curves(n_dims=n_dims, grid=[21, None][seed % 2], seed=seed), kernel, mean_kernel)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(s, marks=pytest.mark.slow) for s in (3, 4, 5))]
)
def test_amplitudes_warps_and_noise_curves(isa, seed):
    random, n_dims = np.random.default_rng(seed), 1 + (seed % 3 == 2)
    kernels = adaptive_kernel(random, n_dims), adaptive_kernel(random, n_dims, noise=False)
    check(curves(n_dims=n_dims, grid=[21, None][seed % 2], seed=seed), *kernels)


@pytest.mark.parametrize(
    "knots", [None, [2, 3, 8], np.linspace(-4, 15, 50)], ids=["own", "narrow", "wide"]
)
def test_a_mean_between_knots(isa, knots):
    mean_kernel = Interpolated(Matern12(2, 5) + EQ(9, 2), knots)
    model = check(curves(25, grid=None), mean_kernel=mean_kernel, prior_mean=None)
    assert model.approximation_error_ == 0


def test_kernels_that_run_in_numpy_take_curves_too():
    random = np.random.default_rng(0)
    kernel = Warped(Amplitude(**random_curve(random)) * Cauchy(2, 1.5), **random_curve(random))
    mean_kernel = Interpolated(Matern12(9, 5), [0, 4, 5, 9]) + EQ(1, 1)
    check(curves(6), kernel + NoiseCurve(**random_curve(random)), mean_kernel)


def test_a_users_own_kernels():
    check(curves(6), Cauchy(2, 1.5) + Constant(1), Cauchy(9, 2) * Periodic(1, 2, 7))


def test_fitted_parameters():
    check(curves(30, seed=5), Matern32(), EQ(), optimize=True, prior_mean=None)


@pytest.mark.parametrize("n_individuals", [5, 90])
def test_shared_inputs(isa, n_individuals):
    """Few individuals reuse a factor, and many are summarised."""
    train = curves(n_individuals, (6, 6))
    train["Input"] = np.tile([0.0, 1.0, 1.0, 4.0, 7.5, 10.0], n_individuals)
    check(pd.concat([train, curves(4, first_id=200)]))


def test_inputs_far_from_zero():
    train, (given, at) = curves(grid=None), every_case()
    for table in (train, given, at):
        table["Input"] = 1.7e9 + 6 * table["Input"]
    kernel = EQ(2, 9) + Linear(1e-3, 1.7e9 + 20)
    model = magma.Magma(kernel, EQ(9, 12), prior_mean=21, **HELD).fit(train)
    assert_equals_dense(model, Dense.like(model), train, given, at)
    assert model.kernel_ == kernel


def test_little_noise():
    check(curves(grid=None), Matern32(2, 1.5), noise_variance=1e-6, tolerance=1e-5)


def test_replacing_the_only_individual():
    """Nearly all that is known of the mean process must be taken out again."""
    train = curves(1, (12, 12), grid=None, first_id=1)
    with pytest.warns(magma.DataWarning, match="no rows in `given`"):  # 0 is nobody here
        check(train, EQ(1e-4, 1.5), EQ(9, 0.4), noise_variance=1e-5, tolerance=1e-5)


@pytest.mark.parametrize("n_dims", [1, 2])
def test_nodes_for_4000_distinct_inputs(n_dims):
    train = curves(200, (20, 20), grid=None, n_dims=n_dims)
    model = magma.Magma(EQ(2, 1.5), EQ(9, 2), prior_mean=21, **HELD)
    model.fit(train, input_col=input_names(train))
    assert model.n_nodes_ < [60, 600][n_dims - 1]
    assert model.approximation_error_ == 0

    given, at = every_case(n_dims)
    given, at, dense = given[given["ID"] == 100], at[at["ID"] == 100], Dense.like(model)
    mean, matrix = dense.forecast(train, given, at)
    forecast, scale = model.predict(at, given), train["Output"].std()
    np.testing.assert_allclose(forecast.mean, mean, 0, 1e-6 * scale)
    np.testing.assert_allclose(forecast.cov(), matrix, 0, 1e-6 * scale**2)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(train), abs=1e-5)


def test_capped_nodes_give_titsias_bound_and_keep_the_residual_variance():
    train, mean_kernel = curves(15, grid=None), Matern12(9, 5)
    model = magma.Magma(EQ(2, 1.5), mean_kernel, prior_mean=21, max_nodes=12, **HELD)
    with pytest.warns(magma.ApproximationWarning, match="max_nodes=12"):
        model.fit(train)
    assert "max_nodes binds" in model.summary()

    nodes, x = model._fitted.statistics[0].nodes, inputs_of(train)
    own = Dense(Dense.like(model).own, Constant(0.0)).joint(train, np.ones(len(x)))
    weights = np.linalg.solve(mean_kernel(nodes), mean_kernel(nodes, x))
    projected, residual = mean_kernel(x, nodes) @ weights, train["Output"].to_numpy() - 21
    total, missed = own + projected, mean_kernel(x) - projected
    bound = np.linalg.slogdet(2 * np.pi * total)[1] + residual @ np.linalg.solve(total, residual)
    bound = -0.5 * (bound + np.trace(np.linalg.solve(own, missed)))
    assert model.log_likelihood_ == pytest.approx(bound, abs=1e-8)
    assert bound < Dense.like(model).log_likelihood(train)
    error = np.sqrt(missed.diagonal().mean() / residual.var())
    assert model.approximation_error_ == pytest.approx(error)

    at = np.linspace(-1, 11, 9)
    cross = mean_kernel(at, nodes) @ weights
    process = model.mean_process(at)
    np.testing.assert_allclose(process.mean, 21 + cross @ np.linalg.solve(total, residual))
    expected = mean_kernel(at) - cross @ np.linalg.solve(total, cross.T)
    np.testing.assert_allclose(process.cov(), expected, atol=1e-9)


def test_many_targets_come_in_pieces():
    train, at = curves(), np.linspace(-1, 11, 1300)
    model = magma.Magma(EQ(2, 1.5), EQ(9, 2), prior_mean=21, **HELD).fit(train)
    given = every_case()[0].query("ID != 101")
    forecast = model.predict(at, given)
    for name in (1, 100):
        targets = pd.DataFrame({"ID": name, "Input": at})
        mean, matrix = Dense.like(model).forecast(train, given, targets)
        np.testing.assert_allclose(forecast.mean[forecast.ids == name], mean, atol=1e-7)
        np.testing.assert_allclose(forecast.var[forecast.ids == name], matrix.diagonal(), atol=1e-7)


def test_the_output_of_magmaclustr(isa):
    weights, expected = reference_table("weight.csv"), reference_table("weight_expected.csv")
    ids = sorted(weights["ID"].unique())
    model = magma.Magma(EQ(4, 40), EQ(25, 6), noise_variance=0.25, prior_mean=10, optimize=False)
    model.fit(weights[weights["ID"].isin(ids[:30])])
    given = weights[(weights["ID"] == ids[30]) & (weights["Input"] <= 24)]
    process, forecast = (
        model.mean_process(expected["Input"]),
        model.predict(expected["Input"], given),
    )
    found = np.column_stack([process.mean, process.var, forecast.mean, forecast.var])
    np.testing.assert_allclose(found, expected.iloc[:, 1:], 0, 1e-6)
    assert model.log_likelihood_ == pytest.approx(-506.196602, abs=1e-6)
