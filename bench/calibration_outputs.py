"""The calibration of several outputs, on pairs of simulated studies with a known correlation.

The output A is measured at every visit. B's departures from its mean are a mixture of A's and of
an independent study's, and B often stops after two visits.
"""

import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from calibration_cases import COVERAGE, MODELS
from harness import markdown_table
from scipy.special import expit
from studies import Study
from threadpoolctl import threadpool_limits

MOST_BIAS = 0.12  # of an effect, as a fraction of it
MOST_CORRELATION_ERROR = 0.15
MOST_HARM = 1.03  # B's squared error, over that of a fit to B alone
_NEW_INDIVIDUALS = 10
_VISITS_OF_B = 2
_VISITS_GIVEN = 4
_COVERAGES = ("effect", "curve", "fill", "forecast", "A − B")
_HEADER = [
    *("model", "individuals", "study", "correlation", "estimated", "effect's bias"),
    *_COVERAGES,
    *("fill's MSE", "forecast's MSE", "studies"),
]


class OutputsCase(NamedTuple):
    model: str
    study: Study
    correlation: float
    has_groups: bool = False  # Otherwise the drug is a covariate.
    stops_if_low: bool = False  # Otherwise B stops in half of the individuals, whatever their A.

    @property
    def description(self) -> str:
        extras = ["groups"] * self.has_groups + ["B stops if A is low"] * self.stops_if_low
        return ", ".join([str(self.study), *extras])

    def __str__(self) -> str:
        size = self.study.size
        return f"several outputs: {self.model} on {size}, {self.description}, {self.correlation}"

    def draw(self, random: np.random.Generator, size: int) -> pd.DataFrame:
        table, other = self.study.draw(random, size), self.study.draw(random, size)
        mean = self.study.typical_curve(table["Input"], table["Drug"])
        shared, own = table["Output"] - mean, other["Output"] - mean
        b = mean + self.correlation * shared + (1 - self.correlation**2) ** 0.5 * own
        visit = table.groupby("ID").cumcount()
        level = shared.where(visit < _VISITS_OF_B).groupby(table["ID"]).transform("mean")
        chance = expit(-level) if self.stops_if_low else 0.5
        stops = random.random(size)[table["ID"]] < chance
        table = table[["ID", "Input", "Drug"]].assign(A=table["Output"], B=b, Visit=visit)
        return table.assign(Stopped=stops & (visit >= _VISITS_OF_B))

    def fit(self, table: pd.DataFrame, output_col: Any) -> Any:
        model = MODELS[self.model]
        model = type(model)(**model.get_params() | {"n_threads": 1, "progress": False})
        roles = {"group_col": "Drug"} if self.has_groups else {"covariate_cols": "Drug"}
        return model.fit(table, output_col=output_col, **roles)


OUTPUTS_CASES = [
    OutputsCase("Magma()", Study(12), 0.0),
    OutputsCase("Magma()", Study(40, "AR(1)"), 0.0),
    OutputsCase("Magma()", Study(20), 0.9),
    OutputsCase("Magma()", Study(40, "skewed", times="uneven visits"), -0.7),
    OutputsCase("Magma()", Study(100, "AR(1)"), 0.8, stops_if_low=True),
    OutputsCase("Magma()", Study(40, effect="growing"), 0.8, has_groups=True),
    OutputsCase("AutoMagma()", Study(40), 0.8),
]


def _covers(limits: Any, truth: Any) -> float:
    lower, upper = limits
    return float(np.mean((lower <= truth) & (truth <= upper)))


def one_study(case: OutputsCase, seed: int) -> dict[str, float]:
    study = case.study
    random = np.random.default_rng([zlib.crc32(str(case).encode()), seed])
    table = case.draw(random, study.size)
    table["B"] = table["B"].mask(table["Stopped"])
    model = case.fit(table, ["A", "B"])
    alone = case.fit(table.dropna(), "B")
    found = {"correlation": model.correlations()["B"][0]}

    if case.has_groups:
        gap = model.difference([study.tested_input], 1, 0)["B"]
        estimate, limits = gap.mean[0], gap.interval()
    else:
        row = model.effects_.iloc[1]
        estimate, limits = row["estimate"], (row["lower"], row["upper"])
    found["bias"] = estimate / study.full_effect - 1
    found["effect"] = _covers(limits, study.full_effect)
    curve = model.mean_process(pd.DataFrame({"Input": study.visits, "Drug": 1}))["B"]
    found["curve"] = _covers(curve.interval(), study.typical_curve(study.visits, 1))

    new = case.draw(random, _NEW_INDIVIDUALS)
    new["ID"] += study.size
    is_early = new["Visit"] < _VISITS_OF_B
    is_given = new["Visit"] < _VISITS_GIVEN
    tasks = {
        "fill": (new[~is_early], new.assign(B=new["B"].where(is_early))),
        "forecast": (new[~is_given], new[is_given]),
    }
    for task, (later, given) in tasks.items():
        forecasts = model.predict(later, given)
        found[task] = _covers(forecasts["B"].interval(), later["B"])
        found[f"{task} error"] = np.mean((forecasts["B"].mean - later["B"]) ** 2)
        found[f"{task} alone"] = np.mean(
            (alone.predict(later, given.dropna()).mean - later["B"]) ** 2
        )
    draws = forecasts.sample(400, random)
    limits = np.quantile(draws["A"] - draws["B"], [0.025, 0.975], axis=0)
    found["A − B"] = _covers(limits, later["A"] - later["B"])
    return found


def repeated(case: OutputsCase, seeds: range) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return pd.DataFrame([one_study(case, seed) for seed in seeds])


def figures(case: OutputsCase, results: pd.DataFrame) -> list[tuple[str, bool]]:
    """Each figure as text, and whether it meets its target."""
    means = results.mean()
    correlation, bias = means["correlation"], means["bias"]
    found = [
        (f"{correlation:.2f}", abs(correlation - case.correlation) <= MOST_CORRELATION_ERROR),
        (f"{bias:+.0%}", abs(bias) < MOST_BIAS),
    ]
    least, most = COVERAGE
    found += [(f"{means[name]:.1%}", least <= means[name] <= most) for name in _COVERAGES]
    for task in ("fill", "forecast"):
        ratio = means[f"{task} error"] / means[f"{task} alone"]
        found.append((f"{ratio:.2f}", ratio <= MOST_HARM))
    return found


def table_row(case: OutputsCase, results: pd.DataFrame) -> list[str]:
    row = [f"`{case.model}`", str(case.study.size), case.description, f"{case.correlation:g}"]
    row += [text if is_met else f"**{text}**" for text, is_met in figures(case, results)]
    return [*row, str(len(results))]


def section(results: dict[OutputsCase, pd.DataFrame]) -> str:
    return markdown_table(_HEADER, [table_row(case, own) for case, own in results.items()])
