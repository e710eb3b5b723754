"""The learned covariance against plain NumPy: its sum, its kernel, and its forecasts."""

import numpy as np
import pytest
from dense import Dense, assert_equals_dense, covariance
from engine import panel_of
from tables import Cauchy, adaptive_kernel, curves, every_case, shaped

import magma
from magma import _core
from magma._passes.folds import N_FOLDS, Folds
from magma._passes.learning import Learner
from magma._passes.workers import Workers
from magma._search.train import converged
from magma.kernels import EQ, Constant, Linear, Matern12, Matern32
from magma.kernels._compiled import CompiledKernel
from magma.kernels._learned import Learned, has_learned, without_learned

KERNEL = Matern32(3, 1.5) + Constant(1)
HELD = {"mean_kernel": EQ(9, 3), "noise_variance": 0.3, "optimize": False}


def learned(table, kernel=KERNEL, **roles):
    model = magma.Magma(kernel, covariance="learned", **HELD).fit(table, **roles)
    assert has_learned(model.kernel_)
    return model


@pytest.mark.parametrize("recursive", [False, True])
def test_the_sum_over_individuals(isa, recursive):
    random = np.random.default_rng(0)
    panel = panel_of(curves(13, (1, 20)))
    features, residuals = random.normal(size=(2, len(panel.x), 5))
    panel = panel.changed(covariates=residuals[:, :4].copy(), residuals=residuals[:, 4].copy())
    panel = panel.in_pass_order()
    weights = random.uniform(0.5, 2, len(panel))
    compiled = CompiledKernel(KERNEL, 1)
    table = _core.Features.table(features, np.arange(len(features), dtype=np.int32))
    found = _core.learn(
        panel, compiled.program, compiled.values(0.3)[None], weights, table, recursive
    )

    expected = np.zeros((5, 5, 5))
    for start, count, weight in zip(panel.starts, panel.counts, weights, strict=True):
        rows = slice(start, start + count)
        x, phi = panel.x[rows], features[rows]
        inverse = np.linalg.inv(covariance(KERNEL, x, x) + 0.3 * np.eye(count))
        for k, alpha in enumerate((inverse @ residuals[rows]).T):
            expected[k] += weight * phi.T @ (np.outer(alpha, alpha) - inverse) @ phi
    np.testing.assert_allclose(found, expected, 0, 1e-9)


@pytest.mark.parametrize("n_dims", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_term_has_its_formula_on_the_nodes_and_off_them(isa, n_dims, seed):
    random = np.random.default_rng(seed)
    base = adaptive_kernel(random, n_dims)
    nodes = np.sort(random.uniform(0, 10, (9, n_dims)), axis=0)
    term = Learned(base, nodes, random.normal(size=(9, 4)), random.normal(size=4), 1.5)
    others = random.uniform(-2, 12, (150, n_dims))
    for a, b in [(nodes, nodes[::-1]), (others, nodes), (others[:3], others)]:
        expected = covariance(base + term, a, b)
        np.testing.assert_allclose((base + term)(a, b), expected, 0, 1e-11 * np.abs(expected).max())


def one_em_step(table, worth):
    """On the table's grid: (ν K + Σ E f_i f_iᵀ) / (ν + M), about the kernel's fitted mean."""
    grid = np.unique(table["Input"])[:, None]
    mean = magma.Magma(KERNEL, **HELD).fit(table).mean_process(grid).mean
    prior = covariance(KERNEL, grid, grid)
    total = worth * prior
    for _, rows in table.groupby("ID"):
        places = grid[:, 0].searchsorted(rows["Input"])
        own = prior[np.ix_(places, places)] + 0.3 * np.eye(len(places))
        gain = np.linalg.solve(own, prior[places]).T
        curve = gain @ (rows["Output"].to_numpy() - mean[places])
        total += np.outer(curve, curve) + prior - gain @ prior[places]
    return grid, total / (worth + table["ID"].nunique())


def test_the_covariance_is_one_em_step_from_the_kernel(monkeypatch):
    monkeypatch.setattr("magma._passes.learning._LEAST_CHANGE", 0.0)
    table = shaped(kept=0.8)
    model = learned(table)
    worth, _, _ = max(model._fitted.report.covariances, key=lambda row: row[2])
    grid, expected = one_em_step(table, worth)
    np.testing.assert_allclose(model.kernel_(grid), expected, 0, 1e-8)


def test_large_data_are_sampled_for_the_weight_but_all_count_in_the_sum(monkeypatch):
    monkeypatch.setattr("magma._passes.learning._LEAST_CHANGE", 0.0)
    monkeypatch.setattr("magma._passes.learning._ROWS_AT_ONCE", 500)
    monkeypatch.setattr("magma._search.covariance._SAMPLED_ROWS", (300, 300))
    table = shaped(150)
    model = learned(table)
    worth, _, _ = max(model._fitted.report.covariances, key=lambda row: row[2])
    grid, expected = one_em_step(table, worth)
    np.testing.assert_allclose(model.kernel_(grid), expected, 0, 1e-8)


def test_held_out_individuals_are_in_neither_the_mean_nor_the_covariance(monkeypatch):
    monkeypatch.setattr("magma._passes.learning._LEAST_CHANGE", 0.0)
    table = shaped(12)
    model = magma.Magma(KERNEL, prior_mean=25, **HELD)
    schema, panel = model.fit(table)._schema.learn(table)
    settings = model._settings(schema, panel, lambda _: None)
    state, _ = converged(panel, settings, Workers(1), {})
    folds = Folds(state.passes, state.parameters, Learner(state.passes, state.parameters))
    found = folds.forecast(8.0).errors[(folds.individuals == 0) & (folds.cuts == 0)]

    monkeypatch.setitem(HELD, "prior_mean", 25)
    others = table[table["ID"] % N_FOLDS != 0]
    grid, learned_covariance = one_em_step(others, 8.0)
    mean = magma.Magma(KERNEL, **HELD).fit(others).mean_process(grid).mean
    residuals = table["Output"][:16].to_numpy() - mean
    given = learned_covariance[:11, :11] + 0.3 * np.eye(11)
    expected = residuals[11:] - learned_covariance[11:, :11] @ np.linalg.solve(
        given, residuals[:11]
    )
    np.testing.assert_allclose(found, expected, 0, 1e-8)


@pytest.mark.parametrize("is_grid", [True, False])
def test_forecasts_equal_the_dense_gaussian(isa, is_grid):
    table = shaped(24, kept=0.9, is_grid=is_grid)
    model = learned(table)
    assert_equals_dense(model, Dense.like(model, table["Output"]), table, *every_case())


@pytest.mark.parametrize("kernel", [Cauchy(3, 1.5), Matern12(3, 4) + Linear(0.1, origin=1e6 + 4)])
def test_any_kernel_serves_on_inputs_far_from_zero(kernel):
    table, (given, at) = shaped(24), every_case()
    table, given, at = (t.assign(Input=t["Input"] + 1e6) for t in (table, given, at))
    model = learned(table, kernel)
    assert_equals_dense(model, Dense.like(model, table["Output"]), table, given, at)


def test_two_inputs():
    table = shaped(24).assign(Input2=lambda t: t["Input"] % 2)
    model = learned(table, input_col=["Input", "Input2"])
    given, at = (t.assign(Input2=t["Input"] % 2) for t in every_case())
    assert_equals_dense(model, Dense.like(model, table["Output"]), table, given, at)


def test_an_update_holds_the_covariance_and_equals_the_dense_gaussian():
    table = shaped(26)
    model = learned(table[:-40])
    before = model.kernel_
    model.update(table[-40:])
    assert model.kernel_ == before
    given, at = every_case()
    dense = Dense.like(model, table["Output"])
    at = at[at["ID"] == at["ID"].iloc[0]]
    mean, matrix = dense.forecast(table, given, at)
    np.testing.assert_allclose(model.predict(at, given).mean, mean, 0, 1e-6)
    np.testing.assert_allclose(model.predict(at, given).var, matrix.diagonal(), 0, 1e-6)


def test_residuals_are_those_of_the_dense_gaussian():
    table = shaped(18)
    model = learned(table)
    dense = Dense.like(model, table["Output"])
    precision = np.linalg.inv(dense.joint(table, np.ones(len(table))))
    z = precision @ (table["Output"] - dense.mean(table)) / np.sqrt(precision.diagonal())
    np.testing.assert_allclose(model.residuals()["z"], z, 0, 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_a_covariance_at_any_inputs_and_in_every_group(seed):
    table = shaped(48, 30, is_grid=seed > 0, seed=seed)
    table["Arm"] = table["ID"] % 2
    own = table["Output"] - table.groupby("ID")["Output"].transform("mean")
    table["Output"] = np.where(table["Arm"], table["Output"], 25 + 3 * own)
    fitted = magma.Magma(Matern32() + Constant(), covariance="learned").fit(table, group_col="Arm")
    model = fitted._fitted
    assert has_learned(model.kernel)
    assert model.own_spreads
    x = np.linspace(-3, 13, 200)[:, None]
    for theta in model.group_thetas:
        eigenvalues = np.linalg.eigvalsh(model.space.kernel(theta)(x))
        assert eigenvalues[0] > -1e-9 * eigenvalues[-1]


def test_the_fitted_kernel_is_held_or_else_loses_its_learned_term():
    table, (given, at) = shaped(), every_case()
    model = learned(table)
    twin = magma.Magma(model.kernel_, **HELD).fit(table)
    np.testing.assert_allclose(twin.predict(at, given).mean, model.predict(at, given).mean)
    assert not has_learned(magma.Magma(model.kernel_).fit(table).kernel_)
    assert without_learned(model.kernel_) == KERNEL
