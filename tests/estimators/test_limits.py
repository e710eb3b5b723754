"""Jobs beyond a limit are refused at once, and the process's own limits are honoured."""

import functools
import gzip
import math
import operator
import os
import resource
import threading

import numpy as np
import pytest
import threadpoolctl
from tables import curves

import magma
from magma._model import limits, machine
from magma._passes import workers
from magma.kernels import EQ

TRAIN = curves(12, (4, 8))


@pytest.mark.parametrize("argument", ["kernel", "mean_kernel"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: "*".join(["(eq+eq)"] * 25),
        lambda: " + ".join(["eq"] * 33),
        lambda: "+".join(["eq"] * 50_000),
        lambda: functools.reduce(operator.add, [EQ()] * 33),
        lambda: functools.reduce(operator.mul, [EQ()] * 2_000),
        lambda: functools.reduce(lambda half, _: half + half, range(200), EQ()),
    ],
)
@pytest.mark.parametrize("optimize", [True, False])
def test_a_kernel_of_too_many_terms_is_refused(argument, build, optimize):
    with pytest.raises(magma.DataError, match=f"^{argument} has too many terms: the limit is 32"):
        magma.Magma(**{argument: build()}, optimize=optimize).fit(TRAIN)


def test_a_kernel_of_too_many_terms_is_refused_for_one_of_several_outputs():
    kernel = functools.reduce(lambda half, _: half + half, range(200), EQ())
    model = magma.Magma({"Other": kernel}, optimize=False)
    with pytest.raises(magma.DataError, match="kernel has too many terms"):
        model.fit(TRAIN.assign(Other=TRAIN["Output"]), output_col=["Output", "Other"])


def test_a_kernel_at_the_limit_is_taken():
    model = magma.Magma("+".join(["eq(1e+0, 2e+0)"] * 32), optimize=False).fit(TRAIN)
    assert len(model.kernel_.leaves()) == 32


def test_too_many_columns_or_clusters_are_refused():
    with pytest.raises(magma.DataError, match="65 input columns, and the limit is 64"):
        magma.Magma().fit(TRAIN, input_col=range(65))
    for model in (magma.MagmaClust(101), magma.MagmaClust("auto", max_clusters=101)):
        with pytest.raises(magma.DataError, match=r"101 clusters.*the limit is 100"):
            model.fit(curves(200, (2, 3)))


@pytest.mark.parametrize(("mebibytes", "cause"), [(40, "spans more"), (300, "unpacks to more")])
def test_a_small_archive_of_blank_lines_is_refused(tmp_path, mebibytes, cause):
    path, blanks = tmp_path / "table.csv.gz", gzip.compress(b"\n" * 2**20)
    path.write_bytes(gzip.compress(b"ID,Input,Output\n1,1,1\n") + blanks * mebibytes)
    with pytest.raises(magma.DataError, match=cause):
        magma.read_table(path)


def test_a_baseline_has_the_limit_on_covariances():
    forecast = magma.baselines.LastValue().fit(TRAIN).predict(np.linspace(0, 10, 10_001))
    with pytest.raises(magma.DataError, match="the limit is 10,000"):
        forecast.cov()
    assert forecast.sample().shape == (1, 10_001)  # its rows are independent, so it needs none


def test_what_the_memory_cannot_hold_is_refused(monkeypatch):
    model, x = magma.Magma("eq").fit(TRAIN), np.linspace(0, 10, 3_000)
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    for call in (
        lambda: model.predict(np.linspace(0, 10, 200_000), TRAIN),
        lambda: model.predict(x).cov(),
        lambda: model.update({"ID": np.full(len(x), 50), "Input": x, "Output": x}),
    ):
        with pytest.raises(magma.DataError, match=r"the 0\.1 GB that this process may use"):
            call()


@pytest.mark.parametrize(
    ("roles", "cause"),
    [
        ({"group_col": "ID"}, r"3,000 groups would take .* the 0\.1 GB"),
        ({"categorical_cols": "A"}, r"399 terms of covariates in 12,000 rows would take"),
        ({"categorical_cols": ["A", "B"]}, "798 terms, and the limit is 500"),
    ],
)
def test_groups_and_terms_are_refused_before_their_columns_are_made(monkeypatch, roles, cause):
    table = curves(3000, (4, 4))
    table = table.assign(A=table["ID"] % 400, B=table["ID"] // 7 % 400)
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    monkeypatch.delattr("magma._data.design.Design.by_row")
    with pytest.raises(magma.DataError, match=cause):
        magma.Magma("eq").fit(table, **roles)
    with pytest.raises(magma.DataError, match=cause):
        magma.cross_validate(magma.Magma("eq"), table, **roles)


def test_groups_are_checked_again_once_a_rough_mean_has_its_nodes(monkeypatch):
    table = curves(100, (4, 4), grid=None)
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    with pytest.raises(magma.DataError, match="100 groups would take"):
        magma.Magma("eq", "matern12").fit(table, group_col="ID")


def test_an_update_cannot_bring_more_groups_than_the_memory_holds(monkeypatch):
    model = magma.Magma("eq").fit(TRAIN.assign(Arm=TRAIN["ID"] % 2), group_col="Arm")
    table = curves(3000, (4, 4), first_id=100)
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    with pytest.raises(magma.DataError, match="3,002 groups would take"):
        model.update(table.assign(Arm=table["ID"]))


@pytest.fixture
def container(tmp_path, monkeypatch):
    """A function that lays out a process's files, and those of its control groups."""

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    for name in ("_container_memory", "_container_cores"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return lay_out


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/pod/job",
            "pod/memory.max": "500000000",
            "pod/cpu.max": "max 100000",
            "pod/job/memory.max": "max",
            "pod/job/cpu.max": "250000 100000",
        },
        {
            "cgroup": "4:memory:/hidden\n2:cpu,cpuacct:/job\n1:name=systemd:/",
            "memory/memory.limit_in_bytes": "500000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "50000",
        },
    ],
)
def test_a_container_sets_the_memory_and_the_threads(container, files):
    assert (machine._container_memory(), machine.available_threads()) == (math.inf, 64)
    container(files)
    assert (machine.available_memory(), workers.Workers().n_threads) == (5e8, 3)


@pytest.mark.parametrize(("kind", "pages"), [(resource.RLIMIT_AS, 900), (resource.RLIMIT_DATA, 70)])
def test_a_limit_on_the_process_leaves_what_is_not_in_use(container, monkeypatch, kind, pages):
    container({"statm": "900 80 10 1 0 70 0"})
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda k: (10**8 if k == kind else none, none))
    assert machine.available_memory() == 10**8 - pages * os.sysconf("SC_PAGE_SIZE")


def test_blas_is_held_although_another_thread_has_set_a_limit():
    def counts():
        return {
            i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"
        }

    def work():
        with workers.Workers(1):
            seen.append(counts())

    seen = []
    with threadpoolctl.threadpool_limits(2):
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
        assert [*seen, counts()] == [{1}, {2}]


def test_a_blas_that_counts_for_each_thread_is_held_in_each(monkeypatch):
    class Library(threading.local):
        count = 8

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library, chunks = Library(), workers.Chunks([slice(0, 1)] * 4, 1e9)
    monkeypatch.setattr(workers, "_blas_libraries", lambda per_thread: [library] * per_thread)
    with workers.Workers(2) as pool:
        seen = set(pool.map(lambda _: (threading.current_thread().name[:5], library.count), chunks))
        assert (seen, library.count) == ({("magma", 1)}, 1)
    assert library.count == 8


def test_a_thread_that_cannot_start_is_explained(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    table = magma.simulate(3000, 20, grid="continuous").data
    monkeypatch.setattr("threading.Thread.start", refuse)
    with pytest.raises(MemoryError, match="n_threads=1"):
        magma.Magma("eq", n_threads=2).fit(table)
    assert magma.Magma("eq", n_threads=1).fit(table).converged_
