"""What a model warns of: doubtful rows, a fit that fell short, and a forecast that lost its way."""

from __future__ import annotations

import numpy as np

from .._data.ids import show
from .._data.panel import Panel
from .._data.ragged import Floats, Ints
from .._data.schema import Schema
from .._errors import ApproximationWarning, warn
from .._model.fitted import FittedModel
from .._model.limits import LONGEST_FOR_LEARNING
from .._model.report import Stop
from .._model.settings import Settings
from .._passes.confounding import determined_terms
from .._passes.later_outliers import later_outliers
from .._passes.screening import copied_rows, gross_outliers, without_rows
from .._passes.workers import Workers
from ..kernels import EQ

_MOST_NAMED = 3
_FORGOTTEN = 0.5  # of the variance that the mean process has far from all data
_NEAR = 0.25  # length-scales, within which it forgets a sixteenth


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged, or lost a cluster. It is a `UserWarning`.

    Examples
    --------
    >>> import magma
    >>> import warnings
    >>> table = magma.simulate(10, 8).data
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = magma.Magma("eq", max_iter=1, tol=0).fit(table)
    >>> magma.ConvergenceWarning in [warning.category for warning in caught]
    True
    """


def without_copies(schema: Schema, panel: Panel, settings: Settings) -> Panel:
    """Rows that are discrete or censored tie as a matter of course, and so are all kept."""
    if not (settings.optimize and settings.observation.has_noise and panel.sides is None):
        return panel
    copies = copied_rows(panel)
    if len(copies) == 0:
        return panel
    warn_of_copies(schema, panel.only(int(copies[0])), len(copies), int(panel.counts.sum()))
    return without_rows(panel, copies)


def warn_of_copies(schema: Schema, example: Panel, count: int, n_rows: int) -> None:
    warn(
        f"{count:,} of {n_rows:,} rows are exact duplicates of another, such as "
        f"{_describe(schema, example)}. They look entered twice, and would drive the "
        "noise to zero, so each is counted once"
    )


def warn_of_outliers(model: FittedModel, workers: Workers, resisted: bool = False) -> None:
    if not _is_swayed_by_outliers(model):
        return
    (rows, z), panel = gross_outliers(model, workers), model.training_set.everyone
    if len(rows) and panel is not None:
        start = "a gross outlier can spoil every forecast, and the fit has kept"
        cure = 'Correct or remove any that is wrong, or use likelihood="student"'
        if resisted:
            start, cure = "the fit uses Student's t, to resist a gross outlier:", "Check them"
        named = _named_outliers(model.schema, panel, rows, z)
        warn(f"{start} {named}. {cure}: residuals() scores every row")


def warn_of_later_outliers(
    model: FittedModel | None, schema: Schema, panel: Panel, consequence: str
) -> None:
    """For rows that come after the fit."""
    if model is None or not _is_swayed_by_outliers(model):
        return
    rows, z = later_outliers(model, panel)
    if len(rows):
        warn(
            f"a gross outlier can spoil {consequence} {_named_outliers(schema, panel, rows, z)}. "
            'Correct or remove any that is wrong, or fit with likelihood="student"'
        )


def warn_of_confounding(schema: Schema, panel: Panel) -> None:
    terms = [repr(schema.design.terms[place]) for place in determined_terms(panel)]
    if terms:
        warn(
            f"the groups of {schema.design.group_col!r} determine {' and '.join(terms)}, which "
            "thus takes some or all of the gap between them. difference() compares the groups at "
            "equal covariates, and so leaves that part out. To compare the groups as they are, "
            "drop the covariate"
        )


def warn_of_percentages(mean: Floats) -> bool:
    """For a forecast of outputs that look like percentages. Returns whether it has warned."""
    if not (mean > 100).any():
        return False
    warn(
        f"the outputs look like percentages, but forecasts pass 100, up to {mean.max():.4g}. If "
        "100 is their limit, fit with bounds=(0, 100)"
    )
    return True


def _is_swayed_by_outliers(model: FittedModel) -> bool:
    return model.noise is not None and not model.outputs.observation.has_heavy_tails


def _named_outliers(schema: Schema, panel: Panel, rows: Ints, z: Floats) -> str:
    named = [
        f"{_describe(schema, panel.only(row))} (z = {score:.0f})"
        for row, score in zip(rows[:_MOST_NAMED].tolist(), z.tolist(), strict=False)
    ]
    more = f", and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return "; ".join(named) + more


def _describe(schema: Schema, row: Panel) -> str:
    values = schema.to_frame(row).iloc[0]
    inputs = ", ".join(f"{name} {values[name]}" for name in schema.input_cols)
    output, owner = values[schema.output_col], show(row.id_of(0))
    return f"the output {output:g} of individual {owner} at {inputs}"


def warn_of_convergence(model: FittedModel) -> None:
    stop, n_iter, proportions = model.report.stop, len(model.report.history), model.proportions
    if stop is Stop.MAX_ITER:
        warn(
            f"the fit had not converged after max_iter={n_iter} iterations: raise max_iter, or tol",
            ConvergenceWarning,
        )
    elif stop is not Stop.CONVERGED:
        warn(
            f"the fit had not converged, but stopped after {n_iter} iterations because "
            f"{stop.value}: rounding error has taken over, as it does with next to no noise",
            ConvergenceWarning,
        )
    if not proportions.all():
        warn(
            f"{np.sum(proportions == 0)} of the {len(proportions)} clusters ended up "
            "empty, and have no weight: the data support fewer",
            ConvergenceWarning,
        )


def warn_of_long_individuals(panel: Panel, settings: Settings) -> None:
    longest = int(panel.counts.argmax())
    if settings.learns_covariance and panel.counts[longest] > LONGEST_FOR_LEARNING:
        warn(
            f"no covariance is learned, and the kernel's is kept: individual "
            f"{show(panel.id_of(longest))} has {panel.counts[longest]:,} points, and the limit is "
            f"{LONGEST_FOR_LEARNING:,}. Average or thin its points"
        )


def warn_of_approximation(model: FittedModel, known: float = 0.0) -> None:
    if model.approximation_error > 1.1 * known:
        warn(
            f"max_nodes={model.max_nodes} binds, so the mean is a sparse approximation: the nodes "
            f"miss {model.approximation_error:.2g} of the outputs' standard deviation "
            "(approximation_error_). Raise max_nodes, or choose a smoother mean_kernel",
            ApproximationWarning,
        )


def warn_of_fallback(model: FittedModel, targets: Floats) -> bool:
    """Whether, at the first or the last of the targets (T, 1), the mean process has gone most of
    the way from its value at the data's edge to its prior level, by more than individuals
    differ."""
    scales, kernel = model.scales, model.mean_kernels[0]
    assert isinstance(kernel, EQ)
    near = _NEAR * np.array(kernel.lengthscale).item()
    low, high = scales.low.item(), scales.high.item()
    for edge, row in ((high, targets.argmax()), (low, targets.argmin())):
        if low - near <= (far := targets.item(row)) <= high + near:
            continue
        x = np.array([[edge], [far], [far + 1e9 * scales.span[0]]])
        for cluster in model.live_clusters:
            here = model.in_group(None).posteriors[cluster].at(scales.shifted(x))
            (last, there, level), (_, unknown, prior) = here.mean, here.variance()
            has_fallen = abs(there - level) < abs(last - level) / 2 and unknown > _FORGOTTEN * prior
            if has_fallen and (there - last) ** 2 > model.kernel(x[:1]) + model.noise_variance:
                warn(
                    f"at {model.schema.decode_array(x[1:2])[0]}, beyond the training inputs, the "
                    "mean process has fallen back to its prior level, as the default EQ mean does. "
                    'For forecasts that hold their level or trend, use mean_kernel="auto"'
                )
                return True
    return False
