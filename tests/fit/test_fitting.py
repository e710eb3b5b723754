"""Fits: monotone, at the best maximum, free of units, and the same on every run."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from many_starts import best_of_many_starts, fixed_fit_loss
from scipy.optimize import minimize
from shapes import study
from tables import Cauchy, curves, every_case

import magma
from magma import _core
from magma.kernels import EQ, Constant, Matern32, Periodic, RationalQuadratic

MODELS = {
    "eq": lambda: magma.Magma(EQ()),
    "auto": lambda: magma.Magma(),
    "individual": lambda: magma.Magma(EQ(), hyperparameters="individual"),
    "clusters": lambda: magma.MagmaClust(2, Matern32()),
}


def two_groups(*arguments, **settings):
    table = curves(*arguments, **settings)
    return table.assign(Output=table["Output"] + 9 * (table["ID"] % 2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_the_best_maximum_is_reached(seed):
    """Each of the seven shapes with each kernel. bench/maxima.py runs hundreds."""
    table, kernel = study(seed), ["eq", "matern12"][seed % 2]
    table = table[table["ID"] <= table["ID"].iloc[:200].max()]  # few enough for the dense Gaussian
    model = magma.Magma(kernel).fit(table)
    assert model.converged_
    assert model.log_likelihood_ > best_of_many_starts(model, table, 4) - 0.5


@pytest.mark.parametrize("n_individuals", [1, 8])
def test_scipy_finds_nothing_better_on_the_dense_likelihood(n_individuals):
    table = curves(n_individuals, (10, 14), seed=2)
    model = magma.Magma(Matern32(), prior_mean=20, tol=1e-4).fit(table)

    def loss(logs):
        a, b, noise, c, d = np.exp(logs)
        return -Dense(lambda _: (Matern32(a, b), noise), EQ(c, d), 20.0).log_likelihood(table)

    starts = np.random.default_rng(0).normal(0, 1, (4, 5))
    best = min(minimize(loss, start, bounds=[(-8, 7)] * 5).fun for start in starts)
    assert model.log_likelihood_ > -best - 0.01


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("stretch", "origin", "gain", "offset"),
    [(60, 1.7e9, 1, 0), (1e-6, 0, 1e-9, 0), (1, -40, -1e6, 1e9)],
)
@pytest.mark.filterwarnings("ignore:.*fallen back to its prior level")
def test_units_change_nothing(name, stretch, origin, gain, offset):
    train, (given, at) = two_groups(30, grid=None), every_case()

    def convert(table):
        table = table.assign(Input=origin + stretch * table["Input"])
        return table.assign(Output=offset + gain * table["Output"]) if "Output" in table else table

    plain = MODELS[name]().fit(train).predict(at, given)
    other = MODELS[name]().fit(convert(train)).predict(convert(at), convert(given))
    assert np.abs(((other.mean - offset) / gain - plain.mean) / plain.std).max() < 1e-3
    np.testing.assert_allclose(other.std / abs(gain), plain.std, rtol=1e-3)


def test_units_and_ids_change_nothing_where_there_is_a_subsample():
    train, at = curves(500, (8, 20)), np.linspace(-1, 11, 7)
    plain = magma.Magma().fit(train).predict(at)
    other = train.assign(
        ID="s" + train["ID"].astype(str), Input=train["Input"] * 7, Output=train["Output"] / 3
    )
    forecast = magma.Magma().fit(other).predict(7 * at)
    assert np.abs((3 * forecast.mean - plain.mean) / plain.std).max() < 1e-3


@pytest.mark.parametrize("name", MODELS)
def test_the_same_bits_for_any_row_order_and_any_threads(name, threads_at_work):
    train, at = two_groups(2500, (15, 45), grid=None), np.linspace(0, 10, 200)
    one = MODELS[name]().set_params(n_threads=1).fit(train)
    alone = one.predict(at, train[:9000]).var
    assert threads_at_work() == {"pool": 0, "score": 0, "condition": 0}
    two = MODELS[name]().set_params(n_threads=2).fit(train.sample(frac=1, random_state=0))
    np.testing.assert_array_equal(two.predict(at, train[:9000]).var, alone)
    assert one.history_ == two.history_
    assert min(threads_at_work().values()) >= 1
    assert max(threads_at_work().values()) == 2


def test_parameters_are_recovered():
    data, truth = magma.simulate(3000, 15, grid="continuous", random_state=4)
    model, true = magma.Magma(EQ()).fit(data), truth.individuals.iloc[0]
    assert model.kernel_.variance == pytest.approx(true["variance"], rel=0.05)
    assert model.kernel_.lengthscale == pytest.approx(true["lengthscale"], rel=0.02)
    assert model.noise_variance_ == pytest.approx(true["noise_variance"], rel=0.03)


@pytest.mark.slow
def test_large_data_reach_the_maximum_of_all_the_rows():
    data = magma.simulate(6000, 15, grid="continuous", random_state=4).data
    model = magma.Magma(EQ()).fit(data)
    values = [v for k in (model.kernel_, model.mean_kernel_) for v in (k.variance, k.lengthscale)]
    start = np.log([*values, model.noise_variance_])
    best = minimize(fixed_fit_loss(model, data), start, jac=True, options={"maxiter": 3})
    assert model.log_likelihood_ > -best.fun - 0.02


def test_a_seasonal_mean_is_found_in_continuous_inputs():
    table = curves(400, (4, 8), grid=None)
    table["Output"] += 2 * np.sin(2 * np.pi * 3 * table["Input"])
    model = magma.Magma(EQ()).fit(table)
    assert model.mean_kernel_.lengthscale < 0.3
    assert model.noise_variance_ == pytest.approx(0.16, rel=0.2)


@pytest.mark.parametrize("shared", [False, True])
def test_an_unknown_period_is_found(shared):
    table = curves(40, (15, 25), grid=None)
    table["Output"] += 2 * np.sin(2 * np.pi * table["Input"] / 1.3 + table["ID"] * (not shared))
    kernels = (EQ(), EQ() + Periodic()) if shared else (EQ() + Periodic(), EQ())
    model = magma.Magma(*kernels).fit(table)
    cycles = (model.mean_kernel_ if shared else model.kernel_).right.period / 1.3
    assert cycles == pytest.approx(round(cycles), rel=0.01)  # a multiple describes it too
    assert model.noise_variance_ < 0.25


def test_fixed_values_and_the_arguments_stay():
    kernel = Matern32(lengthscale=2.5, fixed="lengthscale") * Periodic(period=4, fixed="period")
    model = magma.Magma(kernel, EQ(7, 3, fixed=("variance", "lengthscale"))).fit(curves())
    assert (model.kernel_.left.lengthscale, model.kernel_.right.period) == (2.5, 4)
    assert model.kernel_.right.variance == 1  # only the product of the variances can be learned
    assert model.mean_kernel_ == model.mean_kernel
    assert model.kernel is kernel


def test_a_users_own_kernel_fits_like_its_twin():
    table = curves(10, (6, 10))
    own = magma.Magma(Cauchy(), Cauchy()).fit(table)
    twin = RationalQuadratic(alpha=1, fixed="alpha")
    assert own.log_likelihood_ == pytest.approx(
        magma.Magma(twin, twin).fit(table).log_likelihood_, abs=0.01
    )


def test_each_input_gets_a_length_scale_in_its_own_unit():
    table = curves(25, (8, 12), n_dims=2, grid=9)
    plain = magma.Magma(EQ()).fit(table, input_col=["Input", "Input2"])
    table["Input2"] *= 1000
    other = magma.Magma(EQ()).fit(table, input_col=["Input", "Input2"])
    np.testing.assert_allclose(
        other.kernel_.lengthscale, np.multiply(plain.kernel_.lengthscale, [1, 1000]), 1e-4
    )
    assert other.predict([[1, 2000], [3, 4000]]).inputs.shape == (2, 2)


def test_restarts_are_reproducible_and_never_worse():
    table = study(3)
    fits = [magma.Magma(EQ(), n_restarts=n, random_state=5).fit(table) for n in (0, 4, 4)]
    assert fits[1].history_ == fits[2].history_
    assert fits[1].log_likelihood_ >= fits[0].log_likelihood_ - 1e-9


def test_capped_nodes_fit_by_the_bound():
    table = curves(30, (8, 12), grid=None)
    with pytest.warns(magma.ApproximationWarning):
        capped = magma.Magma(EQ(), Matern32(), max_nodes=25).fit(table)
    exact = magma.Magma(EQ(), Matern32()).fit(table)
    assert 0 < exact.log_likelihood_ - capped.log_likelihood_ < 1
    assert 0 < capped.approximation_error_ < 0.05
    at = np.linspace(0, 10, 9)
    np.testing.assert_allclose(
        capped.predict(at, table).mean, exact.predict(at, table).mean, atol=0.1
    )


AWKWARD = {
    "one row": lambda t: t.head(1),
    "one individual": lambda t: t[t["ID"] == 0],
    "one point each": lambda t: t.groupby("ID").head(1),
    "one input": lambda t: t.assign(Input=3.0),
    "every row twice": lambda t: pd.concat([t, t]),
    "constant": lambda t: t.assign(Output=7.1),
    "zero": lambda t: t.assign(Output=0),
    "a line without noise": lambda t: t.assign(Output=2 * t["Input"]),
    "levels without noise": lambda t: t.assign(Output=np.sin(t["Input"]) + t["ID"]),
    "float32 and integers": lambda t: t.astype({"Input": "int16", "Output": "float32"}),
    "a far input": lambda t: t.assign(Input=t["Input"].where(t.index != 5, 1e7)),
    "a wild output": lambda t: t.assign(Output=t["Output"].where(t.index != 5, 1e9)),
}

# Without noise, rows at a repeated input look entered twice.
DOUBTFUL = ("every row twice", "a line without noise", "levels without noise", "a wild output")


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"kernel": EQ(), "transform": "auto"},
        {"kernel": EQ(), "hyperparameters": "individual"},
        {"kernel": EQ(), "hyperparameters": "individual", "shrinkage": False, "max_iter": 500},
    ],
    ids=["default", "transform", "individual", "paper"],
)
def test_awkward_data_just_work(name, settings):
    table = AWKWARD[name](curves(10, (6, 12)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = magma.Magma(**settings).fit(table)
    expected = "gross outlier" if "wild" in name else "exact duplicates"
    assert [w for w in caught if expected not in str(w.message) or name not in DOUBTFUL] == []
    for given in (None, table, table.assign(ID=table["ID"] + 50)):
        forecast = model.predict(table if given is None else given, given)
        assert np.isfinite([forecast.mean, *forecast.interval()]).all()
        assert (forecast.var > 0).all()
        if name in ("constant", "zero", "a line without noise", "levels without noise"):
            np.testing.assert_allclose(forecast.mean, table["Output"], atol=0.01)


def test_a_mean_kernel_of_zero_leaves_the_prior_mean():
    model = magma.Magma(EQ(), Constant(0), prior_mean=20).fit(curves())
    process = model.mean_process([0, 5])
    assert (process.mean.tolist(), process.var.tolist()) == ([20, 20], [0, 0])


def test_a_prior_mean_too_far_for_double_precision_is_refused():
    table = curves()
    with pytest.raises(magma.DataError, match="rounding error would swamp"):
        magma.Magma(EQ(), prior_mean=0).fit(table.assign(Output=table["Output"] + 1e9))
    with pytest.warns(RuntimeWarning, match="rounding error reaches"):
        magma.Magma(EQ(), prior_mean=0).fit(table.assign(Output=table["Output"] + 4e6))


def test_sums_over_bins_are_those_of_each_individuals_totals():
    random, counts = np.random.default_rng(0), np.array([5, 0, 30, 1])
    owner, alpha, weights = np.arange(4).repeat(counts), random.normal(size=36), random.random(4)
    x = np.concatenate([np.sort(random.uniform(1, 7, count)) for count in counts])
    panel = SimpleNamespace(x=x[:, None], starts=counts.cumsum() - counts, counts=counts)
    found = _core.sums_over_bins(panel, 0, 2.0, 4.0, 4, alpha, weights)
    for octave in range(5):
        bins = np.clip((x - 2) / 4 * 2**octave, 0, 2**octave - 1).astype(int)
        totals = np.zeros((4, 2**octave))
        np.add.at(totals, (owner, bins), alpha)
        slopes, variances = weights @ totals, (totals**2).sum(axis=0)
        expected = [slopes @ slopes, variances.sum(), variances @ variances]
        np.testing.assert_allclose(found[octave], expected, rtol=1e-12)


@pytest.mark.parametrize("seed", [314, 321, 363])
def test_a_flat_mean_needs_few_nodes(seed):
    model = magma.Magma("eq").fit(study(seed))
    assert model.mean_kernel_.variance < 1e-4 * model.noise_variance_
    assert model.n_nodes_ < 150


@pytest.mark.parametrize("n_individuals", [150, 4000])
def test_what_the_gradient_leaves_out_of_the_means_covariance_costs_little(n_individuals):
    table = curves(n_individuals, (6, 12), grid=None)
    exact = magma.Magma("eq", tol=1e-6).fit(table)
    assert magma.Magma("eq").fit(table).log_likelihood_ > exact.log_likelihood_ - 0.02


def test_a_power_is_found_where_the_smooth_form_wins_with_a_rough_mean():
    table = magma.simulate(10300, 10, variance=1, noise_variance=0.5, random_state=0).data
    table["Output"] = np.exp(0.25 * (table["Output"] - table["Output"].mean()))
    model = magma.Magma(transform="auto").fit(table[table["ID"] <= 300])
    assert isinstance(model.kernel_, EQ)
    assert not isinstance(model.mean_kernel_, EQ)
    assert model.power_ == pytest.approx(0, abs=0.05)
