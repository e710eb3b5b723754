"""How well Magma() and AutoMagma() forecast real panels: new individuals, and the future.

Each CSV file in the folders is a panel, with the columns ID, Input and Output. If reference.csv is
among them, it holds other methods' scores. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import (
    DATA,
    PANEL_FOLDERS,
    RESULTS,
    geometric_mean,
    markdown_table,
    panel_paths,
    publish,
    read_panel,
    reference,
)

import magma
from magma.baselines import LastValue

SCORES = ["mse", "coverage", "nlpd", "crps"]
PLAIN, BLEND, LAST = "`Magma()`", "`AutoMagma()`", "last value"
# The two models as they were released, by their names in reference.csv.
RELEASED = {PLAIN: "magma_3a2d4f9", BLEND: "automagma_3a2d4f9"}
PEERS = {
    "lightgbm": "LightGBM",
    "face": "face",
    "brokenstick": "brokenstick",
    "gpboost": "GPBoost",
    "lme4": "lme4",
}
FOLDS, OBSERVED, PAST, LEAST_INPUTS = 3, 0.7, 0.8, 6
RELEASED_WOMEN = {12: 8.9, 14: 6.5, 16: 3.86}  # the MSE with everyone cut at each age, rounded up
WOMEN = "the first 80%"


class Target(NamedTuple):
    what: str
    value: float
    least: float = -np.inf
    most: float = np.inf

    @property
    def met(self) -> bool:
        return self.least <= self.value <= self.most

    def row(self) -> list[str]:
        ends = {"at least": self.least, "at most": self.most}
        rule = ", ".join(f"{side} {end:g}" for side, end in ends.items() if np.isfinite(end))
        return [self.what, f"{self.value:.4g}", rule, "met" if self.met else "**missed**"]


def models(n_threads: int | None) -> dict[str, Any]:
    settings = {"n_threads": n_threads, "progress": False}
    return {PLAIN: magma.Magma(**settings), BLEND: magma.AutoMagma(**settings), LAST: LastValue()}


def means(results: Sequence[magma.Evaluation]) -> dict[str, float]:
    """An individual with one row has none to give, and is no part of these tasks."""
    table = pd.concat([result.table for result in results])
    return table.loc[table["n_observed"] > 0, SCORES].mean().to_dict()


def panel_scores(name: str, table: pd.DataFrame, n_threads: int | None) -> Iterator[dict[str, Any]]:
    middle, cutoff = np.quantile(table["Input"], [0.5, PAST], method="lower")
    has_future = table.loc[table["Input"] <= cutoff, "Input"].nunique() >= LEAST_INPUTS
    folds = pd.factorize(table["ID"], sort=True)[0] % FOLDS
    for method, model in models(n_threads).items():
        results: dict[str, list[magma.Evaluation]] = {"new": [], "fixed": []}
        for fold in range(FOLDS):
            model.fit(table[folds != fold])
            results["new"].append(magma.evaluate(model, table[folds == fold], observed=OBSERVED))
            results["fixed"].append(magma.evaluate(model, table[folds == fold], cutoff=middle))
        if has_future:
            results["future"] = [magma.backtest(model, table, cutoff)]
        for task, parts in results.items():
            yield {"task": task, "method": method, "set": name} | means(parts)


def women_scores(n_threads: int | None) -> Iterator[dict[str, Any]]:
    train, test = reference("women_train.csv"), reference("women_test.csv")
    if train is None or test is None:
        print(f"The women are not in {DATA}, and are left out", file=sys.stderr)
        return
    for method, model in models(n_threads).items():
        model.fit(train)
        for age in (None, *RELEASED_WOMEN):
            result = magma.evaluate(model, test, cutoff=age)
            name = WOMEN if age is None else f"up to age {age}"
            yield {"task": "women", "method": method, "set": name} | means([result])


def measure(folders: Sequence[Path], n_threads: int | None) -> pd.DataFrame:
    paths = panel_paths(folders)
    if not paths:
        raise SystemExit(f"there are no panels in {' or '.join(map(str, folders))}")
    # The tasks leave these individuals out by definition.
    warnings.filterwarnings("ignore", ".* are not scored", magma.DataWarning)
    rows = []
    for name, path in paths.items():
        print(name, file=sys.stderr)
        rows += panel_scores(name, read_panel(path), n_threads)
    return pd.DataFrame([*rows, *women_scores(n_threads)])


def by_task(scores: pd.DataFrame, folders: Sequence[Path]) -> dict[str, pd.DataFrame]:
    """For each task, a row for each panel and a column for each score and method. A method of the
    reference may lack some panels."""
    paths = [folder / "reference.csv" for folder in folders]
    theirs = [pd.read_csv(path) for path in paths if path.exists()]
    scores = pd.concat([scores, *theirs]).drop_duplicates(["task", "method", "set"])
    tasks = {}
    for task, rows in scores.groupby("task", sort=False):
        ours = rows.loc[rows["method"] == PLAIN, "set"].tolist()
        if ours:
            table = rows.pivot(index="set", columns="method", values=SCORES).loc[ours]
            tasks[task] = table.dropna(axis="columns", how="all")
    return tasks


def ratios(table: pd.DataFrame, method: str, other: str) -> pd.Series:
    """Of the MSEs, on the panels that both have."""
    return (table["mse", method] / table["mse", other]).dropna()


def targets(tasks: dict[str, pd.DataFrame]) -> Iterator[Target]:
    for task in ("new", "fixed"):
        table = tasks[task]
        for method, most, gain in ((PLAIN, 1.01, 0.01), (BLEND, 0.85, 0.0)):
            if ("mse", RELEASED[method]) not in table:
                continue
            ratio, what = ratios(table, method, RELEASED[method]), f"{method}, {task}:"
            change = (table["nlpd", method] - table["nlpd", RELEASED[method]]).mean()
            yield Target(f"{what} MSE against the release", geometric_mean(ratio), most=most)
            if method == BLEND:
                yield Target(f"{what} the worst, {ratio.idxmax()}", ratio.max(), most=1.2)
            yield Target(f"{what} NLPD less the release's", change, most=gain)
        n_short = (table["coverage", BLEND] < 0.9).sum()
        yield Target(f"{BLEND}, {task}: panels covered under 90%", n_short, most=3)
    if "future" in tasks:
        future = tasks["future"]
        for method in (PLAIN, BLEND):
            ratio, what = ratios(future, method, LAST), f"{method}, future:"
            yield Target(f"{what} MSE against the last value", geometric_mean(ratio), most=0.55)
            yield Target(f"{what} the worst, {ratio.idxmax()}", ratio.max(), most=2)
            yield Target(f"{what} coverage", future["coverage", method].mean(), 0.92, 0.975)
        ratio = geometric_mean(ratios(future, BLEND, PLAIN))
        yield Target(f"{BLEND}, future: MSE against {PLAIN}", ratio, most=1)
    if "women" in tasks:
        mse, nlpd = (tasks["women"][score, BLEND] for score in ("mse", "nlpd"))
        yield Target(f"{BLEND}, the women: MSE", mse[WOMEN], most=3.16)
        yield Target(f"{BLEND}, the women: NLPD", nlpd[WOMEN], most=1.90)
        for age, most in RELEASED_WOMEN.items():
            yield Target(
                f"{BLEND}, the women cut at {age}: MSE", mse[f"up to age {age}"], most=most
            )


def overview(table: pd.DataFrame) -> str:
    """Every method against the last value and against `AutoMagma`, on the panels that it has."""
    header = ["method", "panels", "MSE against the last value", "median", "worst panel"]
    header += ["losses to it", f"MSE against {BLEND}", "median", "wins over it", "NLPD less its"]
    rows = []
    for method in (BLEND, PLAIN, *(peer for peer in PEERS if ("mse", peer) in table)):
        ratio = ratios(table, method, LAST)
        row = [PEERS.get(method, method), str(len(ratio)), f"{geometric_mean(ratio):.3f}"]
        row += [f"{ratio.median():.2f}", f"{ratio.max():.2f}, `{ratio.idxmax()}`"]
        row.append(str((ratio > 1).sum()))

        ratio = ratios(table, method, BLEND)
        against = [f"{geometric_mean(ratio):.2f}", f"{ratio.median():.2f}", str((ratio < 1).sum())]
        if ("nlpd", method) not in table:
            rows.append([*row, *against, "", "no intervals"])
            continue
        against.append(f"{(table['nlpd', method] - table['nlpd', BLEND]).mean():+.2f}")
        row += [""] * len(against) if method == BLEND else against
        coverage = table["coverage", method]
        rows.append([*row, f"{coverage.mean():.1%}; under 90% on {(coverage < 0.9).sum()}"])
    return markdown_table([*header, "coverage"], rows)


def each_panel(table: pd.DataFrame) -> str:
    peers = [peer for peer in PEERS if ("mse", peer) in table]
    rows = []
    for name, scores in table.iterrows():
        errors = scores["mse"] / scores["mse", LAST]
        rival = errors[[LAST, *peers]].idxmin()
        row = [f"`{name}`", f"{scores['mse', LAST]:.4g}"]
        for method in (BLEND, PLAIN):
            shown = f"{errors[method]:.3g}"
            shown = f"**{shown}**" if errors[method] > errors[rival] else shown
            row.append(f"{shown} ({scores['coverage', method]:.0%})")
        rows.append(row + [f"{errors[rival]:.3g}, {PEERS.get(rival, rival)}"] * bool(peers))
    header = ["panel", "the last value's MSE", BLEND, PLAIN]
    return markdown_table(header + ["the best of the others"] * bool(peers), rows)


def each_cut(table: pd.DataFrame) -> str:
    formats = {"mse": ".2f", "coverage": ".1%", "nlpd": ".3f", "crps": ".3f"}
    rows = [
        [name, method, *(format(scores[score, method], formats[score]) for score in SCORES)]
        for name, scores in table.iterrows()
        for method in (BLEND, PLAIN, LAST)
    ]
    return markdown_table(["given", "method", "MSE", "coverage", "NLPD", "CRPS"], rows)


def sections(tasks: dict[str, pd.DataFrame]) -> dict[str, str]:
    return {
        task: each_cut(table) if task == "women" else f"{overview(table)}\n\n{each_panel(table)}"
        for task, table in tasks.items()
    }


def headline(tasks: dict[str, pd.DataFrame]) -> str:
    """For the README."""
    titles = {"new": "new individuals", "future": "the future"}
    rows = []
    for task, title in titles.items():
        table = tasks[task]
        row = [f"{title}, {len(table)} panels"]
        for method in (BLEND, PLAIN, "lightgbm"):
            if ("mse", method) not in table:
                row.append("")
                continue
            ratio = ratios(table, method, LAST)
            row.append(f"{geometric_mean(ratio):.2f} (worst {ratio.max():.2f})")
        rows.append([*row, f"{table['coverage', BLEND].mean():.0%}"])
    header = ["forecasts of", BLEND, PLAIN, "LightGBM", f"{BLEND}'s 95% intervals cover"]
    return markdown_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--threads", type=int, help="by default, all; the scores are the same")
    parser.add_argument("--write-docs", action="store_true", help="update the manual's figures")
    arguments = parser.parse_args()
    if arguments.write_docs and arguments.folders:
        parser.error("docs/accuracy.md describes the reference panels, not those of other folders")
    folders = arguments.folders or PANEL_FOLDERS
    scores = measure(folders, arguments.threads)
    RESULTS.mkdir(exist_ok=True)
    scores.to_csv(RESULTS / "accuracy.csv", index=False)
    tasks = by_task(scores, folders)
    for task, section in sections(tasks).items():
        print(f"## {task}\n\n{section}\n")
    if arguments.write_docs:
        publish("accuracy.md", sections(tasks))
        publish("README.md", {"accuracy": headline(tasks)})
    checks = list(targets(tasks))
    print(markdown_table(["what", "measured", "target", ""], [each.row() for each in checks]))
    sys.exit(not all(each.met for each in checks))


if __name__ == "__main__":
    main()
