"""The text of `summary()`."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from .._data.levels import listed
from .._data.ragged import Floats
from .._data.row_columns import ROW_COLUMNS
from .._model.fitted import FittedModel
from .._model.joint import JointModel
from .._model.report import Stop
from .._predict.effects import effects
from .._search.season import periods_of
from ..kernels._learned import has_learned

_WIDTH = 100
_MOST_PAIRS = 28
_GROUPS_TITLE = "Groups with a spread of their own: standard deviations over the other groups'\n"


def summarise(kind: str, model: FittedModel) -> str:
    report, outputs, clustered = model.report, model.outputs, kind == "MagmaClust"
    prior_mean = "a function" if callable(outputs.prior_mean) else outputs.prior_mean
    nodes = f"{len(model.statistics[0].nodes)}, exact to rounding"
    if model.approximation_error:
        nodes = (
            f"{len(model.statistics[0].nodes)}; max_nodes binds, and the sparse approximation "
            f"misses {model.approximation_error:.2g} of the outputs' standard deviation"
        )
    bound = (
        clustered
        or model.approximation_error
        or model.effect.is_bound
        or outputs.observation.is_bound
    )
    outcome = (
        "converged" if report.stop is Stop.CONVERGED else f"NOT converged: {report.stop.value}"
    )
    several = len(model.mean_kernels) > 1
    facts = [
        *data_facts(model),
        *likelihood_facts(model),
        ("link" if model.noise is None else "transform", str(outputs.transform)),
        ("parameters", model.effect.description()),
        ("kernel", f"{model.kernel:.4g}"),
        *[("noise variance", f"{model.noise_variance:.4g}")] * (model.noise is not None),
        *[
            (f"mean kernel {cluster}" if several else "mean kernel", f"{kernel:.4g}")
            for cluster, kernel in enumerate(model.mean_kernels)
        ],
        *([("group kernel", f"{model.group_kernel:.4g}")] if model.group_kernel else []),
        ("prior mean", "unknown level" if prior_mean is None else str(prior_mean)),
        ("nodes", nodes),
        ("log-likelihood" + (" bound" if bound else ""), f"{model.log_likelihood:.2f}"),
        ("iterations", f"{len(report.history)}, {outcome}"),
    ]
    if clustered:
        weights = (f"{weight:.3f}" if weight else "empty" for weight in model.proportions)
        facts.insert(
            2, ("clusters", f"{len(model.proportions)}, with weights {', '.join(weights)}")
        )
    sections = [kind + "\n" + _table(facts), *_effects(model), *_spread(model)]
    sections += _spreads_of_groups(model)
    if report.kernels:
        rows: list[Sequence[str]] = [
            (name, f"{n:,}", *(f"{lag:.1f}" for lag in lags[:1]))
            for name, n, *lags in report.kernels
        ]
        header: Sequence[str] = ("form", "individuals", "penalised likelihood")
        sections.append("Kernel ranking (how far behind the best)\n" + _table([header, *rows]))
    if report.covariances:
        rows = [
            (f"{nu:g}", f"{noise:.4g}", f"{gain:+.3f}") for nu, noise, gain in report.covariances
        ]
        header = ("individuals that the kernel is worth", "noise variance", "gain in log density")
        title = "Learned covariances against the kernel, on held-out individuals"
        sections.append(f"{title}\n{_table([header, *rows])}")
    if report.transforms:
        scores = [(name, f"{score:.1f}") for name, score in report.transforms]
        sections.append("Transforms, by penalised log-likelihood\n" + _table(scores))
    if report.clusters:
        rows = [(str(count), f"{a:.1f}", f"{b:.1f}") for count, a, b in report.clusters]
        header = ("clusters", "bound", "penalised bound")
        sections.append("Number of clusters\n" + _table([header, *rows]))
    return "\n\n".join(sections)


def summarise_blend(models: list[tuple[float, FittedModel]], described: FittedModel) -> str:
    rows = [("weight", "transform", "parameters", "form", "covariance", "log-likelihood")]
    for weight, model in models:
        form, transform = (
            model.report.kernels[0][0]
            if model.report.kernels
            else model.outputs.observation.tuning.forms[0],
            str(model.outputs.transform),
        )
        covariance = "learned" if has_learned(model.kernel) else "kernel"
        choices = (transform, model.effect.name, form, covariance)
        rows.append((f"{weight:.3f}", *choices, f"{model.log_likelihood:.2f}"))
    first = models[0][1]
    periods = [f"a period of {period:.4g}" for period in periods_of(first.mean_kernels[0])]
    facts = [
        *data_facts(first),
        *likelihood_facts(first),
        ("season", ", and ".join(periods) or "none"),
    ]
    return "\n\n".join(
        [
            "AutoMagma\n" + _table(facts),
            "Members\n" + _table(rows),
            *_effects(described),
            *_spread(first),
            *_spreads_of_groups(first),
        ]
    )


def summarise_outputs(kind: str, model: JointModel, x: Floats, own: Mapping[Hashable, str]) -> str:
    """With the correlations at some inputs x, and then each output's `own` summary."""
    names = list(map(str, own))
    n_rows = sum(fit.outputs.moments.count for fit in model.fits)
    facts = [
        ("outputs", f"{', '.join(names)}: {n_rows:,} observations"),
        ("log-likelihood", f"{model.log_likelihood:.2f}"),
        ("gain by correlation", f"{model.mean.gain:.2f}"),
    ]
    curves, noise = model.curve_correlations(x), model.correlations.noise
    first, second = np.triu_indices(len(names), 1)
    strength = np.abs(curves).mean(axis=0) + np.abs(noise)
    shown = np.argsort(-strength[first, second], kind="stable")[:_MOST_PAIRS]
    schema = model.fits[0].schema
    inputs = [f"{t:.4g}" if isinstance(t, float) else str(t) for t in schema.decode_array(x)]
    rows = [("outputs", *(f"at {t}" for t in inputs), "noise")]
    for a, b in zip(first[shown], second[shown], strict=True):
        # Adding zero turns −0 into 0.
        values = np.round([*curves[:, a, b], noise[a, b]], 2) + 0.0
        rows.append((f"{names[a]}, {names[b]}", *(f"{value:.2f}" for value in values)))
    title = f"Correlations of the curves along {schema.input_col}, and of the noises"
    if len(shown) < len(first):
        title += f": the {len(shown)} strongest of {len(first):,} pairs"
    sections = [f"{kind}\n{_table(facts)}", f"{title}\n{_table(rows)}"]
    sections += [f"Output {name}{text.removeprefix(kind)}" for name, text in own.items()]
    return "\n\n".join(sections)


def data_facts(model: FittedModel) -> list[tuple[str, str]]:
    schema, design, n_rows = model.schema, model.schema.design, model.outputs.moments.count
    inputs = ", ".join(
        f"{name}" + ("" if axis.kind == "numbers" else f" ({axis.kind}, counted in days)")
        for name, axis in zip(schema.input_cols, schema.axes, strict=True)
    )
    return [
        ("data", f"{model.n_individuals:,} individuals, {n_rows:,} observations"),
        ("columns", f"{schema.output_col} against {inputs}, by {schema.id_col}"),
        *([("groups", f"{design.group_col}: {listed(design.groups)}")] if design.groups else []),
        *((ROW_COLUMNS[role].title, str(name)) for role, name in design.row_columns.items()),
        *([] if model.training_set.panels else [("training rows", "not saved")]),
    ]


def likelihood_facts(model: FittedModel) -> list[tuple[str, str]]:
    text, labels = model.outputs.observation.description(), model.schema.design.labels
    if labels:
        text += f", of {labels[1]!r} against {labels[0]!r}"
    return [("likelihood", text)] if text else []


def _effects(model: FittedModel) -> list[str]:
    if not model.schema.design.terms:
        return []
    columns = effects(model)
    scale = columns.pop("scale")[0]
    rows = [
        (term, *(f"{value:.4g}" for value in values))
        for term, *values in zip(*columns.values(), strict=True)
    ]
    title = f"Effects, with 95% intervals, on the {scale} scale"
    return [f"{title}\n{_table([tuple(columns), *rows])}"]


def _spread(model: FittedModel) -> list[str]:
    """A section on how spread and noise change along the input, if they do."""
    if len(model.scales.span) > 1 or model.noise is None:
        return []
    x = model.scales.start + np.linspace(0, 1, 5)[:, None] * model.scales.span
    spread = np.sqrt(model.kernel(x).diagonal())
    noise = np.sqrt(
        model.noise_variance * model.noise_shape(model.scales.shifted(x)) * np.ones(len(x))
    )
    if np.ptp(spread) + np.ptp(noise) == 0:
        return []
    inputs = [f"{t:.4g}" if isinstance(t, float) else str(t) for t in model.schema.decode_array(x)]
    rows = [(t, f"{a:.3g}", f"{b:.3g}") for t, a, b in zip(inputs, spread, noise, strict=True)]
    header = (str(model.schema.input_col), "between individuals", "noise")
    scale = "" if model.outputs.transform.is_identity else ", on the transformed scale"
    return [f"Standard deviations along the input{scale}\n" + _table([header, *rows])]


def _spreads_of_groups(model: FittedModel) -> list[str]:
    """A section on the groups that have a spread of their own, if any has."""
    if not model.own_spreads:
        return []
    header = (str(model.schema.design.group_col), "levels", "curves about them", "noise")
    rows: list[tuple[str, ...]] = [header]
    for group, (kernel, noise, levels) in model.own_spreads.items():
        ratios = np.exp(np.array([kernel + levels, kernel, noise]) / 2)
        rows.append((str(group), *(f"{ratio:.3g}" for ratio in ratios)))
    if model.noise is None:
        return [_GROUPS_TITLE + _table([row[:-1] for row in rows])]
    return [_GROUPS_TITLE + _table(rows)]


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in rows)
    indent = " " * (4 + widths[0])  # a long kernel goes on under its start
    wrap = textwrap.TextWrapper(
        _WIDTH,
        initial_indent="  ",
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(wrap.fill(line.rstrip()) for line in lines)
