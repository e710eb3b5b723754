"""The model with one mean process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._data.design import Design
from .._model.group_kernel import ChosenGroupKernel
from .._observations import KINDS
from ..kernels import Kernel
from .arguments import one_of
from .by_output import for_each_output
from .curves import MeanCurves
from .single import SingleFit


class Magma(SingleFit, MeanCurves):
    """A model of many individuals' curves, which forecasts any one of them.

    An individual's output is a mean curve that all share, plus a curve of its own, plus noise. Both
    curves are Gaussian processes, each with a kernel that says how it varies.

    With several outputs, the kernels, `noise_variance`, `prior_mean`,
    `transform`, `bounds` and `hyperparameters` may be dicts by output, as most attributes then are.

    Parameters
    ----------
    kernel : Kernel or str, default "auto"
        How an individual's own curve varies about the mean. "auto" chooses a smooth, a stationary
        or an adaptive form. Other text, such as "matern32", is read by `kernels.parse_kernel`.
    mean_kernel : Kernel or str, optional
        How the mean curve varies. "auto" chooses it. By default it is chosen with `kernel="auto"`,
        and is otherwise ``EQ()``, as in the paper.
    covariance : {"kernel", "learned"}, default "kernel"
        "learned" moves the covariance between an individual's inputs from the fitted kernel towards
        that which the individuals show, as far as that improves the forecasts of held-out ones.
    likelihood : str, default "gaussian"
        How an output arises from its curve. "student" has heavy-tailed noise, and so ignores
        outliers. For "bernoulli" and "binomial" the curve is the log odds. For the counts of
        "poisson" and "negative_binomial" it is the log rate.
    bounds : (low, high), optional
        The least and the greatest possible outputs, of which either may be None. Forecasts stay
        within them. The outputs are modelled as log odds between them, unless there is a
        `transform`, which may be "none".
    group_kernel : Kernel or str, optional
        How each group's curve departs from the common one. By default it is chosen, the
        differences among up to eight groups are not shrunk, and a group may have its own spread.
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
        False keeps the kernels and the noise as given. A likelihood's own shape is still fitted.
    n_restarts : int, default 0
        Extra short EM runs from random starts; the best one is continued.
    tol : float, default 0.01
        The change in log-likelihood at which EM stops.
    max_iter : int, default 50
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
    kernel_ : Kernel
        The individuals' kernel, with any term that was learned; with individual parameters, at the
        population's centre. Passed back as `kernel`, a learned term is kept only if nothing is
        fitted again.
    mean_kernel_ : Kernel
        The kernel of the mean process.
    noise_variance_ : float
        The noise's variance, on the scale on which the outputs are modelled.
    effects_ : table
        For each covariate, or each level after a category's first: term, estimate, std_error,
        lower, upper, df, p_value and scale. On logs and log odds, also ratio, ratio_lower and
        ratio_upper.
    groups_ : list
        The values of `group_col`.
    likelihood_ : str
        The likelihood in use.
    likelihood_shape_ : float or None
        Student's degrees of freedom, or the negative binomial's r: its variance is m + m² / r.
    group_kernel_ : Kernel or None
        The kernel of the groups' departures from the common curve. Passed back as `group_kernel`,
        it brings along all else that was chosen for the groups.
    individual_parameters_ : table
        Each training individual's ID and free parameters.
    transform_ : {None, "log", "boxcox", "logit", "log distance"}
        The transform in use. The last two come from two bounds, and from one.
    power_ : float
        Its Box-Cox power: 0 for the logarithm, and 1 for none.
    log_likelihood_ : float
        The log marginal likelihood of the training outputs, in the user's units.
    history_ : list of float
        The objective after each iteration on all the data, shifted to end at `log_likelihood_`.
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
    Leroy, Latouche, Guedj and Gey (2022). MAGMA: inference and prediction using multi-task
    Gaussian processes with common mean. Machine Learning 111. Algorithm 1 and Propositions 1 to 3
    give the fit, and Propositions 4 and 5 the forecasts.

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table[table["ID"] > 1])
    >>> model.predict([8, 9, 10], given=table[:5])
    <Forecast of 3 points for 1 individual>
    """

    likelihood: str

    def __init__(
        self,
        kernel: Kernel | str = "auto",
        mean_kernel: Kernel | str | None = None,
        *,
        covariance: str = "kernel",
        likelihood: str = "gaussian",
        bounds: tuple[float | None, float | None] | None = None,
        group_kernel: Kernel | str | None = None,
        noise_variance: float | None = None,
        prior_mean: float | Callable[[Any], Any] | None = None,
        hyperparameters: str = "common",
        shrinkage: bool = True,
        transform: str | float | None = None,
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

    @property
    @for_each_output
    def group_kernel_(self) -> Kernel | None:
        """k_g, the kernel of each group's departure from the common curve."""
        model, contrasts = self._fitted, self._fitted.outputs.contrasts
        if model.group_kernel is None or (contrasts is None and not model.own_spreads):
            return model.group_kernel
        sticks = None if contrasts is None else contrasts.sticks
        return ChosenGroupKernel(model.group_kernel, sticks, model.own_spreads)

    @property
    @for_each_output
    def likelihood_shape_(self) -> float | None:
        """Student's degrees of freedom, or the negative binomial's r; otherwise None."""
        return self._fitted.outputs.observation.shape

    def _outcome(self, design: Design) -> str:
        one_of("likelihood", self.likelihood, tuple(KINDS))
        return KINDS[self.likelihood].outcome
