"""Redo the study of Leroy, Latouche, Guedj and Gey (Machine Learning 111, 2022), on one thread.

    python bench/paper.py [--runs N] [--write-docs]

It uses the authors' data sets if the folder named by MAGMA_DATA is there, else magma.simulate.
"""

import argparse
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from harness import RESULTS, ROOT, machine, markdown_table, publish
from paper_runs import (
    HAS_DATA,
    OBSERVED_COUNTS,
    Results,
    datasets,
    draw_figures,
    methods,
    paper_datasets,
    required,
    run_sizes,
    silenced,
    split,
    study,
    timed_fit,
)

import magma
from magma.baselines import LastValue
from magma.kernels import EQ, Matern12, Periodic

PAPER_RUNS = 100
SCORES = ("mse", "coverage", "mean mse", "mean coverage")
SCORE_TITLES = ("forecast MSE", "coverage", "μ0 MSE", "μ0 coverage")
LEFT_OUT = "Left out: this part needs the data folder."

# The paper's means and standard deviations, in the order of SCORES.
Published = Sequence[tuple[float, float]]
PAPER_METHODS: dict[str, tuple[str, Published]] = {
    "Magma": ("MAGMA", [(18.7, 31.4), (93.8, 13.5), (1.3, 2), (94.3, 11.3)]),
    "SplineMeanGP": ("GPFDA", [(31.8, 49.4), (90.4, 18.1), (2.4, 3.6)]),
    "SingleTaskGP(prior_mean=0)": ("GP", [(87.5, 151.9), (74.0, 32.7)]),
}
# By the hyper-parameters of the data, those of the model, and the grid.
PAPER_SETTINGS: dict[tuple[str, str, str], Published] = {
    ("common", "common", "common"): PAPER_METHODS["Magma"][1],
    ("common", "common", "uncommon"): [(19.2, 43), (94.6, 13.1), (2.9, 2.6), (93.6, 9.2)],
    ("individual", "individual", "common"): [(19.9, 54.7), (91.6, 17.8), (0.5, 0.4), (70.8, 24.3)],
    ("individual", "individual", "uncommon"): [
        (14.5, 22.4),
        (89.1, 17.9),
        (2.5, 4.5),
        (81.1, 15.9),
    ],
    ("individual", "common", "common"): [(21.7, 36), (91, 19.8), (1.5, 1.2), (91.1, 13)],
    ("individual", "common", "uncommon"): [(18.1, 33), (92.5, 15.9), (3.2, 4.5), (93.4, 9.8)],
}
SETTING_TITLES = {
    ("common", "common"): "common HP",
    ("individual", "individual"): "different HP",
    ("individual", "common"): "common HP on different-HP data",
}
# The number of test swimmers, then MAGMA's scores and the GP's.
PAPER_SWIMMERS: dict[str, tuple[int, Published, Published]] = {
    "women": (692, [(3.8, 10.3), (95.3, 15.9)], [(25.3, 97.6), (72.7, 37.1)]),
    "men": (3150, [(3.7, 5.3), (93.9, 15.3)], [(22.1, 94.3), (78.2, 30.4)]),
}
# Mean seconds: MAGMA's and GPFDA's training by M, then training and prediction by setting.
PAPER_TIMES_BY_SIZE = {5: (5.2, 1), 10: (7.6, 2.1), 50: (24.2, 10.7), 100: (42.8, 23.1)}
PAPER_TIMES_BY_SETTING = {
    ("common", "common"): (12.6, 0.1),
    ("common", "uncommon"): (16.5, 0.2),
    ("individual", "common"): (42.6, 0.6),
    ("individual", "uncommon"): (40.2, 0.6),
}
# The forecast MSE with the true μ0 and parameters, over all 100 data sets of each authors' file.
FLOORS = {
    ("common", "common"): 19.1,
    ("common", "uncommon"): 17.5,
    ("individual", "common"): 19.9,
    ("individual", "uncommon"): 13.4,
}


def estimate(values: pd.Series, digits: int = 2, unit: str = "") -> str:
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}{unit}"


def measured(scores: pd.DataFrame, names: Sequence[str] = SCORES) -> Iterator[str]:
    for name in names:
        if name not in scores:
            yield ""
        elif name.endswith("coverage"):
            yield estimate(100 * scores[name], 1, "%")
        elif name in ("train", "predict"):
            yield estimate(1e3 * scores[name], 1, " ms")
        else:
            yield estimate(scores[name], 3 if name == "nlpd" else 2)


def published(scores: Published, width: int = 4, count: int = PAPER_RUNS) -> list[str]:
    """The paper gives standard deviations; beside our figures they become standard errors."""
    cells = [
        f"*{mean:.1f} ± {deviation / math.sqrt(count):.{1 if unit else 2}f}{unit}*"
        for (mean, deviation), unit in zip(scores, ("", "%", "", "%"), strict=False)
    ]
    return cells + [""] * (width - len(cells))


def methods_table(by_method: Results) -> str:
    rows = []
    for name, scores in by_method.items():
        rows.append([f"`{name}`", *measured(scores)])
        if name in PAPER_METHODS:
            title, figures = PAPER_METHODS[name]
            rows.append([f"*the paper's {title}*", *published(figures)])
    gap = by_method["Magma"] - by_method["SplineMeanGP"]
    return markdown_table(["method", *SCORE_TITLES], rows) + (
        f"\n\n`Magma` minus `SplineMeanGP`, paired by data set: {estimate(gap['mse'])} in "
        f"forecast MSE, and {estimate(gap['mean mse'])} in μ0 MSE."
    )


def run_settings(runs: int, first: pd.DataFrame) -> Results:
    """The first setting is the one that the comparison of methods has already run."""
    results = {("common", "common", "common", True): first}
    for drawn_with, fitted_with, grid in list(PAPER_SETTINGS)[1:]:
        for shrinkage in (True, False) if fitted_with == "individual" else (True,):
            model = magma.Magma(EQ(), hyperparameters=fitted_with, shrinkage=shrinkage, n_threads=1)
            sets = paper_datasets(grid, drawn_with, runs)
            results[drawn_with, fitted_with, grid, shrinkage] = study(model, sets)
    return results


def settings_table(by_setting: Results, floors_apply: bool) -> str:
    rows = []
    for (drawn_with, fitted_with, grid), figures in PAPER_SETTINGS.items():
        title, floor = f"{SETTING_TITLES[drawn_with, fitted_with]}, {grid} grid", ""
        for shrinkage, label in ((True, "`Magma`"), (False, "`shrinkage=False`")):
            if (scores := by_setting.get((drawn_with, fitted_with, grid, shrinkage))) is not None:
                if floors_apply:
                    least = FLOORS[drawn_with, grid]
                    floor = f"{least} ({scores['mse'].mean() / least - 1:+.1%})"
                rows.append([title if shrinkage else "", label, *measured(scores), floor])
        rows.append(["", "*the paper*", *published(figures), ""])
    return markdown_table(["setting", "model", *SCORE_TITLES, "floor (our excess)"], rows)


def times_tables(by_size: Results, by_setting: Results) -> str:
    size_rows = []
    for size, (theirs, gpfda) in PAPER_TIMES_BY_SIZE.items():
        ours, spline = by_size["Magma", size], by_size["SplineMeanGP", size]
        cells = [*measured(ours, ["train"]), *measured(spline, ["train"])]
        ratio = f"{ours['train'].mean() / spline['train'].mean():.1f}"
        paper_cells = [f"*{theirs} s*", f"*{gpfda} s*", f"*{theirs / gpfda:.1f}*"]
        size_rows.append([str(size), *cells, ratio, *paper_cells])
    setting_rows = [
        [
            f"{SETTING_TITLES[kind, kind]}, {grid} grid",
            *measured(by_setting[kind, kind, grid, True], ["train", "predict"]),
            *(f"*{theirs} s*" for theirs in times),
        ]
        for (kind, grid), times in PAPER_TIMES_BY_SETTING.items()
    ]
    size_header = ["M", "`Magma`", "`SplineMeanGP`", "ratio", "the paper's MAGMA", "GPFDA", "ratio"]
    setting_header = ["setting", "train", "predict", "the paper: train", "predict"]
    return (
        f"{markdown_table(size_header, size_rows)}\n\n"
        f"{markdown_table(setting_header, setting_rows)}"
    )


def real_data_rows(
    models: dict[str, Any], train: pd.DataFrame, test: pd.DataFrame
) -> list[list[str]]:
    rows = []
    for name, model in models.items():
        taken = timed_fit(model, train)
        scores = magma.evaluate(model, test).table
        rows.append([f"`{name}`", *measured(scores, ["mse", "coverage", "nlpd"]), f"{taken:.2f} s"])
    return rows


def real_data_table(
    title: str, train: pd.DataFrame, test: pd.DataFrame, rows: list[list[str]]
) -> str:
    sizes = f"{train['ID'].nunique():,} train and {test['ID'].nunique():,} test"
    table = markdown_table(["model", "MSE", "coverage", "NLPD", "training"], rows)
    return f"The {title}: {sizes}.\n\n{table}"


def swimmers_tables() -> str:
    baselines = methods()
    models = {
        "Magma(EQ())": baselines.pop("Magma"),
        "Magma()": magma.Magma(n_threads=1),
        'Magma(transform="auto")': magma.Magma(transform="auto", n_threads=1),
        'Magma(Matern12() + Periodic(period=1), transform="log")': magma.Magma(
            Matern12() + Periodic(period=1), transform="log", n_threads=1
        ),
        "LastValue": LastValue(),
        **baselines,
    }
    splits = {
        "women": (required("women_train.csv"), required("women_test.csv")),
        "men": split(required("swimmers.csv").query("Gender == 1")),
    }
    tables = []
    for gender, (train, test) in splits.items():
        count, multi_task, single_task = PAPER_SWIMMERS[gender]
        rows = real_data_rows(models, train, test)
        rows.append(["*the paper's MAGMA*", *published(multi_task, count=count)])
        rows.append(["*the paper's GP*", *published(single_task, count=count)])
        tables.append(real_data_table(gender, train, test, rows))
    return "\n\n".join(tables)


def weights_table() -> str:
    train, test = split(required("weight.csv"))
    models = {
        "Magma(EQ())": magma.Magma(EQ(), n_threads=1),
        'Magma(EQ(), transform="auto")': magma.Magma(EQ(), transform="auto", n_threads=1),
        "Magma()": magma.Magma(n_threads=1),
        'Magma(transform="auto")': magma.Magma(transform="auto", n_threads=1),
    }
    return real_data_table("children", train, test, real_data_rows(models, train, test))


def clusters_table(runs: int) -> str:
    sets = datasets("clusters_uncommon_grid.csv.gz", runs, n_clusters=3)
    models = {
        "MagmaClust(3, EQ())": magma.MagmaClust(3, EQ(), n_threads=1),
        "Magma(EQ())": magma.Magma(EQ(), n_threads=1),
    }
    rows = []
    for name, model in models.items():
        scores = study(model, sets)
        total = f"{(scores['train'] + scores['predict']).sum():.1f} s"
        rows.append([f"`{name}`", *measured(scores, ["mse", "coverage", "rand"]), total])
    rows.append(["*the authors' MagmaClust*", "*25.7*", "*90.4% (weighted)*", "", ""])
    rows.append(["*the authors' MAGMA*", "*47.5*", "*91.6%*", "", ""])
    return markdown_table(["model", "MSE", "coverage", "adjusted Rand index", "total time"], rows)


def sections(runs: int, folder: Path) -> Iterator[tuple[str, str]]:
    start, size_runs = time.perf_counter(), max(2, 3 * runs // 10)
    origin = (
        f"the authors' own simulated data sets, {runs} of the {PAPER_RUNS} in each file"
        if HAS_DATA
        else f"{runs} data sets for each setting from `magma.simulate`, since there is no data "
        "folder. They are not the paper's, so its figures are only a rough guide"
    )
    yield "source", f"Data: {origin}.\n\nMachine: {machine()}. One thread is used."
    sets = paper_datasets("common", "common", runs)
    methods()["Magma"].fit(sets[0].train)  # keeps lazy imports out of the times
    by_method = {name: study(model, sets, OBSERVED_COUNTS) for name, model in methods().items()}
    yield "methods", methods_table(by_method)
    by_setting = run_settings(runs, by_method["Magma"])
    yield "settings", settings_table(by_setting, HAS_DATA and runs == PAPER_RUNS)
    by_size = run_sizes(size_runs)
    draw_figures(by_size, by_method, folder)
    yield "sizes", f"Each value of M has {size_runs} data sets from `magma.simulate`."
    yield "times", times_tables(by_size, by_setting)
    yield "swimmers", swimmers_tables() if HAS_DATA else LEFT_OUT
    yield "weights", weights_table() if HAS_DATA else LEFT_OUT
    yield "clusters", clusters_table(runs)
    counts = "; ".join(f"{kind}, {count}" for kind, count in silenced.items())
    yield "run", f"The run took {time.perf_counter() - start:.0f} s. Warnings silenced: {counts}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=PAPER_RUNS, help="data sets for each setting")
    parser.add_argument("--write-docs", action="store_true", help="update docs/paper.md")
    arguments = parser.parse_args()
    if not 2 <= arguments.runs <= PAPER_RUNS:
        parser.error(f"--runs must be from 2 to {PAPER_RUNS}")
    folder = ROOT / "docs" / "images" if arguments.write_docs else RESULTS
    page = {}
    for name, content in sections(arguments.runs, folder):
        print(f"## {name}\n\n{content}\n", flush=True)
        page[name] = content
    print(f"The figures are {folder / 'paper-*.png'}")
    if arguments.write_docs:
        publish("paper.md", page)


if __name__ == "__main__":
    main()
