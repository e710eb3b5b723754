"""The text of `summary()`."""

from collections.abc import Sequence

from .._model.fitted import FittedModel
from .._model.report import Stop


def summarise(kind: str, model: FittedModel) -> str:
    schema, report = model.schema, model.report
    outputs, clustered = model.outputs, kind == "MagmaClust"
    inputs = ", ".join(
        f"{name}" + ("" if axis.kind == "numbers" else f" ({axis.kind}, counted in days)")
        for name, axis in zip(schema.input_cols, schema.axes, strict=True)
    )
    prior_mean = "a function" if callable(outputs.prior_mean) else outputs.prior_mean
    parameters = "common"
    if model.population is not None:
        shrinkage = "without" if model.population_covariance is None else "with"
        parameters = f"individual, {shrinkage} shrinkage (the population's are shown)"
    nodes = f"{len(model.statistics[0].nodes)}, exact to rounding"
    if model.approximation_error:
        nodes = (
            f"{len(model.statistics[0].nodes)}; max_nodes binds, and the sparse approximation "
            f"misses {model.approximation_error:.2g} of the outputs' standard deviation"
        )
    bound = clustered or model.approximation_error
    outcome = (
        "converged" if report.stop is Stop.CONVERGED else f"NOT converged: {report.stop.value}"
    )
    several = len(model.mean_kernels) > 1
    facts = [
        ("data", f"{model.n_individuals:,} individuals, {outputs.moments.count:,} observations"),
        ("columns", f"{schema.output_col} against {inputs}, by {schema.id_col}"),
        ("transform", str(outputs.transform)),
        ("parameters", parameters),
        ("kernel", f"{model.kernel:.4g}"),
        ("noise variance", f"{model.noise_variance:.4g}"),
        *[
            (f"mean kernel {cluster}" if several else "mean kernel", f"{kernel:.4g}")
            for cluster, kernel in enumerate(model.mean_kernels)
        ],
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
    if not model.training_set.panels:
        facts.append(("training rows", "not saved"))
    sections = [kind + "\n" + _table(facts)]
    if report.kernels:
        rows: list[Sequence[str]] = [
            (name, f"{n:,}", f"{a:.1f}", f"{b:.3f}") for name, n, a, b in report.kernels
        ]
        header: Sequence[str] = ("kernel", "individuals", "penalised likelihood", "forecast score")
        sections.append("Kernel ranking (how far behind the best)\n" + _table([header, *rows]))
    if report.transforms:
        scores = [(name, f"{score:.1f}") for name, score in report.transforms]
        sections.append("Transforms, by penalised log-likelihood\n" + _table(scores))
    if report.clusters:
        rows = [(str(count), f"{a:.1f}", f"{b:.1f}") for count, a, b in report.clusters]
        header = ("clusters", "bound", "penalised bound")
        sections.append("Number of clusters\n" + _table([header, *rows]))
    return "\n\n".join(sections)


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in rows)
    return "\n".join("  " + line.rstrip() for line in lines)
