"""A fitted model as the content of an archive."""

from __future__ import annotations

import os
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np

from .._data.ragged import Floats
from .._inference.trained import Trained
from .._inference.transforms import BoxCox
from .._models.fitted import Fitted
from ..kernels import Kernel
from ..kernels._primitives import PRIMITIVES
from .archive import write_archive
from .values import dump_ids, dump_kernel, dump_label

_PROBES = 7


def write_model(
    path: str | os.PathLike[str], kind: str, params: dict[str, Any], fitted: Fitted, with_data: bool
) -> None:
    schema, trained = fitted.schema, fitted.trained
    members, outputs = trained.roster.everyone if with_data else None, trained.outputs
    transform = outputs.transform
    content = {
        "model": kind,
        "arguments": {name: _dump_argument(value) for name, value in params.items()},
        "columns": [dump_label(c) for c in (schema.id_col, *schema.input_cols, schema.output_col)],
        "axes": [asdict(axis) for axis in schema.axes],
        "backend": schema.backend,
        "kernel": dump_kernel(trained.kernel),
        "noise": trained.noise,
        "mean_kernels": [dump_kernel(kernel) for kernel in trained.mean_kernels],
        "individual": trained.individual,
        "spread": trained.spread,
        "sensitivity": trained.sensitivity,
        "weights": trained.weights,
        "nodes": trained.statistics[0].nodes,
        "statistics": [[part.gram, part.normaliser, part.missed] for part in trained.statistics],
        "scales": asdict(trained.scales),
        "variance": trained.variance,
        "transform": [transform.name, asdict(transform) if isinstance(transform, BoxCox) else {}],
        "prior_mean": _dump_argument(outputs.prior_mean),
        "moments": asdict(outputs.moments),
        "max_nodes": trained.max_nodes,
        "approximation_error": trained.approximation_error,
        "objective_offset": trained.objective_offset,
        "fingerprints": fingerprints(trained),
        "report": asdict(fitted.report),
        "log_likelihood": fitted.log_likelihood,
        "n_individuals": fitted.n_individuals,
        "members": members
        and {
            "ids": dump_ids(members.panel.ids.values),
            "comparable": members.panel.ids.comparable,
            "counts": members.panel.counts,
            "x": members.panel.x,
            "y": members.panel.y,
            "theta": members.theta,
            "memberships": members.memberships,
        },
    }
    write_archive(path, content)


def fingerprints(trained: Trained) -> dict[str, Floats]:
    """Values of the user's own code, by which `load` checks that it is given the same again."""
    x = trained.scales.low + np.linspace(0.03, 0.97, _PROBES)[:, None] * trained.scales.span
    found = {}
    if callable(trained.outputs.prior_mean):
        found["prior_mean"] = np.array(trained.outputs.prior_mean(x))
    for name, kernel in (("kernel", trained.kernel), ("mean_kernel", trained.mean_kernels[0])):
        if any(type(leaf) not in PRIMITIVES for leaf in kernel.leaves()):
            found[name] = kernel(x)
    return found


def _dump_argument(value: Any) -> Any:
    if isinstance(value, Kernel):
        return {"kernel": dump_kernel(value)}
    if callable(value):
        return {"function": True}
    # A generator has moved on since the fit, and could not repeat it.
    return value if isinstance(value, str | Real | np.bool_) else None
