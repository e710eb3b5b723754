"""GPs around a spline that is taken as known."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from .. import Forecast, Magma
from .._data.ragged import Floats
from ..kernels import EQ, Kernel
from ._base import NO_MEAN_PROCESS, Baseline, Rows, Ruler, output_moments

_SPLINE_BREADTH = 1e3  # a prior variance, over the outputs', that leaves the spline to the data


class SplineMeanGP(Baseline):
    """A cubic B-spline mean without uncertainty, plus a GP for each individual.

    This is the GPFDA model (Shi et al., 2007), on any grid. The individuals share their kernel's
    parameters, which maximise the restricted likelihood, and the spline is the generalised
    least-squares fit. Its knots are quantiles of the distinct inputs, and beyond them it is flat.
    With several input columns, the mean is a sum of one spline for each.

    Parameters
    ----------
    kernel : Kernel or str, optional
        By default ``EQ()``. "auto" chooses it from the data.
    n_basis : int
        The number of B-splines. With fewer distinct inputs there is one for each, and below four
        the degree falls too.
    n_threads : int, optional
        By default, all that the process may use.

    Attributes
    ----------
    kernel_ : Kernel
        The individuals' fitted kernel.
    noise_variance_ : float
        The fitted variance of the noise.
    id_col_, input_col_, output_col_ : column names
        As given to `fit`.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.baselines.SplineMeanGP(n_basis=6).fit(table)
    >>> model.predict([9, 10], given=table[:5])
    <Forecast of 2 points for 1 individual>
    """

    def __init__(
        self, kernel: Kernel | str | None = None, *, n_basis: int = 12, n_threads: int | None = None
    ) -> None:
        self.kernel, self.n_basis, self.n_threads = kernel, n_basis, n_threads

    def mean_process(self, inputs: Any) -> Forecast:
        """The spline.

        Parameters
        ----------
        inputs : array or table
            Where to evaluate it.

        Returns
        -------
        Forecast
            Its variance is 0.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> model = magma.baselines.SplineMeanGP(n_basis=6).fit(table)
        >>> model.mean_process([2, 5]).var.tolist()
        [0.0, 0.0]
        """
        return self._model.mean_process(inputs)

    @property
    def kernel_(self) -> Kernel:
        """The individuals' fitted kernel."""
        return self._model.kernel_

    @property
    def noise_variance_(self) -> float:
        """The fitted variance of the noise."""
        return self._model.noise_variance_

    def _prepare(self, rows: Rows) -> Magma:
        if not isinstance(self.n_basis, Integral) or self.n_basis < 1:
            raise ValueError(f"n_basis must be an integer from 1, not {self.n_basis!r}")
        ruler, (centre, variance) = Ruler.of(rows), output_moments(rows)
        x = ruler.measure(rows.inputs)
        basis = _SplineBasis.of(x, self.n_basis)
        # Under a broad prior on the coefficients, the posterior mean is the least-squares fit.
        flexible = Magma(
            self.kernel or EQ(),
            _SplineKernel(basis, _SPLINE_BREADTH * variance),
            prior_mean=centre,
            max_nodes=2 * self.n_basis * x.shape[1],  # the kernel's rank, with room to spare
            n_threads=self.n_threads,
        )
        table = {"ID": rows.owners, **dict(enumerate(x.T)), "Output": rows.outputs}
        flexible.fit(table, input_col=range(x.shape[1]))
        probes = basis.probes()
        coefficients = np.linalg.lstsq(basis(probes), flexible.mean_process(probes).mean)[0]
        return Magma(
            flexible.kernel_,
            NO_MEAN_PROCESS,
            noise_variance=flexible.noise_variance_,
            prior_mean=_Spline(ruler, basis, coefficients),
            optimize=False,
            n_threads=self.n_threads,
        )


@dataclass(frozen=True, eq=False)
class _SplineBasis:
    """The B-splines of each input column, side by side."""

    splines: tuple[BSpline, ...]
    breaks: tuple[Floats, ...]

    @classmethod
    def of(cls, x: Floats, n_basis: int) -> _SplineBasis:
        splines, breaks = [], []
        for column in x.T:
            distinct = np.unique(column)
            size = min(n_basis, len(distinct))
            degree = min(3, size - 1)
            # These are the knots of an interpolating spline through evenly ranked inputs, so
            # the data determine every coefficient.
            sites = np.quantile(distinct, np.linspace(0, 1, size))
            ends = distinct[[0, -1]] if len(distinct) > 1 else np.array([-1e60, 1e60])
            knots = np.concatenate([ends[:1], sites[2:-2], ends[1:]])
            splines.append(BSpline(np.pad(knots, degree, mode="edge"), np.eye(size), degree))
            breaks.append(sites)
        return cls(tuple(splines), tuple(breaks))

    def __call__(self, x: Floats) -> Floats:
        parts = zip(self.splines, self.breaks, x.T, strict=True)
        return np.hstack([spline(np.clip(t, sites[0], sites[-1])) for spline, sites, t in parts])

    def probes(self) -> Floats:
        """Inputs whose values determine a sum of the splines."""
        corner = np.array([sites[0] for sites in self.breaks])
        axes = np.eye(len(corner), dtype=bool)
        pairs = zip(axes, self.breaks, strict=True)
        return np.vstack([np.where(axis, sites[:, None], corner) for axis, sites in pairs])


class _SplineKernel(Kernel):
    """The covariance of a spline with independent coefficients of a fixed variance."""

    parameters = ("variance",)
    variance: float

    def __init__(self, basis: _SplineBasis, variance: float) -> None:
        super().__init__(variance, fixed="variance")
        self.basis = basis

    def matrix(self, a: Floats, b: Floats) -> Floats:
        return self.variance * self.basis(a) @ self.basis(b).T


@dataclass(frozen=True, eq=False)
class _Spline:
    ruler: Ruler
    basis: _SplineBasis
    coefficients: Floats

    def __call__(self, inputs: Any) -> Floats:
        x = self.ruler.measure(inputs)
        blocks = np.array_split(x, 1 + len(x) // 100_000)  # the basis is much larger than x
        return np.concatenate([self.basis(block) @ self.coefficients for block in blocks])
