"""`residuals(data)`: each new row against its forecast from its individual's earlier rows."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from numpy.testing import assert_allclose
from scipy.stats import norm
from tables import ROLES, curves, described

import magma
from magma._passes import histories


def test_each_row_is_conditioned_on_the_earlier_ones_alone(monkeypatch):
    """0 comes with its whole history, 1 with rows among and after its own, and 100 is new."""
    monkeypatch.setattr(histories, "_EARLIER_ROWS_AT_ONCE", 16)
    train = curves(12, (4, 7), grid=None)
    model = magma.Magma("eq").fit(train)
    others = pd.DataFrame(
        {
            "ID": [1, 1, 100, 100, 100, 100],
            "Input": [5, 11, 4, 1, 4, 6],
            "Output": np.arange(20, 26),
        }
    )
    new = pd.concat([train[train["ID"] == 0], others]).sample(frac=1, random_state=0)
    scores = model.residuals(new)
    assert list(scores) == ["ID", "Input", "Output", "mean", "std", "z"]
    assert len(scores) == len(new)

    dense, everything = Dense.like(model, train["Output"]), pd.concat([train, others])
    for place, row in scores.iterrows():
        is_earlier = (everything["ID"] == row["ID"]) & (everything["Input"] < row["Input"])
        known = pd.concat([train[train["ID"] != row["ID"]], everything[is_earlier]])
        (mean,), ((variance,),) = dense.condition(known, scores.iloc[[place], :2])
        expected = mean, variance**0.5, (row["Output"] - mean) / variance**0.5
        assert_allclose(row[["mean", "std", "z"]].astype(float), expected, atol=1e-5)


def in_two_clusters(table):
    return table.assign(Output=table["Output"] + table["ID"] % 2 * 8 * np.cos(table["Input"]))


def counted(table):
    rate = np.exp((table["Output"] - 18) / 4)
    return table.assign(Output=np.random.default_rng(0).poisson(rate), Days=1 + table["Input"] % 2)


@pytest.mark.parametrize(
    ("model", "change", "roles"),
    [
        (magma.AutoMagma(), lambda table: table, {}),
        (magma.MagmaClust(2, "eq", transform="log"), in_two_clusters, {}),
        (magma.Magma("eq", likelihood="student"), described, ROLES),
        (magma.Magma("eq", likelihood="poisson"), counted, {"exposure_col": "Days"}),
        (magma.Magma("eq"), lambda table: table.assign(SE=table["Input"] / 9), {"error_col": "SE"}),
    ],
    ids=["AutoMagma", "clusters", "groups", "counts", "known errors"],
)
def test_every_model_scores_by_its_own_forecasts(model, change, roles):
    table = change(curves(13, (4, 6), grid=None)).sort_values(["ID", "Input"])
    model.fit(table[table["ID"] < 12], **roles)
    for rows in (table[table["ID"] == 12], table[table["ID"] == 0]):
        scores = model.residuals(rows)
        for n in range(1, len(rows)):
            forecast, y = model.predict(rows[n : n + 1], rows[:n]), rows["Output"].iloc[n]
            centile = (forecast.cdf(y) + forecast.cdf(y - 1e-9)) / 2
            expected = [forecast.mean[0], forecast.std[0], norm.ppf(centile[0])]
            assert_allclose(scores[["mean", "std", "z"]].iloc[n], expected, 1e-4, 1e-4)


def test_a_wild_result_keeps_its_size_and_needs_no_id():
    model = magma.Magma("eq").fit(curves(20))
    usual = model.predict([3.0])
    for z in (-20, 20):
        scores = model.residuals({"Input": [3.0], "Output": usual.mean + z * usual.std})
        assert scores["z"][0] == pytest.approx(z)


def test_a_new_group_keeps_its_name():
    table = described(curves(13, (4, 6), grid=None))
    model = magma.Magma("eq").fit(table[table["ID"] < 12], **ROLES)
    rows = table[table["ID"] == 12].assign(Arm="other").sort_values("Input")
    scores = model.residuals(rows.drop(columns="ID"))
    assert set(scores["Arm"]) == {"other"}
    assert scores["mean"].iloc[-1] == pytest.approx(model.predict(rows[-1:], rows[:-1]).mean[0])
