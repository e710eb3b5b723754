"""IDs, column names and kernels as JSON, and back, without pickle."""

from __future__ import annotations

import datetime
import decimal
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._data.ids import Values, objects
from .._data.ragged import Floats
from .._errors import DataError
from ..kernels import Amplitude, Interpolated, Kernel, NoiseCurve, Product, Sum, Warped
from ..kernels._adaptive import Curve, Warp
from ..kernels._learned import Learned
from ..kernels._parse import PRIMITIVES

_PLAIN = (str, int, float, bool, type(None))
_BUILT_IN = {kind.__name__: kind for kind in (*PRIMITIVES, Amplitude, NoiseCurve, Warp)}
_COMPOSITES = {"Sum": Sum, "Product": Product, "Warped": Warped, "Interpolated": Interpolated}


def dump_label(label: Any) -> Any:
    """An ID or a column name. JSON's own kinds stand for themselves; others are [kind, text]."""
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    if type(label) in _PLAIN:
        return label
    if type(label) is tuple:
        return ["tuple", [dump_label(item) for item in label]]
    if type(label) is bytes:
        return ["bytes", label.hex()]
    if type(label) in (uuid.UUID, decimal.Decimal, np.datetime64):
        return [type(label).__name__, str(label)]
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        exact = np.timedelta64(getattr(label, "asm8", label))  # pandas' own has nanoseconds.
        return ["timedelta64", [int(exact.astype(np.int64)), np.datetime_data(exact.dtype)[0]]]
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(label, kind):  # Of the subclasses, only pandas' can be made again.
            name = "Timestamp" if type(label).__name__ == "Timestamp" else kind.__name__
            return [name, label.isoformat()]
    if type(label).__name__ == "Interval":  # what pandas' cut makes
        return ["Interval", [dump_label(label.left), dump_label(label.right), label.closed]]
    raise DataError(
        f"the ID, level or column name {label!r} is a {type(label).__name__}, which a saved model "
        "cannot hold: use text or numbers. IDs can also be left out, with include_data=False"
    )


def load_label(saved: Any) -> Any:
    if type(saved) in _PLAIN:
        return saved
    kind, text = saved
    if kind == "tuple":
        return tuple(map(load_label, text))
    if kind == "timedelta64":
        return np.timedelta64(*text)
    if kind in ("Timestamp", "Interval"):
        import pandas as pd

        return pd.Timestamp(text) if kind == "Timestamp" else pd.Interval(*map(load_label, text))
    readers: dict[str, Any] = {
        "bytes": bytes.fromhex,
        "UUID": uuid.UUID,
        "Decimal": decimal.Decimal,
        "datetime64": np.datetime64,
        "date": datetime.date.fromisoformat,
        "datetime": datetime.datetime.fromisoformat,
        "time": datetime.time.fromisoformat,
    }
    return readers[kind](text)


def dump_ids(values: Values) -> Any:
    if values.dtype.kind in "fiubmM":
        return values
    return [dump_label(item) for item in values.tolist()]


def load_ids(saved: Any) -> Values:
    return saved if isinstance(saved, np.ndarray) else objects(list(map(load_label, saved)))


def checked_array(array: Any, *shape: int | None) -> Floats:
    """A finite float array of the given shape, in which None stands for any size."""
    expected = tuple(a if b is None else b for a, b in zip(array.shape, shape, strict=True))
    if array.dtype != np.float64 or array.shape != expected or not np.isfinite(array).all():
        raise ValueError(f"an array is not {expected} finite numbers")
    return array


def is_own(leaf: Kernel) -> bool:
    return type(leaf) not in (*_BUILT_IN.values(), Learned)


def dump_kernel(kernel: Kernel) -> dict[str, Any]:
    if isinstance(kernel, Learned):
        return {
            "kind": "Learned",
            "base": dump_kernel(kernel.base),
            "nodes": kernel.nodes,
            "coefficients": kernel.coefficients,
            "weights": kernel.weights,
            "variance": kernel.variance,
        }
    knots = {"knots": kernel.knots} if isinstance(kernel, Curve | Interpolated) else {}
    for name, kind in _COMPOSITES.items():
        if isinstance(kernel, kind):
            return {"kind": name, "parts": [dump_kernel(part) for part in kernel._parts], **knots}
    return {
        "kind": type(kernel).__name__,
        "own": is_own(kernel),
        "values": {name: getattr(kernel, name) for name in kernel.parameters} | knots,
        "dims": kernel.dims,
        "fixed": kernel.fixed,
    }


def load_kernel(saved: dict[str, Any], supplied: Iterable[Kernel | type[Kernel]]) -> Kernel:
    """The user's own kernels are code, so they come from `supplied`, matched by class name."""
    if "base" in saved:
        arrays = saved["nodes"], saved["coefficients"], saved["weights"]
        return Learned(load_kernel(saved["base"], supplied), *arrays, saved["variance"])
    if "parts" in saved:
        parts: list[Any] = [load_kernel(part, supplied) for part in saved["parts"]]
        if saved["kind"] == "Warped":
            return Warped(parts[0])._with_parts(*parts)
        return _COMPOSITES[saved["kind"]](*parts, *([saved["knots"]] if "knots" in saved else []))
    settings = {**saved["values"], "dims": saved["dims"], "fixed": saved["fixed"]}
    if not saved["own"]:
        return _BUILT_IN[saved["kind"]](**settings)
    for item in supplied:
        if isinstance(item, type):
            if item.__name__ == saved["kind"]:
                return item(**settings)
            continue
        for leaf in item.leaves():
            if type(leaf).__name__ == saved["kind"]:
                return leaf.replace(**settings)
    raise DataError(
        f"this model uses your own kernel {saved['kind']}, whose code a file cannot hold: pass it "
        f"back, as in magma.load(path, kernels=[{saved['kind']}])"
    )
