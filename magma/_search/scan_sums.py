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
from .._passes.bases import Basis, Chebyshev, Grid
from .._passes.coarse import pool_on_knots
from .._passes.nodes import NodeChooser

#: A pass over more rows than this is long.
MANY_ROWS = 10_000
_POINTS_AHEAD = 2
# Where an exact basis would need more products than this to pool, or a larger grid, the scan goes
# on with straight lines between knots. The first knots serve every length-scale up to this octave.
_CHEAP_PRODUCTS = 8e6
_CHEAP_GRID = 128
_FIRST_KNOTS_OCTAVE = 5.5
_KNOTS_FOR_A_LENGTHSCALE = 1.5
# Chebyshev's polynomials follow an EQ mean closely with so many nodes for each length-scale, and
# a few more. To follow it to rounding, they need about four.
_CLOSE_NODES_FOR_A_LENGTHSCALE = 1.75
_SPARE_NODES = 3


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

    def stretched(self, nodes: NodeChooser, span: float) -> Sums:
        """Chebyshev nodes that are exact for one length-scale are close for much shorter ones."""
        basis = None if self.pooled is None else self.pooled.basis
        if not (isinstance(basis, Chebyshev) and basis.is_for_eq and nodes.has_one_lengthscale):
            return self
        n_lengthscales = (len(basis.nodes) - _SPARE_NODES) / _CLOSE_NODES_FOR_A_LENGTHSCALE
        return Sums(self.reduced, None, math.log2(n_lengthscales * span / basis.width))

    def best_multiples(
        self, space: ParameterSpace, values: Floats, multiples: Floats
    ) -> list[tuple[float, int]]:
        """For each row of values: the objective, up to a constant, at the best multiple of that
        mean kernel; and that multiple's place."""
        grams = []
        constant = missed = 0.0
        for part in self.reduced:
            grams.append(part.gram)
            constant += part.constant
            missed += part.missed
        nodes = self.reduced[0].nodes
        found = _core.best_multiples(space.program, values, nodes, grams, missed, multiples)
        return [(constant + gain, place) for gain, place in found]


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
        is_cheap = basis is not None and _is_cheap(state, basis)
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


def _is_cheap(state: State, basis: Basis) -> bool:
    n_nodes = len(basis.nodes)
    if isinstance(basis, Grid):  # Its cost is in the algebra on its nodes.
        return n_nodes <= _CHEAP_GRID
    return state.passes.n_stored_rows * n_nodes**2 <= _CHEAP_PRODUCTS


def _without_effects(state: State, statistics: list[Statistics]) -> list[Statistics]:
    variances = state.passes.outputs.effect_variances(len(statistics))
    return [part.without_effects(variances) for part in statistics]
