"""A GP for each individual alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .. import Magma
from ..kernels import EQ, Constant, Kernel, parse_kernel
from ._base import NO_MEAN_PROCESS, Baseline, Rows, output_moments

_LEVEL_BREADTH = 100.0  # a prior variance, over the outputs', that leaves the level to the data


class SingleTaskGP(Baseline):
    """An ordinary GP for each individual alone, with its own maximum-likelihood parameters.

    The training data, which may be one individual, only set the scales, the starting values and
    the centre of the broad prior on each individual's level.

    Parameters
    ----------
    kernel : Kernel or str, optional
        By default ``EQ()``.
    prior_mean : float or callable, optional
        A known mean; the paper's single-task GP has 0. By default each individual has its own
        unknown constant level.
    n_threads : int, optional
        By default, all that the process may use.

    Attributes
    ----------
    id_col_, input_col_, output_col_ : column names
        As given to `fit`.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> magma.baselines.SingleTaskGP().fit(table).predict([9, 10], given=table[:5])
    <Forecast of 2 points for 1 individual>
    """

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        prior_mean: float | Callable[[Any], Any] | None = None,
        n_threads: int | None = None,
    ) -> None:
        self.kernel, self.prior_mean, self.n_threads = kernel, prior_mean, n_threads

    def _prepare(self, rows: Rows) -> Magma:
        kernel = parse_kernel(self.kernel) if isinstance(self.kernel, str) else self.kernel or EQ()
        prior_mean = self.prior_mean
        if prior_mean is None:
            prior_mean, variance = output_moments(rows)
            kernel += Constant(_LEVEL_BREADTH * variance, fixed="variance")
        return Magma(
            kernel,
            NO_MEAN_PROCESS,
            prior_mean=prior_mean,
            hyperparameters="individual",
            shrinkage=False,
            n_threads=self.n_threads,
        )
