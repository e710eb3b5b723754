"""The quadratic B-splines that curves are made of, in the table that src/lanes.h describes."""

import functools

import numpy as np

from ._values import Floats


@functools.lru_cache(maxsize=64)
def spline_table(knots: tuple[float, ...], integrated: bool) -> Floats:
    """A row for each of the len(knots) + 1 B-splines, which are constant beyond the knots; or for
    their integrals from the first knot."""
    widths = np.diff(knots)
    # Over piece k, B_k falls as (1 − z)², B_k+2 rises as z², and B_k+1 is the rest of 1.
    falling = widths / (widths + np.append(0, widths[:-1]))
    rising = widths / (widths + np.append(widths[1:], 0))
    pieces = np.zeros((len(knots) + 1, len(widths), 3))  # the coefficients of 1, z and z²
    k = np.arange(len(widths))
    pieces[k, k] = falling[:, None] * (1, -2, 1)
    pieces[k + 2, k, 2] = rising
    pieces[k + 1, k] = (1, 0, 0) - pieces[k, k] - pieces[k + 2, k]
    table = np.zeros((len(pieces), 1 + len(widths), 3))
    if integrated:
        table[0, 0, 1] = table[-1, 0, 2] = 1
        table[:, 1:] = pieces * widths[:, None] / (1, 2, 3)
    else:
        table[0, 0, 0] = 1
        table[:, 1:, :2] = pieces[..., 1:]
    return table.reshape(len(table), -1)


def locate(knots: Floats, t: Floats) -> tuple[np.typing.NDArray[np.int32], Floats]:
    """Each input's piece, and how far along it the input lies: beyond [0, 1] outside the knots."""
    piece = knots[1:-1].searchsorted(t, side="right").astype(np.int32)
    return piece, (t - knots[piece]) / np.diff(knots)[piece]
