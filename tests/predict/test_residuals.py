"""Leave-one-out residuals, and the rows that a fit warns of."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from tables import adaptive_kernel, curves

import magma
from magma.kernels import EQ, Interpolated, Matern12


@pytest.mark.parametrize("mean_kernel", [EQ(9, 2), Interpolated(Matern12(9, 5), [1, 3, 8])])
@pytest.mark.parametrize("noise", [0.2, 1e-6])
def test_each_row_is_forecast_as_if_it_were_left_out(isa, mean_kernel, noise):
    kernel = Matern12(1, 3) + adaptive_kernel(np.random.default_rng(0), 1)
    model = magma.Magma(kernel, mean_kernel, noise_variance=noise, prior_mean=21, optimize=False)
    found = model.fit(curves(6, grid=None)).residuals()
    rows = model.training_data()
    for row in range(0, len(rows), 4):
        (mean,), ((variance,),) = Dense.like(model).condition(rows.drop(row), rows[row : row + 1])
        expected = [mean, variance**0.5, (rows["Output"][row] - mean) / variance**0.5]
        np.testing.assert_allclose(
            found.loc[row, ["mean", "std", "z"]].astype(float), expected, 1e-6, 1e-6
        )


@pytest.mark.parametrize(
    "model",
    [
        magma.Magma(transform="log"),
        magma.Magma("eq", hyperparameters="individual"),
        magma.Magma("eq", hyperparameters="scale"),
        magma.MagmaClust(2, "eq"),
    ],
    ids=repr,
)
def test_z_scores_are_standard(model):
    table = curves(100, (6, 12)).assign(Output=lambda t: t["Output"] + 8 * (t["ID"] % 2))
    found = model.fit(table).residuals()
    assert [found["z"].mean(), found["z"].std()] == pytest.approx([0, 1], abs=0.1)
    assert ((found["Output"] - found["mean"]) / found["std"]).std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("model", [magma.Magma(), magma.Magma("eq"), magma.AutoMagma()], ids=repr)
@pytest.mark.parametrize(("count", "factor"), [(60, 10), (60, 0.01), (1500, 10)])
def test_a_gross_outlier_is_named_and_kept(model, count, factor):
    table = curves(count, (8, 12), grid=None)
    table.loc[333, ["Input", "Output"]] = 4.25, factor * table.loc[333, "Output"]
    with pytest.warns(magma.DataWarning, match=f"individual {table['ID'][333]} at Input 4.25 "):
        model.fit(table)
    assert len(model.training_data()) == len(table)


@pytest.mark.parametrize("n_copies", [1, 25, 10_000])
def test_rows_entered_twice_count_once(n_copies):
    table = curves(40, (6, 10), grid=None)
    copies = table.head(n_copies)
    with pytest.warns(
        magma.DataWarning, match=f"{len(copies)} of .* exact duplicates.*individual 0"
    ):
        model = magma.Magma("eq").fit(pd.concat([table, copies]))
    assert model.noise_variance_ == magma.Magma("eq").fit(table).noise_variance_


def test_replicates_that_tie_by_chance_all_count():
    table = pd.concat([curves(40, (6, 10))] * 2, ignore_index=True)
    table["Output"] = np.round(table["Output"] + np.random.default_rng(0).normal(0, 1, len(table)))
    assert table.duplicated().sum() > 50
    assert len(magma.Magma("eq").fit(table).training_data()) == len(table)
