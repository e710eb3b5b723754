"""The term by which a learned covariance differs from the kernel that it was learned about."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._base import Kernel, Sum
from ._values import Code, Floats


class Learned(Kernel):
    """variance · Σ_j weights_j ψ_j(t) ψ_j(t′), with the shapes ψ(t) = base(t, nodes) coefficients.

    Some weights are negative, so this is no kernel alone. Added to `base`, it is one. That is why
    only a fit makes it, and no fit moves it.
    """

    _code = Code.LEARNED
    parameters = ("variance",)
    variance: float

    def __init__(
        self,
        base: Kernel,
        nodes: Floats,  # (G, d)
        coefficients: Floats,  # (G, R)
        weights: Floats,  # (R)
        variance: float = 1.0,
    ) -> None:
        super().__init__(variance)
        self.base = base
        self.nodes = _frozen(nodes)
        self.coefficients = _frozen(coefficients)
        self.weights = _frozen(weights)
        shape = (len(self.nodes), len(self.weights))
        if self.nodes.ndim != 2 or self.weights.ndim != 1 or self.coefficients.shape != shape:
            raise ValueError("the nodes, the coefficients and the weights do not match")

    @property
    def _runs_in_numpy(self) -> bool:
        return self.base._runs_in_numpy

    def _identity(self) -> tuple[Any, ...]:
        arrays = (self.nodes, self.coefficients, self.weights)
        return (*super()._identity(), self.base, *(array.tobytes() for array in arrays))

    def __format__(self, spec: str) -> str:
        return f"Learned(<{len(self.weights)} shapes on {len(self.nodes)} nodes>)"


def has_learned(kernel: Kernel) -> bool:
    return any(isinstance(leaf, Learned) for leaf in kernel.leaves())


def without_learned(kernel: Kernel) -> Kernel:
    if isinstance(kernel, Sum) and isinstance(kernel.right, Learned):
        return kernel.left
    return kernel._with_parts(*map(without_learned, kernel._parts)) if kernel._parts else kernel


def _frozen(array: Floats) -> Floats:
    copy = np.array(array, dtype=np.float64, order="C")
    if not np.isfinite(copy).all():
        raise ValueError("a learned term must be finite")
    copy.flags.writeable = False
    return copy
