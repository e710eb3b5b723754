"""Pictures that say whether to trust a fit."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import AutoMagma, Evaluation, MagmaClust, evaluate
from ._individuals import owners_of
from ._legend import add_legend
from ._means import Model
from ._outputs import in_panels
from ._style import GREY, LINE_COLOURS, axes_or_new
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIAGONAL = "perfect calibration"


def calibration(
    evaluation_or_model: Any,
    data: Any = None,
    *,
    observed: float = 0.8,
    levels: ArrayLike = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99),
    label: str = "forecasts",
    ax: Axes | None = None,
) -> Axes:
    """Draw the fraction of held-out points inside their intervals, against the intervals' level.

    Below the diagonal, intervals are too narrow. As in `evaluate`, each individual counts alike.

    Parameters
    ----------
    evaluation_or_model : Evaluation or model
        An `Evaluation` may come from `evaluate`, `cross_validate` or `backtest`.
    data : table, optional
        With a model: the individuals to evaluate it on.
    observed : float or int
        With a model: the fraction, or the number, of each one's first points that it is given.
    levels : array
        The intervals' probabilities, between 0 and 1.
    label : str
        The curve's name, for comparing several models on the same axes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table[table["ID"] <= 7])
    >>> ax = magma.plot.calibration(model, table[table["ID"] > 7])
    >>> ax.get_xlabel()
    'nominal level'
    """
    evaluation = evaluation_or_model
    if isinstance(evaluation, Evaluation) != (data is None):
        raise TypeError("plot.calibration takes either an Evaluation, or a model and a table")
    if data is not None:
        evaluation = evaluate(evaluation_or_model, data, observed=observed)
    nominal = np.unique(np.asarray(levels, dtype=np.float64))
    if isinstance(evaluation, dict):
        raise ValueError("with several outputs, pass one's scores: evaluate(model, data)[output]")
    parts = evaluation.parts or [evaluation]
    each = [_coverages(part, nominal.tolist()) for part in parts]
    coverages = np.average(each, axis=0, weights=[len(part.table) for part in parts])

    from_earlier_calls = [] if ax is None else [line.get_label() for line in ax.lines]
    ax = axes_or_new(ax)
    if _DIAGONAL not in from_earlier_calls:
        ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1, label=_DIAGONAL)
    colour = LINE_COLOURS[(len(ax.lines) - 1) % len(LINE_COLOURS)]
    ax.plot(nominal, coverages, "o-", color=colour, markersize=4, label=fitted(label, ax, "legend"))
    ax.set(xlabel="nominal level", ylabel="coverage of held-out points")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:.0%}")
    add_legend(ax)
    return ax


@in_panels
def convergence(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the log-likelihood at each iteration of the fit; with clusters, its lower bound.

    Parameters
    ----------
    model : Magma, MagmaClust or AutoMagma
        A blend gets a line for each member.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(10, 8).data
    >>> model = magma.Magma("eq").fit(table)
    >>> magma.plot.convergence(model).get_xlabel()
    'iteration'
    """
    fits = model.members_ if isinstance(model, AutoMagma) else [model]
    histories = [fit.history_ for fit in fits]
    ax = axes_or_new(ax)
    from matplotlib.ticker import MaxNLocator

    for number, (history, colour) in enumerate(zip(histories, cycle(LINE_COLOURS))):
        (line,) = ax.plot(np.arange(1, len(history) + 1), history, "o-", color=colour, markersize=4)
        if isinstance(model, AutoMagma):
            line.set_label(f"member {number} (weight {model.weights_[number]:.2g})")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    outcome = "converged" if all(fit.converged_ for fit in fits) else "not converged"
    longest = max(map(len, histories))
    ax.set(
        xlabel="iteration",
        ylabel="lower bound on the " * isinstance(model, MagmaClust) + "log-likelihood",
        title=f"{outcome} after {longest} iteration{'s' * (longest != 1)}",
    )
    add_legend(ax)
    return ax


def _coverages(evaluation: Evaluation, levels: list[float]) -> list[float]:
    forecast, held_out = evaluation.forecast, evaluation.held_out
    y, owners = held_out[forecast.output_col].to_numpy(), owners_of(held_out, forecast.id_col)[0]
    y = forecast._outputs(y) if y.dtype == object else y
    weights = 1 / np.bincount(owners)[owners]
    return [
        float(np.average((lower <= y) & (y <= upper), weights=weights))
        for lower, upper in map(forecast.interval, levels)
    ]
