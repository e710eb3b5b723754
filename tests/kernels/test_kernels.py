"""Kernels as values: their formulas, their composition, and their names."""

import pickle

import numpy as np
import pytest
from dense import covariance
from sklearn.gaussian_process import kernels as sk
from tables import Cauchy, random_kernel

from magma.kernels import (
    EQ,
    Constant,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    RationalQuadratic,
    parse_kernel,
)

ANY_DIMENSION = [
    (EQ(2, 1.3), 2 * sk.RBF(1.3)),
    (Matern12(2, 1.3), 2 * sk.Matern(1.3, nu=0.5)),
    (Matern32(2, 1.3), 2 * sk.Matern(1.3, nu=1.5)),
    (Matern52(2, 1.3), 2 * sk.Matern(1.3, nu=2.5)),
    (RationalQuadratic(2, 1.3, 0.7), 2 * sk.RationalQuadratic(1.3, 0.7)),
    (Linear(2), 2 * sk.DotProduct(0)),
    (Linear(1) + Constant(9), sk.DotProduct(3)),
    (Constant(2), sk.ConstantKernel(2)),
    ((EQ(1, 2) + Matern12(1, 3)) * EQ(1, 4), (sk.RBF(2) + sk.Matern(3, nu=0.5)) * sk.RBF(4)),
]
CASES = [
    *[(*pair, n_dims) for pair in ANY_DIMENSION for n_dims in (1, 3)],
    (Periodic(2, 0.8, 1.7), 2 * sk.ExpSineSquared(0.8, 1.7), 1),
    (EQ(2, [1, 2, 3]), 2 * sk.RBF([1, 2, 3]), 3),
    (Matern32(2, [1, 2, 3]), 2 * sk.Matern([1, 2, 3], nu=1.5), 3),
]


@pytest.mark.parametrize(("ours", "theirs", "n_dims"), CASES, ids=str)
def test_equals_scikit_learn(isa, ours, theirs, n_dims):
    a, b = np.split(np.random.default_rng(0).uniform(-6, 6, (42, n_dims)), [19])
    np.testing.assert_allclose(ours(a, b), theirs(a, b), rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(ours(a), theirs(a), rtol=1e-12, atol=1e-13)


def test_the_vector_exp_and_log_keep_their_digits(isa):
    x = np.linspace(0, 690, 20_001)
    np.testing.assert_allclose(Matern12(1, 1)([0], x)[0], np.exp(-x), rtol=1e-15)
    assert (EQ(1, 1)([0], [40, 1e10, 1e100]) == 0).all()
    x = np.geomspace(1e-8, 1e8, 2001)
    for alpha in (1e-3, 1.0, 1e4):
        expected = np.exp(-alpha * np.log1p(x**2 / (2 * alpha)))
        np.testing.assert_allclose(
            RationalQuadratic(1, 1, alpha)([0], x)[0], expected, 1e-12, 1e-300
        )


@pytest.mark.parametrize("seed", range(30))
def test_compositions_are_positive_definite_and_survive_as_text(seed):
    random, n_dims = np.random.default_rng(seed), 1 + seed % 4
    kernel, x = random_kernel(random, n_dims, 3), random.uniform(0, 10, (40, n_dims))
    matrix = kernel(x)
    np.testing.assert_allclose(matrix, covariance(kernel, x, x), 1e-12, 1e-13)
    assert np.linalg.eigvalsh(matrix).min() > -1e-13 * len(x) * matrix.max()
    assert parse_kernel(repr(kernel)) == kernel == pickle.loads(pickle.dumps(kernel))


def test_periodic_is_positive_definite_in_the_plane():
    x = np.random.default_rng(0).uniform(0, 3, (80, 2))
    assert np.linalg.eigvalsh(sk.ExpSineSquared(1, 1)(x)).min() < -0.1
    assert np.linalg.eigvalsh(Periodic(1, 1, 1)(x)).min() > -1e-12


def test_a_users_own_kernel_composes():
    x = np.random.default_rng(0).normal(size=(9, 2))
    own, built_in = Cauchy(2, 1.5, dims=1), RationalQuadratic(2, 1.5, 1, dims=1)
    np.testing.assert_allclose((own * EQ(1, 2) + own)(x), (built_in * EQ(1, 2) + built_in)(x))


def test_kernels_are_immutable_values():
    kernel = EQ(1, [2, 3], fixed="variance")
    assert kernel == EQ(1.0, (2.0, 3.0), fixed=("variance",)) != Matern12(1, [2, 3])
    assert len({kernel, kernel.replace(variance=1), kernel.replace(variance=2)}) == 2
    with pytest.raises(AttributeError, match="immutable"):
        kernel.variance = 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("eq", EQ()),
        (" Matern12+periodic(period=1) ", Matern12() + Periodic(period=1)),
        ("periodic(period=1, fixed=period)", Periodic(period=1, fixed="period")),
        (
            "(rq + constant) * eq(2, [1, none])",
            (RationalQuadratic() + Constant()) * EQ(2, [1, None]),
        ),
        ("linear(origin=-2, dims=1)", Linear(origin=-2, dims=1)),
        (repr(Linear(origin=None)), Linear(origin=None)),
    ],
)
def test_parsing(text, expected):
    assert parse_kernel(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "",
        "eq +",
        "gauss",
        "eq - eq",
        "eq(size=1)",
        "eq(1+1)",
        "eq(-1)",
        "os.system('x')",
        "(" * 500,
    ],
)
def test_bad_text_is_refused(text):
    with pytest.raises(ValueError, match="cannot read the kernel"):
        parse_kernel(text)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: EQ(-1), "variance must be positive"),
        (lambda: EQ(1, 0), "lengthscale must be positive"),
        (lambda: EQ(float("nan")), "variance must be positive and finite"),
        (lambda: EQ([1, 2]), "variance must be a number"),
        (lambda: EQ(fixed="period"), "cannot fix 'period'"),
        (lambda: Periodic(fixed="period"), "needs a value for period"),
        (lambda: EQ(1, 2).replace(fixed="typo"), "cannot fix 'typo'"),
        (lambda: Linear().replace(origin=None), "needs a value for origin"),
        (lambda: EQ(dims=[0, 0]), "distinct column numbers"),
        (lambda: EQ(dims=2)(np.zeros((3, 2))), "needs input column 2"),
        (lambda: EQ(1, [1, 2])([1, 2]), "2 values of lengthscale, but 1 input"),
        (lambda: EQ()([1, np.nan]), "must be finite"),
    ],
)
def test_bad_values_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
