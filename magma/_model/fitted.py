"""Everything that a fitted model knows, as one immutable value."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._data.schema import Schema
from .._numerics.caching import cached_property
from ..kernels import Interpolated, Kernel
from .correction import MeanCorrection
from .hyperposterior import Posterior
from .individual_effect import COMMON, IndividualEffect
from .latent_space import log_stretch
from .outputs import Outputs
from .parameter_space import ParameterSpace
from .posteriors import hyper_posteriors
from .report import Report
from .scales import InputScales
from .spreads import of_groups, spread_directions
from .statistics import Statistics
from .training_set import TrainingSet
from .uncertainty import STEP, Uncertainty
from .variance_limit import least_limit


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
    effect: IndividualEffect  # its prior alone
    mean_correction: MeanCorrection | None  # with shrinkage

    statistics: tuple[Statistics, ...]  # one for each cluster or group, on the same nodes
    max_nodes: int
    approximation_error: float  # 0 unless the cap on nodes binds
    log_likelihood: float

    n_individuals: int
    training_set: TrainingSet  # with τ, and any scales or θ_i relative to `kernel`
    report: Report
    group_kernel: Kernel | None = None  # k_g
    group_spreads: Floats | None = None  # as `SpreadSpace.spreads`, if some have their own
    uncertainty: Uncertainty | None = None  # of θ, where individuals are few

    group = -1  # In a view from `in_group`, the group that it serves.

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def space(self) -> ParameterSpace:
        """In it, θ = 0 is `kernel` and `noise_variance`."""
        variance, noise = self.output_variance, self.noise_variance
        return ParameterSpace(self.kernel, self.scales, variance, noise, with_noise=True)

    def for_core(self, theta: Floats | None, scale: Floats | None) -> tuple[_core.Program, Floats]:
        """As `ParameterSpace.for_core`, with None for this model's `theta`."""
        if theta is None and scale is None:
            return self._common
        return self.space.for_core(self.theta if theta is None else theta, scale)

    @cached_property
    def _common(self) -> tuple[_core.Program, Floats]:
        return self.space.for_core(self.theta, None)

    @cached_property
    def group_thetas(self) -> Floats | None:
        """Each group's θ, in a table for `of_groups`; None if they all have the common one."""
        if self.group_spreads is None:
            return None
        return self.group_spreads @ spread_directions(self.space)

    @property
    def own_spreads(self) -> dict[Any, tuple[float, ...]]:
        """The spread of each group that has its own, by the group's name."""
        if self.group_spreads is None:
            return {}
        pairs = zip(self.schema.design.groups, self.group_spreads.tolist(), strict=False)
        return {group: tuple(spread) for group, spread in pairs if any(spread)}

    @property
    def theta(self) -> Floats:
        """(S): the common θ, or in a view that of its group."""
        if self.group_thetas is None:
            return np.zeros(self.space.size)
        return of_groups(self.group_thetas, self.group)

    def theta_of(self, panel: Panel) -> Floats | None:
        """(M, S): some individuals' own θ, or their groups'. None stands for the common one."""
        if self.group_thetas is None or panel.groups is None:
            return panel.theta
        return of_groups(self.group_thetas, panel.groups)

    def noise_at(self, x: Floats, groups: Ints) -> Floats:
        """σ² e(t)² for rows with these shifted inputs, in these groups."""
        variances = np.array([self.noise_variance])
        if self.group_thetas is not None:
            variances = self.space.natural(self.group_thetas)[:, -1]
        return of_groups(variances, groups) * self.noise_shape(x)

    def noise_shape(self, x: Floats) -> Floats | float:
        """e(t)² at shifted inputs. Individuals never have a noise curve of their own."""
        (program, values), curve = self._common, self.space.compiled.noise_curve
        return 1.0 if curve < 0 else program.curve(values[0], curve, x) ** 2

    @property
    def noise(self) -> float | None:
        """σ², if the outputs have any."""
        return self.noise_variance if self.outputs.observation.has_noise else None

    @property
    def has_nothing_to_learn(self) -> bool:
        """Whether an individual's rows say nothing of its parameters, its cluster or its sites."""
        needs_sweeps = self.outputs.observation.tuning.most_sweeps
        return self.effect.name == COMMON.name and len(self.proportions) == 1 and not needs_sweeps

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

    @cached_property
    def least_variance_limit(self) -> float:
        return least_limit(self.mean_kernels[0], self.outputs.transform)

    @cached_property
    def typical_error(self) -> float:
        """Of a row's forecast from one neighbour at the usual gap, in the inputs' middle."""
        scales = self.scales
        x = scales.shifted(scales.start + scales.span / 2 + np.array([[0], [1]]) * scales.gap)
        program, values = self._common
        matrix = program.matrix(values[0], x, x) + self.noise_variance * np.eye(2)
        return float(np.sqrt(max(matrix[1, 1] - matrix[0, 1] ** 2 / matrix[0, 0], 0)))

    @cached_property
    def stretch_error(self) -> float:
        """Binary rows fix the population's log odds. An individual's are larger, by a factor that
        depends on θ. This is that factor's relative standard error, and 0 for other outputs."""
        attenuation = self.outputs.observation.attenuation
        if self.uncertainty is None or not attenuation:
            return 0.0
        steps = self.uncertainty.steps_of(-1)
        stretches = np.array([log_stretch(self.space, step, attenuation) for step in steps])
        return float(np.linalg.norm(stretches[1:] - stretches[0])) / STEP

    @cached_property
    def nearby(self) -> list[FittedModel]:
        """A cache for `nearby_models`: this model after a short step along each axis of θ."""
        return []

    def in_group(self, group: int | None) -> FittedModel:
        """For forecasts: a view whose one mean curve is a group's, or for None the common one."""
        if self.group_kernel is None:
            return self
        posterior = self.posteriors[-1]  # That of a group without rows.
        if group is not None and group < len(self.statistics):
            posterior = self.posteriors[group]
        view = self._view(posteriors=[posterior.common if group is None else posterior])
        if group is not None and self.group_thetas is not None:
            vars(view).update(group=group)
            vars(view).pop("_common", None)
        return view

    def with_statistics(self, statistics: tuple[Statistics, ...]) -> FittedModel:
        """A view whose mean curves come from other statistics."""
        posteriors = hyper_posteriors(list(statistics), *self.mean_parameters, self.outputs)
        return self._view(statistics=statistics, posteriors=posteriors)

    def with_report(self, report: Report) -> FittedModel:
        return self._view(report=report)

    def _view(self, **changes: Any) -> FittedModel:
        """A copy that shares what this model has worked out already."""
        view = object.__new__(FittedModel)
        vars(view).update(vars(self), space=self.space, **changes)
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
