"""Several outputs against one dense Gaussian, and their gradients against finite differences."""

import threading

import numpy as np
import pandas as pd
import pytest
from dense import covariance
from dense_joint import NAMES, DenseJoint, related, with_correlations
from finite_differences import differences
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tables import Cauchy

import magma
from magma import _core
from magma._fit import correlations
from magma._fit.correlations import CorrelationPosterior
from magma._model.correlations import Correlations, SquareRoots, terms_of
from magma._model.group_kernel import ChosenGroupKernel
from magma._model.joint import JointModel
from magma._numerics.correlation import BlockCorrelation
from magma._passes import joint, joint_condition, workers
from magma._passes.joint import JointScoring, training_individuals
from magma._predict import joint as joint_forecasts
from magma.kernels import (
    EQ,
    Amplitude,
    Constant,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    NoiseCurve,
    Warped,
)

CURVE = {"values": [0.7, 1.0, 1.6], "knots": [0, 10]}
KERNELS = {
    "a": Warped(Amplitude(**CURVE) * (Matern12(0.3, 3) + Matern52(1, 4) + Constant(1)), **CURVE)
    + NoiseCurve(**CURVE),
    "b": EQ(6, 5),
    "c": Matern32(40, 3) + Linear(2, origin=3.33),
}
FIXED = {
    "kernel": KERNELS,
    "mean_kernel": {"a": EQ(1, 2), "b": Matern12(9, 4), "c": Matern52(80, 3)},
    "noise_variance": {"a": 0.1, "b": 0.8, "c": 7},
    "optimize": False,
    "n_threads": 1,
}
TRAIN = related()
# A new individual, one that lacks an output, and one whose training rows are replaced.
GIVEN = pd.concat([related(2, 100, seed=1), related(1, 3, seed=2)], ignore_index=True)


@pytest.fixture(params=[False, True], ids=["afresh", "from tables"])
def by_table(request, monkeypatch):
    """Both ways to the covariances between outputs, whatever each would cost."""
    plan = joint._plan

    def chosen(counts, table_size, *others):
        is_possible = table_size < np.inf
        return plan(counts, table_size, *others)._replace(by_table=request.param and is_possible)

    def is_shared(sets):
        return request.param and not sets[0].model.fits[0].schema.design.covariates

    monkeypatch.setattr(joint, "_plan", chosen)
    monkeypatch.setattr(joint_condition, "_is_worth_sharing", is_shared)
    monkeypatch.setattr(joint_condition, "_ROWS_AT_ONCE", 40)


def scoring_of(fits, pool):
    """With the model that it is for, which has no correlations."""
    none = Correlations.none(joint.place_knots(fits), [fit.kernel for fit in fits])
    model = JointModel(fits, none)
    ids, individuals = training_individuals(model)
    return JointScoring(model, individuals, ids, pool), model


def fixed(table=TRAIN, roles=(), **changes):
    model = magma.Magma(**FIXED | changes).fit(table, output_id_col="Test", **dict(roles))
    return with_correlations(model)


def targets(ids, given, train=TRAIN):
    """For each: two inputs where it was measured, one where it was not, and one beyond the data."""
    frames = []
    for individual in ids:
        own = pd.concat([given, train]).query("ID == @individual")
        inputs = own.filter(like="Input").drop_duplicates()[:2]
        others = pd.DataFrame({name: [4.44, 11.5] for name in inputs})
        frames.append(pd.concat([others, inputs]).assign(ID=individual))
    at = pd.concat(frames, ignore_index=True)
    return at.assign(Dose=at["ID"] % 4 / 2, Arm=at["ID"] % 3, Error=0.3)


def assert_equals_dense(model, train, given, at, noises=(True,)):
    dense = DenseJoint(model)
    spreads = train.groupby("Test")["Output"].std()

    def check(forecasts, rows, individual, mean, matrix):
        blocks = np.arange(len(mean)).reshape(len(forecasts), -1)
        for (name, forecast), block in zip(forecasts.items(), blocks, strict=True):
            own, unit = matrix[np.ix_(block, block)], spreads[name]
            assert_allclose(forecast.mean[rows], mean[block], 0, 1e-6 * unit)
            assert_allclose(forecast.var[rows], np.diag(own), 0, 1e-6 * unit**2)
            assert_allclose(forecast.cov(individual), own, 0, 1e-6 * unit**2)

    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(train), abs=1e-6)
    inputs = at[:4].assign(ID=None, Arm=None)
    means = model.mean_process(inputs.drop(columns=["ID", "Arm"]))
    check(means, slice(None), None, *dense.forecast(train, None, inputs))
    for include_noise in noises:
        forecasts = model.predict(at, given, include_noise=include_noise)
        request = forecasts["a"]._blend.members[0].source.request
        for place, (individual, rows) in enumerate(at.groupby("ID").indices.items()):
            mean, matrix = dense.forecast(train, given, at.iloc[rows], include_noise)
            check(forecasts, rows, individual, mean, matrix)
            ((_, (found,)),) = request.covariances(np.array([place]), [0, 1, 2], workers.Workers(1))
            units = spreads.to_numpy().repeat(len(rows))
            assert_allclose((found.covariance - matrix) / np.outer(units, units), 0, 0, 1e-6)


def test_it_equals_one_dense_gaussian(isa, by_table):
    at = targets([101, 3, 2, 999], GIVEN).sample(frac=1, random_state=0, ignore_index=True)
    at = pd.concat([at[at["ID"] == 101], at[at["ID"] != 101]], ignore_index=True)
    assert_equals_dense(fixed(), TRAIN, GIVEN, at)


def test_so_do_its_curves_without_noise():
    assert_equals_dense(fixed(), TRAIN, GIVEN, targets([100, 3, 2], GIVEN), noises=[False])


@pytest.mark.parametrize("spreads", [{}, {1: (0.5, -0.4, 0.3)}], ids=["alike", "with a spread"])
def test_so_it_does_with_covariates_groups_and_known_errors(spreads):
    """One output has no rows in one group."""
    train = TRAIN[(TRAIN["Test"] != "c") | (TRAIN["Arm"] != 0)]
    roles = {"covariate_cols": "Dose", "group_col": "Arm", "error_col": "Error"}
    model = fixed(
        train, roles, group_kernel=ChosenGroupKernel(Matern32(0.5, 3) + Constant(1), None, spreads)
    )
    assert bool(model._several.main.fits[0].own_spreads) == bool(spreads)
    assert_equals_dense(model, train, GIVEN, targets([100, 3, 2], GIVEN, train))

    dense, at = DenseJoint(model), pd.DataFrame({"ID": None, "Input": [2.0, 7.0], "Dose": 0.0})
    rows = [at.assign(Arm=1, Dose=1.0), at.assign(Arm=1), at.assign(Arm=2)]
    mean, matrix = dense.condition(train, pd.concat(rows).assign(Test="b", Error=0))
    effect = model.effects_.set_index("Test").loc["b"]
    gaps = np.array([[1, 0, -1, 0, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 0, -1]])
    own = model._several.views[1].difference(at.drop(columns="ID"), 1, 2)
    assert_allclose([effect["estimate"], *own.mean], gaps @ mean, 0, 1e-6)
    assert_allclose([effect["std_error"] ** 2, *own.var], np.diag(gaps @ matrix @ gaps.T), 0, 1e-6)


def test_so_it_does_with_a_groups_spread_in_a_table(by_table):
    kernel = ChosenGroupKernel(Matern32(0.5, 3) + Constant(1), None, {1: (0.5, -0.4, 0.3)})
    model = fixed(TRAIN, {"group_col": "Arm", "error_col": "Error"}, group_kernel=kernel)
    assert_equals_dense(model, TRAIN, GIVEN, targets([100, 3, 2], GIVEN))


def test_so_it_does_with_all_that_a_fit_chooses(by_table):
    train = related(24)
    model = magma.Magma(n_threads=1).fit(train, output_id_col="Test", group_col="Arm")
    assert model._several.main.fits[0].outputs.contrasts is not None
    assert not model._several.main.correlations.are_zero
    assert_equals_dense(model, train, GIVEN, targets([100, 2], GIVEN, train))


def test_so_it_does_on_two_inputs_with_a_kernel_in_numpy(by_table):
    train, given = related(n_dims=2), related(1, 100, seed=1, n_dims=2)
    kernels = {"a": Matern32(1, [3, 9]) + Constant(1), "b": Cauchy(6, 5), "c": EQ(40, [4, 20])}
    model = fixed(train, {"input_col": ["Input", "Input2"]}, kernel=kernels)
    assert_equals_dense(model, train, given, targets([100, 2], given, train))


def test_so_it_does_with_replicates_and_after_an_update(by_table):
    again = TRAIN[::3].assign(Output=lambda table: table["Output"] + 0.2)
    more = pd.concat([again, related(2, 50, seed=3)], ignore_index=True)
    given = pd.concat([GIVEN, GIVEN[::2].assign(Output=GIVEN["Output"][::2] - 0.1)])
    train = pd.concat([TRAIN, more])
    assert_equals_dense(fixed().update(more), train, given, targets([100, 2, 50], given, train))


def test_residuals_are_forecasts_from_the_other_rows_or_the_earlier_ones(by_table):
    model = fixed()
    dense, found = DenseJoint(model), model.residuals()
    precision = np.linalg.inv(dense.joint(dense.observed(found)))
    alpha = precision @ dense.modelled(found)
    assert len(found) == len(TRAIN)
    assert_allclose(found["z"], alpha / np.sqrt(np.diag(precision)), 0, 1e-6)
    assert_allclose(found["std"], np.diag(precision) ** -0.5, 1e-6)

    new = pd.concat(
        [related(1, 101, seed=1), related(1, 2, seed=2)[:3].assign(Input=[5.55, 6.55, 12])]
    )
    found = model.residuals(new)
    assert len(found) == len(new)
    everything = pd.concat([TRAIN, new])
    for place in range(len(found)):
        row = found[place : place + 1]
        is_own = everything["ID"] == row["ID"].item()
        earlier = everything[is_own & (everything["Input"] < row["Input"].item())]
        mean, variance = dense.condition(
            pd.concat([TRAIN[TRAIN["ID"] != row["ID"].item()], earlier]), row
        )
        assert_allclose([row["mean"].item(), row["std"].item() ** 2], [*mean, *variance[0]], 1e-6)


def test_the_mean_curves_allow_for_the_training_individuals_scales(by_table):
    table = related(16)
    model = magma.Magma("matern32", hyperparameters="scale", transform={"b": "log"}, n_threads=1)
    model = with_correlations(model.fit(table, output_id_col="Test"))
    scales = pd.concat(model.individual_parameters_, names=["Test"]).reset_index("Test")
    table = table.merge(scales[["ID", "Test", "scale"]].rename(columns={"scale": "Scale"}))
    at = pd.DataFrame({"ID": None, "Input": [1.0, 6.0]})
    mean, _ = DenseJoint(model).forecast(table, None, at)
    medians = [each.quantile(0.5) for each in model.mean_process(at["Input"]).values()]
    assert_allclose([*medians[0], *np.log(medians[1]), *medians[2]], mean, 1e-6)


@pytest.mark.parametrize(
    "model",
    [magma.Magma(), magma.Magma(hyperparameters="scale", transform="log"), magma.AutoMagma()],
    ids=repr,
)
def test_with_zero_correlations_it_is_the_separate_fits(model, monkeypatch):
    monkeypatch.setattr("magma._fit.correlations._most_probable", lambda found, _: found._none)
    train, at = related(14), targets([100, 101, 2], GIVEN)
    given = GIVEN[GIVEN["ID"] != 3]
    forecasts = model.fit(train, output_id_col="Test").predict(at, given)
    for name in ("a", "c"):
        alone = type(model)(**model.get_params())
        alone._must_be_gaussian = True  # A blend's members then keep their kernels' covariances.
        alone.fit(train[train["Test"] == name])
        with magma._data.unmatched.expecting_unmatched():
            expected = alone.predict(at, given[given["Test"] == name])
        assert_allclose(forecasts[name].mean, expected.mean, 1e-7)
        assert_allclose(forecasts[name].interval(), expected.interval(), 1e-6)
        assert_allclose(forecasts[name].cov(2), expected.cov(2), 1e-6, 1e-8)


@pytest.mark.parametrize("include_noise", [True, False])
def test_each_output_keeps_its_limit_on_the_variance_of_logarithms(include_noise, monkeypatch):
    monkeypatch.setattr("magma._fit.correlations._most_probable", lambda found, _: found._none)
    train = related(14).query("Test != 'c'").eval("Output = exp(Output / 3 + Input / 2)")
    model = magma.Magma(transform="log").fit(train, output_id_col="Test")
    at = pd.DataFrame({"ID": 0, "Input": [5.0, 500.0]})
    found = model.predict(at, include_noise=include_noise)["a"]
    expected = model._several.members[0].predict(at, include_noise=include_noise)
    assert found._blend.members[0].mixture.variances.max() < 5
    assert_allclose(found.cov(), expected.cov(), 1e-6)
    assert_allclose(found.interval(), expected.interval(), 1e-6)


def test_the_gradient_matches_finite_differences(isa, by_table):
    with workers.Workers(1) as one:
        scoring, model = scoring_of(fixed()._several.main.fits, one)
        posterior = CorrelationPosterior(scoring.evened_out(), model)
        x = np.random.default_rng(0).normal(0, 0.4, len(posterior.standard_errors))
        expected = differences(lambda x: np.array(posterior.at(x)[0]), x)
        assert_allclose(posterior.at(x)[1], expected, 1e-6, 1e-6)


def test_the_scores_at_zero_are_the_general_ones(isa, by_table):
    table = pd.concat([related(12), related(12)[::3].eval("Output = Output + 0.2")])
    model = magma.Magma("matern32 + constant", hyperparameters="scale", n_threads=1)
    fitted = model.fit(table, output_id_col="Test")._several.main
    with workers.Workers(1) as one:
        scoring, apart = scoring_of(fitted.fits, one)
        none = apart.correlations
        scoring = scoring.evened_out()
        scores, squares = scoring.at_zero()
        each = [scoring.select(np.array([member])).at(none) for member in range(len(scoring))]
    values, terms, noise = map(np.array, zip(*each, strict=True))
    is_below = np.tri(3, k=-1)[:, None, :, None]
    assert scores.value == pytest.approx(values.sum(), abs=1e-6)
    assert_allclose(scores.terms * is_below, terms.sum(axis=0), 1e-6, 1e-8)
    assert_allclose(squares.terms * is_below, np.sum(terms**2, axis=0), 1e-6, 1e-8)
    assert_allclose(scores.noise, noise.sum(axis=0), 1e-6, 1e-8)
    assert_allclose(squares.noise, np.sum(noise**2, axis=0), 1e-6, 1e-8)


def test_batches_reach_the_correlations_that_everyone_at_once_gives(monkeypatch):
    table = related(200)
    model = magma.Magma("matern32 + constant", n_threads=1)
    expected = model.fit(table, output_id_col="Test")._several.main
    for name, value in {"_SAMPLE_BUDGET": 0, "_FEWEST_SAMPLED": 10, "_SMALLEST_BATCH": 50}.items():
        monkeypatch.setattr(correlations, name, value)
    monkeypatch.setattr(correlations, "_FEWEST_FOR_BATCHES", 100)
    monkeypatch.delattr(correlations, "_most_probable")
    found = model.fit(table, output_id_col="Test")._several.main
    x = np.array([[2.0], [8.0]])
    assert_allclose(found.curve_correlations(x), expected.curve_correlations(x), 0, 0.02)
    assert found.mean.gain > 0.98 * expected.mean.gain > 100


def test_a_sample_in_batches_is_cut_short_only_by_its_distinct_rows(monkeypatch):
    for name in ("_SAMPLE_BUDGET", "_FEWEST_SAMPLED", "_FEWEST_FOR_BATCHES"):
        monkeypatch.setattr(correlations, name, 1)
    sizes = []
    for decimals in (0, 1):
        table = related(60)[["ID", "Input", "Test", "Output"]].round({"Input": decimals})
        model = fixed(table)._several.main
        row = len(model.correlations.knots) * model.correlations.n_terms
        monkeypatch.setattr(correlations, "_MOST_FEATURES", 100 * row)
        _, individuals = training_individuals(model)
        sample, in_batches = correlations._sample(individuals, model.correlations)
        assert in_batches
        sizes.append(len(sample))
    assert sizes[0] == 60
    assert sizes[1] < 20


def test_terms_are_aligned_whatever_their_order_or_number():
    rough, level = Matern12(1, 2), Constant(3)
    kernels = {"a": rough + level, "b": level + rough, "c": level}
    found = fixed(kernel=kernels)._several.main.alignments()
    assert_allclose(found[0, :, 0], np.eye(2), 0, 1e-4)
    assert_allclose(found[0, :, 1], np.eye(2)[::-1], 0, 1e-4)
    assert found[2, 0, 0, 1] > found[2, 0, 0, 0] > 0
    assert_allclose(found[2, 1], 0, 0, 1e-8)


def of_every_length():
    """Individuals whose rows fill the sweep's blocks of pivots exactly, all but, or not at all."""
    pool = related(60)[["Input", "Test", "Output"]].round({"Input": 0})
    lengths = [2, 15, 16, 17, 31, 32, 33, 70]
    parts = (pool.sample(n, random_state=n).assign(ID=n) for n in lengths)
    return pd.concat(parts).sort_values(["ID", "Test", "Input"], ignore_index=True)


@pytest.mark.parametrize("table", [TRAIN, of_every_length()], ids=["short", "long"])
def test_the_score_is_the_dense_likelihood_of_the_individuals(isa, by_table, table):
    model = fixed(table)
    fitted, dense = model._several.main, DenseJoint(model)
    with workers.Workers(1) as one:
        scoring, _ = scoring_of(fitted.fits, one)
        found = scoring.at(fitted.correlations).value
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(table), abs=1e-6)
    own, expected = dict(zip(NAMES, model._several.members, strict=True)), 0.0
    for _, rows in table.groupby("ID"):
        means = [own[name].mean_process(x).mean for name, x in rows.groupby("Test")["Input"]]
        errors, matrix = (
            rows["Output"] - np.concatenate(means),
            dense.of_individual(dense.observed(rows)),
        )
        expected -= (
            errors @ np.linalg.solve(matrix, errors) + np.linalg.slogdet(2 * np.pi * matrix)[1]
        )
    assert found == pytest.approx(expected / 2, abs=1e-6)


def test_threads_and_chunks_change_nothing(monkeypatch):
    table, at = related(30), np.linspace(0, 10, 7)
    whole = magma.Magma("matern32", n_threads=1).fit(table, output_id_col="Test").predict(at, table)
    monkeypatch.setattr(joint, "_solving_costs", lambda n: np.full(len(n), 3e6))
    monkeypatch.setattr(joint_forecasts, "_PIECE", 4)
    threads, solver = set(), _core.JointSolver

    class Watched(solver):
        def __init__(self, *arguments):
            threads.add(threading.current_thread().name)
            super().__init__(*arguments)

    monkeypatch.setattr(_core, "JointSolver", Watched)
    one, two = (
        magma.Magma("matern32", n_threads=n).fit(table, output_id_col="Test").predict(at, table)
        for n in (1, 2)
    )
    assert any(name.startswith("magma") for name in threads)
    assert_array_equal(one["b"].mean, two["b"].mean)
    assert_allclose(one["b"].mean, whole["b"].mean, 1e-6)


def test_the_core_refuses_arrays_that_do_not_match():
    counts, zeros = np.array([[2, 1]]), np.zeros(3)
    arrays = [zeros[:, None], np.zeros((1, 4, 1)), zeros.astype(int), np.ones((1, 2)), zeros, zeros]
    with pytest.raises(ValueError, match="do not match the counts"):
        _core.OutputRows(np.array([[0, 3]]), counts, *arrays, zeros.astype(int))
    rows = _core.OutputRows(np.array([[0, 2]]), counts, *arrays, zeros.astype(int))
    kernels = [fixed()._several.main.fits[1].for_core(None, None)] * 2
    with pytest.raises(ValueError, match="correlations do not match"):
        _core.JointCovariance(kernels, np.ones((2, 2, 2, 2)), np.eye(2), rows, rows)
    solver = _core.JointSolver(kernels, np.ones((2, 1, 2, 1)), np.eye(2), rows, zeros, counts[0])
    with pytest.raises(ValueError, match="table does not match"):
        solver.score()
    for method in (solver.solve_apart, solver.score_apart):
        with pytest.raises(ValueError, match="does not match the rows"):
            method(np.zeros(2))
    # Two rows at the same input without noise have no factor.
    with pytest.raises(_core.FactorError):
        _core.JointSolver(kernels, np.ones((2, 1, 2, 1)), np.eye(2), rows, zeros - 1).pool(
            np.ones((3, 1)), np.array([1, 1])
        )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.floats(0.01, 3))
def test_any_entries_give_a_valid_covariance(seed, size):
    random = np.random.default_rng(seed)
    below = np.tri(3, k=-1)[:, None, :, None]
    terms = BlockCorrelation(below * random.normal(0, size, (3, 3, 3, 3))).matrix
    assert np.linalg.eigvalsh(terms.reshape(9, 9)).min() > 0

    knots, x = random.uniform(0, 10, (12, 1)), random.uniform(-2, 12, (8, 1))
    roots = np.array([SquareRoots(kernel, knots, 3).at(x) for kernel in KERNELS.values()])
    matrix = np.einsum("pqrs,pigq,rjgs->pirj", terms, roots, roots)
    for place, kernel in enumerate(KERNELS.values()):
        matrix[place, :, place] = covariance(kernel, x, x)
    assert np.linalg.eigvalsh(matrix.reshape(24, 24)).min() > -1e-9


@pytest.mark.parametrize(
    "kernel", [*KERNELS.values(), (EQ(1, 1) + Constant(2) + Matern12(1, 3)) * KERNELS["a"].left]
)
def test_a_kernels_terms_add_up_to_it(kernel):
    x = np.linspace(-1, 11, 6)[:, None]
    assert len(terms_of(kernel)) <= 6
    assert_allclose(sum(term(x) for term in terms_of(kernel)), kernel(x), 1e-12)
