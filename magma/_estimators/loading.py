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
from .._storage.saved import SavedModel
from ..kernels import Kernel
from .auto import AutoMagma
from .clust import MagmaClust
from .magma import Magma
from .several import restore_several


def load(
    path: str | os.PathLike[str],
    *,
    prior_mean: Callable[[Any], Any] | None = None,
    kernels: Iterable[Kernel | type[Kernel]] = (),
) -> Any:
    """Open a model that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path-like
    prior_mean : callable, optional
        The model's own, if it was a function: a file cannot hold code. Several outputs may have a
        dict of them.
    kernels : iterable of Kernel or of kernel classes
        Likewise, any kernels of your own that the model uses.

    Returns
    -------
    Magma, MagmaClust or AutoMagma

    Raises
    ------
    DataError
        If the file is damaged or too new, or the code that it needs is missing or differs.

    Examples
    --------
    >>> import magma
    >>> magma.Magma("eq").fit(magma.simulate(10, 8).data).save("model.magma")
    >>> magma.load("model.magma")
    Magma(kernel='eq')
    """
    content = read_archive(path)
    try:
        with Workers(1), np.errstate(all="ignore"):
            model = _restored(read_model(content, OwnCode(prior_mean, list(kernels))))
            model.summary()
    except DataError:
        raise
    except DAMAGE as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
    return model


def _restored(saved: SavedModel) -> Any:
    if saved.outputs is not None:
        return restore_several(list(map(_restored, saved.members)), saved.outputs)
    if saved.fitted is None:
        blend = AutoMagma(**saved.arguments)
        blend._hold([_restored(member) for member in saved.members], saved.weights, saved.described)
        return blend
    model = {"Magma": Magma, "MagmaClust": MagmaClust}[saved.kind](**saved.arguments)
    model._hold(saved.fitted)
    return model
