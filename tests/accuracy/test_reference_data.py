"""Accuracy on real data, and on the authors' own simulations."""

import functools

import numpy as np
import pytest
from reference_data import SWIMMER_COLUMNS, reference_table
from sklearn.metrics import adjusted_rand_score

import magma
from magma.baselines import SingleTaskGP
from magma.kernels import EQ, Matern12, Periodic


def on_the_women(**settings):
    model = magma.Magma(**settings).fit(reference_table("women_train.csv"), **SWIMMER_COLUMNS)
    scores = magma.evaluate(model, reference_table("women_test.csv"))
    assert 0.93 <= scores.coverage <= 0.97
    return model, scores


def test_the_papers_model_on_the_women():
    model, scores = on_the_women(kernel=EQ(), prior_mean=60)
    assert model.log_likelihood_ >= -43229.5
    assert scores.mse <= 3.85


def test_better_models_on_the_women():
    assert on_the_women()[1].mse <= 3.28
    assert on_the_women(transform="auto")[1].nlpd <= 1.945
    assert on_the_women(kernel=Matern12() + Periodic(period=1), transform="log")[1].mse <= 3.21


@pytest.mark.parametrize("kernel", ["auto", "eq"])
def test_a_transform_mends_the_intervals_of_growth_curves(kernel):
    weights = reference_table("weight.csv")
    trains = (weights["ID"].rank(method="dense") - 1) % 5 < 3
    plain, transformed = (
        magma.evaluate(magma.Magma(kernel, transform=t).fit(weights[trains]), weights[~trains])
        for t in (None, "auto")
    )
    assert transformed.nlpd < plain.nlpd
    assert 0.90 <= transformed.coverage <= 0.98


def study(name, model):
    """Means over the file's data sets: the forecasts' MSE and coverage, then μ0's."""
    results = []
    for _, rows in reference_table(f"paper_{name}_hp.csv.gz").groupby("Dataset"):
        train = rows[rows["ID"] > 1]
        scores = magma.evaluate(model.fit(train), rows[rows["ID"] == 1], observed=20)
        results.append([scores.mse, scores.coverage])
        if hasattr(model, "mean_process"):
            true = rows[(rows["ID"] == 0) & rows["Input"].isin(train["Input"])]
            process = model.mean_process(true["Input"])
            inside = true["Output"].between(*process.interval())
            results[-1] += [((true["Output"] - process.mean) ** 2).mean(), inside.mean()]
    assert np.isfinite(results).all()
    return np.mean(results, axis=0)


@functools.cache
def with_the_matching_setting(name):
    hyperparameters = "individual" if name.endswith("different") else "common"
    return study(name, magma.Magma(EQ(), hyperparameters=hyperparameters))


# One process runs all that share a study.
@pytest.mark.xdist_group("studies")
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("common_grid_common", 1.1 * 19.1),
        ("uncommon_grid_common", 1.1 * 17.5),
        pytest.param("common_grid_different", 1.2 * 19.9, marks=pytest.mark.slow),
        pytest.param("uncommon_grid_different", 1.2 * 13.4, marks=pytest.mark.slow),
    ],
)
def test_forecasts_come_near_the_floor_of_the_true_model(name, most):
    assert with_the_matching_setting(name)[0] <= most


@pytest.mark.xdist_group("studies")
@pytest.mark.parametrize(
    ("name", "most_mean_mse"),
    [
        ("common_grid_common", 1.4),
        ("uncommon_grid_common", 1.6),
        pytest.param("common_grid_different", 0.7, marks=pytest.mark.slow),
        pytest.param("uncommon_grid_different", 0.7, marks=pytest.mark.slow),
    ],
)
def test_coverage_and_the_mean_process(name, most_mean_mse):
    _, coverage, mean_mse, mean_coverage = with_the_matching_setting(name)
    assert 0.925 <= coverage <= 0.975
    assert mean_mse <= most_mean_mse
    assert mean_coverage >= 0.89


@pytest.mark.xdist_group("studies")
@pytest.mark.slow
def test_against_the_baselines_and_the_automatic_kernel():
    ours, models = (
        with_the_matching_setting("common_grid_common"),
        (magma.Magma(), SingleTaskGP()),
    )
    automatic, single = (study("common_grid_common", model) for model in models)
    assert ours[0] < single[0]
    assert automatic[0] <= 1.1 * ours[0]


@pytest.mark.filterwarnings("ignore:.*ended up empty")
@pytest.mark.slow
def test_the_authors_clusters():
    results = []
    for _, rows in reference_table("clusters_uncommon_grid.csv.gz").groupby("Dataset"):
        train = rows[rows["ID"] > 1]
        model = magma.MagmaClust(3, EQ()).fit(train)
        scores = magma.evaluate(model, rows[rows["ID"] == 1], observed=20)
        agreement = adjusted_rand_score(train.groupby("ID")["Cluster"].first(), model.labels_)
        results.append((scores.mse, scores.coverage, agreement))
    mse, coverage, agreement = np.mean(results, axis=0)
    assert mse <= 25.7  # the authors' own
    assert 0.93 <= coverage <= 0.975
    assert agreement >= 0.70  # two standard errors below an independent trial's 0.76
