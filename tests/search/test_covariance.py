"""When a covariance is learned, what that gains, and the principal components."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from tables import curves, shaped

import magma
import magma.distributed
from magma._search.blend import blend_weights
from magma.kernels import Constant, Linear, Matern32
from magma.kernels._learned import has_learned

TRAIN, TEST = shaped(60, 24), shaped(60, 24, seed=1, first_id=1000)
GRID = np.linspace(0, 10, 24)


@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "log"}, {"hyperparameters": "scale"}, {"prior_mean": 25}],
    ids=str,
)
def test_shapes_that_no_kernel_has_are_learned(options):
    plain = magma.evaluate(magma.Magma("matern32", **options).fit(TRAIN), TEST, observed=0.6)
    model = magma.Magma("matern32", covariance="learned", **options).fit(TRAIN)
    learned = magma.evaluate(model, TEST, observed=0.6)
    assert learned.mse < 0.25 * plain.mse
    assert learned.nlpd < plain.nlpd
    assert learned.coverage > 0.92
    assert "Learned covariances against the kernel" in model.summary()


def test_shapes_that_a_kernel_takes_for_noise_are_learned_too():
    random = np.random.default_rng(0)
    y = random.normal(size=(250, 3)) @ random.normal(size=(3, 30)) + random.normal(
        0, 0.3, (250, 30)
    )
    ids, inputs = np.divmod(np.arange(y.size), 30)
    table = pd.DataFrame({"ID": ids, "Input": inputs, "Output": y.ravel()})
    train, test = table[ids < 150], table[ids >= 150]
    plain, learned = (magma.Magma(covariance=kind).fit(train) for kind in ("kernel", "learned"))
    assert learned.noise_variance_ < plain.noise_variance_ / 2
    assert magma.evaluate(learned, test).mse < 0.3 * magma.evaluate(plain, test).mse


def test_an_effects_error_allows_for_a_covariance_that_fits_its_own_individuals():
    """No estimate can do better than one from the individuals' true levels, whose spread is 1."""
    errors = []
    for seed in range(8):
        table = shaped(20, 24, seed=seed).assign(Drug=lambda t: t["ID"] % 2)
        model = magma.Magma("matern32", covariance="learned").fit(table, covariate_cols="Drug")
        errors.append(model.effects_["std_error"][0])
    assert 0.95 < np.mean(errors) / (4 / 20) ** 0.5 < 2


def test_a_differences_error_allows_for_it_too():
    """Weights from so few individuals' covariance do a little worse than the arms' plain means."""
    ratios = []
    for seed in range(8):
        table = shaped(20, 24, seed=seed).assign(Arm=lambda t: t["ID"] % 2)
        model = magma.Magma("matern32", covariance="learned").fit(table, group_col="Arm")
        means = table.groupby(["Input", "Arm"])["Output"].sem().unstack()
        welch = np.hypot(means[0], means[1])
        ratios.append(np.mean(model.difference(means.index, 1, 0).std / welch))
    assert 1.05 < np.mean(ratios) < 1.5


def test_effects_and_groups_are_not_mistaken_for_shapes():
    def described(table):
        table = table.assign(Dose=np.sin(7.0 * np.arange(len(table))), Arm=table["ID"] % 2)
        added = 5 * table["Dose"] + table["Arm"] * table["Input"]
        return table.assign(Output=table["Output"] + added)

    model = magma.Magma(covariance="learned")
    model.fit(described(TRAIN), covariate_cols="Dose", group_col="Arm")
    assert model.effects_["estimate"][0] == pytest.approx(5, abs=0.03)
    assert magma.evaluate(model, described(TEST), observed=0.6).mse < 0.15


def test_where_the_kernel_is_right_its_forecasts_are_kept():
    """The choice is a statistical test, so now and then it learns a little by chance."""
    changes = []
    for seed in range(10):
        table = magma.simulate(60, 12, random_state=seed).data
        plain = magma.Magma("eq").fit(table).predict(GRID, table[:6])
        learned = magma.Magma("eq", covariance="learned").fit(table).predict(GRID, table[:6])
        changes.append(np.abs((learned.mean - plain.mean) / plain.std).max())
    assert np.count_nonzero(changes) <= 2
    assert max(changes) < 0.15  # of a standard deviation


@pytest.mark.parametrize(
    "table", [shaped(1), shaped(5), shaped(30, 1), shaped(30).assign(Output=3.0)], ids=range(4)
)
def test_too_little_to_learn_from_keeps_the_kernel(table):
    assert not has_learned(magma.Magma("eq", covariance="learned").fit(table).kernel_)


def test_very_long_individuals_keep_the_kernel_with_a_warning():
    with pytest.warns(magma.DataWarning, match="individual 0 has 1,100 points, and the limit"):
        model = magma.Magma("matern32", covariance="learned").fit(shaped(6, 1100))
    assert not has_learned(model.kernel_)


def test_an_unknown_kind_of_covariance_is_refused():
    with pytest.raises(ValueError, match="covariance must be one of 'kernel', 'learned'"):
        magma.Magma(covariance="empirical").fit(TRAIN)


def test_threads_and_units_change_nothing():
    table = shaped(400, 30, kept=0.9)
    one, two = (magma.Magma("eq", covariance="learned", n_threads=n).fit(table) for n in (1, 2))
    assert one.kernel_ == two.kernel_
    scaled = table.assign(Input=table["Input"] * 1000, Output=table["Output"] / 50)
    other = magma.Magma("eq", covariance="learned").fit(scaled)
    np.testing.assert_allclose(other.kernel_(1000 * GRID) * 2500, one.kernel_(GRID), 0, 1e-4)


@pytest.mark.parametrize("hyperparameters", ["common", "scale"])
def test_dask_learns_the_same(hyperparameters):
    options = {"covariance": "learned", "hyperparameters": hyperparameters, "tol": 1e-5}
    local = magma.Magma("matern32", **options).fit(TRAIN)
    frame = dd.from_pandas(TRAIN, npartitions=3)
    spread = magma.distributed.fit(magma.Magma("matern32", **options), frame)
    np.testing.assert_allclose(
        spread.predict(GRID, TEST[:10]).mean, local.predict(GRID, TEST[:10]).mean, 0, 0.01
    )


def test_automagma_learns_in_each_member_and_saves_them(tmp_path):
    model = magma.AutoMagma().fit(TRAIN)
    assert all(has_learned(member.kernel_) for member in model.members_)
    assert magma.evaluate(model, TEST, observed=0.6).mse < 0.15
    model.save(tmp_path / "model.magma")
    loaded = magma.load(tmp_path / "model.magma")
    np.testing.assert_array_equal(
        loaded.predict(GRID, TEST[:10]).sample(3, 0), model.predict(GRID, TEST[:10]).sample(3, 0)
    )


def test_a_file_without_rows_warns_of_a_covariance_from_few_curves(tmp_path):
    model = magma.Magma("matern12", covariance="learned").fit(shaped(15, 30))
    with pytest.warns(magma.DataWarning, match="learned from only 15 curves"):
        model.save(tmp_path / "model.magma", include_data=False)


def test_a_lead_that_rests_on_one_individual_earns_less_weight():
    even = np.ones((1, 100))
    one_large = even.copy()
    one_large[0, 0] += 30
    assert blend_weights([even, 1.3 * even])[1] < 0.07
    assert blend_weights([even, one_large])[1] > 0.3


def test_principal_components_recover_planted_shapes_and_scores():
    random = np.random.default_rng(0)
    first, second = np.sign(GRID - 5.1), np.resize([1.0] * 3 + [-1.0] * 3, 24)
    scores = random.normal(size=(300, 2))
    y = scores @ [3 * first, second] + random.normal(0, 0.3, (300, 24))
    ids, inputs = np.arange(300).repeat(24), np.tile(GRID, 300)
    table = pd.DataFrame({"ID": ids, "Input": inputs, "Output": y.ravel()})
    found = magma.Magma(covariance="learned").fit(table).principal_components(GRID, n=2)
    np.testing.assert_allclose(found.shares, [0.9, 0.1], atol=0.04)
    for name, shape, truth in zip(("PC1", "PC2"), (3 * first, second), scores.T, strict=True):
        sign = np.sign(found.shapes[name] @ shape)
        assert sign * np.corrcoef(found.shapes[name], shape)[0, 1] > 0.95
        assert sign * np.corrcoef(found.scores[name], truth)[0, 1] > 0.97


@pytest.mark.parametrize("hyperparameters", ["common", "scale", "individual"])
def test_scores_and_shapes_add_up_to_each_individuals_curve(hyperparameters):
    model = magma.Magma(Matern32(), hyperparameters=hyperparameters).fit(curves(20, (2, 12)))
    at = np.linspace(0, 10, 6)
    found = model.principal_components(at, n=6)
    rebuilt = found.scores.iloc[:, 1:].to_numpy() @ found.shapes.iloc[:, 1:].to_numpy().T
    targets = {"ID": model.ids_.repeat(6), "Input": np.tile(at, 20)}
    expected = model.predict(targets).mean.reshape(20, 6) - model.mean_process(at).mean
    # A forecast averages over an individual's scale, and the scores take it at its estimate.
    np.testing.assert_allclose(rebuilt, expected, 0, 1e-6 if hyperparameters != "scale" else 0.05)
    assert found.shares.sum() == pytest.approx(1)


def test_components_beyond_the_rank_are_zero_and_bad_requests_are_refused():
    model = magma.Magma(Constant() + Linear()).fit(curves(20, (4, 12)))
    found = model.principal_components(GRID)
    assert found.shares[2] == 0
    assert not found.scores["PC3"].any()
    with pytest.raises(ValueError, match="3 components need as many inputs"):
        model.principal_components([1, 2])
    with pytest.raises(ValueError, match="n must be an integer from 1"):
        model.principal_components(GRID, n=0)


def test_the_picture_has_a_line_for_each_component():
    found = magma.Magma("eq").fit(TRAIN).principal_components(GRID[::-1], n=2)
    ax = magma.plot.principal_components(found)
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), found.shapes["PC2"][::-1])
    assert ax.lines[-1].get_label() == f"PC2: {found.shares[1]:.0%}"
    plt.close(ax.figure)
