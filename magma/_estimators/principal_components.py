"""The main shapes by which individuals differ."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.frames import make_frame
from .._data.ragged import Floats
from .._errors import DataError
from .._model.fitted import FittedModel
from .._model.limits import check_covariance
from .._passes.projections import projected_curves
from .._passes.workers import Workers
from .arguments import whole_number

# A component with less than this fraction of the first one's variance is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class PrincipalComponents:
    """What `principal_components` returns. An individual's curve is about its mean curve, plus each
    shape times its score.

    Attributes
    ----------
    shapes : table
        The inputs, and a column for each component, from "PC1". Each is the departure from the mean
        curve of an individual whose score is 1.
    shares : ndarray (n,)
        Each component's share of the variance between individuals at these inputs, without noise.
    scores : table or None
        Each training individual's ID and scores, in standard deviations. They are drawn towards 0
        where its rows say little. None if the model does not hold its rows.
    scale : str
        What the shapes are measured on: "output", or a transformed scale such as "log".
    input_col, output_col : column names
        As given to `fit`.

    Examples
    --------
    >>> import magma
    >>> model = magma.Magma("eq").fit(magma.simulate(10, 8).data)
    >>> components = model.principal_components([0, 2, 4, 6, 8, 10], n=2)
    >>> list(components.shapes), list(components.scores)
    (['Input', 'PC1', 'PC2'], ['ID', 'PC1', 'PC2'])
    """

    shapes: Any
    shares: Floats
    scores: Any
    scale: str
    input_col: Any
    output_col: Hashable

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.1%}" for share in self.shares)
        return f"<PrincipalComponents with {shares} of the variance>"


def principal_components(
    model: FittedModel, at: Any, n: int, workers: Workers
) -> PrincipalComponents:
    schema = model.schema
    inputs = schema.targets(at).x
    n = whole_number("n", n, 1)
    if n > len(inputs):
        raise ValueError(f"{n} components need as many inputs, but `at` has {len(inputs)}")
    check_covariance(len(inputs))
    names = [f"PC{number}" for number in range(1, n + 1)]
    for name in {*schema.id_cols, *schema.input_cols}.intersection(names):
        raise DataError(f"the column {name!r} has the name of a component: rename it")

    x = model.scales.shifted(inputs)
    program, (values,) = model.for_core(None, None)
    covariance = program.matrix(values, x, x)
    if not covariance.trace() > 0:
        raise DataError("the individuals' curves do not differ at these inputs")
    variances, directions = _leading(covariance, n)
    deviations = np.sqrt(variances)
    shapes = schema.decode(inputs) | dict(zip(names, (directions * deviations).T, strict=True))

    scores = None
    if (panel := model.training_set.everyone) is not None:
        to_scores = directions / np.where(variances > 0, deviations, np.inf)
        projections = projected_curves(model, panel, x, to_scores, workers)
        columns = schema.id_columns(panel.ids.values.copy())
        scores = make_frame(columns | dict(zip(names, projections.T, strict=True)), schema.backend)
    return PrincipalComponents(
        make_frame(shapes, schema.backend),
        variances / covariance.trace(),
        scores,
        model.outputs.observation.scale_name(model.outputs.transform),
        schema.input_col,
        schema.output_col,
    )


def _leading(covariance: Floats, n: int) -> tuple[Floats, Floats]:
    """The largest eigenvalues, falling, and eigenvectors whose largest entries are positive."""
    from scipy.linalg import eigh

    size = len(covariance)
    variances, directions = eigh(covariance, subset_by_index=(size - n, size - 1))
    variances = variances[::-1]
    directions = directions[:, ::-1]
    # Rounding must not choose between two equal extremes, so the first of them decides.
    sizes = np.abs(directions)
    first_largest = (sizes >= (1 - 1e-6) * sizes.max(axis=0)).argmax(axis=0)
    signs = np.sign(directions[first_largest, np.arange(n)])
    return np.where(variances > _ROUNDING * variances[0], variances, 0), directions * signs
