"""The text of `summary()`."""

from collections.abc import Sequence

from .fitted import Fitted


def summarise(kind: str, fitted: Fitted) -> str:
    schema, trained, report = fitted.schema, fitted.trained, fitted.report
    outputs, clustered = trained.outputs, kind == "MagmaClust"
    inputs = ", ".join(
        f"{name}" + ("" if axis.kind == "numbers" else f" ({axis.kind}, counted in days)")
        for name, axis in zip(schema.input_cols, schema.axes, strict=True)
    )
    prior_mean = "a function" if callable(outputs.prior_mean) else outputs.prior_mean
    parameters = "common"
    if trained.individual:
        shrinkage = "without" if trained.spread is None else "with"
        parameters = f"individual, {shrinkage} shrinkage (the population's are shown)"
    nodes = f"{len(trained.statistics[0].nodes)}, exact to rounding"
    if trained.approximation_error:
        nodes = (
            f"{len(trained.statistics[0].nodes)}; max_nodes binds, and the sparse approximation "
            f"misses {trained.approximation_error:.2g} of the outputs' standard deviation"
        )
    bound = clustered or trained.approximation_error
    outcome = "converged" if report.converged else "NOT converged"
    several = len(trained.mean_kernels) > 1
    facts = [
        ("data", f"{fitted.n_individuals:,} individuals, {outputs.moments.count:,} observations"),
        ("columns", f"{schema.output_col} against {inputs}, by {schema.id_col}"),
        ("transform", str(outputs.transform)),
        ("parameters", parameters),
        ("kernel", f"{trained.kernel:.4g}"),
        ("noise variance", f"{trained.noise:.4g}"),
        *[
            (f"mean kernel {cluster}" if several else "mean kernel", f"{kernel:.4g}")
            for cluster, kernel in enumerate(trained.mean_kernels)
        ],
        ("prior mean", "unknown level" if prior_mean is None else str(prior_mean)),
        ("nodes", nodes),
        ("log-likelihood" + (" bound" if bound else ""), f"{fitted.log_likelihood:.2f}"),
        ("iterations", f"{len(report.history)}, {outcome}"),
    ]
    if clustered:
        weights = (f"{weight:.3f}" if weight else "empty" for weight in trained.weights)
        facts.insert(2, ("clusters", f"{len(trained.weights)}, with weights {', '.join(weights)}"))
    if not trained.roster.segments:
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
