"""Pictures of one individual's forecast."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import Forecast
from .._data.design import design_of
from ._backdrop import draw_backdrop
from ._individuals import choose, observations, rows_of
from ._legend import add_legend
from ._marks import draw_band, draw_curve, draw_points
from ._means import Model, draw_dashed_means
from ._outcomes import as_drawn, as_heights, set_up_axes, sizes_of, training_rows
from ._outputs import in_panels
from ._scales import input_names
from ._style import BLUE, SKY, axes_or_new, interval_label
from ._surface import surface
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@in_panels
def forecast(
    forecast: Forecast,
    *,
    given: Any = None,
    held_out: Any = None,
    model: Model | None = None,
    id: Hashable | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    show_data: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw one individual's forecast and its credible band; with two inputs, its `surface`.

    For binary outputs, the curve and the band are those of the probability. Counts are drawn for
    one unit of their exposure, or for one trial.

    Parameters
    ----------
    forecast : Forecast
        What to draw: the result of `predict`, `mean_process`, `difference` or `slope`.
    given, held_out : table, optional
        The individual's rows are drawn: observed ones in black, and held-out ones in red.
    model : Magma, MagmaClust or AutoMagma, optional
        Adds the mean process, dashed: that of the individual's group, if it has one. Adds the
        training data, faint. A training individual without rows in `given` has its training rows
        drawn as observed.
    id : optional
        Whom to draw. By default the first individual, and the title says so.
    level : float
        The band's probability.
    simultaneous : bool, default False
        Whether the band is to hold the whole curve, and not one input at a time.
    show_data : bool
        Whether to draw the model's training data, if it has them.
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
    >>> given = table[table["ID"] == 1][:5]
    >>> ax = magma.plot.forecast(model.predict(range(11), given), given=given, model=model)
    >>> ax.figure.savefig("forecast.png")
    """
    individual, names = choose(forecast, id), input_names(forecast.input_col)
    observed, design = observations(given, forecast, individual), design_of(forecast)
    if model is not None and forecast.output_col == f"slope of {model.output_col_}":
        raise ValueError("a slope has other units than the model's curves: leave out model=")
    training = None if model is None else model.training_data()
    if observed is None and training is not None and individual.id is not None:
        observed = observations(
            rows_of(training, forecast.id_col, individual.id), forecast, individual
        )
    if len(names) == 2:
        return surface(forecast, given=observed, held_out=held_out, id=id, ax=ax)
    points = {"observed": observed, "held out": observations(held_out, forecast, individual)}
    forecast = as_drawn(individual.forecast)
    lower, upper = forecast.interval(level, simultaneous)
    inputs, sizes = forecast.inputs, sizes_of(forecast)

    ax = axes_or_new(ax)
    scale = set_up_axes(ax, forecast, names[0], inputs)
    span = x = scale.positions(inputs)
    draw_curve(ax, x, forecast.mean / sizes, "forecast", color=BLUE)
    draw_band(ax, x, lower / sizes, upper / sizes, interval_label(level, simultaneous))
    for role, table in points.items():
        if table is not None:
            positions = scale.positions(table[scale.name])
            draw_points(ax, positions, as_heights(table, forecast.output_col, design), role)
            span = np.append(span, positions)
    if model is not None:
        draw_dashed_means(ax, model, scale, span, forecast.memberships[0], forecast._group)
        if show_data:
            ax.set_ymargin(0.15)  # room to see the individual among the others
            draw_backdrop(ax, model, training_rows(model), scale, widen_view=False)
    if individual.title:
        ax.set_title(fitted(individual.title, ax, "title"))
    add_legend(ax)
    return ax


def samples(
    forecast: Forecast,
    n: int = 20,
    *,
    given: Any = None,
    id: Hashable | None = None,
    random_state: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw random curves from one individual's forecast, and its mean.

    The curves are free of noise if the forecast was made with ``include_noise=False``.

    Parameters
    ----------
    forecast : Forecast
        Over one input.
    n : int
        The number of curves.
    given : table, optional
        The individual's rows are drawn in black.
    id : optional
        Whom to draw. By default the first individual, and the title says so.
    random_state : int, generator or None
        The seed of the draws.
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
    >>> curves = model.predict(range(11), table, include_noise=False)
    >>> magma.plot.samples(curves, 5, given=table, id=3).get_title()
    'ID 3'
    """
    individual, names = choose(forecast, id), input_names(forecast.input_col)
    if len(names) != 1:
        raise ValueError("samples are curves over one input, and this forecast has two")
    observed, forecast = observations(given, forecast, individual), as_drawn(individual.forecast)
    inputs, sizes = forecast.inputs, sizes_of(forecast)
    curves = forecast.sample(n, random_state) / sizes

    ax = axes_or_new(ax)
    scale = set_up_axes(ax, forecast, names[0], inputs)
    x, opacity = scale.positions(inputs), float(np.clip(3 / np.sqrt(n), 0.1, 0.9))
    for number, curve in enumerate(curves):
        label = "samples" if number == 0 else "_sample"  # an underscore keeps it out of the legend
        draw_curve(ax, x, curve, label, color=SKY, alpha=opacity, linewidth=0.9, zorder=2)
    draw_curve(ax, x, forecast.mean / sizes, "forecast", color=BLUE)
    if observed is not None:
        outputs = as_heights(observed, forecast.output_col, design_of(forecast))
        draw_points(ax, scale.positions(observed[scale.name]), outputs, "observed")
    if individual.title:
        ax.set_title(fitted(individual.title, ax, "title"))
    add_legend(ax)
    return ax
