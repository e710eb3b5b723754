"""Other packages, set up as closely to MAGMA with an EQ kernel as they allow."""

import contextlib
import importlib.util
import io
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

_SPLINES = 12
_ROWS_FOR_KNOTS = 20_000


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def fit_gpboost(table: pd.DataFrame) -> Any:
    """On one thread: a B-spline mean, without uncertainty, and a GP for each individual. There are
    12 cubic splines, unless the distinct inputs are too few for them."""
    import gpboost

    x = table["Input"].to_numpy(float)
    n_inputs = len(np.unique(x[:_ROWS_FOR_KNOTS]))
    degree = min(3, n_inputs - 2)
    inner = np.linspace(x.min(), x.max(), min(_SPLINES - 2, max(2, n_inputs - 3)))
    knots = np.pad(inner, degree, mode="edge")
    with contextlib.redirect_stdout(io.StringIO()):
        model = gpboost.GPModel(
            gp_coords=x,
            cluster_ids=table["ID"].to_numpy(),
            cov_function="gaussian",
            num_parallel_threads=1,
        )
        splines = BSpline.design_matrix(x, knots, degree).toarray()
        return model.fit(y=table["Output"].to_numpy(float), X=splines)


def mimosa_fitter(table: pd.DataFrame) -> Callable[[], Any]:
    """The same model as ours, in JAX, with its early stopping. The first call compiles it."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import mimosa
    from kernax import SEKernel, VarianceKernel, WhiteNoiseKernel, ZeroMean

    jax.config.update("jax_enable_x64", True)
    padded = table.assign(place=table.groupby("ID").cumcount()).pivot(index="ID", columns="place")
    inputs, outputs = (padded[name].to_numpy()[..., None] for name in ("Input", "Output"))
    data = mimosa.Dataset(*map(jax.numpy.asarray, (inputs, outputs - np.nanmean(outputs))))
    grid, variance = mimosa.UnionGrid(data.inputs), float(table["Output"].var())
    lengthscale = float(np.ptp(table["Input"])) / 4
    start = mimosa.Parameters(
        cluster_mean=ZeroMean(),
        cluster_kernel=VarianceKernel(variance / 2) * SEKernel(length_scale=lengthscale),
        task_kernel=VarianceKernel(variance / 2) * SEKernel(length_scale=lengthscale),
        noise_kernel=WhiteNoiseKernel(noise=variance / 20),
    )
    count, length, _ = inputs.shape
    sizes = mimosa.Dimensions(T=count, K=1, I=1, C=1, O=1, N=length, G=table["Input"].nunique())
    start = mimosa.build_parameters(start, sizes, mimosa.ModelConfig(isotopic_tasks=False))
    model = mimosa.EarlyStoppingModel(jax.random.PRNGKey(0), n_clusters=1)
    return lambda: jax.block_until_ready(model.fit(data, grid, start))


def celerite_likelihood(table: pd.DataFrame) -> Callable[[], float]:
    """One evaluation, with a Matérn 3/2 process for each individual and no mean process."""
    from celerite2 import GaussianProcess, terms

    rows = [
        (each["Input"].to_numpy(), each["Output"].to_numpy()) for _, each in table.groupby("ID")
    ]
    kernel = terms.Matern32Term(sigma=2, rho=1)
    return lambda: sum(GaussianProcess(kernel, t=t, diag=0.25).log_likelihood(y) for t, y in rows)


def fit_gpboost_outcomes(table: pd.DataFrame, likelihood: str) -> Any:
    """By Laplace's method, with a spline mean and an exponential kernel, on one thread."""
    import gpboost

    x = table["Input"].to_numpy(float)
    count = min(_SPLINES, len(np.unique(x)))
    knots = np.r_[[x.min()] * 3, np.linspace(x.min(), x.max(), count - 2), [x.max()] * 3]
    with contextlib.redirect_stdout(io.StringIO()):
        model = gpboost.GPModel(
            gp_coords=x,
            cluster_ids=table["ID"].to_numpy(),
            cov_function="exponential",
            likelihood={"bernoulli": "bernoulli_logit"}.get(likelihood, likelihood),
            num_parallel_threads=1,
        )
        return model.fit(
            y=table["Output"].to_numpy(float), X=BSpline.design_matrix(x, knots, 3).toarray()
        )
