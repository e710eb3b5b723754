"""Pictures of how observations scatter: about their forecasts, and by the model's account."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import MagmaClust
from .._data.design import design_of
from ._backdrop import draw_dots
from ._cells import MOST_MARKERS, draw_counts
from ._individuals import name_of, owners_of
from ._legend import add_legend
from ._marks import draw_curve
from ._means import Model, live_clusters, process_of, training_grid
from ._outcomes import spread_label
from ._outputs import in_panels
from ._scales import Floats, clocks_of, input_names, set_up_axis, set_up_map_axes
from ._style import BLUE, GREY, VERMILION, add_colorbar, axes_or_new
from ._surface import draw_scattered
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z_95 = 1.959964
_WORTH_NAMING = 4.0  # One Gaussian z in 16,000 is beyond this.
_MARKERS = "Ds^"  # one for each individual who is named


def residuals(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw each training row's leave-one-out z-score against its input; with two, a map of |z|.

    If the model fits, about 95% lie between the dashed lines, at every input. The individuals with
    the three largest beyond ±4 are named.

    Parameters
    ----------
    model : Magma, MagmaClust or AutoMagma
        A fitted model that holds its training rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> model = magma.Magma("eq").fit(magma.simulate(10, 8).data)
    >>> magma.plot.residuals(model).get_ylabel()
    'leave-one-out z-score'
    """
    names = input_names(model.input_col_)
    table = model.residuals()
    z = table.iloc[:, -1].to_numpy()  # by its place, since the user may have a column named z

    ax = axes_or_new(ax)
    title = f"{np.mean(np.abs(z) <= _Z_95):.1%} of rows within ±{_Z_95:.2f}"
    ax.set_title(fitted(title, ax, "title"))
    if len(names) == 2:
        scales = set_up_map_axes(ax, names, [table[name] for name in names])
        x, y = (scale.positions(table[scale.name]) for scale in scales)
        order = np.argsort(np.abs(z))  # the largest on top
        draw_scattered(ax, x[order], y[order], abs(z[order]), "leave-one-out |z|", "cividis", False)
        return ax

    inputs = table[names[0]]
    x = set_up_axis(ax.xaxis, names[0], inputs, names[0] in clocks_of(model)).positions(inputs)
    ax.set_ylabel("leave-one-out z-score")
    if len(z) > MOST_MARKERS:
        ax.use_sticky_edges = False  # the named rows lie at the image's edges
        add_colorbar(ax, draw_counts(ax, x, z, cmap="viridis"), "rows in each cell")
    else:
        draw_dots(ax, x, z, np.zeros(len(z), dtype=int), [BLUE], opacity=0.8)
    for level in (-_Z_95, 0, _Z_95):
        ax.axhline(level, color=GREY, linestyle="--" if level else "-", linewidth=1)
    _name_the_worst(ax, x, z, table, model.id_col_)
    return ax


@in_panels
def spread(model: Model, inputs: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the standard deviations between individuals, and of the noise, along the input.

    They are in the outputs' units, for an individual of whom nothing is known, and leave out the
    uncertainty of the mean process. With clusters, the first includes the gaps between them.

    Parameters
    ----------
    model : Magma, MagmaClust or AutoMagma
        With one input.
    inputs : array, optional
        Where to draw them. By default, over the range of the training inputs.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> model = magma.Magma("eq").fit(magma.simulate(10, 8).data)
    >>> [line.get_label() for line in magma.plot.spread(model).lines]
    ['between individuals', 'noise']
    """
    name, *others = input_names(model.input_col_)
    if others:
        raise ValueError("the spread is drawn along one input, and this model has two")
    ax = axes_or_new(ax)
    scale = set_up_axis(ax.xaxis, name, model.input_range_, name in clocks_of(model))
    at = training_grid(model, scale) if inputs is None else inputs
    curve, noisy = (model.predict(at, include_noise=noise) for noise in (False, True))
    weights = model.weights_ if isinstance(model, MagmaClust) else [1.0]
    of_mean = sum(weights[k] * process_of(model, at, k).var for k in live_clusters(model))

    x = scale.positions(curve.inputs)
    between, noise = np.sqrt(np.maximum([curve.var - of_mean, noisy.var - curve.var], 0))
    draw_curve(ax, x, between, "between individuals", color=BLUE)
    draw_curve(ax, x, noise, "noise", color=VERMILION, linestyle="--")
    ax.set_ylabel(fitted(spread_label(model.output_col_, design_of(model)), ax, "y"))
    ax.update_datalim([(x[0], 0)])
    ax.autoscale_view()
    ax.set_ylim(bottom=0)
    add_legend(ax)
    return ax


def _name_the_worst(ax: Axes, x: Floats, z: Floats, table: Any, id_col: Any) -> None:
    """One row for each individual, as an outlier drags its neighbours' z-scores the other way."""
    owners, ids = owners_of(table, id_col)
    rows = np.flatnonzero(np.abs(z) > _WORTH_NAMING)
    rows = rows[np.argsort(-np.abs(z[rows]))]
    rows = rows[np.sort(np.unique(owners[rows], return_index=True)[1])]
    for row, marker in zip(rows, _MARKERS, strict=False):
        label = fitted(name_of(id_col, ids[owners[row]]), ax, "legend")
        ax.plot(x[row], z[row], marker, color=VERMILION, markersize=6, label=label)
    add_legend(ax)
