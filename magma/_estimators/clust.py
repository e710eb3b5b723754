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
from .forecast import Forecast
from .forecasting import mean_process
from .progress import Progress
from .single import SingleFit


class MagmaClust(SingleFit):
    """`Magma` with several mean curves, which finds the clusters of individuals that follow each.

    An individual's output is its cluster's mean curve, plus a curve of its own, plus noise.
    Clusters are numbered from 0, by falling weight. Forecasts are mixtures over the clusters.

    Parameters
    ----------
    n_clusters : int or "auto", default 3
        The number of clusters, up to 100. "auto" chooses among 1 to `max_clusters`, by a penalised
        lower bound on the log-likelihood.
    kernel : Kernel or str, default "auto"
        How an individual's own curve varies about its cluster's. "auto" chooses it from the data.
        Other text, such as "matern32", is read by `kernels.parse_kernel`.
    mean_kernel : Kernel or str, optional
        How the clusters' mean curves vary. "auto" chooses it. By default it is chosen with
        `kernel="auto"`, and is otherwise ``EQ()``.
    cluster_kernels : {"shared", "separate"}, default "shared"
        Whether the clusters' mean processes share the parameters of `mean_kernel`.
    max_clusters : int, default 10
        The most clusters that "auto" tries.
    noise_variance : float, optional
        The noise's variance, from which the fit starts. By default it is taken from the data.
    prior_mean : float or callable, optional
        What the mean curve is expected to be before any data, in the outputs' own units: a number,
        or a function of the inputs. By default its level is unknown, and integrated out.
    hyperparameters : {"common", "individual", "scale"}, default "common"
        Whether the individuals share their kernel's parameters and their noise. With "scale" they
        share them but for one factor each, which gives forecasts Student-t tails.
    shrinkage : bool, default True
        With individual parameters: whether to draw them towards the population's, and to average
        a new individual's forecast over them. False is the paper's maximum likelihood.
    transform : {None, "log", "boxcox", "auto"} or float, default None
        The scale on which the outputs are modelled. Forecasts are always in the user's units.
        A number from 0 to 2 is a Box-Cox power, which also takes zeros and negative outputs.
    optimize : bool, default True
        False keeps every given value, and runs the E step alone.
    n_restarts : int, default 0
        Extra starts, beside the partitions that are always tried.
    tol : float, default 0.01
        The change in the lower bound at which EM stops.
    max_iter : int, default 200
        The most iterations of the fit, which uses the EM algorithm.
    max_nodes : int, default 1024
        The most inputs, or nodes, at which a mean curve is represented. If it needs more, it is
        approximated, with a warning.
    n_threads : int, optional
        The number of threads; by default, all that the process may use. It changes no result.
    random_state : int, generator or None, default 0
        The seed of the fit's random starts.
    progress : "auto" or bool, default "auto"
        "auto" shows a bar on long fits, on a terminal or in a notebook.

    Attributes
    ----------
    n_clusters_ : int
        The number of clusters, K, counting any that ended up empty.
    weights_ : ndarray (K,)
        The fraction of the population in each cluster.
    memberships_ : ndarray (M, K)
        Each training individual's probability of each cluster, in the order of `ids_`.
    labels_ : ndarray (M,)
        Each one's likeliest cluster.
    elbo_ : float
        The same as `log_likelihood_`.
    mean_kernels_ : list of Kernel
        Each cluster's mean kernel.
    cluster_scores_ : dict
        The penalised bound of each number of clusters that "auto" tried.
    kernel_ : Kernel
        The individuals' kernel; with individual parameters, at the population's centre.
    mean_kernel_ : Kernel
        The kernel of the first cluster's mean process.
    noise_variance_ : float
        The noise's variance, on the scale on which the outputs are modelled.
    effects_, groups_, likelihood_
        As for `Magma`. Each cluster has effects of its own, and a last column names it. With
        clusters, there are no groups, and the likelihood is "gaussian".
    individual_parameters_ : table
        Each training individual's ID and free parameters.
    transform_ : {None, "log", "boxcox"}
        The transform in use.
    power_ : float
        Its Box-Cox power: 0 for the logarithm, and 1 for none.
    log_likelihood_ : float
        The variational lower bound on the log-likelihood of the outputs, in the user's units.
    history_ : list of float
        The objective at each iteration on all the data.
    n_iter_ : int
        The number of those iterations.
    converged_ : bool
        Whether EM stopped because the objective had settled.
    n_nodes_ : int
        The number of nodes that represent a mean process.
    approximation_error_ : float
        What the nodes miss, as a fraction of the outputs' standard deviation. It is 0 unless
        `max_nodes` binds.
    ids_ : ndarray (M,)
        The training IDs, sorted; tuples, with several ID columns.
    id_col_, input_col_, output_col_, output_id_col_ : column names
        As given to `fit`.
    input_range_ : ndarray (2,) or (2, d)
        The least and the greatest inputs at the fit.

    References
    ----------
    Leroy, Latouche, Guedj and Gey (2023). Cluster-specific predictions with multi-task Gaussian
    processes. Journal of Machine Learning Research 24.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(20, 8, n_clusters=2, separation=5).data
    >>> model = magma.MagmaClust(2, "eq").fit(table)
    >>> model.weights_.round(1).tolist()
    [0.5, 0.5]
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
        """One cluster's mean curve, with its uncertainty.

        Parameters
        ----------
        inputs : array or table
            Where to evaluate it.
        cluster : int
            The cluster's number, counted from 0.

        Returns
        -------
        Forecast
            One row for each input, with no IDs and no noise.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(20, 8, n_clusters=2, separation=5).data
        >>> model = magma.MagmaClust(2, "eq").fit(table)
        >>> model.mean_process([0, 5, 10], cluster=1).mean.shape
        (3,)
        """
        cluster = whole_number("cluster", cluster, 0, self.n_clusters_ - 1)
        with self._workers():
            return mean_process(self._models, inputs, cluster)

    def predict_memberships(self, given: Any) -> Floats:
        """The probability that each individual is in each cluster.

        Parameters
        ----------
        given : table
            Observations, with the columns of the training table.

        Returns
        -------
        ndarray (M, K)
            A row for each individual, in order of first appearance.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(20, 8, n_clusters=2, separation=5).data
        >>> model = magma.MagmaClust(2, "eq").fit(table)
        >>> model.predict_memberships(table[:24]).shape
        (3, 2)
        """
        panel, rows = self._fitted.schema.observations(given)
        with self._workers() as workers:
            memberships = classified(self._fitted, panel, workers).memberships
        return np.array(memberships)[rows.by_first_appearance()]

    @property
    def n_clusters_(self) -> int:
        """K, counting any clusters that ended up empty."""
        return len(self._fitted.proportions)

    @property
    def weights_(self) -> Floats:
        """π (K,). An emptied cluster has 0."""
        return self._fitted.proportions.copy()

    @property
    def memberships_(self) -> Floats:
        """Each training individual's probability of each cluster, in the order of `ids_`."""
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
