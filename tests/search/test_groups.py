"""What the default does with groups: fixed differences among a few, and spreads of their own."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, covariance, inputs_of
from engine import start_on
from finite_differences import check_joint_gradient
from matplotlib.figure import Figure
from studies import Study
from tables import curves

import magma
from magma import Magma
from magma._fit.e_step import e_step
from magma._fit.em import Fit
from magma._model.parameters import Parameters
from magma._model.spreads import SpreadSpace
from magma._search.groups import group_start
from magma.kernels import EQ, Matern32

UNEQUAL = Study(40, effect="late", treated=0.25, spread=3)


def drawn(study, seed=0):
    return study.draw(np.random.default_rng(seed))


class Twin(Dense):
    """One dense Gaussian, with the sticks and the spreads that a model has chosen."""

    def __init__(self, model, train, arm_of):
        def own(name):
            spread = model.group_kernel_.spreads.get(arm_of[name], (0, 0, 0))
            between, noise, _ = np.exp(spread)
            kernel = model.kernel_.replace(variance=between * model.kernel_.variance)
            return kernel, noise * model.noise_variance_

        y = train["Output"]
        super().__init__(own, model.mean_kernel_, y.mean(), 100 * y.var(ddof=0))
        self.kernel, self.variance = model.group_kernel_, y.var(ddof=0)
        sizes = train.groupby("Drug")["ID"].nunique().to_numpy()
        weights = sizes * model._fitted.outputs.contrasts.precisions
        self.fractions = weights / weights.sum()

    def joint(self, table, noisy):
        x, arms = inputs_of(table), table["Drug"].to_numpy(int)
        (knots,), step_variance = self.kernel.sticks.knots, self.kernel.sticks.step_variance
        ramps = np.transpose([np.interp(x[:, 0], knots[k : k + 2], [0, 1]) for k in range(5)])
        stick = self.variance * (100 + step_variance * ramps @ ramps.T)
        centred = np.eye(2)[arms] - self.fractions
        departures = (arms[:, None] == arms) * covariance(self.kernel, x, x)
        return super().joint(table, noisy) + centred @ centred.T * stick + departures


def test_sticks_and_spreads_against_the_dense_gaussian(isa):
    train = drawn(UNEQUAL)
    new = drawn(UNEQUAL, 1).query("ID in (0, 39)").assign(ID=lambda t: t["ID"] + 100)
    model = Magma("matern32", "matern52").fit(train, group_col="Drug")
    assert list(model.group_kernel_.spreads) == [1]
    dense = Twin(model, train, pd.concat([train, new]).groupby("ID")["Drug"].first())
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(train), abs=1e-6)

    given = pd.concat([new, train[train["ID"] == 2][:3]])
    for name, arm in ((100, 1), (139, 0), (1, 1), (2, 1), (30, 0)):
        at = pd.DataFrame({"ID": name, "Input": [-1, 3, 8, 12], "Drug": arm})
        mean, matrix = dense.forecast(train, given, at)
        forecast = model.predict(at, given[given["ID"] == name])
        np.testing.assert_allclose(forecast.mean, mean, 0, 1e-6)
        np.testing.assert_allclose(forecast.cov(), matrix, 0, 1e-6)

    both = pd.DataFrame({"ID": None, "Input": [3, 8, 3, 8], "Drug": [1, 1, 0, 0]})
    mean, matrix = dense.condition(train, both)
    contrast, gap = np.hstack([np.eye(2), -np.eye(2)]), model.difference([3, 8], 1, 0)
    np.testing.assert_allclose(gap.mean, contrast @ mean, 0, 1e-6)
    np.testing.assert_allclose(gap.cov(), contrast @ matrix @ contrast.T, 0, 1e-6)


def test_the_gradient_with_spreads(isa):
    passes, start = start_on(curves(12), Matern32(), EQ())
    grouped = group_start(Fit.at(e_step(passes, start)), passes, np.arange(12) % 3).state
    weak = start.space.with_weak_prior({"variance": (0.5, 1.0)})
    spreads = Parameters.given(SpreadSpace(weak, {0: 0.3, 2: 0.3}), grouped.parameters.mean_space)
    check_joint_gradient(grouped.passes, spreads)


@pytest.mark.parametrize("effect", ["growing", "late", "one visit"])
@pytest.mark.parametrize("kernel", ["auto", "eq"])
def test_on_visits_a_difference_is_that_of_the_arms_means(effect, kernel):
    table = drawn(Study(12, effect=effect, times="uneven visits"))
    means = table.pivot_table("Output", "Input", "Drug")
    gap = Magma(kernel).fit(table, group_col="Drug").difference(means.index, 1, 0)
    np.testing.assert_allclose(gap.mean, means[1] - means[0], 0, 0.15)


def test_a_small_noisy_arms_effect_at_one_visit_is_not_smoothed_away():
    study, errors = Study(40, "AR(1)", "one visit", treated=0.25, spread=2), []
    for seed in range(10):
        table = drawn(study, seed)
        means = table[table["Input"] == 6].groupby("Drug")["Output"].mean()
        gap = Magma().fit(table, group_col="Drug").difference([6], 1, 0)
        errors.append(gap.mean[0] - (means[1] - means[0]))
    assert abs(np.mean(errors)) < 0.04 * study.full_effect


def test_many_groups_borrow_from_each_other():
    table = drawn(Study(60)).assign(Site=lambda t: t["ID"] % 20)
    model = Magma().fit(table, group_col="Site")
    curves = [model.mean_process([4], site).mean[0] for site in model.groups_]
    assert np.std(curves) < 0.6 * table[table["Input"] == 4].groupby("Site")["Output"].mean().std()


def test_a_groups_spread_is_recovered_reported_and_passed_back(tmp_path):
    table = drawn(Study(300, treated=0.3, spread=2))
    Magma().fit(table, group_col="Drug").save(tmp_path / "model")
    model = magma.load(tmp_path / "model")
    at = pd.DataFrame({"ID": [0, 299], "Input": 4})
    wide, narrow = model.predict(at).std
    assert wide / narrow == pytest.approx(2, rel=0.15)
    assert "Groups with a spread of their own" in model.summary()
    np.testing.assert_allclose(
        model.residuals().groupby("Drug")["z"].std().to_numpy(), 1, atol=0.05
    )

    held = {"noise_variance": model.noise_variance_, "group_kernel": model.group_kernel_}
    again = Magma(model.kernel_, model.mean_kernel_, optimize=False, **held)
    again.fit(table, group_col="Drug").save(tmp_path / "again")
    again = magma.load(tmp_path / "again").fit(table, group_col="Drug")
    assert again.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(again.predict(at).std, [wide, narrow], 1e-6)


@pytest.mark.parametrize(
    ("outputs", "settings"),
    [
        ("binary", {"likelihood": "bernoulli"}),
        ("poisson", {"likelihood": "poisson"}),
        ("log-normal", {"transform": "log"}),
        ("log-normal", {"transform": 0.0, "hyperparameters": "scale"}),
    ],
    ids=str,
)
def test_averages_are_those_of_the_population(outputs, settings):
    study = Study(400, outputs=outputs, n_covariates=1)
    model = Magma(**settings).fit(drawn(study), group_col="Drug", covariate_cols="w0")
    gap = model.difference([10], 1, 0, average=True)
    assert (
        abs(gap.mean[0] - (study.average_curve(10, 1) - study.average_curve(10, 0))) < 2.5 * gap.std
    )
    assert gap.cov()[0, 0] == pytest.approx(gap.var[0])

    strangers = {"ID": [999, 998], "Input": [10, 10], "Drug": [1, 0], "w0": [0.5, 0.5]}
    with pytest.warns(magma.DataWarning, match="no rows"):
        on, off = model.predict(strangers).mean
    at_one_value = model.difference({"Input": [10], "w0": [0.5]}, 1, 0, average=True)
    assert at_one_value.mean[0] == pytest.approx(on - off, rel=0.01)


def test_without_its_rows_a_model_cannot_average_over_their_covariates(tmp_path):
    table = drawn(Study(40, outputs="poisson", n_covariates=1))
    model = Magma(likelihood="poisson").fit(table, group_col="Drug", covariate_cols="w0")
    model.save(tmp_path / "model", include_data=False)
    with pytest.raises(magma.DataError, match="'w0', but this model does not hold its rows"):
        magma.load(tmp_path / "model").difference([4], 1, 0, average=True)


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"Dose": lambda t: 50 * t["Drug"]}, "'Dose'"),
        ({"A": lambda t: t["w0"], "B": lambda t: t["Drug"] - t["w0"]}, "'A' and 'B'"),
    ],
)
def test_a_covariate_that_the_groups_determine_is_named(columns, named):
    table = drawn(Study(20, n_covariates=2)).assign(**columns)
    with pytest.warns(magma.DataWarning, match=f"the groups of 'Drug' determine {named}, which"):
        Magma("eq").fit(table, group_col="Drug", covariate_cols=[*columns, "w1"])


@pytest.mark.parametrize(("individual", "arm"), [(0, 1), (19, 0)])
def test_a_forecasts_picture_has_its_own_groups_curve(individual, arm):
    model = Magma("eq").fit(drawn(Study(20)), group_col="Drug")
    forecast = model.predict({"ID": [0, 0, 19, 19], "Input": [0, 10, 0, 10]})
    ax = magma.plot.forecast(forecast, model=model, id=individual, ax=Figure().subplots())
    (dashed,) = (line for line in ax.lines if line.get_linestyle() == "--")
    assert dashed.get_label() == f"mean of Drug {arm}"
    assert dashed.get_ydata()[-1] == pytest.approx(model.mean_process([10], arm).mean[0])
