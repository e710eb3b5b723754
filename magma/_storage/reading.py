"""The content of an archive as a fitted model."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._data.axes import Axis
from .._data.ids import Ids
from .._data.panel import Panel
from .._data.ragged import Floats, starts_of
from .._data.schema import Schema
from .._errors import DataError
from .._inference.limits import LARGEST_MATRIX
from .._inference.outputs import Outputs
from .._inference.roster import Members, Roster
from .._inference.scales import InputScales, Moments
from .._inference.sensitivity import Sensitivity
from .._inference.statistics import Statistics
from .._inference.trained import Trained
from .._inference.training import Report
from .._inference.transforms import BoxCox, Log, Transform
from .._inference.workers import Workers
from .._models.arguments import as_prior_mean, whole_number
from .._models.clust import MagmaClust
from .._models.fitted import Fitted
from .._models.magma import Magma
from ..kernels import Kernel
from .archive import DAMAGE, damaged, read_archive
from .values import load_ids, load_kernel, load_label
from .writing import fingerprints

_TRANSFORMS: dict[str, Callable[..., Transform]] = {"none": Transform, "log": Log, "boxcox": BoxCox}


def load(
    path: str | os.PathLike[str],
    *,
    prior_mean: Callable[[Any], Any] | None = None,
    kernels: Iterable[Kernel | type[Kernel]] = (),
) -> Magma | MagmaClust:
    """Open a model that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    prior_mean : callable, optional
        The function that the model was fitted with, if it had one.
    kernels : kernels or their classes, optional
        Your own kernels, if the model uses any. Their parameters come from the file.

    Raises
    ------
    DataError
        If the file is damaged, foreign or newer, or needs code that was not passed back.
    """
    content, supplied = read_archive(path), list(kernels)

    def argument(saved: Any) -> Any:
        if not isinstance(saved, dict):
            return saved
        if "kernel" in saved:
            return load_kernel(saved["kernel"], supplied)
        if not callable(prior_mean):
            raise DataError(
                "this model's prior mean is a function, which a file cannot hold: pass it back, "
                "as in magma.load(path, prior_mean=function)"
            )
        return prior_mean

    try:
        saved_means = (content["prior_mean"], content["arguments"]["prior_mean"])
        if prior_mean is not None and not any(isinstance(saved, dict) for saved in saved_means):
            raise DataError("prior_mean was passed, but this model's prior mean is not a function")
        kind = {"Magma": Magma, "MagmaClust": MagmaClust}[content["model"]]
        model = kind(**{name: argument(saved) for name, saved in content["arguments"].items()})
        with Workers(1), np.errstate(all="ignore"):
            model._state = _fitted(content, argument(content["prior_mean"]), supplied)
            _verify(model._state, content)
            model.summary()
    except DataError:
        raise
    except DAMAGE as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
    return model


def _fitted(content: dict[str, Any], prior_mean: Any, kernels: list[Any]) -> Fitted:
    id_col, *input_cols, output_col = map(load_label, content["columns"])
    axes = tuple(Axis(**axis) for axis in content["axes"])
    backend = {name: name for name in ("pandas", "polars", "pyarrow")}[content["backend"]]
    schema = Schema(id_col, tuple(input_cols), output_col, axes, backend)
    nodes = _array(content["nodes"], None, len(axes))
    weights = _array(content["weights"], len(content["statistics"]))
    name, settings = content["transform"]
    moments = content["moments"]
    trained = Trained(
        kernel=load_kernel(content["kernel"], kernels),
        noise=_positive(content["noise"]),
        mean_kernels=tuple(load_kernel(saved, kernels) for saved in content["mean_kernels"]),
        individual=bool(content["individual"]),
        spread=None if content["spread"] is None else _array(content["spread"], None, None),
        sensitivity=_sensitivity(content["sensitivity"], len(axes), len(weights)),
        weights=weights,
        statistics=tuple(
            Statistics(nodes, _array(gram, len(nodes) + 2, len(nodes) + 2), float(c), float(missed))
            for gram, c, missed in content["statistics"]
        ),
        scales=InputScales(**{k: _array(v, len(axes)) for k, v in content["scales"].items()}),
        variance=_positive(content["variance"]),
        outputs=Outputs(
            _TRANSFORMS[name](**{key: _positive(value) for key, value in settings.items()}),
            as_prior_mean(prior_mean, schema),
            Moments(int(moments["count"]), float(moments["mean"]), float(moments["squares"])),
        ),
        max_nodes=whole_number("max_nodes", content["max_nodes"], 2, LARGEST_MATRIX),
        approximation_error=float(content["approximation_error"]),
        objective_offset=float(content["objective_offset"]),
        roster=_roster(content["members"], len(axes), len(weights)),
    )
    report, count = Report(**content["report"]), int(content["n_individuals"])
    return Fitted(schema, trained, report, float(content["log_likelihood"]), count)


def _sensitivity(saved: list[Any] | None, n_dims: int, n_clusters: int) -> Sensitivity | None:
    if saved is None:
        return None
    nodes = _array(saved[0], None, n_dims)
    return Sensitivity(nodes, [_array(saved[1][k], len(nodes), None) for k in range(n_clusters)])


def _roster(saved: dict[str, Any] | None, n_dims: int, n_clusters: int) -> Roster:
    if saved is None:
        return Roster()
    known, counts = Ids(load_ids(saved["ids"]), bool(saved["comparable"])), saved["counts"]
    y = _array(saved["y"], None)
    if counts.dtype != np.int64 or counts.shape != known.values.shape or counts.ndim != 1:
        raise ValueError("the counts do not match the IDs")
    if not 1 <= counts.min() <= counts.max() <= LARGEST_MATRIX or counts.sum() != len(y):
        raise ValueError("the counts do not match the rows")
    panel = Panel(known, _array(saved["x"], len(y), n_dims), y, starts_of(counts), counts)
    theta = _array(saved["theta"], len(known), None)
    return Roster((Members(panel, theta, _array(saved["memberships"], len(known), n_clusters)),))


def _verify(fitted: Fitted, content: dict[str, Any]) -> None:
    """Check what the arrays' own shapes cannot, and build what every forecast needs."""
    trained, size = fitted.trained, fitted.trained.family.size
    for name, values in fingerprints(trained).items():
        saved = content["fingerprints"][name]
        if not np.allclose(values, saved, rtol=1e-9, atol=1e-9 * np.abs(saved).max()):
            raise DataError(
                f"the {name} passed to load is not the one that the model was saved with"
            )
    members = trained.roster.everyone
    consistent = (
        np.isfinite([trained.objective, trained.outputs.centre, fitted.log_likelihood]).all()
        and trained.weights.min() >= 0
        and abs(trained.weights.sum() - 1) < 1e-9
        and len(trained.mean_kernels) in (1, len(trained.weights))
        and (trained.spread is None or np.linalg.cholesky(trained.spread).shape == (size, size))
        and (members is None or members.theta.shape[1] == size * trained.individual)
        and (members is None or members.memberships.min() >= 0)
    )
    if not consistent:
        raise ValueError("its parts do not agree")
    fitted.schema.decode(trained.scales.low[None])


def _array(array: Any, *shape: int | None) -> Floats:
    """A finite float array of the given shape, in which None stands for any size."""
    expected = tuple(a if b is None else b for a, b in zip(array.shape, shape, strict=True))
    if array.dtype != np.float64 or array.shape != expected or not np.isfinite(array).all():
        raise ValueError(f"an array is not {expected} finite numbers")
    return array


def _positive(value: Any) -> float:
    if not 0 < value < np.inf:
        raise ValueError(f"{value} is not positive")
    return float(value)
