"""What the benchmarks share: timing side by side, the reference data, and the machine."""

import functools
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import magma

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("MAGMA_DATA") or ROOT.parent / "shared" / "data")
PANEL_FOLDERS = (DATA / "panels", DATA / "more_panels")
RESULTS = ROOT / "bench" / "results"
SWIMMERS = {"Age": "Input", "Performance": "Output"}


def reference(name: str) -> pd.DataFrame | None:
    """A reference table with the columns ID, Input and Output, if the data folder is there."""
    path = DATA / name
    return pd.read_csv(path).rename(columns=SWIMMERS) if path.exists() else None


def panel_paths(folders: Sequence[Path] = PANEL_FOLDERS) -> dict[str, Path]:
    """Each panel's file, by its name."""
    paths = [path for folder in folders for path in sorted(folder.glob("*.csv*"))]
    return {path.name.split(".")[0]: path for path in paths if path.name != "reference.csv"}


def read_panel(path: Path) -> pd.DataFrame:
    return pd.read_csv(path)[["ID", "Input", "Output"]]


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def fitter(table: pd.DataFrame, kind: type = magma.Magma, **settings: object) -> functools.partial:
    return functools.partial(kind(**{"kernel": "eq", "n_threads": 1} | settings).fit, table)


@functools.cache
def simulated(count: int, length: int = 20, grid: str = "continuous") -> pd.DataFrame:
    return magma.simulate(count, length, grid=grid, random_state=1).data


@functools.cache
def women() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The women swimmers who train, and the first 80% and the rest of each other one's results.
    Without the data folder, simulated curves of the same sizes."""
    train, test = reference("women_train.csv"), reference("women_test.csv")
    if train is None or test is None:
        print("There is no data folder, so the women are simulated", file=sys.stderr)
        train, test = simulated(1039, 22, "uncommon"), simulated(692, 22, "uncommon")
        test = test.assign(ID=test["ID"] + 10_000)
    individuals = test.groupby("ID")["ID"]
    observed = individuals.cumcount() < 0.8 * individuals.transform("size") // 1
    return train, test[observed], test[~observed]


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(*works: Callable[[], Any], rounds: int) -> list[float]:
    """Each one's least time over alternating rounds. On a shared machine noise only adds time,
    and alternating gives all the same quiet spells."""
    return np.min([[seconds(work) for work in works] for _ in range(rounds)], axis=0).tolist()


def machine() -> str:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and (found := re.search(r"model name\s*: (.*)", listing.read_text())):
        processor = found[1]
    config = magma.get_config()
    return (
        f"{processor}, {config['threads']} cores, {config['instruction set']}; Python "
        f"{platform.python_version()}, NumPy {config['numpy']}, SciPy {config['scipy']}"
    )


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def duration(time: float) -> str:
    return f"{time:.3g} s" if time >= 0.1 else f"{time * 1e3:.3g} ms"


def publish(page: str, sections: dict[str, str]) -> None:
    """Replace what stands between <!-- name --> and <!-- end --> in a page of the docs, or in the
    README."""
    path = ROOT / page if page == "README.md" else ROOT / "docs" / page
    text = path.read_text(encoding="utf-8")
    for name, content in sections.items():
        before, rest = text.split(f"<!-- {name} -->")
        text = f"{before}<!-- {name} -->\n{content}\n{rest[rest.index('<!-- end -->') :]}"
    path.write_text(text, encoding="utf-8")


class Row(NamedTuple):
    """A figure, and its target. Only the terminal shows the target."""

    work: str
    times: str
    measured: str
    target: str = ""
    met: bool | None = None


def in_words(ratio: float) -> str:
    """For our speed over theirs."""
    return f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.1f}× slower"


def faster(work: str, ours: float, theirs: float, least: float | None) -> Row:
    ratio, times = theirs / ours, f"{duration(ours)} against {duration(theirs)}"
    target = "" if least is None else f"at least {least:g}×"
    return Row(work, times, in_words(ratio), target, least and ratio >= least)


def costs(work: str, ours: float, other: float, most: float) -> Row:
    ratio, times = ours / other, f"{duration(ours)} against {duration(other)}"
    return Row(work, times, f"{ratio:.2f}× the time", f"at most {most:g}×", ratio <= most)


def report(rows: Iterable[Row]) -> str:
    """Print each row as it comes, with its verdict. Returns the table of the figures alone."""
    figures = []
    for row in rows:
        verdict = "" if row.met is None else "met" if row.met else "MISSED"
        print(*filter(None, (*row[:4], verdict)), sep="; ", flush=True)
        figures.append(row[:3])
    return markdown_table(["work", "times", "measured"], figures)


def peak_memory(program: str) -> float:
    """The bytes that a new Python process needs to run a program, on Linux. This is the kernel's
    own count: getrusage would inherit the peak of the parent process."""
    program += '\nprint(open("/proc/self/status").read())'
    environment = os.environ | {"PYTHONPATH": str(ROOT / "bench"), "PYTHONSAFEPATH": "1"}
    status = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
