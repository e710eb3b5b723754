"""The rows of the calibration that concern whole curves: peaks, bands and chances of crossing.

The true curves come from formulas with random parameters, and not from one of magma's kernels.
"""

import warnings
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from calibration_cases import COVERAGE, MODELS
from harness import markdown_table
from scipy.special import expit
from studies import Study
from threadpoolctl import threadpool_limits

import magma

MOST_GAP = 0.05  # between a chance and how often the event happens
_NEW_INDIVIDUALS = 20
_N_SAMPLES = 512  # near the fewest that a default takes
_N_VISITS = 10
_ROWS_GIVEN = 6
_GRID = np.linspace(0.5, 9.5, 19)
_CHANCES = [0, 0.2, 0.8, 1]  # the edges of the classes in which chances are checked
_INTERVALS = ("peak's place", "peak's height", "band")
#: For each truth, the value whose crossing is asked about.
_VALUES = {
    "hills": 26.0,
    "plateaus": 16.0,
    "spurts": 172.0,
    "doses": 2.5,
    "counts": 9,
    "yes or no": 1,
}


class CurveCase(NamedTuple):
    model: str
    size: int
    truth: str  # one of `_VALUES`, or "two arms"

    def __str__(self) -> str:
        return f"whole curves: {self.model} on {self.size}, {self.truth}"


CURVE_CASES = [
    *(CurveCase("Magma()", size, "hills") for size in (12, 100)),
    CurveCase("AutoMagma()", 40, "hills"),
    *(CurveCase("Magma()", size, "plateaus") for size in (12, 40)),
    CurveCase("Magma()", 100, "spurts"),
    CurveCase('transform="log"', 40, "doses"),
    CurveCase('"poisson"', 40, "counts"),
    CurveCase('"bernoulli"', 100, "yes or no"),
    *(CurveCase("Magma()", size, "two arms") for size in (12, 100)),
]


def true_curves(truth: str, t: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """At inputs from 0 to 10, for three standard Gaussian parameters (3, M, 1) of each one."""
    a, b, c = parameters
    if truth == "spurts":
        spurt = (18 + 2 * b) * expit((t - 4.5 - 0.8 * c) / 0.8)
        return 135 + 6 * a + 4 * t - 0.2 * t**2 + spurt
    if truth == "plateaus":
        return 10 + 2 * a + (5 + b) * (1 - np.exp(-t * 0.8 * np.exp(0.3 * c)))
    if truth == "doses":
        absorbed = 1 - np.exp(-(t + 0.5) * 0.6 * np.exp(0.3 * b))
        return 10 * np.exp(0.3 * a) * absorbed * np.exp(-t * 0.2 * np.exp(0.2 * c))
    hill = 2 * a + (3 + 0.7 * b) * np.sin(t / 3) + 0.3 * t + 0.2 * c * (t - 5)
    if truth == "counts":
        return np.exp(1 + hill / 4)
    return expit((hill - 6) / 1.5) if truth == "yes or no" else 20 + hill


def draw(truth: str, size: int, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """A table with one visit in each tenth of the span, and the true curves on the grid."""
    parameters = random.normal(size=(3, size, 1))
    t = np.arange(_N_VISITS) + random.random((size, _N_VISITS))
    curves = true_curves(truth, t, parameters)
    noise = random.normal(size=t.shape)
    if truth == "counts":
        y = random.poisson(curves)
    elif truth == "yes or no":
        y = random.binomial(1, curves)
    elif truth == "doses":
        y = curves * np.exp(0.1 * noise)
    else:
        y = curves + 0.7 * noise
    ids = np.arange(size).repeat(_N_VISITS)
    table = pd.DataFrame({"ID": ids, "Input": t.ravel(), "Output": y.ravel()})
    return table, true_curves(truth, _GRID, parameters)


def coverages(curves: magma.Forecast, truth: np.ndarray) -> Iterator[tuple[str, float, float]]:
    """For individuals who share their inputs, and their true curves (M, n)."""
    peaks = curves.peak(n_samples=_N_SAMPLES)
    places = curves.inputs[truth.argmax(axis=1)]
    heights = truth.max(axis=1)
    band = curves.interval(simultaneous=True, n_samples=_N_SAMPLES)
    lower, upper = np.reshape(band, (2, *truth.shape))
    are_held = (
        (peaks["at_lower"] <= places) & (places <= peaks["at_upper"]),
        (peaks["lower"] <= heights) & (heights <= peaks["upper"]),
        ((lower <= truth) & (truth <= upper)).all(axis=1),
    )
    for quantity, is_held in zip(_INTERVALS, are_held, strict=True):
        yield quantity, 0.95, np.mean(is_held)


def of_two_arms(case: CurveCase, random: np.random.Generator) -> Iterator[tuple[str, float, float]]:
    study = Study(case.size, "AR(1)", "one visit", dropout=True)
    model = MODELS[case.model].fit(study.draw(random), group_col="Drug")
    truth = study.typical_curve(study.visits, 1) - study.typical_curve(study.visits, 0)
    yield from coverages(model.difference(study.visits, 1, 0), truth[None])


def of_new_individuals(
    case: CurveCase, random: np.random.Generator
) -> Iterator[tuple[str, float, float]]:
    model = MODELS[case.model].fit(draw(case.truth, case.size, random)[0])
    new, truth = draw(case.truth, _NEW_INDIVIDUALS, random)
    new["ID"] += case.size
    is_given = new.groupby("ID").cumcount() < _ROWS_GIVEN
    curves = model.predict(_GRID, new[is_given], include_noise=False)
    if case.truth == "spurts":
        yield from coverages(curves.slope(), np.diff(truth) / np.diff(_GRID))
    else:
        yield from coverages(curves, truth)

    later = new[~is_given]
    value = _VALUES[case.truth]
    below = case.truth == "doses"
    chances = model.predict(later, new[is_given]).crossing(value, below, n_samples=_N_SAMPLES)
    is_reached = later["Output"] <= value if below else later["Output"] >= value
    has_crossed = is_reached.groupby(later["ID"]).cummax()
    for chance, happened in zip(chances, has_crossed, strict=True):
        yield "crossing", chance, happened


def repeated(case: CurveCase, seeds: range) -> pd.DataFrame:
    """What was stated in some studies, and what happened."""
    MODELS[case.model].set_params(n_threads=1, progress=False)
    ask = of_two_arms if case.truth == "two arms" else of_new_individuals
    rows = []
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        for seed in seeds:
            rows += ask(case, np.random.default_rng([zlib.crc32(str(case).encode()), seed]))
    return pd.DataFrame(rows, columns=["quantity", "stated", "happened"]).astype(
        {"happened": float}
    )


def figures(results: pd.DataFrame) -> list[tuple[str, bool]]:
    """Each cell of a case's row, and whether it meets its target."""
    least, most = COVERAGE
    cells = []
    for quantity in _INTERVALS:
        coverage = results.loc[results["quantity"] == quantity, "happened"].mean()
        # The ends of the peak's place are inputs, so its interval holds more than its level.
        is_met = least <= coverage and (coverage <= most or quantity == "peak's place")
        cells.append((f"{coverage:.1%}", is_met))
    crossings = results[results["quantity"] == "crossing"]
    if len(crossings):
        classes = pd.cut(crossings["stated"], _CHANCES, include_lowest=True)
        means = crossings.groupby(classes, observed=True)[["stated", "happened"]].mean()
        text = "; ".join(f"{stated:.0%}, {happened:.0%}" for stated, happened in means.to_numpy())
        cells.append((text, (means["stated"] - means["happened"]).abs().max() <= MOST_GAP))
    return cells


def table_row(case: CurveCase, results: pd.DataFrame) -> list[str]:
    cells = [text if is_met else f"**{text}**" for text, is_met in figures(results)]
    return [f"`{case.model}`", str(case.size), case.truth, *cells, ""][:7]


def section(results: dict[CurveCase, pd.DataFrame]) -> str:
    header = ["model", "individuals", "truth", *_INTERVALS, "crossing: stated, happened"]
    return markdown_table(header, [table_row(case, each) for case, each in results.items()])
