"""Simulated two-arm studies whose truth is known, and is not a draw from one of magma's kernels.

An individual's curve is a fixed mean, plus the drug's effect, plus the covariates' effects, plus a
random part of its own. Its outputs arise from that curve as the study's `outputs` says.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

VISITS = np.linspace(0.0, 10.0, 6)
UNEVEN_VISITS = np.array([0.0, 0.5, 1.0, 2.0, 6.0, 10.0])
DENSE_VISITS = np.linspace(0.0, 10.0, 21)
#: Each shape of the effect, as a fraction of its full size, and the input where it is tested.
EFFECTS = {
    "constant": (np.ones_like, 10.0),
    "growing": (lambda t: t / 10, 10.0),
    "late": (lambda t: np.maximum(t - 6, 0) / 4, 10.0),
    "one visit": (lambda t: np.exp(-2 * (t - 6.0) ** 2), 6.0),
}
#: For each kind of output: the curve's level, and the size of a unit of the curve.
_LEVELS_AND_UNITS = {
    "gaussian": (20.0, 1.0),
    "heavy tails": (20.0, 1.0),
    "censored": (20.0, 1.0),
    "log-normal": (2.0, 0.25),
    "binary": (-2.5, 2 / 3),
    "successes": (-1.5, 1 / 3),
    "percentages": (-1.0, 1 / 3),
    "known errors": (20.0, 1.0),
    "poisson": (0.5, 0.25),
    "overdispersed": (0.5, 0.25),
}
_FULL_EFFECT = 3.0  # in units of the curve, as are the sizes below
_LEVEL_SD = 2.0
_SLOPE_SD = 0.2
_NOISE_SD = 0.7
_WAVE = 3.0
_DETECTION_LIMIT = 22.0  # About three rows in ten lie below it.
_DISPERSION = 4.0
_TRIALS = 12
_KNOWN_ERRORS = np.array([0.2, 2.0])  # for alternate individuals


@dataclass(frozen=True)
class Study:
    """The design of a study, and its truth."""

    size: int  # individuals
    errors: str = "slopes"  # or "intercepts", "AR(1)", "skewed" or "shapes"
    effect: str = "constant"
    times: str = "visits"  # or "uneven visits", "dense visits" or "continuous"
    outputs: str = "gaussian"
    treated: float = 0.5  # the fraction of the individuals in the drug's arm
    spread: float = 1.0  # that of the drug's arm, over the other's
    level_spread: float = 1.0  # the same, for the random intercepts alone
    dropout: bool = False
    n_covariates: int = 0  # besides the drug
    #: Whether the individuals with odd IDs are of another kind. The truths are of the first kind.
    two_kinds: bool = False

    def __str__(self) -> str:
        unusual = {
            self.outputs: self.outputs != "gaussian",
            self.errors: True,
            f"{self.effect} effect": self.effect != "constant",
            self.times: self.times != "visits",
            f"{self.treated:.0%} treated": self.treated != 0.5,
            f"spread × {self.spread:g}": self.spread != 1,
            f"intercepts × {self.level_spread:g}": self.level_spread != 1,
            "two kinds": self.two_kinds,
            "dropout": self.dropout,
            f"{self.n_covariates + 1} covariates": self.n_covariates > 0,
        }
        return ", ".join(text for text, applies in unusual.items() if applies)

    @property
    def covariates(self) -> list[str]:
        return [f"w{number}" for number in range(self.n_covariates)]

    @property
    def is_on_logs(self) -> bool:
        return self.outputs in ("log-normal", "poisson", "overdispersed")

    @property
    def has_link(self) -> bool:
        return self.is_on_logs or self.outputs in ("binary", "successes", "percentages")

    @property
    def visits(self) -> np.ndarray:
        """The inputs at which curves are checked."""
        if self.times == "continuous":
            return np.linspace(1.0, 9.0, 5)
        return {"uneven visits": UNEVEN_VISITS, "dense visits": DENSE_VISITS}.get(
            self.times, VISITS
        )

    @property
    def tested_input(self) -> float:
        """The input at which the arms are compared."""
        return min(EFFECTS[self.effect][1], self.visits[-1])

    @property
    def full_effect(self) -> float:
        """On the scale of the link."""
        return _FULL_EFFECT * _LEVELS_AND_UNITS[self.outputs][1]

    def typical_curve(self, t: np.ndarray, drug: float) -> np.ndarray:
        """In the outputs' units, for an individual whose random part and covariates are zero."""
        return self._inverse_link(self._mean(t, drug))

    def average_curve(self, t: float, drug: int) -> float:
        """The population's average output at one input, by a million draws."""
        random = np.random.default_rng(0)
        inputs = np.full((1_000_000, 1), t)
        curves = self._mean(inputs, drug) + self._own_parts(inputs, np.array(drug), random)
        curves += self._covariates(len(inputs), random)[1]
        average = float(self._outputs(curves, np.array(drug), random).mean())
        return average / _TRIALS if self.outputs == "successes" else average

    def draw(self, random: np.random.Generator, size: int | None = None) -> pd.DataFrame:
        """A table of the study. `Truth` is the output before any censoring."""
        size = size or self.size
        drug = (np.arange(size) < round(self.treated * size)).astype(int)[:, None]
        if self.times == "continuous":
            t = np.sort(random.uniform(0, 10, (size, len(VISITS))), axis=1)
        else:
            t = np.tile(self.visits, (size, 1))
        covariates, shift = self._covariates(size, random)
        curves = self._mean(t, drug) + shift + self._own_parts(t, drug, random)
        if self.two_kinds:
            curves[1::2] += self._other_kind(t, drug)[1::2]
        y = self._outputs(curves, drug, random)

        columns = {"ID": np.arange(size)[:, None], "Input": t, "Output": y, "Truth": y}
        columns |= {"Drug": drug, **dict(zip(self.covariates, covariates, strict=True))}
        columns |= {"Trials": _TRIALS, "Error": _KNOWN_ERRORS[np.arange(size) % 2][:, None]}
        if self.outputs == "censored":
            columns["Output"] = np.maximum(y, _DETECTION_LIMIT)
            columns["Side"] = np.where(y < _DETECTION_LIMIT, -1, 0)
        stays = self._stays(y - self.typical_curve(t, 0), random)
        return pd.DataFrame(
            {name: np.broadcast_to(column, t.shape)[stays] for name, column in columns.items()}
        )

    def _mean(self, t: np.ndarray, drug: float | np.ndarray) -> np.ndarray:
        level, unit = _LEVELS_AND_UNITS[self.outputs]
        trend = 3 * np.sin(t / 3) + 0.3 * t
        if self.outputs == "binary":
            trend = trend / 2
        return level + unit * trend + drug * self.full_effect * EFFECTS[self.effect][0](t)

    def _other_kind(self, t: np.ndarray, drug: np.ndarray) -> np.ndarray:
        """What the second kind adds to its curve: a wave, and the loss of the drug's effect."""
        wave = _WAVE * _LEVELS_AND_UNITS[self.outputs][1] * np.cos(0.6 * t)
        return wave + self._mean(t, 0) - self._mean(t, drug)

    def _covariates(self, size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Their values (P, M, 1), and their joint effect (M, 1). Only the first has one."""
        values = random.normal(size=(self.n_covariates, size, 1))
        return values, 1.5 * _LEVELS_AND_UNITS[self.outputs][1] * values[:1].sum(axis=0)

    def _own_parts(
        self, t: np.ndarray, drug: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        levels = _LEVEL_SD * self._standard((len(t), 1), random) * self.level_spread**drug
        if self.errors == "AR(1)":
            own = levels / 2 + _autoregression(t, random) * _LEVEL_SD * 0.75**0.5
        elif self.errors == "shapes":  # a sawtooth and a step, which no kernel describes
            sawtooth, step = _LEVEL_SD * random.normal(size=(2, len(t), 1))
            own = levels + sawtooth * (t % 2.5 - 1) + step * (np.abs(t - 5) > 3)
        elif self.errors == "intercepts":
            own = levels + np.zeros_like(t)
        else:
            own = levels + random.normal(0, _SLOPE_SD, (len(t), 1)) * (t - 5)
        return _LEVELS_AND_UNITS[self.outputs][1] * own * self.spread**drug

    def _standard(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Draws with the mean 0 and the variance 1. Skewed ones have a skewness of 1."""
        if self.errors == "skewed":
            return (random.gamma(4.0, size=shape) - 4) / 2
        return random.normal(size=shape)

    def _outputs(
        self, curves: np.ndarray, drug: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        if self.outputs == "binary":
            return (random.random(curves.shape) < expit(curves)).astype(float)
        if self.outputs == "successes":
            return random.binomial(_TRIALS, expit(curves)).astype(float)
        if self.outputs in ("poisson", "overdispersed"):
            rate = np.exp(curves)
            if self.outputs == "overdispersed":
                rate *= random.gamma(_DISPERSION, 1 / _DISPERSION, curves.shape)
            return random.poisson(rate).astype(float)
        noise = self._standard(curves.shape, random)
        if self.outputs == "heavy tails":  # One row in twenty has six times the noise.
            noise *= np.where(random.random(curves.shape) < 0.05, 6, 1)
        noise *= _NOISE_SD * _LEVELS_AND_UNITS[self.outputs][1] * self.spread**drug
        if self.outputs == "known errors":
            errors = _KNOWN_ERRORS[np.arange(len(curves)) % 2][:, None]
            noise += errors * random.normal(size=curves.shape)
        return self._inverse_link(curves + noise)

    def _inverse_link(self, curve: np.ndarray) -> np.ndarray:
        if self.outputs in ("binary", "successes"):
            return expit(curve)
        if self.outputs == "percentages":
            return 100 * expit(curve)
        if self.is_on_logs:
            return np.exp(curve)
        return curve

    def _stays(self, departures: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Which rows are observed. A low output makes an individual likelier to leave after it,
        so the rows are missing at random, but not completely at random."""
        stays = np.ones(departures.shape, dtype=bool)
        if self.dropout:
            leaves = random.random(departures.shape) < expit(-2.5 - 0.5 * departures)
            stays[:, 1:] = np.cumsum(leaves[:, :-1], axis=1) == 0
        return stays


def _autoregression(t: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Errors of variance 1, each with a correlation of 0.6 with that of the row before."""
    errors = random.normal(size=t.shape)
    for row in range(1, t.shape[1]):
        errors[:, row] = 0.6 * errors[:, row - 1] + 0.8 * errors[:, row]
    return errors
