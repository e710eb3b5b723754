"""Choosing the cheapest basis that represents the mean process exactly on some inputs."""

from __future__ import annotations

import functools
import math
import sys

import numpy as np

from .. import _core, kernels
from .._data.ragged import Floats
from .._model.parameter_space import ParameterSpace
from .._model.statistics import Statistics
from .._numerics.caching import cached_property
from ..kernels._compiled import CompiledKernel
from .bases import (
    PIVOT_TOLERANCE,
    Basis,
    Chebyshev,
    DistinctInputs,
    Grid,
    Knots,
    Pivots,
    chebyshev_points,
)

_RADIAL = (kernels.EQ, kernels.Matern32, kernels.Matern52)
_WITH_KINKS = (kernels.Matern12, kernels.RandomWalk)
_SMALL_GRID = 40
_NEGLIGIBLE_COEFFICIENT = 5e-15
_PROBE_SIZES = (129, 513, 2049, 8193)
# Choices are cached for cells of this width in θ0. Each is made for the cell's lowest corner,
# where the length-scales are shortest.
_CELL = 0.125
_MOST_CANDIDATES = 4096


class NodeChooser:
    """Bases for the rows x (N, d). θ0 has one row, or one for each cluster."""

    def __init__(self, x: Floats, space: ParameterSpace, max_nodes: int) -> None:
        self._x = x
        self._space = space
        self._max_nodes = max_nodes
        self._sizes: dict[bytes, int] = {}
        self._polynomials: dict[int, Chebyshev] = {}
        self._pivots: dict[bytes, Floats] = {}
        self._capped: Floats | None = None

    @cached_property
    def grid(self) -> Grid | None:
        space = self._space
        if space.knots is not None:
            values = space.values(np.zeros(space.size))
            return Knots(space.program, values, space.knots, self._x, self._max_nodes)
        found = _core.label_equal(self._x, self._max_nodes)
        if found is None:
            return None
        labels, first_rows = found
        return Grid(self._x[first_rows], labels)

    def choose(self, theta: Floats, solves: int = 1) -> Basis:
        """A basis for θ0, to be pooled once and then solved so many times."""
        return self.reusable(theta, solves) or self._choose_pivots(theta)

    def reusable(self, theta: Floats, solves: int) -> Basis | None:
        """The same, if there is one whose interpolant does not depend on θ0."""
        grid = self.grid
        if isinstance(grid, Knots) or (grid is not None and len(grid.nodes) <= _SMALL_GRID):
            return grid
        size = self._chebyshev_size(theta)
        if size <= self._max_nodes and (grid is None or self._beats_grid(size, grid, solves)):
            if size not in self._polynomials:
                is_for_eq = self._radial is not None and self._radial[0] == "EQ"
                self._polynomials[size] = Chebyshev(*self._interval, size, is_for_eq)
            return self._polynomials[size]
        return grid

    def covers(self, basis: Basis, theta: Floats) -> bool:
        """Whether statistics that were pooled on `basis` hold for θ0 too."""
        if isinstance(basis, Chebyshev):
            return self._chebyshev_size(theta) <= len(basis.nodes)
        return isinstance(basis, Grid)

    @property
    def has_one_lengthscale(self) -> bool:
        """Whether the kernel is smooth, with one free length-scale on one input."""
        return self._x.shape[1] == 1 and self._radial is not None and self._radial[2] >= 0

    def _beats_grid(self, size: int, grid: Grid, solves: int) -> bool:
        """Whether so many Chebyshev nodes are clearly fewer than the grid's, and cost less."""
        n_distinct = len(grid.nodes)
        n_rows = len(self._x)
        cost_on_grid = solves * n_distinct**2 * (60 + size) + 200 * n_rows
        cost_on_chebyshev = n_rows * size * (size / 2 + 10)
        return size < 0.7 * n_distinct and cost_on_chebyshev < cost_on_grid

    @cached_property
    def _interval(self) -> tuple[float, float]:
        x = self._x if self.grid is None else self.grid.nodes
        return float(x.min()), float(x.max())

    def _chebyshev_size(self, theta: Floats) -> int:
        if self._x.shape[1] > 1 or self._has_kinks:
            return sys.maxsize
        if len(theta) > 1:
            return max(self._chebyshev_size(row[None]) for row in theta)
        space = self._space
        low, high = self._interval
        limit = self._max_nodes if self.grid is None else len(self.grid.nodes)
        if self._radial is not None:
            kind, log_relative, slot = self._radial
            if slot >= 0:
                log_relative += theta.item(slot)
            # A limit that is a power of two lets more calls use one cached answer.
            rounded_limit = 1 << limit.bit_length()
            return _radial_size(kind, math.floor(log_relative / _CELL), rounded_limit)
        corner = np.floor(theta[0] / _CELL) * _CELL
        key = corner.tobytes()
        if key not in self._sizes:
            self._sizes[key] = _measure_size(space.program, space.values(corner), low, high, limit)
        return self._sizes[key]

    @cached_property
    def _has_kinks(self) -> bool:
        """Then no polynomial will do."""
        return any(type(leaf) in _WITH_KINKS for leaf in self._space.compiled.leaves)

    @cached_property
    def _radial(self) -> tuple[str, float, int] | None:
        """For a kernel of one length-scale: its kind, the logarithm of that over the interval at
        θ0 = 0, and its slot in θ0, or -1."""
        space = self._space
        leaf, *others = space.compiled.leaves
        if others or type(leaf) not in _RADIAL:
            return None
        low, high = self._interval
        lengthscale = space.natural(np.zeros(space.size))[1]
        log_relative = math.log(lengthscale / (high - low))
        return type(leaf).__name__, log_relative, space.compiled.slots[1]

    def _choose_pivots(self, theta: Floats) -> Pivots:
        """Once the cap has bound, the nodes stay, so that the bound is smooth in θ0."""
        nodes = self._capped
        if nodes is None:
            # The nodes are chosen for length-scales that are somewhat shorter than θ0's.
            roles = self._space.roles
            width = 2 * _CELL
            lowered = (np.floor(theta / width) - 1) * width
            corner = np.where(roles == "lengthscale", lowered, theta)
            n_variances = (roles == "variance").sum()
            n_lowered = (corner != theta).sum()
            if n_variances + n_lowered < theta.size:
                # No shorter length-scale makes up for another period, so the key is exact.
                key = corner.tobytes()
            else:
                key = np.round(corner / width).tobytes()
            if key not in self._pivots:
                self._pivots[key] = self._greedy_nodes(self._space.values(corner))
            nodes = self._pivots[key]
            if len(nodes) == self._max_nodes:
                self._capped = nodes
        values = self._space.values(theta)
        return Pivots(self._space.program, values, nodes, self._capped is not None, self._distinct)

    def _greedy_nodes(self, values: Floats) -> Floats:
        program = self._space.program
        candidates = self._candidates
        chosen = _core.greedy_pivots(program, values, candidates, self._max_nodes, PIVOT_TOLERANCE)
        if len(chosen) == 0:
            return candidates[[0]]
        return candidates[chosen]

    @cached_property
    def _distinct(self) -> DistinctInputs | None:
        found = _core.label_equal(self._x, _MOST_CANDIDATES)
        if found is None:
            return None
        labels, first_rows = found
        return DistinctInputs(self._x[first_rows], labels)

    @cached_property
    def _candidates(self) -> Floats:
        """All the rows, or else one from each occupied cell of the finest lattice that has few
        enough, the extremes, and an evenly spaced sample of the rest."""
        x = self._x
        most = max(_MOST_CANDIDATES, 3 * self._max_nodes)
        if len(x) <= most:
            return np.unique(x, axis=0)
        evenly_spaced = np.arange(0, len(x), 4 * len(x) // most)
        rows = [x.argmin(axis=0), x.argmax(axis=0), evenly_spaced]

        cells_per_side = max(int((0.75 * most) ** (1 / x.shape[1])), 1)
        span = np.ptp(x, axis=0)
        cells_per_unit = cells_per_side * (1 - 1e-9) / np.where(span > 0, span, 1)
        lattice = np.floor((x - x.min(axis=0)) * cells_per_unit)
        found = _core.label_equal(lattice, most)
        if found is not None:
            _, first_in_each_cell = found
            rows.append(first_in_each_cell)
        return np.unique(x[np.concatenate(rows)], axis=0)


@functools.cache
def _radial_size(kind: str, cell: int, limit: int) -> int:
    """For a kernel of one length-scale, only its ratio to the interval matters."""
    compiled = CompiledKernel(getattr(kernels, kind)(1.0, math.exp(cell * _CELL)), 1)
    return _measure_size(compiled.program, compiled.values(), -0.5, 0.5, limit)


def _measure_size(
    program: _core.Program, values: Floats, low: float, high: float, limit: int
) -> int:
    """Where the Chebyshev series of k0(t, ·) ends, for a few t; looking a little past `limit`."""
    centre = (low + high) / 2
    half_width = (high - low) / 2
    for size in _PROBE_SIZES:
        points = (centre + half_width * chebyshev_points(size))[:, None]
        fractions = np.array([0, 0.3, 0.43, 0.5, 0.62, 1])
        probes = points[(fractions * (size - 1)).astype(int)]
        rows = program.matrix(values, probes, points)
        # The Fourier transform of the mirrored values is their cosine transform.
        mirrored = np.concatenate([rows, rows[:, -2:0:-1]], axis=1)
        coefficients = np.abs(np.fft.rfft(mirrored).real).max(axis=0) / (size - 1)
        needed = np.flatnonzero(coefficients > _NEGLIGIBLE_COEFFICIENT * np.abs(rows).max())
        last = int(needed.max(initial=0))
        if last < 0.9 * size:
            # With the column for y, this size makes a multiple of the core's tile.
            return last // 4 * 4 + 7
        if size > limit:
            break
    return sys.maxsize


def compress(
    statistics: list[Statistics], space: ParameterSpace, theta: Floats, max_nodes: int
) -> tuple[list[Statistics], Basis]:
    """The same statistics on the fewest nodes that represent θ0."""
    nodes = statistics[0].nodes
    basis = NodeChooser(nodes, space, max_nodes).choose(theta, solves=1000)
    if np.array_equal(basis.nodes, nodes):
        return statistics, basis
    interpolant = basis.interpolant(nodes)
    return [part.moved(basis.nodes, interpolant) for part in statistics], basis
