"""A reference chart: the population's centiles, with an individual on them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import DataError, Forecast
from .._data.design import design_of
from .._data.given_rows import read_given
from .._data.ids import show
from .._data.lone import is_nameless
from ._backdrop import draw_backdrop
from ._individuals import name_of, owners_of, rows_of
from ._legend import add_legend, label_line_ends
from ._marks import draw_curve, draw_points
from ._means import Model, training_grid
from ._outcomes import as_heights, set_up_axes, training_rows
from ._outputs import in_panels
from ._scales import Floats, Scale, input_names
from ._style import BLACK, BLUE, GROUP_COLOURS, axes_or_new
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CENTILES = (3, 10, 25, 50, 75, 90, 97)
_CENTILES_OF_SEVERAL_GROUPS = (3, 50, 97)


@in_panels
def centiles(
    model: Model,
    inputs: Any = None,
    *,
    centiles: ArrayLike | None = None,
    group: Any = None,
    given: Any = None,
    id: Hashable | None = None,
    show_data: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a reference chart: the centiles of a new individual's outputs, along the input.

    For binary outputs, and for counts with an exposure or trials, they are the centiles of the
    individuals' probabilities or rates.

    Parameters
    ----------
    model : Magma, MagmaClust or AutoMagma
        Fitted, to one input.
    inputs : array or table, optional
        Where to draw it. By default, over the range of the training inputs. A covariate that is
        not a column here is the individual's if it never changes, and otherwise the average.
    centiles : array, optional
        Which to draw, between 0 and 100. By default 3, 10, 25, 50, 75, 90 and 97, or 3, 50 and 97
        for each of several groups.
    group : optional
        Whose chart to draw. By default that of the individual's group, or else those of all the
        groups if there are up to 8, or else the whole population's.
    given : table, optional
        The rows of an individual to draw on the chart, with the columns of the training table.
    id : optional
        Whom to draw, from `given` or else from the training data. It is needed if `given` holds
        several individuals.
    show_data : bool, default False
        Whether to draw the training data behind the chart, if the model has them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> model = magma.Magma("eq").fit(magma.simulate(10, 8).data)
    >>> ax = magma.plot.centiles(model, centiles=[5, 50, 95], id=3)
    >>> [label.get_text() for label in ax.texts]
    ['5th', '50th', '95th']
    """
    name, *others = input_names(model.input_col_)
    if others:
        raise ValueError("centiles are drawn along one input, and this model has two")
    own, label = _individual(model, given, id)
    groups = _groups_to_draw(model, group, own)
    if centiles is None:
        centiles = _CENTILES if len(groups) == 1 else _CENTILES_OF_SEVERAL_GROUPS
    wanted = np.unique(np.asarray(centiles, dtype=np.float64))
    if not (len(wanted) and ((wanted > 0) & (wanted < 100)).all()):
        raise ValueError(f"centiles must lie strictly between 0 and 100, not {centiles!r}")

    ax = axes_or_new(ax)
    scale = set_up_axes(ax, model, name, model.input_range_)
    at = training_grid(model, scale) if inputs is None else inputs
    colours = [BLUE] if len(groups) == 1 else list(GROUP_COLOURS[: len(groups)])
    ends = [
        _draw_chart(ax, scale, _population(model, at, each, own), wanted, each, colour)
        for each, colour in zip(groups, colours, strict=True)
    ]
    if own is not None:
        x = scale.positions(own[name])
        y = as_heights(own, model.output_col_, design_of(model))
        draw_curve(ax, x, y, "", color=BLACK, linewidth=1)
        draw_points(ax, x, y, "observed", fitted(label, ax, "legend"))
    if show_data:
        draw_backdrop(ax, model, training_rows(model), scale, widen_view=inputs is None)
    ax.margins(x=0.015)
    add_legend(ax)
    names = [_ordinal(centile) for centile in wanted] * len(groups)
    label_line_ends(ax, np.ravel(ends), names, np.repeat(colours, len(wanted)).tolist())
    return ax


def _individual(model: Model, given: Any, id: Hashable | None) -> tuple[pd.DataFrame | None, str]:
    """Its rows, as the model reads them, and its name."""
    if given is None and id is None:
        return None, ""
    if given is None:
        table = model.training_data()
    else:
        panel, table = read_given(model._schema, given)
        if is_nameless(panel.ids):
            return table, "observed" if id is None else name_of(model.id_col_, id)
    if table is None:
        raise DataError("this model holds no training rows: pass the individual's rows as given")
    if id is None:
        _, ids = owners_of(table, model.id_col_)
        if len(ids) > 1:
            raise DataError(f"given holds {len(ids):,} individuals: say which to draw, by its id")
        id = ids[0]
    rows = rows_of(table, model.id_col_, id)
    if rows is None:
        where = "the training data" if given is None else "given"
        raise DataError(f"there is no individual {show(id)} in {where}")
    return rows, name_of(model.id_col_, id)


def _groups_to_draw(model: Model, group: Any, own: pd.DataFrame | None) -> list[Any]:
    """None stands for the whole population."""
    design = design_of(model)
    if group is not None:
        if not design.groups or design.group_code(group) < 0:
            raise DataError(f"there is no group {show(group)}: the model has {model.groups_}")
        return [group]
    if design.groups and own is not None:
        return [own[design.group_col].iloc[0]]
    return list(design.groups) if 0 < len(design.groups) <= len(GROUP_COLOURS) else [None]


def _population(model: Model, at: Any, group: Any, own: pd.DataFrame | None) -> Forecast:
    """The forecast for a new individual of a group, who has the drawn one's fixed covariates."""
    schema, design = model._schema, design_of(model)
    rows = schema.targets(at)
    table = pd.DataFrame(schema.decode(rows.x))
    for covariate in design.covariates:
        if covariate.name in table:
            continue
        if rows.frame is not None and covariate.name in rows.frame:
            table[covariate.name] = np.asarray(rows.frame.copy_of(covariate.name))
        elif own is not None and covariate.is_constant:
            table[covariate.name] = own[covariate.name].iloc[0]
    if group is not None:
        table[design.group_col] = group
    is_of_outputs = not design.is_binary and design.size_col is None
    return model.predict(table, include_noise=is_of_outputs)


def _draw_chart(
    ax: Axes, scale: Scale, population: Forecast, centiles: Floats, group: Any, colour: str
) -> Floats:
    """Returns the heights at which the lines end."""
    x = scale.positions(population.inputs)
    curves = population.quantile(centiles / 100)
    label = "centiles"
    if group is not None:
        label = fitted(f"centiles of {design_of(population).group_col} {group}", ax, "legend")
    middle = np.abs(centiles - 50).argmin()
    for place, curve in enumerate(curves):
        style = {"color": colour, "linewidth": 2 if centiles[place] == 50 else 0.9, "zorder": 2}
        draw_curve(ax, x, curve, label if place == middle else "", **style)
    return curves[:, x.argmax()]


def _ordinal(centile: float) -> str:
    suffix = {1.0: "st", 2.0: "nd", 3.0: "rd"}.get(centile % 10, "th")
    if 11 <= centile <= 13:
        suffix = "th"
    return f"{centile:g}{suffix}"
