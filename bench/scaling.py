"""Time to fit, drawn against the number of individuals and against the points of each."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import peers
from harness import fitter, side_by_side, simulated
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from simulators import sensors

BLUE, SKY, VERMILION = "#0072B2", "#56B4E9", "#D55E00"


def draw(digits: int, path: Path) -> None:
    """Up to 10 ** digits individuals, and a tenth as many points."""
    left, right = Figure(figsize=(10, 4), layout="constrained").subplots(1, 2)
    counts = [10**power for power in range(1, digits + 1)]
    _line(left, "magma, one thread", BLUE, counts, lambda n: fitter(simulated(n)))
    _line(left, "magma, two threads", SKY, counts, lambda n: fitter(simulated(n), n_threads=2))
    if peers.installed("gpboost"):
        _line(
            left,
            "GPBoost",
            VERMILION,
            counts[:4],
            lambda n: functools.partial(peers.fit_gpboost, simulated(n)),
        )
    left.set(xlabel="simulated individuals, each with 20 points", ylabel="seconds")

    lengths = [30, 100, 300, *counts[2:-1]]
    _line(
        right,
        "a fit, Matern32()",
        BLUE,
        lengths,
        lambda n: fitter(sensors(20, n), kernel="matern32"),
    )
    _line(right, "a fit, EQ()", SKY, lengths[:4], lambda n: fitter(sensors(20, n)))
    if peers.installed("celerite2"):
        label = "one celerite2 likelihood"
        _line(right, label, VERMILION, lengths, lambda n: peers.celerite_likelihood(sensors(20, n)))
    right.set(xlabel="points for each of 20 simulated individuals")
    for ax in (left, right):
        ax.grid(alpha=0.3)
        ax.legend()
    left.figure.savefig(path, dpi=90)


def _line(ax: Axes, label: str, colour: str, sizes: Sequence[int], work: Callable) -> None:
    times = [side_by_side(work(size), rounds=3)[0] for size in sizes]
    ax.loglog(sizes, times, "o-", color=colour, label=label)
