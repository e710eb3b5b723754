"""The slow, obviously right model: one Gaussian over all the rows, in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve

from magma import kernels
from magma.kernels._learned import Learned


def column_of(curve):
    return 0 if curve.dims is None else curve.dims[0]


def log_spline(curve, x):
    spline = BSpline(np.pad(curve.knots, 2, mode="edge"), np.log(curve.values), 2)
    return np.exp(spline(np.clip(x[:, column_of(curve)], curve.knots[0], curve.knots[-1])))


def warp(curve, x):
    speed, x = BSpline(np.pad(curve.knots, 2, mode="edge"), curve.values, 2), x.copy()
    t = x[:, column_of(curve)]
    inside = np.clip(t, curve.knots[0], curve.knots[-1])
    t[:] = curve.knots[0] + speed.antiderivative()(inside) + speed(inside) * (t - inside)
    return x


def noise_shape(kernel, x):
    curves = [leaf for leaf in kernel.leaves() if isinstance(leaf, kernels.NoiseCurve)]
    return log_spline(curves[0], x) ** 2 if curves else np.ones(len(x))


def between_knots(kernel, x):
    """The knots and the inputs themselves, and the matrix from the values there to those at x."""
    t, knots = x[:, 0], np.array(kernel.knots)
    inside = (knots[0] <= t) & (t <= knots[-1])
    hats = np.transpose([np.interp(t, knots, row) for row in np.eye(len(knots))])
    return np.vstack([knots[:, None], x]), np.hstack([hats * inside[:, None], np.diag(~inside)])


def variogram(kernel, steps):
    """Half the variance of a trend's change over these steps."""
    if isinstance(kernel, kernels.RandomWalk):
        return kernel.variance * np.abs(steps) / 2
    x = 3**0.5 * np.abs(steps) / kernel.lengthscale
    return kernel.variance * (3 * x + (3 + x) * np.expm1(-x))


def covariance(kernel, a, b, unwarped=None):
    """The textbook formulas, on inputs (n, d) and (m, d)."""
    if isinstance(kernel, kernels.Sum | kernels.Product):
        left, right = (covariance(part, a, b, unwarped) for part in (kernel.left, kernel.right))
        return left + right if isinstance(kernel, kernels.Sum) else left * right
    if isinstance(kernel, kernels.Warped):
        speeds = kernel.leaves()[-1]
        return covariance(kernel.kernel, warp(speeds, a), warp(speeds, b), (a, b))
    if isinstance(kernel, kernels.Interpolated):
        (left, to_a), (right, to_b) = between_knots(kernel, a), between_knots(kernel, b)
        return to_a @ covariance(kernel.kernel, left, right) @ to_b.T
    if isinstance(kernel, kernels.Amplitude):
        return np.outer(*(log_spline(kernel, x) for x in unwarped or (a, b)))
    if isinstance(kernel, kernels.NoiseCurve):
        return np.zeros((len(a), len(b)))
    if isinstance(kernel, Learned):
        left, right = (
            covariance(kernel.base, x, kernel.nodes) @ kernel.coefficients for x in (a, b)
        )
        return kernel.variance * left @ np.diag(kernel.weights) @ right.T
    if kernel.dims is not None:
        a, b = a[:, kernel.dims], b[:, kernel.dims]
    kind = type(kernel)
    if kind is kernels.Constant:
        return np.full((len(a), len(b)), kernel.variance)
    if kind is kernels.Linear:
        return kernel.variance * (a - kernel.origin) @ (b - kernel.origin).T
    if kind in (kernels.RandomWalk, kernels.DampedTrend):
        from_origin = variogram(kernel, a - kernel.origin) + variogram(kernel, b.T - kernel.origin)
        return from_origin - variogram(kernel, a - b.T)
    if kind.__module__ != kernels.EQ.__module__:
        return kernel.matrix(a, b)
    steps, scale = a[:, None] - b[None], np.asarray(kernel.lengthscale)
    if kind is kernels.Periodic:
        sines = np.sin(np.pi * steps / kernel.period) / scale
        return kernel.variance * np.exp(-2 * (sines**2).sum(axis=2))
    r = np.sqrt(((steps / scale) ** 2).sum(axis=2))
    shapes = {
        kernels.EQ: lambda: np.exp(-(r**2) / 2),
        kernels.Matern12: lambda: np.exp(-r),
        kernels.Matern32: lambda: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
        kernels.Matern52: lambda: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        kernels.RationalQuadratic: lambda: (1 + r**2 / (2 * kernel.alpha)) ** -kernel.alpha,
    }
    return kernel.variance * shapes[kind]()


def inputs_of(table):
    return table[[name for name in table if name.startswith("Input")]].to_numpy(float)


class Dense:
    """`own` maps an ID to its kernel and noise variance. Tables have ID, Input… and Output."""

    def __init__(self, own, mean_kernel, prior_mean=0.0, level_variance=0.0, effects=None):
        """`effects` maps a covariate's column to its coefficient's prior variance."""
        self.own, self.mean_kernel, self.effects = own, mean_kernel, effects or {}
        self.prior_mean, self.level_variance = prior_mean, level_variance

    @classmethod
    def like(cls, model, outputs=None):
        """A fitted model's twin. An unknown level needs the training outputs."""

        def own(_):
            return model.kernel_, model.noise_variance_

        if model.prior_mean is not None:
            return cls(own, model.mean_kernel_, model.prior_mean)
        return cls(own, model.mean_kernel_, np.mean(outputs), 100 * np.var(outputs))

    def mean(self, table):
        if callable(self.prior_mean):
            return self.prior_mean(table["Input"].to_numpy())
        return np.full(len(table), self.prior_mean)

    def joint(self, table, noisy):
        """The covariance of rows; those whose ID is None belong to the mean process."""
        x = inputs_of(table)
        matrix = covariance(self.mean_kernel, x, x) + self.level_variance
        for column, variance in self.effects.items():
            matrix += variance * np.outer(table[column], table[column])
        noisy = noisy * np.asarray(table.get("NoiseFactor", 1.0))
        for name, rows in table.reset_index(drop=True).groupby("ID").indices.items():
            kernel, noise = self.own(name)
            noise = noise * noise_shape(kernel, x[rows])
            block = covariance(kernel, x[rows], x[rows]) + noise * np.diag(noisy[rows])
            matrix[np.ix_(rows, rows)] += block
        return matrix

    def log_likelihood(self, table):
        factor = cho_factor(self.joint(table, np.ones(len(table))))
        residual = table["Output"].to_numpy() - self.mean(table)
        squares, log_det = residual @ cho_solve(factor, residual), np.log(np.diag(factor[0])).sum()
        return -0.5 * squares - log_det - 0.5 * len(table) * np.log(2 * np.pi)

    def condition(self, known, targets, include_noise=True):
        n = len(known)
        both = pd.concat([known.astype({"ID": object}), targets.astype({"ID": object})])
        joint = self.joint(both, np.r_[np.ones(n), np.full(len(targets), float(include_noise))])
        gain = cho_solve(cho_factor(joint[:n, :n]), joint[:n, n:]).T
        mean = self.mean(targets) + gain @ (known["Output"].to_numpy() - self.mean(known))
        return mean, joint[n:, n:] - gain @ joint[:n, n:]

    def forecast(self, train, given, targets, include_noise=True):
        """For the targets' one individual, by the rules of `predict`."""
        (name,) = set(targets["ID"])
        if given is not None and (given["ID"] == name).any():
            train = pd.concat([train[train["ID"] != name], given[given["ID"] == name]])
        return self.condition(train, targets, include_noise)


def cluster_bound(dense, mean_kernels, train, tau, proportions, at=(0.0,)):
    """Cluster k sees individual i with the noise Ψ_i / τ_ik. Returns the bound, and each
    cluster's mean and covariance at `at`."""
    x, residual = inputs_of(train), train["Output"].to_numpy() - dense.prior_mean
    own = Dense(dense.own, kernels.Constant(0.0)).joint(train, np.ones(len(train)))
    bound, moments = np.sum(tau * np.log(proportions / np.maximum(tau, 1e-300))), []
    bound -= 0.5 * np.linalg.slogdet(2 * np.pi * own)[1]
    for shares, kernel in zip(tau[train["ID"]].T, mean_kernels, strict=True):
        precision = np.linalg.inv(own) * shares
        spread = np.eye(len(x)) + precision @ kernel(x)
        weight = np.linalg.solve(spread, precision)
        bound -= 0.5 * (np.linalg.slogdet(spread)[1] + residual @ weight @ residual)
        cross = kernel(at, x)
        moments.append(
            (dense.prior_mean + cross @ weight @ residual, kernel(at) - cross @ weight @ cross.T)
        )
    return bound, moments


def assert_equals_dense(model, dense, train, given, at, tolerance=1e-6):
    """The likelihood, the mean process and every individual's forecast, covariances included."""
    scale = train["Output"].std()
    np.testing.assert_allclose(
        model.log_likelihood_, dense.log_likelihood(train), 0, tolerance * 10
    )

    def check(forecast, rows, name, mean, matrix):
        np.testing.assert_allclose(forecast.mean[rows], mean, 0, tolerance * scale)
        np.testing.assert_allclose(forecast.var[rows], np.diag(matrix), 0, tolerance * scale**2)
        np.testing.assert_allclose(forecast.cov(name), matrix, 0, tolerance * scale**2)

    process = model.mean_process(at)
    check(process, slice(None), None, *dense.condition(train, at.assign(ID=None)))
    for include_noise in (True, False):
        forecast = model.predict(at, given, include_noise=include_noise)
        for name, rows in at.reset_index(drop=True).groupby("ID").indices.items():
            check(forecast, rows, name, *dense.forecast(train, given, at.iloc[rows], include_noise))
