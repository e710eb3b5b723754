"""The speed and memory targets, as ratios taken side by side in one run, and the scaling plots.

Usage: python bench/speed.py [GROUP ...] [--quick] [--write-docs]

Run it with nothing else running. All the groups take about a quarter of an hour. --quick leaves out
the work on 100,000 individuals and more.
"""

import argparse
import functools
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import panel_speed
import peers
import scaling
from harness import (
    RESULTS,
    ROOT,
    Row,
    costs,
    faster,
    fitter,
    machine,
    markdown_table,
    panel_paths,
    peak_memory,
    publish,
    reference,
    report,
    seconds,
    side_by_side,
    simulated,
    women,
)
from routines import Workload, dgemm_rate
from scipy.linalg import cho_factor, cho_solve
from simulators import sawteeth, sensors, walks
from threadpoolctl import threadpool_limits

import magma
from magma import _core

OUTCOMES = {
    "discrete/wheeze": "bernoulli",
    "discrete/respiratory": "bernoulli",
    "discrete/union": "bernoulli",
    "discrete/seizures": "negative_binomial",
    "panels/home_runs": "negative_binomial",
}


def swimmers() -> Iterator[Row]:
    (train, given, at), name = women(), "the women"
    fit = fitter(train)
    if peers.installed("gpboost"):
        times = side_by_side(fit, lambda: peers.fit_gpboost(train), rounds=5)
        yield faster(f"{name}, against GPBoost", *times, 16)
    if peers.installed("mimosa"):
        times = side_by_side(fit, peers.mimosa_fitter(train), rounds=2)
        yield faster(f"{name}, against mimosa-ml once compiled", *times, None)
    model = fit()
    others = [
        ("forecasting the 692 of the test set", lambda: model.predict(at, given).interval(), 1),
        ("`Magma()`", fitter(train, kernel="auto"), 10),
        ("`AutoMagma()`", lambda: magma.AutoMagma(n_threads=1).fit(train), 40),
        ("a `Matern32` mean", fitter(train, mean_kernel="matern32"), 10),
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
        yield faster("20 × 30, the mean of 20 sets, against GPBoost", *times, 2)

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
        (taken,), peak = side_by_side(getattr(work, name), rounds=200), dgemm_rate()
        rate = work.flops(name) / taken
        rates = f"{rate / 1e9:.1f} against {peak / 1e9:.1f} GFLOP/s"
        yield Row(f"the {name} pass's share of `dgemm`'s rate", rates, f"{rate / peak:.0%}")


def long() -> Iterator[Row]:
    pairs = [
        [fitter(sensors(20, length, seed), kernel="matern32") for length in (20_000, 2000)]
        for seed in range(4)
    ]
    if peers.installed("celerite2"):
        times = side_by_side(pairs[0][1], peers.celerite_likelihood(sensors(20, 2000)), rounds=5)
        yield costs("20 × 2,000, `Matern32()`, against one celerite2 likelihood", *times, 100)
    times = np.mean([side_by_side(*pair, rounds=3) for pair in pairs], axis=0)
    yield costs("20 × 20,000 against 20 × 2,000, the mean of 4 sets", *times, 12)
    if sys.platform == "linux":
        program = "import magma, simulators\n"
        program += "magma.Magma('matern32', n_threads=1).fit(simulators.sensors(20, {}))"
        least, less, more = (peak_memory(program.format(n)) for n in (200, 20_000, 200_000))
        sizes = f"{(more - least) / 1e6:.0f} against {(less - least) / 1e6:.0f} MB"
        ratio, name = (more - least) / (less - least), "20 × 200,000 against 20 × 20,000"
        yield Row(name, sizes, f"{ratio:.1f}× the memory", "at most 12×", ratio <= 12)


def columns() -> Iterator[Row]:
    table, random = sensors(5000, 20), np.random.default_rng(1)
    values = {f"x{k}": random.normal(size=len(table)) for k in range(10)}
    wide = table.assign(**values, Output=table["Output"] + sum(values.values()))
    works = functools.partial(fitter(wide), covariate_cols=list(values)), fitter(table)
    yield costs("5,000 × 20, ten covariates against none", *side_by_side(*works, rounds=7), 1.5)

    def in_groups(count: int, seed: int) -> functools.partial:
        rows = sensors(25 * count, 20, seed)
        group = rows["ID"] % count
        own = random.normal(size=count)[group] * np.cos(rows["Input"] / 2 + group)
        rows = rows.assign(Group=group, Output=rows["Output"] + own)
        return functools.partial(fitter(rows), group_col="Group")

    pairs = [(in_groups(200, seed), in_groups(20, seed)) for seed in range(4)]
    times = np.mean([side_by_side(*pair, rounds=3) for pair in pairs], axis=0)
    yield costs("200 groups of 25 × 20, against 20 groups, the mean of 4 sets", *times, 12)
    for name, likelihood in OUTCOMES.items() if peers.installed("gpboost") else ():
        if (table := reference(f"{name}.csv.gz")) is not None:
            ours = fitter(table, kernel="auto", likelihood=likelihood)
            theirs = functools.partial(peers.fit_gpboost_outcomes, table, likelihood)
            label = f"`{name.partition('/')[2]}`, {likelihood}, against GPBoost"
            yield faster(label, *side_by_side(ours, theirs, rounds=3), 5)


def large() -> Iterator[Row]:
    tables = {"the paper's": simulated(100_000), "sensors": sensors(100_000, 20)}
    for name, table in (tables | {"random walks": walks(100_000, 20)}).items():
        times = side_by_side(fitter(table, kernel="auto"), fitter(table), rounds=2)
        yield costs(f"100,000 × 20, {name}: `Magma()`, against the fit", *times, 5)
    times = side_by_side(fitter(walks(100_000, 20)), fitter(simulated(100_000)), rounds=1)
    yield costs("100,000 × 20: the fit to random walks, against that to the paper's", *times, 3)
    table, inputs = tables["sensors"], np.linspace(0, 10, 10)
    model, others = fitter(table)(), table.assign(ID=table["ID"] + 100_000)
    fit, new, trained = side_by_side(
        fitter(table),
        lambda: model.predict(inputs, others).std,
        lambda: model.predict(inputs, table).std,
        rounds=3,
    )
    yield costs(
        "sensors: forecasting 100,000 new ones at 10 inputs, against the fit", new, fit, 0.5
    )
    yield costs("sensors: the same, with the training table as `given`", trained, fit, 0.5)
    grids = [fitter(simulated(100_000, 30, grid)) for grid in ("common", "uncommon")]
    yield faster("100,000 × 30, a common grid against uncommon", *side_by_side(*grids, rounds=3), 3)
    sizes = [magma.simulate(n, 20, n_clusters=3, random_state=1).data for n in (40_000, 10_000)]
    times = side_by_side(*[fitter(each, magma.MagmaClust) for each in sizes], rounds=2)
    yield costs("3 clusters, 40,000 individuals against 10,000", *times, 4.4)


def learning() -> Iterator[Row]:
    yield from panel_speed.learning()
    tables = {"the paper's": simulated(100_000), "with a sawtooth": sawteeth(100_000, 20)}
    for name, table in tables.items():
        fits = [fitter(table, kernel="auto", covariance=kind) for kind in ("learned", "kernel")]
        work = f"100,000 × 20, {name}: learned, against `Magma()`"
        yield costs(work, *side_by_side(*fits, rounds=1), 1.5)


def threads() -> Iterator[Row]:
    yield from panel_speed.threads()
    matrix = np.ones((700, 700))

    def products(count: int) -> None:
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(lambda _: matrix @ matrix, range(40)))

    def counted(work: Callable[[], object], busy: list[float]) -> None:
        start = time.process_time()
        wall = seconds(work)
        busy.append((time.process_time() - start) / wall)

    for name, table in (("the paper's", simulated(100_000)), ("sensors", sensors(100_000, 20))):
        ours, theirs = [], []
        two, one, *dgemm = side_by_side(
            functools.partial(counted, fitter(table, n_threads=2), ours),
            fitter(table),
            functools.partial(counted, lambda: products(2), theirs),
            lambda: products(1),
            rounds=7,
        )
        row = faster(f"100,000 × 20, {name}: two threads against one", two, one, None)
        yield row._replace(measured=f"{row.measured}; `dgemm` {dgemm[1] / dgemm[0]:.1f}×")
        cores = float(np.median(ours))
        measured = f"{cores:.2f}; `dgemm` {np.median(theirs):.2f}"
        yield Row("the cores that they keep busy", "", measured, "at least 1.8", cores >= 1.8)


def largest() -> Iterator[Row]:
    table = simulated(1_000_000)[:2_000_000].copy()
    many, fewer = side_by_side(fitter(simulated(1_000_000)), fitter(table), rounds=2)
    yield costs("1,000,000 × 20 against 100,000 × 20", many, fewer, 11)
    if peers.installed("gpboost"):
        theirs = seconds(lambda: peers.fit_gpboost(table))
        yield faster("100,000 × 20, against GPBoost", fewer, theirs, 10)
    if sys.platform == "linux":
        peak = peak_memory("import harness\nharness.fitter(harness.simulated(1_000_000))()") / 1e9
        name = "1,000,000 × 20, peak memory with the table"
        yield Row(name, "", f"{peak:.2f} GB", "under 3 GB", peak < 3)


QUICK = {
    group.__name__: group for group in (panel_speed.panels, swimmers, small, long, columns, core)
}
GROUPS = QUICK | {group.__name__: group for group in (large, learning, threads, largest)}


# The README repeats the rows of docs/performance.md that start so.
HEADLINES = (
    '46 real panels: `Magma("eq")`',
    "46 real panels: `Magma()`",
    "46 real panels: `AutoMagma()`",
    "the women, against GPBoost",
    "100,000 × 20, against GPBoost",
    "20 × 30,",
    "20 × 2,000,",
)


def headline() -> str:
    lines = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8").splitlines()
    rows = [line for start in HEADLINES for line in lines if line.startswith(f"| {start}")]
    return "\n".join([markdown_table(["work", "times", "measured"], []), *rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"among {', '.join(GROUPS)} and plots")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--write-docs", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    for peer in ("gpboost", "celerite2", "mimosa"):
        if not peers.installed(peer):
            print(f"{peer} is not installed, so its rows are left out", file=sys.stderr)
    RESULTS.mkdir(exist_ok=True)
    picture = (ROOT / "docs" / "images" if arguments.write_docs else RESULTS) / "scaling.png"
    print(f"On {machine()}.")
    for name in arguments.groups or [*(QUICK if arguments.quick else GROUPS), "plots"]:
        with threadpool_limits(1):
            if name == "plots":
                scaling.draw(4 if arguments.quick else 6, picture)
                print(f"The scaling plots are {picture.relative_to(ROOT)}")
                continue
            table = report(GROUPS[name]())
        if name == "panels" and peers.installed("gpboost") and panel_paths():
            panel_speed.draw(picture.with_name("panels.png"))
        if arguments.write_docs:
            publish("performance.md", {name: table, "machine": f"On {machine()}."})
    if arguments.write_docs:
        publish("README.md", {"speed": headline()})


if __name__ == "__main__":
    main()
