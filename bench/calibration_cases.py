"""The rows of the calibration: which model is fitted to which study."""

from typing import Any, NamedTuple

import pandas as pd
from studies import Study

import magma

#: How often a 95% interval must hold the truth.
COVERAGE = (0.91, 0.99)
MODELS = {
    "Magma()": magma.Magma(),
    "AutoMagma()": magma.AutoMagma(),
    "MagmaClust(2)": magma.MagmaClust(2),
    'Magma("matern32")': magma.Magma("matern32"),
    'covariance="learned"': magma.Magma(covariance="learned"),
    'hyperparameters="individual"': magma.Magma("matern32", hyperparameters="individual"),
    '"student", on logs': magma.Magma(likelihood="student", transform="log"),
    'transform="log"': magma.Magma(transform="log"),
    '"student"': magma.Magma(likelihood="student"),
    '"bernoulli"': magma.Magma(likelihood="bernoulli"),
    '"bernoulli", "eq"': magma.Magma("eq", likelihood="bernoulli"),
    '"bernoulli", "matern12"': magma.Magma("matern12", likelihood="bernoulli"),
    '"binomial"': magma.Magma(likelihood="binomial"),
    "bounds=(0, 100)": magma.Magma(bounds=(0, 100)),
    '"poisson"': magma.Magma(likelihood="poisson"),
    '"negative_binomial"': magma.Magma(likelihood="negative_binomial"),
}
_FURTHER_COLUMNS = {
    "censored": {"censored_col": "Side"},
    "successes": {"trials_col": "Trials"},
    "known errors": {"error_col": "Error"},
}


class Case(NamedTuple):
    model: str
    study: Study
    has_groups: bool  # Otherwise the drug is a covariate.

    def __str__(self) -> str:
        role = "groups" if self.has_groups else "covariate"
        return f"{role}: {self.model} on {self.study.size}, {self.study}"

    def fit(self, table: pd.DataFrame) -> Any:
        roles: dict[str, Any] = {"covariate_cols": ["Drug", *self.study.covariates]}
        if self.has_groups:
            roles = {"covariate_cols": self.study.covariates, "group_col": "Drug"}
        roles |= _FURTHER_COLUMNS.get(self.study.outputs, {})
        model = MODELS[self.model].set_params(n_threads=1, progress=False)
        return model.fit(table, **roles)


_WITH_A_COVARIATE = [
    *(("Magma()", Study(size)) for size in (6, 12, 40, 200)),
    ("Magma()", Study(6, "AR(1)")),
    ("Magma()", Study(12, "skewed", times="continuous")),
    ("Magma()", Study(12, "AR(1)", n_covariates=4)),
    ("Magma()", Study(40, dropout=True, n_covariates=4)),
    ("AutoMagma()", Study(6)),
    ("AutoMagma()", Study(40, "AR(1)", n_covariates=4)),
    ("AutoMagma()", Study(40, outputs="log-normal")),
    *(('covariance="learned"', Study(size, "shapes", times="dense visits")) for size in (16, 60)),
    ('covariance="learned"', Study(40, "AR(1)", times="dense visits")),
    ('"student", on logs', Study(12, outputs="log-normal")),
    ('transform="log"', Study(12, outputs="log-normal")),
    ("Magma()", Study(12, outputs="censored")),
    ('"student"', Study(12, outputs="heavy tails")),
    *(('"bernoulli"', Study(size, "intercepts", outputs="binary")) for size in (12, 40)),
    ('"bernoulli"', Study(40, outputs="binary", n_covariates=4)),
    ('"bernoulli"', Study(200, "intercepts", outputs="binary", n_covariates=4)),
    ('"bernoulli"', Study(40, "intercepts", times="continuous", outputs="binary")),
    ('"bernoulli", "eq"', Study(40, "intercepts", outputs="binary", n_covariates=4)),
    ('"bernoulli", "matern12"', Study(40, "intercepts", outputs="binary", n_covariates=4)),
    ('"binomial"', Study(40, outputs="successes", n_covariates=4)),
    ("bounds=(0, 100)", Study(40, outputs="percentages")),
    ("Magma()", Study(12, outputs="known errors")),
    ('"poisson"', Study(12, outputs="poisson")),
    ('"poisson"', Study(40, "AR(1)", outputs="poisson", n_covariates=4)),
    ('"negative_binomial"', Study(12, outputs="overdispersed")),
    ('"negative_binomial"', Study(40, outputs="overdispersed", n_covariates=4)),
    ("MagmaClust(2)", Study(24, two_kinds=True)),
    ("MagmaClust(2)", Study(80, two_kinds=True, n_covariates=4)),
    ("MagmaClust(2)", Study(80, "AR(1)", two_kinds=True)),
]
_WITH_GROUPS = [
    *(("Magma()", Study(size, effect="growing")) for size in (6, 12, 40, 200)),
    ("Magma()", Study(12, "AR(1)", "late")),
    ("Magma()", Study(12, "skewed", "one visit")),
    ("Magma()", Study(40, "AR(1)", "one visit", "uneven visits")),
    ("Magma()", Study(12, effect="growing", times="continuous")),
    ("Magma()", Study(40, "AR(1)", "late", "continuous")),
    ("Magma()", Study(200, effect="late", times="continuous")),
    ("Magma()", Study(40, effect="growing", treated=0.25, spread=2)),
    ("Magma()", Study(40, "AR(1)", "late", treated=0.25, spread=0.5)),
    ("Magma()", Study(40, effect="growing", treated=0.25, level_spread=2)),
    ("Magma()", Study(40, effect="growing", dropout=True)),
    ("Magma()", Study(40, "skewed", "late", n_covariates=4)),
    ('Magma("matern32")', Study(12, "AR(1)", "one visit")),
    ('covariance="learned"', Study(40, "shapes", "growing", "dense visits")),
    ('hyperparameters="individual"', Study(40, effect="growing")),
    ("AutoMagma()", Study(40, "shapes", "late", "dense visits")),
    ("AutoMagma()", Study(12, effect="growing")),
    ("AutoMagma()", Study(40, "AR(1)", "one visit", treated=0.25, spread=2)),
    ("AutoMagma()", Study(40, effect="growing", outputs="log-normal")),
    ('transform="log"', Study(12, effect="growing", outputs="log-normal")),
    ("Magma()", Study(40, effect="growing", outputs="censored")),
    ('"student"', Study(40, effect="late", outputs="heavy tails")),
    ('"bernoulli"', Study(40, "intercepts", "growing", outputs="binary")),
    ("AutoMagma()", Study(200, "intercepts", "late", outputs="binary", n_covariates=4)),
    ('"binomial"', Study(12, effect="late", outputs="successes")),
    ("bounds=(0, 100)", Study(40, "AR(1)", "growing", outputs="percentages")),
    ("Magma()", Study(40, effect="one visit", outputs="known errors")),
    ('"poisson"', Study(40, effect="growing", outputs="poisson")),
    ('"negative_binomial"', Study(40, effect="late", outputs="overdispersed")),
]
CASES = [
    *(Case(model, study, has_groups=False) for model, study in _WITH_A_COVARIATE),
    *(Case(model, study, has_groups=True) for model, study in _WITH_GROUPS),
]
