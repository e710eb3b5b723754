"""pytest-benchmark suites for the core's routines: pytest bench/test_core.py"""

import numpy as np
import pytest
from routines import Workload
from threadpoolctl import threadpool_limits

import magma
from magma import _core
from magma.kernels import EQ, parse_kernel


@pytest.fixture(params=_core.available_isas())
def isa(request):
    before = _core.get_isa()
    _core.set_isa(request.param)
    with threadpool_limits(1):
        yield request.param
    _core.set_isa(before)


@pytest.mark.parametrize("length", [5, 12, 22, 60, 120])
@pytest.mark.parametrize("routine", ["inverses", "pool", "pool_on_grid", "score"])
def test_pass(benchmark, isa, routine, length):
    benchmark.group = f"{routine}, 256 individuals of {length} points"
    result = benchmark(getattr(Workload(256, length), routine))
    assert np.isfinite(result[0]).all()


@pytest.mark.parametrize("length", [12, 24, 48, 128, 200])
@pytest.mark.parametrize("routine", ["pool", "pool_on_grid", "score"])
@pytest.mark.parametrize("text", ["matern32", "matern12 + matern52 + constant + linear"])
@pytest.mark.parametrize("recursive", [False, True], ids=["dense", "state space"])
def test_solvers(benchmark, recursive, text, routine, length):
    benchmark.group = f"{routine} with {text}, 64 individuals of {length} points"
    result = benchmark(getattr(Workload(64, length, parse_kernel(text), recursive), routine))
    assert np.isfinite(result[0]).all()


@pytest.mark.parametrize("text", ["eq", "matern12", "matern52", "rq", "periodic", "eq*periodic"])
def test_kernel_matrix(benchmark, isa, text):
    benchmark.group = f"a 500 × 500 matrix of {text}"
    assert (benchmark(parse_kernel(text), np.linspace(0, 10, 500)).diagonal() == 1).all()


def test_forecasts(benchmark, isa):
    benchmark.group = "1,000 forecasts of 20 points from 20"
    table = magma.simulate(1100, 20).data
    model, at = magma.Magma(EQ(), n_threads=1).fit(table[:2000]), np.linspace(0, 10, 20)
    assert len(benchmark(model.predict, at, table[2000:])) == 20_000
