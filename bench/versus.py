"""This build's times beside those of another, such as the last release.

Usage: python bench/versus.py OTHER/bin/python [--large]

Each build runs in a process of its own, and they take turns, so that both see the same machine.
"""

import argparse
import functools
import subprocess
import sys
import timeit
from collections.abc import Callable

import numpy as np
from harness import duration, fitter, markdown_table, simulated, women
from simulators import sensors

import magma

Work = Callable[[], object]


def forecasts_of_the_women() -> Work:
    train, given, at = women()
    model = fitter(train)()
    return lambda: model.predict(at, given).interval()


def small_fits() -> Work:
    fits = [fitter(magma.simulate(20, 30, random_state=seed).data) for seed in range(20)]
    return lambda: [fit() for fit in fits]


def one_forecast() -> Work:
    table, at = simulated(1001), np.linspace(0, 10, 20)
    model, given = fitter(table[20:])(), table[:20]
    return lambda: model.predict(at, given).std


def clusters() -> Work:
    return fitter(magma.simulate(40_000, 20, n_clusters=3, random_state=1).data, magma.MagmaClust)


def with_covariates() -> Work:
    table = sensors(5000, 20)
    random = np.random.default_rng(1)
    values = {f"x{k}": random.normal(size=len(table)) for k in range(10)}
    wide = table.assign(**values, Output=table["Output"] + sum(values.values()))
    return functools.partial(fitter(wide), covariate_cols=list(values))


def in_groups() -> Work:
    table = sensors(5000, 20)
    group = table["ID"] % 200
    own = np.random.default_rng(1).normal(size=200)[group] * np.cos(table["Input"] / 2 + group)
    table = table.assign(Group=group, Output=table["Output"] + own)
    return functools.partial(fitter(table), group_col="Group")


def whole_numbers() -> Work:
    table = sensors(300, 10)
    curve = (table["Output"] - table["Output"].mean()) / 3
    random = np.random.default_rng(1)
    outputs = {
        "bernoulli": (random.logistic(size=len(table)) < curve).astype(float),
        "negative_binomial": random.poisson(np.exp(curve) * random.gamma(4, 0.25, len(table))),
    }
    fits = [fitter(table.assign(Output=y), kernel="auto", likelihood=k) for k, y in outputs.items()]
    return lambda: [fit() for fit in fits]


def blend_of_the_women() -> Work:
    return functools.partial(magma.AutoMagma(n_threads=1).fit, women()[0])


# Each work's set-up, and how often it runs in a turn.
WORKS: dict[str, tuple[Callable[[], Work], int]] = {
    "the women": (lambda: fitter(women()[0]), 3),
    "the women: forecasts": (forecasts_of_the_women, 20),
    "the women: the default kernel": (lambda: fitter(women()[0], kernel="auto"), 1),
    "the women: individual": (lambda: fitter(women()[0], hyperparameters="individual"), 1),
    "the women: 3 clusters": (lambda: fitter(women()[0], magma.MagmaClust), 1),
    "the women: AutoMagma": (blend_of_the_women, 1),
    "20 × 2,000": (lambda: fitter(sensors(20, 2000), kernel="matern32"), 2),
    "5,000 × 20, ten covariates": (with_covariates, 1),
    "5,000 × 20, 200 groups": (in_groups, 1),
    "300 × 10, binary and counts": (whole_numbers, 1),
    "20 sets of 20 × 30": (small_fits, 1),
    "one forecast": (one_forecast, 300),
}
LARGE_WORKS: dict[str, tuple[Callable[[], Work], int]] = {
    "100,000 × 20": (lambda: fitter(simulated(100_000)), 1),
    "100,000 × 20, two threads": (lambda: fitter(simulated(100_000), n_threads=2), 1),
    "100,000 × 30, a common grid": (lambda: fitter(simulated(100_000, 30, "common")), 2),
    "100,000 × 30, an uncommon grid": (lambda: fitter(simulated(100_000, 30, "uncommon")), 1),
    "100,000 × 20, the default kernel": (lambda: fitter(simulated(100_000), kernel="auto"), 1),
    "40,000 × 20 in 3 clusters": (clusters, 1),
    "1,000,000 × 20": (lambda: fitter(simulated(1_000_000)), 1),
}


def serve() -> None:
    """Time each work that is named on standard input."""
    prepared = functools.lru_cache(1)(lambda name: (WORKS | LARGE_WORKS)[name][0]())
    for name in map(str.strip, sys.stdin):
        repeat = (WORKS | LARGE_WORKS)[name][1]
        print(min(timeit.repeat(prepared(name), number=1, repeat=repeat)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that has the other build")
    parser.add_argument("--large", action="store_true", help="add 40,000 individuals and more")
    arguments = parser.parse_args()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    builds = [
        subprocess.Popen([python, __file__, "--serve"], **pipes)
        for python in (sys.executable, arguments.python)
    ]

    def turn(build: subprocess.Popen, name: str) -> float:
        print(name, file=build.stdin, flush=True)
        return float(build.stdout.readline())

    rows = []
    for name in WORKS | (LARGE_WORKS if arguments.large else {}):
        rounds = 9 if name in WORKS else 2 if "1,000,000" in name else 4
        ours, other = np.min([[turn(b, name) for b in builds] for _ in range(rounds)], axis=0)
        rows.append([name, duration(ours), duration(other), f"{ours / other:.2f}"])
    for build in builds:
        build.communicate()
    print(markdown_table(["work", "this build", "the other", "ratio"], rows))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
