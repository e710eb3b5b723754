"""The model with one mean process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..kernels import Kernel
from .estimator import Estimator
from .forecast import Forecast
from .forecasting import mean_process


class Magma(Estimator):
    """Multi-task Gaussian processes with a common mean process (Leroy et al., 2022).

    y_i(t) = μ0(t) + f_i(t) + ε, with μ0 ~ GP(m0, k0), f_i ~ GP(0, k_i) and ε ~ N(0, σ_i²).

    Parameters
    ----------
    kernel : Kernel or str
        k_i. "auto" chooses it from the data; other text is read by `kernels.parse_kernel`.
    mean_kernel : Kernel or str, optional
        k0. By default ``EQ()``.
    noise_variance : float, optional
        The starting σ². By default it is taken from the data.
    prior_mean : float or callable, optional
        m0, in the outputs' own units. By default the level of μ0 is unknown, and integrated out.
    hyperparameters : "common" or "individual"
        Whether the individuals share their kernel's parameters and their noise.
    shrinkage : bool
        With individual parameters: whether to draw them towards the population's, and to average
        a new individual's forecast over them. False is the paper's maximum likelihood.
    transform : None, "log", "boxcox" or "auto"
        The scale on which the outputs are modelled. Forecasts are always in the user's units.
    optimize : bool
        False keeps every given value, and runs the E step alone.
    n_restarts : int
        Extra short EM runs from random starts; the best one is continued.
    tol : float
        The change in log-likelihood at which EM stops.
    max_iter : int
        The most iterations of EM.
    max_nodes : int
        The most nodes that represent μ0. There is a warning if this binds.
    n_threads : int, optional
        By default, all that the process may use. The result does not depend on it.
    random_state : int, generator or None
        Seeds the restarts.
    progress : "auto" or bool
        "auto" shows a bar on long fits, on a terminal or in a notebook.
    """

    def __init__(
        self,
        kernel: Kernel | str = "auto",
        mean_kernel: Kernel | str | None = None,
        *,
        noise_variance: float | None = None,
        prior_mean: float | Callable[[Any], Any] | None = None,
        hyperparameters: str = "common",
        shrinkage: bool = True,
        transform: str | None = None,
        optimize: bool = True,
        n_restarts: int = 0,
        tol: float = 1e-2,
        max_iter: int = 50,
        max_nodes: int = 1024,
        n_threads: int | None = None,
        random_state: Any = 0,
        progress: bool | str = "auto",
    ) -> None:
        self._keep(locals())

    def mean_process(self, inputs: Any) -> Forecast:
        """The hyper-posterior of μ0 at an array, or a table, of inputs."""
        with self._workers():
            return mean_process(self._fitted, inputs, 0)
