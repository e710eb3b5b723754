"""The speed and memory targets, as ratios taken side by side in one run, and the scaling plot.

Usage: python bench/speed.py [--quick] [--write-docs]

Run it with nothing else running. It takes about ten minutes, or one with --quick, which leaves
out the work on 100,000 individuals and more.
"""

import argparse
import functools
import subprocess
import sys
import timeit
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import peers
from harness import (
    RESULTS,
    ROOT,
    duration,
    fitter,
    machine,
    markdown_table,
    publish,
    seconds,
    side_by_side,
    simulated,
    women,
)
from routines import Workload, dgemm_rate
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

import magma
from magma import _core

_PEAK_MEMORY = """
import re, magma
data = magma.simulate(1_000_000, 20, grid="continuous", random_state=1).data
magma.Magma(magma.kernels.EQ()).fit(data)
# Linux's own count: getrusage would inherit the peak of the parent process.
print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


class Row(NamedTuple):
    work: str
    times: str
    measured: str
    target: str
    met: bool | None


def faster(work: str, ours: float, theirs: float, least: float | None) -> Row:
    ratio, times = theirs / ours, f"{duration(ours)} against {duration(theirs)}"
    target = "" if least is None else f"at least {least:g}×"
    return Row(work, times, f"{ratio:.1f}× faster", target, least and ratio >= least)


def costs(work: str, ours: float, other: float, most: float) -> Row:
    ratio, times = ours / other, f"{duration(ours)} against {duration(other)}"
    return Row(work, times, f"{ratio:.2f}× the time", f"at most {most:g}×", ratio <= most)


def swimmers() -> Iterator[Row]:
    (train, given, at), name = women(), "the women"
    fit = fitter(train)
    if peers.installed("gpboost"):
        times = side_by_side(fit, lambda: peers.fit_gpboost(train), rounds=5)
        yield faster(f"{name}, against GPBoost", *times, 5)
    if peers.installed("mimosa"):
        times = side_by_side(fit, peers.mimosa_fitter(train), rounds=2)
        yield faster(f"{name}, against mimosa-ml once compiled", *times, None)
    model = fit()
    others = [
        ("forecasting the 692 of the test set", lambda: model.predict(at, given).interval(), 1),
        ('`kernel="auto"`', fitter(train, kernel="auto"), 6),
        ("individual parameters", fitter(train, hyperparameters="individual"), 15),
        ("3 clusters", fitter(train, magma.MagmaClust), 25),
    ]
    for label, work, most in others:
        yield costs(f"{name}: {label}, against the fit", *side_by_side(work, fit, rounds=5), most)


def small() -> Iterator[Row]:
    if peers.installed("gpboost"):
        tables = [magma.simulate(20, 30, random_state=seed).data for seed in range(20)]
        pairs = [(fitter(t), functools.partial(peers.fit_gpboost, t)) for t in tables]
        times = np.mean([side_by_side(*pair, rounds=5) for pair in pairs], axis=0)
        yield costs("20 × 30, the mean of 20 sets, against GPBoost", *times, 2)

    table = simulated(1001, 20)
    model, given = fitter(table[table["ID"] > table["ID"].min()])(), table.head(20)
    x, y, at = given["Input"].to_numpy(), given["Output"].to_numpy(), np.linspace(0, 10, 20)

    def bare() -> tuple[np.ndarray, np.ndarray]:
        factor = cho_factor(np.exp(-0.5 * (x[:, None] - x) ** 2) + 0.1 * np.eye(20))
        cross = np.exp(-0.5 * (x[:, None] - at) ** 2)
        gain = cho_solve(factor, cross)
        return y @ gain, 1.1 - (gain * cross).sum(axis=0)

    works = (lambda: model.predict(at, given).std, bare)
    repeated = [functools.partial(timeit.timeit, work, number=25) for work in works]
    times = np.divide(side_by_side(*repeated, rounds=100), 25)
    yield costs("one forecast, 20 points from 20, against bare SciPy", *times, 10)


def core() -> Iterator[Row]:
    work, in_use = Workload(1024, 22), _core.get_isa()

    def inverses(isa: str) -> None:
        _core.set_isa(isa)
        work.inverses()
        _core.set_isa(in_use)

    for isa, least in (("avx512", 6), ("avx2", 3)):
        if isa in _core.available_isas():
            times = side_by_side(
                lambda isa=isa: inverses(isa), lambda: inverses("lapack"), rounds=200
            )
            yield faster(f"1,024 inverses of 22 points, {isa} against LAPACK", *times, least)
    for name in ("pool", "score"):
        (time,), peak = side_by_side(getattr(work, name), rounds=200), dgemm_rate()
        rate = work.flops(name) / time
        rates = f"{rate / 1e9:.1f} against {peak / 1e9:.1f} GFLOP/s"
        yield Row(
            f"the {name} pass's share of `dgemm`'s rate", rates, f"{rate / peak:.0%}", "", None
        )


def large() -> Iterator[Row]:
    table, name = simulated(1_000_000)[:2_000_000].copy(), "100,000 × 20 continuous"
    one, two = side_by_side(fitter(table), fitter(table, n_threads=2), rounds=7)
    if peers.installed("gpboost"):
        yield faster(f"{name}, against GPBoost", one, seconds(lambda: peers.fit_gpboost(table)), 10)
    yield faster(f"{name}, two threads against one", two, one, 1.6)
    times = side_by_side(fitter(simulated(1_000_000)), fitter(table), rounds=2)
    yield costs("1,000,000 × 20 against 100,000 × 20", *times, 11)
    if sys.platform == "linux":
        run = subprocess.run([sys.executable, "-c", _PEAK_MEMORY], capture_output=True, check=True)
        peak = int(run.stdout) / 1e9
        yield Row(
            "1,000,000 × 20, peak memory with the table",
            "",
            f"{peak:.2f} GB",
            "under 3 GB",
            peak < 3,
        )
    grids = [fitter(simulated(100_000, 30, grid)) for grid in ("common", "uncommon")]
    yield faster("100,000 × 30, a common grid against uncommon", *side_by_side(*grids, rounds=3), 3)
    sizes = [magma.simulate(n, 20, n_clusters=3, random_state=1).data for n in (40_000, 10_000)]
    times = side_by_side(*[fitter(each, magma.MagmaClust) for each in sizes], rounds=3)
    yield costs("3 clusters, 40,000 individuals against 10,000", *times, 4.4)


def draw_scaling(largest: int, path: object) -> None:
    from matplotlib.figure import Figure

    counts = [10**power for power in range(1, 7) if 10**power <= largest]
    lines = {
        f"magma, {label}": [
            side_by_side(fitter(simulated(n), n_threads=t), rounds=2)[0] for n in counts
        ]
        for t, label in ((1, "one thread"), (2, "two threads"))
    }
    if peers.installed("gpboost"):
        works = [functools.partial(peers.fit_gpboost, simulated(n)) for n in counts[:4]]
        lines["GPBoost, one thread"] = [side_by_side(work, rounds=2)[0] for work in works]
    ax = Figure(figsize=(6, 4), layout="constrained").subplots()
    for (label, times), colour in zip(
        lines.items(), ("#0072B2", "#56B4E9", "#D55E00"), strict=False
    ):
        ax.loglog(counts[: len(times)], times, "o-", color=colour, label=label)
    ax.set(xlabel="simulated individuals, each with 20 continuous inputs", ylabel="seconds to fit")
    ax.grid(alpha=0.3)
    ax.legend()
    ax.figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--write-docs", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    for peer in ("gpboost", "mimosa"):
        if not peers.installed(peer):
            print(f"{peer} is not installed, so its rows are left out", file=sys.stderr)
    RESULTS.mkdir(exist_ok=True)
    picture = (ROOT / "docs" / "images" if arguments.write_docs else RESULTS) / "scaling.png"
    rows = []
    with threadpool_limits(1):
        for group in (swimmers, small, core, *([] if arguments.quick else [large])):
            for row in group():
                rows.append((*row[:4], {True: "met", False: "**missed**", None: ""}[row.met]))
                print(*rows[-1], sep="; ", file=sys.stderr)
        draw_scaling(10_000 if arguments.quick else 1_000_000, picture)
    report = (
        f"{markdown_table(['work', 'times', 'measured', 'target', ''], rows)}\n\nOn {machine()}."
    )
    print(f"{report}\n\nThe scaling plot is {picture.relative_to(ROOT)}")
    if arguments.write_docs:
        publish("performance.md", {"speed": report})


if __name__ == "__main__":
    main()
