"""The one container for settings: an estimator's arguments, checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._numerics.caching import cached_property
from ..kernels import Kernel
from .observation import Observation
from .outputs import PriorMean


@dataclass(frozen=True)
class Settings:
    kernel: Kernel | None  # None chooses one
    mean_kernel: Kernel | None  # likewise
    noise_variance: float | None
    prior_mean: PriorMean
    hyperparameters: str
    shrinkage: bool
    transform: str | float | None  # a number is a power
    optimize: bool
    n_restarts: int
    tol: float
    max_iter: int
    max_nodes: int
    seed: int | np.random.Generator
    on_iteration: Callable[[float], None]  # is told each new objective
    observation: Observation
    bounds: tuple[float, float] | None = None  # An open end is infinite.
    learns_covariance: bool = False
    group_kernel: Kernel | None = None  # None chooses one, if there are groups
    group_spreads: tuple[tuple[int, tuple[float, ...]], ...] = ()  # those that come with it
    n_clusters: tuple[int, ...] = (1,)  # the numbers to choose among
    separate_mean_kernels: bool = False

    @cached_property
    def random(self) -> np.random.Generator:
        """Most fits draw nothing, and so need not seed a generator."""
        return np.random.default_rng(self.seed)
