"""Fits on Dask: two worker processes on loopback, and a folder under a memory cap with no cluster.

Usage: python bench/cluster.py [growth] [threads] [cap] [--write-docs]

It needs Linux, and a few gigabytes in the temporary folder. Each fit runs in a process of its own.
"""

import argparse
import json
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, costs, duration, peak_memory, publish, report, seconds
from simulators import sensors

import magma

POINTS, ROWS_IN_A_FILE = 20, 500_000
CAPPED_INDIVIDUALS = 3_000_000


def write_folder(count: int, folder: Path) -> str:
    """Simulated sensors. Each file holds a quarter of the rows of its individuals."""
    folder, size = folder / str(count), 4 * ROWS_IN_A_FILE // POINTS
    if not folder.exists():
        folder.mkdir()
        for first in range(0, count, size):
            table = sensors.__wrapped__(size, POINTS, seed=first)
            table["ID"] += first
            for part in range(4):
                table[part::4].to_parquet(folder / f"{part}-{first}.parquet", index=False)
    return str(folder)


def peak() -> int:
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def on_two_workers(folder: str) -> dict:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster, wait

    from magma._passes import partition
    from magma.distributed import _partitions, _passes

    found = {"passes": 0}
    kept, shared = _partitions.Partitions.kept, _passes.PartitionedPasses._shared

    def kept_and_timed(self):
        parts = kept(self)
        if "shuffled" not in found:
            wait(parts.parts)
            found["shuffled"] = time.perf_counter() - start
        return parts

    def shared_and_weighed(self, parameters, basis, moments) -> partition.Shared:
        sent = shared(self, parameters, basis, moments)
        found["passes"] += 1
        found["sent"] = max(found.get("sent", 0), len(pickle.dumps(sent)))
        found["nodes"] = len(basis.nodes)
        return sent

    _partitions.Partitions.kept, _passes.PartitionedPasses._shared = (
        kept_and_timed,
        shared_and_weighed,
    )
    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        Client(cluster) as client,
    ):
        client.run(lambda: __import__("magma.distributed") and None)
        start = time.perf_counter()
        model = magma.distributed.fit(magma.Magma("eq"), dd.read_parquet(folder))
        found["seconds"] = time.perf_counter() - start
    found["returned"] = len(pickle.dumps(model._fitted.statistics))
    return found | {"peak": peak(), "log_likelihood": model.log_likelihood_}


def on_two_threads(folder: str) -> dict:
    import pandas as pd

    table, model = pd.read_parquet(folder), magma.Magma("eq", n_threads=2)
    return {"seconds": seconds(lambda: model.fit(table)), "log_likelihood": model.log_likelihood_}


def apart(work: object, folder: str) -> dict:
    command = [sys.executable, __file__, "--run", work.__name__, folder]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def growth(folder: Path) -> Iterator[Row]:
    more, fewer = (apart(on_two_workers, write_folder(n, folder)) for n in (2_000_000, 200_000))
    name, ratio = "2,000,000 × 20 against 200,000 × 20", more["peak"] / fewer["peak"]
    yield costs(f"{name}, on two workers", more["seconds"], fewer["seconds"], 11)
    sizes = f"{more['peak'] / 1e6:.0f} against {fewer['peak'] / 1e6:.0f} MB"
    yield Row("the client's peak memory", sizes, f"{ratio - 1:+.0%}", "under +20%", ratio < 1.2)


def threads(folder: Path) -> Iterator[Row]:
    works = (on_two_workers, on_two_threads)
    ours, alone = (apart(work, write_folder(1_000_000, folder)) for work in works)
    np.testing.assert_allclose(ours["log_likelihood"], alone["log_likelihood"], atol=0.1, rtol=0)
    name = "1,000,000 × 20: two workers after the shuffle, against two threads"
    yield costs(name, ours["seconds"] - ours["shuffled"], alone["seconds"], 2)
    yield Row("reading, checking and shuffling those rows", duration(ours["shuffled"]), "")
    sizes = f"{ours['sent'] / 1e3:.0f} kB out, {ours['returned'] / 1e3:.0f} kB back"
    yield Row(
        f"the most that one of its {ours['passes']} passes moves, at {ours['nodes']} nodes",
        "",
        sizes,
    )


def cap(folder: Path) -> Iterator[Row]:
    """RLIMIT_DATA counts all the memory that the process may write to. A fit that fails raises."""
    source, size = write_folder(CAPPED_INDIVIDUALS, folder), CAPPED_INDIVIDUALS * POINTS * 24
    command = ["magma", "fit", source, "-o", f"{source}.magma", "--kernel", "eq"]
    most = peak_memory(
        "import resource, sys\n"
        f"resource.setrlimit(resource.RLIMIT_DATA, ({size // 2}, {size // 2}))\n"
        "from magma._cli import main\n"
        f"sys.argv = {command!r}\n"
        "assert main() == 0"
    )
    name = f"`magma fit` of a {size / 1e9:.2f} GB table, under a cap of half that"
    yield Row(name, "", f"{most / 1e9:.2f} GB at its peak", "it ends well", True)


def main() -> None:
    groups = {group.__name__: group for group in (growth, threads, cap)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(groups))
    parser.add_argument("--write-docs", action="store_true", help="update docs/distributed.md")
    parser.add_argument("--folder", help="where to keep the simulated tables between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.groups:
            table = report(groups[name](Path(arguments.folder or folder)))
            if arguments.write_docs:
                publish("distributed.md", {name: table})


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3])))
    else:
        main()
