"""Training and scoring models side by side."""

from __future__ import annotations

import json
import math
import time
from typing import Any, NamedTuple

import pandas as pd

import magma

from ..kernels import Kernel, Product, Sum
from .tables import Columns


class Score(NamedTuple):
    name: str
    evaluation: magma.Evaluation
    fit_seconds: float

    def figures(self) -> dict[str, float | None]:
        """JSON has no infinity, so it gets None."""
        found = {name: getattr(self.evaluation, name) for name in ("mse", "coverage", "nlpd")}
        finite = {name: value if math.isfinite(value) else None for name, value in found.items()}
        return finite | {"fit_seconds": self.fit_seconds}


def score(
    model: Any, train: pd.DataFrame, test: pd.DataFrame, columns: Columns, observed: float
) -> Score:
    start = time.perf_counter()
    model.fit(train, **columns._asdict())
    seconds = time.perf_counter() - start
    return Score(type(model).__name__, magma.evaluate(model, test, observed=observed), seconds)


def baselines_for(model: Any) -> list[Any]:
    """The GPs get the kind of kernel that the fitted model has, so that the comparison is fair."""
    kernel = _without_fitted_values(model.kernel_)
    return [
        magma.baselines.SplineMeanGP(kernel, n_threads=model.n_threads),
        magma.baselines.SingleTaskGP(kernel, n_threads=model.n_threads),
        magma.baselines.LastValue(),
    ]


def as_text(scores: list[Score]) -> str:
    lines = [f"{'model':<12} {'MSE':>10} {'95% coverage':>13} {'NLPD':>10} {'fit (s)':>8}"]
    for name, result, seconds in scores:
        figures = f"{result.mse:>#10.4g} {result.coverage:>13.1%} {result.nlpd:>#10.4g}"
        lines.append(f"{name:<12} {figures} {seconds:>8.2f}")
    return "\n".join(lines)


def as_json(model: Any, scores: list[Score]) -> str:
    """The first score is the model's, and any others are the baselines'."""
    own, *others = scores
    report: dict[str, Any] = {
        **own.figures(),
        "model": own.name,
        "kernel": repr(model.kernel_),
        "n_individuals": len(own.evaluation.table),
        "n_forecasts": len(own.evaluation.forecast),
        "instruction_set": magma.get_config()["instruction set"],
    }
    if others:
        report["baselines"] = {other.name: other.figures() for other in others}
    return json.dumps(report, indent=2)


def _without_fitted_values(kernel: Kernel) -> Kernel:
    """Variances may be on a transformed scale. A period is kept, as it is hard to find again."""
    if isinstance(kernel, Sum | Product):
        return type(kernel)(*map(_without_fitted_values, (kernel.left, kernel.right)))
    free = [name for name in kernel.parameters if name not in (*kernel.fixed, "period")]
    return kernel.replace(**dict.fromkeys(free))
