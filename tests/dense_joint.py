"""The slow, obviously right model of several outputs: one Gaussian over all their rows."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from dense import covariance, inputs_of, noise_shape
from scipy.linalg import cho_factor, cho_solve, sqrtm

from magma._fit.correlations import pooled_again
from magma._model.correlations import terms_of
from magma._model.spreads import of_groups
from magma._numerics.correlation import BlockCorrelation
from magma._passes.workers import Workers

NAMES = ["a", "b", "c"]


def related(n_individuals=9, first_id=0, seed=0, n_dims=1):
    """A long table of three outputs. They share some visits, and some individuals lack one."""
    random, rows = np.random.default_rng(seed), []
    for individual in range(first_id, first_id + n_individuals):
        visits = np.round(random.uniform(0, 10, (random.integers(3, 7), n_dims)), 1)
        level, slope = random.normal(size=2)
        for place, name in enumerate(NAMES):
            if individual % 5 == place + 1:
                continue
            x = visits[(random.random(len(visits)) < 0.7) | (np.arange(len(visits)) == 0)]
            y = np.sin(x[:, 0] + place) + level + (place - 1) * slope * x[:, 0] / 20
            y = (10 + y + random.normal(0, 0.3, len(x))) * 3**place
            inputs = {"Input" + "2" * dim: x[:, dim] for dim in range(n_dims)}
            rows.append(pd.DataFrame({"ID": individual, **inputs, "Test": name, "Output": y}))
    table = pd.concat(rows, ignore_index=True)
    return table.assign(Dose=table["ID"] % 4 / 2, Arm=table["ID"] % 3, Error=table.index % 3 / 5)


def widened(table, *others):
    keys = ["ID", "Input", *others]
    return table.pivot_table("Output", keys, "Test").reset_index().rename_axis(columns=None)


def with_correlations(model, seed=0):
    """The fitted model, with strong correlations that are drawn at random."""
    random, (joint,) = np.random.default_rng(seed), model._several.joints.values()
    n_outputs, n_terms = joint.correlations.terms.shape[:2]
    below = np.tri(n_outputs, k=-1)[:, None, :, None]
    terms = BlockCorrelation(below * random.normal(0, 0.5, (n_outputs, n_terms) * 2)).matrix
    noise = BlockCorrelation(below * random.normal(0, 0.7, below.shape)).matrix[:, 0, :, 0].copy()
    with Workers(1) as workers:
        correlations = replace(joint.correlations, terms=terms, noise=noise)
        joint = pooled_again(joint.fits, correlations, workers)
    model._several = replace(model._several, joints={0: joint})
    return model


def square_roots(kernel, x, knots):
    """(terms, n, G)"""
    key = tuple(map(tuple, knots))
    return np.array([covariance(term, x, knots) @ to_root(term, key) for term in terms_of(kernel)])


@functools.cache
def to_root(term, knots):
    at_knots = covariance(term, np.array(knots), np.array(knots))
    spread = np.sqrt(np.diag(at_knots))
    root = sqrtm(at_knots / np.outer(spread, spread) + 1e-8 * np.eye(len(knots))).real
    return np.linalg.inv(root) / spread[:, None]


class DenseJoint:
    """A fitted model's twin. Tables are long, with the outputs' names in Test. A row whose ID is
    None belongs to a mean process. Outputs are on the modelled scale."""

    def __init__(self, model):
        (joint,) = model._several.joints.values()
        self.fits = dict(zip(model._several.columns.names, joint.fits, strict=True))
        self.correlations = joint.correlations
        self._seen = {}

    def modelled(self, table):
        """The outputs, less the prior means."""
        y = np.empty(len(table))
        for name, rows in table.groupby("Test").indices.items():
            outputs = self.fits[name].outputs
            y[rows] = outputs.transform.forward(table["Output"].to_numpy()[rows]) - outputs.centre
        return y

    def of_means(self, table):
        matrix = np.zeros((len(table), len(table)))
        for name, rows in table.groupby("Test").indices.items():
            fit, own = self.fits[name], table.iloc[rows]
            x, outputs = inputs_of(own), fit.outputs
            block, columns = covariance(fit.mean_kernels[0], x, x), [np.ones((len(x), 1))]
            if outputs.covariate_centres:
                columns.append(own[["Dose"]].to_numpy() - outputs.covariate_centres)
            if fit.group_kernel is not None:
                arms = own["Arm"].to_numpy(float)  # The common curve has none.
                block += (arms[:, None] == arms) * covariance(fit.group_kernel, x, x)
            if outputs.contrasts is not None:
                columns.append(outputs.contrasts.columns(x, self._codes(fit, own)))
            columns = np.hstack(columns)
            matrix[np.ix_(rows, rows)] = block + columns * outputs.effect_variances(1) @ columns.T
        return matrix

    def _codes(self, fit, table):
        groups = fit.schema.design.groups
        return np.array([groups.index(arm) if arm in groups else -1 for arm in table["Arm"]])

    def _own(self, name, rows):
        """The kernel and the noise variance of one individual's rows of an output."""
        fit = self.fits[name]
        if fit.group_thetas is None:
            return fit.kernel, fit.noise_variance
        values = fit.space.natural(of_groups(fit.group_thetas, self._codes(fit, rows)[0]))
        return fit.space.compiled.with_values(values), values[-1]

    def of_individual(self, table):
        """Noisy says which rows have noise, and those with the same Occasion share it."""
        x, names = inputs_of(table), list(self.fits)
        matrix, spread = np.zeros((len(table), len(table))), np.zeros(len(table))
        parts = table.groupby("Test").indices
        roots = {}
        for name, rows in parts.items():
            kernel, noise = self._own(name, table.iloc[rows])
            matrix[np.ix_(rows, rows)] = covariance(kernel, x[rows], x[rows])
            spread[rows] = np.sqrt(noise * noise_shape(kernel, x[rows]))
            roots[name] = square_roots(kernel, x[rows], self.correlations.knots)
        spread *= table["Noisy"].to_numpy()
        occasions = table["Occasion"].to_numpy()
        shared = spread / np.sqrt(
            table.groupby(["Test", "Occasion"])["ID"].transform("size").values
        )
        for one, rows in parts.items():
            for other, columns in parts.items():
                if one == other:
                    continue
                p, r = names.index(one), names.index(other)
                terms = self.correlations.terms[p, : len(roots[one]), r, : len(roots[other])]
                block = np.einsum("qs,qig,sjg->ij", terms, roots[one], roots[other])
                noise = self.correlations.noise[p, r] * np.outer(shared[rows], shared[columns])
                block += noise * (occasions[rows, None] == occasions[columns])
                matrix[np.ix_(rows, columns)] = block
        matrix += np.diag(spread**2)
        amplitudes = np.sqrt(np.asarray(table.get("Scale", np.ones(len(table)))))
        matrix *= np.outer(amplitudes, amplitudes)
        if self.fits[names[0]].schema.design.error_col:
            matrix += np.diag(table["Noisy"] * table["Error"] ** 2)
        return matrix

    def joint(self, table):
        table = table.reset_index(drop=True)
        matrix = self.of_means(table)
        described = table.drop(columns="Output", errors="ignore").to_numpy().astype(str)
        for rows in table.groupby("ID").indices.values():
            key = str(described[rows].tolist())
            if key not in self._seen:
                self._seen[key] = self.of_individual(table.iloc[rows])
            matrix[np.ix_(rows, rows)] += self._seen[key]
        return matrix

    def observed(self, table):
        occasions = [str(row) for row in inputs_of(table)]
        return table.assign(Noisy=1.0, Occasion=occasions).astype({"ID": object})

    def log_likelihood(self, table):
        factor, y = cho_factor(self.joint(self.observed(table))), self.modelled(table)
        log_det = np.log(np.diag(factor[0])).sum()
        return -0.5 * y @ cho_solve(factor, y) - log_det - 0.5 * len(y) * np.log(2 * np.pi)

    def condition(self, known, targets, include_noise=True):
        """A target shares the occasion of the rows at its inputs, unless they have its output."""
        known, targets = self.observed(known), self.observed(targets)
        taken = set(zip(known["ID"], known["Test"], known["Occasion"], strict=True))
        keys = zip(targets["ID"], targets["Test"], targets["Occasion"], strict=True)
        occasions = [key[2] + " again" * (key in taken) for key in keys]
        targets = targets.assign(Noisy=float(include_noise), Occasion=occasions)
        n, joint = len(known), self.joint(pd.concat([known, targets]))
        gain = cho_solve(cho_factor(joint[:n, :n]), joint[:n, n:]).T
        centres = np.array([self.fits[name].outputs.centre for name in targets["Test"]])
        return centres + gain @ self.modelled(known), joint[n:, n:] - gain @ joint[:n, n:]

    def forecast(self, train, given, at, include_noise=True):
        """Of every output in turn at the rows of one individual, by the rules of `predict`."""
        (name,) = set(at["ID"])
        if given is not None and (given["ID"] == name).any():
            train = pd.concat([train[train["ID"] != name], given[given["ID"] == name]])
        targets = pd.concat([at.assign(Test=output) for output in self.fits])
        return self.condition(train, targets, include_noise)
