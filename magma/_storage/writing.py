"""A fitted model as the content of an archive."""

from __future__ import annotations

import os
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.fitted import FittedModel
from .._model.transforms import BoxCox
from ..kernels import Kernel
from ..kernels._primitives import PRIMITIVES
from .archive import write_archive
from .disclosure import warn_of_disclosure
from .values import dump_ids, dump_kernel, dump_label

_PROBES = 7


def write_model(
    path: str | os.PathLike[str],
    kind: str,
    arguments: dict[str, Any],
    model: FittedModel,
    with_data: bool,
) -> None:
    """Every key is spelt out, so that no name in the code is part of the format."""
    schema, scales, outputs, report = model.schema, model.scales, model.outputs, model.report
    transform, moments, correction = outputs.transform, outputs.moments, model.mean_correction
    power = (
        {"power": transform.power, "unit": transform.unit} if isinstance(transform, BoxCox) else {}
    )
    everyone = model.training_set.everyone if with_data else None
    content = {
        "model": kind,
        "arguments": {name: _dump_argument(name, value) for name, value in arguments.items()},
        "columns": {
            "ids": [dump_label(name) for name in schema.id_cols],
            "inputs": [dump_label(name) for name in schema.input_cols],
            "output": dump_label(schema.output_col),
            "clocks": [dump_label(name) for name in schema.clocks],
        },
        "axes": [{"kind": a.kind, "origin": a.origin, "zone": a.zone} for a in schema.axes],
        "backend": schema.backend,
        "input_scales": {
            "low": scales.low,
            "high": scales.high,
            "span": scales.span,
            "gap": scales.gap,
            "finest": scales.finest,
            "shift": scales.shift,
        },
        "transform": {"name": transform.name, **power},
        "prior_mean": _dump_argument("prior_mean", outputs.prior_mean),
        "moments": {"count": moments.count, "mean": moments.mean, "squares": moments.squares},
        "output_variance": model.output_variance,
        "kernel": dump_kernel(model.kernel),
        "noise_variance": model.noise_variance,
        "mean_kernels": [dump_kernel(kernel) for kernel in model.mean_kernels],
        "proportions": model.proportions,
        "hyperparameters": model.hyperparameters,
        "population_covariance": model.population_covariance,
        "mean_correction": correction and {"nodes": correction.nodes, "roots": correction.roots},
        "nodes": model.statistics[0].nodes,
        "statistics": [
            {"gram": part.gram, "normaliser": part.normaliser, "missed": part.missed}
            for part in model.statistics
        ],
        "max_nodes": model.max_nodes,
        "approximation_error": model.approximation_error,
        "log_likelihood": model.log_likelihood,
        "fingerprints": fingerprints(model),
        "report": {
            "history": report.history,
            "stop": report.stop.value,
            "kernels": report.kernels,
            "transforms": report.transforms,
            "clusters": report.clusters,
        },
        "n_individuals": model.n_individuals,
        "individuals": everyone and _dump_individuals(everyone),
    }
    if not with_data:
        warn_of_disclosure(model)
    write_archive(path, content)


def _dump_individuals(panel: Panel) -> dict[str, Any]:
    return {
        "ids": dump_ids(panel.ids.values),
        "comparable": panel.ids.comparable,
        "counts": panel.counts,
        "x": panel.x,
        "y": panel.y,
        "theta": panel.theta,
        "memberships": panel.memberships,
    }


def fingerprints(model: FittedModel) -> dict[str, Floats]:
    """Values of the user's own code, by which `load` checks that it is given the same again."""
    x = model.scales.low + np.linspace(0.03, 0.97, _PROBES)[:, None] * model.scales.span
    found = {}
    if callable(model.outputs.prior_mean):
        found["prior_mean"] = np.array(model.outputs.prior_mean(x))
    for name, kernel in (("kernel", model.kernel), ("mean_kernel", model.mean_kernels[0])):
        if any(type(leaf) not in PRIMITIVES for leaf in kernel.leaves()):
            found[name] = kernel(x)
    return found


def _dump_argument(name: str, value: Any) -> Any:
    if isinstance(value, Kernel):
        return {"kernel": dump_kernel(value)}
    if name == "prior_mean" and callable(value):
        return {"function": True}
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str | bool | np.bool_):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return None  # A generator has moved on since the fit, and could not repeat it.
