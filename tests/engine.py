"""Reaching the engine from a table."""

from tables import input_names

import magma
from magma._data.panel import Panel
from magma._data.schema import Schema
from magma._model.transforms import Transform
from magma._passes.prepare import prepare
from magma._passes.workers import Workers
from magma._search.forms import forms

ROW_COLUMNS = {"noise_factors": "NoiseFactor", "covariates": ["Covariate", "Covariate2"]}


def panel_of(table):
    """With the noise factors and the covariates that the table has."""
    rows = Schema.named("ID", input_names(table), "Output").learn(table)[0].observations(table)[1]
    extras = {
        name: table[columns].to_numpy().copy()
        for name, columns in ROW_COLUMNS.items()
        if (columns if isinstance(columns, str) else columns[0]) in table
    }
    x, y = (table[name].to_numpy(float).copy() for name in (input_names(table), "Output"))
    return Panel.group(rows.ids, rows.codes, x, y, **extras)


def schema_and_settings(table, *kernels, **settings):
    schema, panel = Schema.named("ID", input_names(table), "Output").learn(table)
    return schema, magma.Magma(*kernels, **settings)._settings(schema, panel, float)


def start_on(table, *kernels, **settings):
    """The passes over a table, and the parameters at the kernels' own values."""
    _, checked = schema_and_settings(table, *kernels, **settings)
    passes = prepare(panel_of(table), Transform(), checked, Workers(1))
    return passes, forms(passes)["smooth"]
