"""Threads over GIL-free chunks of work."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .. import _core
from .._data.ragged import Floats
from .._errors import Notes, collecting, warn
from .._model.machine import available_threads

T = TypeVar("T")
Counts = list[tuple[Any, int]]  # BLAS libraries, and their numbers of threads

# Costs are estimated nanoseconds. A chunk must repay handing it to a thread, and end soon enough
# for Ctrl-C. Between those, the square root balances that overhead against idling at the end.
_SMALLEST_CHUNK = 8e5
_LARGEST_CHUNK = 4e7
_WORTH_SHARING = 4e6
_TOO_LONG_TO_BLOCK = 2e8
_WORTH_TAPERING = 8  # chunks
_TAPER = 0.7
# Whole fits go side by side only if their rows times their nodes are so many. Smaller fits are
# mostly Python, and threads that wait for each other there make them up to half as slow again.
_LEAST_WORK_SIDE_BY_SIDE = 100_000
_USUAL_NODES = 128
# On more rows than this, one fit's passes keep the threads busy, in less memory.
_MOST_ROWS_SIDE_BY_SIDE = 50_000


class Chunks(NamedTuple):
    slices: list[slice]
    heaviest: float


def split(costs: Floats, overhead: float = 0.0, multiple: int = 1) -> Chunks:
    """Cut items into runs, given what each run costs to set up. The cuts fall at some `multiple`.
    They do not depend on the number of threads, so neither do the bits of any sum over them."""
    ends = costs.cumsum()
    total = ends.item(-1)
    balanced = math.sqrt(total * _SMALLEST_CHUNK) / 2
    size = max(min(balanced, _LARGEST_CHUNK), _SMALLEST_CHUNK, 5 * overhead)
    count = 2 * int(total / size / 2)
    if count < 2 or total < _WORTH_SHARING:
        return Chunks([slice(0, len(costs))], total)
    fractions = np.arange(1, count) / count  # of the total cost, before each cut
    if count >= _WORTH_TAPERING:
        # The last runs are made short, so that the threads end together.
        fractions += _TAPER * fractions * (1 - fractions)
    cuts = np.searchsorted(ends - costs / 2, fractions * total)
    edges = sorted({0, *(cuts - cuts % multiple).tolist(), len(costs)})
    slices = [slice(a, b) for a, b in pairwise(edges)]
    return Chunks(slices, max(size, float(costs.max())))


def joined(parts: list[tuple[int, Chunks]]) -> Chunks:
    """The chunks of several stretches, each given with its first item."""
    slices = [slice(first + s.start, first + s.stop) for first, part in parts for s in part.slices]
    return Chunks(slices, max(part.heaviest for _, part in parts))


class Workers:
    """A context that holds BLAS to one thread and lends its own. They end with the context, so a
    later fork inherits none."""

    def __init__(self, n_threads: int | None = None) -> None:
        self._wanted = n_threads
        self._executor: ThreadPoolExecutor | None = None

    @functools.cached_property
    def n_threads(self) -> int:
        if self._wanted in (None, -1):
            return available_threads()
        return int(self._wanted or 1)

    def __reduce__(self) -> tuple[type, tuple[int | None]]:
        return Workers, (self._wanted,)

    def __enter__(self) -> Self:
        _blas.hold()
        _core.keep_spare_memory(True)
        self._earlier = _hold_this_thread()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=exception[0] is None, cancel_futures=True)
        if self._earlier:
            _set_threads(self._earlier)
        _blas.release()
        _core.keep_spare_memory(False)

    def map(self, work: Callable[[slice], T], chunks: Chunks) -> Iterator[T]:
        """The results, in the order of the chunks."""
        brief = chunks.heaviest * len(chunks.slices) < _WORTH_SHARING
        alone = brief or len(chunks.slices) == 1 or self.n_threads == 1
        if alone and chunks.heaviest < _TOO_LONG_TO_BLOCK:
            return map(work, chunks.slices)
        with _explained_limits():
            return self._for_chunks().map(work, chunks.slices)

    def side_by_side(
        self, jobs: Sequence[Callable[[], T]], n_rows: float, n_inputs: int
    ) -> list[T]:
        """The results of some whole fits, each to about so many rows and distinct inputs. Their
        warnings, and the first of their errors, come as if they had run in turn."""
        work = n_rows * min(n_inputs, _USUAL_NODES)
        is_suited = work >= _LEAST_WORK_SIDE_BY_SIDE and n_rows <= _MOST_ROWS_SIDE_BY_SIDE
        if not is_suited or len(jobs) < 2 or self.n_threads < 2:
            return [job() for job in jobs]
        self._for_chunks()  # The jobs share it, so it must be there before they start.
        # These threads hand chunks to the others, so they cannot be the same ones.
        executor = ThreadPoolExecutor(self.n_threads, "magma", _hold_this_thread)
        try:
            with _explained_limits():
                futures = [executor.submit(copy_context().run, _with_notes, job) for job in jobs]
            outcomes = [future.result() for future in futures]
        except BaseException:  # Ctrl-C does not wait for the jobs.
            executor.shutdown(wait=False, cancel_futures=True)
            raise
        executor.shutdown()
        results = []
        for outcome, notes in outcomes:
            for message, category in notes:
                warn(message, category)
            results.append(outcome.result())
        return results

    def _for_chunks(self) -> ThreadPoolExecutor:
        if self._executor is None:
            self._executor = ThreadPoolExecutor(self.n_threads, "magma", _hold_this_thread)
        return self._executor


@contextmanager
def _explained_limits() -> Iterator[None]:
    """Around the handing out of work. The work's own errors come later."""
    try:
        yield
    except RuntimeError as error:
        raise MemoryError(
            f"{error}. A limit on memory or on threads may be the cause: try n_threads=1"
        ) from error


def _with_notes(job: Callable[[], T]) -> tuple[Future[T], Notes]:
    """A job's result or its error, with the warnings that it issued on the way."""
    outcome: Future[T] = Future()
    with collecting() as notes:
        try:
            outcome.set_result(job())
        except Exception as error:
            outcome.set_exception(error)
    return outcome, notes


class _BlasLimit:
    """Where BLAS's thread count is global, the first holder sets it and the last restores it."""

    def __init__(self) -> None:
        self._earlier: Counts = []
        self.forget_holders()

    def forget_holders(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0

    def hold(self) -> None:
        with self._lock:
            if not self._earlier:
                self._earlier = _hold(_blas_libraries(per_thread=False))
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders = max(self._holders - 1, 0)
            if self._holders == 0:
                _set_threads(self._earlier)
                self._earlier = []


def _hold_this_thread() -> Counts:
    libraries = _blas_libraries(per_thread=True)
    return _hold(libraries) if libraries else []


def _hold(libraries: list[Any]) -> Counts:
    """Set them to one thread, and return the counts that were changed."""
    earlier = []
    for library in libraries:
        count = library.get_num_threads()
        if count not in (None, 1):
            earlier.append((library, count))
    _set_threads([(library, 1) for library, _ in earlier])
    return earlier


def _set_threads(counts: Counts) -> None:
    # From threadpoolctl 3.8, the thread that set a count locks the others out until it lets go.
    lockable = [each for each, _ in counts if hasattr(each, "clear_controlling_thread")]
    if lockable:
        lockable[0].clear_controlling_thread(force=True)
    for library, count in counts:
        library.set_num_threads(count)
    if lockable:
        lockable[0].clear_controlling_thread()


@functools.cache
def _blas_libraries(per_thread: bool) -> list[Any]:
    """MKL and the OpenMP builds keep a count for each thread, and the others one for all."""
    from threadpoolctl import ThreadpoolController

    found = []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        uses_openmp = getattr(library, "threading_layer", None) == "openmp"
        counts_per_thread = library.internal_api == "mkl" or uses_openmp
        if counts_per_thread == per_thread:
            found.append(library)
    return found


_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.forget_holders)
