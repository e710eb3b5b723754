"""A fitted model as the content of an archive."""

from __future__ import annotations

import math
import os
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.design import Design
from .._data.panel import Panel
from .._data.ragged import Floats
from .._model.bounds import Clipped, LogDistance, LogOdds
from .._model.contrasts import Sticks
from .._model.fitted import FittedModel
from .._model.group_kernel import ChosenGroupKernel
from .._model.transforms import Bounded, BoxCox, Transform
from .._model.uncertainty import Uncertainty
from ..kernels import Kernel
from .archive import write_archive
from .disclosure import warn_of_disclosure
from .joint import dump_outputs
from .saved import SavedModel
from .values import dump_ids, dump_kernel, dump_label, is_own

_PROBES = 7


def write_model(path: str | os.PathLike[str], saved: SavedModel, with_data: bool) -> None:
    if not with_data:
        warn_of_disclosure(saved.fits())
    write_archive(path, _dump(saved, with_data))


def _dump(saved: SavedModel, with_data: bool) -> dict[str, Any]:
    """Every key is spelt out, so that no name in the code is part of the format."""
    arguments = {name: _dump_argument(name, value) for name, value in saved.arguments.items()}
    content = {"model": saved.kind, "arguments": arguments}
    if saved.fitted is not None:
        return content | _dump_fitted(saved.fitted, with_data)
    members = [_dump(member, with_data) for member in saved.members]
    if saved.outputs is not None:
        return content | {"members": members, "outputs": dump_outputs(saved.outputs, saved.members)}
    return content | {
        "members": members,
        "weights": saved.weights,
        "effects_member": saved.described,
    }


def _dump_transform(transform: Transform) -> dict[str, Any]:
    if isinstance(transform, Clipped):
        return _dump_transform(transform.inner) | {"bounds": list(map(_end, transform.limits))}
    if isinstance(transform, LogOdds):
        return {"name": "log odds", "low": transform.low, "high": transform.high}
    if isinstance(transform, LogDistance):
        values = {"end": transform.end, "side": transform.side, "reach": transform.reach}
        return {"name": "log distance", **values}
    if isinstance(transform, Bounded):
        ceiling = _end(transform.ceiling)
        return _dump_transform(transform.inner) | {"floor": transform.floor, "ceiling": ceiling}
    if isinstance(transform, BoxCox):
        return {"name": "boxcox", "power": transform.power, "unit": transform.unit}
    return {"name": transform.name}


def _end(value: Any) -> float | None:
    """Of a range. An open one is None, since JSON has no infinity."""
    return None if value is None or math.isinf(value) else float(value)


def _dump_fitted(model: FittedModel, with_data: bool) -> dict[str, Any]:
    schema, scales, outputs, report = model.schema, model.scales, model.outputs, model.report
    moments, correction = outputs.moments, model.mean_correction
    observation = outputs.observation
    population_covariance, degrees_of_freedom = model.effect.saved()
    everyone = model.training_set.everyone if with_data else None
    return {
        "columns": {
            "ids": [dump_label(name) for name in schema.id_cols],
            "inputs": [dump_label(name) for name in schema.input_cols],
            "output": dump_label(schema.output_col),
            "clocks": [dump_label(name) for name in schema.clocks],
        },
        "codings": [[dump_label(name), each.to_json()] for name, each in schema.codings.items()],
        "numbered_ids": schema.has_numbered_ids,
        "design": _dump_design(schema.design),
        "axes": [{"kind": a.kind, "origin": a.origin, "zone": a.zone} for a in schema.axes],
        "backend": schema.backend,
        "input_scales": {
            "low": scales.low,
            "high": scales.high,
            "start": scales.start,
            "span": scales.span,
            "gap": scales.gap,
            "finest": scales.finest,
            "shift": scales.shift,
        },
        "transform": _dump_transform(outputs.transform),
        "prior_mean": _dump_argument("prior_mean", outputs.prior_mean),
        "moments": {"count": moments.count, "mean": moments.mean, "squares": moments.squares},
        "likelihood": {"name": observation.name, "shape": observation.shape},
        "few_trials": observation.attenuation > 0,
        "covariate_scales": {
            "sizes": outputs.covariate_sizes,
            "centres": outputs.covariate_centres,
        },
        "group_kernel": model.group_kernel and dump_kernel(model.group_kernel),
        "contrasts": outputs.contrasts
        and {"sticks": _dump_sticks(outputs.contrasts.sticks), "coding": outputs.contrasts.coding},
        "group_spreads": model.group_spreads,
        "uncertainty": model.uncertainty and _dump_uncertainty(model.uncertainty),
        "output_variance": model.output_variance,
        "kernel": dump_kernel(model.kernel),
        "noise_variance": model.noise_variance,
        "mean_kernels": [dump_kernel(kernel) for kernel in model.mean_kernels],
        "proportions": model.proportions,
        "hyperparameters": model.effect.name,
        "population_covariance": population_covariance,
        "degrees_of_freedom": degrees_of_freedom,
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
            "covariances": report.covariances,
        },
        "n_individuals": model.n_individuals,
        "individuals": everyone and _dump_individuals(everyone),
    }


def _dump_sticks(sticks: Sticks) -> dict[str, Any]:
    return {"knots": sticks.knots, "step_variance": sticks.step_variance}


def _dump_uncertainty(uncertainty: Uncertainty) -> dict[str, Any]:
    pooled = None
    if uncertainty.statistics is not None:
        pooled = {
            "nodes": uncertainty.statistics[0][0].nodes,
            "grams": np.array([[part.gram for part in step] for step in uncertainty.statistics]),
        }
    return {
        "axes": uncertainty.axes,
        "in_curves": uncertainty.in_curves,
        "in_forecasts": uncertainty.in_forecasts,
        "pooled": pooled,
    }


def _dump_design(design: Design) -> dict[str, Any]:
    return {
        "covariates": [
            {
                "name": dump_label(each.name),
                "levels": each.levels and [dump_label(level) for level in each.levels],
                "means": each.means,
                "constant": each.is_constant,
            }
            for each in design.covariates
        ],
        "group": dump_label(design.group_col),
        "exposure": dump_label(design.exposure_col),
        "censored": dump_label(design.censored_col),
        "trials": dump_label(design.trials_col),
        "error": dump_label(design.error_col),
        "groups": [dump_label(level) for level in design.groups],
        "labels": [dump_label(level) for level in design.labels],
        "constant": design.constant_roles,
    }


def _dump_individuals(panel: Panel) -> dict[str, Any]:
    return {
        "ids": dump_ids(panel.ids.values),
        "comparable": panel.ids.comparable,
        "counts": panel.counts,
        "x": panel.x,
        "y": panel.y,
        "theta": panel.theta,
        "scale": panel.scale,
        "memberships": panel.memberships,
        "covariates": panel.covariates,
        "exposures": panel.exposures,
        "sides": panel.sides,
        "trials": panel.trials,
        "errors": panel.errors,
        "sites": panel.sites,
        "groups": panel.groups,
    }


def fingerprints(model: FittedModel) -> dict[str, Floats]:
    """Values of the user's own code, by which `load` checks that it is given the same again."""
    x = model.scales.start + np.linspace(0.03, 0.97, _PROBES)[:, None] * model.scales.span
    found = {}
    if callable(model.outputs.prior_mean):
        found["prior_mean"] = np.array(model.outputs.prior_mean(x))
    kernels = {
        "kernel": model.kernel,
        "mean_kernel": model.mean_kernels[0],
        "group_kernel": model.group_kernel,
    }
    for name, kernel in kernels.items():
        if kernel and any(is_own(leaf) for leaf in kernel.leaves()):
            found[name] = kernel(x)
    return found


def _dump_argument(name: str, value: Any) -> Any:
    if isinstance(value, ChosenGroupKernel):
        return {
            "kernel": dump_kernel(value),
            "sticks": value.sticks and _dump_sticks(value.sticks),
            "spreads": [[dump_label(group), spread] for group, spread in value.spreads.items()],
        }
    if isinstance(value, Kernel):
        return {"kernel": dump_kernel(value)}
    if name == "bounds" and value is not None:
        return {"bounds": list(map(_end, value))}
    if name == "prior_mean" and callable(value):
        return {"function": True}
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str | bool | np.bool_):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return None  # A generator has moved on since the fit, and could not repeat it.
