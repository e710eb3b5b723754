"""Members, folds and cutoffs on several threads give what one thread gives."""

import threading
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import magma
from magma._errors import warn
from magma._passes import workers
from magma._passes.workers import Workers


@pytest.fixture(autouse=True)
def _however_few_the_rows(monkeypatch):
    monkeypatch.setattr(workers, "_LEAST_WORK_SIDE_BY_SIDE", 0)


def amounts(grid):
    table = magma.simulate(40, 8, grid=grid, random_state=3).data
    return table.assign(Output=np.exp(table["Output"] / 20))


@pytest.mark.parametrize("grid", ["common", "continuous"])
def test_a_blend_has_the_same_bits(grid):
    table = amounts(grid)
    one, two = (magma.AutoMagma(n_threads=count).fit(table) for count in (1, 2))
    assert len(one.members_) == 4
    np.testing.assert_array_equal(one.weights_, two.weights_)
    pd.testing.assert_frame_equal(
        one.predict(table).to_frame(), two.predict(table).to_frame(), check_exact=True
    )


@pytest.mark.parametrize(
    "scoring", [magma.cross_validate, partial(magma.backtest, cutoffs=[6.0, 8.0])]
)
def test_scores_have_the_same_bits(scoring):
    table = amounts("continuous")
    with warnings.catch_warnings(action="ignore"):
        one, two = (scoring(magma.Magma(n_threads=count), table) for count in (1, 2))
    pd.testing.assert_frame_equal(one.held_out, two.held_out, check_exact=True)


def test_warnings_and_errors_come_in_the_order_of_the_jobs():
    has_failed = threading.Event()

    def first():
        assert has_failed.wait(30), "the jobs did not run side by side"
        warn("first")

    def second():
        warn("second")
        has_failed.set()
        raise magma.DataError("of the second")

    def third():
        warn("third")
        raise magma.DataError("of the third")

    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        pytest.raises(magma.DataError, match="of the second"),
    ):
        Workers(2).side_by_side([first, second, third], 100, 10)
    assert [str(each.message) for each in caught] == ["first", "second"]
    assert {each.filename for each in caught} == {__file__}
