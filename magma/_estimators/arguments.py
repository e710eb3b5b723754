"""Checking the estimators' arguments."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .. import _effects
from .._data.design import Design
from .._data.schema import Schema
from .._model.group_kernel import ChosenGroupKernel
from .._model.limits import LARGEST_MATRIX, check_kernel
from .._model.observation import Observation
from .._model.outputs import PriorMean, PriorMeanFunction
from .._model.settings import Settings
from .._observations import observation_for
from ..kernels import EQ, Kernel, NoiseCurve, parse_kernel
from ..kernels._learned import has_learned, without_learned


def check_kernel_sizes(given: dict[str, Any]) -> None:
    """This comes before all else, since even listing a huge kernel's terms would never end."""
    for name in ("kernel", "mean_kernel", "group_kernel"):
        value = given.get(name)
        # With several outputs, each may have its own.
        kernels = value.values() if isinstance(value, Mapping) else [value]
        for kernel in kernels:
            if isinstance(kernel, Kernel | str):
                check_kernel(name, kernel)


_parsed = functools.lru_cache(maxsize=16)(parse_kernel)


def _as_prior_mean(value: Any, schema: Schema) -> PriorMean:
    if value is None or callable(value):
        return None if value is None else PriorMeanFunction(value, schema)
    _require(_is_number(value), "prior_mean", "None, a finite number or a callable", value)
    return float(value)


def as_settings(
    given: dict[str, Any], schema: Schema, on_iteration: Callable[[float], None]
) -> Settings:
    """From an estimator's arguments."""
    one_of("hyperparameters", given["hyperparameters"], tuple(_effects.KINDS))
    one_of("progress", given["progress"], ("auto", True, False))
    for name in ("shrinkage", "optimize"):
        one_of(name, given[name], (True, False))
    _require(_is_number(given["tol"]) and given["tol"] >= 0, "tol", "a number from 0", given["tol"])

    design, group_kernel = schema.design, given.get("group_kernel")
    if group_kernel is not None and design.group_col is None:
        raise ValueError("group_kernel needs groups: pass group_col to fit")
    observation = observation_for(given.get("likelihood", "gaussian"), design)
    kernel = None if _is_auto(given["kernel"]) else as_kernel("kernel", given["kernel"])
    covariance = given.get("covariance", "kernel")
    one_of("covariance", covariance, ("kernel", "learned"))
    if kernel is not None and has_learned(kernel) and (given["optimize"] or covariance != "kernel"):
        # A learned term holds only beside the very kernel that it was learned about.
        kernel = without_learned(kernel)
    return Settings(
        kernel=kernel,
        mean_kernel=_as_mean_kernel(given["mean_kernel"], kernel),
        noise_variance=_as_noise_variance(given["noise_variance"], observation),
        prior_mean=_as_prior_mean(given["prior_mean"], schema),
        hyperparameters=given["hyperparameters"],
        shrinkage=bool(given["shrinkage"]),
        transform=_as_transform(given["transform"]),
        optimize=bool(given["optimize"]),
        n_restarts=whole_number("n_restarts", given["n_restarts"], 0),
        tol=float(given["tol"]),
        max_iter=whole_number("max_iter", given["max_iter"], 1),
        max_nodes=whole_number("max_nodes", given["max_nodes"], 2, LARGEST_MATRIX),
        seed=_as_seed(given["random_state"]),
        on_iteration=on_iteration,
        observation=observation,
        bounds=_as_bounds(given.get("bounds")),
        learns_covariance=covariance == "learned",
        group_kernel=None if group_kernel is None else as_kernel("group_kernel", group_kernel),
        group_spreads=_given_spreads(group_kernel, design),
    )


def _as_mean_kernel(value: Any, kernel: Kernel | None) -> Kernel | None:
    if value is None:  # With a named kernel, that is the paper's model.
        return None if kernel is None else EQ()
    if _is_auto(value):
        return None
    mean_kernel = as_kernel("mean_kernel", value)
    if any(isinstance(leaf, NoiseCurve) for leaf in mean_kernel.leaves()):
        raise ValueError("mean_kernel cannot have a NoiseCurve: the noise is the individuals'")
    return mean_kernel


def _as_noise_variance(value: Any, observation: Observation) -> float | None:
    if not observation.has_noise:  # Such a model reports 0, so that may be passed back.
        rule = f"None with likelihood={observation.name!r}"
        _require(value in (None, 0), "noise_variance", rule, value)
        return None
    if value is None:
        return None
    _require(_is_number(value) and value > 0, "noise_variance", "None or a positive number", value)
    return float(value)


def _as_transform(value: Any) -> str | float | None:
    if not _is_number(value):
        one_of("transform", value, (None, "none", "log", "boxcox", "auto"))
        return value
    _require(0 <= value <= 2, "transform", "a power from 0 to 2, if it is a number", value)
    return "none" if value == 1 else float(value)


def _as_bounds(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    rule = "None, or a pair (low, high) of rising numbers, of which either may be None"
    _require(np.ndim(value) == 1 and len(value) == 2, "bounds", rule, value)
    low = -math.inf if value[0] is None else value[0]
    high = math.inf if value[1] is None else value[1]
    are_numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in (low, high))
    _require(are_numbers and low < high, "bounds", rule, value)
    return None if math.isinf(low) and math.isinf(high) else (float(low), float(high))


def _given_spreads(group_kernel: Any, design: Design) -> tuple[tuple[int, tuple[float, ...]], ...]:
    """Each with its group's place among those of this table."""
    if not isinstance(group_kernel, ChosenGroupKernel):
        return ()
    spreads = group_kernel.spreads
    return tuple((k, spreads[group]) for k, group in enumerate(design.groups) if group in spreads)


def _as_seed(random_state: Any) -> int | np.random.Generator:
    is_seed = type(random_state) is int and random_state >= 0
    return random_state if is_seed else as_generator(random_state)


def as_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be None, an integer from 0 or a generator, not {random_state!r}"
        ) from None


def as_thread_count(value: Any) -> int | None:
    return None if value in (None, -1) else whole_number("n_threads", value, 1)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    if not (whole and least <= value <= most):
        rule = f"an integer from {least}" + (f" to {most:,}" if most < math.inf else "")
        raise ValueError(f"{name} must be {rule}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    known = (isinstance(value, str | int) or np.ndim(value) == 0) and value in allowed
    if not known:  # The message takes longer to write than the check does.
        _require(known, name, f"one of {', '.join(map(repr, allowed))}", value)


def as_kernel(name: str, value: Any) -> Kernel:
    _require(isinstance(value, Kernel | str), name, "a kernel such as EQ(), or its text", value)
    return _parsed(value) if isinstance(value, str) else value


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _require(condition: bool, name: str, rule: str, value: Any) -> None:
    if not condition:
        raise ValueError(f"{name} must be {rule}, not {value!r}")
