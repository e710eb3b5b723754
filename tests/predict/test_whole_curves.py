"""Centiles, slopes, peaks, crossings and bands, against counting among many independent draws."""

import functools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import Dense
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.stats import norm
from tables import curves, every_case

import magma
from magma._predict.mixtures import Marginals
from magma.kernels import EQ, Matern12

N_DRAWS = 40_000
#: Four standard errors of a chance that is counted among so many draws, and a little for ours.
CHANCE = 0.013
GRID = np.linspace(0, 5, 9)


def assert_agrees_with_draws(forecast, draws, may_be_smoother=False):
    """For one individual, and independent draws (N_DRAWS, T) of its rows. A curve `may_be_smoother`
    than its draws if it has no noise, and the hyper-parameters are uncertain."""
    draws = np.asfortranarray(draws)  # which makes the counting quicker
    order = np.argsort(forecast.inputs)
    assert_rows_agree(forecast, draws)
    assert_curves_agree(forecast, draws, may_be_smoother)
    slope = forecast.slope()
    inputs = forecast.inputs[order]
    assert_allclose(slope.inputs, (inputs[1:] + inputs[:-1]) / 2)
    slopes = np.diff(draws[:, order]) / np.diff(inputs)
    assert_rows_agree(slope, slopes)
    assert_curves_agree(slope, slopes, may_be_smoother)


def assert_is_quantile(draws, value, level):
    """Outputs may have ties, at which the distribution function jumps."""
    slack = 1e-6 * np.abs(draws).max(axis=0)
    assert ((draws < value - slack).mean(axis=0) <= level + CHANCE).all()
    assert ((draws <= value + slack).mean(axis=0) >= level - CHANCE).all()


def assert_rows_agree(forecast, draws):
    values = np.quantile(draws, 0.3, axis=0)
    assert_allclose(forecast.cdf(values), (draws <= values).mean(axis=0), atol=CHANCE)
    assert_allclose((forecast.mean - draws.mean(axis=0)) / draws.std(axis=0), 0, atol=0.03)
    assert_is_quantile(draws, forecast.quantile(0.9), 0.9)


def imbens_manski(draws, level):
    """How much lower the smoothest curve peaks, and the chance that each end leaves out."""
    tail = (1 - level) / 2
    lower, upper = np.quantile(draws.max(axis=1), [tail, 1 - tail])
    excess = max(lower - np.quantile(draws, tail, axis=0).max(), 0)
    spread = (upper - lower) / (2 * norm.isf(tail))
    multiple = brentq(lambda c: norm.cdf(c + excess / spread) - norm.cdf(-c) - level, 0, 10)
    return excess, norm.sf(multiple)


def assert_curves_agree(forecast, draws, may_be_smoother):
    order = np.argsort(forecast.inputs)
    inputs, in_order = forecast.inputs[order], draws[:, order]
    for sign in (1, -1):
        heights = sign * np.max(sign * draws, axis=1)
        value = np.median(heights)
        passed = np.logical_or.accumulate(sign * in_order >= sign * value, axis=1)
        chances = forecast.crossing(value, below=sign < 0)
        assert_allclose(chances[order], passed.mean(axis=0), atol=CHANCE)

        (peak,) = forecast.peak(lowest=sign < 0, level=0.8).to_dict("records")
        places = inputs[np.argmax(sign * in_order, axis=1)]
        assert peak["mean"] == pytest.approx(heights.mean(), abs=0.03 * heights.std() + 1e-9)
        excess, tail = imbens_manski(sign * draws, 0.8) if may_be_smoother else (0, 0.1)
        inner, outer = ("lower", "upper")[::sign]
        assert_is_quantile(sign * heights, sign * peak[outer], 1 - tail)
        assert_is_quantile(sign * heights - excess, sign * peak[inner], tail)
        for name, level in (("lower", 0.1), ("upper", 0.9)):
            assert_is_quantile(places, peak[f"at_{name}"], level)
        assert_is_quantile(places, peak["at"], 0.5)

    lower, upper = forecast.interval(0.9, simultaneous=True)
    slack = 1e-6 * np.abs(draws).max()
    assert ((lower - slack <= draws) & (draws <= upper + slack)).all(axis=1).mean() > 0.9 - CHANCE
    assert ((lower + slack < draws) & (draws < upper - slack)).all(axis=1).mean() < 0.9 + CHANCE


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("include_noise", [True, False])
def test_every_answer_agrees_with_the_dense_gaussian(transform, include_noise):
    train, (given, at) = curves(), every_case()
    forward, inverse = (np.log, np.exp) if transform else (np.positive, np.positive)
    unit = 0.01 if transform else 1.0
    model = magma.Magma(
        Matern12(unit, 3) + EQ(unit, 2),
        mean_kernel=EQ(9 * unit, 2),
        noise_variance=0.2 * unit,
        prior_mean=20,
        transform=transform,
        optimize=False,
    ).fit(train)
    dense = Dense(
        lambda _: (model.kernel_, model.noise_variance_), model.mean_kernel_, forward(20.0)
    )
    modelled = [table.assign(Output=forward(table["Output"])) for table in (train, given)]
    forecast = model.predict(at, given, include_noise=include_noise)
    random = np.random.default_rng(0)
    for name in (0, 1, 100):
        moments = dense.forecast(*modelled, at[at["ID"] == name], include_noise)
        draws = inverse(random.multivariate_normal(*moments, N_DRAWS))
        assert_agrees_with_draws(forecast.select(name), draws)
        if transform is None:
            inputs = forecast.select(name).inputs
            steps = np.diff(np.eye(7)[np.argsort(inputs)], axis=0)
            steps /= np.diff(np.sort(inputs))[:, None]
            assert_allclose(forecast.slope().cov(name), steps @ moments[1] @ steps.T, atol=1e-6)
    process = dense.condition(modelled[0], pd.DataFrame({"ID": None, "Input": GRID}))
    draws = inverse(random.multivariate_normal(*process, N_DRAWS))
    assert_agrees_with_draws(model.mean_process(GRID), draws)


def table_for(outputs):
    table = curves(30, (5, 8), grid=11)
    y, random = table["Output"], np.random.default_rng(1)
    columns = {
        "real": {},
        "few": {},
        "skewed": {"Output": np.exp(y / 4)},
        "capped": {"Output": y.clip(upper=26)},
        "two kinds": {"Output": y + 2 * (table["ID"] % 2) * np.cos(table["Input"])},
        "binary": {"Output": (y + random.logistic(size=len(y)) > 24).astype(int)},
        "counts": {"Output": random.poisson(np.exp((y - 18) / 4))},
        "successes": {"Output": random.binomial(6, y / 35), "Trials": 6},
    }[outputs]
    table = table.assign(Arm=table["ID"] % 2, **columns)
    return table[table["ID"] < 6] if outputs == "few" else table


MODELS = {
    "Student's intervals": (magma.Magma(), "few"),
    "Box-Cox": (magma.Magma("eq", transform=0.5), "skewed"),
    "bounds": (magma.Magma("eq", bounds=(0, 26), transform="none"), "capped"),
    "scales": (magma.Magma("eq", hyperparameters="scale"), "real"),
    "own parameters": (magma.Magma("eq", hyperparameters="individual"), "real"),
    "clusters": (magma.MagmaClust(2, "eq"), "two kinds"),
    "AutoMagma": (magma.AutoMagma(), "skewed"),
    "heavy tails": (magma.Magma("eq", likelihood="student"), "real"),
    "binary": (magma.Magma("eq", likelihood="bernoulli"), "binary"),
    "counts": (magma.Magma("eq", likelihood="negative_binomial"), "counts"),
    "successes": (magma.Magma("eq", likelihood="binomial"), "successes"),
    "baseline": (magma.baselines.SplineMeanGP(), "real"),
}


@functools.cache
def fitted(name):
    model, outputs = MODELS[name]
    table = table_for(outputs)
    roles = {"trials_col": "Trials"} if "Trials" in table else {}
    return model.fit(table, **roles), table


@pytest.mark.filterwarnings("ignore::magma.DataWarning")
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_agrees_with_its_own_samples(name):
    """Other tests check those samples. The two are drawn by different code."""
    model, table = fitted(name)
    given = table[table["ID"] == 3][:1].assign(ID=100)
    forecast = model.predict(GRID[::-1], given)
    assert_agrees_with_draws(forecast, forecast.sample(N_DRAWS, 1))
    if name in ("binary", "counts"):
        curve = model.predict(GRID, given, include_noise=False)
        assert_agrees_with_draws(curve, curve.sample(N_DRAWS, 1))


@pytest.mark.filterwarnings("ignore::magma.DataWarning")
def test_forecasts_on_logs_far_beyond_the_data_agree_with_their_samples():
    """Their variances are capped there, and the covariances must follow."""
    table = table_for("skewed")
    forecast = magma.Magma(transform="log").fit(table).predict([8, 10, 14, 20, 40], table[:3])
    assert_agrees_with_draws(forecast, forecast.sample(N_DRAWS, 1))


def test_a_learned_covariance_agrees_with_its_samples():
    random, weeks = np.random.default_rng(0), np.arange(18)
    y = random.normal(size=(40, 1)) * (weeks % 6 - 2.5) + random.normal(0, 0.2, (40, 18))
    table = pd.DataFrame({"ID": np.arange(720) // 18, "Input": np.tile(weeks, 40)})
    model = magma.Magma("matern12", covariance="learned").fit(table.assign(Output=y.ravel()))
    forecast = model.predict(weeks[:6], include_noise=False)
    assert forecast.cov()[0, 5] < 0  # which no Matérn kernel has
    assert_agrees_with_draws(forecast, forecast.sample(N_DRAWS, 1))


def test_a_difference_agrees_with_its_samples():
    table = table_for("real")
    difference = magma.Magma().fit(table[table["ID"] < 10], group_col="Arm").difference(GRID, 1, 0)
    assert_agrees_with_draws(difference, difference.sample(N_DRAWS, 1), may_be_smoother=True)


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_peak_of_a_curve_from_few_individuals_allows_for_a_smoother_one(transform):
    table = table_for("few")
    model = magma.Magma(transform=transform).fit(table)
    both = model.predict(GRID, table[table["ID"] < 2].eval("ID = ID + 100"), include_noise=False)
    curve = both.select(101)
    assert_agrees_with_draws(curve, curve.sample(N_DRAWS, 1), may_be_smoother=True)
    assert both.peak()["lower"][1] == pytest.approx(curve.peak()["lower"][0], rel=0.002)


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_the_peaks_interval_holds_the_roughest_curve_and_the_smoothest(level):
    """It needs its whole width for one of them, so it is no wider than that takes."""
    curve = magma.Magma().fit(table_for("few")).predict(GRID[4:], include_noise=False)
    draws = curve.sample(N_DRAWS, 1)
    rising_as_one = np.sort(draws, axis=0)
    (peak,) = curve.peak(level=level).to_dict("records")
    heights = np.max([draws, rising_as_one], axis=2)
    coverages = ((peak["lower"] <= heights) & (heights <= peak["upper"])).mean(axis=1)
    assert coverages.min() == pytest.approx(level, abs=0.02)
    assert peak["lower"] < np.quantile(heights[0], (1 - level) / 2 - 0.005)


def test_the_peak_of_a_slope_from_over_30_individuals_is_that_of_its_draws():
    curve = magma.Magma().fit(curves(31, (5, 8), grid=11)).predict(GRID, include_noise=False)
    draws = curve.sample(N_DRAWS, 1)
    assert_curves_agree(curve, draws, may_be_smoother=True)
    assert_curves_agree(curve.slope(), np.diff(draws) / np.diff(GRID), may_be_smoother=False)


@pytest.mark.filterwarnings("ignore::magma.DataWarning")
@pytest.mark.parametrize("name", ["Student's intervals", "clusters", "AutoMagma", "bounds"])
def test_individuals_with_any_rows_get_together_what_they_get_alone(name):
    model, table = fitted(name)
    random = np.random.default_rng(2)
    ids = np.repeat([0, 1, 100, 101, 102], [4, 2, 4, 6, 4])
    at = pd.DataFrame({"ID": ids, "Input": random.uniform(0, 10, len(ids))})
    at = at.sample(frac=1, random_state=0)
    given = table[table["ID"] < 3].groupby("ID").head(2)
    forecast = model.predict(at, given.assign(ID=given["ID"] + 100))
    value = np.median(forecast.mean)
    chances, band = forecast.crossing(value), np.array(forecast.interval(0.9, True))
    peaks, slope = forecast.peak().set_index("ID"), forecast.slope()
    for individual in np.unique(ids):
        alone, rows = forecast.select(individual), forecast.ids == individual
        assert_allclose(chances[rows], alone.crossing(value), atol=0.01)
        assert_allclose(band[:, rows], alone.interval(0.9, True), atol=0.1 * alone.std.max())
        assert peaks["mean"][individual] == pytest.approx(alone.peak()["mean"][0], rel=0.01)
        assert_allclose(slope.select(individual).mean, alone.slope().mean)
        assert_allclose(slope.std[slope.ids == individual], alone.slope().std, rtol=0.05)


@pytest.fixture(scope="module")
def model():
    return magma.Magma("eq").fit(curves(20))


def test_a_slope_from_draws_has_all_of_a_forecasts_methods(model):
    """Over so small a range the logarithm is a straight line, so the exact slope is the truth."""
    held = {"noise_variance": 1e-10, "prior_mean": 1e5, "optimize": False}
    table = curves(20).assign(Output=lambda t: t["Output"] + 1e5)
    logs = magma.Magma(EQ(2e-10, 2), mean_kernel=EQ(1e-7, 2), transform="log", **held).fit(table)
    held["noise_variance"] = 1
    plain = magma.Magma(EQ(2, 2), mean_kernel=EQ(1e3, 2), **held).fit(table)
    drawn, exact = (each.predict(GRID).slope() for each in (logs, plain))
    y = exact.mean + exact.std
    assert_allclose(drawn.cov(), exact.cov(), atol=0.01 * exact.var.max())
    assert_allclose(drawn.cov().diagonal(), drawn.var, rtol=1e-5)
    assert_allclose(drawn.crps(y), exact.crps(y), rtol=0.01)
    assert_allclose(drawn.log_density(y), exact.log_density(y), atol=0.03)
    assert_allclose(drawn.sample(N_DRAWS, 0).std(axis=0), exact.std, rtol=0.02)
    assert_allclose(drawn.slope().std, exact.slope().std, rtol=0.01)
    assert_array_equal(pickle.loads(pickle.dumps(drawn)).interval(), drawn.interval())


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_slope_on_logs_is_the_same_in_any_unit(unit):
    """In the usual unit the draws are in single precision, and in these they are in double."""
    held = {"mean_kernel": EQ(0.1, 2), "noise_variance": 0.01, "optimize": False}
    intervals = []
    for size in (1, unit):
        model = magma.Magma(EQ(0.05, 2), transform="log", prior_mean=20 * size, **held)
        model.fit(curves().assign(Output=curves()["Output"] * size))
        intervals.append(np.array(model.predict(GRID).slope().interval()) / size)
    assert_allclose(*intervals, rtol=1e-4)


def test_a_slope_keeps_the_clusters():
    clustered, table = fitted("clusters")
    logs = magma.MagmaClust(2, "eq", transform="log").fit(table)
    for each in (clustered, logs):
        forecast = each.predict(GRID)
        assert_allclose(forecast.slope().memberships, forecast.memberships[1:])
        assert_allclose(forecast.slope().cluster(1).std, forecast.cluster(1).slope().std)


@pytest.mark.parametrize("level", [1e-9, 0.025, 0.3, 0.5, 0.999])
def test_a_mixtures_quantiles_invert_its_distribution_function(level):
    """Its components range from alike to far apart, and from wide to very narrow."""
    random = np.random.default_rng(0)
    shape = (3, 2000)
    means = random.normal(size=shape) * 10 ** random.uniform(-3, 2, shape[1])
    spreads = 10 ** random.uniform(-3, 0, shape)
    weights = random.dirichlet([0.3] * 3, shape[1]).T
    weights[:, :500] = [[0.3], [0.2], [0.5]]  # so that some levels fall between two components
    found = Marginals(means, spreads**2, weights, np.arange(shape[1]), None).quantile(level)
    assert_allclose((weights * norm.cdf(found, means, spreads)).sum(axis=0), level, rtol=1e-8)


def test_independent_gaussians_have_their_closed_forms(model):
    forecast = model.predict(GRID).with_moments(0, 1)
    assert_allclose(forecast.crossing(1), 1 - norm.cdf(1) ** np.arange(1, 10), atol=0.003)
    sidak = norm.ppf((1 + 0.95 ** (1 / 9)) / 2)
    assert_allclose(forecast.interval(simultaneous=True)[1], sidak, atol=0.02)
    assert norm.sf(8) <= forecast.crossing(8)[-1] <= 9 * norm.sf(8) * (1 + 1e-9)


def test_the_chance_for_a_curve_settles_as_the_grid_gets_finer(model):
    value = model.mean_process([2.5]).mean[0] + 2
    curve, noisy = (
        [model.predict(np.linspace(0, 5, n), include_noise=noise).crossing(value)[-1] for n in ns]
        for noise, ns in ((False, (30, 200)), (True, (6, 200)))
    )
    assert curve[0] == pytest.approx(curve[1], abs=0.01)
    assert noisy[1] > noisy[0] + 0.1


def test_values_that_cannot_be_have_the_chance_0_or_1():
    for name, low, high in (("bounds", -1, 26.5), ("successes", -0.5, 6.5)):
        forecast = fitted(name)[0].predict({"Input": GRID, "Trials": [6] * 9} if low > -1 else GRID)
        for value, chance in ((low, 0), (-np.inf, 0), (high, 1), (np.inf, 1)):
            assert_allclose(forecast.cdf(value), chance)
            assert_allclose(forecast.crossing(value, below=True), chance)
            assert_allclose(forecast.crossing(value), 1 - chance)
    forecast = magma.Magma("eq", transform="log").fit(curves()).predict(GRID)
    assert_array_equal([forecast.cdf(0), forecast.crossing(-1)], [[0] * 9, [1] * 9])


def test_one_input_has_the_answers_of_its_row(model):
    forecast = model.predict([3.0])
    assert_allclose(forecast.interval(0.9, simultaneous=True), forecast.interval(0.9))
    assert_allclose(forecast.crossing(24, below=True), forecast.cdf(24))
    peak = forecast.peak().to_numpy()[0]
    assert_allclose(peak, [3, 3, 3, forecast.mean[0], *np.ravel(forecast.interval())], atol=0.01)


def test_repeated_inputs_share_their_chance(model):
    forecast = model.predict([2, 1, 2, 3])
    passed = forecast.sample(N_DRAWS, 0) >= 26
    expected = [passed[:, rows].any(axis=1).mean() for rows in ([0, 1, 2], [1], [0, 1, 2], ...)]
    assert_allclose(forecast.crossing(26), expected, atol=CHANCE)


def test_dates_times_and_the_kind_of_frame_are_kept():
    table = curves(20, (4, 8))
    start = pd.Timestamp("2020-01-01")
    dated = table.assign(
        ID=table["ID"].astype("int32"),
        Input=start + pd.to_timedelta(4 * table["Input"], "D"),
        Output=[f"1:{seconds:05.2f}" for seconds in table["Output"]],
    )
    model = magma.Magma("eq").fit(dated)
    at = pd.DataFrame({"ID": np.int32(3), "Input": start + pd.to_timedelta([0, 8, 20], "D")})
    for forecast in (model.predict(at), model.predict(pl.from_pandas(at))):
        slope, peak = forecast.slope().to_frame(), forecast.peak()
        assert type(slope) is type(peak) is type(forecast.to_frame())
        assert slope["ID"].dtype == peak["ID"].dtype == forecast.to_frame()["ID"].dtype
        assert list(slope["Input"]) == list(start + pd.to_timedelta([4, 14], "D"))
        assert_allclose(slope["mean"], np.diff(forecast.mean) / [8, 12])
        assert peak["at"][0] == at["Input"][1]
        assert_array_equal(forecast.crossing("1:24.5"), forecast.crossing(84.5))


def test_several_input_columns_have_centiles_and_a_band():
    table = curves(20, n_dims=2)
    model = magma.Magma("eq").fit(table, input_col=["Input", "Input2"])
    forecast = model.predict(np.column_stack([GRID, GRID[::-1] ** 2 / 3]))
    draws, (lower, upper) = forecast.sample(N_DRAWS, 0), forecast.interval(0.9, simultaneous=True)
    assert_rows_agree(forecast, draws)
    is_held = ((lower < draws) & (draws < upper)).all(axis=1)
    assert is_held.mean() == pytest.approx(0.9, abs=CHANCE)
    for ask in (forecast.slope, forecast.peak, lambda: forecast.crossing(20)):
        with pytest.raises(magma.DataError, match="needs inputs that lie in an order"):
            ask()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.predict({"ID": [1, 1, 2], "Input": [1, 2, 3]}).slope(), "2 has only one"),
        (lambda m: m.predict([1, 2, 1]).slope(), "the forecast has 'Input' 1.0 twice"),
        (lambda m: m.predict([1, 2]).cdf([1, 2, 3]), "values must hold one number or 2"),
        (lambda m: m.predict([1, 2]).crossing(np.nan), "value is missing"),
        (lambda m: m.predict([1, 2]).with_moments(0, 1e90).peak(), "in another unit"),
        (lambda m: m.predict([1, 2]).interval(0.99999, True), "65,536 draws are too few"),
        (lambda m: m.predict([1, 2]).peak(level=95), "level must lie"),
        (lambda m: m.predict([1, 2]).peak(n_samples=0), "n_samples must be"),
    ],
)
def test_a_question_without_an_answer_is_refused(model, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(model)


def test_the_seed_sets_the_answer(model):
    forecast = model.predict(GRID)
    assert_array_equal(forecast.crossing(26), forecast.crossing(26))
    assert (forecast.crossing(26) != forecast.crossing(26, random_state=1)).any()


def test_the_errors_of_many_individuals_do_not_add_up(model):
    given = pd.DataFrame({"ID": np.arange(100, 400), "Input": 0.0, "Output": 20.0})
    forecast = model.predict(GRID, given)
    chances = forecast.crossing(26, n_samples=256)[8::9]
    precise = forecast.select(100).crossing(26, n_samples=65_536)[-1]
    assert chances.std() < 0.02
    assert chances.mean() == pytest.approx(precise, abs=0.004)


def test_memory_does_not_grow_with_the_samples(model):
    given = pd.DataFrame({"ID": np.arange(100, 700), "Input": 0.0, "Output": 20.0})
    forecast, most = model.predict([1, 2, 3], given), []
    forecast.peak(n_samples=64)
    for n_samples in (2048, 16_384):
        tracemalloc.start()
        forecast.peak(n_samples=n_samples)
        most.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert most[1] < 1.2 * most[0]
