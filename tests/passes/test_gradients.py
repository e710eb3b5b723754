"""Every gradient against finite differences."""

import numpy as np
import pytest
from engine import start_on
from finite_differences import check_joint_gradient, differences, with_own
from tables import Cauchy, adaptive_kernel, curves, random_kernel, with_row_columns

import magma
from magma._effects.scales import Scales
from magma._fit.e_step import e_step
from magma._model.latent_space import LatentSpace
from magma._model.scale_prior import ScalePrior
from magma._model.scores import Misfits
from magma._observations import Bernoulli
from magma._passes.condition import DenseConditioning
from magma._passes.prepare import prepare_for
from magma._passes.subsample import summary
from magma.kernels import (
    EQ,
    Amplitude,
    Constant,
    Interpolated,
    Linear,
    Matern12,
    Matern32,
    NoiseCurve,
    Warped,
)


def scales_of(passes, scale):
    """The effect that gives the individuals these scales."""
    counts = passes.panel.counts
    return Scales(ScalePrior(4.0), Misfits(counts, scale * (4 + counts), scale))


@pytest.mark.parametrize("seed", range(12))
def test_random_compositions(isa, seed):
    random, n_dims = np.random.default_rng(seed), 1 + seed % 3
    table = curves(n_dims=n_dims, grid=[11, None][seed % 2], seed=seed)
    check_joint_gradient(*start_on(table, *(random_kernel(random, n_dims) for _ in range(2))))


@pytest.mark.parametrize("seed", range(12))
def test_amplitudes_warps_and_noise_curves(isa, seed):
    random, n_dims = np.random.default_rng(seed), 1 + (seed % 3 == 2)
    table = curves(n_dims=n_dims, grid=[11, None][seed % 2], seed=seed)
    kernels = adaptive_kernel(random, n_dims), adaptive_kernel(random, n_dims, noise=False)
    check_joint_gradient(*start_on(table, *kernels))


@pytest.mark.parametrize("n_knots", [4, 40], ids=["by features", "looked up"])
def test_a_mean_between_knots(isa, n_knots):
    mean_kernel = Interpolated(Warped(Matern12() + EQ()), np.linspace(1, 9, n_knots))
    check_joint_gradient(*start_on(curves(grid=None), Matern32(), mean_kernel))


def test_curves_on_a_users_own_kernel():
    kernel = Warped(Amplitude() * Cauchy()) + NoiseCurve() + Interpolated(Matern12(), [2, 5, 7])
    check_joint_gradient(*start_on(curves(5), kernel, EQ()))


def test_individual_scales(isa):
    passes, start = start_on(curves(), Matern32() + NoiseCurve(), EQ())
    scale = np.exp(np.random.default_rng(0).normal(size=len(passes)))
    check_joint_gradient(passes, start.with_effect(scales_of(passes, scale)))


def test_a_users_own_kernel():
    kernel = Cauchy() + Linear(origin=None)
    check_joint_gradient(*start_on(curves(), kernel, Cauchy(fixed="variance", variance=4)))


@pytest.mark.parametrize("grid", [11, None])
def test_covariates_and_a_noise_for_each_row(isa, grid):
    check_joint_gradient(*start_on(with_row_columns(curves(grid=grid)), Matern32(), EQ()))


def test_summarised_individuals():
    table = curves(80, (4, 4)).assign(Input=np.tile([0, 2, 3, 9], 80))
    passes, start = start_on(table, Matern32(), EQ())
    assert len(summary(passes)) == 5
    check_joint_gradient(summary(passes), start)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("grid", [11, None])
def test_clusters(isa, rows, grid):
    memberships = np.random.default_rng(1).dirichlet(np.ones(3), 12)
    check_joint_gradient(*start_on(curves(grid=grid), EQ(), EQ()), rows, memberships)


def test_nodes_in_two_dimensions():
    table = curves(40, (8, 12), n_dims=2, grid=None)
    passes, start = start_on(table, EQ(), EQ(9, 8), max_nodes=300)
    assert passes.nodes(start.mean_space).grid is None
    check_joint_gradient(passes, start)


def test_titsias_bound(isa):
    passes, start = start_on(curves(grid=None), EQ(), Matern12(), max_nodes=10)
    check_joint_gradient(passes, start, tolerance=1e-3)  # θ0's is itself a forward difference


def test_each_individuals_own_gradient_and_curvature(isa):
    passes, start = start_on(curves(), Matern32() + Linear(origin=None), EQ())
    space, panel = start.space, passes.panel
    theta = np.random.default_rng(0).normal(0, 0.3, (len(panel), space.size))
    state, alpha = e_step(passes, with_own(start, theta)), np.zeros(len(panel.x))
    scores = passes.score(state.parameters, state.mean, alpha=alpha)
    expected = differences(lambda x: passes.score(start, state.mean, theta=x).objective, theta)
    np.testing.assert_allclose(scores.gradient, expected, 1e-6, 1e-7)

    # By Fisher's identity it is also the gradient of log p(y).
    def total(row):
        return e_step(passes, with_own(start, np.vstack([theta[:-1], row]))).objective

    np.testing.assert_allclose(scores.gradient[-1], differences(total, theta[-1]), 1e-5, 1e-6)

    rows = panel.select(slice(-1, None)).rows()

    def psi(row):
        return space.kernel(row)(panel.x[rows]) + space.noise(row) * np.eye(len(rows))

    moved = differences(lambda row: psi(row) @ alpha[rows], theta[-1])
    information = 0.5 * moved.T @ np.linalg.solve(psi(theta[-1]), moved)
    np.testing.assert_allclose(scores.curvature[-1], information, 1e-6, 1e-8)


def test_a_new_individuals_gradient(isa):
    model = magma.Magma(Matern32()).fit(curves())._fitted
    panel = prepare_for(model, model.training_set.everyone)
    panel = panel.select(np.argsort(panel.counts)).compact()
    conditioning, everyone = DenseConditioning(model, 0, panel, panel), np.arange(len(panel))
    theta = np.random.default_rng(0).normal(0, 0.3, (len(panel), 3))
    expected = differences(lambda x: conditioning.likelihood(everyone, x)[0], theta)
    np.testing.assert_allclose(conditioning.likelihood(everyone, theta)[1], expected, 1e-6, 1e-7)


def test_the_penalty_on_stretched_log_odds():
    scales = start_on(curves(), Matern32(), EQ())[0].scales
    space = LatentSpace(
        Matern32() + Constant(), scales, 8.0, {"variance": (0.0, 2.0)}, Bernoulli(), 5
    )
    theta = np.random.default_rng(0).normal(size=space.size)
    gradient, _ = space.with_prior(theta, np.zeros(space.size), np.zeros((space.size, space.size)))
    np.testing.assert_allclose(gradient, differences(space.log_prior, theta), 0, 1e-5)
