"""Pictures of the mean processes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import AutoMagma, Forecast, Magma, MagmaClust
from .._data.design import design_of
from ._backdrop import draw_backdrop
from ._legend import add_legend
from ._marks import draw_band, draw_curve
from ._outcomes import output_label, set_up_axes, training_rows
from ._outputs import in_panels
from ._scales import (
    Floats,
    Scale,
    clocks_of,
    columns_of,
    input_names,
    set_up_axis,
    set_up_map_axes,
)
from ._style import (
    BLACK,
    BLUE,
    GROUP_COLOURS,
    axes_or_new,
    cluster_colours,
    interval_label,
)
from ._surface import surface
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Model = Magma | MagmaClust | AutoMagma

_CURVE_POINTS, _LATTICE_POINTS = 400, 60


@in_panels
def mean_process(
    model: Model,
    inputs: Any = None,
    *,
    cluster: int | None = None,
    group: Any = None,
    level: float = 0.95,
    show_data: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean process and its credible band; with two inputs, a map of its mean.

    Parameters
    ----------
    model : Magma, MagmaClust or AutoMagma
        A fitted model.
    inputs : array or table, optional
        Where to draw it. By default, over the range of the training inputs.
    cluster : int, optional
        One cluster of a `MagmaClust`. By default all that have weight; a map needs one.
    group : optional
        One group of a model that has some. By default all; a map shows the common curve.
    level : float
        The band's probability.
    show_data : bool
        Whether to draw the training data behind a curve, if the model has them.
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
    >>> magma.plot.mean_process(model).get_ylabel()
    'Output'
    """
    names, ends = input_names(model.input_col_), columns_of(model.input_range_)
    if cluster is not None and not isinstance(model, MagmaClust):
        raise ValueError(f"cluster={cluster!r} needs a MagmaClust, not {type(model).__name__}")
    if group is not None and not model.groups_:
        raise ValueError(f"group={group!r} needs a model that was fitted with group_col")
    chosen = live_clusters(model) if cluster is None else [cluster]
    if len(names) == 2:
        if len(chosen) > 1:
            raise ValueError(
                "a map shows one cluster: use plot.mean_process(model, cluster=...), "
                f"with one of {chosen}"
            )
        return _draw_map(axes_or_new(ax), model, inputs, chosen[0], group)

    ax = axes_or_new(ax)
    scale = set_up_axes(ax, model, names[0], ends[0])
    at = training_grid(model, scale) if inputs is None else inputs
    if model.groups_:
        _draw_groups(ax, model, at, scale, model.groups_ if group is None else [group], level)
    for number in () if model.groups_ else chosen:
        process = process_of(model, at, number)
        x, (lower, upper) = scale.positions(process.inputs), process.interval(level)
        if isinstance(model, MagmaClust):
            colour = cluster_colours(model.n_clusters_)[number]
            label = f"cluster {number} (weight {model.weights_[number]:.2g})"
            draw_curve(ax, x, process.mean, label, color=colour, path_effects=_outline())
            draw_band(ax, x, lower, upper, "", colour)
        else:
            draw_curve(ax, x, process.mean, "mean process", color=BLACK, linestyle="--")
            draw_band(ax, x, lower, upper, interval_label(level))
    if isinstance(model, MagmaClust):
        _add_band_key(ax, level)
    if show_data:
        draw_backdrop(ax, model, training_rows(model), scale, widen_view=inputs is None)
    add_legend(ax)
    return ax


def clusters(
    model: MagmaClust,
    inputs: Any = None,
    *,
    level: float = 0.95,
    show_data: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw each cluster's mean process, over the training data coloured by likeliest cluster.

    Emptied clusters are left out.

    Parameters
    ----------
    model : MagmaClust
        A fitted model.
    inputs : array or table, optional
        Where to draw the curves. By default, over the range of the training inputs.
    level : float
        The bands' probability.
    show_data : bool
        Whether to draw the training data behind the curves, if the model has them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(20, 8, n_clusters=2, separation=5).data
    >>> ax = magma.plot.clusters(magma.MagmaClust(2, "eq").fit(table))
    >>> ax.figure.savefig("clusters.png")
    """
    if not isinstance(model, MagmaClust):
        raise TypeError(
            f"plot.clusters needs a MagmaClust, not {type(model).__name__}: use plot.mean_process"
        )
    return mean_process(model, inputs, level=level, show_data=show_data, ax=ax)


@in_panels
def difference(
    model: Magma | AutoMagma,
    a: Any,
    b: Any,
    inputs: Any = None,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw one group's curve less another's, with its credible band and a line at zero.

    Parameters
    ----------
    model : Magma or AutoMagma
        Fitted with `group_col`, to one input.
    a, b
        The two groups. The curve is that of `a`, less that of `b`.
    inputs : array or table, optional
        Where to draw it. By default, over the range of the training inputs.
    level : float
        The band's probability.
    simultaneous : bool, default False
        Whether the band is to hold the whole curve, and not one input at a time.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> table = magma.simulate(20, 8).data
    >>> model = magma.Magma("eq").fit(table.assign(Arm=table["ID"] % 2), group_col="Arm")
    >>> magma.plot.difference(model, 1, 0).get_ylabel()
    'difference in Output'
    """
    name, *others = input_names(model.input_col_)
    if others:
        raise ValueError("a difference is drawn along one input: for two, use plot.surface")
    if not model.groups_:
        raise ValueError("plot.difference needs a model that was fitted with group_col")
    ax = axes_or_new(ax)
    scale = set_up_axis(ax.xaxis, name, model.input_range_, name in clocks_of(model))
    gap = model.difference(training_grid(model, scale) if inputs is None else inputs, a, b)
    x, what = scale.positions(gap.inputs), output_label(model.output_col_, design_of(model))
    draw_curve(ax, x, gap.mean, fitted(f"{a} − {b}", ax, "legend"), color=BLUE)
    draw_band(ax, x, *gap.interval(level, simultaneous), interval_label(level, simultaneous))
    ax.axhline(0, color=BLACK, linewidth=1)
    ax.set_ylabel(fitted(f"difference in {what}", ax, "y"))
    add_legend(ax)
    return ax


def _draw_groups(
    ax: Axes, model: Any, at: Any, scale: Scale, groups: list[Any], level: float
) -> None:
    """Too many for a legend are thin lines about the common curve."""
    known, is_few = model.groups_, len(groups) <= len(GROUP_COLOURS)
    colours = [*cluster_colours(len(known)), BLACK]
    for group in groups:
        process: Forecast = model.mean_process(at, group)
        x = scale.positions(process.inputs)
        colour = colours[known.index(group) if group in known else -1]
        if is_few:
            label = fitted(f"{design_of(model).group_col} {group}", ax, "legend")
            draw_curve(ax, x, process.mean, label, color=colour, path_effects=_outline())
            draw_band(ax, x, *process.interval(level), "", colour)
        else:
            draw_curve(ax, x, process.mean, "", color=colour, linewidth=0.8)
    if is_few:
        _add_band_key(ax, level)
    else:
        label = f"common to {len(groups):,} groups"
        draw_curve(ax, x, model.mean_process(at).mean, label, color=BLACK, linestyle="--")


def _add_band_key(ax: Axes, level: float) -> None:
    """One for the bands of every colour."""
    nothing = np.empty(0)
    draw_band(ax, nothing, nothing, nothing, interval_label(level))


def draw_dashed_means(
    ax: Axes, model: Model, scale: Scale, span: Floats, memberships: Floats, group: Any
) -> None:
    """The mean processes behind a forecast, across the positions in `span`. An individual with a
    `group` has that group's."""
    if np.nanmin(span) == np.nanmax(span):
        span = np.append(span, scale.positions(model.input_range_))
    at = _grid(scale, span, _CURVE_POINTS)
    for number in live_clusters(model):
        colour, label = BLACK, "mean process"
        if isinstance(model, MagmaClust):
            colour, label = cluster_colours(model.n_clusters_)[number], f"cluster {number}"
            if len(memberships) == model.n_clusters_:  # the forecast may be another model's
                label += f" ({memberships[number]:.0%} likely)"
        if isinstance(model, MagmaClust) or group not in model.groups_:
            process = process_of(model, at, number)
        else:
            process = model.mean_process(at, group)
            label = fitted(f"mean of {design_of(model).group_col} {group}", ax, "legend")
        x, y = scale.positions(at), process.mean
        style = {"linestyle": "--", "linewidth": 1.5, "zorder": 2.5, "path_effects": _outline()}
        draw_curve(ax, x, y, label, color=colour, **style)


def _draw_map(ax: Axes, model: Any, inputs: Any, cluster: int, group: Any) -> Axes:
    if inputs is None:
        names, ends = input_names(model.input_col_), columns_of(model.input_range_)
        scales = set_up_map_axes(ax, names, ends)
        places = np.indices((_LATTICE_POINTS, _LATTICE_POINTS)).reshape(2, -1)
        inputs = {
            scale.name: _grid(scale, scale.positions(span), _LATTICE_POINTS)[place]
            for scale, span, place in zip(scales, ends, places, strict=True)
        }
    if group is None:
        process = process_of(model, inputs, cluster)
        whose = f" of cluster {cluster}" * isinstance(model, MagmaClust)
    else:
        process, whose = model.mean_process(inputs, group), f" of {group}"
    surface(process, ax=ax)
    ax.set_title(fitted(f"mean process{whose}", ax, "title"))
    return ax


def live_clusters(model: Model) -> list[int]:
    return np.flatnonzero(model.weights_).tolist() if isinstance(model, MagmaClust) else [0]


def process_of(model: Model, inputs: Any, cluster: int) -> Forecast:
    if isinstance(model, MagmaClust):
        return model.mean_process(inputs, cluster)
    return model.mean_process(inputs)


def training_grid(model: Model, scale: Scale) -> Any:
    return _grid(scale, scale.positions(model.input_range_), _CURVE_POINTS)


def _grid(scale: Scale, span: Floats, count: int) -> Any:
    return scale.values(np.linspace(np.nanmin(span), np.nanmax(span), count))


def _outline() -> list[Any]:
    """Sets a curve off from the dots behind it, which may be of its own colour."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=3.2, foreground="white")]
