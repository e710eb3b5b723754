"""The mean's columns, and a noise for each row, against the dense Gaussian.

The `isa` fixture runs them on each set of lanes, and on LAPACK.
"""

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from engine import panel_of, schema_and_settings
from tables import curves, every_case, with_row_columns

from magma._passes.workers import Workers
from magma._predict.request import Request
from magma._search.train import train
from magma.kernels import EQ, Matern32

COVARIATES = ["Covariate", "Covariate2"]
LAYOUTS = {
    "grid": lambda: curves(21, grid=11),
    "continuous": lambda: curves(21, (1, 19), grid=None),
    "two inputs": lambda: curves(21, grid=None, n_dims=2),
    "long": lambda: pd.concat([curves(2, (130, 140), grid=None), curves(5, first_id=2)]),
    # Neighbours would share a factor, and the crowd be summarised, if their Ψ and F were equal.
    "shared inputs": lambda: curves(90, (4, 4)).assign(Input=np.tile([0.0, 1, 4, 9], 90)),
}


@pytest.mark.parametrize("dropped", [[], ["NoiseFactor"], COVARIATES], ids=["both", "F", "d"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_likelihood_and_every_kind_of_forecast(isa, layout, dropped):
    table = LAYOUTS[layout]()
    given, at = every_case(2 if layout == "two inputs" else 1)
    at = at[at["ID"] != 999].sort_values(["ID", "Input"])
    table, given, at = (with_row_columns(t).drop(columns=dropped) for t in (table, given, at))
    held = {"noise_variance": 0.2, "optimize": False, "max_nodes": 150}
    mean_kernel = EQ(9, 8 if layout == "two inputs" else 2)
    schema, settings = schema_and_settings(table, Matern32(2, 1.5), mean_kernel, **held)
    model = train(schema, panel_of(table), settings, Workers(1))

    y = table["Output"]
    effects = {c: 100 * y.var(ddof=0) / table[c].var(ddof=0) for c in COVARIATES if c in table}

    def centred(rows):
        return rows.assign(**{c: rows[c] - table[c].mean() for c in effects})

    dense = Dense(
        lambda _: (model.kernel, 0.2), mean_kernel, y.mean(), 100 * y.var(ddof=0), effects
    )
    assert model.log_likelihood == pytest.approx(dense.log_likelihood(centred(table)), abs=1e-6)

    targets, observed = panel_of(at), panel_of(given)
    places = observed.ids.find(targets.ids.values)
    observed = observed.select(places).changed(counts=observed.counts[places] * (places >= 0))
    mixture = Request(model, targets.ids.values, targets, observed).mixture(Workers(1))
    for rows in at.groupby("ID").indices.values():
        mean, matrix = dense.forecast(*map(centred, (table, given, at.iloc[rows])))
        np.testing.assert_allclose(mixture.means[0, rows], mean, atol=1e-6)
        np.testing.assert_allclose(mixture.variances[0, rows], matrix.diagonal(), atol=1e-6)


def test_a_panel_refuses_a_field_that_it_does_not_have():
    with pytest.raises(TypeError, match="no field 'residual'"):
        panel_of(curves()).changed(residual=None)
