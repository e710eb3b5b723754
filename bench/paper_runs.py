"""For paper.py: the study's data sets, the models' scores on them, and the figures."""

import functools
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import DATA, reference, seconds
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.special import comb

import magma
from magma.baselines import SingleTaskGP, SplineMeanGP
from magma.kernels import EQ

HAS_DATA = DATA.is_dir()
N_TRAINING, N_OBSERVED, N_FORECAST = 20, 20, 10
MEAN_ID, TEST_ID = 0, 1  # as in the authors' files; the higher IDs train
SIZES, OBSERVED_COUNTS = (5, 10, 50, 100, 200), (5, 10, 15, 20)
COLOURS = {"Magma": "#0072B2", "SplineMeanGP": "#E69F00", "SingleTaskGP": "#009E73"}  # Okabe-Ito
EMPTIED, UNCONVERGED = "emptied clusters", "no convergence without shrinkage"
silenced = Counter({EMPTIED: 0, UNCONVERGED: 0})

Results = dict[Any, pd.DataFrame]


class Dataset(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame
    true_mean: pd.DataFrame  # at the distinct training inputs; empty with clusters

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Dataset":
        train = rows[rows["ID"] > TEST_ID]
        test = rows[rows["ID"] == TEST_ID].sort_values("Input")
        return cls(train, test, rows[(rows["ID"] == MEAN_ID) & rows["Input"].isin(train["Input"])])

    def first(self, size: int) -> "Dataset":
        """With fewer training individuals. For a common grid, where μ0's inputs stay the same."""
        return self._replace(train=self.train[self.train["ID"] <= TEST_ID + size])


def simulated(seed: int, size: int = N_TRAINING, **scheme: Any) -> Dataset:
    rows, truth = magma.simulate(size + 1, N_OBSERVED + N_FORECAST, random_state=seed, **scheme)
    if len(truth.slopes) > 1:
        clusters = truth.individuals.set_index("ID")["cluster"]
        return Dataset.of(rows.assign(Cluster=rows["ID"].map(clusters)))
    inputs = np.unique(rows["Input"])
    mean = pd.DataFrame({"ID": MEAN_ID, "Input": inputs, "Output": truth.mean_process(inputs)})
    return Dataset.of(pd.concat([mean, rows], ignore_index=True))


def required(name: str) -> pd.DataFrame:
    """A folder with files missing must not mix the authors' data sets with ours unseen."""
    if (table := reference(name)) is None:
        raise SystemExit(f"the data folder {DATA} has no {name}")
    return table


@functools.cache
def datasets(name: str, runs: int, **scheme: Any) -> list[Dataset]:
    """The first data sets of the authors' file, or else as many from the same scheme."""
    if not HAS_DATA:
        return [simulated(seed, **scheme) for seed in range(runs)]
    return [Dataset.of(rows) for _, rows in list(required(name).groupby("Dataset"))[:runs]]


def paper_datasets(grid: str, drawn_with: str, runs: int) -> list[Dataset]:
    name = f"paper_{grid}_grid_{'common' if drawn_with == 'common' else 'different'}_hp.csv.gz"
    return datasets(name, runs, grid=grid, hyperparameters=drawn_with)


def split(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Of every five individuals in the order of their IDs, three train and two test."""
    trains = (rows["ID"].rank(method="dense") - 1) % 5 < 3
    return rows[trains], rows[~trains]


@contextmanager
def expected_warnings_counted(model: Any) -> Iterator[None]:
    unshrunk = isinstance(model, SingleTaskGP) or not getattr(model, "shrinkage", True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for warning in caught:
        if "ended up empty" in str(warning.message):
            silenced[EMPTIED] += 1
        elif unshrunk and "had not converged" in str(warning.message):
            silenced[UNCONVERGED] += 1
        else:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )


def timed_fit(model: Any, train: pd.DataFrame) -> float:
    with expected_warnings_counted(model):
        return seconds(lambda: model.fit(train))


def adjusted_rand_index(first: ArrayLike, second: ArrayLike) -> float:
    """The agreement of two partitions over pairs: 1 if they are equal, and 0 by chance."""
    counts = pd.crosstab(np.asarray(first), np.asarray(second)).to_numpy()
    in_both, in_first, in_second = (
        comb(sizes, 2).sum() for sizes in (counts, counts.sum(axis=1), counts.sum(axis=0))
    )
    by_chance, most = in_first * in_second / comb(counts.sum(), 2), (in_first + in_second) / 2
    return 1.0 if most == by_chance else float((in_both - by_chance) / (most - by_chance))


def score(model: Any, dataset: Dataset, observed_counts: Sequence[int]) -> dict[str, float]:
    train, test, true_mean = dataset
    scores = {"train": timed_fit(model, train)}
    given, targets = test.head(N_OBSERVED), test.tail(N_FORECAST)
    at = targets[["ID", "Input"]]
    start = time.perf_counter()
    forecast = model.predict(at, given)
    scores["predict"] = time.perf_counter() - start
    scores["mse"], scores["coverage"] = errors(forecast, targets)
    for count in observed_counts:
        scores[f"mse given {count}"] = errors(model.predict(at, test.head(count)), targets)[0]
    if len(true_mean) and hasattr(model, "mean_process"):
        scores["mean mse"], coverage = errors(model.mean_process(true_mean["Input"]), true_mean)
        if isinstance(model, magma.Magma):  # the spline has no interval
            scores["mean coverage"] = coverage
    if isinstance(model, magma.MagmaClust):
        scores["rand"] = adjusted_rand_index(train.groupby("ID")["Cluster"].first(), model.labels_)
    return scores


def errors(forecast: magma.Forecast, true: pd.DataFrame) -> tuple[float, float]:
    """The MSE, and the coverage of the 95% intervals."""
    outputs = true["Output"]
    return ((outputs - forecast.mean) ** 2).mean(), outputs.between(*forecast.interval()).mean()


def study(model: Any, sets: Sequence[Dataset], observed_counts: Sequence[int] = ()) -> pd.DataFrame:
    """One row of scores for each data set."""
    scores = pd.DataFrame([score(model, dataset, observed_counts) for dataset in sets])
    if not np.isfinite(scores.to_numpy()).all():  # pandas' means would skip a NaN
        raise ArithmeticError(f"{type(model).__name__} gave a score that is not finite")
    return scores


def methods() -> dict[str, Any]:
    return {
        "Magma": magma.Magma(EQ(), n_threads=1),
        "SplineMeanGP": SplineMeanGP(EQ(), n_threads=1),
        "SingleTaskGP": SingleTaskGP(EQ(), n_threads=1),
        "SingleTaskGP(prior_mean=0)": SingleTaskGP(EQ(), prior_mean=0, n_threads=1),
    }


def run_sizes(runs: int) -> Results:
    """Always simulated here. Every size has the same μ0 and test individual, so M alone varies."""
    sets = [simulated(seed, max(SIZES), grid="common") for seed in range(runs)]
    return {
        (name, size): study(methods()[name], [dataset.first(size) for dataset in sets])
        for name in COLOURS
        for size in SIZES
    }


def draw_boxes(axes: Axes, ticks: Sequence[int], errors: dict[str, list[pd.Series]]) -> None:
    for place, (name, samples) in enumerate(errors.items()):
        axes.boxplot(
            samples,
            positions=np.arange(len(ticks)) + 0.26 * (place - (len(errors) - 1) / 2),
            widths=0.22,
            whis=(0, 100),
            label=name,
            patch_artist=True,
            showmeans=True,
            boxprops={"facecolor": COLOURS[name]},
            medianprops={"color": "black"},
            meanprops={"marker": "D", "markersize": 4, "mfc": "white", "mec": "black"},
        )
    axes.set(yscale="log", xticks=range(len(ticks)), xticklabels=ticks)
    axes.spines[["top", "right"]].set_visible(False)


def draw_figures(by_size: Results, by_method: Results, folder: Path) -> None:
    sizes, observed = (Figure((width, 3.6), layout="constrained") for width in (9, 6))
    panels = {"mse": ("forecast MSE", COLOURS), "mean mse": ("μ0 MSE", ("Magma", "SplineMeanGP"))}
    for axes, (column, (title, names)) in zip(sizes.subplots(1, 2), panels.items(), strict=True):
        draw_boxes(axes, SIZES, {name: [by_size[name, m][column] for m in SIZES] for name in names})
        axes.set(xlabel="training individuals, M (simulated)", ylabel=title)
    axes, columns = observed.subplots(), [f"mse given {count}" for count in OBSERVED_COUNTS]
    errors = {name: [by_method[name][column] for column in columns] for name in COLOURS}
    draw_boxes(axes, OBSERVED_COUNTS, errors)
    axes.set(xlabel="observed points of the new individual (simulated)", ylabel="forecast MSE")
    folder.mkdir(exist_ok=True)
    for name, figure in {"individuals": sizes, "observed": observed}.items():
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
        figure.savefig(folder / f"paper-{name}.png", dpi=100)
