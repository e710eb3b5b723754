"""Every gradient against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from many_starts import problem_of
from tables import Cauchy, curves, random_kernel

from magma import _core
from magma._inference.em import JointSpace
from magma._inference.problem import Point
from magma.kernels import EQ, Linear, Matern12, Matern32


def differences(function, x, step=1e-5):
    """Along the last axis of x."""
    slopes = [function(x + step * e) - function(x - step * e) for e in np.eye(x.shape[-1])]
    return np.stack(slopes, axis=-1) / (2 * step)


def check_joint_gradient(problem, rows=1, memberships=None, tolerance=1e-5):
    random = np.random.default_rng(0)
    theta = random.normal(0, 0.1, problem.family.size)
    point = Point(theta, random.normal(0, 0.1, (rows, problem.mean_family.size)), memberships)
    state, space = problem.expect(point), JointSpace(problem, point, mean_only=False)
    (gradient,), (curvature,) = space.derivatives(state, space.own_derivatives(state))
    expected = differences(
        lambda x: problem.expect(space.point(x, point)).objective, space.vector(point)
    )
    np.testing.assert_allclose(gradient, expected, tolerance, tolerance * np.abs(expected).max())
    assert np.linalg.eigvalsh(curvature).min() > -1e-9 * np.abs(curvature).max()


@pytest.mark.parametrize("seed", range(12))
def test_random_compositions(isa, seed):
    random, n_dims = np.random.default_rng(seed), 1 + seed % 3
    table = curves(n_dims=n_dims, grid=[11, None][seed % 2], seed=seed)
    check_joint_gradient(problem_of(table, *(random_kernel(random, n_dims) for _ in range(2))))


def test_a_users_own_kernel():
    kernel = Cauchy() + Linear(origin=None)
    check_joint_gradient(problem_of(curves(), kernel, Cauchy(fixed="variance", variance=4)))


def test_summarised_individuals():
    table = curves(80, (4, 4)).assign(Input=np.tile([0, 2, 3, 9], 80))
    problem = problem_of(table, Matern32(), EQ())
    assert problem.sample.curves.size == 5
    check_joint_gradient(problem)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("grid", [11, None])
def test_clusters(isa, rows, grid):
    memberships = np.random.default_rng(1).dirichlet(np.ones(3), 12)
    check_joint_gradient(problem_of(curves(grid=grid), EQ(), EQ()), rows, memberships)


def test_nodes_in_two_dimensions():
    problem = problem_of(curves(40, (8, 12), n_dims=2, grid=None), EQ(), EQ(9, 8), max_nodes=300)
    assert problem.sample.nodes.grid is None
    check_joint_gradient(problem)


def test_titsias_bound(isa):
    problem = problem_of(curves(grid=None), EQ(), Matern12(), max_nodes=10)
    check_joint_gradient(problem, tolerance=1e-3)  # θ0's is itself a forward difference


def test_each_individuals_own_gradient_and_curvature(isa):
    problem = problem_of(curves(), Matern32() + Linear(origin=None), EQ())
    family, data = problem.family, problem.sample.curves
    theta = np.random.default_rng(0).normal(0, 0.3, (data.size, family.size))
    state = problem.expect(Point(theta, np.zeros((1, 2))))
    alpha = np.zeros(len(data.y))
    scores = problem.score(state, alpha=alpha)
    expected = differences(lambda x: problem.score(state, theta=x).expected(), theta)
    np.testing.assert_allclose(scores.gradient, expected, 1e-6, 1e-7)

    # By Fisher's identity it is also the gradient of log p(y).
    def total(row):
        return problem.expect(replace(state.point, theta=np.vstack([theta[:-1], row]))).objective

    np.testing.assert_allclose(scores.gradient[-1], differences(total, theta[-1]), 1e-5, 1e-6)

    rows = data.select(slice(-1, None)).rows()

    def psi(row):
        return family.kernel(row)(data.x[rows]) + family.noise(row) * np.eye(len(rows))

    moved = differences(lambda row: psi(row) @ alpha[rows], theta[-1])
    information = 0.5 * moved.T @ np.linalg.solve(psi(theta[-1]), moved)
    np.testing.assert_allclose(scores.curvature[-1], information, 1e-6, 1e-8)


def test_a_new_individuals_gradient(isa):
    problem = problem_of(curves(), Matern32(), EQ())
    family, data = problem.family, problem.sample.curves
    posterior = problem.expect(Point(np.zeros(3), np.zeros((1, 2)))).posteriors[0]
    here, prior = posterior.evaluate(data.x), posterior.prior
    features = _core.Features.table(here.features, here.rows)
    marginal = _core.MeanCovariance(prior.program, prior.values, features, here.n_negative)
    mean = _core.Features.table(here.mean[:, None].copy(), here.rows)

    def score(theta):
        weights, values = np.ones((data.size, 1)), family.values(theta)
        return _core.score(data, family.program, values, mean, weights, marginal=marginal)

    theta = np.random.default_rng(0).normal(0, 0.3, (data.size, 3))
    expected = differences(lambda x: score(x)[0][:, 0], theta)
    np.testing.assert_allclose(score(theta)[2], expected, 1e-6, 1e-7)
