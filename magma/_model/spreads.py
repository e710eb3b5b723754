"""Groups whose individuals vary more, or less, than the others do."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from .._data.ragged import Floats, Ints
from .parameter_space import ParameterSpace

# Of the logarithm of a group's variance over the others'.
_PRIOR_DEVIATION = 2.0
_BOUND = 10.0


def of_groups(table: Floats, groups: Ints | int) -> Floats:
    """Some groups' rows of a table. Its last row serves every later group, and one never seen."""
    return table[np.minimum(groups, len(table) - 1)]


def spread_directions(space: ParameterSpace) -> Floats:
    """(2, S): the directions in θ that scale the kernel and the noise. The first is zero if the
    kernel's variance is fixed."""
    kernel = np.zeros(space.size) if space.scale_direction is None else space.scale_direction
    return np.array([kernel, space.roles == "noise"])


class SpreadSpace(ParameterSpace):
    """Another space's θ, and then for each of some `groups` its spread: the logarithms of what it
    multiplies the kernel and the noise by."""

    def __init__(self, shared: ParameterSpace, groups: list[int]) -> None:
        vars(self).update(vars(shared))
        self._n_shared, self._groups = shared.size, groups
        directions = spread_directions(shared)
        n_multiples = len(groups) * len(directions)
        self.size = shared.size + n_multiples
        self.roles = np.append(shared.roles, ["spread"] * n_multiples)
        self.lower = np.append(shared.lower, [-_BOUND] * n_multiples)
        self.upper = np.append(shared.upper, [_BOUND] * n_multiples)
        if shared.overall_direction is not None:
            self.overall_direction = np.pad(shared.overall_direction, (0, n_multiples))
        else:
            self.overall_direction = None
        mean, precision = shared.prior or (shared.default, np.zeros((shared.size, shared.size)))
        self.prior = (
            np.pad(mean, (0, n_multiples)),
            block_diag(precision, np.eye(n_multiples) / _PRIOR_DEVIATION**2),
        )

        # A group's θ is a linear map of the whole vector.
        self._maps = np.tile(np.eye(shared.size, self.size), (max(groups) + 2, 1, 1))
        for place, group in enumerate(groups):
            first = shared.size + place * len(directions)
            self._maps[group, :, first : first + len(directions)] = directions.T

    def natural(self, theta: Floats) -> Floats:
        return super().natural(theta[..., : self._n_shared])

    def spreads(self, theta: Floats) -> Floats:
        """Each group's, in a table for `of_groups`."""
        table = np.zeros((len(self._maps), 2))
        table[self._groups] = theta[self._n_shared :].reshape(-1, 2)
        return table

    def by_group(self, theta: Floats) -> Floats:
        return self._maps @ theta

    def in_group(self, theta: Floats, group: int) -> Floats:
        return of_groups(self._maps, group) @ theta

    def from_group(self, gradient: Floats, curvature: Floats, group: int) -> tuple[Floats, Floats]:
        gradient, curvature = self.in_theta(gradient, curvature)
        to_group = of_groups(self._maps, group)
        if curvature.size:
            curvature = to_group.T @ curvature @ to_group
        return gradient @ to_group, curvature
