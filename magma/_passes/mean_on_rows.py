"""The hyper-posteriors on the rows that are being fitted, as the scoring pass takes them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _core
from .._data.panel import Panel
from .._data.ragged import Floats
from .bases import Basis, FeatureSource, Grid


class MeanOnRows:
    """From each cluster's [m̂, S] for the mean's coefficients, with K̂ = S Sᵀ; or from each group's,
    if the panel has groups. A chunk then holds one group."""

    def __init__(self, basis: Basis, moments: list[Floats], panel: Panel) -> None:
        self.basis = basis
        self.moments = moments
        self._panel = panel
        self._series: dict[int, tuple[FeatureSource, Floats]] = {}
        self._looked_up: dict[int, dict[str, Any]] = {}

    def for_core(self, part: Panel, recursive: bool) -> dict[str, Any]:
        if part.groups is None:
            group = 0
            moments = self.moments
        else:
            group = int(part.groups[0])
            moments = [self.moments[group]]
        # Where S has more columns than an individual has rows, K̂ itself is less work.
        is_wide = len(moments) == 1 and moments[0].shape[1] > part.counts.item(-1) + 8
        if is_wide and isinstance(self.basis, Grid) and part.covariates is None and not recursive:
            if group not in self._looked_up:
                self._looked_up[group] = self._on_nodes(moments[0])
            return self._looked_up[group]
        if group not in self._series:
            self._series[group] = self._as_series(moments)
        series, effects = self._series[group]
        residual = self.basis.residual(part)
        return {
            "features": series(part),
            "effects": effects if len(effects) else None,
            "residual": residual,
        }

    def _as_series(self, moments: list[Floats]) -> tuple[FeatureSource, Floats]:
        """The clusters' moments side by side: as functions of the input, and the effects' rows."""
        widest = max(block.shape[1] for block in moments)
        blocks = np.zeros((len(moments[0]), len(moments), widest))
        for cluster, block in enumerate(moments):
            blocks[:, cluster, : block.shape[1]] = block
        values = blocks.reshape(len(blocks), -1)
        size = len(self.basis.nodes) + 1  # the nodes and the level
        return self.basis.series(values[:size], self._panel.x), values[size:]

    def _on_nodes(self, moments: Floats) -> dict[str, Any]:
        panel = self._panel
        root = moments[:-1, 1:] + moments[-1, 1:]  # The level is added at every node.
        covariance = _core.MeanCovariance.on_nodes(root @ root.T, self.basis.features(panel))
        mean_series = self.basis.series(moments[:, :1], panel.x)
        return {"features": mean_series(panel), "residual": covariance}
