"""Groups whose individuals vary more, or less, than the others do."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._data.ragged import Floats, Ints
from ..kernels import Kernel
from .parameter_space import ParameterSpace

#: In one group's spread.
N_MULTIPLES = 3
# Of the logarithm of a group's variance over the others'.
_PRIOR_DEVIATION = 2.0
_BOUND = 10.0


def of_groups(table: Floats, groups: Ints | int) -> Floats:
    """Some groups' rows of a table. Its last row serves every later group, and one never seen."""
    return table[np.minimum(groups, len(table) - 1)]


def spread_directions(space: ParameterSpace) -> Floats:
    """(3, S): the directions in θ that scale the kernel, the noise, and the individuals' levels
    alone. One is zero if the space has nothing free for it."""
    directions = np.zeros((N_MULTIPLES, space.size))
    if space.scale_direction is not None:
        directions[0] = space.scale_direction
    directions[1] = space.roles == "noise"
    levels = [space.is_level(slot) for slot in range(space.size)]
    if (directions[0] != levels).any():  # Otherwise the kernel is nothing but a level.
        directions[2] = levels
    return directions


class SpreadSpace(ParameterSpace):
    """Another space's θ, and then for each of some groups its spread: the logarithms of what it
    multiplies the kernel, the noise and the levels' variance by.

    `fractions` maps each of those groups to its fraction of the individuals. The other space's
    prior is put on the individuals' average θ, so that it favours no group.
    """

    def __init__(self, shared: ParameterSpace, fractions: Mapping[int, float]) -> None:
        vars(self).update(vars(shared))
        for name in ("_slots_by_role", "_weights_of_pulls"):  # These follow the roles.
            vars(self).pop(name, None)
        self._shared = shared
        self.scale_direction = shared.scale_direction
        self.prior = shared.prior
        self._fractions = fractions
        directions = spread_directions(shared)
        n_multiples = len(fractions) * len(directions)
        self.size = shared.size + n_multiples
        self.roles = np.append(shared.roles, ["spread"] * n_multiples)
        self.lower = np.append(shared.lower, [-_BOUND] * n_multiples)
        self.upper = np.append(shared.upper, [_BOUND] * n_multiples)
        self.overall_direction = None
        if shared.overall_direction is not None:
            self.overall_direction = np.pad(shared.overall_direction, (0, n_multiples))
        self._precisions = (self.roles == "spread") / _PRIOR_DEVIATION**2

        # A group's θ is a linear map of the whole vector, and so is the average θ.
        self._maps = np.tile(np.eye(shared.size, self.size), (max(fractions) + 2, 1, 1))
        self._to_average = np.eye(shared.size, self.size)
        for place, (group, fraction) in enumerate(fractions.items()):
            first = shared.size + place * len(directions)
            self._maps[group, :, first : first + len(directions)] = directions.T
            self._to_average[:, first : first + len(directions)] = fraction * directions.T

    def natural(self, theta: Floats) -> Floats:
        return self._shared.natural(theta[..., : self._shared.size])

    def with_term(self, theta: Floats, term: Kernel) -> tuple[ParameterSpace, Floats]:
        shared, shared_theta = self._shared.with_term(theta[: self._shared.size], term)
        space = SpreadSpace(shared, self._fractions)
        return space, np.append(shared_theta, theta[self._shared.size :])

    def least_kernel(self, theta: Floats) -> tuple[Floats, Floats]:
        of_kernel, _, of_levels = self.spreads(theta).T
        to_kernel, _, to_levels = spread_directions(self._shared)
        least = theta[: self._shared.size] + of_levels.min() * to_levels
        return least, np.exp(of_kernel * to_kernel.any())

    def log_prior(self, theta: Floats) -> float:
        of_spreads = -0.5 * float(self._precisions @ theta**2)
        return self._shared.log_prior(self._to_average @ theta) + of_spreads

    def with_prior(
        self, theta: Floats, gradient: Floats, curvature: Floats
    ) -> tuple[Floats, Floats]:
        size, to_average = self._shared.size, self._to_average
        pull, precision = self._shared.with_prior(
            to_average @ theta, np.zeros(size), np.zeros((size, size))
        )
        gradient = gradient + pull @ to_average - self._precisions * theta
        return gradient, curvature + to_average.T @ precision @ to_average + np.diag(
            self._precisions
        )

    def spreads(self, theta: Floats) -> Floats:
        """Each group's, in a table for `of_groups`."""
        table = np.zeros((len(self._maps), N_MULTIPLES))
        table[list(self._fractions)] = theta[self._shared.size :].reshape(-1, N_MULTIPLES)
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
