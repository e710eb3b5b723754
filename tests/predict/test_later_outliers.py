"""A gross outlier that comes after the fit, in `given` or in an update."""

import copy

import numpy as np
import pytest
from tables import curves

import magma

TRAIN, NEW = curves(40, (5, 9)), curves(3, (6, 6), seed=1, first_id=500)
MODELS = [
    magma.Magma(),
    magma.Magma("eq", transform="log"),
    magma.Magma("eq", hyperparameters="scale"),
    magma.MagmaClust(2, "eq"),
    magma.AutoMagma(),
]


def with_typo(table, row, factor):
    return table.assign(Output=table["Output"] * np.where(np.arange(len(table)) == row, factor, 1))


@pytest.fixture(scope="module", params=MODELS, ids=repr)
def model(request):
    return request.param.fit(TRAIN)


@pytest.mark.parametrize(("row", "factor"), [(6, 10), (8, 10), (11, 0.1)])
def test_a_slipped_decimal_point_is_named(model, row, factor):
    table = with_typo(NEW, row, factor)
    named = f"the output {table['Output'].iloc[row]:g} of individual 501"
    with pytest.warns(magma.DataWarning, match=f"`given` has {named}"):
        model.predict([5], table)
    with pytest.warns(magma.DataWarning, match=f"the update has kept {named}"):
        copy.copy(model).update(table)


def test_a_lone_row_is_judged_by_the_population(model):
    with pytest.warns(magma.DataWarning, match="gross outlier"):
        model.predict([5], with_typo(NEW[:1], 0, 10))


def test_clean_rows_and_those_of_other_individuals_draw_no_warning(model, recwarn):
    model.predict([5], NEW)
    model.predict({"ID": [500], "Input": [5]}, with_typo(NEW, 8, 10))
    copy.copy(model).update(NEW)
    assert list(recwarn) == []


def test_students_t_needs_no_warning(recwarn):
    magma.Magma("eq", likelihood="student").fit(TRAIN).predict([5], with_typo(NEW, 8, 10))
    assert list(recwarn) == []
