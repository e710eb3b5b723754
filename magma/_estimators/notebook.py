"""What a notebook shows of a model, a forecast and a score. All text is escaped here."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._data.frames import Frame
from .._data.ids import objects
from .._data.ragged import Floats
from .._errors import printable
from .._model.fitted import FittedModel
from .._model.report import Stop
from .._predict.effects import effects
from .layout import Layout
from .summary import data_facts, likelihood_facts

#: Longer tables are cut, and say so.
MOST_ROWS = 10
_MOST_OUTPUTS = 3
_MOST_LETTERS = 300

_MEANINGS = {
    "mse": "mean squared error",
    "coverage": "fraction within the 95% intervals",
    "nlpd": "negative log predictive density",
    "crps": "continuous ranked probability score",
    "brier": "Brier score",
}


def unfitted_html(title: str) -> str:
    return _block(title, _note("Not fitted: call fit."))


def model_html(
    title: str, models: list[tuple[float, FittedModel]], described: FittedModel, summary: str
) -> str:
    first = models[0][1]
    facts = [*data_facts(first), *likelihood_facts(first)]
    if len(models) > 1:
        facts.append(("members' weights", ", ".join(f"{weight:.2f}" for weight, _ in models)))
    else:
        facts += _fit_facts(first)
    has_converged = all(model.report.stop is Stop.CONVERGED for _, model in models)
    facts.append(("converged", "yes" if has_converged else "NO"))
    parts = [_table(None, facts, align="left")]
    if described.schema.design.terms:
        columns = effects(described)
        scale = columns.pop("scale")[0]
        parts.append(_note(f"Effects, with 95% intervals, on the {scale} scale"))
        parts.append(_first_rows(columns))
    return _block(title, *parts, _folded(summary))


def outputs_html(title: str, correlations: Any, summary: str) -> str:
    """For a model of several outputs, with the table of their correlations at one input."""
    frame = Frame(correlations)
    table = _first_rows({name: frame.series(name) for name in frame.names})
    return _block(title, _note("Correlations of the outputs' curves"), table, _folded(summary))


def _folded(summary: str) -> str:
    return f"<details><summary>summary()</summary><pre>{_escaped(summary)}</pre></details>"


def _fit_facts(model: FittedModel) -> list[tuple[str, str]]:
    facts = []
    if len(model.proportions) > 1:
        facts.append(("clusters' weights", ", ".join(f"{each:.2f}" for each in model.proportions)))
    if model.noise is not None:
        facts.append(("transform", str(model.outputs.transform)))
        facts.append(("noise variance", f"{model.noise_variance:.4g}"))
    # The adaptive kernel has dozens of values, which only the summary shows.
    kernel = f"{model.kernel:.3g}"
    if model.report.kernels:
        kernel = f"{model.report.kernels[0][0]} (chosen from the data)"
    return [*facts, ("kernel", kernel), ("log-likelihood", f"{model.log_likelihood:.2f}")]


def forecast_html(title: str, layout: Layout, results: Floats) -> str:
    """From the mean, std, lower and upper (4, n) of the first n rows."""
    from .._io.durations import format_clock  # That module needs pandas.

    schema, n = layout.schema, results.shape[1]
    keys: dict[Any, Any] = {}
    if layout.individuals is not None:
        keys = schema.id_columns(layout.individuals[layout.owners[:n]])
    keys |= schema.decode(layout.x[:n])
    columns = [[_cell(value, digits=10) for value in _listed(each)] for each in keys.values()]

    # The smallest standard deviation is shown to two digits, and the rest to as many places.
    smallest = np.min(results[1], initial=np.inf, where=results[1] > 0)
    decimals = max(1 - math.floor(math.log10(smallest)), 0) if np.isfinite(smallest) else 2
    for values in results.tolist():
        if schema.output_col in schema.clocks:
            columns.append([format_clock(value, min(decimals, 6)) for value in values])
        elif decimals <= 8 and np.abs(results).max() < 1e12:
            columns.append([f"{value:.{decimals}f}" for value in values])
        else:
            columns.append([f"{value:.6g}" for value in values])
    table = _table([*keys, "mean", "std", "lower", "upper"], zip(*columns, strict=True))
    note = f"{schema.output_col}, with 95% intervals."
    if n < len(layout.owners):
        note += f" These are the first {n} rows: to_frame() has them all."
    return _block(title, table, _note(note))


def forecasts_html(title: str, outputs: Sequence[Callable[[], str]]) -> str:
    """From the function that shows each output's forecast."""
    parts = [show() for show in outputs[:_MOST_OUTPUTS]]
    if len(outputs) > _MOST_OUTPUTS:
        parts.append(_note(f"These are the first {_MOST_OUTPUTS} of {len(outputs)} outputs."))
    return _block(title, *parts)


def scores_html(scores: Mapping[str, float | None], each: Any, splits: Any) -> str:
    """`each` and `splits` are an `Evaluation`'s two tables."""
    rows = [(name, _MEANINGS[name], value) for name, value in scores.items() if value is not None]
    parts = [_table(None, rows, align="left")]
    if splits is not None:
        parts.append(_first_rows({name: splits[name] for name in splits}))
    return _block(f"Scores of {each['n_forecast'].sum():,} held-out points", *parts)


def _block(title: str, *parts: str) -> str:
    """The two classes keep MathJax, in its versions 2 and 3, from reading $…$ as a formula."""
    heading = f"<p><strong>{_escaped(_cell(title))}</strong></p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"".join(parts)}</div>'


def _note(text: str) -> str:
    return f"<p><small>{_escaped(text)}</small></p>"


def _first_rows(columns: Mapping[Any, Any]) -> str:
    rows = list(zip(*map(_listed, columns.values()), strict=True))
    table = _table(list(columns), [map(_cell, row) for row in rows[:MOST_ROWS]])
    if len(rows) <= MOST_ROWS:
        return table
    return table + _note(f"These are the first {MOST_ROWS} of {len(rows):,} rows.")


def _table(
    header: Sequence[Any] | None, rows: Iterable[Iterable[Any]], align: str = "right"
) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        start = f'<{tag} style="text-align: {align}; padding: 0.2em 0.6em">'
        return "<tr>" + "".join(f"{start}{_escaped(_cell(c))}</{tag}>" for c in cells) + "</tr>"

    head = "" if header is None else f"<thead>{line('th', header)}</thead>"
    return f"<table>{head}<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"


def _listed(values: Any) -> list[Any]:
    """With dates and durations as pandas shows them."""
    import pandas as pd

    is_typed = getattr(values, "dtype", np.dtype(object)).kind in "mM"
    return pd.Series(values if is_typed else objects(values)).tolist()


def _cell(value: Any, digits: int = 4) -> str:
    """Plain text, which is yet to be escaped."""
    if isinstance(value, float | np.floating):
        is_large = 10**digits <= abs(float(value)) < 1e12
        return f"{value:.0f}" if is_large else f"{value:.{digits}g}"
    text = str(value)
    if hasattr(value, "isoformat"):
        text = text.removesuffix(" 00:00:00")
    return text if len(text) <= _MOST_LETTERS else f"{text[: _MOST_LETTERS - 1]}…"


def _escaped(text: str) -> str:
    return html.escape(printable(text))
