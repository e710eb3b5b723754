"""Simpler models with the `fit` and `predict` of `Magma`, to show what it gains on your data.

>>> import magma
>>> table = magma.simulate(10, 8).data
>>> magma.evaluate(magma.baselines.LastValue().fit(table[:56]), table[56:]).mse > 0
True
"""

from ._last_value import LastValue
from ._single_task import SingleTaskGP
from ._spline_mean import SplineMeanGP

__all__ = ["LastValue", "SingleTaskGP", "SplineMeanGP"]
