"""Outputs that are not Gaussian, against brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from reference_data import reference_path
from scipy import special, stats
from tables import curves, mean_curve

import magma
from magma import DataError, Magma, _core
from magma.kernels import EQ, Constant, Matern32

KINDS = ["student", "bernoulli", "poisson", "negative_binomial", "censored"]
NOISE = 0.3


def observed(kind, table, seed=0):
    """Simulated outcomes of the table's curves, the settings of a model, and the roles for
    `fit`."""
    random, f = np.random.default_rng(seed), (table["Output"].to_numpy() - 23) / 3
    if kind == "bernoulli":
        return table.assign(Output=random.random(len(f)) < special.expit(2 * f)), kind, {}
    if kind == "student":
        return table.assign(Output=f + 0.3 * random.standard_t(4, len(f))), kind, {}
    if kind == "censored":
        sides = np.where(f < -0.8, -1, f > 1.2)
        table = table.assign(Output=np.clip(f, -0.8, 1.2), Side=sides)
        return table, "gaussian", {"censored_col": "Side"}
    exposure = random.uniform(1, 4, len(f))
    rate = exposure * np.exp(f) * (1 if kind == "poisson" else random.gamma(3, 1 / 3, len(f)))
    table = table.assign(Output=random.poisson(rate), Time=exposure)
    return table, kind, {"exposure_col": "Time"}


def law(model, f, rows):
    """SciPy's distribution of the rows' outputs, given their curves."""
    shape, rate = model.likelihood_shape_, np.exp(f) * np.asarray(rows.get("Time", 1))
    return {
        "gaussian": lambda: stats.norm(f, NOISE**0.5),
        "student": lambda: stats.t(shape, f, NOISE**0.5),
        "bernoulli": lambda: stats.bernoulli(special.expit(f)),
        "poisson": lambda: stats.poisson(rate),
        "negative_binomial": lambda: stats.nbinom(shape, shape / (shape + rate)),
    }[model.likelihood]()


def log_density(model, f, rows):
    each, y = law(model, f, rows), rows["Output"].to_numpy(float)
    if "Side" in rows:
        return np.select(
            [rows["Side"] < 0, rows["Side"] > 0], [each.logcdf(y), each.logsf(y)], each.logpdf(y)
        )
    return each.logpdf(y) if model.likelihood == "student" else each.logpmf(y)


def brute_force(model, known, targets):
    """log p(y), and weighted draws of the targets' curves, by importance sampling from the
    prior."""
    both = pd.concat([known, targets])
    dense = Dense(lambda _: (model.kernel_, 1e-9), model.mean_kernel_)
    root = np.linalg.cholesky(dense.joint(both, np.ones(len(both))))
    f = stats.norm.ppf(stats.qmc.Sobol(len(both), rng=0).random(2**16)) @ root.T
    weights = np.exp(log_density(model, f[:, : len(known)], known).sum(axis=1))
    return np.log(weights.mean()), weights / weights.sum(), f[:, len(known) :]


@pytest.mark.parametrize("longest", [100, 0], ids=["dense", "state space"])
@pytest.mark.parametrize("kind", KINDS)
def test_forecasts_agree_with_brute_force(solver, kind, longest):
    solver(longest)
    table, likelihood, roles = observed(kind, curves(3, (4, 4), grid=None, seed=3))
    held_out = table.groupby("ID").cumcount() == 3
    train, given, at = (
        table[~held_out & (table["ID"] < 2)],
        table[~held_out & (table["ID"] == 2)],
        table[held_out],
    )
    at = at.assign(Side=0) if kind == "censored" else at
    is_discrete = likelihood not in ("gaussian", "student")
    centre = {"bernoulli": 0.5}.get(kind, 1.0) if is_discrete else 0.0
    model = Magma(
        Matern32(0.5, 4), EQ(0.5, 5), likelihood=likelihood, prior_mean=centre, optimize=False
    )
    model.set_params(noise_variance=None if is_discrete else NOISE).fit(train, **roles)
    tolerance = 0.1 if kind == "student" else 0.02
    assert model.log_likelihood_ == pytest.approx(
        brute_force(model, train, at)[0], abs=10 * tolerance
    )

    for rows, known in ((at[:2], train), (at[2:], pd.concat([train, given]))):
        _, weights, f = brute_force(model, known, rows)
        own = given if len(rows) == 1 else None
        forecast, curve = model.predict(rows, own), model.predict(rows, own, include_noise=False)
        each = law(model, f, rows)
        mean, between = (
            weights @ each.mean(),
            weights @ each.mean() ** 2 - (weights @ each.mean()) ** 2,
        )
        for ours, variance in ((curve, between), (forecast, between + weights @ each.var())):
            np.testing.assert_allclose((ours.mean - mean) / np.sqrt(variance), 0, atol=tolerance)
        # The curve is taken as Gaussian, with the right spread. A rate's own has a longer tail.
        link = special.logit if kind == "bernoulli" else np.log if is_discrete else np.array
        spread = np.diff(link(curve.quantile(stats.norm.cdf([0, 1]))), axis=0)[0]
        np.testing.assert_allclose(
            spread, np.sqrt(weights @ (f - weights @ f) ** 2), max(tolerance, 0.03)
        )
        density = weights @ np.exp(log_density(model, f, rows))
        np.testing.assert_allclose(
            np.exp(forecast.log_density(rows["Output"])), density, 0, tolerance / 2
        )


@pytest.mark.parametrize("poisson", [False, True])
def test_the_quadrature(isa, poisson):
    y = np.array([0, 1, 7, 100_000] if poisson else [0, 1, 1, 40], dtype=float).repeat(12)
    mean, variance = np.tile([-8.0, 0, 3, 12], 12), np.tile(np.repeat([1e-4, 1, 25], 4), 4)
    trials = None if poisson else np.where(y > 1, 42.5, 1)
    for j, found in enumerate(_core.tilted(y, trials, mean, variance).T):
        f = found[1] + np.linspace(-30, 30, 20_001) * np.sqrt(found[2])
        logs = y[j] * f - (np.exp(f) if poisson else trials[j] * np.logaddexp(0, f))
        logs += stats.norm.logpdf(f, mean[j], variance[j] ** 0.5)
        weights = special.softmax(logs)
        assert found[0] == pytest.approx(special.logsumexp(logs) + np.log(f[1] - f[0]), abs=1e-3)
        assert weights @ (f - found[1]) / np.sqrt(found[2]) == pytest.approx(0, abs=1e-3)
        assert weights @ (f - found[1]) ** 2 == pytest.approx(found[2], rel=2e-3)


@pytest.mark.parametrize("poisson", [False, True])
def test_a_rows_quadrature_does_not_depend_on_its_neighbours(isa, poisson):
    """Nor, therefore, on how many rows a machine's vectors hold."""
    random = np.random.default_rng(0)
    y = random.integers(0, 30 if poisson else 2, 64).astype(float)
    mean, variance = random.normal(0, 3, 64), np.exp(random.normal(0, 2, 64))
    trials, order = None if poisson else np.ones(64), random.permutation(64)
    np.testing.assert_array_equal(
        _core.tilted(y[order], trials, mean[order], variance[order]),
        _core.tilted(y, trials, mean, variance)[:, order],
    )


def test_the_shortcut_for_one_trial_agrees_with_the_general_rule(isa):
    random = np.random.default_rng(0)
    y, ones = random.integers(0, 2, 2000).astype(float), np.ones(2000)
    mean = random.normal(0, 1, 2000) * np.exp(random.normal(1, 2, 2000))
    variance = np.exp(random.normal(0, 4, 2000))
    short, general = (_core.tilted(y, n, mean, variance) for n in (ones, np.nextafter(ones, 2)))
    np.testing.assert_allclose(short, general, rtol=1e-9, atol=1e-10)


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    table, likelihood, roles = observed(request.param, curves(60, (6, 14)))
    table = table.assign(Arm=table["ID"] % 2, Dose=np.sin(np.arange(len(table))))
    roles |= {"group_col": "Arm", "covariate_cols": ["Dose"]}
    train = table[table["ID"] < 50]
    return Magma(likelihood=likelihood).fit(train, **roles), train, table[table["ID"] >= 50], roles


def test_samples_quantiles_densities_and_scores_agree(case):
    model, _, test, _ = case
    at, given = test[test["ID"] == 50][-3:], test[test["ID"] == 50][:-3]
    forecast = model.predict(at, given)
    draws, y = forecast.sample(40_000, 0), at["Output"].to_numpy(float)
    np.testing.assert_allclose((draws.mean(axis=0) - forecast.mean) / forecast.std, 0, atol=0.02)
    scale = np.outer(forecast.std, forecast.std)
    np.testing.assert_allclose(np.cov(draws.T) / scale, forecast.cov() / scale, atol=0.12)
    for level in (0.05, 0.5, 0.9):
        quantile = forecast.quantile(level)
        assert ((draws <= quantile).mean(axis=0) > level - 0.01).all()
        assert ((draws < quantile).mean(axis=0) < level + 0.01).all()
    crps = np.abs(draws - y).mean(axis=0) - np.abs(draws[1:] - draws[:-1]).mean(axis=0) / 2
    np.testing.assert_allclose(forecast.crps(y), crps, 0.03, 0.005)
    if model.likelihood not in ("gaussian", "student"):
        np.testing.assert_allclose(
            np.exp(forecast.log_density(y)), (draws == y).mean(axis=0), 0, 0.01
        )
        assert (forecast.log_density(0.5) == -np.inf).all()


def test_an_update_is_nearly_a_fit_and_saved_models_are_the_same(case, tmp_path):
    model, train, test, roles = case
    model.save(tmp_path / "model")
    loaded = magma.load(tmp_path / "model")
    np.testing.assert_allclose(
        loaded.predict(test[:9], test[:5]).mean, model.predict(test[:9], test[:5]).mean, 1e-9
    )
    assert loaded.summary() == model.summary()
    held = {
        "noise_variance": model.noise_variance_,
        "group_kernel": model.group_kernel_,
        "optimize": False,
    }
    again = Magma(model.kernel_, model.mean_kernel_, likelihood=model.likelihood, **held)
    expected = again.fit(pd.concat([train, test]), **roles).predict(test, include_noise=False)
    found = loaded.update(test).predict(test, include_noise=False)
    # Under Student's t, a doubtful row may settle as an outlier in one and not in the other.
    assert np.median(np.abs(found.mean - expected.mean) / expected.std) < 0.05
    assert loaded.log_likelihood_ == pytest.approx(again.log_likelihood_, abs=1.5)
    assert 0.75 < loaded.residuals()["z"].std() < 1.25


@pytest.mark.parametrize("kind", ["bernoulli", "poisson", "censored"])
def test_the_gradient_at_settled_sites_is_the_likelihoods(kind):
    table, likelihood, roles = observed(kind, curves(20, (6, 10)))
    fitted = Magma(Matern32(), EQ(), likelihood=likelihood, tol=1e-6, max_iter=200).fit(
        table, **roles
    )
    for change in (0.97, 1.03):
        kernel = fitted.kernel_.replace(variance=change * fitted.kernel_.variance)
        held = {"noise_variance": fitted.noise_variance_, "optimize": False, "tol": 1e-7}
        nearby = Magma(kernel, fitted.mean_kernel_, likelihood=likelihood, **held).fit(
            table, **roles
        )
        assert -0.05 < nearby.log_likelihood_ - fitted.log_likelihood_ < 0


@pytest.mark.parametrize(
    ("name", "likelihood", "reference"),
    [
        ("discrete/wheeze", "bernoulli", 0.329),
        ("discrete/respiratory", "bernoulli", 0.482),
        ("discrete/union", "bernoulli", 0.338),
        ("discrete/seizures", "negative_binomial", 2.646),
        ("panels/home_runs", "negative_binomial", 1.912),
    ],
)
def test_real_outcomes_reach_the_reference_nlpd(name, likelihood, reference):
    """The reference is a NumPy version of the method, with `Matern12() + Constant()`."""
    table = pd.read_csv(reference_path(f"{name}.csv.gz"))
    scores = magma.cross_validate(Magma(likelihood=likelihood), table, 3, observed=0.7).table
    assert scores.loc[scores["n_observed"] > 0, "nlpd"].mean() <= reference + 0.01


@pytest.mark.parametrize("wrong", [lambda y: 10 * y, lambda y: -9999.0], ids=["tenfold", "-9999"])
@pytest.mark.filterwarnings("ignore:'Output' holds -9999:magma.DataWarning")
def test_students_t_shrugs_off_a_wrong_output(wrong):
    train, test = curves(60, (10, 10)), curves(100, (10, 10), seed=1, first_id=100)
    spoilt = train.assign(
        Output=train["Output"].mask(train.index == 123, wrong(train["Output"][123]))
    )
    clean, robust = (
        magma.evaluate(Magma(likelihood="student").fit(t), test).mse for t in (train, spoilt)
    )
    assert robust == pytest.approx(clean, rel=0.1)
    with pytest.warns(magma.DataWarning, match="uses Student's t.*individual 12"):
        blend = magma.AutoMagma().fit(spoilt)
    assert magma.evaluate(blend, test).mse == pytest.approx(clean, rel=0.1)


def test_two_texts_and_booleans_are_binary_outputs(tmp_path):
    table, *_ = observed("bernoulli", curves(30, (6, 10)))
    texts = table.assign(Output=np.where(table["Output"], "yes", "no"))
    texts.to_csv(tmp_path / "table.csv", index=False)
    expected = Magma(likelihood="bernoulli").fit(table).predict([2, 5], table[:4]).mean
    for model in (
        Magma(likelihood="bernoulli").fit(tmp_path / "table.csv"),
        magma.AutoMagma().fit(texts),
    ):
        assert model.likelihood_ == "bernoulli"
        np.testing.assert_allclose(model.predict([2, 5], texts[:4]).mean, expected, 0, 0.01)
        assert "of 'yes' against 'no'" in model.summary()
    forecast = model.predict([2, 5])
    np.testing.assert_allclose(
        np.exp(forecast.log_density(["yes", "no"])), [forecast.mean[0], 1 - forecast.mean[1]], 1e-4
    )
    result = magma.cross_validate(Magma(likelihood="bernoulli"), texts)
    assert result.brier == result.mse < 0.25
    with pytest.raises(DataError, match="'maybe' in row 0, but must be one of 'no', 'yes'"):
        model.predict([2], texts[:4].assign(Output="maybe"))


@pytest.mark.parametrize("likelihood", ["bernoulli", "poisson", "negative_binomial"])
@pytest.mark.parametrize("rule", ["zeros", "ones", "by individual", "by input", "by covariate"])
def test_separated_outputs_give_finite_results(likelihood, rule):
    table = curves(20, (6, 6)).assign(Dose=np.sin(np.arange(120)))
    table["Output"] = {
        "zeros": 0,
        "ones": 1,
        "by individual": table["ID"] % 2,
        "by input": table["Input"] > 5,
        "by covariate": table["Dose"] > 0,
    }[rule]
    model = Magma(likelihood=likelihood).fit(table, covariate_cols="Dose")
    forecast = model.predict(table)
    assert np.isfinite(
        [*forecast.interval(), forecast.std, forecast.log_density(table["Output"])]
    ).all()
    assert np.isfinite(model.effects_["std_error"]).all()
    assert np.abs(forecast.mean - table["Output"]).mean() < 0.35


@pytest.mark.parametrize("likelihood", ["bernoulli", "poisson"])
@pytest.mark.parametrize("length", [40, 400])
def test_a_new_individual_with_only_zeros_settles(likelihood, length):
    held = {"prior_mean": 0.5, "likelihood": likelihood, "optimize": False}
    model = Magma(Constant(25.0), Constant(0.0), **held).fit(curves(3).assign(Output=1))
    given = pd.DataFrame({"ID": 7, "Input": np.linspace(0, 10, length), "Output": 0})
    f = np.linspace(-40, 10, 5001)
    prior = stats.norm(0 if likelihood == "bernoulli" else np.log(0.5), 5)
    weights = special.softmax(prior.logpdf(f) + length * log_density(model, f, given[:1]))
    median = model.predict([5], given, include_noise=False).quantile(0.5)
    link = special.logit if likelihood == "bernoulli" else np.log
    assert link(median[0]) == pytest.approx(weights @ f, abs=0.15)


@pytest.mark.parametrize(
    ("likelihood", "column", "value", "message"),
    [
        ("poisson", "Output", -1, "-1 in row 3, but a count"),
        ("negative_binomial", "Output", 2.5, "2.5 in row 3, but a count"),
        ("bernoulli", "Output", 2, "2 in row 3, but a binary output"),
        ("poisson", "Time", 0, "exposure 'Time' must be positive, but is 0 in row 3"),
        ("gaussian", "Side", 2, "'Side' holds 2.0 in row 3, which does not say"),
    ],
)
def test_an_impossible_row_is_named(likelihood, column, value, message):
    table = curves(4, (3, 3)).assign(Output=1.0, Time=1.0, Side=0.0)
    table.loc[3, column] = value
    roles = {"Time": {"exposure_col": "Time"}, "Side": {"censored_col": "Side"}}.get(column, {})
    with pytest.raises(DataError, match=message):
        Magma(Constant(), likelihood=likelihood).fit(table, **roles)


@pytest.mark.slow
@pytest.mark.parametrize("side", [-1, 1], ids=["below", "above"])
def test_intervals_cover_the_mean_curve_with_30_percent_censored(side):
    at, covered = np.linspace(0.5, 9.5, 7), []
    truth = mean_curve(at)
    for seed in range(60):
        table = curves(40, (5, 7), grid=None, seed=seed)
        limit = table["Output"].quantile(0.5 + 0.2 * side)
        is_beyond = side * table["Output"] > side * limit
        table = table.assign(Output=table["Output"].mask(is_beyond, limit), Side=side * is_beyond)
        lower, upper = Magma("eq").fit(table, censored_col="Side").mean_process(at).interval()
        covered.append((lower <= truth) & (truth <= upper))
    assert np.mean(covered) >= 0.9


def test_sides_that_look_reversed_get_a_warning():
    table, *_ = observed("censored", curves(12))
    with pytest.warns(magma.DataWarning, match="lie above their outputs, yet those are the lowest"):
        Magma("eq").fit(table.assign(Side=1 * (table["Side"] < 0)), censored_col="Side")


@pytest.mark.parametrize("texts", [("no", "Yes"), ("absent", "Present"), ("-", "+")])
def test_the_second_of_two_texts_is_the_event(texts):
    table = curves(12).assign(Output=lambda t: np.where(t["ID"] == 0, *texts))
    model = magma.Magma(likelihood="bernoulli").fit(table)
    assert model.predict([5]).mean[0] > 0.5
    with pytest.raises(magma.DataError, match="'unsure', but a binary output needs two texts"):
        model.fit(table.assign(Output=table["Output"].mask(table.index == 3, "unsure")))


def test_a_blends_residuals_know_that_a_limit_is_no_value():
    table = curves(20)
    limit = table["Output"].quantile(0.3)
    table = table.assign(Side=-1 * (table["Output"] < limit), Output=table["Output"].clip(limit))
    residuals = magma.AutoMagma().fit(table, censored_col="Side").residuals()
    assert residuals["z"][residuals["Side"] == -1].max() <= 1e-6
