"""Training and scoring models side by side."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

import magma

from .._data.design import PLAIN
from .._errors import printable, warn
from ..kernels import Amplitude, Constant, Interpolated, Kernel, NoiseCurve, Product, Sum, Warped
from .tables import Columns


class Score(NamedTuple):
    name: str
    evaluation: Any  # an `Evaluation`, or from a task with several outputs a dict of them
    fit_seconds: float
    output: Any = None  # its name, if it is one of several

    @property
    def is_binary(self) -> bool:
        return self.evaluation.brier is not None

    def figures(self) -> dict[str, float | None]:
        """JSON has no infinity, so it gets None."""
        names = ["mse", "coverage", "nlpd", "crps", *["brier"] * self.is_binary]
        found = {name: getattr(self.evaluation, name) for name in names}
        finite = {name: value if math.isfinite(value) else None for name, value in found.items()}
        return finite | {"fit_seconds": self.fit_seconds}

    def sizes(self) -> dict[str, int]:
        result = self.evaluation
        return {"n_individuals": len(result.table), "n_forecasts": len(result.held_out)}

    def model(self) -> Any:
        return (self.evaluation.parts or [self.evaluation])[0].model

    def kernel(self) -> Kernel:
        """That of the first fit; in a blend, of its plain member."""
        model = self.model()
        if self.output is not None:
            model = model._several.members[model._several.columns.names.index(self.output)]
        return (model.members_[0] if isinstance(model, magma.AutoMagma) else model).kernel_

    def parts(self) -> list[tuple[str, Any, Score]]:
        """For each split: "fold" or "cutoff", which one, and its own score."""
        splits, parts = self.evaluation.splits, self.evaluation.parts
        if splits is None:
            return []
        kind = splits.columns[0]
        labels = [at if isinstance(at, int | float) else str(at) for at in splits[kind]]
        return [
            (kind, label, Score(self.name, part, seconds))
            for label, part, seconds in zip(labels, parts, splits["fit_seconds"], strict=True)
        ]


Task = Callable[[Any], Score]


def on_test(train: pd.DataFrame, test: pd.DataFrame, columns: Columns, **settings: Any) -> Task:
    def task(model: Any) -> Score:
        start = time.perf_counter()
        model.fit(train, **_arguments(model, columns))
        seconds = time.perf_counter() - start
        return Score(type(model).__name__, magma.evaluate(model, test, **settings), seconds)

    return task


def in_splits(
    validate: Callable[..., Any], data: pd.DataFrame, columns: Columns, **settings: Any
) -> Task:
    def task(model: Any) -> Score:
        result = validate(model, data, **_arguments(model, columns), **settings)
        each = result.values() if isinstance(result, dict) else [result]
        seconds = max(float(own.splits["fit_seconds"].sum()) for own in each)
        return Score(type(model).__name__, result, seconds)

    return task


def _arguments(model: Any, columns: Columns) -> dict[str, Any]:
    """A baseline takes no covariates or groups."""
    is_baseline = type(model).__name__ in magma.baselines.__all__
    return (columns._replace(design=PLAIN) if is_baseline else columns).arguments


def compare(model: Any, task: Task, with_baselines: bool) -> list[Score]:
    """The model's score, and then the baselines'. Those are the textbook models, so the two GPs get
    the terms of the model's kernel, but not the curves that change them along the input."""
    own = task(model)
    if not with_baselines:
        return [own]
    models = [part.model for part in own.evaluation.parts or [own.evaluation]]
    for name in sorted({each.likelihood_ for each in models if each._fitted.noise is None}):
        warn(f"the baselines are left out: their densities do not compare with {name} masses")
        return [own]
    kernel = _plain_terms(own.kernel()) or Constant()
    baselines = [
        magma.baselines.SplineMeanGP(kernel, n_threads=model.n_threads),
        magma.baselines.SingleTaskGP(kernel, n_threads=model.n_threads),
        magma.baselines.LastValue(),
    ]
    return [own, *map(task, baselines)]


def by_output(score: Score, in_json: bool) -> str:
    """The report of each of several outputs, under its name."""
    each = {
        str(name): [score._replace(evaluation=evaluation, output=name)]
        for name, evaluation in score.evaluation.items()
    }
    if in_json:
        return json.dumps({"outputs": {name: _report(own) for name, own in each.items()}}, indent=2)
    return "\n\n".join(f"Output {printable(name)}\n{as_text(own)}" for name, own in each.items())


def as_text(scores: list[Score]) -> str:
    """The first score is the model's, and is also shown split by split."""
    own, *others = scores
    parts = [
        part._replace(name=f"  {kind} {str(label).removesuffix(' 00:00:00').removesuffix('.0')}")
        for kind, label, part in own.parts()
    ]
    rows = [own, *(parts if len(parts) > 1 else []), *others]
    width = max(12, *(len(row.name) for row in rows))
    error = "Brier" if own.is_binary else "MSE"
    header = f"{error:>10} {'95% coverage':>13} {'NLPD':>10} {'CRPS':>10} {'fit (s)':>8}"
    lines = [f"{'model':<{width}} {header}"]
    for name, result, seconds, _ in rows:
        figures = f"{result.mse:>#10.4g} {result.coverage:>13.1%} {result.nlpd:>#10.4g}"
        lines.append(f"{name:<{width}} {figures} {result.crps:>#10.4g} {seconds:>8.2f}")
    return "\n".join(lines)


def as_json(scores: list[Score]) -> str:
    return json.dumps(_report(scores), indent=2)


def _report(scores: list[Score]) -> dict[str, Any]:
    """The first score is the model's, and any others are the baselines'."""
    own, *others = scores
    report: dict[str, Any] = {
        **own.figures(),
        "model": own.name,
        "kernel": repr(own.kernel()),
        **own.sizes(),
        "instruction_set": magma.get_config()["instruction set"],
    }
    if parts := own.parts():
        report["splits"] = [{kind: at} | part.figures() | part.sizes() for kind, at, part in parts]
    if others:
        report["baselines"] = {other.name: other.figures() for other in others}
    return report


def _plain_terms(kernel: Kernel) -> Kernel | None:
    """Without curves, and without fitted values, which may be on a transformed scale. A period is
    kept, as it is hard to find again."""
    if isinstance(kernel, Amplitude | NoiseCurve):
        return None
    if isinstance(kernel, Warped | Interpolated):
        return _plain_terms(kernel.kernel)
    if isinstance(kernel, Sum | Product):
        left, right = map(_plain_terms, (kernel.left, kernel.right))
        return type(kernel)(left, right) if left and right else left or right
    free = [name for name in kernel.parameters if name not in (*kernel.fixed, "period")]
    return kernel.replace(**dict.fromkeys(free))
