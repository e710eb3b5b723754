"""The bias, coverage and width of magma's intervals, on simulated studies with a known truth.

Each case repeats one study many times, and asks one model for the drug's effect or for the
difference between the arms, for a mean curve, and for forecasts of new individuals. Further cases
ask about whole curves, and several outputs. The exit status is 1 if a row misses its targets.
"""

import argparse
import functools
import math
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from types import ModuleType
from typing import Any, NamedTuple

import calibration_curves as whole_curves
import calibration_outputs as several_outputs
import calibration_peers as peers
import numpy as np
import pandas as pd
from calibration_cases import CASES, COVERAGE, Case
from harness import RESULTS, markdown_table, publish
from threadpoolctl import threadpool_limits

import magma

MOST_BIAS = 0.12  # as a fraction of the effect
MOST_WIDTH = 1.1  # as a multiple of Welch's
_NEW_INDIVIDUALS = 10
_FRACTION_GIVEN = 2 / 3
_STUDIES_IN_A_TASK = 25
_WHOLE_NUMBERS = ("binary", "successes", "poisson", "overdispersed")


class Result(NamedTuple):
    """One answer in one study. Over several inputs, each figure is their mean."""

    quantity: str
    method: str
    error: float  # as a fraction of the effect
    coverage: float
    width: float


def result(quantity: str, answer: tuple[str, Any, Any, Any], truth: Any, effect: float) -> Result:
    method, estimate, lower, upper = answer
    covered = (lower <= truth) & (truth <= upper)
    error = np.mean(estimate - truth) / effect
    return Result(quantity, method, error, np.mean(covered), np.mean(upper - lower))


def answer_of(forecast: magma.Forecast) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    return "magma", forecast.mean, *forecast.interval()


@functools.cache
def true_difference(case: Case, average: bool) -> float:
    study = case.study
    curve = study.average_curve if average else study.typical_curve
    return float(curve(study.tested_input, 1) - curve(study.tested_input, 0))


def cluster_of_first_kind(model: magma.MagmaClust) -> int:
    """Clusters come in any order, so take the one that holds most of the even IDs."""
    return int(model.memberships_[model.ids_ % 2 == 0].sum(axis=0).argmax())


def effect_results(case: Case, model: Any, table: pd.DataFrame, peer: bool) -> Iterator[Result]:
    effects = model.effects_
    if case.study.two_kinds:
        effects = effects[effects["cluster"] == cluster_of_first_kind(model)]
    row = effects.iloc[0]
    answers = [("magma", row["estimate"], row["lower"], row["upper"])]
    if peer and not case.study.two_kinds:  # No peer finds clusters.
        answers.append(peers.effect(case.study, table))
    for answer in filter(None, answers):
        yield result("effect", answer, case.study.full_effect, case.study.full_effect)


def difference_results(case: Case, model: Any, table: pd.DataFrame, peer: bool) -> Iterator[Result]:
    study = case.study
    for average in (False, True) if study.has_link else (False,):
        options = {"average": True} if average else {}
        answers = [answer_of(model.difference([study.tested_input], 1, 0, **options))]
        if peer:
            answers.append(peers.difference(study, table, average))
        truth = true_difference(case, average)
        for answer in filter(None, answers):
            yield result("average" if average else "difference", answer, truth, truth)


def one_study(case: Case, seed: int, peer: bool) -> list[Result]:
    study = case.study
    random = np.random.default_rng([zlib.crc32(f"{study.size} {study}".encode()), seed])
    table = study.draw(random)
    model = case.fit(table)
    ask = difference_results if case.has_groups else effect_results
    results = list(ask(case, model, table, peer))
    effect = true_difference(case, average=False)

    inputs = pd.DataFrame({"Input": study.visits, "Drug": 1, **dict.fromkeys(study.covariates, 0)})
    truth = study.typical_curve(study.visits, 1)
    options = {"cluster": cluster_of_first_kind(model)} if study.two_kinds else {}
    curve = model.mean_process(inputs, **options)
    results.append(result("curve", answer_of(curve), truth, effect))
    if study.is_on_logs:  # The effect is a ratio, so the curve's error is measured as one too.
        error = np.mean(np.log(curve.mean / truth)) / study.full_effect
        results[-1] = results[-1]._replace(error=error)

    new = study.draw(random, _NEW_INDIVIDUALS)
    new["ID"] += study.size
    is_given = new.groupby("ID").cumcount() < math.ceil(_FRACTION_GIVEN * len(study.visits))
    later = new[~is_given]
    if len(later):
        forecast = model.predict(later, new[is_given])
        if study.outputs == "successes":  # Curves are of one trial, and forecasts of them all.
            effect *= later["Trials"].mean()
        results.append(result("forecast", answer_of(forecast), later["Truth"].to_numpy(), effect))
    return results


def repeated(case: Case, seeds: range, peer: bool = False) -> pd.DataFrame:
    """The results of some studies. A small study may well draw a warning, and still counts."""
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return pd.DataFrame([each for seed in seeds for each in one_study(case, seed, peer)])


def summarised(results: pd.DataFrame) -> pd.DataFrame:
    """The bias, coverage and width, for each quantity and method."""
    means = results.groupby(["quantity", "method"], sort=False).mean()
    return means.rename(columns={"error": "bias"})


def misses(case: Case, quantity: str, figures: pd.DataFrame) -> set[str]:
    """Which of magma's figures for one quantity miss their targets. `figures` has a row for
    each method."""
    study, ours, missed = case.study, figures.loc["magma"], set()
    least, most = COVERAGE
    if quantity == "forecast" and study.outputs in _WHOLE_NUMBERS:
        most = 1.0  # An interval of whole numbers holds more than its level.
    if not least <= ours["coverage"] <= most:
        missed.add("coverage")
    may_be_biased = study.outputs == "binary" and study.size < 40
    if abs(ours["bias"]) >= MOST_BIAS and not may_be_biased:
        missed.add("bias")
    has_equal_spreads = study.spread == study.level_spread == 1
    is_comparable = quantity == "difference" and has_equal_spreads and "Welch" in figures.index
    if is_comparable and ours["width"] > MOST_WIDTH * figures.loc["Welch", "width"]:
        missed.add("width")
    return missed


def cells(figures: pd.Series, missed: set[str]) -> list[str]:
    formats = {"bias": "+.0%", "coverage": ".1%", "width": ".3g"}
    texts = {name: format(figures[name], style) for name, style in formats.items()}
    return [f"**{text}**" if name in missed else text for name, text in texts.items()]


def table_row(case: Case, quantity: str, figures: pd.DataFrame) -> list[str]:
    row = [f"`{case.model}`", str(case.study.size), str(case.study)]
    row += cells(figures.loc["magma"], misses(case, quantity, figures))
    others = figures.drop(index="magma")
    return row + [f"{name}: {', '.join(cells(each, set()))}" for name, each in others.iterrows()]


def sections(summaries: dict[Case, pd.DataFrame]) -> dict[str, str]:
    """A table for each thing that is reported. Mean curves and forecasts share one."""
    header = ["model", "individuals", "study", "bias", "coverage", "width"]
    tables = {}
    for quantity in ("effect", "difference", "average"):
        rows = [
            [*table_row(case, quantity, summary.loc[quantity]), ""][: len(header) + 1]
            for case, summary in summaries.items()
            if quantity in summary.index
        ]
        tables[quantity] = markdown_table([*header, "peer: bias, coverage, width"], rows)
    rows = []
    for case, summary in summaries.items():
        row = [f"`{case.model}`", str(case.study.size), str(case.study)]
        row.append("group" if case.has_groups else "covariate")
        for quantity in ("curve", "forecast"):
            row.append(", ".join(table_row(case, quantity, summary.loc[quantity])[3:]))
        rows.append(row)
    columns = ["the drug is a", "`mean_process`", "`predict`"]
    tables["curve"] = markdown_table([*header[:3], *columns], rows)
    return tables


def seeds_of_tasks(n_studies: int) -> list[range]:
    starts = range(0, n_studies, _STUDIES_IN_A_TASK)
    return [range(start, min(start + _STUDIES_IN_A_TASK, n_studies)) for start in starts]


def measure(cases: list[Case], n_studies: int, peer: bool, jobs: int) -> dict[Case, pd.DataFrame]:
    parts = seeds_of_tasks(n_studies)
    summaries = {}
    with ProcessPoolExecutor(jobs) as pool:
        tasks = {
            case: [pool.submit(repeated, case, part, peer) for part in parts] for case in cases
        }
        for case, futures in tasks.items():
            summary = summarised(pd.concat([future.result() for future in futures]))
            summaries[case] = summary
            report = [
                f"{quantity} {' '.join(table_row(case, quantity, summary.loc[quantity])[3:])}"
                for quantity in summary.index.unique("quantity")
            ]
            print(case, *report, sep=" | ", flush=True)
    return summaries


def measure_others(
    kind: ModuleType, cases: list[Any], arguments: argparse.Namespace
) -> dict[Any, pd.DataFrame]:
    """Cases of another kind, whose module has its own `repeated` and `table_row`."""
    results = {}
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for case in cases:
            if re.search(arguments.pattern, str(case)):
                work = functools.partial(kind.repeated, case)
                results[case] = pd.concat(pool.map(work, seeds_of_tasks(arguments.studies)))
                print(case, *kind.table_row(case, results[case])[3:], sep=" | ", flush=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only the cases that match it")
    parser.add_argument("--studies", type=int, default=400, help="for each case")
    parser.add_argument("--jobs", type=int, default=magma.get_config()["threads"])
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--write-docs", action="store_true", help="update docs/calibration.md")
    arguments = parser.parse_args()
    if arguments.write_docs and (arguments.pattern or arguments.no_peers):
        parser.error("docs/calibration.md has all the cases, and their peers")
    cases = [case for case in CASES if re.search(arguments.pattern, str(case))]
    summaries = measure(cases, arguments.studies, not arguments.no_peers, arguments.jobs)
    if summaries:
        RESULTS.mkdir(exist_ok=True)
        by_name = {str(case): summary for case, summary in summaries.items()}
        pd.concat(by_name, names=["case"]).to_csv(RESULTS / "calibration.csv")
    of_curves = measure_others(whole_curves, whole_curves.CURVE_CASES, arguments)
    of_outputs = measure_others(several_outputs, several_outputs.OUTPUTS_CASES, arguments)

    verdicts = [
        bool(misses(case, quantity, summary.loc[quantity]))
        for case, summary in summaries.items()
        for quantity in summary.index.unique("quantity")
    ]
    for results in of_curves.values():
        verdicts += [not is_met for _, is_met in whole_curves.figures(results)]
    for case, results in of_outputs.items():
        verdicts += [not is_met for _, is_met in several_outputs.figures(case, results)]
    verdict = (
        f"{verdicts.count(False)} of the {len(verdicts)} answers below meet all their targets. "
        f"Each has {arguments.studies} studies, unless its table says otherwise."
    )
    print(verdict)
    if arguments.write_docs:
        others = {"whole curves": whole_curves.section(of_curves), "verdict": verdict}
        others["several outputs"] = several_outputs.section(of_outputs)
        publish("calibration.md", sections(summaries) | others)
    sys.exit(any(verdicts))


if __name__ == "__main__":
    main()
