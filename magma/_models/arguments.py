"""Checking the estimators' arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.ragged import Floats
from .._data.schema import Schema
from .._errors import DataError
from .._inference.limits import LARGEST_MATRIX
from .._inference.outputs import PriorMean
from .._inference.selection import Options
from ..kernels import EQ, Kernel, parse_kernel


@dataclass(frozen=True)
class PriorMeanFunction:
    """The user's function, called with inputs of the user's kinds, and checked."""

    function: Callable[[Any], Any]
    schema: Schema

    def __call__(self, x: Floats) -> Floats:
        inputs = self.schema.decode_array(x.copy())
        mean = np.asarray(self.function(inputs), dtype=np.float64)
        if mean.shape not in ((), (len(x),), (len(x), 1)):
            raise DataError(
                f"prior_mean must return one value for each of its {len(x)} inputs, "
                f"not the shape {mean.shape}"
            )
        mean = np.broadcast_to(mean.ravel(), len(x))
        if not np.isfinite(mean).all():
            row = int(np.isfinite(mean).argmin())
            raise DataError(f"prior_mean returned {mean[row]} at the input {inputs[row]}")
        return mean


def as_prior_mean(value: Any, schema: Schema) -> PriorMean:
    if value is None or callable(value):
        return None if value is None else PriorMeanFunction(value, schema)
    _require(_is_number(value), "prior_mean", "None, a finite number or a callable", value)
    return float(value)


def as_options(given: dict[str, Any], schema: Schema) -> Options:
    """From `get_params()`."""
    one_of("hyperparameters", given["hyperparameters"], ("common", "individual"))
    one_of("transform", given["transform"], (None, "none", "log", "boxcox", "auto"))
    one_of("progress", given["progress"], ("auto", True, False))
    for name in ("shrinkage", "optimize"):
        one_of(name, given[name], (True, False))
    noise, tol = given["noise_variance"], given["tol"]
    usable = noise is None or (_is_number(noise) and noise > 0)
    _require(usable, "noise_variance", "None or a positive number", noise)
    _require(_is_number(tol) and tol >= 0, "tol", "a number from 0", tol)
    automatic = isinstance(given["kernel"], str) and given["kernel"].strip().lower() == "auto"
    mean_kernel = EQ() if given["mean_kernel"] is None else given["mean_kernel"]
    return Options(
        kernel=None if automatic else _as_kernel("kernel", given["kernel"]),
        mean_kernel=_as_kernel("mean_kernel", mean_kernel),
        noise=None if noise is None else float(noise),
        prior_mean=as_prior_mean(given["prior_mean"], schema),
        individual=given["hyperparameters"] == "individual",
        shrinkage=bool(given["shrinkage"]),
        transform=given["transform"],
        optimize=bool(given["optimize"]),
        n_restarts=whole_number("n_restarts", given["n_restarts"], 0),
        tol=float(tol),
        max_iter=whole_number("max_iter", given["max_iter"], 1),
        max_nodes=whole_number("max_nodes", given["max_nodes"], 2, LARGEST_MATRIX),
    )


def as_thread_count(value: Any) -> int | None:
    return None if value in (None, -1) else whole_number("n_threads", value, 1)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    rule = f"an integer from {least}" + (f" to {most:,}" if most < math.inf else "")
    _require(whole and least <= value <= most, name, rule, value)
    return int(value)


def one_of(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    known = np.ndim(value) == 0 and value in allowed
    _require(known, name, f"one of {', '.join(map(repr, allowed))}", value)


def _as_kernel(name: str, value: Any) -> Kernel:
    if isinstance(value, str):
        return parse_kernel(value)
    _require(isinstance(value, Kernel), name, "a kernel such as EQ(), or its text", value)
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _require(condition: bool, name: str, rule: str, value: Any) -> None:
    if not condition:
        raise ValueError(f"{name} must be {rule}, not {value!r}")
