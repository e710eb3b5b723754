"""The time to fit each real panel, beside GPBoost's: the headline of `speed.py`."""

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import peers
from harness import Row, geometric_mean, in_words, panel_paths, read_panel, side_by_side

import magma

PAPER, PLAIN, BLEND = '`Magma("eq")`', "`Magma()`", "`AutoMagma()`"
LEARNED, PEER = '`Magma(covariance="learned")`', "GPBoost"
# How many times faster than GPBoost each model is to be, by the geometric mean.
TARGETS = {PAPER: 5, PLAIN: 1.75, BLEND: 0.3}
_WORST_TARGET = 0.7  # for the paper's model
_MOST_FOR_LEARNING = 1.5
_THREADS_TARGET = 1.5
_ROUNDS = 2


@functools.cache
def times() -> pd.DataFrame:
    """Seconds on one thread, with a row for each panel and a column for each method."""
    models = {
        PAPER: magma.Magma("eq"),
        PLAIN: magma.Magma(),
        LEARNED: magma.Magma(covariance="learned"),
        BLEND: magma.AutoMagma(),
    }
    fits = {name: each.set_params(n_threads=1, progress=False).fit for name, each in models.items()}
    fits[PEER] = peers.fit_gpboost
    rows = {}
    for name, path in panel_paths().items():
        works = [functools.partial(fit, read_panel(path)) for fit in fits.values()]
        with warnings.catch_warnings(action="ignore"):
            rows[name] = side_by_side(*works, rounds=_ROUNDS)
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(fits))


def panels() -> Iterator[Row]:
    if not (peers.installed("gpboost") and panel_paths()):
        return
    table = times()
    for method, least in TARGETS.items():
        ratios = table[PEER] / table[method]
        mean = geometric_mean(ratios)
        ours, theirs = (1e3 * geometric_mean(table[name]) for name in (method, PEER))
        measured = (
            f"{in_words(mean)}; at worst {in_words(ratios.min())}, on `{ratios.idxmin()}`; "
            f"slower on {(ratios < 1).sum()}"
        )
        target = f"at least {least:g}×"
        is_met = mean >= least
        if method == PAPER:
            target += f", and {_WORST_TARGET:g}× at worst"
            is_met &= ratios.min() >= _WORST_TARGET
        work = f"{len(table)} real panels: {method}, against GPBoost"
        yield Row(work, f"{ours:.0f} ms against {theirs:.0f} ms", measured, target, bool(is_met))


def learning() -> Iterator[Row]:
    if not (peers.installed("gpboost") and panel_paths()):
        return
    ratios = times()[LEARNED] / times()[PLAIN]
    mean = geometric_mean(ratios)
    measured = f"{mean:.2f}× the time; at worst {ratios.max():.2f}×, on `{ratios.idxmax()}`"
    work = f"{len(ratios)} real panels: {LEARNED}, against {PLAIN}"
    yield Row(work, "", measured, f"at most {_MOST_FOR_LEARNING:g}×", mean <= _MOST_FOR_LEARNING)


def threads() -> Iterator[Row]:
    if not panel_paths():
        return
    works = {
        BLEND: lambda table, count: magma.AutoMagma(n_threads=count, progress=False).fit(table),
        f"`cross_validate` of {PLAIN}": lambda table, count: magma.cross_validate(
            magma.Magma(n_threads=count, progress=False), table
        ),
    }
    tables = {name: read_panel(path) for name, path in panel_paths().items()}
    for method, work in works.items():
        gains = {}
        for name, table in tables.items():
            with warnings.catch_warnings(action="ignore"):
                one, two = side_by_side(
                    *[functools.partial(work, table, n) for n in (1, 2)], rounds=_ROUNDS
                )
            gains[name] = one / two
        ratios = pd.Series(gains)
        mean = geometric_mean(ratios)
        measured = f"{in_words(mean)}; from {in_words(ratios.min())} to {in_words(ratios.max())}"
        description = f"{len(ratios)} real panels: {method}, two threads against one"
        yield Row(
            description, "", measured, f"at least {_THREADS_TARGET:g}×", mean >= _THREADS_TARGET
        )


def draw(path: Path) -> None:
    """Each model's time against GPBoost's, with a point for each panel."""
    import matplotlib.pyplot as plt

    table = times()
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    ends = (0.7 * table.min(axis=None), 1.4 * table.max(axis=None))
    for ax, method in zip(axes, TARGETS, strict=True):
        ax.loglog(ends, ends, color="grey", linestyle="--", linewidth=1)
        ax.loglog(table[PEER], table[method], "o", color="#0072B2", markersize=4)
        ratio = geometric_mean(table[PEER] / table[method])
        title = f"{method.strip('`')}: {in_words(ratio)}"
        ax.set(title=title, xlabel="GPBoost, seconds", xlim=ends, ylim=ends)
    axes[0].set_ylabel("magma, seconds")
    figure.savefig(path, dpi=110)
    plt.close(figure)
