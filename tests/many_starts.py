"""SciPy's optimiser from many random starts, against which the default search is judged."""

import warnings

import numpy as np
from dense import covariance, inputs_of
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

import magma
from magma.kernels import Product, Sum

MOST_DENSE_ROWS = 600
STEP = 1e-6


def with_logs(kernel, logs):
    """The kernel with its variances and length-scales taken in turn from an iterator."""
    if isinstance(kernel, Sum | Product):
        return type(kernel)(with_logs(kernel.left, logs), with_logs(kernel.right, logs))
    return kernel.replace(**{name: np.exp(next(logs)) for name in kernel.parameters})


def unpack(model, logs):
    values = iter(logs)
    kernel, mean_kernel = (with_logs(k, values) for k in (model.kernel_, model.mean_kernel_))
    return kernel, mean_kernel, np.exp(next(values))


def dense_loss(model, table):
    """Minus the log-likelihood of one Gaussian over all the rows, and its gradient."""
    x, places = np.unique(inputs_of(table), axis=0, return_inverse=True)
    pairs, y = np.ix_(places.ravel(), places.ravel()), table["Output"].to_numpy()
    same = table["ID"].to_numpy()[:, None] == table["ID"].to_numpy()

    def joint(logs):
        kernel, mean_kernel, noise = unpack(model, logs)
        own, shared = covariance(kernel, x, x)[pairs], covariance(mean_kernel, x, x)[pairs]
        return own * same + shared + noise * np.eye(len(y))

    def loss(logs):
        matrix = joint(logs)
        factor = cho_factor(matrix + 100 * y.var())
        inverse = cho_solve(factor, np.eye(len(y)))
        alpha = inverse @ (y - y.mean())
        value = 0.5 * (alpha @ (y - y.mean()) + len(y) * np.log(2 * np.pi))
        slope = 0.5 * (inverse - np.outer(alpha, alpha)) / STEP
        gradient = [
            np.vdot(slope, joint(logs + step) - matrix) for step in STEP * np.eye(len(logs))
        ]
        return value + np.log(factor[0].diagonal()).sum(), np.array(gradient)

    return loss


def fixed_fit_loss(model, table):
    """For more rows: the library's likelihood at fixed values, which equals the dense one."""

    def value(logs):
        kernel, mean_kernel, noise = unpack(model, logs)
        held = magma.Magma(kernel, mean_kernel, noise_variance=noise, optimize=False, n_threads=1)
        with warnings.catch_warnings(action="ignore"):
            return -held.fit(table).log_likelihood_

    def loss(logs):
        here = value(logs)
        return here, np.array([value(logs + s) - here for s in 1e-5 * np.eye(len(logs))]) / 1e-5

    return loss


def best_of_many_starts(model, table, n_starts):
    """The highest log-likelihood found for the model's kernels, whose parameters must be variances
    and length-scales. The starts range well beyond those of the default search."""
    leaves = (*model.kernel_.leaves(), *model.mean_kernel_.leaves())
    names = [*(name for leaf in leaves for name in leaf.parameters), "noise"]
    variance, span = table["Output"].var(), np.ptp(table["Input"])
    # The unit, the range of the starts, and the bounds.
    ranges = {
        "variance": (variance, 1e-3, 30, 1e-9, 1e3),
        "lengthscale": (span, 1 / 64, 4, 1 / 200, 1e3),
        "noise": (variance, 1e-4, 1, 1e-7, 10),
    }
    unit, *limits = np.log([ranges[name] for name in names]).T
    low, high, least, most = unit + limits
    loss = (dense_loss if len(table) <= MOST_DENSE_ROWS else fixed_fit_loss)(model, table)
    starts = np.random.default_rng(0).uniform(low, high, (n_starts, len(names)))
    settings = {"jac": True, "bounds": np.c_[least, most], "options": {"ftol": 1e-7}}
    return -min(minimize(loss, start, **settings).fun for start in starts)
