"""Several outputs together, against `Magma()` fitted to each alone: accuracy, time and memory.

The panels are CSV files with ID, Input and a column for each output. Times are CPU times on one
thread, side by side in one run. The exit status is 1 if a target is missed.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import DATA, Row, duration, machine, markdown_table, publish, report
from threadpoolctl import threadpool_limits

import magma

FOLDER = DATA / "several"
KEYS = ["ID", "Input"]
TASKS = ("forecast", "fill")


class Task(NamedTuple):
    name: str
    given: pd.DataFrame
    held_out: pd.DataFrame
    outputs: list[str]


def tasks(test: pd.DataFrame, outputs: list[str]) -> Iterator[Task]:
    visits = test.groupby("ID")["ID"]
    place, count = visits.cumcount(), visits.transform("size")
    is_given = place < np.maximum(7 * count // 10, 1)
    yield Task("forecast", test[is_given], test[~is_given], outputs)
    is_early = place < np.maximum(3 * count // 10, 1)
    for name in outputs:
        given = test.assign(**{name: test[name].where(is_early)})
        yield Task("fill", given, test[~is_early], [name])


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    result = work(*arguments, **options)
    return result, time.process_time() - start


def fit(table: pd.DataFrame, **columns: Any) -> magma.Magma:
    return magma.Magma(n_threads=1, progress=False).fit(table, **columns)


def score_panel(table: pd.DataFrame) -> dict[str, float]:
    """An output's score is a mean over individuals of each one's mean."""
    table = table.sort_values(KEYS, kind="stable")
    outputs = [name for name in table if name not in KEYS]
    seconds, rows = np.zeros(2), []
    for fold in range(3):
        train, test = table[table["ID"] % 3 != fold], table[table["ID"] % 3 == fold]
        joint, time_of_joint = timed(fit, train, output_col=outputs)
        alone = {
            name: timed(fit, train[[*KEYS, name]].dropna(), output_col=name) for name in outputs
        }
        seconds += time_of_joint, sum(each for _, each in alone.values())
        for task in tasks(test, outputs):
            at = task.held_out[KEYS]
            forecasts = joint.predict(at, task.given)
            for name in task.outputs:
                y, (lower, upper) = task.held_out[name], forecasts[name].interval()
                separate = alone[name][0].predict(at, task.given[[*KEYS, name]].dropna())
                scores = at.assign(task=task.name, output=name, covered=y.between(lower, upper))
                scores["joint"] = (y - forecasts[name].mean) ** 2
                scores["alone"] = (y - separate.mean) ** 2
                rows.append(scores.dropna())
    by_individual = pd.concat(rows).groupby(["task", "output", "ID"]).mean()
    by_output = by_individual.groupby(["task", "output"]).mean()
    found = {"joint seconds": seconds[0], "alone seconds": seconds[1]}
    for task in TASKS:
        own = by_output.loc[task]
        found[task] = geometric_mean(own["joint"] / own["alone"])
        found[f"{task} coverage"] = own["covered"].mean()
    return found


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def panels(folder: Path) -> tuple[str, list[Row]]:
    paths = sorted(folder.glob("*.csv*"))
    if not paths:
        sys.exit(f"there are no CSV files in {folder}")
    fit(pd.read_csv(paths[0]), output_col=list(pd.read_csv(paths[0]))[2:4])  # for the imports
    scores = pd.DataFrame(
        {path.name.split(".")[0]: score_panel(pd.read_csv(path)) for path in paths}
    ).T
    overall = scores.mean()
    overall[list(TASKS)] = scores[list(TASKS)].apply(geometric_mean)
    lines = [
        [
            name,
            *(f"{row[task]:.2f} ({row[f'{task} coverage']:.1%})" for task in TASKS),
            f"{row['joint seconds'] / row['alone seconds']:.1f}×",
        ]
        for name, row in [
            *((f"`{name}`", row) for name, row in scores.iterrows()),
            ("all", overall),
        ]
    ]
    ratios = scores["joint seconds"] / scores["alone seconds"]
    cost = overall["joint seconds"] / overall["alone seconds"]
    worst = scores[list(TASKS)].max(axis=None)
    checks = [
        Row("fill", "", f"{overall['fill']:.3f}", "at most 0.70", overall["fill"] <= 0.7),
        Row("forecast", "", f"{overall['forecast']:.3f}", "at most 1", overall["forecast"] <= 1),
        Row("the worst panel", "", f"{worst:.3f}", "at most 1.15", worst <= 1.15),
        Row("time", f"{ratios.max():.1f}× at worst", f"{cost:.2f}×", "at most 4×", cost <= 4),
    ]
    for task in TASKS:
        share = overall[f"{task} coverage"]
        checks.append(
            Row(f"{task}'s coverage", "", f"{share:.1%}", "92% to 97.5%", 0.92 <= share <= 0.975)
        )
    return markdown_table(["panel", *TASKS, "time of the fit"], lines), checks


def physionet(path: Path) -> tuple[str, list[Row]]:
    table = pd.read_parquet(path)
    columns = [*KEYS, "Channel", "Output"]
    train = table.loc[table["split"] == "train", columns]
    given, targets = (
        table.loc[(table["split"] == "test") & (table["role"] == role), columns]
        for role in ("given", "target")
    )
    del table
    joint, time_of_joint = timed(fit, train, output_id_col="Channel")
    at = targets[KEYS].drop_duplicates()
    forecasts, time_of_forecasts = timed(joint.predict, at, given)
    scored = targets.merge(forecasts.to_frame().astype({"Channel": targets["Channel"].dtype}))
    assert len(scored) == len(targets)
    mse = float(np.mean((scored["Output"] - scored["mean"]) ** 2))
    coverage = scored["Output"].between(scored["lower"], scored["upper"]).mean()
    # Linux counts kilobytes, and macOS bytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )

    time_alone, squares, covered = 0.0, 0.0, 0
    for channel, own in targets.groupby("Channel", observed=True):
        alone, seconds = timed(fit, train[train["Channel"] == channel].drop(columns="Channel"))
        forecast = alone.predict(own[KEYS], given[given["Channel"] == channel])
        time_alone += seconds
        squares += np.sum((own["Output"] - forecast.mean) ** 2)
        covered += own["Output"].between(*forecast.interval()).sum()
    last = given.sort_values("Input").groupby(["ID", "Channel"], observed=True)["Output"].last()
    # The channels are standardised, so one that was never measured is forecast at 0.
    repeated = targets.join(last.rename("last"), on=["ID", "Channel"])["last"].fillna(0)
    lines = [
        ["the last value", f"{np.mean((targets['Output'] - repeated) ** 2):.4f}", "", ""],
        [
            "`Magma()`, one channel at a time",
            *(
                f"{squares / len(targets):.4f}",
                f"{covered / len(targets):.1%}",
                duration(time_alone),
            ),
        ],
        ["`Magma()`, all together", f"{mse:.4f}", f"{coverage:.1%}", duration(time_of_joint)],
    ]
    text = markdown_table(["method", "MSE", "coverage", "time of the fit"], lines)
    text += (
        f"\n\nThe joint forecasts take {duration(time_of_forecasts)}. The process peaks at "
        f"{peak / 1e9:.1f} GB, with its tables."
    )
    ratio = time_of_joint / time_alone
    return text, [
        Row("PhysioNet's MSE", "", f"{mse:.4f}", "at most 0.300", mse <= 0.3),
        Row("PhysioNet's time", "", f"{ratio:.1f}×", "at most 10×", ratio <= 10),
        Row("PhysioNet's memory", "", f"{peak / 1e9:.1f} GB", "at most 4 GB", peak <= 4e9),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER)
    parser.add_argument("--physionet", action="store_true", help="that, in place of the panels")
    parser.add_argument("--write-docs", action="store_true", help="update docs/accuracy.md")
    arguments = parser.parse_args()
    if arguments.write_docs and arguments.folder.resolve() != FOLDER.resolve():
        parser.error("docs/accuracy.md describes the reference panels, not those of this folder")
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        if arguments.physionet:
            text, checks = physionet(arguments.folder / "physionet.parquet")
        else:
            text, checks = panels(arguments.folder)
    text += f"\n\nOn one thread of: {machine()}."
    print(text, end="\n\n")
    report(checks)
    if arguments.write_docs:
        publish("accuracy.md", {"physionet" if arguments.physionet else "several": text})
    sys.exit(not all(check.met for check in checks))


if __name__ == "__main__":
    main()
