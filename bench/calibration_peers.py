"""What a statistician would otherwise report for a simulated study: an estimate, and the two ends
of its 95% interval."""

import contextlib
import io
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from studies import Study

_Z = stats.norm.ppf(0.975)


class Answer(NamedTuple):
    method: str
    estimate: float
    lower: float
    upper: float


def effect(study: Study, table: pd.DataFrame) -> Answer | None:
    """The drug's effect, on the scale of the link."""
    if study.outputs in ("censored", "successes"):
        return None
    columns = _design(study, table)
    if study.outputs == "binary":
        return _logistic_mixed_model(table, columns)
    if study.outputs in ("poisson", "overdispersed"):
        return _estimating_equations(table, columns)
    y = table["Output"].to_numpy()
    if study.outputs == "log-normal":
        y = np.log(y)
    if study.outputs == "percentages":
        y = np.log(y / (100 - y))
    return _linear_mixed_model(table, y, columns)


def difference(study: Study, table: pd.DataFrame, average: bool) -> Answer | None:
    """Welch's test at the tested visit. It compares averages, and sees only those who stayed."""
    if study.times == "continuous" or study.outputs == "censored":
        return None
    if study.has_link and not average:
        return None
    visit = table[table["Input"] == study.tested_input]
    if study.outputs == "successes":
        visit = visit.assign(Output=visit["Output"] / visit["Trials"])
    drug, placebo = (visit.loc[visit["Drug"] == arm, "Output"] for arm in (1, 0))
    if min(len(drug), len(placebo)) < 2:
        return None
    interval = stats.ttest_ind(drug, placebo, equal_var=False).confidence_interval()
    return Answer("Welch", drug.mean() - placebo.mean(), interval.low, interval.high)


def _design(study: Study, table: pd.DataFrame) -> np.ndarray:
    """The drug, the other covariates, and a cubic in time."""
    powers = np.vander((table["Input"].to_numpy() - 5) / 5, 4)
    return np.column_stack([table[["Drug", *study.covariates]], powers])


def _wald(method: str, estimate: float, error: float) -> Answer:
    return Answer(method, estimate, estimate - _Z * error, estimate + _Z * error)


def _linear_mixed_model(table: pd.DataFrame, y: np.ndarray, columns: np.ndarray) -> Answer:
    from statsmodels.regression.mixed_linear_model import MixedLM

    with warnings.catch_warnings(action="ignore"):  # It warns of every variance near zero.
        fit = MixedLM(y, columns, table["ID"].to_numpy()).fit()
    return _wald("MixedLM", fit.fe_params[0], fit.bse_fe[0])


def _estimating_equations(table: pd.DataFrame, columns: np.ndarray) -> Answer:
    """Under a log link, the population's rate ratio is each individual's."""
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_estimating_equations import GEE

    fit = GEE(table["Output"].to_numpy(), columns, table["ID"].to_numpy(), family=Poisson()).fit()
    return _wald("GEE", fit.params[0], fit.bse[0])


def _logistic_mixed_model(table: pd.DataFrame, columns: np.ndarray) -> Answer:
    import gpboost

    with contextlib.redirect_stdout(io.StringIO()):
        model = gpboost.GPModel(
            group_data=table["ID"].to_numpy(), likelihood="bernoulli_logit", num_parallel_threads=1
        )
        model.fit(y=table["Output"].to_numpy(), X=columns)
        estimate, error = np.asarray(model.get_coef(std_err=True))[:, 0]
    return _wald("GPBoost", estimate, error)
