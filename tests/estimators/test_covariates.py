"""Covariates and groups: against the dense Gaussian, and on their way in and out."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dense import Dense, covariance, inputs_of
from engine import panel_of, start_on
from finite_differences import check_joint_gradient
from reference_data import reference_path
from tables import ARMS, ROLES, curves, described, every_case

import magma
from magma import DataError, Magma
from magma._fit.e_step import e_step
from magma._fit.em import Fit
from magma._search.groups import group_start
from magma.kernels import EQ, Constant, Interpolated, Matern12, Matern32

pytestmark = pytest.mark.filterwarnings("ignore:there is no group 'never seen'")

HELD = {"noise_variance": 0.2, "optimize": False}
MEANS = {
    "polynomials": (EQ(9, 2), EQ(1, 3) + Constant(0.5), None),
    "a grid": (Matern12(9, 4), Matern32(1, 2), 11),
    "knots": (Interpolated(Matern32(9, 3), np.linspace(1, 9, 7)), Matern12(1, 3), 21),
}


class Twin(Dense):
    """With the priors that the model gives the level and the effects."""

    def __init__(self, model, train):
        y = train["Output"]
        own = lambda _: (model.kernel_, model.noise_variance_)  # noqa: E731
        super().__init__(own, model.mean_kernel_, y.mean(), 100 * y.var(ddof=0))
        self.model, raw = model, self.columns(train)
        self.centres, self.priors = raw.mean(axis=0), 100 * y.var(ddof=0) / raw.var(axis=0)

    @staticmethod
    def columns(table):
        return np.column_stack([table["Dose"], table["Sex"] == "M"])

    def joint(self, table, noisy):
        centred, arms = self.columns(table) - self.centres, table["Arm"].to_numpy(object)
        kernel, x = self.model.group_kernel_, inputs_of(table)
        if isinstance(self.mean_kernel, Interpolated):
            kernel = self.mean_kernel.replace(knots=self.mean_kernel.knots)._with_parts(kernel)
        same = (arms[:, None] == arms) & (arms != "common")
        departures = 0 if kernel is None else same * covariance(kernel, x, x)
        return super().joint(table, noisy) + centred * self.priors @ centred.T + departures


def assert_forecast(forecast, mean, matrix):
    np.testing.assert_allclose(forecast.mean, mean, 0, 1e-6)
    np.testing.assert_allclose(forecast.var, matrix.diagonal(), 0, 1e-6)
    np.testing.assert_allclose(forecast.cov(), matrix, 0, 1e-6)


@pytest.mark.parametrize("length", [14, 60], ids=["dense", "state space"])
@pytest.mark.parametrize("mean", MEANS)
def test_against_the_dense_gaussian(isa, mean, length):
    mean_kernel, group_kernel, grid = MEANS[mean]
    train = described(curves(9, (1, length), grid=grid))
    given, at = map(described, every_case())
    model = Magma(Matern32(2, 1.5), mean_kernel, group_kernel=group_kernel, **HELD)
    dense = Twin(model.fit(train, **ROLES), train)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(train), abs=1e-6)
    forecast = model.predict(at, given)
    for name, rows in at.groupby("ID"):
        assert_forecast(forecast.select(name), *dense.forecast(train, given, rows))

    inputs = pd.DataFrame({"Input": [-2, 0, 3.3, 10, 13], "Dose": 100.5, "Sex": "M", "ID": None})
    for arm in ("low", "never seen", None):
        expected = dense.condition(train, inputs.assign(Arm=arm or "common"))
        assert_forecast(model.mean_process(inputs.drop(columns="ID"), arm), *expected)
    mean, matrix = dense.condition(train, pd.concat([inputs.assign(Arm=a) for a in ARMS[:2]]))
    contrast = np.hstack([np.eye(5), -np.eye(5)])
    gap = model.difference(inputs["Input"], "low", "high")
    assert_forecast(gap, contrast @ mean, contrast @ matrix @ contrast.T)

    pulls = (dense.columns(train) - dense.centres) * dense.priors
    solved = np.linalg.solve(dense.joint(train, np.ones(len(train))), pulls)
    effects = model.effects_
    np.testing.assert_allclose(
        effects["estimate"], (train["Output"] - dense.prior_mean) @ solved, 0, 1e-6
    )
    np.testing.assert_allclose(
        effects["std_error"] ** 2, dense.priors - (pulls * solved).sum(axis=0), 0, 1e-6
    )


@pytest.mark.parametrize("mean", MEANS)
def test_the_gradient_with_groups(isa, mean):
    mean_kernel, _, grid = MEANS[mean]
    table = curves(grid=grid)
    passes, start = start_on(table, Matern32(), mean_kernel)
    groups = panel_of(table).ids.values % 3
    state = group_start(Fit.at(e_step(passes, start)), passes, groups).state
    check_joint_gradient(state.passes, state.parameters)


def test_residuals_updates_and_saved_models(tmp_path):
    table, later = described(curves(12)), described(curves(3, seed=1, first_id=100))
    later = pd.concat([later, described(curves(1, seed=2, first_id=4))])
    whole = pd.concat([table, later], ignore_index=True)
    model = Magma(Matern32(2, 1.5), EQ(9, 2), group_kernel=EQ(1, 3), **HELD).fit(table, **ROLES)
    model.update(later).save(tmp_path / "model")
    model = magma.load(tmp_path / "model")
    assert model.groups_ == ["high", "low", "none", "new"]
    dense, rows = Twin(model, table), model.residuals()
    dense.prior_mean, dense.level_variance = (
        whole["Output"].mean(),
        100 * whole["Output"].var(ddof=0),
    )
    dense.priors *= whole["Output"].var(ddof=0) / table["Output"].var(ddof=0)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(whole), abs=1e-6)
    precision = np.linalg.inv(dense.joint(rows, np.ones(len(rows))))
    z = precision @ (rows["Output"] - dense.prior_mean) / np.sqrt(precision.diagonal())
    np.testing.assert_allclose(rows["z"], z, 0, 1e-6)


def test_orthodont_agrees_with_lme4():
    table = pd.read_csv(reference_path("panels/orthodont.csv.gz"))
    model = Magma(Constant(), Constant(0.0)).fit(table, covariate_cols=["Input", "Sex"])
    assert model.effects_["term"].tolist() == ["Input", "Sex[Male]"]
    np.testing.assert_allclose(model.effects_["estimate"], [0.6602, 2.3210], 0.01)
    np.testing.assert_allclose(model.effects_["std_error"], [0.0616, 0.7614], 0.01)
    model.set_params(tol=1e-6).fit(table, covariate_cols=["Input", "Sex"])
    np.testing.assert_allclose(
        [model.kernel_.variance, model.noise_variance_], [3.267, 2.049], 0.01
    )
    assert "Sex[Male]" in model.summary()


@pytest.fixture(scope="module")
def table():
    return described(curves(18, (4, 10)))


@pytest.fixture(scope="module")
def model(table):
    return Magma("eq", "eq").fit(table, **ROLES)


@pytest.mark.parametrize(
    "estimator",
    [
        Magma(),
        Magma("eq", hyperparameters="scale"),
        Magma("eq", transform="log"),
        Magma("eq", hyperparameters="individual"),
        magma.AutoMagma(),
    ],
    ids=repr,
)
def test_effects_and_gaps_are_recovered(estimator):
    model = estimator.fit(described(curves(60, (4, 10))), **ROLES)
    gap = model.difference([2, 8], "none", "low")
    np.testing.assert_array_less(np.abs(gap.mean - [1.2, 4.8]), 3 * gap.std)
    assert gap.interval()[0][1] > 0
    if getattr(model, "transform", None) is None:
        effects = model.effects_
        np.testing.assert_array_less(np.abs(effects["estimate"] - [1, 2]), 3 * effects["std_error"])


def test_each_cluster_has_effects_of_its_own():
    table = described(curves(60, (4, 10)))
    is_high = table["ID"] < 20
    table["Output"] += is_high * (20 + 2 * (table["Dose"] - 100))
    model = magma.MagmaClust(2, "eq").fit(table, covariate_cols=["Dose", "Sex"])
    assert model.labels_.tolist() == [1] * 20 + [0] * 40
    effects = model.effects_
    assert effects["cluster"].tolist() == [0, 0, 1, 1]
    errors = np.abs(effects["estimate"] - [1, 2, 3, 2])
    np.testing.assert_array_less(errors, 3 * effects["std_error"])


def test_what_at_lacks_is_taken_from_the_individuals_rows(model, table):
    given, at = map(described, every_case())
    at = at[at["ID"] != 999]
    full = model.predict(at, given).mean
    np.testing.assert_array_equal(model.predict(at.drop(columns=["Sex", "Arm"]), given).mean, full)
    with pytest.raises(DataError, match="needs the column 'Dose', which changes"):
        model.predict(at.drop(columns="Dose"), given)
    with pytest.raises(DataError, match="'Sex', since individual 999 has no rows"):
        model.predict({"ID": [999], "Input": [1], "Dose": [100]})
    with pytest.raises(DataError, match="individual 0 has another 'Arm'"):
        model.predict(at[at["ID"] == 0].assign(Arm="high"))


def test_an_unseen_group_has_the_common_curve_and_a_wider_interval(model):
    with pytest.warns(magma.DataWarning, match="no group 'placebo' among 'high', 'low', 'none'"):
        common, unseen = model.mean_process([2, 5]), model.mean_process([2, 5], "placebo")
    np.testing.assert_allclose(unseen.mean, common.mean)
    assert (unseen.std > common.std).all()
    with pytest.warns(magma.DataWarning, match="'Low' is taken as new, though there is 'low'"):
        model.predict({"Input": [2], "Arm": ["Low"]})
    with pytest.raises(DataError, match="no group 'placebo': 'Arm' has 'high', 'low', 'none'"):
        model.difference([2], "low", "placebo")


def test_units_and_the_kind_of_table_change_nothing(model, table, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    for data in (pl.from_pandas(table), tmp_path / "table.csv"):
        effects = Magma("eq").fit(data, **ROLES).effects_
        np.testing.assert_allclose(effects["estimate"], model.effects_["estimate"], 1e-4)
    other = table.assign(
        Dose=1e9 + 1000 * table["Dose"], Sex=pd.Categorical(table["Sex"], ["M", "F"])
    )
    effects = Magma("eq").fit(other, **ROLES).effects_
    assert effects["term"].tolist() == ["Dose", "Sex[F]"]
    np.testing.assert_allclose(effects["estimate"] * [1000, -1], model.effects_["estimate"], 1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="Sex"), "no column 'Sex'"),
        (
            lambda t: t.assign(Dose=t["Dose"].mask(t.index == 3)),
            "'Dose' is missing in 1 rows.*row 3",
        ),
        (lambda t: t.assign(Sex=t["Sex"].mask(t.index == 3)), "'Sex' is missing"),
        (lambda t: t.assign(Arm=t["Arm"].mask(t.index == 3)), "group 'Arm' is missing"),
        (
            lambda t: t.assign(Dose=t["Dose"].mask(t.index == 3, np.inf)),
            "'Dose' holds inf in row 3",
        ),
        (
            lambda t: t.assign(Dose=t["Dose"].astype(str).mask(t.index == 3, "high")),
            "'Dose'.*'high'",
        ),
        (lambda t: t.assign(Dose=0.1), "'Dose' is the same in every row"),
        (lambda t: t.assign(Sex="F"), "'Sex' is 'F' in every row"),
        (lambda t: t.assign(Dose=3 - (t["Sex"] == "M")), r"'Sex\[M\]' is collinear with 'Dose'"),
        (lambda t: t.assign(Arm=t["Arm"].mask(t.index == 1, "x")), "individual 0 has both .*'x'"),
    ],
)
def test_bad_columns_are_named(table, change, message):
    with pytest.raises(DataError, match=message):
        Magma("eq").fit(change(table), **ROLES)


def test_an_unknown_level_and_a_change_of_group_are_named(model, table):
    with pytest.raises(DataError, match=r"'Sex' holds 'X' in row 0, but .* levels 'F', 'M'"):
        model.predict(table.assign(Sex="X"))
    with pytest.raises(DataError, match="individual 0 is in another group"):
        model.update(table[:1].assign(Arm="high"))


def test_cross_validation_carries_the_columns(table):
    plain, full = (magma.cross_validate(Magma("eq"), table, **roles).mse for roles in ({}, ROLES))
    assert full < plain


@pytest.mark.parametrize(
    ("estimator", "roles", "message"),
    [
        (magma.MagmaClust(2), {"group_col": "Arm"}, "MagmaClust cannot be combined with group_col"),
        (magma.MagmaClust(2), {"exposure_col": "Dose"}, "^MagmaClust .* exposure_col"),
        (
            Magma(likelihood="student", hyperparameters="scale"),
            {},
            "'scale' .* likelihood='student'",
        ),
        (Magma(likelihood="poisson", transform="log"), {}, "transform='log' .* likelihood"),
        (Magma(), {"exposure_col": "Dose"}, "likelihood='gaussian' .* exposure_col"),
        (Magma(group_kernel="eq"), {}, "group_kernel needs groups"),
    ],
)
def test_a_combination_that_is_not_supported_is_refused_by_name(table, estimator, roles, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(table, **roles)


def test_a_mean_curve_reads_its_group_from_a_table_too(model):
    at = {"Input": [2, 5], "Arm": ["low", "low"]}
    np.testing.assert_array_equal(
        model.mean_process(at).mean, model.mean_process([2, 5], "low").mean
    )
    with pytest.raises(DataError, match="several values of 'Arm'"):
        model.mean_process(at | {"Arm": ["low", "high"]})
    with pytest.raises(DataError, match="no column 'Dose'"):
        model.mean_process(at | {"dose": [1, 2]})


def test_each_fold_has_every_arm_and_errors_have_the_users_rows():
    table = described(curves(24, (5, 8)))  # the arms go round in threes, as the folds would
    result = magma.cross_validate(Magma("eq"), table, **ROLES)
    assert [part.model.groups_ for part in result.parts] == [["high", "low", "none"]] * 3
    table = table[::-1].assign(Dose=lambda t: t["Dose"].mask(np.arange(len(t)) == 4))
    with pytest.raises(DataError, match="the first being row 4:"):
        magma.cross_validate(Magma("eq"), table, **ROLES)


def test_levels_keep_their_order_are_saved_and_are_doubted(tmp_path):
    table = described(curves(24, (5, 8)))
    ordered = pa.Table.from_pandas(table.assign(Sex=pd.Categorical(table["Sex"], ["M", "F"])))
    assert Magma("eq").fit(ordered, covariate_cols="Sex").effects_["term"].to_pylist() == ["Sex[F]"]
    bands = table.assign(Band=pd.cut(table["ID"], 3))
    model = Magma("eq").fit(bands, group_col="Band")
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(
        magma.load(tmp_path / "model").predict(bands).mean, model.predict(bands).mean
    )
    with pytest.warns(magma.DataWarning, match="'Sex' holds both 'M' and 'm'"):
        Magma("eq").fit(table.assign(Sex=table["Sex"].mask(table["ID"] == 3, "m")), **ROLES)


def test_intervals_for_a_difference_cover_the_truth():
    at, covered = np.linspace(0.5, 9.5, 7), []
    for seed in range(100):
        table = curves(40, (5, 7), grid=None, seed=seed)
        table = table.assign(Arm=table["ID"] % 2)
        table["Output"] += 0.15 * table["Input"] * table["Arm"]
        lower, upper = Magma("eq").fit(table, group_col="Arm").difference(at, 1, 0).interval()
        covered.append(np.mean((lower <= 0.15 * at) & (0.15 * at <= upper)))
    assert np.mean(covered) >= 0.92
