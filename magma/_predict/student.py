"""The standard Gaussian, or Student's t where degrees of freedom `df` are given.

Arrays of values broadcast against `df`.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from .._data.ragged import Floats

# From here on, Hill's series is within 1e-8 of the distribution function.
_SERIES_FROM = 12.0


def standard_quantile(level: float, df: Floats | None) -> Floats | float:
    if df is None:
        return NormalDist().inv_cdf(level)
    from scipy.special import stdtrit

    return stdtrit(df, level)


def standard_log_density(u: Floats, df: Floats | None) -> Floats:
    if df is None:
        return -0.5 * (u * u + math.log(2 * math.pi))
    from scipy.special import betaln

    return -(df + 1) / 2 * np.log1p(u * u / df) - (0.5 * np.log(df) + betaln(df / 2, 0.5))


def standard_cdf(u: Floats, df: Floats | None) -> Floats:
    """For u (C, T). SciPy's function for Student's t takes seven times as long as the Gaussian's,
    and a blend's score calls it thousands of times for each row. So it serves few degrees only."""
    from scipy.special import ndtr, stdtr

    if df is None:
        return ndtr(u)
    probability = ndtr(_gaussian_equivalent(u, df))
    few = np.flatnonzero(df < _SERIES_FROM)
    probability[:, few] = stdtr(df[few], u[:, few])
    return probability


def _gaussian_equivalent(u: Floats, df: Floats) -> Floats:
    """The Gaussian deviate with the same tail as Student's u: the series of Hill (1970),
    Communications of the ACM 13, Algorithm 395."""
    a = df - 0.5
    b = 48 * a * a
    y = a * np.log1p(u * u / df)
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + b)
    return np.copysign((1 + (correction + y + 3) / b) * np.sqrt(y), u)


def student_multipliers(uniform: Floats, df: Floats) -> Floats:
    """√(df / χ²), at these quantiles of χ². A Gaussian draw times that is a draw of Student's t."""
    from scipy.special import gammaincinv

    return np.sqrt(df / 2 / gammaincinv(df / 2, uniform))


def standard_crps(u: Floats, df: Floats | None) -> Floats:
    """In closed form (Gneiting and Raftery, 2007; Jordan, Krüger and Lerch, 2019)."""
    from scipy.special import betaln

    distance = u * (2 * standard_cdf(u[None], df)[0] - 1)
    density = np.exp(standard_log_density(u, df))
    if df is None:
        return distance + 2 * density - 1 / math.sqrt(math.pi)
    spread = 2 * np.sqrt(df) * np.exp(betaln(0.5, df - 0.5) - 2 * betaln(0.5, df / 2))
    return distance + (2 * density * (df + u * u) - spread) / (df - 1)
