"""The options that cannot be combined, each with its reason and the nearest thing that works.

The errors and the manual's table both come from here. Every other pair of options works.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..kernels import Kernel
from ..kernels._learned import has_learned


class Refusal(NamedTuple):
    """Any of `these` is refused with any of `those`. The names are those of `options_in`."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    reason: str
    instead: str


def _likelihoods(*names: str) -> tuple[str, ...]:
    return tuple(f"likelihood={name!r}" for name in names)


_COUNTS = _likelihoods("poisson", "negative_binomial")
_DISCRETE = (*_likelihoods("bernoulli", "binomial"), *_COUNTS)
_STUDENT = _likelihoods("student")
_NOT_GAUSSIAN = (*_STUDENT, *_DISCRETE, "censored_col", "exposure_col", "trials_col")
_SCALE = "hyperparameters='scale'"
_INDIVIDUAL = "hyperparameters='individual'"
_LEARNED = "covariance='learned'"
DASK = "magma.distributed.fit"
SEVERAL = "several outputs"
WIDE = "a column for each output"

REFUSALS = (
    Refusal(
        (DASK,),
        ("AutoMagma", "MagmaClust", _INDIVIDUAL),
        "it passes only sums between machines",
        "a Magma with common parameters or scales",
    ),
    Refusal(
        (DASK,),
        _NOT_GAUSSIAN,
        "it does not refit the rows' Gaussian stand-ins",
        "a sample of the individuals that fits in memory",
    ),
    Refusal(
        ("MagmaClust",),
        ("group_col",),
        "clusters are groups that are not known",
        "that column in covariate_cols",
    ),
    Refusal(
        ("MagmaClust",),
        _NOT_GAUSSIAN,
        "each row would need a Gaussian stand-in for each cluster",
        "Magma, with group_col if the clusters are known",
    ),
    Refusal(
        ("MagmaClust",),
        ("bounds",),
        "it has no such argument",
        "the log odds of the outputs, in a column of their own",
    ),
    Refusal(
        (_SCALE, _INDIVIDUAL),
        (*_STUDENT, *_DISCRETE, "censored_col"),
        "the rows' Gaussian stand-ins are fitted under common parameters",
        "common parameters, and group_col where spreads differ by group",
    ),
    Refusal(
        (_LEARNED,),
        _NOT_GAUSSIAN,
        "a held-out row's Gaussian stand-in would already have seen its individual's other rows",
        "covariance='kernel', or Gaussian outputs with a transform",
    ),
    Refusal(
        (_LEARNED,),
        (_INDIVIDUAL,),
        "individuals with kernels of their own have no covariance in common",
        _SCALE,
    ),
    Refusal(
        ("MagmaClust",),
        (_LEARNED,),
        "it has no such argument",
        "Magma, whose learned covariance can itself tell kinds of curve apart",
    ),
    Refusal(
        (_SCALE,),
        ("error_col",),
        "a scale would have to leave the known errors as they are",
        _INDIVIDUAL,
    ),
    Refusal(
        ("transform", "bounds"),
        _DISCRETE,
        "the likelihood's link takes their place",
        "the likelihood alone",
    ),
    Refusal(
        (*_STUDENT, *_DISCRETE),
        ("censored_col",),
        "only Gaussian outputs can be censored",
        "likelihood='gaussian', with a transform if the outputs are skewed",
    ),
    Refusal(
        (*_DISCRETE, "censored_col"),
        ("error_col",),
        "a count or a limit has no standard error of its own",
        "the other option alone",
    ),
    Refusal(
        ("exposure_col", "trials_col"),
        ("transform", "bounds", "censored_col", "error_col", _SCALE, _INDIVIDUAL),
        "the first is for counts, and the second for measurements",
        "a likelihood for counts, without the second",
    ),
    Refusal(
        _likelihoods("gaussian", "student", "bernoulli", "binomial"),
        ("exposure_col",),
        "an exposure multiplies a rate",
        "likelihood='poisson' or 'negative_binomial', or for successes out of n, trials_col",
    ),
    Refusal(
        (*_likelihoods("gaussian", "student", "bernoulli"), "exposure_col", *_COUNTS),
        ("trials_col",),
        "only successes have trials",
        "likelihood='binomial', with trials_col alone",
    ),
    Refusal(
        (DASK, "MagmaClust"),
        (SEVERAL,),
        "only Magma and AutoMagma join their outputs",
        "one of those, or a fit to each output",
    ),
    Refusal(
        _NOT_GAUSSIAN,
        (SEVERAL,),
        "only Gaussian rows are correlated across outputs",
        "a transform for each output that is skewed, or a fit to each output",
    ),
    Refusal(
        (_INDIVIDUAL,),
        (SEVERAL,),
        "the correlations join kernels that all individuals share",
        _SCALE,
    ),
    Refusal(
        (_LEARNED,),
        (SEVERAL,),
        "the correlations join the terms of kernels",
        "covariance='kernel', or a fit to each output",
    ),
    Refusal(
        ("error_col",),
        (WIDE,),
        "each output needs standard errors in its own units",
        "a long table, with output_id_col",
    ),
)


def options_in(kind: str, arguments: Mapping[str, Any], roles: Mapping[str, Any]) -> dict[str, str]:
    """The options of an estimator of this kind and of the columns that it is given. Each name maps
    to the option as the user wrote it."""
    options = {name: name for name in (kind, *roles)}
    for name in ("likelihood", "hyperparameters", "covariance"):
        if name in arguments:
            written = f"{name}={arguments[name]!r}"
            options[written] = written
    kernel = arguments.get("kernel")
    is_held = isinstance(kernel, Kernel) and not arguments.get("optimize", True)
    if is_held and has_learned(arguments["kernel"]):
        options[_LEARNED] = "a kernel with a learned term"
    for name in ("transform", "bounds"):
        if arguments.get(name) not in (None, "none", 1):
            options[name] = f"{name}={arguments[name]!r}"
    return options


def refuse_combinations(options: Mapping[str, str]) -> None:
    for these, those, reason, instead in REFUSALS:
        first = [options[name] for name in these if name in options]
        second = [options[name] for name in those if name in options]
        if first and second:
            verb = "does not take" if DASK in these else "cannot be combined with"
            raise ValueError(f"{first[0]} {verb} {second[0]}: {reason}. Instead, use {instead}")
