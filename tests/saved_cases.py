"""Models that between them fill every part of the saved format, and what they must give back.

To add a format version's files: python tests/saved_cases.py tests/saved_models/vN NAME…
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tables import Cauchy, curves, every_case, shaped

import magma
from magma.kernels import (
    EQ,
    Amplitude,
    Interpolated,
    Linear,
    Matern12,
    Matern32,
    NoiseCurve,
    Periodic,
    Warped,
)

TRAIN = curves(24, (4, 9)).assign(Output=lambda t: t["Output"] + 12 * (t["ID"] % 2))


def trend(t):
    return 20 + t


def dated(table):
    days = pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(table["Input"], "D")
    return table.assign(ID="p" + table["ID"].astype(str), Input=days)


def dosed(table):
    return table.assign(Dose=(table["ID"] % 3).astype(float))


def trial(table):
    """With covariates, groups, an exposure and counts."""
    table = dosed(table).assign(Sex=np.where(table["ID"] % 2, "M", "F"), Weeks=2.0)
    table["Arm"] = np.where(table["ID"] % 4 < 2, "drug", "placebo")
    return table.assign(Output=table["Output"].round()) if "Output" in table else table


def answers(table):
    if "Output" not in table:
        return table
    return table.assign(Output=np.where(table["Output"] > 26, "yes", "no"))


def censored(table):
    if "Output" not in table:
        return table
    side = np.where(table["Output"] < 19, "below", "")
    return table.assign(Output=table["Output"].clip(19), Side=side)


def successes(table):
    table = dosed(table).assign(Trials=50 + table["ID"] % 7)
    return table.assign(Output=table["Output"].round()) if "Output" in table else table


def measured(table):
    """With known errors, and two groups of which one has the greater spread."""
    is_wide = table["ID"] % 4 < 2
    table = table.assign(Error=table["ID"] % 3 / 10, Arm=np.where(is_wide, "wide", "narrow"))
    if "Output" not in table:
        return table
    return table.assign(Output=table["Output"] + 3 * is_wide * np.sin(99 * table["Output"]))


def paired(table):
    """With a second output, which stops early."""
    table = dosed(table).assign(Arm=np.where(table["ID"] % 4 < 2, "drug", "placebo"))
    if "Output" not in table:
        return table
    other = 2 * table["Output"] + np.sin(99 * table["Output"])
    return table.assign(Other=other.where(table["Input"] < 7))


MODELS = {
    "auto": magma.Magma(),
    "composed": magma.Magma(
        Matern32() * Periodic(period=9) + Linear(origin=None), "matern52", prior_mean=25
    ),
    "individual": magma.Magma(EQ(), hyperparameters="individual", transform="boxcox"),
    "clusters": magma.MagmaClust(
        2, EQ(), cluster_kernels="separate", hyperparameters="individual", transform="log"
    ),
    "capped": magma.Magma(EQ(), Matern12(9, 5, fixed="variance"), max_nodes=12),
    "chosen": magma.MagmaClust("auto", transform="auto"),
    "dated": magma.Magma(EQ(), hyperparameters="individual", shrinkage=False, max_iter=300),
    "dosed": magma.Magma(Matern32(dims=0)),
    "own_code": magma.Magma(Cauchy() + EQ(), prior_mean=trend),
    "adaptive": magma.Magma(
        Warped(Amplitude() * EQ()) + NoiseCurve(),
        Interpolated(Matern12()),
        hyperparameters="scale",
        transform=0.5,
    ),
    "blend": magma.AutoMagma(),
    "trial": magma.Magma(Matern32(), likelihood="negative_binomial"),
    "answers": magma.Magma(Matern32(), likelihood="bernoulli"),
    "censored": magma.Magma(Matern32()),
    "student": magma.Magma(Matern32(), likelihood="student"),
    "successes": magma.Magma(likelihood="binomial"),
    "measured": magma.Magma(bounds=(0, None)),
    "scores": magma.AutoMagma(bounds=(0, 60)),
    "learned": magma.Magma(covariance="learned", transform="log"),
    "paired": magma.Magma(Matern32(), transform={"Output": None, "Other": "log"}),
    "without_data": magma.Magma(EQ(), hyperparameters="individual"),
}
TABLES = {
    each.__name__: each
    for each in (dated, dosed, trial, answers, censored, successes, measured, paired)
}
ROLES = {
    "dosed": {"input_col": ["Input", "Dose"]},
    "trial": {"covariate_cols": ["Dose", "Sex"], "group_col": "Arm", "exposure_col": "Weeks"},
    "censored": {"censored_col": "Side"},
    "successes": {"trials_col": "Trials", "covariate_cols": "Dose"},
    "paired": {"output_col": ["Output", "Other"], "covariate_cols": "Dose", "group_col": "Arm"},
    "measured": {"error_col": "Error", "group_col": "Arm"},
}
OWN_CODE = {"own_code": {"prior_mean": trend, "kernels": [Cauchy]}}


def training_table(name):
    return shaped(24) if name == "learned" else TABLES.get(name, pd.DataFrame)(TRAIN)


def fitted(name):
    table = training_table(name)
    with warnings.catch_warnings(action="ignore", category=magma.ApproximationWarning):
        return MODELS[name].fit(table[:-20], **ROLES.get(name, {})).update(table[-20:])


def results(model, name=None):
    given, at = map(TABLES.get(name, pd.DataFrame), every_case())
    with warnings.catch_warnings(action="ignore", category=magma.DataWarning):  # an unknown ID
        forecast = model.predict(at, given)
    at = at.drop(columns="Arm", errors="ignore")
    process = model.mean_process(at, *([1] if isinstance(model, magma.MagmaClust) else []))
    if name == "paired":
        forecast, process = forecast["Other"], process["Other"]
    return np.array(
        [forecast.mean, forecast.var, forecast.quantile(0.1), process.mean, process.var]
    )


def attributes(model):
    """The fitted attributes, as JSON holds them."""
    names = ["kernel_", "mean_kernel_", "noise_variance_", "transform_", "power_", "history_"]
    names += ["log_likelihood_", "converged_", "n_nodes_", "approximation_error_"]
    return {name: repr(getattr(model, name, None)) for name in names}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in sys.argv[2:]:
        model = fitted(name)
        model.save(folder / f"{name}.magma", include_data=name != "without_data")
        model = magma.load(folder / f"{name}.magma", **OWN_CODE.get(name, {}))
        expected = {"results": results(model, name).tolist(), "attributes": attributes(model)}
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")
