"""The rules of `predict`, and the distributions of a `Forecast`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from scipy.stats import boxcox, lognorm, norm
from tables import curves, every_case

import magma
from magma.kernels import EQ

HELD = {"mean_kernel": EQ(0.1, 2), "noise_variance": 0.01, "optimize": False}


@pytest.fixture(scope="module")
def model():
    return magma.Magma(EQ()).fit(curves(20))


def test_a_table_gives_one_result_for_each_row_in_its_order(model):
    given, at = every_case()
    frame = model.predict(at, given).to_frame()
    assert list(frame) == ["ID", "Input", "mean", "std", "lower", "upper"]
    pd.testing.assert_frame_equal(frame[["ID", "Input"]], at)
    row = model.predict(at.iloc[[4]], given)
    assert frame.loc[at.index[4], ["mean", "std"]].tolist() == pytest.approx(
        [row.mean[0], row.std[0]]
    )


def test_an_array_serves_each_given_individual_in_order_of_appearance(model):
    given = pd.DataFrame({"ID": ["z", "a", "z"], "Input": [1, 2, 3], "Output": [20, 30, 21]})
    forecast = model.predict([5, 2], given)
    assert (forecast.ids.tolist(), forecast.inputs.tolist()) == (list("zzaa"), [5, 2, 5, 2])
    np.testing.assert_allclose(forecast.mean[2:], model.predict([5, 2], given.iloc[[1]]).mean)
    np.testing.assert_allclose(forecast.select("a").cov(), forecast.cov("a"))
    with pytest.raises(ValueError, match="holds 2 individuals"):
        forecast.cov()
    with pytest.raises(magma.DataError, match="no individual 'b'"):
        forecast.cov("b")


def test_an_unknown_individual_follows_the_mean_process(model):
    forecast, process = model.predict(4.0), model.mean_process([4.0])
    assert forecast.ids.tolist() == [None]
    assert list(forecast.to_frame()) == ["Input", "mean", "std", "lower", "upper"]
    assert forecast.mean == pytest.approx(process.mean)
    assert forecast.var == pytest.approx(
        process.var + model.kernel_.variance + model.noise_variance_
    )


def test_gaussian_summaries(model):
    forecast = model.predict([1, 2, 12], curves(2, first_id=50))
    exact = norm(forecast.mean, forecast.std)
    np.testing.assert_allclose(forecast.interval(0.8), exact.interval(0.8))
    np.testing.assert_allclose(forecast.quantile([0.01, 0.5]), exact.ppf([[0.01], [0.5]]))
    np.testing.assert_allclose(
        forecast.log_density(np.arange(6) + 20), exact.logpdf(np.arange(6) + 20)
    )
    draws = forecast.sample(40_000, random_state=0)
    np.testing.assert_allclose((draws.mean(axis=0) - forecast.mean) / forecast.std, 0, atol=0.02)
    np.testing.assert_allclose(np.cov(draws[:, 3:].T), forecast.cov(51), 0.03, 0.03)
    np.testing.assert_array_equal(
        forecast.sample(2, 7), pickle.loads(pickle.dumps(forecast)).sample(2, 7)
    )


def test_the_log_transform_is_the_lognormal_of_a_model_of_logs():
    train, (given, at) = curves(), every_case()
    logged = [table.assign(Output=np.log(table["Output"])) for table in (train, given)]
    model = magma.Magma(EQ(0.05, 2), transform="log", prior_mean=20, **HELD).fit(train)
    plain = magma.Magma(EQ(0.05, 2), prior_mean=np.log(20), **HELD).fit(logged[0])
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_ - logged[0]["Output"].sum())
    forecast, inner = model.predict(at, given), plain.predict(at, logged[1])
    exact = lognorm(inner.std, scale=np.exp(inner.mean))
    np.testing.assert_allclose([forecast.mean, forecast.var], exact.stats())
    np.testing.assert_allclose(forecast.interval(), exact.interval(0.95))
    np.testing.assert_allclose(forecast.log_density(19), exact.logpdf(19))
    assert (forecast.log_density(-1) == -np.inf).all()


def powered(power):
    table = curves(150, (6, 10))
    return table.assign(Output=(table["Output"] - 9) ** (1 / power))


@pytest.mark.parametrize(
    "build",
    [
        lambda: magma.Magma(EQ(), transform="log"),
        lambda: magma.Magma(EQ(), transform="boxcox"),
        lambda: magma.Magma(EQ(), transform="boxcox", hyperparameters="individual"),
    ],
)
def test_moments_quantiles_densities_and_samples_agree(build):
    forecast = build().fit(powered(0.4)).predict([3.0, 4.0, 8.0])
    y = np.linspace(1e-3, forecast.quantile(1 - 1e-10).max(), 6001)[:, None]
    density = np.exp([forecast.log_density(value) for value in y])
    np.testing.assert_allclose(trapezoid(density, y, axis=0), 1, atol=1e-4)
    np.testing.assert_allclose(trapezoid(y * density, y, axis=0), forecast.mean, rtol=1e-4)
    np.testing.assert_allclose(
        trapezoid((y - forecast.mean) ** 2 * density, y, axis=0), forecast.var, 1e-3
    )
    draws, (lower, upper) = forecast.sample(100_000, 0), forecast.interval(0.9)
    np.testing.assert_allclose([(draws < lower).mean(0), (draws > upper).mean(0)], 0.05, atol=0.003)
    np.testing.assert_allclose(np.cov(draws.T), forecast.cov(), atol=0.02 * forecast.var.max())
    np.testing.assert_allclose(forecast.cov().diagonal(), forecast.var, rtol=1e-9)
    assert (upper - forecast.mean > forecast.mean - lower).all()


def test_the_power_maximises_the_likelihood_with_its_jacobian():
    table = powered(0.4)
    model = magma.Magma(EQ(), transform="boxcox").fit(table)
    assert model.power_ == pytest.approx(0.4, abs=0.06)

    def profile(power):
        fitted = magma.Magma(EQ()).fit(table.assign(Output=boxcox(table["Output"], power)))
        return fitted.log_likelihood_ + (power - 1) * np.log(table["Output"]).sum()

    assert model.log_likelihood_ == pytest.approx(profile(model.power_), abs=0.02)
    assert model.log_likelihood_ > max(profile(model.power_ + step) for step in (-0.05, 0.05))


def test_auto_chooses_the_transform():
    table = curves(150, (6, 10))
    chosen = {
        None: table,
        "log": table.assign(Output=np.exp(table["Output"] / 3)),
        "boxcox": powered(0.4),
    }
    for expected, data in chosen.items():
        assert magma.Magma(EQ(), transform="auto").fit(data).transform_ == expected
    negative = chosen["log"].assign(Output=lambda t: t["Output"].where(t.index != 3, 0))
    assert magma.Magma(EQ(), transform="auto").fit(negative).transform_ is None


@pytest.mark.parametrize("transform", ["log", "boxcox"])
@pytest.mark.filterwarnings("ignore:.* holds -1 .* may be a code:magma.DataWarning")
def test_a_transform_refuses_outputs_that_are_not_positive(transform):
    table = curves()
    bad = table.assign(Output=table["Output"].where(table["ID"] != 4, -1.0))
    model = magma.Magma(EQ(), transform=transform).fit(table)
    for use in (model.fit, model.update, lambda rows: model.predict([1], rows)):
        with pytest.raises(magma.DataError, match=r"positive outputs.*individual 4 has -1"):
            use(bad)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda f: f.interval(95),
        lambda f: f.quantile(1),
        lambda f: f.log_density([1, 2, 3]),
        lambda f: f.log_density(np.nan),
        lambda f: f.sample(0),
        lambda f: f.cluster(1),
    ],
)
def test_misuse_is_refused(model, misuse):
    with pytest.raises(ValueError, match=r"must|missing"):
        misuse(model.predict([1, 2]))


def test_evaluate_is_a_mean_over_individuals(model):
    test = curves(9, (1, 12), grid=None, seed=4, first_id=100)
    scores, expected = magma.evaluate(model, test.sample(frac=1, random_state=0)), []
    for _, rows in test.sort_values("Input").groupby("ID"):
        seen = len(rows) * 4 // 5
        forecast, y = (
            model.predict(rows["Input"][seen:], rows[:seen]),
            rows["Output"][seen:],
        )
        inside = np.abs(y - forecast.mean) <= norm.ppf(0.975) * forecast.std
        density = norm(forecast.mean, forecast.std).logpdf(y)
        expected.append([((y - forecast.mean) ** 2).mean(), inside.mean(), -density.mean()])
    np.testing.assert_allclose(scores.table[["mse", "coverage", "nlpd"]], expected)
    np.testing.assert_allclose(
        [scores.mse, scores.coverage, scores.nlpd], np.mean(expected, axis=0)
    )


def test_evaluate_with_a_count_says_who_is_left_out(model):
    test = pd.concat([curves(3, (8, 8), first_id=100), curves(2, (5, 5), first_id=200)])
    with pytest.warns(magma.DataWarning, match="2 of 5 individuals"):
        table = magma.evaluate(model, test, observed=5).table
    assert table[["ID", "n_observed", "n_forecast"]].to_numpy().tolist() == [
        [i, 5, 3] for i in (100, 101, 102)
    ]
    with pytest.raises(ValueError, match="observed must be"):
        magma.evaluate(model, test, observed=1.0)


def test_evaluate_never_conditions_on_the_held_out_points(model):
    train = model.training_data()
    strangers = magma.evaluate(model, train.assign(ID=train["ID"] + 100), observed=0)
    assert magma.evaluate(model, train, observed=0).mse == pytest.approx(strangers.mse)


def test_evaluate_holds_out_replicates_fairly_and_takes_other_names(model):
    noise = np.random.default_rng(0).normal(size=2000)
    test = pd.DataFrame({"who": np.arange(2000) // 5 + 100, "t": 5.0, "y": 19 + noise})
    scores = magma.evaluate(model, test, id_col="who", input_col="t", output_col="y")
    assert scores.held_out["Output"].mean() == pytest.approx(19, abs=0.15)


def test_ids_that_cannot_have_been_meant_give_a_warning(model):
    with pytest.warns(magma.DataWarning, match="no column 'ID'.*ignored: 'id'"):
        model.predict({"id": [1, 2], "Input": [5, 5]})
    with pytest.warns(magma.DataWarning, match="none of its IDs, such as 'Ada'"):
        model.predict({"ID": [1], "Input": [5]}, {"ID": ["Ada"], "Input": [4], "Output": [9]})
    with pytest.warns(magma.DataWarning, match=r"'ada' \(nearest known: 'Ada'"):
        model.predict({"ID": ["ada"], "Input": [5]}, {"ID": ["Ada"], "Input": [4], "Output": [9]})


def test_a_duration_has_the_density_of_its_seconds(model):
    forecast = model.predict([1, 2])
    seconds = pd.Series([23.5, 25])
    np.testing.assert_allclose(
        forecast.log_density(pd.to_timedelta(seconds, "s")), forecast.log_density(seconds)
    )
