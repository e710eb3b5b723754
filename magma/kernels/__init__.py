"""Covariance functions, as immutable values that compose with ``+`` and ``*``."""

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

__all__ = [
    "EQ",
    "Constant",
    "Kernel",
    "Linear",
    "Matern12",
    "Matern32",
    "Matern52",
    "Periodic",
    "Product",
    "RationalQuadratic",
    "Sum",
    "parse_kernel",
]
