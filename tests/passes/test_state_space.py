"""The state-space solver against the dense Gaussian, and its gradients against differences."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense import Dense, assert_equals_dense
from engine import start_on
from finite_differences import check_joint_gradient, with_own
from tables import curves, every_case, random_curve, with_row_columns

import magma
from magma._fit.e_step import e_step
from magma.kernels import (
    EQ,
    Amplitude,
    Constant,
    Interpolated,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    NoiseCurve,
    Periodic,
    Warped,
)
from magma.kernels._compiled import CompiledKernel


def adaptive(seed):
    random = np.random.default_rng(seed)
    a, b, c, d = (random_curve(random) for _ in range(4))
    smooth_part = Matern52(2, 3) + Constant(0.5) + Linear(0.02, 4.0) * Matern32(1, 6)
    inner = Amplitude(**a) * Matern12(0.7, 2) + Amplitude(**b) * smooth_part
    return Warped(inner, **c) + Matern32(0.3, 1) + NoiseCurve(**d)


KERNELS = {
    "1/2": Matern12(2, 1.5),
    "3/2": Matern32(2, 1.5),
    "5/2": Matern52(2, 1.5),
    "a line": Constant(1.5) + Linear(0.1, 3.0),
    "the sum": Matern12(1, 1) + Matern52(2, 3) + Constant(0.5) + Linear(0.05, 2.0),
    "adaptive": adaptive(0),
}
MEANS = {
    "polynomials": (EQ(9, 2), None),
    "a grid": (Matern12(9, 4), 11),
    "knots": (Interpolated(Matern32(9, 3), np.linspace(1, 9, 7)), 21),
}
PAIRS = list(zip(KERNELS, itertools.cycle(MEANS)))


@pytest.mark.parametrize(("kernel", "mean"), PAIRS)
def test_the_likelihood_and_every_kind_of_forecast(isa, solver, kernel, mean):
    used, (mean_kernel, grid) = solver(1), MEANS[mean]
    table, (given, at) = curves(13, (2, 22), grid=grid), every_case()
    model = magma.Magma(KERNELS[kernel], mean_kernel, noise_variance=0.2, optimize=False).fit(table)
    assert_equals_dense(model, Dense.like(model, table["Output"]), table, given, at)
    assert used == {"pool", "smooth"}


@pytest.mark.parametrize("noise", [1e-2, 1e-6])
@pytest.mark.parametrize("kernel", [Matern12, Matern32, Matern52])
def test_repeats_and_gaps_from_a_billionth_to_a_thousand_length_scales(isa, solver, kernel, noise):
    used, random, kernel = solver(1), np.random.default_rng(0), kernel(1.0, 1.0)
    gaps = 10.0 ** random.uniform(-9, 3, (10, 60)) * (random.random((10, 60)) > 0.1)
    inputs = gaps.cumsum(axis=1)
    roots = np.linalg.cholesky([kernel(t) + noise * np.eye(60) for t in inputs])
    outputs = (roots @ random.normal(size=(10, 60, 1))).ravel()
    table = pd.DataFrame(
        {"ID": np.arange(10).repeat(60), "Input": inputs.ravel(), "Output": outputs}
    )
    train, given = table[table["ID"] < 9], table[table["ID"] == 9]
    at = table[table["ID"] >= 8][::3].drop(columns="Output")
    at["Input"] += np.resize([0, 1e-9, 1e-3, 0.5], len(at))
    model = magma.Magma(kernel, EQ(1, 2000), noise_variance=noise, prior_mean=0, optimize=False)
    assert_equals_dense(model.fit(train), Dense.like(model), train, given, at)
    assert used == {"pool", "smooth"}


@pytest.mark.parametrize(("kernel", "mean"), PAIRS)
def test_gradients(isa, solver, kernel, mean):
    used, (mean_kernel, grid) = solver(0), MEANS[mean]
    table = with_row_columns(curves(11, (1, 22), grid=grid))
    check_joint_gradient(*start_on(table, KERNELS[kernel], mean_kernel))
    assert used == {"pool", "score"}


def test_gradients_with_clusters_and_where_the_nodes_are_capped(isa, solver):
    solver(0)
    memberships = np.random.default_rng(1).dirichlet(np.ones(3), 12)
    check_joint_gradient(*start_on(curves(), KERNELS["the sum"], EQ()), 3, memberships)
    passes, start = start_on(curves(grid=None), adaptive(2), Matern12(), max_nodes=10)
    check_joint_gradient(passes, start, tolerance=1e-3)


@pytest.mark.parametrize("kernel", KERNELS)
def test_each_individuals_scores_are_the_dense_solvers(isa, solver, kernel):
    def scores(longest):
        solver(longest)
        passes, start = start_on(curves(21, (1, 30), grid=None), KERNELS[kernel], EQ())
        theta = np.random.default_rng(0).normal(0, 0.3, (len(passes), start.space.size))
        state = e_step(passes, with_own(start, theta))
        found = passes.score(state.parameters, state.mean)
        return found.by_cluster, found.squares, found.weights, found.gradient, found.curvature

    for ours, theirs in zip(scores(5), scores(100), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-7, 1e-8)


@pytest.mark.parametrize("hyperparameters", ["common", "scale", "individual"])
@pytest.mark.parametrize("n_clusters", [1, 2])
def test_mixtures_residuals_and_updates_are_the_dense_solvers(solver, n_clusters, hyperparameters):
    table, (given, at) = curves(16, (8, 20), grid=None), every_case()
    table["Output"] += 6 * (table["ID"] % 2)
    model = magma.MagmaClust(n_clusters, "matern32", "eq", hyperparameters=hyperparameters)
    fitted = model.fit(table)._fitted

    def results(longest):
        solver(longest)
        model._hold(fitted)
        forecast, z = model.predict(at, given), model.residuals()["z"]
        return forecast.mean, forecast.cov(100), z, model.update(given).mean_process([2, 7], 0).mean

    # An individual's own parameters are sampled about a curvature that each solver only estimates.
    tolerance = 0.05 if hyperparameters == "individual" else 1e-6
    for ours, theirs in zip(results(1), results(100), strict=True):
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance)


def test_samples_have_the_forecasts_moments(solver):
    solver(1)
    given, at = every_case()
    model = magma.Magma(KERNELS["the sum"], EQ(9, 2), noise_variance=0.2, optimize=False)
    forecast = model.fit(curves()).predict(at, given)
    draws, rows = forecast.sample(20_000, 0), forecast.ids == 100
    np.testing.assert_allclose((draws.mean(axis=0) - forecast.mean) / forecast.std, 0, atol=0.03)
    scale = np.outer(forecast.std[rows], forecast.std[rows])
    np.testing.assert_allclose(
        np.cov(draws[:, rows].T) / scale, forecast.cov(100) / scale, atol=0.04
    )


@pytest.mark.parametrize(
    ("kernel", "n_states"),
    [
        (Matern52() + Matern12() * Constant() + Linear(), 5),
        (Linear() * (Matern32() + Constant()) + NoiseCurve(), 3),
        (Matern12() + EQ(), 0),
        (Matern12() * Matern12(), 0),
        (Linear() * Linear(), 0),
        (Matern12() * Periodic(), 0),
        (sum([Matern52()] * 8, Matern12()), 0),
    ],
)
def test_which_kernels_are_state_space_models(kernel, n_states):
    assert CompiledKernel(kernel, 1).program.n_states == n_states
    assert CompiledKernel(kernel, 2).program.n_states == 0


def sensors(count, length):
    """Simulated: an Ornstein-Uhlenbeck process of variance 4 and length-scale 0.5, and noise."""
    from scipy.signal import lfilter

    random, t = np.random.default_rng(0), np.linspace(0, 100, length)
    decay = np.exp(-(t[1] - t[0]) / 0.5)
    own = lfilter([2 * np.sqrt(1 - decay**2)], [1, -decay], random.normal(size=(count, length)))
    y = 10 * np.sin(t / 15) + own + random.normal(0, 0.3, own.shape)
    return pd.DataFrame(
        {"ID": np.arange(count).repeat(length), "Input": np.tile(t, count), "Output": y.ravel()}
    )


def test_individuals_too_long_for_a_matrix_are_fitted_and_forecast(tmp_path):
    table = sensors(4, 12_000)
    model = magma.Magma("matern12").fit(table[table["ID"] < 3])
    assert model.kernel_.variance == pytest.approx(4, rel=0.2)
    assert model.kernel_.lengthscale == pytest.approx(0.5, rel=0.2)
    assert model.noise_variance_ == pytest.approx(0.09, rel=0.05)
    assert model.residuals()["z"].std() == pytest.approx(1, abs=0.02)
    new = table[table["ID"] == 3]
    held_out = new[::10]
    forecast = model.predict(held_out, new.drop(held_out.index))
    assert np.std((held_out["Output"] - forecast.mean) / forecast.std) == pytest.approx(1, abs=0.06)
    model.update(new).save(tmp_path / "model")
    assert len(magma.load(tmp_path / "model").ids_) == 4


@pytest.mark.parametrize("model", [magma.Magma(), magma.AutoMagma()], ids=repr)
def test_the_default_forms_all_scale(model):
    model.fit(sensors(3, 1500))
    for member in getattr(model, "members_", [model]):
        assert CompiledKernel(member.kernel_, 1).program.n_states > 0


def test_the_limits_name_the_kernels_that_scale():
    with pytest.raises(magma.DataError, match=r"limit is 10,000.*Matern12.*1,000,000"):
        magma.Magma("eq").fit(sensors(1, 10_001))
    with pytest.raises(magma.DataError, match="1,000,001 points, and the limit is 1,000,000"):
        magma.Magma("matern32").fit(sensors(1, 1_000_001))


def test_a_pass_is_not_swayed_by_what_the_last_left_in_memory(isa):
    table = curves(8, (1100, 1500), grid=None)
    passes, start = start_on(table, Matern32(2, 1.5), EQ(9, 0.7))

    def results():
        state = e_step(passes, start)
        scores = passes.score(start, state.mean, summed=True)
        return state, [state.objective, *scores.gradient, *scores.curvature.flat]

    state, fresh = results()
    spoilt = passes.over(passes.panel.changed(residuals=passes.panel.residuals * np.nan))
    with passes.workers:
        spoilt.score(replace(start, theta=start.theta * np.nan), state.mean, summed=True)
        spoilt.pool(start, state.pooled.basis)
        assert results()[1] == pytest.approx(fresh, rel=1e-9)


def test_sweeps_in_several_stretches_and_sets_of_columns(isa):
    table, kernels = curves(2, (530, 600), grid=None), (Matern32(2, 1.5), EQ(9, 0.7))
    passes, start = start_on(table, *kernels, prior_mean=21, noise_variance=0.3)
    state, dense = e_step(passes, start), Dense(lambda i: (kernels[0], 0.3), kernels[1], 21.0)
    assert state.mean.moments[0].shape[1] > 40
    assert state.objective == pytest.approx(dense.log_likelihood(table), abs=1e-6)
    check_joint_gradient(passes, start)
