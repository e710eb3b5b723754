"""The differences of pairs of rows under a power, against quadrature and against joint draws."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri
from tables import curves

import magma
from magma._model.transforms import Bounded, BoxCox, Log
from magma._predict.draws import Sampling
from magma._predict.row_pairs import (
    RowPairs,
    _suits_expansion,
    log_normal_variances,
    quantiles_of_differences,
)
from magma._predict.slopes import PowerSlopes, SampledSlopes

TRANSFORMS = {
    "log": Log(),
    "power 0.1": BoxCox(0.1, 3.0),
    "power 0.5": BoxCox(0.5, 3.0),
    "power 2": BoxCox(2.0, 3.0),
    "log with straight ends": Bounded(Log(), 0.3, 5.0),
    "power with a straight end": Bounded(BoxCox(0.3, 3.0), 0.0, 20.0),
}
POINTS = np.linspace(-8, 8, 8001)[:, None]
WEIGHTS = np.exp(-(POINTS[:, 0] ** 2) / 2) / np.exp(-(POINTS**2) / 2).sum()


def random_pairs(n):
    """From nearly certain to vague, and from independent to nearly dependent."""
    random = np.random.default_rng(0)
    start_spread = 10 ** random.uniform(-1.5, 0.3, n)
    rise_spread = 10 ** random.uniform(-2.5, 0.2, n)
    correlation = np.tanh(random.normal(0, 1.5, n)).clip(-0.999, 0.999)
    rise = random.normal(size=n) * 10 ** random.uniform(-2, 0.2, n)
    covariance = correlation * start_spread * rise_spread
    return RowPairs(random.normal(size=n), rise, start_spread**2, rise_spread**2, covariance)


def true_cdf(pairs, transform, x):
    """Given the first row, the chance is Gaussian. It may change sharply, so the grid is fine."""
    start_spread = np.sqrt(pairs.start_variance)
    shared = pairs.covariance / start_spread
    starts = pairs.start + start_spread * POINTS
    most = transform.inverse(starts) + x
    if transform.lowest == 0:
        most = np.maximum(most, 1e-300)
    most_rise = transform.forward(most) - starts
    deviates = (most_rise - pairs.rise - shared * POINTS) / np.sqrt(pairs.rise_variance - shared**2)
    return WEIGHTS @ ndtr(deviates)


@pytest.mark.parametrize("level", [0.001, 0.025, 0.5, 0.8, 0.975])
@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_quantiles_agree_with_quadrature(transform, level):
    pairs = random_pairs(600)
    (found,) = quantiles_of_differences(pairs, transform, [level], Sampling(4096, 0))
    errors = np.abs(ndtri(true_cdf(pairs, transform, found)) - ndtri(level))
    is_expanded = _suits_expansion(pairs, transform, max(4, 2 * abs(ndtri(level))))
    assert 50 <= is_expanded.sum() <= 550  # Both ways are put to the test.
    assert np.quantile(errors[is_expanded], 0.9) < 0.001
    assert errors[is_expanded].max() < 0.05
    # Independent draws would have this standard error.
    of_draws = np.sqrt(level * (1 - level) / 4096 * 2 * np.pi) * np.exp(ndtri(level) ** 2 / 2)
    assert np.sqrt(np.mean(errors[~is_expanded] ** 2)) < of_draws


def test_variances_agree_with_the_covariances_of_log_normals():
    pairs = random_pairs(200)
    between = pairs.start_variance + pairs.covariance
    second_variance = between + pairs.covariance + pairs.rise_variance
    first = np.exp(pairs.start + pairs.start_variance / 2)
    second = np.exp(pairs.start + pairs.rise + second_variance / 2)
    expected = first**2 * np.expm1(pairs.start_variance) + second**2 * np.expm1(second_variance)
    expected -= 2 * first * second * np.expm1(between)
    assert_allclose(log_normal_variances(pairs), expected, rtol=1e-7)


def test_pairs_with_one_source_of_chance_or_none_have_their_closed_forms():
    """Nothing varies, or only z, or only d. In the last, d is −z, so the second value is fixed."""
    moments = [[1] * 4, [0.5] * 4, [0, 0.04, 0, 0.04], [0, 0, 0.04, 0.04], [0, 0, 0, -0.04]]
    pairs = RowPairs(*np.array(moments, float))
    (found,) = quantiles_of_differences(pairs, Log(), [ndtr(1)], Sampling(16_384, 0))
    assert_allclose(found, np.exp([1.5, 1.7, 1.7, 1.5]) - np.exp([1, 1.2, 1, 0.8]), rtol=1e-3)


@pytest.mark.parametrize(("power", "transform"), [(1, "log"), (10, "log"), (1, 2.0), (10, 0.3)])
def test_a_slope_under_a_power_agrees_with_joint_draws(power, transform):
    """The higher power makes the curves vague. The individuals' inputs differ, and are unsorted."""
    table = curves(20).assign(Output=lambda rows: (rows["Output"] / 20) ** power)
    model = magma.Magma("matern32", transform=transform).fit(table)
    at = {"ID": [1, 3, 1, 3, 2, 1, 3, 2, 3], "Input": [4, 3, 1, 0, 2, 2, 5, 3, 1]}
    slope = model.predict(at, include_noise=False).slope()
    assert isinstance(slope._blend, PowerSlopes)
    drawn = SampledSlopes(slope._blend.parent, slope._blend.steps, Sampling(65_536, 0))
    levels = [0.025, 0.5, 0.975]
    assert_allclose((slope.quantile(levels) - drawn.quantiles(levels)) / slope.std, 0, atol=0.03)
    assert_allclose(slope.var, drawn.moments[1], rtol=0.03)
    rows = np.flatnonzero(slope.ids == 3)
    expected = drawn.covariance(2, rows)
    assert_allclose(slope.cov(3), expected, atol=0.03 * expected.max())


def test_memory_does_not_grow_with_the_samples():
    pairs = random_pairs(2000)
    most = []
    for n_samples in (1024, 16_384):
        # A first call fills the cache of points.
        quantiles_of_differences(pairs, Log(), [0.1], Sampling(n_samples, 0))
        tracemalloc.start()
        quantiles_of_differences(pairs, Log(), [0.1], Sampling(n_samples, 0))
        most.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert most[1] < 1.5 * most[0]
