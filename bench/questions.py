"""What each question about a curve costs, beside the forecast that it is asked of.

Each model forecasts 10,000 simulated individuals at 20 inputs, from ten points each, on one thread.
The exit status is 1 if a figure misses its target.
"""

import argparse
import functools
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import duration, machine, markdown_table, publish, simulated

import magma

MOST_TIME = 10  # as a multiple of that of `predict`
MOST_GROWTH = 1.1  # of the memory, with sixteen times the samples
_N_TRAINING = 300
_N_FORECAST = 10_000
_INPUTS = np.linspace(0, 10, 20)

MODELS = {
    'Magma("eq")': magma.Magma("eq"),
    "Magma()": magma.Magma(),
    'Magma(transform="log")': magma.Magma(transform="log"),
    "Magma(transform=0.5)": magma.Magma(transform=0.5),
    'MagmaClust(3, "eq")': magma.MagmaClust(3, "eq"),
    "AutoMagma()": magma.AutoMagma(),
    'Magma(likelihood="poisson")': magma.Magma(likelihood="poisson"),
}
QUESTIONS: dict[str, Callable[..., Any]] = {
    "`cdf`": lambda forecast: forecast.cdf(np.median(forecast.mean)),
    "`slope`": lambda forecast, **options: forecast.slope(**options).interval(),
    "`peak`": lambda forecast, **options: forecast.peak(**options),
    "`crossing`": lambda forecast, **options: forecast.crossing(
        np.median(forecast.mean), **options
    ),
    "band": lambda forecast, **options: forecast.interval(simultaneous=True, **options),
}


def forecaster(model: Any) -> Callable[[], magma.Forecast]:
    """Of curves, since that is what these questions are mostly asked of."""
    table = simulated(_N_TRAINING + _N_FORECAST, 10, "uncommon")
    standard = (table["Output"] - table["Output"].mean()) / table["Output"].std()
    outputs = np.exp(2 + standard / 4)
    if getattr(model, "likelihood", None) == "poisson":
        outputs = np.random.default_rng(0).poisson(outputs)
    table = table.assign(Output=outputs)
    model.set_params(n_threads=1, progress=False).fit(table[table["ID"] <= _N_TRAINING])
    given = table[table["ID"] > _N_TRAINING]
    return functools.partial(model.predict, _INPUTS, given, include_noise=False)


def cpu_seconds(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def least_times(forecast: Callable[[], magma.Forecast], rounds: int) -> np.ndarray:
    """Of `predict`, of that with `to_frame`, and of each question, over alternating rounds."""
    times = []
    for _ in range(rounds):
        alone, result = cpu_seconds(forecast)
        whole = alone + cpu_seconds(result.to_frame)[0]
        times.append([alone, whole, *(cpu_seconds(ask, result)[0] for ask in QUESTIONS.values())])
    return np.min(times, axis=0)


def megabytes(ask: Callable[..., Any], forecast: magma.Forecast, n_samples: int) -> float:
    tracemalloc.start()
    ask(forecast, n_samples=n_samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="for the quicker models")
    parser.add_argument("--write-docs", action="store_true", help="update docs/questions.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", magma.ConvergenceWarning)

    rows, is_missed = [], False
    forecasters = {name: forecaster(model) for name, model in MODELS.items()}
    for name, forecast in forecasters.items():
        alone, whole, *others = least_times(
            forecast, 1 if name == "AutoMagma()" else arguments.rounds
        )
        ratios = np.array(others) / alone
        is_missed |= ratios.max() > MOST_TIME
        cells = [f"{each:.1f}" if each <= MOST_TIME else f"**{each:.1f}**" for each in ratios]
        rows.append([f"`{name}`", duration(alone), duration(whole), *cells])
        print(*rows[-1], sep=" | ", flush=True)

    # Under a power, the standard deviations of slopes come from joint draws too.
    of_roots = forecasters["Magma(transform=0.5)"]()
    sampled = [ask for name, ask in QUESTIONS.items() if name != "`cdf`"]
    sampled.append(lambda forecast, **options: forecast.slope(**options).std)
    few, many = ([megabytes(ask, of_roots, n) for ask in sampled] for n in (256, 4096))
    is_missed |= bool((np.array(many) > MOST_GROWTH * np.array(few)).any())
    memory = (
        f"Under the square root, no question's peak memory was over {max(few):.0f} MB with 256 "
        f"draws, or {max(many):.0f} MB with 4,096. Machine: {machine()}."
    )
    print(memory, np.round([few, many]), sep="\n")
    if arguments.write_docs:
        table = markdown_table(["model", "`predict`", "with `to_frame`", *QUESTIONS], rows)
        publish("questions.md", {"costs": f"{table}\n\n{memory}"})
    sys.exit(bool(is_missed))


if __name__ == "__main__":
    main()
