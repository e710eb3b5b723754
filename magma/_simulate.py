"""The paper's sampling scheme, fast enough for millions of individuals.

Curves are random Fourier series, so no covariance is ever factored. By Poisson's summation formula,
a series of period P whose variances follow the EQ kernel's spectrum has the covariance
Σ_j k(d + jP). With P long enough, and enough frequencies, that is k(d) to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .kernels import EQ

Floats = NDArray[np.float64]
Series = NDArray[np.complex128]

# The ranges in the authors' data sets, which differ a little from those in the paper's text.
_SPAN = 10.0
_GRID_SIZE = 201
_LOG_VARIANCE = (0.0, 5.0)
_LOG_LENGTHSCALE = (0.0, 1.0)
_NOISE_STD = (0.0, 2.0)
_SLOPE = (-2.0, 2.0)
_INTERCEPT = (0.0, 10.0)

_REACH = 8.5  # exp(−8.5² / 2) is a float's rounding error
_FUNDAMENTAL = 2 * math.pi / (_SPAN + _REACH * math.exp(_LOG_LENGTHSCALE[1]))
_FREQUENCIES = np.arange(0, _REACH / math.exp(_LOG_LENGTHSCALE[0]), _FUNDAMENTAL)

_ROWS_IN_CACHE = 1 << 14
_LARGEST_MASK = 1 << 24
_PRODUCT_SPEEDUP = 20


@dataclass(frozen=True, eq=False)
class Truth:
    """What simulated data were drawn from.

    Attributes
    ----------
    mean_kernel : EQ
        The kernel of the mean processes.
    individuals : pandas.DataFrame
        For each individual: ID, cluster, variance, lengthscale and noise_variance.
    slopes, intercepts : array (K,)
        Each cluster's prior mean, a line.

    Examples
    --------
    >>> import magma
    >>> magma.simulate(6, 4, n_clusters=2).truth.slopes.shape
    (2,)
    """

    mean_kernel: EQ
    individuals: pd.DataFrame = field(repr=False)
    slopes: Floats
    intercepts: Floats
    _series: Series = field(repr=False)

    def mean_process(self, inputs: ArrayLike, cluster: int = 0) -> Floats:
        """A cluster's true mean process, in the shape of `inputs`.

        It is defined everywhere, but about its line it repeats with a period of 33.

        Parameters
        ----------
        inputs : array
        cluster : int, default 0
            Whose curve, if there are several clusters.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import magma
        >>> magma.simulate(6, 4).truth.mean_process([0, 5]).shape
        (2,)
        """
        _check_count("cluster", cluster, 0, len(self.slopes) - 1)
        x = np.asarray(inputs, dtype=np.float64)
        curve = _evaluate(self._series[:, [cluster]], x.reshape(-1, 1)).reshape(x.shape)
        return self.intercepts[cluster] + self.slopes[cluster] * x + curve


class Simulation(NamedTuple):
    """A simulated table, and what it was drawn from.

    Attributes
    ----------
    data : pandas.DataFrame
        The columns ID, Input and Output.
    truth : Truth
        The mean processes, and each individual's cluster and parameters.

    Examples
    --------
    >>> import magma
    >>> data, truth = magma.simulate(6, 4)
    >>> data.shape
    (24, 3)
    """

    data: pd.DataFrame
    truth: Truth


def simulate(
    n_individuals: int = 20,
    n_points: int = 30,
    *,
    grid: str = "uncommon",
    hyperparameters: str = "common",
    n_clusters: int = 1,
    separation: float | None = None,
    grid_size: int | None = None,
    variance: float | None = None,
    noise_variance: float | None = None,
    random_state: Any = 0,
) -> Simulation:
    """Draw a data set on [0, 10], as in the experiments of Leroy et al. (2022).

    A mean process is a line, with a slope in [−2, 2] and an intercept in [0, 10], plus an EQ
    process. Each individual adds its own EQ process, and noise. Every kernel has log(variance) in
    [0, 5] and log(lengthscale²) in [0, 2], and the noise has a standard deviation in [0, 2], all
    drawn uniformly.

    Parameters
    ----------
    n_individuals, n_points : int
        The number of individuals, and of points for each.
    grid : "uncommon", "common" or "continuous"
        Each individual has its own subset of an even grid, or all share one subset, or the inputs
        are uniform on the interval.
    hyperparameters : "common" or "individual"
        Whether the individuals share their kernel's parameters and their noise.
    n_clusters : int
        The number of mean processes. Clusters are of equal size, as nearly as can be.
    separation : float, optional
        Shift the clusters so that each mean process stays this many standard deviations (those of
        the most variable individual) above the one before. 4 separates them well. By default
        they are independent, and may cross.
    grid_size : int, optional
        The number of inputs in the grid: 201, or 2 · n_points + 1 if 201 are too few.
    variance, noise_variance : float, optional
        Values for all individuals, in place of random ones.
    random_state : int, generator or None
        The seed. Each draws another mean curve, and other individuals.

    Returns
    -------
    data : pandas.DataFrame
        The columns ID (from 1), Input and Output, sorted by ID and then by input.
    truth : Truth

    References
    ----------
    Leroy, Latouche, Guedj and Gey, Machine Learning 111 (2022).

    Examples
    --------
    >>> import magma
    >>> data, truth = magma.simulate(100, 12, n_clusters=3, separation=4)
    >>> truth.mean_process([0, 5, 10], cluster=2).shape
    (3,)
    """
    _check_count("n_individuals", n_individuals, 1)
    _check_count("n_points", n_points, 1)
    _check_count("n_clusters", n_clusters, 1, n_individuals)
    _check_choice("grid", grid, ("uncommon", "common", "continuous"))
    _check_choice("hyperparameters", hyperparameters, ("common", "individual"))
    _check_amounts(separation=separation, variance=variance, noise_variance=noise_variance)
    if grid_size is None:
        grid_size = _GRID_SIZE if n_points <= _GRID_SIZE else 2 * n_points + 1
    _check_count("grid_size", grid_size, 1 if grid == "continuous" else n_points)

    # First, so that a size beyond the memory fails before any work is done.
    inputs, outputs = np.empty((2, n_individuals, n_points))
    random = np.random.default_rng(random_state)
    count = n_individuals if hyperparameters == "individual" else 1
    variances, lengthscales = _draw_kernels(count, random)
    noises = random.uniform(*_NOISE_STD, count) ** 2
    individuals = pd.DataFrame({"ID": np.arange(1, n_individuals + 1)}).assign(
        cluster=random.permutation(np.arange(n_individuals) % n_clusters),
        variance=np.full(n_individuals, variances if variance is None else float(variance)),
        lengthscale=np.full(n_individuals, lengthscales),
        noise_variance=np.full(
            n_individuals, noises if noise_variance is None else float(noise_variance)
        ),
    )
    truth = _draw_means(individuals, n_clusters, separation, random)
    nodes = _draw_inputs(inputs, grid, grid_size, random)
    _draw_outputs(outputs, inputs, nodes, truth, random)
    ids = np.repeat(individuals["ID"].to_numpy(), n_points)
    columns = {"ID": ids, "Input": inputs.ravel(), "Output": outputs.ravel()}
    return Simulation(pd.DataFrame(columns, copy=False), truth)


def _draw_kernels(count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    log_variances = random.uniform(*_LOG_VARIANCE, count)
    return np.exp(log_variances), np.exp(random.uniform(*_LOG_LENGTHSCALE, count))


def _draw_means(
    individuals: pd.DataFrame, count: int, separation: float | None, random: np.random.Generator
) -> Truth:
    variance, lengthscale = _draw_kernels(1, random)
    series = _draw_series(variance.repeat(count), lengthscale.repeat(count), random)
    slopes, intercepts = random.uniform(*_SLOPE, count), random.uniform(*_INTERCEPT, count)
    if separation is not None:
        x = np.linspace(0, _SPAN, 5 * _GRID_SIZE)[:, None]
        gaps = np.diff(intercepts + slopes * x + _evaluate(series, x), axis=1).min(axis=0)
        spread = math.sqrt((individuals["variance"] + individuals["noise_variance"]).max())
        intercepts[1:] += np.cumsum(separation * spread - gaps)
    return Truth(EQ(variance[0], lengthscale[0]), individuals, slopes, intercepts, series)


def _draw_inputs(
    inputs: Floats, grid: str, grid_size: int, random: np.random.Generator
) -> Floats | None:
    """Fill `inputs` (M, n), each row in ascending order. Returns the grid that they lie on."""
    if grid == "continuous":
        random.random(out=inputs)
        inputs *= _SPAN
        inputs.sort(axis=1)
        return None
    # Dividing last gives the nearest floats to 0.05, 0.1, 0.15, …, which print cleanly.
    nodes, n_points = np.arange(grid_size) * _SPAN / max(grid_size - 1, 1), inputs.shape[1]
    if grid == "common":
        inputs[:] = nodes[_draw_subsets(1, n_points, grid_size, random)]
        return inputs[0]
    step = max(min(_LARGEST_MASK // grid_size, 4096), 1)
    for first in range(0, len(inputs), step):
        block = inputs[first : first + step]
        block[:] = nodes[_draw_subsets(len(block), n_points, grid_size, random)]
    return nodes


def _draw_subsets(count: int, size: int, total: int, random: np.random.Generator) -> NDArray[Any]:
    """Sorted uniform subsets (count, size) of range(total), by Floyd's algorithm on all at once."""
    taken, starts = np.zeros(count * total, dtype=bool), np.arange(count) * total
    for last in range(total - size, total):
        places = starts + random.integers(last + 1, size=count)
        taken[np.where(taken[places], starts + last, places)] = True
    return np.flatnonzero(taken).reshape(count, size) - starts[:, None]


def _draw_outputs(
    outputs: Floats, inputs: Floats, nodes: Floats | None, truth: Truth, random: np.random.Generator
) -> None:
    """Fill `outputs` (M, n)."""
    names = ("cluster", "variance", "lengthscale", "noise_variance")
    columns = [truth.individuals[name].to_numpy() for name in names]
    evaluate = _evaluator(nodes, *inputs.shape)
    step = max(_ROWS_IN_CACHE // inputs.shape[1], 1)
    for first in range(0, len(inputs), step):
        block = slice(first, first + step)
        cluster, variance, lengthscale, noise = (column[block] for column in columns)
        x = np.ascontiguousarray(inputs[block].T)
        y = evaluate(truth._series[:, cluster] + _draw_series(variance, lengthscale, random), x)
        y += truth.intercepts[cluster] + truth.slopes[cluster] * x
        outputs[block] = (y + np.sqrt(noise) * random.standard_normal(x.shape)).T


def _amplitudes(variance: Floats, lengthscale: Floats) -> Floats:
    """The standard deviations (F, M) of the sine and cosine terms of M EQ processes."""
    peak = np.sqrt(variance * lengthscale * _FUNDAMENTAL * math.sqrt(2 / math.pi))
    amplitudes = peak * np.exp(np.outer(-(_FREQUENCIES**2) / 4, lengthscale**2))
    amplitudes[0] /= math.sqrt(2)  # every other frequency also stands for its negative
    return amplitudes


def _draw_series(variance: Floats, lengthscale: Floats, random: np.random.Generator) -> Series:
    normals = random.standard_normal((len(_FREQUENCIES), 2 * len(variance))).view(np.complex128)
    return normals * _amplitudes(variance, lengthscale)


def _evaluate(series: Series, x: Floats) -> Floats:
    """M series (F, M) at inputs (n, M) or (n, 1). Horner's rule needs one sine for each input."""
    turn = np.exp(1j * _FUNDAMENTAL * x)
    total = np.zeros((len(x), series.shape[1]), dtype=np.complex128)
    for coefficients in series[::-1]:
        total *= turn
        total += coefficients
    return total.real


def _evaluator(
    nodes: Floats | None, count: int, n_points: int
) -> Callable[[Series, Floats], Floats]:
    """For many individuals on a modest grid, a matrix product at every node beats `_evaluate`."""
    if nodes is None or len(nodes) > min(_PRODUCT_SPEEDUP, count // 10) * n_points:
        return _evaluate
    phases = np.outer(nodes, _FREQUENCIES)
    waves = np.hstack([np.cos(phases), -np.sin(phases)])

    def on_grid(series: Series, x: Floats) -> Floats:
        everywhere = waves @ np.vstack([series.real, series.imag])
        if len(nodes) == n_points:  # everyone has every node; any other grid is even
            return everywhere
        places = np.rint(x / nodes[1]).astype(np.intp)
        return everywhere.take(places * x.shape[1] + np.arange(x.shape[1]))

    return on_grid


def _check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) <= most):
        rule = f"from {least}" + (f" to {most}" if most < math.inf else "")
        raise ValueError(f"{name} must be an integer {rule}, not {value!r}")


def _check_choice(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def _check_amounts(**amounts: Any) -> None:
    for name, value in amounts.items():
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{name} must be None or a number from 0, not {value!r}")
