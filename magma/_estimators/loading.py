"""Opening a saved model."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._errors import DataError
from .._passes.workers import Workers
from .._storage.archive import DAMAGE, damaged, read_archive
from .._storage.reading import OwnCode, read_model
from ..kernels import Kernel
from .clust import MagmaClust
from .magma import Magma


def load(
    path: str | os.PathLike[str],
    *,
    prior_mean: Callable[[Any], Any] | None = None,
    kernels: Iterable[Kernel | type[Kernel]] = (),
) -> Magma | MagmaClust:
    """Open a model that `save` wrote. Nothing in the file is run."""
    content = read_archive(path)
    try:
        with Workers(1), np.errstate(all="ignore"):
            kind, arguments, fitted = read_model(content, OwnCode(prior_mean, list(kernels)))
            model = {"Magma": Magma, "MagmaClust": MagmaClust}[kind](**arguments)
            model._state = fitted
            model.summary()
    except DataError:
        raise
    except DAMAGE as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
    return model
