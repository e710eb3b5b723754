"""`update` against a full E step."""

import numpy as np
import pandas as pd
import pytest
from tables import curves, every_case, input_names

import magma
from magma.kernels import EQ, Matern12


def assert_same(updated, whole, n_dims=1, tolerance=1e-7):
    given, at = every_case(n_dims)
    assert updated.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=10 * tolerance)
    np.testing.assert_allclose(
        updated.predict(at, given).mean, whole.predict(at, given).mean, 0, tolerance
    )
    at = at.replace({"ID": {100: 999, 101: 999}})
    np.testing.assert_allclose(updated.predict(at).var, whole.predict(at).var, tolerance)
    pd.testing.assert_frame_equal(updated.training_data(), whole.training_data())


@pytest.mark.parametrize("settings", [{}, {"prior_mean": 20}, {"transform": "log"}])
@pytest.mark.parametrize(
    ("mean_kernel", "grid", "n_dims"),
    [(EQ(9, 2), 11, 1), (EQ(9, 2), None, 1), (Matern12(9, 5), None, 1), (EQ(9, 6), None, 2)],
)
def test_equals_a_full_e_step(settings, mean_kernel, grid, n_dims):
    """The updates bring new individuals, more rows of known ones, and inputs beyond the range."""
    table = curves(60, (3, 9), grid=grid, n_dims=n_dims)
    settings = {"noise_variance": 0.2, "optimize": False, **settings}
    if n_dims == 2:
        settings["max_nodes"] = 150

    def fit(rows):
        return magma.Magma(EQ(2, 1.5), mean_kernel, **settings).fit(
            rows, input_col=input_names(table)
        )

    first = (table["ID"] < 40) & (table["Input"] < 7)
    model = fit(table[first])
    for _, part in table[~first].groupby(np.arange((~first).sum()) % 5):
        assert model.update(part) is model
    assert_same(model, fit(table), n_dims, 1e-7 if n_dims == 1 else 1e-4)
    assert "60 individuals" in model.summary()


def test_the_parameters_are_held_and_earlier_rows_are_not_copied():
    model = magma.Magma(EQ()).fit(curves(200))
    kernel, rows = model.kernel_, model._fitted.training_set.panels[0]
    for step in range(20):
        model.update(curves(2, first_id=1000 + 2 * step, seed=step))
    segments = model._fitted.training_set.panels
    assert (model.kernel_, len(model.ids_)) == (kernel, 240)
    assert segments[0] is rows
    assert len(segments) < 6


def test_an_id_from_a_file_joins_its_number(tmp_path):
    table, path = curves(8), tmp_path / "more.csv"
    path.write_text("ID,Input,Output\n3,5.5,24\n")
    model = magma.Magma(EQ()).fit(table).update(path)
    assert model.ids_.tolist() == list(range(8))
    assert (model.training_data()["ID"] == 3).sum() == (table["ID"] == 3).sum() + 1


def test_new_individuals_get_their_own_parameters_and_clusters():
    data, truth = magma.simulate(60, 20, n_clusters=2, separation=4, hyperparameters="individual")
    early = data["ID"] <= 40
    model = magma.MagmaClust(2, EQ(), hyperparameters="individual").fit(data[early])
    before = model.individual_parameters_
    model.update(data[~early])
    pd.testing.assert_frame_equal(model.individual_parameters_[: len(before)], before)
    noises = np.log(
        [model.individual_parameters_["noise_variance"], truth.individuals["noise_variance"]]
    )
    assert np.corrcoef(noises[:, len(before) :])[0, 1] > 0.9
    assert len(set(zip(model.labels_, truth.individuals["cluster"], strict=True))) == 2


def test_capped_nodes_stay_and_bad_data_change_nothing():
    table = curves(30, grid=None)
    model = magma.Magma(
        EQ(2, 1.5), Matern12(9, 5), noise_variance=0.2, optimize=False, max_nodes=30
    )
    with pytest.warns(magma.ApproximationWarning):
        model.fit(table[::2])
    before = model.mean_process([5.0]).var
    with pytest.raises(magma.DataError, match="infinite"):
        model.update(table.assign(Output=np.inf))
    assert model.mean_process([5.0]).var == before
    assert model.update(table[1::2]).mean_process([5.0]).var < before
    assert model.n_nodes_ == 30


@pytest.mark.parametrize("kinds", [(int, str), (str, int)])
def test_newcomers_take_the_models_kind_of_id(kinds, tmp_path):
    table = curves(20)
    early, late = (table[(table["ID"] < 15) == flag] for flag in (True, False))
    model = magma.Magma(EQ()).fit(early.astype({"ID": kinds[0]}))
    model.update(late.astype({"ID": kinds[1]})).save(tmp_path / "model")
    loaded = magma.load(tmp_path / "model")
    assert loaded.ids_.tolist() == sorted(map(kinds[0], range(20)))
    for kind in (int, str, float):
        at = table.astype({"ID": kind})
        np.testing.assert_array_equal(loaded.predict(at).mean, model.predict(table).mean)


def test_observations_may_arrive_one_at_a_time():
    data = magma.simulate(60, 20, n_clusters=3, random_state=3).data
    early, late = data[data["ID"] <= 40], data[data["ID"] > 40]
    first = late.groupby("ID").cumcount() == 0
    at_once = magma.MagmaClust(3, EQ()).fit(early).update(late)
    streamed = magma.MagmaClust(3, EQ()).fit(early).update(late[first]).update(late[~first])
    np.testing.assert_allclose(streamed.memberships_, at_once.memberships_, atol=0.02)
    assert streamed.elbo_ == pytest.approx(at_once.elbo_, abs=0.1)
