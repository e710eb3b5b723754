"""Simulated longitudinal data of many shapes: doses, growth, panels, seasons and plain noise."""

import numpy as np
import pandas as pd

DESIGNS = ("common", "dropout", "jittered", "continuous", "doubling", "yearly")
SHAPES = ("growth", "absorption", "dose", "walk", "season", "slopes", "noise")


def study(seed):
    """A table with 6 to 300 individuals of 1 to 60 points each."""
    random = np.random.default_rng(seed)
    count = int(np.exp(random.uniform(np.log(6), np.log(300))))
    length = int(np.exp(random.uniform(np.log(2), np.log(61))))
    owner, t = _design(DESIGNS[seed % len(DESIGNS)], count, length, random)
    y = _shape(SHAPES[seed % len(SHAPES)], owner, t, random)
    noise = y.std() * np.exp(random.uniform(np.log(0.01), np.log(0.6)))
    y = y + noise * random.standard_t(random.choice([4, 100]), len(y))
    origin, unit = random.choice([0, 1950]), 10 ** random.uniform(-1, 3)
    return pd.DataFrame({"ID": owner, "Input": origin + unit * t, "Output": y})


def _design(name, count, length, random):
    """Inputs in [0, 1]."""
    owner, visit = np.divmod(np.arange(count * length), length)
    t = visit / (length - 1)
    kept = np.ones(len(t), dtype=bool)
    if name == "dropout":
        kept = visit < random.integers(1, length + 1, count)[owner]
    elif name == "jittered":
        t = np.abs(t**2 * random.normal(1, 0.04, len(t)))
    elif name == "continuous":
        t, kept = random.random(len(t)), visit < random.integers(1, length + 1, count)[owner]
    elif name == "doubling":
        t = 2.0 ** (-10 * t)
    elif name == "yearly":
        kept = (random.random(len(t)) < 0.8) | (visit == 0)
    return owner[kept], t[kept]


def _shape(name, owner, t, random):
    def trait(spread):
        return random.normal(0, spread, owner.max() + 1)[owner]

    def walk(size):
        grid = np.cumsum(random.normal(0, size / 16, (owner.max() + 1, 257)), axis=1)
        return grid[owner, np.minimum(t * 256, 256).astype(int)]

    if name == "growth":
        return np.exp(trait(0.25)) / (1 + np.exp(-(t - 0.5 - trait(0.08)) * 8))
    if name == "absorption":
        return np.exp(trait(0.2)) * (np.exp(-2 * t) - np.exp(-25 * np.exp(trait(0.5)) * t))
    if name == "dose":
        return t / (t + 0.03 * np.exp(trait(0.6))) + trait(0.05)
    if name == "walk":
        shocks = np.cumsum(random.normal(0.1, 0.3, 31))[np.minimum(t * 30, 30).astype(int)]
        return shocks + trait(random.choice([0.3, 10])) + walk(2)
    if name == "season":
        return np.sin(2 * np.pi * random.uniform(2, 25) * t) + 2 * t + trait(0.5) + walk(0.5)
    if name == "slopes":
        return 3 * t + trait(1) + trait(2) * t
    return random.normal(size=len(t)) + trait(random.choice([0, 0.5]))
