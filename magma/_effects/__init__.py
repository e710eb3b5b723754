"""The kinds of individual effect, one to a module. Their interface is in
`magma._model.individual_effect`."""

import numpy as np

from .._data.ragged import Floats
from .._model.individual_effect import COMMON, IndividualEffect
from .._model.population import Population
from .._model.scale_prior import ScalePrior
from .own_parameters import OwnParameters
from .scales import Scales

#: By the name that `hyperparameters=` takes.
KINDS: dict[str, type[IndividualEffect]] = {
    kind.name: kind for kind in (IndividualEffect, OwnParameters, Scales)
}


def restored(
    name: str, covariance: Floats | None, degrees_of_freedom: float | None, size: int
) -> IndividualEffect:
    """The effect of a fitted model whose θ has that size, from what `saved` gave."""
    if name == OwnParameters.name:
        return OwnParameters(Population(np.zeros(size), covariance))
    if name == Scales.name and degrees_of_freedom is not None:
        return Scales(ScalePrior(degrees_of_freedom))
    if name == COMMON.name:
        return COMMON
    raise ValueError(f"{name!r} is no kind of individual effect")
