"""Simulated tables beside `magma.simulate`'s, so that no figure rests on one kind of data."""

import functools

import numpy as np
import pandas as pd


@functools.cache
def sensors(count: int, length: int, seed: int = 0) -> pd.DataFrame:
    """Continuous inputs, a mean of 60 − t + 3 sin t, and fairly rough curves of their own: a random
    Fourier series with the spectrum of Matérn 3/2."""
    random = np.random.default_rng(seed)
    t = np.sort(random.uniform(0, 10, (count, length)), axis=1)
    y = 60 - t + 3 * np.sin(t) + random.normal(0, 0.5, t.shape)
    terms = 64 if length > 100 else 16
    for _ in range(terms):
        frequency, phase = random.standard_t(3, (count, 1)), random.uniform(0, 7, (count, 1))
        y += 2 * np.sqrt(2 / terms) * np.cos(frequency * t + phase)
    return _table(t, y)


@functools.cache
def walks(count: int, length: int) -> pd.DataFrame:
    """Random walks that fan out from a kinked mean, with noise that grows: no stationary kernel
    fits them."""
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 10, (count, length)), axis=1)
    steps = random.normal(size=t.shape) * np.sqrt(np.diff(t, prepend=0))
    y = 3 * np.minimum(t, 4) + steps.cumsum(axis=1) + random.normal(size=t.shape) * (0.1 + t / 20)
    return _table(t, y)


@functools.cache
def sawteeth(count: int, length: int) -> pd.DataFrame:
    """The sensors, each with a sawtooth of its own size: a shape that only a learned covariance
    describes."""
    table = sensors(count, length)
    sizes = np.random.default_rng(1).normal(size=count)[table["ID"]]
    return table.assign(Output=table["Output"] + 2 * sizes * (table["Input"] % 2.5 - 1))


def _table(t: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    owners = np.arange(len(t)).repeat(t.shape[1])
    return pd.DataFrame({"ID": owners, "Input": t.ravel(), "Output": y.ravel()})
