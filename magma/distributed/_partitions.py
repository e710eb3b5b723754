"""Values that lie in partitions: on a cluster's workers, or else on this machine's disk."""

from __future__ import annotations

import functools
import os
import pickle
import shutil
import sys
import tempfile
import uuid
import weakref
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np

from .._data.ragged import stable_order
from .._data.survey import id_keys

_KEY = "magma's key"
_BRANCHES = 8  # results that one task adds up
_MIX = np.uint64(0x9E3779B97F4A7C15)


def on_a_cluster() -> bool:
    distributed, scheduler = sys.modules.get("distributed"), dask.base.get_scheduler()
    return distributed is not None and isinstance(
        getattr(scheduler, "__self__", None), distributed.Client
    )


class Folder:
    """A temporary one, which lasts as long as anything in this process refers to it."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(
            prefix="magma-", dir=dask.config.get("temporary-directory", None)
        )
        self._remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __getstate__(self) -> dict[str, str]:
        return {"path": self.path}

    def __enter__(self) -> Folder:
        return self

    def __exit__(self, *exception: object) -> None:
        self._remove()

    def write(self, values: list[Any]) -> list[Spilled]:
        path, places = os.path.join(self.path, uuid.uuid4().hex), []
        with open(path, "wb") as file:
            for value in values:
                places.append(Spilled(path, file.tell()))
                pickle.dump(value, file, protocol=5)
        return places


class Spilled(NamedTuple):
    path: str
    offset: int

    def read(self) -> Any:
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            return pickle.load(file)


class Partitions:
    """Dask keeps the recipe of each, so that it makes again those of a worker that dies."""

    def __init__(self, parts: list[Any], folder: Folder) -> None:
        self.parts, self._folder = parts, folder

    @classmethod
    def by_id(cls, frame: Any, id_col: Any, count: int, folder: Folder) -> Partitions:
        """A frame's rows, shuffled so that each individual's are together. Lazy."""
        if on_a_cluster():
            meta = frame._meta.assign(**{_KEY: np.zeros(0, dtype=np.int64)})
            keyed = frame.map_partitions(_keyed, id_col, meta=meta, enforce_metadata=False)
            return cls(keyed.shuffle(_KEY, npartitions=count).to_delayed(), folder).map(_unkeyed)
        # Dask's own shuffle on one machine holds up to 2 GB in memory.
        scatter = functools.partial(_scattered, id_col=id_col, count=count, folder=folder)
        places = dask.delayed(list)([dask.delayed(scatter)(piece) for piece in frame.to_delayed()])
        return cls([dask.delayed(_gathered)(places, place) for place in range(count)], folder)

    def map(
        self, work: Callable[..., Any], *others: Partitions | None, **shared: Any
    ) -> Partitions:
        """Lazy. A partition that is None stays so."""
        task = dask.delayed(
            _Call(work, shared), name=f"{work.__name__}-{uuid.uuid4().hex}", traverse=False
        )
        columns = [
            [None] * len(self.parts) if each is None else each.parts for each in (self, *others)
        ]
        return Partitions(
            [dask.delayed(_apply)(task, *row) for row in zip(*columns, strict=True)], self._folder
        )

    def beside(self, others: Partitions) -> Partitions:
        """A lone partition, once for each of the others."""
        return Partitions(self.parts * len(others.parts), self._folder)

    def every(self, step: int) -> Partitions:
        return Partitions(self.parts[::step], self._folder)

    def kept(self) -> Partitions:
        """Computed once, for many uses."""
        if on_a_cluster():
            return Partitions(list(dask.persist(*self.parts)), self._folder)
        places = self.map(_spill, folder=self._folder).results()
        return Partitions(
            [dask.delayed(_restore)(_Call(place.read, {})) if place else None for place in places],
            self._folder,
        )

    def results(self) -> list[Any]:
        return list(dask.compute(*self.parts))

    def total(self, add: Callable[[Any, Any], Any]) -> Any:
        """Added up on the workers, in an order that does not depend on which does what."""
        parts, task = self.parts, dask.delayed(functools.partial(_total, add))
        while len(parts) > _BRANCHES:
            parts = [
                task(*parts[first : first + _BRANCHES]) for first in range(0, len(parts), _BRANCHES)
            ]
        return task(*parts).compute()


class _Call:
    """A function with its shared arguments, which Dask then sends once, and does not look into."""

    def __init__(self, work: Callable[..., Any], shared: dict[str, Any]) -> None:
        self.run = functools.partial(work, **shared)


def _apply(call: _Call, part: Any, *others: Any) -> Any:
    return None if part is None else call.run(part, *others)


def _restore(call: _Call) -> Any:
    return call.run()


def _spill(part: Any, folder: Folder) -> Spilled:
    return folder.write([part])[0]


def _total(add: Callable[[Any, Any], Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(add, present) if present else None


def _keyed(piece: Any, id_col: Any) -> Any:
    return piece.assign(**{_KEY: id_keys(piece, id_col)})


def _unkeyed(piece: Any) -> Any:
    return piece.drop(columns=_KEY)


def _scattered(piece: Any, id_col: Any, count: int, folder: Folder) -> list[Spilled]:
    places = (
        (id_keys(piece, id_col).view(np.uint64) * _MIX >> np.uint64(32)) % np.uint64(count)
    ).astype(np.int64)
    order = stable_order(places)
    edges = places[order].searchsorted(np.arange(count + 1))
    return folder.write([piece.take(order[a:b]) for a, b in pairwise(edges)])


def _gathered(places: list[list[Spilled]], place: int) -> Any:
    import pandas as pd

    return pd.concat([Spilled(*each[place]).read() for each in places])
