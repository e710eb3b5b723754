"""A quick, seeded part of `bench/calibration.py`: estimates and intervals against a known truth.

With 60 studies, a coverage of 95% has a standard error of 3%. So these catch gross faults, such as
an effect that is shrunk or stretched, and the benchmark catches the finer ones.
"""

import calibration_curves
import pytest
from calibration import repeated, summarised
from calibration_cases import Case
from studies import Study

BINARY = Study(60, "intercepts", outputs="binary", n_covariates=4)
CASES = [
    Case("Magma()", Study(6), has_groups=False),
    Case('"bernoulli"', BINARY, has_groups=False),
    Case('"bernoulli", "matern12"', BINARY, has_groups=False),
    Case("Magma()", Study(16, "AR(1)", "one visit"), has_groups=True),
    Case("Magma()", Study(40, effect="growing", treated=0.25, spread=2), has_groups=True),
    Case('"poisson"', Study(24, effect="growing", outputs="poisson"), has_groups=True),
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_estimates_are_unbiased_and_intervals_cover(case):
    figures = summarised(repeated(case, range(60)))
    assert len(figures) >= 3
    assert (figures["coverage"] >= 0.88).all(), figures
    assert (figures["bias"].abs() < 0.15).all(), figures


def test_peaks_bands_and_crossings_hold():
    case = calibration_curves.CurveCase('transform="log"', 40, "doses")
    means = calibration_curves.repeated(case, range(20)).groupby("quantity").mean()
    assert len(means) == 4
    assert ((means["stated"] - means["happened"]).abs() < 0.05).all(), means


def test_a_difference_is_no_wider_than_welchs():
    case = Case("Magma()", Study(12, effect="late"), has_groups=True)
    widths = summarised(repeated(case, range(30), peer=True)).loc["difference", "width"]
    assert widths["magma"] < 1.1 * widths["Welch"]


def test_the_height_of_a_flat_curve_holds_with_few_individuals():
    """The draws' own interval covers about 70% here."""
    case = calibration_curves.CurveCase("Magma()", 12, "plateaus")
    means = calibration_curves.repeated(case, range(30)).groupby("quantity").mean()
    assert 0.91 <= means.loc["peak's height", "happened"] <= 0.99
