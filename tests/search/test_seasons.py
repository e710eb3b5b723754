"""The seasons that AutoMagma finds. `test_option_pairs` has one beside each kind of column."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import magma


def panel(shared, size=12, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    ids, t = np.divmod(np.arange(size * len(shared)), len(shared))
    y = shared[t] + random.normal(0, 3, size)[ids] + random.normal(0, noise, len(t))
    return pd.DataFrame({"ID": ids, "Input": t, "Output": y})


def periods(model):
    return sorted(map(float, re.findall(r"a period of ([\d.]+)", model.summary())))


def wave(period, length):
    return np.sin(2 * np.pi * np.arange(length) / period)


@pytest.mark.parametrize("period", [5, 7, 12, 24])
@pytest.mark.parametrize("seed", range(2))
def test_a_spike_has_its_fundamental_period(period, seed):
    shared = 15.0 * (np.arange(6 * period + 20) % period == 3)
    assert periods(magma.AutoMagma().fit(panel(shared, seed=seed))) == pytest.approx([period], 0.01)


def test_a_harmonic_that_is_stronger_does_not_name_the_season():
    shared = 2 * wave(12, 60) + 6 * wave(4, 60)
    assert max(periods(magma.AutoMagma().fit(panel(shared)))) == pytest.approx(12, 0.01)


@pytest.mark.parametrize(("short", "long"), [(7, 30.4), (5, 23), (12, 52)])
def test_two_seasons_are_both_carried_on(short, long):
    table = panel(5 * wave(short, 220) + 7 * wave(long, 220), size=6)
    past, future = table[table["Input"] < 190], table[table["Input"] >= 190]
    model = magma.AutoMagma().fit(past)
    assert periods(model) == pytest.approx([short, long], 0.01)
    assert np.mean((model.predict(future).mean - future["Output"]) ** 2) < 2


def test_typos_do_not_hide_a_season():
    table = panel(80 + 5 * wave(6, 36), size=20)
    table.loc[[40, 500], "Output"] *= [10, -5]
    with pytest.warns(magma.DataWarning, match="uses Student's t"):
        model = magma.AutoMagma().fit(table)
    assert periods(model) == pytest.approx([6], 0.01)


@pytest.mark.parametrize("amplitude", [0, 2])
@pytest.mark.parametrize("kind", ["binary", "counts"])
def test_discrete_outputs_have_a_season_only_if_there_is_one(kind, amplitude):
    table, random = panel(6 * amplitude * wave(6, 36), size=30, noise=0), np.random.default_rng(1)
    f = table["Output"] / 6
    y = random.random(len(f)) < expit(f) if kind == "binary" else random.poisson(np.exp(f / 2))
    model = magma.AutoMagma().fit(table.assign(Output=1 * y))
    assert periods(model) == pytest.approx([6] * bool(amplitude), 0.02)
