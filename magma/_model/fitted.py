"""Everything that a fitted model knows, as one immutable value."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._data.schema import Schema
from ..kernels import Interpolated, Kernel
from .correction import MeanCorrection
from .hyperposterior import Posterior
from .outputs import Outputs
from .parameter_space import ParameterSpace
from .population import Population
from .posteriors import GroupPosterior, hyper_posteriors
from .report import Report
from .scale_prior import ScalePrior
from .scales import InputScales
from .statistics import Statistics
from .training_set import TrainingSet


@dataclass(frozen=True)
class FittedModel:
    schema: Schema
    scales: InputScales
    outputs: Outputs
    output_variance: float  # at the fit, which sets the bounds of θ

    kernel: Kernel  # with individual parameters, the population's centre
    noise_variance: float
    mean_kernels: tuple[Kernel, ...]  # one, or one for each cluster
    proportions: Floats  # π (K)
    hyperparameters: str
    population_covariance: Floats | None  # of the individuals' θ, with shrinkage
    mean_correction: MeanCorrection | None  # with shrinkage

    statistics: tuple[Statistics, ...]  # one for each cluster or group, on the same nodes
    max_nodes: int
    approximation_error: float  # 0 unless the cap on nodes binds
    log_likelihood: float

    n_individuals: int
    training_set: TrainingSet  # with τ, and any scales or θ_i relative to `kernel`
    report: Report
    scale_prior: ScalePrior | None = None
    group_kernel: Kernel | None = None  # k_g

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def space(self) -> ParameterSpace:
        """In it, θ = 0 is `kernel` and `noise_variance`."""
        variance, noise = self.output_variance, self.noise_variance
        return ParameterSpace(self.kernel, self.scales, variance, noise, with_noise=True)

    def for_core(self, theta: Floats | None, scale: Floats | None) -> tuple[_core.Program, Floats]:
        """As `ParameterSpace.for_core`, with None for the common θ."""
        if theta is None and scale is None:
            return self._common
        return self.space.for_core(np.zeros(self.space.size) if theta is None else theta, scale)

    @cached_property
    def _common(self) -> tuple[_core.Program, Floats]:
        return self.space.for_core(np.zeros(self.space.size), None)

    def noise_shape(self, x: Floats) -> Floats | float:
        """e(t)² at shifted inputs. Individuals never have a noise curve of their own."""
        (program, values), curve = self._common, self.space.compiled.noise_curve
        return 1.0 if curve < 0 else program.curve(values[0], curve, x) ** 2

    @property
    def n_draws(self) -> int:
        """Of a new individual's own parameters, in a forecast."""
        prior = self.population or self.scale_prior
        return 1 if prior is None else prior.n_draws

    @cached_property
    def population(self) -> Population | None:
        if self.hyperparameters != "individual":
            return None
        return Population(np.zeros(self.space.size), self.population_covariance)

    @cached_property
    def live_clusters(self) -> list[int]:
        return np.flatnonzero(self.proportions).tolist()

    @cached_property
    def mean_parameters(self) -> tuple[ParameterSpace, Floats]:
        """One space for all the mean kernels, and their rows of θ0 in it."""
        if self.group_kernel is not None:
            kernel = with_group_kernel(self.mean_kernels[0], self.group_kernel)
            space = ParameterSpace(kernel, self.scales, self.output_variance, group_prior={})
            return space, np.zeros((1, space.size))
        spaces = [ParameterSpace(k, self.scales, self.output_variance) for k in self.mean_kernels]
        return spaces[0], np.array([spaces[0].theta_of(other) for other in spaces])

    @cached_property
    def posteriors(self) -> list[Posterior]:
        return hyper_posteriors(list(self.statistics), *self.mean_parameters, self.outputs)

    def in_group(self, group: int | None) -> FittedModel:
        """For forecasts: a view whose one mean curve is a group's, or for None the common one."""
        if self.group_kernel is None:
            return self
        posterior, view = (
            self.posteriors[-1 if group is None else group],
            object.__new__(FittedModel),
        )
        assert isinstance(posterior, GroupPosterior)
        shared = {
            "space": self.space,
            "posteriors": [posterior.common if group is None else posterior],
        }
        vars(view).update(vars(self), **shared)
        return view


def with_group_kernel(mean_kernel: Kernel, group_kernel: Kernel) -> Kernel:
    """k0 + k_g, on any knots that k0 has."""
    if isinstance(mean_kernel, Interpolated):
        return Interpolated(mean_kernel.kernel + group_kernel, mean_kernel.knots)
    return mean_kernel + group_kernel


def without_group_kernel(both: Kernel) -> tuple[Kernel, Kernel]:
    if isinstance(both, Interpolated):
        return Interpolated(both.kernel._parts[0], both.knots), both.kernel._parts[1]
    return both._parts[0], both._parts[1]
