"""A scale for each individual, and the transforms that bound heavy tails."""

import math

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from scipy import stats
from scipy.integrate import quad
from scipy.special import digamma
from tables import curves, mean_curve

import magma
from magma._data.panel import Panel
from magma._model.individual_effect import Draw
from magma._model.transforms import Bounded, BoxCox, Log
from magma._passes.condition import Conditioning, DenseConditioning
from magma._passes.prepare import prepare_for
from magma.kernels import EQ, Constant


def with_scales(count, nu=5, seed=0):
    table = curves(count, (8, 14), grid=None, seed=seed)
    scale = 1 / np.random.default_rng(seed).gamma(nu / 2, 2 / nu, count)
    mean = mean_curve(table["Input"])
    return table.assign(Output=mean + np.sqrt(scale[table["ID"]]) * (table["Output"] - mean)), scale


@pytest.fixture(scope="module")
def fitted():
    table = with_scales(20)[0]
    model = magma.Magma(EQ(), EQ(), hyperparameters="scale", prior_mean=22).fit(table)
    return model, table, model._fitted.effect.prior.degrees_of_freedom


def twin(model, **others):
    scales = dict(model.individual_parameters_[["ID", "scale"]].to_numpy()) | {
        -1: others.get("new")
    }
    return Dense(
        lambda i: (Constant(scales[i]) * model.kernel_, scales[i] * model.noise_variance_),
        model.mean_kernel_,
        22.0,
    )


def test_the_bound_is_the_dense_likelihood_less_the_divergences(fitted, isa):
    model, table, nu = fitted
    n, w = (
        table.groupby("ID").size().to_numpy(),
        1 / model.individual_parameters_["scale"].to_numpy(),
    )
    shape = (nu + n) / 2
    log_w = digamma(shape) - np.log(shape / w)
    prior = nu / 2 * math.log(nu / 2) - math.lgamma(nu / 2) + (nu / 2 - 1) * log_w - nu / 2 * w
    rest = n / 2 * (log_w - np.log(w)) + prior + stats.gamma(shape, scale=w / shape).entropy()
    assert model.log_likelihood_ == pytest.approx(
        twin(model).log_likelihood(table) + rest.sum(), abs=1e-6
    )
    at = pd.DataFrame({"ID": 3, "Input": [-1, 2.2, 12]})
    np.testing.assert_allclose(
        model.predict(at).mean, twin(model).forecast(table, None, at)[0], atol=1e-6
    )


@pytest.mark.parametrize("n_given", [1, 4, 12])
def test_a_new_individual_is_averaged_over_its_scale(fitted, isa, n_given):
    model, table, nu = fitted
    given = with_scales(1, seed=3)[0].assign(ID=-1).head(n_given)
    at, found = pd.DataFrame({"ID": -1, "Input": [5.5]}), []
    x = np.append(given["Input"], 5.5)
    mean, shared = twin(model).condition(table, pd.DataFrame({"ID": None, "Input": x}))
    residual = given["Output"].to_numpy() - mean[:-1]
    for w in np.exp(np.linspace(-12, 4, 200)):
        total = shared + (model.kernel_(x) + model.noise_variance_ * np.eye(len(x))) / w
        gain = np.linalg.solve(total[:-1, :-1], total[:-1, -1])
        density = stats.multivariate_normal(cov=total[:-1, :-1]).pdf(residual)
        odds = density * w * stats.gamma(nu / 2, scale=2 / nu).pdf(w)
        found.append((odds, mean[-1] + gain @ residual, total[-1, -1] - gain @ total[:-1, -1]))
    odds, means, variances = np.transpose(found)
    forecast, parts, odds = (
        model.predict(at, given),
        stats.norm(means, variances**0.5),
        odds / odds.sum(),
    )
    assert forecast.mean[0] == pytest.approx(odds @ means, abs=1e-3 * forecast.std[0])
    assert odds @ parts.cdf(forecast.quantile(0.975)) == pytest.approx(0.975, abs=1e-4)
    assert forecast.cov()[0, 0] == pytest.approx(forecast.var[0])


@pytest.mark.parametrize("full", [False, True])
def test_many_scales_at_once_are_each_the_dense_gaussian(fitted, isa, full):
    """The individuals fill several batches, and have from no targets to more than a tile."""
    model, table, _ = fitted
    random = np.random.default_rng(0)
    given = curves(11, (1, 9), grid=None, seed=5)
    observed = prepare_for(model._fitted, model._schema.observations(given)[0])
    observed = observed.select(np.argsort(observed.counts, kind="stable"))
    counts = np.array([0] * 8 + [3, 70, 1])[:: -1 if full else 1].copy()
    inputs = random.uniform(-1, 11, (counts.sum(), 1))
    targets = Panel(observed.ids, inputs, np.zeros(0), counts.cumsum() - counts, counts)
    draws = [Draw(scale=scale) for scale in np.exp(random.normal(size=(3, 11)))]
    found = DenseConditioning(model._fitted, 0, observed, targets).forecasts(draws, full)

    for place, start in enumerate(targets.starts):
        own = given[given["ID"] == observed.id_of(place)].assign(ID=-1)
        rows = slice(start, start + counts[place])
        at = pd.DataFrame({"ID": -1, "Input": inputs[rows, 0]})
        for draw, gaussian in zip(draws, found, strict=True):
            dense = twin(model, new=draw.scale[place])
            evidence = dense.log_likelihood(pd.concat([table, own])) - dense.log_likelihood(table)
            assert gaussian.log_density[place] == pytest.approx(evidence, abs=1e-6)
            if len(at) == 0:
                continue
            mean, matrix = dense.forecast(table, own, at, include_noise=False)
            np.testing.assert_allclose(gaussian.mean[rows], mean, atol=1e-6)
            np.testing.assert_allclose(gaussian.variance[rows], matrix.diagonal(), atol=1e-6)
            np.testing.assert_allclose(gaussian.noise[rows], dense.own(-1)[1])
            if full:
                entries = gaussian.covariances[np.sum(counts[:place] ** 2) :][: matrix.size]
                np.testing.assert_allclose(entries, matrix.ravel(), atol=1e-6)


def test_a_training_individuals_scales_at_once_are_those_one_at_a_time(fitted, isa, monkeypatch):
    model, _, _ = fitted
    at = pd.DataFrame({"ID": np.arange(400) // 40, "Input": np.tile(np.linspace(-1, 11, 40), 10)})
    at_once = model.predict(at)
    expected = (at_once.mean, at_once.var, at_once.cov(3))
    monkeypatch.setattr(DenseConditioning, "forecasts", Conditioning.forecasts)
    singly = model.predict(at)
    for ours, theirs in zip(expected, (singly.mean, singly.var, singly.cov(3)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_the_scales_and_their_tails_are_recovered():
    table, scale = with_scales(600)
    model = magma.Magma(EQ(), hyperparameters="scale").fit(table[:-200]).update(table[-200:])
    assert model._fitted.effect.prior.degrees_of_freedom == pytest.approx(5, rel=0.25)
    assert np.corrcoef(np.log([model.individual_parameters_["scale"], scale]))[0, 1] > 0.8
    test = with_scales(300, seed=1)[0].assign(ID=lambda t: t["ID"] + 1000)
    assert (
        magma.evaluate(model, test).nlpd < magma.evaluate(magma.Magma(EQ()).fit(table), test).nlpd
    )


def test_clusters_take_scales():
    table = with_scales(40)[0].assign(Output=lambda t: t["Output"] + 25 * (t["ID"] % 2))
    model = magma.MagmaClust(2, EQ(), hyperparameters="scale").fit(table)
    assert len(set(zip(model.labels_, model.ids_ % 2, strict=True))) == 2
    assert (model.predict_memberships(table).argmax(axis=1) == model.labels_).all()


@pytest.mark.parametrize("inner", [Log(), BoxCox(0.5, 3.0)])
@pytest.mark.parametrize(("floor", "ceiling"), [(0.5, 40.0), (0.0, 40.0), (0.5, math.inf)])
def test_a_bounded_transform_against_integration(inner, floor, ceiling):
    transform, y = Bounded(inner, floor, ceiling), np.array([-3.0 if floor else 0.1, 0.2, 5, 90])
    np.testing.assert_allclose(transform.inverse(transform.forward(y)), y)
    slopes = (transform.forward(y + 1e-6) - transform.forward(y - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(transform.log_slope(y)), slopes, 1e-6)
    for mean, spread in [(1.0, 0.01), (-0.5, 0.4), (3.5, 1.0), (1.0, 2.0)]:

        def moment(power, centre, mean=mean, spread=spread):
            def term(u):
                return (
                    transform.inverse(np.array(mean + spread * u)) - centre
                ) ** power * math.exp(-u * u / 2)

            return quad(term, -14, 14, limit=200, points=[-2, 0, 2])[0] / math.sqrt(2 * math.pi)

        (first,), (second,) = transform.moments(np.array([mean]), np.array([spread**2]))
        assert [first, second] == pytest.approx([moment(1, 0), moment(2, first)], rel=2e-3)


@pytest.mark.parametrize("transform", ["auto", 0, 0.5])
def test_a_transform_that_we_chose_takes_later_zeros_and_negative_outputs(transform):
    table = curves(30).assign(Output=lambda t: np.exp(t["Output"] / 4))
    model = magma.Magma(EQ(), EQ(), transform=transform).fit(table)
    assert model.power_ < 1
    later = pd.DataFrame({"ID": 77, "Input": [1.0, 2.0], "Output": [0.0, -3.0]})
    forecast = model.predict([1.5], later)
    assert forecast.mean[0] < model.predict([1.5]).quantile(0.01)[0]
    assert np.isfinite([*forecast.log_density(0), model.update(later).log_likelihood_]).all()


def test_heavy_tails_on_logs_keep_a_mean():
    table = with_scales(60, nu=2)[0].assign(Output=lambda t: np.exp(t["Output"] / 10))
    forecast = magma.Magma(EQ(), hyperparameters="scale", transform="log").fit(table).predict([5.0])
    draws = forecast.sample(200_000, 0)
    assert abs(draws.mean() - forecast.mean[0]) < 4 * forecast.std[0] / len(draws) ** 0.5
    assert draws.min() > 0
