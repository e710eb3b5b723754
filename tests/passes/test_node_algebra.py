"""The core's algebra on the nodes, and its Newton loop, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from magma import _core
from magma.kernels import EQ, Constant, Matern12
from magma.kernels._compiled import CompiledKernel

CASES = {
    "several panels": (Matern12(2, 1.5), 230),
    "singular": (EQ(2, 1.5), 120),
    "one node": (EQ(2, 1.5), 1),
    "no process": (Constant(0.0), 5),
}
MULTIPLES = np.exp([-20.0, -1.0, 0.0, 6.0])


def problem(kernel, size, variances):
    random, compiled = np.random.default_rng(size), CompiledKernel(kernel, 1)
    nodes, rows = (
        random.uniform(0, 10, (size, 1)),
        random.normal(size=(300, size + len(variances) + 1)),
    )
    factor = _core.prior_factor(compiled.program, compiled.values(), nodes, np.array(variances))
    return block_diag(kernel(nodes), np.diag(variances)), factor, rows.T @ rows


def dense_gain(prior, gram):
    inner, b = np.eye(len(prior)) + gram[:-1, :-1] @ prior, gram[-1, :-1]
    alpha = np.linalg.solve(inner, b)
    return alpha, 0.5 * (b @ prior @ alpha - np.linalg.slogdet(inner)[1])


@pytest.mark.parametrize("case", CASES)
def test_the_hyper_posterior(isa, case):
    prior, (factor, order), gram = problem(*CASES[case], [3.0, 0.0])
    np.testing.assert_allclose(factor @ factor.T, prior, atol=1e-12)
    assert not np.triu(factor[order], 1).any()
    _, _, u, alpha, gain = _core.hyper_posterior(factor, order, gram)
    expected_alpha, expected_gain = dense_gain(prior, gram)
    np.testing.assert_allclose(alpha, expected_alpha, atol=1e-7)
    np.testing.assert_allclose(factor @ u, prior @ expected_alpha, atol=1e-8)
    assert gain == pytest.approx(expected_gain, abs=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_at_each_multiple_of_the_kernel(case):
    kernel, size = CASES[case]
    prior, _, gram = problem(kernel, size, [])
    compiled = CompiledKernel(kernel, 1)
    nodes = np.random.default_rng(size).uniform(0, 10, (size, 1))

    def best(grams, penalty, multiples):
        # The first row's kernel has another rank, and leaves its own numbers in the work space.
        values = np.array([compiled.values() / 7, compiled.values()])
        return _core.best_multiples(compiled.program, values, nodes, grams, penalty, multiples)[1]

    expected = np.array([dense_gain(multiple * prior, gram)[1] for multiple in MULTIPLES])
    found = [best([gram], 0.0, multiple[None])[0] for multiple in MULTIPLES]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    of_two = 2 * expected - 0.05 * MULTIPLES
    assert best([gram, gram], 0.1, MULTIPLES) == pytest.approx((of_two.max(), of_two.argmax()))


def test_statistics_of_another_size_are_refused():
    _, (factor, order), gram = problem(EQ(), 6, [1.0])
    with pytest.raises(ValueError, match="does not match the statistics"):
        _core.hyper_posterior(factor, order, gram[1:, 1:].copy())
    with pytest.raises(ValueError, match="order does not match"):
        _core.hyper_posterior(factor, order + 1, gram)


def test_each_problem_reaches_its_bounded_maximum():
    random = np.random.default_rng(0)
    matrices, targets = random.normal(size=(40, 9, 3)), random.normal(0, 4, (40, 9))
    bounds = np.array([-1.0, -9, -9]), np.full(3, 9.0)

    def objective(rows, x):
        a = matrices[rows]
        errors = targets[rows] - np.einsum("bij,bj->bi", a, x)
        value = np.where(rows == 7, -np.inf, -0.5 * (errors**2).sum(axis=1))
        return value, np.einsum("bij,bi->bj", a, errors), a.transpose(0, 2, 1) @ a

    found = _core.maximise(objective, np.zeros((40, 3)), bounds, 1e-12, 50)
    expected = np.array(
        [lsq_linear(*each, bounds).x for each in zip(matrices, targets, strict=True)]
    )
    expected[7] = 0  # which has no value to start from
    assert (expected[:, 0] < -0.999).any()
    np.testing.assert_allclose(found.x, expected, atol=1e-4)


@pytest.mark.parametrize("lengthscales", [[0.02], [3.0], [0.05, 1.0]])
def test_greedy_pivots_leave_no_variance_unexplained(lengthscales):
    x = np.sort(np.random.default_rng(0).uniform(0, 3, (300, 1)) ** 2, axis=0)
    kernels = [CompiledKernel(EQ(2, lengthscale), 1) for lengthscale in lengthscales]
    program, values = kernels[0].program, np.array([each.values() for each in kernels])
    matrix = sum(each.kernel(x) for each in kernels)
    pivots = _core.greedy_pivots(program, values, x, 1000, 1e-8)
    explained = matrix[pivots] * np.linalg.solve(matrix[np.ix_(pivots, pivots)], matrix[pivots])
    assert np.abs(matrix.diagonal() - explained.sum(axis=0)).max() < 1e-7
    assert len(pivots) == pytest.approx(len(_core.pivoted_cholesky(matrix, 1e-8)[1]), abs=5)
    np.testing.assert_array_equal(_core.greedy_pivots(program, values, x, 4, 1e-8), pivots[:4])


def test_secants_carry_a_curvature_to_another_problem():
    truth, guess = np.diag([1.0, 4.0]), np.diag([4.0, 4.0])
    bounds = np.full(2, -9.0), np.full(2, 9.0)

    def region_at(x):
        return _core.TrustRegion([x], [-x @ truth @ x / 2], [-truth @ x], [guess], bounds)

    first, x = region_at(np.array([0.2, 0.0])), np.array([0.1, 0.0])
    assert first.telling_secants(0, 2) is None
    first.accept(x, -x @ truth @ x / 2, -truth @ x, guess)
    second = region_at(np.array([-0.01, 0.01]))
    second.take_secants(first.telling_secants(0, 2))
    np.testing.assert_allclose(second.propose()[0], 0, atol=1e-4)
