"""Choosing the kernel and the transform, with common parameters and one mean process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Ints
from .._errors import DataError
from ..kernels import EQ, Constant, Kernel, Linear, Matern12, Matern32, Matern52
from .curves import Curves, pass_order
from .em import Run, climb
from .family import Family
from .outputs import Outputs, PriorMean
from .problem import Point, Problem, Setting
from .ranking import Contender, penalty, ranked
from .scales import InputScales
from .search import race, samples
from .transforms import BoxCox, Log, Transform
from .workers import Workers

_POWERS = (0.0, 2.0)
_POWER_TOLERANCE = 0.01


@dataclass(frozen=True)
class Options:
    """The estimators' arguments, checked."""

    kernel: Kernel | None  # None chooses one
    mean_kernel: Kernel
    noise: float | None
    prior_mean: PriorMean
    individual: bool
    shrinkage: bool
    transform: str | None
    optimize: bool
    n_restarts: int
    tol: float
    max_iter: int
    max_nodes: int
    n_clusters: tuple[int, ...] = (1,)  # the numbers to choose among
    separate_mean_kernels: bool = False


def candidate_kernels(n_dims: int) -> list[Kernel]:
    """What kernel="auto" chooses among. The first also finds the mean kernel for the others."""
    slope: Kernel = Linear(origin=None, dims=None if n_dims == 1 else 0)
    for dim in range(1, n_dims):  # each input has its own unit
        slope = slope + Linear(origin=None, dims=dim)
    return [
        Matern32(),
        Matern12(),
        Matern52(),
        EQ(),
        Matern12() + EQ(),
        Matern32() + Constant(),
        Matern12() + Constant() + slope,
    ]


class Task:
    """A panel under one transform, ready for the passes."""

    def __init__(
        self,
        panel: Panel,
        scales: InputScales,
        transform: Transform,
        options: Options,
        workers: Workers,
        report: Callable[[float], None],
        order: tuple[Ints, Ints] | None = None,
    ) -> None:
        self.panel, self.scales, self.options = panel, scales, options
        self.outputs, residuals = Outputs.learn(panel, transform, options.prior_mean)
        curves = Curves(scales.shifted(panel.x), residuals, panel.starts, panel.counts)
        self.order, self.labels = order or pass_order(curves)
        self.curves = curves.select(self.order)
        self.setting = Setting(
            Family(options.mean_kernel, scales, self.outputs.mean_square),
            self.outputs,
            options.max_nodes,
            options.tol,
            options.max_iter,
            options.optimize,
            workers,
            report,
        )
        self.stages = samples(self.curves, self.labels, self.setting)
        #: Turns the log-likelihood of the transformed outputs into that of the user's.
        self.jacobian = (
            float(transform.log_slope(panel.y).sum()) if transform.needs_positive else 0.0
        )

    def under(self, transform: Transform) -> Task:
        workers, report, order = (
            self.setting.workers,
            self.setting.report,
            (self.order, self.labels),
        )
        return Task(self.panel, self.scales, transform, self.options, workers, report, order)

    def family(self, kernel: Kernel) -> Family:
        variance = self.outputs.moments.variance
        return Family(kernel, self.scales, variance, self.options.noise, with_noise=True)


@dataclass(frozen=True)
class Choice:
    task: Task
    contenders: list[Contender]  # ranked

    @property
    def run(self) -> Run:
        return self.contenders[0].best

    @property
    def score(self) -> float:
        """The log-likelihood of the user's outputs, less the Bayesian information criterion's
        penalty."""
        size = self.run.problem.family.size + isinstance(self.task.outputs.transform, BoxCox)
        return self.run.objective + self.task.jacobian - penalty(size, len(self.task.panel))


def first_transform(options: Options) -> Transform:
    return Log() if options.transform == "log" else Transform()


def choose(task: Task, random: np.random.Generator) -> tuple[Choice, list[Choice]]:
    """The best fit, and the best under each transform that was tried."""
    wanted = task.options.transform
    if wanted not in ("boxcox", "auto"):
        return _choose_kernel(task, random), []
    y = task.panel.y
    constant = np.ptp(y) <= 1e-12 * np.abs(y).max()  # no transform can then be learned
    if wanted == "boxcox":
        replace(task.outputs, transform=BoxCox(1.0, 1.0)).check(task.panel)
    try:
        logged = task.under(Log())
    except DataError:
        if wanted == "boxcox":
            raise
        return _choose_kernel(task, random), []
    if constant:
        return _choose_kernel(logged if wanted == "boxcox" else task, random), []
    unit = float(np.exp(np.log(y).mean()))
    tried = [_choose_kernel(logged, random)]
    if wanted == "auto":
        tried.insert(0, _choose_kernel(task, random))
    powered = _choose_power(tried[-1], unit, random)
    if wanted == "boxcox":
        return powered, []
    if isinstance(powered.task.outputs.transform, BoxCox):
        tried.append(powered)
    return max(tried, key=lambda choice: round(choice.score, 3)), tried


def _choose_kernel(task: Task, random: np.random.Generator) -> Choice:
    options = task.options
    kernels = [options.kernel] if options.kernel else candidate_kernels(task.panel.x.shape[1])
    families = [task.family(kernel) for kernel in kernels]
    if options.optimize:
        return Choice(task, race(task.stages, families, options.n_restarts, random))
    contenders = []
    for family in families:
        problem = Problem(task.stages[-1], family)
        state = problem.expect(
            Point(np.zeros(family.size), np.zeros((1, problem.mean_family.size)))
        )
        contenders.append(
            Contender([Run(problem, state, [state.objective], True)], task.stages[-1])
        )
    return Choice(task, ranked(contenders))


def _choose_power(logged: Choice, unit: float, random: np.random.Generator) -> Choice:
    """Maximise the profile likelihood of the power, each fit starting from the nearest one. Then
    search in full at the best power, where another kernel or maximum may win."""
    from scipy.optimize import minimize_scalar

    kernel, task = logged.contenders[0].family.given, logged.task
    points = {0.0: logged.run.state.point}

    def loss(power: float) -> float:
        powered = task.under(BoxCox(power, unit))
        problem = Problem(powered.stages[-1], powered.family(kernel))
        state = problem.attempt(points[min(points, key=lambda known: abs(known - power))])
        if state is None:
            return np.finfo(float).max
        state = climb(problem, state).state
        points[power] = state.point
        return -(state.objective + powered.jacobian)

    at_zero = logged.run.objective + task.jacobian
    if -loss(2 * _POWER_TOLERANCE) <= at_zero:
        return logged
    found = minimize_scalar(loss, bounds=_POWERS, options={"xatol": _POWER_TOLERANCE})
    return _choose_kernel(task.under(BoxCox(float(found.x), unit)), random)
