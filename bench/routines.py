"""The core's routines on simulated individuals of one length, ready to be timed."""

import numpy as np
from harness import side_by_side

from magma import _core
from magma._data.ids import Ids
from magma._data.panel import Panel
from magma.kernels import EQ, Kernel
from magma.kernels._compiled import CompiledKernel

_NODES = 35
_RANK = 20
_GRID = 200


class Workload:
    def __init__(
        self, count: int, length: int, kernel: Kernel | None = None, recursive: bool = False
    ) -> None:
        self._recursive = recursive
        random, self.count, self.length = np.random.default_rng(0), count, length
        x = np.sort(random.uniform(0, 10, (count, length)), axis=1).reshape(-1, 1)
        y = random.normal(size=count * length)
        compiled = CompiledKernel(kernel or EQ(2, 1.5), 1, free_noise=True)
        panel = Panel(
            Ids(np.arange(count)), x, y, np.arange(count) * length, np.full(count, length)
        )
        self._model = panel, compiled.program, compiled.values(0.3)[None]
        self._weights, self._index = np.ones((count, 1)), (x[:, 0] * _GRID / 10).astype(np.int32)
        self._series = random.normal(0, 0.1, (_NODES, _RANK))

    def inverses(self) -> object:
        return _core.inverse_traces(*self._model)

    def pool(self) -> object:
        return _core.pool(
            *self._model,
            self._weights,
            _core.Features.chebyshev(5, 5, _NODES),
            recursive=self._recursive,
        )

    def pool_on_grid(self) -> object:
        return _core.pool(
            *self._model,
            self._weights,
            _core.Features.local(_GRID, self._index),
            recursive=self._recursive,
        )

    def score(self) -> object:
        series = _core.Features.chebyshev(5, 5, _NODES, self._series)
        return _core.score(*self._model, series, self._weights, recursive=self._recursive)

    def flops(self, name: str) -> float:
        """Of the dense algebra alone: the kernel's exponentials and derivatives are not counted."""
        n, size = self.length, _NODES + 1
        pool = n**3 / 3 + size * n**2 + size**2 * n
        score = n**3 + 3 * _RANK * n**2 + 2 * _RANK * _NODES * n
        return self.count * {"pool": pool, "score": score}[name]


def dgemm_rate(size: int = 1000) -> float:
    matrix = np.random.default_rng(0).normal(size=(size, size))
    other = matrix.copy()
    return 2 * size**3 / side_by_side(lambda: matrix @ other, rounds=10)[0]
