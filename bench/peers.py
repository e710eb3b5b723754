"""Other packages, set up as closely to MAGMA with an EQ kernel as they allow."""

import contextlib
import importlib.util
import io
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

_SPLINES = 12


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def fit_gpboost(table: pd.DataFrame) -> Any:
    """On one thread: a cubic B-spline mean, without uncertainty, and a GP for each individual."""
    import gpboost

    x = table["Input"].to_numpy()
    knots = np.r_[[x.min()] * 3, np.linspace(x.min(), x.max(), _SPLINES - 2), [x.max()] * 3]
    with contextlib.redirect_stdout(io.StringIO()):
        model = gpboost.GPModel(
            gp_coords=x,
            cluster_ids=table["ID"].to_numpy(),
            cov_function="gaussian",
            num_parallel_threads=1,
        )
        splines = BSpline.design_matrix(x, knots, 3).toarray()
        return model.fit(y=table["Output"].to_numpy(), X=splines)
