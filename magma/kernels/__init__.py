"""Covariance functions, as immutable values that compose with ``+`` and ``*``."""

from ._adaptive import Amplitude, Interpolated, NoiseCurve, Warped
from ._base import Kernel, Product, Sum
from ._parse import parse_kernel
from ._primitives import (
    EQ,
    Constant,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    RationalQuadratic,
)
from ._trends import DampedTrend, RandomWalk

__all__ = [
    "EQ",
    "Amplitude",
    "Constant",
    "DampedTrend",
    "Interpolated",
    "Kernel",
    "Linear",
    "Matern12",
    "Matern32",
    "Matern52",
    "NoiseCurve",
    "Periodic",
    "Product",
    "RandomWalk",
    "RationalQuadratic",
    "Sum",
    "Warped",
    "parse_kernel",
]
