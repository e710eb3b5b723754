"""Rows of one individual that repeat each other. The panels are as `Panel.group` sorts them."""

import numpy as np
from numpy.typing import NDArray

from .panel import Panel


def repeated_inputs(panel: Panel) -> NDArray[np.bool_]:
    """Whether each row has the inputs of its individual's row before."""
    same = np.append(False, (panel.x[1:] == panel.x[:-1]).all(axis=1))
    same[panel.starts] = False
    return same


def distinct_rows(panel: Panel) -> int:
    repeats = repeated_inputs(panel)[1:] & (panel.y[1:] == panel.y[:-1])
    return len(panel.y) - int(np.count_nonzero(repeats))
