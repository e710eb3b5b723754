"""Checking the estimators' arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data.design import ROLES, Design
from .._data.schema import Schema
from .._model.group_kernel import ChosenGroupKernel
from .._model.likelihoods import OUTCOMES, Likelihood
from .._model.limits import LARGEST_MATRIX, check_kernel
from .._model.outputs import PriorMean, PriorMeanFunction
from .._model.settings import Settings
from ..kernels import EQ, Kernel, NoiseCurve, parse_kernel


def _as_prior_mean(value: Any, schema: Schema) -> PriorMean:
    if value is None or callable(value):
        return None if value is None else PriorMeanFunction(value, schema)
    _require(_is_number(value), "prior_mean", "None, a finite number or a callable", value)
    return float(value)


def as_settings(
    given: dict[str, Any], schema: Schema, on_iteration: Callable[[float], None]
) -> Settings:
    """From an estimator's arguments."""
    one_of("hyperparameters", given["hyperparameters"], ("common", "individual", "scale"))
    transform = given["transform"]
    if _is_number(transform):
        _require(
            0 <= transform <= 2, "transform", "a power from 0 to 2, if it is a number", transform
        )
        transform = None if transform == 1 else float(transform)
    else:
        one_of("transform", transform, (None, "none", "log", "boxcox", "auto"))
    one_of("progress", given["progress"], ("auto", True, False))
    for name in ("shrinkage", "optimize"):
        one_of(name, given[name], (True, False))
    group_kernel, likelihood = given.get("group_kernel"), given.get("likelihood", "gaussian")
    noise, tol = given["noise_variance"], given["tol"]
    if OUTCOMES[likelihood] != "real":  # 0 is what such a model reports, so it may be passed back
        _require(
            noise in (None, 0), "noise_variance", f"None with likelihood={likelihood!r}", noise
        )
        noise = None
    usable = noise is None or (_is_number(noise) and noise > 0)
    _require(usable, "noise_variance", "None or a positive number", noise)
    _require(_is_number(tol) and tol >= 0, "tol", "a number from 0", tol)
    kernel = None if _is_auto(given["kernel"]) else as_kernel("kernel", given["kernel"])
    mean_kernel = given["mean_kernel"]
    if mean_kernel is None:  # with a named kernel, that is the paper's model
        mean_kernel = "auto" if kernel is None else EQ()
    mean_kernel = None if _is_auto(mean_kernel) else as_kernel("mean_kernel", mean_kernel)
    if mean_kernel is not None and any(isinstance(k, NoiseCurve) for k in mean_kernel.leaves()):
        raise ValueError("mean_kernel cannot have a NoiseCurve: the noise is the individuals'")
    settings = Settings(
        kernel=kernel,
        mean_kernel=mean_kernel,
        noise_variance=None if noise is None else float(noise),
        prior_mean=_as_prior_mean(given["prior_mean"], schema),
        hyperparameters=given["hyperparameters"],
        shrinkage=bool(given["shrinkage"]),
        transform=transform,
        optimize=bool(given["optimize"]),
        n_restarts=whole_number("n_restarts", given["n_restarts"], 0),
        tol=float(tol),
        max_iter=whole_number("max_iter", given["max_iter"], 1),
        max_nodes=whole_number("max_nodes", given["max_nodes"], 2, LARGEST_MATRIX),
        random=as_generator(given["random_state"]),
        on_iteration=on_iteration,
        likelihood=Likelihood.first(likelihood, schema.design.censored_col is not None),
        group_kernel=None if group_kernel is None else as_kernel("group_kernel", group_kernel),
        group_spreads=_given_spreads(group_kernel, schema.design),
    )
    _refuse_combinations(settings, schema.design, "n_clusters" in given)
    return settings


def _given_spreads(group_kernel: Any, design: Design) -> tuple[tuple[int, tuple[float, ...]], ...]:
    """Each with its group's place among those of this table."""
    if not isinstance(group_kernel, ChosenGroupKernel):
        return ()
    spreads = group_kernel.spreads
    return tuple((k, spreads[group]) for k, group in enumerate(design.groups) if group in spreads)


def _refuse_combinations(settings: Settings, design: Design, has_clusters: bool) -> None:
    """docs/covariates-and-groups.md lists them."""
    name, own = settings.likelihood.name, settings.hyperparameters
    other = name != "gaussian" and f"likelihood={name!r}"
    covariates, groups, exposure, censored, _ = (role in design.roles and role for role in ROLES)
    pairs = [
        (has_clusters and "MagmaClust", covariates or groups or censored),
        (own != "common" and f"hyperparameters={own!r}", other or censored),
        (own == "individual" and f"hyperparameters={own!r}", groups),
        (settings.transform not in (None, "none") and f"transform={settings.transform!r}", other),
        (other, censored),
        (OUTCOMES[name] != "count" and f"likelihood={name!r}", exposure),
    ]
    for first, second in pairs:
        if first and second:
            raise ValueError(f"{first} cannot be combined with {second}")
    if settings.group_kernel is not None and not groups:
        raise ValueError("group_kernel needs groups: pass group_col to fit")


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
    known = np.ndim(value) == 0 and value in allowed
    _require(known, name, f"one of {', '.join(map(repr, allowed))}", value)


def as_kernel(name: str, value: Any) -> Kernel:
    _require(isinstance(value, Kernel | str), name, "a kernel such as EQ(), or its text", value)
    check_kernel(name, value)
    return parse_kernel(value) if isinstance(value, str) else value


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _require(condition: bool, name: str, rule: str, value: Any) -> None:
    if not condition:
        raise ValueError(f"{name} must be {rule}, not {value!r}")
