"""The kernel that a fit has chosen for its groups, with the rest of what it chose for them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from ..kernels import Kernel, Sum
from .contrasts import Sticks


class ChosenGroupKernel(Sum):
    """k_g, as `group_kernel_` gives it. Passed back as `group_kernel`, it brings along the sticks
    and the spreads, so that the fitted attributes describe the whole model.

    `spreads` maps a group to the logarithms of its multiples, as `SpreadSpace` orders them.
    """

    def __init__(
        self, kernel: Kernel, sticks: Sticks | None, spreads: Mapping[Hashable, tuple[float, ...]]
    ) -> None:
        super().__init__(*kernel._parts)
        self.sticks = sticks
        self.spreads = spreads

    def _with_parts(self, *parts: Kernel) -> Kernel:
        return Sum(*parts)
