"""Everything that a fitted model knows, as one immutable value."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._data.ids import show
from .._data.panel import Panel
from .._data.ragged import Floats, Ints, stable_order
from .._errors import DataError
from ..kernels import Kernel
from . import passes
from .bases import Basis, Pivots
from .curves import Curves
from .family import Family
from .hyperposterior import HyperPosterior
from .nodes import NodeChooser, compress
from .outputs import Outputs
from .population import Population
from .problem import hyper_posteriors
from .roster import Members, Roster
from .scales import InputScales
from .sensitivity import Sensitivity
from .statistics import Statistics
from .workers import Workers, split

_ROWS_FOR_ERROR = 10_000


@dataclass(frozen=True)
class Trained:
    kernel: Kernel  # with individual parameters, the population's centre
    noise: float
    mean_kernels: tuple[Kernel, ...]  # one, or one for each cluster
    individual: bool
    spread: Floats | None  # the covariance of the individuals' θ, with shrinkage
    sensitivity: Sensitivity | None  # with shrinkage
    weights: Floats  # π (K)
    statistics: tuple[Statistics, ...]  # one for each cluster, on the same nodes
    scales: InputScales
    variance: float  # of the outputs at the fit, which sets the bounds of θ
    outputs: Outputs
    max_nodes: int
    approximation_error: float  # 0 unless the cap on nodes binds
    objective_offset: float  # the part of the objective that the statistics do not hold
    roster: Roster

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def family(self) -> Family:
        return Family(self.kernel, self.scales, self.variance, self.noise, with_noise=True)

    @cached_property
    def values(self) -> Floats:
        """The core's row of values (1, P) at the common parameters."""
        return self.family.values(np.zeros((1, self.family.size)))

    @cached_property
    def population(self) -> Population:
        return Population(np.zeros(self.family.size), self.spread)

    @cached_property
    def live_clusters(self) -> list[int]:
        return np.flatnonzero(self.weights).tolist()

    @cached_property
    def component_clusters(self) -> Ints:
        """The cluster of each Gaussian in a forecast."""
        return np.repeat(self.live_clusters, self.population.n_draws if self.individual else 1)

    @cached_property
    def mean_parameters(self) -> tuple[Family, Floats]:
        """One family for all the mean kernels, and their rows of θ0 in it."""
        families = [Family(kernel, self.scales, self.variance) for kernel in self.mean_kernels]
        return families[0], np.array([families[0].theta_of(other) for other in families])

    @cached_property
    def posteriors(self) -> list[HyperPosterior]:
        family, theta = self.mean_parameters
        return hyper_posteriors(list(self.statistics), family, theta, self.outputs)

    @property
    def objective(self) -> float:
        return self.objective_offset + sum(each.log_likelihood for each in self.posteriors)

    def curves(self, panel: Panel) -> Curves:
        """A panel in the model's own coordinates."""
        self.outputs.check(panel)
        residuals = self.outputs.residuals(panel.x, panel.y)
        return Curves(self.scales.shifted(panel.x), residuals, panel.starts, panel.counts)

    def exchanged(
        self, added: Members | None, removed: Members | None, workers: Workers
    ) -> Trained:
        """With the statistics of some individuals added, and those of others taken out."""
        family, theta = self.mean_parameters
        statistics, error = list(self.statistics), self.approximation_error
        held = None
        if error:  # what was pooled approximately must be taken out in the same way
            held = Pivots(family.program, family.values(theta), statistics[0].nodes, capped=True)
        for members, combine in ((added, Statistics.__add__), (removed, Statistics.__sub__)):
            if members is not None:
                curves = self.curves(members.panel)
                basis = held or NodeChooser(curves.x, family, self.max_nodes).choose(theta)
                error = max(error, approximation_error(basis, curves.x, self.variance))
                change = self._pool(members, curves, basis, workers)
                statistics = list(map(combine, statistics, change))
        nodes = statistics[0].nodes
        statistics, basis = compress(statistics, family, theta, self.max_nodes)
        error = max(error, approximation_error(basis, nodes, self.variance))
        return replace(self, statistics=tuple(statistics), approximation_error=error)

    def _pool(
        self, members: Members, curves: Curves, basis: Basis, workers: Workers
    ) -> list[Statistics]:
        order = stable_order(curves.counts)
        curves, weights = curves.select(order), members.memberships[order]
        theta = members.theta[order] if self.individual else np.zeros(self.family.size)
        chunks = split(*basis.costs(curves))
        try:
            return passes.pool(curves, self.family, theta, weights, basis, chunks, workers)
        except _core.FactorError as error:
            raise unfactorable(members.panel.ids.values[order[error.args[0]]]) from None


def approximation_error(basis: Basis, x: Floats, variance: float) -> float:
    """The prior standard deviation of what the nodes miss of μ0, as a root mean square over the
    inputs, relative to the outputs' standard deviation."""
    if not (isinstance(basis, Pivots) and basis.approximate):
        return 0.0
    missed = basis.missed_variance(x[:: -(-len(x) // _ROWS_FOR_ERROR)])
    return float(np.sqrt(missed.mean() / variance))


def unfactorable(individual: Any) -> DataError:
    return DataError(
        f"the covariance of individual {show(individual)} is not positive definite: raise "
        "noise_variance, or check that the kernel is a valid covariance function"
    )
