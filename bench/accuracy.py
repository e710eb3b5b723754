"""How well Magma() and AutoMagma() forecast real panels: new individuals, and the future.

Each CSV file in the folder is a panel, with the columns ID, Input and Output. If reference.csv is
among them, it holds other methods' scores. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import DATA, RESULTS, markdown_table, publish, reference

import magma
from magma.baselines import LastValue

SCORES = ["mse", "coverage", "nlpd", "crps"]
PLAIN, BLEND, LAST, RELEASE = "`Magma()`", "`AutoMagma()`", "last value", "released"
PEERS = {
    "lightgbm": "LightGBM",
    "face": "face",
    "brokenstick": "brokenstick",
    "gpboost": "GPBoost",
    "lme4": "lme4",
}
OBSERVED, PAST, LEAST_INPUTS = 0.7, 0.8, 6
RELEASED_WOMEN = {12: 13.03, 14: 6.94, 16: 3.92}  # the MSE with everyone cut at each age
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


def means(result: magma.Evaluation) -> dict[str, float]:
    """An individual with one row has none to give, and is no part of these tasks."""
    return result.table.loc[result.table["n_observed"] > 0, SCORES].mean().to_dict()


def panel_scores(path: Path, n_threads: int | None) -> Iterator[dict[str, Any]]:
    table, name = pd.read_csv(path)[["ID", "Input", "Output"]], path.name.split(".")[0]
    cutoff = np.quantile(table["Input"], PAST, method="lower")
    has_future = table.loc[table["Input"] <= cutoff, "Input"].nunique() >= LEAST_INPUTS
    for method, model in models(n_threads).items():
        results = {"new": magma.cross_validate(model, table, 3, observed=OBSERVED)}
        if has_future:
            results["future"] = magma.backtest(model, table, cutoff)
        for task, result in results.items():
            yield {"task": task, "method": method, "set": name} | means(result)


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
            yield {"task": "women", "method": method, "set": name} | means(result)


def measure(folder: Path, n_threads: int | None) -> pd.DataFrame:
    paths = sorted(path for path in folder.glob("*.csv*") if path.name != "reference.csv")
    if not paths:
        raise SystemExit(f"there are no panels in {folder}")
    # The tasks leave these individuals out by definition.
    warnings.filterwarnings("ignore", ".* are not scored", magma.DataWarning)
    rows = []
    for path in paths:
        print(path.name, file=sys.stderr)
        rows += panel_scores(path, n_threads)
    return pd.DataFrame([*rows, *women_scores(n_threads)])


def by_task(scores: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """For each task, a row for each panel and a column for each score and method. A method of the
    reference counts only if it was scored on all of these panels."""
    if (folder / "reference.csv").exists():
        scores = pd.concat([scores, pd.read_csv(folder / "reference.csv")])
    tasks = {}
    for task, rows in scores.groupby("task"):
        ours = rows.loc[rows["method"] == PLAIN, "set"].tolist()
        table = rows.pivot(index="set", columns="method", values=SCORES).loc[ours]
        if ours:
            theirs = [name for name in table if name[1] not in (PLAIN, BLEND)]
            tasks[task] = table.drop(columns=[name for name in theirs if table[name].isna().any()])
    return tasks


def ratios(table: pd.DataFrame, method: str, other: str) -> pd.Series:
    return table["mse", method] / table["mse", other]


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values.to_numpy()).mean()))


def targets(tasks: dict[str, pd.DataFrame]) -> Iterator[Target]:
    new = tasks["new"]
    for method, most, gain in ((PLAIN, 0.96, 0.0), (BLEND, 0.835, -0.35)):
        if ("mse", RELEASE) in new:
            ratio, what = ratios(new, method, RELEASE), f"{method}, new individuals:"
            change = np.mean((new["nlpd", method] - new["nlpd", RELEASE]).to_numpy())
            yield Target(f"{what} MSE against the release", geometric_mean(ratio), most=most)
            yield Target(f"{what} the worst, {ratio.idxmax()}", ratio.max(), most=1.25)
            yield Target(f"{what} NLPD less the release's", change, most=gain)
    covered = (new["coverage", BLEND] >= 0.9).sum()
    yield Target(f"{BLEND}, new individuals: panels covered 90%", covered, len(new) * 22 // 24)
    for method in (PLAIN, BLEND) if "future" in tasks else ():
        ratio, what = ratios(tasks["future"], method, LAST), f"{method}, the future:"
        yield Target(f"{what} MSE against the last value", geometric_mean(ratio), most=0.68)
        yield Target(f"{what} the worst, {ratio.idxmax()}", ratio.max(), most=2.5)
        yield Target(f"{what} coverage", tasks["future"]["coverage", method].mean(), 0.92, 0.975)
    if "women" in tasks:
        mse, nlpd = (tasks["women"][score, BLEND] for score in ("mse", "nlpd"))
        yield Target(f"{BLEND}, the women: MSE", mse[WOMEN], most=3.16)
        yield Target(f"{BLEND}, the women: NLPD", nlpd[WOMEN], most=1.90)
        for age, most in RELEASED_WOMEN.items():
            yield Target(
                f"{BLEND}, the women cut at {age}: MSE", mse[f"up to age {age}"], most=most
            )


def overview(table: pd.DataFrame) -> str:
    """Every method against the last value, and against `AutoMagma`."""
    header = ["method", "MSE against the last value", "median", "worst panel"]
    header += ["panels lost to it", f"panels won from {BLEND}", f"NLPD less {BLEND}'s", "coverage"]
    rows = []
    for method in (BLEND, PLAIN, *(peer for peer in PEERS if ("mse", peer) in table)):
        ratio = ratios(table, method, LAST)
        row = [PEERS.get(method, method), f"{geometric_mean(ratio):.3f}", f"{ratio.median():.2f}"]
        row += [f"{ratio.max():.2f}, `{ratio.idxmax()}`", f"{(ratio > 1).sum()} of {len(ratio)}"]
        row.append(f"{(ratios(table, method, BLEND) < 1).sum()}" * (method != BLEND))
        if ("nlpd", method) not in table:
            rows.append([*row, "", "no intervals"])
            continue
        change, coverage = table["nlpd", method] - table["nlpd", BLEND], table["coverage", method]
        row.append(f"{change.mean():+.2f}" * (method != BLEND))
        rows.append([*row, f"{coverage.mean():.1%}; under 90% on {(coverage < 0.9).sum()}"])
    return markdown_table(header, rows)


def each_panel(table: pd.DataFrame) -> str:
    peers, rows = [peer for peer in PEERS if ("mse", peer) in table], []
    for name, scores in table.iterrows():
        errors = scores["mse"] / scores["mse", LAST]
        rival = errors[[LAST, *peers]].idxmin()
        row = [f"`{name}`", f"{scores['mse', LAST]:.4g}"]
        for method in (BLEND, PLAIN):
            shown = f"{errors[method]:.3f}"
            shown = f"**{shown}**" if errors[method] > errors[rival] else shown
            row.append(f"{shown} ({scores['coverage', method]:.0%})")
        rows.append(row + [f"{errors[rival]:.3f}, {PEERS.get(rival, rival)}"] * bool(peers))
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DATA / "panels")
    parser.add_argument("--threads", type=int, help="by default, all; the scores are the same")
    parser.add_argument("--write-docs", action="store_true", help="update docs/accuracy.md")
    arguments = parser.parse_args()
    if arguments.write_docs and arguments.folder.resolve() != (DATA / "panels").resolve():
        parser.error("docs/accuracy.md describes the reference panels, not those of this folder")
    scores = measure(arguments.folder, arguments.threads)
    RESULTS.mkdir(exist_ok=True)
    scores.to_csv(RESULTS / "accuracy.csv", index=False)
    tasks = by_task(scores, arguments.folder)
    for task, section in sections(tasks).items():
        print(f"## {task}\n\n{section}\n")
    if arguments.write_docs:
        publish("accuracy.md", sections(tasks))
    checks = list(targets(tasks))
    print(markdown_table(["what", "measured", "target", ""], [each.row() for each in checks]))
    sys.exit(not all(each.met for each in checks))


if __name__ == "__main__":
    main()
