"""Jobs that are beyond the machine's memory, or its precision."""

import functools
import os
from typing import Any

from .._data.ids import show
from .._data.panel import Panel
from .._errors import DataError, warn

#: The side of the largest dense matrix: 0.8 GB, and a pass holds three for each thread.
LARGEST_MATRIX = 10_000


def check_lengths(panel: Panel) -> None:
    longest = int(panel.counts.argmax())
    n = int(panel.counts[longest])
    if n > LARGEST_MATRIX:
        raise DataError(
            f"individual {show(panel.id_of(longest))} has {n:,} points, and the limit is "
            f"{LARGEST_MATRIX:,}: its covariance alone would take {_gigabytes(n)} of memory. "
            "Average or thin its points, or split it into several individuals"
        )


def check_covariance(n: int) -> None:
    if n > LARGEST_MATRIX:
        raise DataError(
            f"a full covariance of {n:,} inputs would take {_gigabytes(n)} of memory, and the "
            f"limit is {LARGEST_MATRIX:,} inputs. Forecast at fewer inputs, or use var, std and "
            "interval(), which have no limit"
        )


def check_result(n_components: int, n_targets: int) -> None:
    """Beside each component's mean and variance, a target takes about six more numbers."""
    needed = 8 * n_targets * (2 * n_components + 6)
    present = _memory()
    if needed > present:
        raise DataError(
            f"{n_targets:,} forecasts would take {needed / 1e9:,.0f} GB of memory, and the limit "
            f"is this machine's {present / 1e9:,.0f} GB. Forecast fewer individuals at a time"
        )


def check_precision(mean_variance: float, noise: float) -> None:
    """K̂ carries a rounding error of about 1e-16 of the mean kernel's variance."""
    ratio = mean_variance / noise
    message = (
        f"the mean kernel's variance is {ratio:.1g} times the noise's, so rounding error "
        "{} the forecasts: leave prior_mean as None, or give one nearer the outputs"
    )
    if ratio > 1e15:
        raise DataError(message.format("would swamp"))
    if ratio > 1e13:
        warn(message.format("reaches"), RuntimeWarning)


def unfactorable(individual: Any) -> DataError:
    return DataError(
        f"the covariance of individual {show(individual)} is not positive definite: raise "
        "noise_variance, or check that the kernel is a valid covariance function"
    )


@functools.cache
def _memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _gigabytes(n: int) -> str:
    return f"{8e-9 * n * n:,.1f} GB"
