"""A picture of the main shapes by which individuals differ."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from .. import PrincipalComponents
from ._legend import add_legend
from ._scales import input_names, set_up_axis
from ._style import GREY, LINE_COLOURS, axes_or_new
from ._text import fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def principal_components(components: PrincipalComponents, *, ax: Axes | None = None) -> Axes:
    """Draw each component's shape: how an individual whose score is 1 departs from the mean curve.

    Parameters
    ----------
    components : PrincipalComponents
        From a model's `principal_components`, on one input.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import magma
    >>> model = magma.Magma("eq").fit(magma.simulate(10, 8).data)
    >>> magma.plot.principal_components(model.principal_components(range(11))).get_xlabel()
    'Input'
    """
    if not isinstance(components, PrincipalComponents):
        raise TypeError("plot.principal_components takes what model.principal_components returns")
    name, *others = input_names(components.input_col)
    if others:
        raise ValueError(f"the shapes can be drawn along one input, not {components.input_col}")
    ax = axes_or_new(ax)
    inputs = np.asarray(components.shapes[name])
    positions = set_up_axis(ax.xaxis, name, inputs).positions(inputs)
    order = np.argsort(positions)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for number, (share, colour) in enumerate(zip(components.shares, cycle(LINE_COLOURS)), 1):
        shape = np.asarray(components.shapes[f"PC{number}"])
        ax.plot(positions[order], shape[order], color=colour, label=f"PC{number}: {share:.0%}")
    scale = "" if components.scale == "output" else f" ({components.scale})"
    ax.set_ylabel(fitted(f"{components.output_col}{scale}, less the mean curve", ax, "y"))
    add_legend(ax)
    return ax
