"""The model with a mean process for each cluster."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._data.schema import Schema
from .._errors import DataError
from .._model.limits import check_clusters
from .._model.settings import Settings
from .._predict.classify import classified
from ..kernels import Kernel
from .arguments import one_of, whole_number
from .estimator import Estimator
from .forecast import Forecast
from .forecasting import mean_process
from .progress import Progress


class MagmaClust(Estimator):
    """`Magma` with a mixture of mean processes (Leroy et al., 2023), fitted by variational EM.

    Clusters are numbered from 0, by falling weight. Forecasts are mixtures over the clusters.

    Parameters
    ----------
    n_clusters : int or "auto"
        "auto" chooses by a penalised bound, from 1 to `max_clusters`.
    cluster_kernels : "shared" or "separate"
        Whether the clusters' mean processes share the parameters of `mean_kernel`.
    max_clusters : int
        The most clusters that "auto" tries.
    n_restarts : int
        Extra starts, beside the three partitions that are always tried.

    The other parameters are those of `Magma`.
    """

    n_clusters: int | str
    cluster_kernels: str
    max_clusters: int

    def __init__(
        self,
        n_clusters: int | str = 3,
        kernel: Kernel | str = "auto",
        mean_kernel: Kernel | str | None = None,
        *,
        cluster_kernels: str = "shared",
        max_clusters: int = 10,
        noise_variance: float | None = None,
        prior_mean: float | Callable[[Any], Any] | None = None,
        hyperparameters: str = "common",
        shrinkage: bool = True,
        transform: str | None = None,
        optimize: bool = True,
        n_restarts: int = 0,
        tol: float = 1e-2,
        max_iter: int = 200,
        max_nodes: int = 1024,
        n_threads: int | None = None,
        random_state: Any = 0,
        progress: bool | str = "auto",
    ) -> None:
        self._keep(locals())

    def mean_process(self, inputs: Any, cluster: int) -> Forecast:
        """The hyper-posterior of one cluster's mean process."""
        cluster = whole_number("cluster", cluster, 0, self.n_clusters_ - 1)
        with self._workers():
            return mean_process(self._fitted, inputs, cluster)

    def predict_memberships(self, given: Any) -> Floats:
        """Membership probabilities (M, K) of the individuals in a table of observations, in order
        of first appearance."""
        panel, rows = self._fitted.schema.observations(given)
        with self._workers() as workers:
            memberships = classified(self._fitted, panel, workers).memberships
        return np.array(memberships)[rows.by_first_appearance()]

    @property
    def n_clusters_(self) -> int:
        return len(self._fitted.proportions)

    @property
    def weights_(self) -> Floats:
        """π (K,). An emptied cluster has 0."""
        return self._fitted.proportions.copy()

    @property
    def memberships_(self) -> Floats:
        """τ (M, K), in the order of `ids_`."""
        return np.array(self._everyone().memberships)

    @property
    def labels_(self) -> Ints:
        """Each training individual's likeliest cluster, in the order of `ids_`."""
        return self.memberships_.argmax(axis=1)

    @property
    def elbo_(self) -> float:
        """The variational lower bound on log p(y), which `log_likelihood_` also gives."""
        return self.log_likelihood_

    @property
    def mean_kernels_(self) -> list[Kernel]:
        """Each cluster's mean kernel; `mean_kernel_` is the first."""
        kernels = self._fitted.mean_kernels
        return [kernels[cluster % len(kernels)] for cluster in range(self.n_clusters_)]

    @property
    def cluster_scores_(self) -> dict[int, float]:
        """The penalised bound of each number of clusters that "auto" tried."""
        return {count: score for count, _, score in self._fitted.report.clusters}

    def _settings(self, schema: Schema, panel: Panel, progress: Progress) -> Settings:
        one_of("cluster_kernels", self.cluster_kernels, ("shared", "separate"))
        if isinstance(self.n_clusters, str):
            one_of("n_clusters, if it is not a number,", self.n_clusters, ("auto",))
            most = min(whole_number("max_clusters", self.max_clusters, 1), len(panel))
            counts = tuple(range(1, most + 1))
        else:
            counts = (whole_number("n_clusters", self.n_clusters, 1),)
        check_clusters(counts[-1])
        if counts[-1] > len(panel):
            raise DataError(
                f"there are more clusters than individuals: n_clusters={self.n_clusters}, "
                f"but the table holds {len(panel)}"
            )
        settings, separate = (
            super()._settings(schema, panel, progress),
            self.cluster_kernels == "separate",
        )
        return replace(settings, n_clusters=counts, separate_mean_kernels=separate)
