"""Jobs that are beyond the machine's memory, or its precision."""

import re
from typing import Any

import numpy as np

from .._data.design import Design
from .._data.ids import Values, show
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._errors import DataError, warn
from ..kernels import Kernel
from ..kernels._compiled import CompiledKernel
from ..kernels._state_space import may_have_states
from .machine import available_memory

#: The side of the largest dense matrix: 0.8 GB, and a pass holds three for each thread.
LARGEST_MATRIX = 10_000
#: The rows of an individual in the state-space solver, which holds about so many numbers for each.
LONGEST_CHAIN, _CHAIN_ROWS = 1_000_000, 250
#: A learned covariance needs the dense solver, whose cost is cubic in an individual's rows.
LONGEST_FOR_LEARNING = 1024
MOST_KERNEL_TERMS = 32
MOST_INPUT_COLUMNS = 64
MOST_CLUSTERS = 100
# The least that a fit held at its peak under tracemalloc, so that none that would fit is refused.
_COPIES_OF_COVARIATES = 3
_MATRICES_OF_A_GROUP = 11
_JOINT_MATRICES = 5
_BYTES_OF_A_GROUP = 25_000
_LARGEST_GRID = 128
_FEWEST_NODES = 32
_SAMPLED_INPUTS = 10_000
# Any process that has come this far has so many bytes, and asking would slow a small forecast.
_SURELY_FREE, _SURELY_SHORT = 2**25, 1000


def check_kernel(name: str, kernel: Kernel | str) -> None:
    """Without recursion, and no further than the limit, since a kernel may be vast."""
    if isinstance(kernel, str):
        count = 1 + len(re.findall(r"[+*][\s(]*[A-Za-z]", kernel))
    else:
        count, waiting = 1, [kernel]
        while waiting and count <= MOST_KERNEL_TERMS:
            parts = waiting.pop()._parts
            count += bool(parts)
            waiting += parts
    if count > MOST_KERNEL_TERMS:
        raise DataError(
            f"{name} has too many terms: the limit is {MOST_KERNEL_TERMS} kernels, added or "
            "multiplied. Use fewer; one kernel can have a length-scale for each input column"
        )


def check_input_columns(count: int) -> None:
    if count > MOST_INPUT_COLUMNS:
        raise DataError(
            f"there are {count:,} input columns, and the limit is {MOST_INPUT_COLUMNS}. Keep those "
            'that matter; if each is a time of measurement, read the table with wide="rows"'
        )


def check_design(design: Design, x: Floats) -> None:
    """The memory for the covariates' columns and the groups' curves, on rows with the inputs x."""
    n_terms = len(design.terms)
    check_terms(n_terms, len(x))
    if design.groups:
        check_groups(len(design.groups), fewest_nodes(x) + n_terms)


def fewest_nodes(x: Floats) -> int:
    """A few distinct inputs are themselves the nodes. Otherwise only their least is known yet."""
    n_distinct = len(np.unique(x[:: len(x) // _SAMPLED_INPUTS + 1], axis=0))
    return n_distinct if n_distinct <= _LARGEST_GRID else _FEWEST_NODES


def check_terms(n_terms: int, n_rows: int) -> None:
    _check_memory(
        8 * _COPIES_OF_COVARIATES * n_rows * n_terms,
        f"{n_terms:,} terms of covariates in {n_rows:,} rows",
        "Use fewer covariates or levels, or magma.distributed.fit on small partitions",
    )


def check_groups(n_groups: int, n_columns: int) -> None:
    """Each group has its own matrices, whose side is the number of nodes and of terms."""
    each = 8 * _MATRICES_OF_A_GROUP * (n_columns + 2) ** 2 + _BYTES_OF_A_GROUP
    _check_memory(
        n_groups * each,
        f"{n_groups:,} groups",
        "Merge the small groups, or round the inputs so that there are fewer nodes",
    )


def check_clusters(count: int) -> None:
    if count > MOST_CLUSTERS:
        raise DataError(
            f"{count:,} clusters were asked for, and the limit is {MOST_CLUSTERS}: lower "
            "n_clusters, or max_clusters"
        )


def scales_linearly(kernel: Kernel | None, panel: Panel) -> bool:
    """Whether the state-space solver can take these individuals. None is a kernel of our choice."""
    if panel.n_dims > 1:
        return False
    if kernel is None:
        return True
    return may_have_states(kernel.leaves()) and CompiledKernel(kernel, 1).program.n_states > 0


def check_lengths(panel: Panel, kernel: Kernel | None) -> None:
    longest = int(panel.counts.argmax())
    n = int(panel.counts[longest])
    if n <= _SURELY_SHORT:
        return
    linear, cure = scales_linearly(kernel, panel), "Average or thin its points"
    start = f"individual {show(panel.id_of(longest))} has {n:,} points, and the limit is"
    if linear and n > LONGEST_CHAIN:
        raise DataError(f"{start} {LONGEST_CHAIN:,}. {cure}, or split it into several individuals")
    if not linear and n > LARGEST_MATRIX:
        raise DataError(
            f"{start} {LARGEST_MATRIX:,}: its covariance alone would take {_gigabytes(n)} of "
            f"memory. On one input, sums of Matern12, Matern32, Matern52, Constant and Linear "
            f'kernels scale to {LONGEST_CHAIN:,} points, as does kernel="auto". Otherwise '
            f"{cure.lower()}, or split it into several individuals"
        )
    _check_memory(
        8 * n * (_CHAIN_ROWS if linear else 3 * n), f"an individual of {n:,} points", cure
    )


def check_joint_lengths(counts: Ints, ids: Values | None) -> None:
    """For individuals with these counts (M, P) of rows of several outputs."""
    lengths = counts.sum(axis=1)
    n = int(lengths.max())
    cure = "Average or thin its points, split it into several individuals, or fit fewer outputs"
    if n > LARGEST_MATRIX:
        who = "an individual" if ids is None else f"individual {show(ids[lengths.argmax()])}"
        raise DataError(
            f"{who} has {n:,} points of all the outputs together, and the limit is "
            f"{LARGEST_MATRIX:,}: their covariance alone would take {_gigabytes(n)} of memory. "
            + cure
        )
    _check_memory(8 * 3 * n * n, f"an individual of {n:,} points", cure)


def check_joint_mean(n_columns: int, n_groups: int) -> None:
    """Several outputs' mean processes have one matrix over all their columns, in each group."""
    _check_memory(
        8 * (2 * max(n_groups, 1) + _JOINT_MATRICES) * n_columns**2,
        f"the outputs' mean processes, with {n_columns:,} columns in all,",
        "Fit fewer outputs or groups together, lower max_nodes, or round the inputs",
    )


def check_covariance(n: int) -> None:
    if n > LARGEST_MATRIX:
        raise DataError(
            f"a full covariance of {n:,} inputs would take {_gigabytes(n)} of memory, and the "
            f"limit is {LARGEST_MATRIX:,} inputs. Forecast at fewer inputs, or use var, std and "
            "interval(), which have no limit"
        )
    _check_memory(4 * 8 * n * n, f"a full covariance of {n:,} inputs", "Forecast at fewer inputs")


def check_result(n_components: int, n_targets: int) -> None:
    """Beside each component's mean and variance, a target takes about six more numbers."""
    needed = 8 * n_targets * (2 * n_components + 6)
    _check_memory(needed, f"{n_targets:,} forecasts", "Forecast fewer individuals at a time")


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


def _check_memory(needed: int, job: str, cure: str) -> None:
    if needed > _SURELY_FREE and needed > (present := available_memory()):
        raise DataError(
            f"{job} would take {needed / 1e9:,.1f} GB of memory, and the limit is the "
            f"{present / 1e9:,.1f} GB that this process may use. {cure}"
        )


def _gigabytes(n: int) -> str:
    return f"{8e-9 * n * n:,.1f} GB"
