"""The estimators as Python objects, and their behaviour in a process."""

import copy
import io
import multiprocessing
import operator
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from tables import curves

import magma
from magma import _core
from magma._estimators import progress
from magma.kernels import EQ, Kernel


def run_python(code, cwd, **environment):
    environment = {
        key: value for key, value in os.environ.items() if key != "MAGMA_ISA"
    } | environment
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=cwd, env=environment
    )


@pytest.mark.parametrize("kind", [magma.Magma, magma.MagmaClust])
def test_parameters_work_as_in_scikit_learn(kind):
    model = kind(kernel=EQ(1, 2), tol=0.1)
    before = model.get_params()
    assert clone(model).get_params() == before == model.fit(curves(30)).get_params()
    assert model.set_params(max_iter=7).max_iter == 7
    assert (
        repr(model)
        == f"{kind.__name__}(kernel=EQ(variance=1.0, lengthscale=2.0), tol=0.1, max_iter=7)"
    )
    with pytest.raises(ValueError, match="but not 'kernal'"):
        model.set_params(kernal=1)


def test_an_unfitted_model_says_so():
    assert not hasattr(magma.Magma(), "kernel_")
    with pytest.raises(magma.NotFittedError, match="call fit first"):
        magma.Magma().predict([1])


@pytest.mark.parametrize(
    "setting",
    [
        {"kernel": EQ},
        {"mean_kernel": 3},
        {"noise_variance": 0},
        {"prior_mean": "high"},
        {"prior_mean": lambda t: t[:2]},
        {"prior_mean": lambda t: t * np.nan},
        {"hyperparameters": "different"},
        {"transform": "sqrt"},
        {"n_restarts": -1},
        {"tol": np.nan},
        {"max_iter": 0},
        {"max_nodes": 10**6},
        {"n_threads": 0},
        {"random_state": "x"},
        {"progress": "yes"},
        {"n_clusters": 0},
        {"n_clusters": "many"},
        {"cluster_kernels": "own"},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_a_bad_argument_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        magma.MagmaClust(**setting).fit(curves())


def test_a_covariance_that_cannot_be_factored_names_its_individual():
    class Negative(Kernel):
        def matrix(self, a, b):
            return -5.0 * (a > 20) * (b.T > 20)

    table = pd.concat([curves(), pd.DataFrame({"ID": [77], "Input": [30.0], "Output": [1.0]})])
    model = magma.Magma(Negative(), noise_variance=1, optimize=False)
    with pytest.raises(magma.DataError, match="individual 77 is not positive definite"):
        model.fit(table)
    with pytest.raises(magma.DataError, match="individual 77 is not positive definite"):
        model.set_params(mean_kernel=EQ(1, 1), prior_mean=0).fit(curves()).predict([1], table)


@pytest.mark.filterwarnings("ignore:.*fallen back to its prior level")
def test_jobs_too_large_for_memory_are_refused():
    long = {"ID": np.full(200_000, -1), "Input": np.arange(200_000), "Output": np.ones(200_000)}
    model = magma.Magma(EQ()).fit(curves())
    for job in (model.fit, model.update, lambda table: model.predict([1], table)):
        with pytest.raises(magma.DataError, match=r"200,000 points, and the limit is 10,000.*thin"):
            job(long)
    for forecast in (model.predict(long["Input"]), model.mean_process(long["Input"])):
        for job in (forecast.cov, forecast.sample):
            with pytest.raises(magma.DataError, match=r"320\.0 GB.*fewer inputs"):
                job()
    with pytest.raises(magma.DataError, match="fewer individuals"):
        model.predict(np.arange(10**6), long | {"ID": np.arange(200_000)})


def test_a_forecast_takes_memory_in_proportion_to_its_result():
    model, given = magma.Magma(EQ(), n_threads=1).fit(curves(grid=None)), curves(1, (14, 14))
    peaks = []
    for count in (100_000, 400_000):
        tracemalloc.start()
        model.predict(np.linspace(0, 10, count), given)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 300_000 < 100  # bytes for each further target


def history(seed):
    """Of a fit that is large enough to start threads, as it checks."""
    table, names = curves(3000, (15, 45), seed=seed, grid=None), set()
    threading.setprofile(
        lambda *_: names.add(threading.current_thread().name) or sys.setprofile(None)
    )
    found = magma.Magma(EQ(), n_threads=2).fit(table).history_
    assert {"magma_0", "magma_1"} <= names
    return found


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_fits_after_fork_under_joblib_and_from_threads(request):
    request.addfinalizer(lambda: threading.setprofile(None))
    expected = [history(seed) for seed in range(3)]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(history, range(3)).get(timeout=120) == expected
    assert joblib.Parallel(2)(joblib.delayed(history)(seed) for seed in range(3)) == expected
    with ThreadPoolExecutor(3) as executor:
        fits = [magma.Magma(EQ(), n_threads=2).fit for _ in range(3)]
        tables = [curves(3000, (15, 45), seed=seed, grid=None) for seed in range(3)]
        assert [m.history_ for m in executor.map(operator.call, fits, tables)] == expected


def test_blas_is_held_to_one_thread_and_then_given_back(tmp_path):
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
import scipy.linalg, magma

def counts():
    return {library["num_threads"] for library in threadpool_info()}

def fit(_):
    seen = []
    magma.Magma("eq", prior_mean=lambda t: seen.append(counts()) or 0).fit(magma.simulate().data)
    return seen[0]

before = counts()
with ThreadPoolExecutor(3) as executor:
    print([fit(0), *executor.map(fit, range(3))] == [{1}] * 4, counts() == before)
"""
    assert run_python(code, tmp_path, OPENBLAS_NUM_THREADS="2").stdout == "True True\n"


@pytest.fixture
def interruptible():
    """A shell's background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("n_threads", [1, 2])
def test_ctrl_c_stops_a_fit_and_keeps_the_earlier_one(n_threads):
    calls = []

    def prior_mean(t):  # called as the fit begins
        calls.append(threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)))
        if len(calls) == 1:
            calls[0].start()
        return 0 * t

    model = magma.Magma(n_threads=n_threads).fit(curves())
    before, table = model.history_, curves(6, (1500, 1500), grid=None)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(kernel="eq", prior_mean=prior_mean).fit(table)  # takes many seconds
    assert model.history_ == before


@pytest.mark.parametrize("kind", [magma.Magma, magma.MagmaClust])
def test_models_pickle_and_copy(kind):
    table = curves(30).assign(Output=lambda t: t["Output"] + 15 * (t["ID"] % 3))
    model = kind(kernel=EQ(), hyperparameters="individual", prior_mean=np.sqrt).fit(table)
    expected = model.predict([1, 2], table).mean
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        np.testing.assert_array_equal(twin.predict([1, 2], table).mean, expected)


@pytest.mark.parametrize(
    ("wanted", "terminal", "shown"),
    [("auto", True, True), ("auto", False, False), (False, True, False), (True, False, True)],
)
def test_the_progress_bar_needs_a_terminal(monkeypatch, wanted, terminal, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    magma.Magma(EQ(), progress=wanted).fit(curves())
    assert ("fitting" in stream.getvalue()) == shown


def test_the_instruction_set_is_chosen_at_import(tmp_path):
    show = "import magma; magma.show_config()"
    assert f"instruction set: {_core.available_isas()[0]}\n" in run_python(show, tmp_path).stdout
    assert "instruction set: baseline\n" in run_python(show, tmp_path, MAGMA_ISA="baseline").stdout
    assert "MAGMA_ISA cannot be used" in run_python(show, tmp_path, MAGMA_ISA="mmx").stderr


def test_importing_and_fitting_arrays_load_no_heavy_library(tmp_path):
    code = """
import sys, magma
table = {"ID": [1, 1, 2], "Input": [1, 2, 3], "Output": [4, 5, 7]}
magma.Magma().fit(table).predict([2]).interval()
print(sorted({"pandas", "narwhals", "matplotlib", "tqdm", "scipy.optimize"} & set(sys.modules)))
"""
    assert run_python(code, tmp_path).stdout == "[]\n"


def test_a_checkout_without_the_core_explains_itself(tmp_path):
    (tmp_path / "magma").mkdir()
    for name in ("__init__.py", "_config.py"):
        shutil.copy(Path(magma.__file__).with_name(name), tmp_path / "magma")
    result = subprocess.run(
        [sys.executable, "-S", "-E", "-c", "import magma"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert "has no compiled core" in result.stderr
