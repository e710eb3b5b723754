"""Covariates that the groups determine."""

import numpy as np

from .._data.panel import Panel
from .contrasts import groups_of_rows

# The fraction of a combination's variance that lies within the groups, below which it has none.
_NONE_WITHIN = 1e-10


def determined_terms(panel: Panel) -> list[int]:
    """The places of the terms that are the same throughout each group, alone or in a linear
    combination."""
    if panel.covariates is None or panel.groups is None:
        return []
    groups = groups_of_rows(panel)
    sizes = np.maximum(np.bincount(groups), 1)
    columns = panel.covariates - panel.covariates.mean(axis=0)
    spreads = columns.std(axis=0)
    for column in columns.T:
        column -= (np.bincount(groups, column) / sizes)[groups]
    # In a sample of a table, a rare level may not vary at all.
    (varying,) = np.nonzero(spreads)
    within = (columns.T @ columns)[np.ix_(varying, varying)] / len(columns)
    fractions, combinations = np.linalg.eigh(within / np.outer(spreads[varying], spreads[varying]))
    involvement = np.sum(combinations[:, fractions < _NONE_WITHIN] ** 2, axis=1)
    return varying[involvement > 1e-6].tolist()
