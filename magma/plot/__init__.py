"""Pictures of data, forecasts and fits. They need matplotlib: install ``magma-gp[plot]``.

Each function draws on `ax`, or on a new figure, and returns the axes. None shows the figure or
changes matplotlib's settings.
"""

from ._centiles import centiles
from ._components import principal_components
from ._data import data
from ._diagnostics import calibration, convergence
from ._forecasts import forecast, samples
from ._means import clusters, difference, mean_process
from ._scatter import residuals, spread
from ._surface import surface

__all__ = [
    "calibration",
    "centiles",
    "clusters",
    "convergence",
    "data",
    "difference",
    "forecast",
    "mean_process",
    "principal_components",
    "residuals",
    "samples",
    "spread",
    "surface",
]
