"""The default model: its three forms, the curves, and forecasts beyond the data."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, assert_equals_dense, covariance, noise_shape
from tables import adaptive_kernel, curves, every_case

import magma
from magma.kernels import (
    EQ,
    Amplitude,
    Interpolated,
    Matern12,
    NoiseCurve,
    Periodic,
    Warped,
    parse_kernel,
)


def fanning_out(count=80, seed=0, grid=None):
    """Simulated growth that is fast early, and whose spread and noise rise with it."""
    table, random = curves(count, (8, 12), grid=grid, seed=seed), np.random.default_rng(seed)
    t, size = table["Input"], random.normal(1, 0.2, count)[table["ID"]]
    return table.assign(
        Output=size * 10 * np.log1p(3 * t) + (0.1 + 0.1 * t) * random.normal(size=len(t))
    )


def rising_panel(seed=0):
    """A trend, and shocks that all share."""
    random, t = np.random.default_rng(seed), np.arange(30)
    y = (
        50
        + 1.5 * t
        + random.normal(0, 1, 30)
        + random.normal(0, 4, (15, 1))
        + random.normal(0, 0.5, (15, 30))
    )
    return pd.DataFrame(
        {"ID": np.arange(15).repeat(30), "Input": np.tile(t, 15), "Output": y.ravel()}
    )


def form_of(model):
    return model.summary().split("penalised likelihood\n")[1].split("  ")[1]


@pytest.mark.parametrize("seed", range(6))
def test_curves_equal_their_formulas_and_their_text(seed):
    random, x = np.random.default_rng(seed), np.linspace(-3, 14, 23)[:, None]
    kernel = Interpolated(adaptive_kernel(random, 1), [0, 1, 4, 9])
    for each in (kernel, kernel.kernel):
        np.testing.assert_allclose(each(x, x[::3]), covariance(each, x, x[::3]), 1e-12, 1e-12)
        assert parse_kernel(repr(each)) == each


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Amplitude([1, 2]), "needs knots"),
        (lambda: Amplitude([1, 2], [0, 1]), "one more value than knots"),
        (lambda: Amplitude([1, 0, 2], [0, 1]), "must be positive"),
        (lambda: NoiseCurve(knots=[2, 1]), "rising numbers"),
        (lambda: Amplitude(dims=[0, 1]), "one input column"),
        (lambda: Warped(Warped(EQ())), "warped again"),
        (lambda: (NoiseCurve() + NoiseCurve())([1]), "only one NoiseCurve"),
        (lambda: magma.Magma(EQ(), EQ() + NoiseCurve()).fit(curves()), "mean_kernel cannot have"),
    ],
)
def test_a_senseless_curve_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_each_form_is_chosen_where_it_is_true():
    random, table = (
        np.random.default_rng(0),
        curves(80, (10, 10), grid=None).sort_values(["ID", "Input"]),
    )
    slopes = random.normal(0, 1, 80)[table["ID"]] * (table["Input"] - 2)
    assert form_of(magma.Magma().fit(table)) == "smooth"
    model = magma.Magma().fit(table.assign(Output=slopes + random.normal(0, 0.3, 800)))
    assert form_of(model) == "stationary sum"
    assert form_of(magma.Magma().fit(fanning_out())) == "adaptive"


def test_the_noise_and_the_spread_are_recovered():
    model, t = magma.Magma().fit(fanning_out(400)), np.array([[3.0], [5.0], [7.0]])
    noise = np.sqrt(model.noise_variance_ * noise_shape(model.kernel_, t))
    np.testing.assert_allclose(noise, 0.1 + 0.1 * t[:, 0], rtol=0.15)
    np.testing.assert_allclose(
        model.kernel_(t).diagonal() ** 0.5, 2 * np.log1p(3 * t[:, 0]), rtol=0.2
    )
    assert "Standard deviations along the input" in model.summary()


@pytest.mark.parametrize("grid", [21, None])
def test_the_fitted_values_reproduce_the_model_and_the_dense_gaussian(grid):
    table, (given, at) = fanning_out(30, grid=grid), every_case()
    model = magma.Magma().fit(table)
    assert (form_of(model), isinstance(model.mean_kernel_, Interpolated)) == (
        "adaptive",
        grid is None,
    )
    held = {"noise_variance": model.noise_variance_, "optimize": False}
    again = magma.Magma(model.kernel_, model.mean_kernel_, **held).fit(table)
    assert again.log_likelihood_ == pytest.approx(model.history_[-1], abs=1e-7)
    np.testing.assert_allclose(again.predict(at, given).var, model.predict(at, given).var, 1e-7)
    assert_equals_dense(model, Dense.like(model, table["Output"]), table, given, at)


@pytest.mark.parametrize("kind", [magma.Magma, magma.AutoMagma])
def test_units_change_nothing(kind):
    table, given, at = fanning_out(), fanning_out(2, seed=1).assign(ID=-1), np.linspace(-1, 12, 9)

    def convert(rows):
        return rows.assign(Input=1.7e9 + 60 * rows["Input"], Output=1e-5 * rows["Output"])

    plain = kind().fit(table).predict(at, given)
    other = kind().fit(convert(table)).predict(1.7e9 + 60 * at, convert(given))
    assert np.abs((1e5 * other.mean - plain.mean) / plain.std).max() < 1e-3
    np.testing.assert_allclose(1e5 * other.std, plain.std, rtol=1e-3)


@pytest.mark.parametrize("settings", [{}, {"kernel": "eq", "mean_kernel": "auto"}])
def test_a_rising_panel_does_not_fall_back(settings):
    table = rising_panel()
    past, future = table[table["Input"] < 24], table[table["Input"] >= 24]
    forecast = magma.Magma(**settings).fit(past).predict(future)
    last = future["ID"].map(past.groupby("ID")["Output"].last())
    assert (
        np.mean((forecast.mean - future["Output"]) ** 2)
        < np.mean((last - future["Output"]) ** 2) / 2
    )
    assert future["Output"].between(*forecast.interval()).mean() > 0.9


def test_the_papers_mean_says_once_that_it_has_fallen_back():
    model = magma.Magma("eq").fit(rising_panel())
    model.predict([10, 29])
    with pytest.warns(magma.DataWarning, match='at 900.*fallen back.*mean_kernel="auto"'):
        model.predict([10, 900])
    model.predict([900])
    magma.Magma("eq", "eq").fit(rising_panel()).predict([900])  # it was asked for


def test_a_baseline_of_zero_does_not_bend_the_curves():
    def from_baseline(seed):
        random, t = np.random.default_rng(seed), np.arange(8.0)
        y = np.cumsum(random.normal(1, 1, (150, 8)) * (t > 0), axis=1)
        return pd.DataFrame(
            {
                "ID": np.arange(150).repeat(8) + 1000 * seed,
                "Input": np.tile(t, 150),
                "Output": y.ravel(),
            }
        )

    scores = magma.evaluate(magma.Magma().fit(from_baseline(0)), from_baseline(1))
    assert scores.mse < 1.25 * 1.5  # that of the true model, one and two steps ahead
    assert scores.coverage > 0.9


@pytest.mark.parametrize("kernel", ["auto", "eq"])
@pytest.mark.parametrize("stray", [0.0, 4e9])
def test_a_stray_input_does_not_cost_the_mean_curve(kernel, stray):
    table = curves(40, (6, 10), grid=None).assign(Input=lambda t: 1.7e9 + 60 * t["Input"])
    at = np.linspace(1.7e9, 1.7e9 + 600, 9)
    clean = magma.Magma(kernel).fit(table).mean_process(at)
    table.loc[17, "Input"] = stray
    model = magma.Magma(kernel).fit(table)
    assert np.abs((model.mean_process(at).mean - clean.mean) / clean.std).max() < 0.5
    assert stray in model.input_range_


@pytest.mark.parametrize("period", [5, 7, 12])
def test_a_free_period_does_not_stop_at_an_alias(period):
    random, t = np.random.default_rng(period), np.arange(50)
    y = (
        5 * np.sin(2 * np.pi * t / period)
        + random.normal(0, 3, (10, 1))
        + random.normal(size=(10, 50))
    )
    table = pd.DataFrame(
        {"ID": np.arange(10).repeat(50), "Input": np.tile(t, 10), "Output": y.ravel()}
    )
    assert magma.Magma("constant", Periodic()).fit(table).mean_kernel_.period == pytest.approx(
        period, rel=0.01
    )


def test_curves_stay_common_under_individual_parameters():
    model = magma.Magma(hyperparameters="individual").fit(fanning_out())
    assert form_of(model) == "adaptive"
    assert not any("values" in name for name in model.individual_parameters_)


def test_an_update_beyond_the_knots_equals_a_full_e_step():
    table = curves(60, grid=None)
    early = table["Input"] < 7
    held = {"noise_variance": 0.2, "optimize": False}
    model = magma.Magma(EQ(2, 1.5), Interpolated(Matern12(9, 5)), **held).fit(table[early])
    whole = magma.Magma(EQ(2, 1.5), model.mean_kernel_, **held).fit(table)
    given, at = every_case()
    np.testing.assert_allclose(
        model.update(table[~early]).predict(at, given).mean, whole.predict(at, given).mean, 1e-8
    )
    assert model.log_likelihood_ == pytest.approx(whole.log_likelihood_)
    with pytest.warns(magma.ApproximationWarning):
        whole.set_params(max_nodes=140).fit(table)
