"""Each pair of options recovers a planted trend, season and effect, or is refused with a reason."""

import inspect
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from make_refusals import refusals_table
from scipy.special import expit

import magma
import magma.distributed
from magma._estimators.refusals import DASK, REFUSALS, SEVERAL, WIDE
from magma.kernels import Constant, Matern52, Periodic


class Option(NamedTuple):
    """What it adds to the estimator's arguments, and to those of `fit`."""

    arguments: tuple = ()
    roles: tuple = ()


def likelihood(name, **roles):
    return Option((("likelihood", name),), tuple(roles.items()))


# Under the names that the refusals use. Every fit also has a covariate.
OPTIONS = {
    "AutoMagma": Option((("kind", magma.AutoMagma),)),
    "MagmaClust": Option((("kind", magma.MagmaClust), ("n_clusters", 2))),
    DASK: Option(),
    "likelihood='student'": likelihood("student"),
    "likelihood='bernoulli'": likelihood("bernoulli"),
    "likelihood='binomial'": likelihood("binomial", trials_col="Trials"),
    "likelihood='poisson'": likelihood("poisson"),
    "likelihood='negative_binomial'": likelihood("negative_binomial"),
    "hyperparameters='scale'": Option((("hyperparameters", "scale"),)),
    "hyperparameters='individual'": Option((("hyperparameters", "individual"),)),
    "covariance='learned'": Option((("covariance", "learned"),)),
    "transform": Option((("transform", "log"),)),
    "bounds": Option((("bounds", (0, 100)),)),
    "group_col": Option(roles=(("group_col", "Arm"),)),
    "exposure_col": Option(roles=(("exposure_col", "Weeks"),)),
    "censored_col": Option(roles=(("censored_col", "Side"),)),
    "trials_col": Option(roles=(("trials_col", "Trials"),)),
    "error_col": Option(roles=(("error_col", "Error"),)),
    SEVERAL: Option(roles=(("output_id_col", "Test"),)),
    WIDE: Option(roles=(("output_col", ("Output", "Other")),)),
}
PAIRS = [
    pair
    for pair in combinations(OPTIONS, 2)
    if not dict(OPTIONS[pair[0]].arguments).keys() & dict(OPTIONS[pair[1]].arguments).keys()
    and pair != (SEVERAL, WIDE)
]
# Each contrast is between two rows of `AT`, of which the last three lie in the future.
AT = pd.DataFrame({"Input": [4, 28, 34, 38, 34], "Dose": [0, 0, 0, 0, 1]})
CONTRASTS = {"trend": (1, 0), "season": (2, 3), "effect": (4, 2)}


def curve(table):
    t = table["Input"]
    return 0.04 * t + 0.6 * np.sin(2 * np.pi * t / 8) + 0.7 * table["Dose"] - 1


def expectation(kind, f):
    """For one trial, or one unit of exposure."""
    if kind in ("bernoulli", "binomial"):
        return expit(1.5 * f)
    if kind in ("poisson", "negative_binomial"):
        return 6 * np.exp(f)
    return 50 * np.exp(f / 5) if kind == "log-normal" else 50 + 10 * f


def simulated(kind, roles):
    """The table, and each individual's own level."""
    random, size = np.random.default_rng(0), 120 if kind == "bernoulli" else 20
    ids, inputs = np.divmod(np.arange(32 * size), 32)
    table = pd.DataFrame({"ID": ids, "Input": inputs, "Arm": ids % 2})
    table["Dose"] = random.integers(0, 2, len(table))
    table["Trials"] = random.integers(5, 30, len(table))
    table["Weeks"] = random.uniform(1, 3, len(table))
    table["Error"] = random.uniform(0, 2, len(table))
    levels = random.normal(0, 0.3, size)
    mean = expectation(kind, curve(table) + levels[ids])
    if kind in ("bernoulli", "binomial"):
        y = random.binomial(table["Trials"] if kind == "binomial" else 1, mean)
    elif kind in ("poisson", "negative_binomial"):
        y = random.poisson(mean * (table["Weeks"] if "exposure_col" in roles else 1))
    else:
        y = random.normal(mean, np.hypot(1, table["Error"] * ("error_col" in roles)))
    table["Side"] = -1 * (y < 40)
    table["Output"] = np.maximum(y, 40) if "censored_col" in roles else y
    return table, levels


def is_listed_as_refused(names):
    return any(names & set(each.these) and names & set(each.those) for each in REFUSALS)


@pytest.mark.parametrize("pair", PAIRS, ids=" with ".join)
def test_a_pair_recovers_what_was_planted_or_is_refused(pair):
    arguments = dict(item for name in pair for item in OPTIONS[name].arguments)
    roles = dict(item for name in pair for item in OPTIONS[name].roles)
    estimator = arguments.pop("kind", magma.Magma)
    taken = inspect.signature(estimator).parameters
    # A column of exposures or of trials implies its likelihood, unless another was asked for.
    implied = "poisson" if "exposure_col" in roles else "gaussian"
    kind = arguments.get("likelihood", "binomial" if "trials_col" in roles else implied)
    if "likelihood" in taken:
        arguments["likelihood"] = kind
    if "kernel" in taken:
        arguments |= {"kernel": Constant(), "mean_kernel": Matern52() + Periodic(period=8)}
    if not arguments.keys() <= taken.keys():
        # AutoMagma makes such a choice itself. For MagmaClust, the manual gives the reason.
        assert estimator is magma.AutoMagma or is_listed_as_refused(set(pair))
        with pytest.raises(TypeError, match="unexpected keyword argument"):
            estimator(**arguments)
        return

    outputs = "log-normal" if "transform" in pair else kind
    table, levels = simulated(outputs, roles)
    model = estimator(**arguments, n_threads=1)
    names = {*pair, *roles, f"likelihood={kind!r}"}
    if SEVERAL in pair:
        table["Test"] = np.where(table["Input"] % 3, "Output", "Other")
    if WIDE in pair:
        names.add(SEVERAL)
        roles["output_col"] = list(roles["output_col"])
        table["Other"] = table["Output"].shift(-32).where(table["Input"] < 16)

    def fit():
        if DASK in pair:
            frame = dd.from_pandas(table, npartitions=2)
            return magma.distributed.fit(model, frame, covariate_cols="Dose", **roles)
        return model.fit(table, covariate_cols="Dose", **roles)

    if is_listed_as_refused(names):
        with pytest.raises(ValueError, match=r"(combined with|not take) .+: .+\. Instead, use .+"):
            fit()
        return
    forecast = fit().predict(AT, table, include_noise=False)
    if SEVERAL in names:
        forecast = forecast["Output"]
    found = forecast.mean.reshape(len(levels), -1).mean(axis=0)
    truth = expectation(outputs, curve(AT).to_numpy() + levels[:, None]).mean(axis=0)
    for name, (one, other) in CONTRASTS.items():
        expected = truth[one] - truth[other]
        assert found[one] - found[other] == pytest.approx(expected, rel=0.3), name


def test_every_option_that_a_refusal_names_is_tried():
    named = {name for each in REFUSALS for name in (*each.these, *each.those)}
    assert named - OPTIONS.keys() == {"likelihood='gaussian'"}


def test_the_manual_lists_the_refusals():
    page = Path(__file__).parents[2] / "docs" / "choosing-a-model.md"
    assert refusals_table() in page.read_text("utf-8"), "run docs/make_refusals.py"
