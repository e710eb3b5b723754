"""The pooled statistics that a scan over θ0 works on, one stretch of its line at a time."""

from __future__ import annotations

import math
from typing import NamedTuple

from .. import _core
from .._data.ragged import Floats
from .._fit.e_step import UNFACTORABLE, Pooled, State
from .._model.hyperposterior import HyperPosterior
from .._model.parameter_space import ParameterSpace
from .._model.statistics import Statistics
from .._passes.coarse import pool_on_knots
from .._passes.nodes import NodeChooser

#: A pass over more rows than this is long.
MANY_ROWS = 10_000
_POINTS_AHEAD = 2
# Where an exact basis would need more products than this to pool, the scan goes on with straight
# lines between knots. The first knots serve every length-scale up to this octave.
_CHEAP_PRODUCTS = 8e6
_FIRST_KNOTS_OCTAVE = 5.5
_KNOTS_FOR_A_LENGTHSCALE = 1.5


class Sums(NamedTuple):
    """Exact statistics, or close ones that serve up to some octave."""

    reduced: list[Statistics]  # with the effects integrated out
    pooled: Pooled | None  # None if they are only close
    last_octave: float = math.inf

    @classmethod
    def exact(cls, state: State, pooled: Pooled) -> Sums:
        return cls(_without_effects(state, pooled.statistics), pooled)

    def hold_for(self, nodes: NodeChooser, theta: Floats, octave: float) -> bool:
        if self.pooled is None:
            return octave <= self.last_octave
        return nodes.covers(self.pooled.basis, theta)

    def best_multiple(
        self, space: ParameterSpace, values: Floats, multiples: Floats
    ) -> tuple[float, int]:
        """The objective, up to a constant, at the best multiple of the mean kernel with these
        values; and that multiple's place."""
        grams = []
        constant = missed = 0.0
        for part in self.reduced:
            grams.append(part.gram)
            constant += part.constant
            missed += part.missed
        nodes = self.reduced[0].nodes
        gain, place = _core.best_multiple(space.program, values, nodes, grams, missed, multiples)
        return constant + gain, place


def pooled_ahead(state: State, line: Floats, octaves: Floats) -> Sums | None:
    """For the first point of a line, and for some way ahead where one basis can serve several.
    None if the scan must end here."""
    passes = state.passes
    parameters = state.parameters
    nodes = passes.nodes(parameters.mean_space)
    is_long = passes.n_stored_rows > MANY_ROWS
    ahead = len(line) - 1
    if math.isfinite(octaves[0]):
        ahead = min(_POINTS_AHEAD, ahead)
    try:
        basis = nodes.reusable(line[ahead][None], solves=3)
        is_cheap = basis is not None and (basis is nodes.grid or _is_cheap(state, len(basis.nodes)))
        posterior, *others = state.posteriors
        if not is_cheap and nodes.has_one_lengthscale and not others:
            assert isinstance(posterior, HyperPosterior)
            # Unless the pass is long, it costs less than the further knots for the points ahead.
            last_octave = max(octaves.item(ahead if is_long else 0), _FIRST_KNOTS_OCTAVE)
            spacing = passes.scales.span.item() * 2**-last_octave / _KNOTS_FOR_A_LENGTHSCALE
            statistics = pool_on_knots(passes, parameters, posterior, spacing)
            if statistics is not None:
                return Sums(_without_effects(state, statistics), None, last_octave)
        basis = basis or nodes.choose(line[:1])
        if is_long and basis.approximate:
            return None
        return Sums.exact(state, Pooled(parameters, basis, passes.pool(parameters, basis)))
    except UNFACTORABLE:
        return None


def _is_cheap(state: State, n_nodes: int) -> bool:
    return state.passes.n_stored_rows * n_nodes**2 <= _CHEAP_PRODUCTS


def _without_effects(state: State, statistics: list[Statistics]) -> list[Statistics]:
    variances = state.passes.outputs.effect_variances(len(statistics))
    return [part.without_effects(variances) for part in statistics]
