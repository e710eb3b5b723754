"""Small simulated tables, and kernels to go with them."""

import numpy as np
import pandas as pd

from magma import kernels
from magma.kernels import EQ, Kernel

ARMS = np.array(["low", "high", "none"])
ROLES = {"covariate_cols": ["Dose", "Sex"], "group_col": "Arm"}


def mean_curve(t):
    return 20 + 4 * np.sin(0.8 * t) + 0.5 * t


def curves(n_individuals=12, lengths=(1, 14), *, grid=41, n_dims=1, seed=0, first_id=0):
    """Smooth curves on [0, 10] about `mean_curve`. `grid=None` gives continuous inputs."""
    random = np.random.default_rng(seed)
    counts = random.integers(lengths[0], lengths[1] + 1, n_individuals)
    owner = np.repeat(np.arange(n_individuals), counts)
    x = random.uniform(0, 10, (len(owner), n_dims))
    if grid is not None:
        x = np.round(x * (grid - 1) / 10) * 10 / (grid - 1)
    t = x.mean(axis=1)
    frequencies = random.normal(0, 0.6, (n_individuals, 8))[owner]
    phases = random.uniform(0, 2 * np.pi, (n_individuals, 8))[owner]
    own = 0.7 * np.cos(frequencies * t[:, None] + phases).sum(axis=1)
    y = mean_curve(t) + own + random.normal(0, 0.4, len(t))
    names = ["Input", *(f"Input{dim}" for dim in range(2, n_dims + 1))]
    return pd.DataFrame({"ID": owner + first_id, **dict(zip(names, x.T, strict=True)), "Output": y})


def shaped(n_individuals=36, n_inputs=16, *, kept=1.0, is_grid=True, seed=0, first_id=0):
    """Curves that differ by a level, a sawtooth and a step, which no kernel of ours describes."""
    random = np.random.default_rng(seed)
    t = np.tile(np.linspace(0, 10, n_inputs), (n_individuals, 1))
    if not is_grid:
        t = np.sort(random.uniform(0, 10, t.shape))
    level, sawtooth, step = random.normal(size=(3, n_individuals, 1))
    y = mean_curve(t) + level + 2 * sawtooth * (t % 2.5 - 1) + step * (np.abs(t - 5) > 3)
    y += random.normal(0, 0.2, t.shape)
    ids = first_id + np.arange(n_individuals).repeat(n_inputs)
    table = pd.DataFrame({"ID": ids, "Input": t.ravel(), "Output": y.ravel()})
    return table[random.random(len(table)) < kept].reset_index(drop=True)


def every_case(n_dims=1, seed=0):
    """`given` and `at` for a training ID (0), a replaced one (1), new ones (100, 101) and an
    unknown one (999), with targets on the grid, off it and beyond the data."""
    given = curves(3, (2, 9), grid=None, n_dims=n_dims, seed=seed + 1, first_id=99)
    given["ID"] = given["ID"].replace({99: 1})
    random = np.random.default_rng(seed)
    x = np.tile([-3.0, 0.0, 2.5, 4.321, 10.0, 11.0, 14.0], 5)
    at = pd.DataFrame({"ID": np.repeat([0, 1, 100, 101, 999], 7), "Input": x})
    for dim in range(2, n_dims + 1):
        at[f"Input{dim}"] = random.uniform(-1, 11, len(at))
    return given, at.sample(frac=1, random_state=seed)


def with_row_columns(table, seed=0):
    """With a noise factor and two covariates for each row, which the outputs depend on."""
    random, n = np.random.default_rng(seed), len(table)
    table = table.assign(
        NoiseFactor=np.exp(random.normal(size=n)),
        Covariate=random.normal(size=n),
        Covariate2=table["ID"] % 2 * 30.0,
    )
    return table.assign(Output=table.get("Output", 0) + table["Covariate"] + table["ID"] % 2)


def input_names(table):
    return [name for name in table if name.startswith("Input")]


def random_kernel(random, n_dims, depth=2):
    if depth and random.random() < 0.7:
        left, right = (random_kernel(random, n_dims, depth - 1) for _ in range(2))
        return left + right if random.random() < 0.5 else left * right
    dims = None if random.random() < 0.6 else (int(random.integers(n_dims)),)
    size = n_dims if dims is None and random.random() < 0.5 else None
    variance, scale = random.uniform(0.5, 2), random.uniform(1, 4, size)
    builders = [
        lambda: EQ(variance, scale, dims=dims),
        lambda: kernels.Matern12(variance, scale, dims=dims),
        lambda: kernels.Matern32(variance, scale, dims=dims),
        lambda: kernels.Matern52(variance, scale, dims=dims),
        lambda: kernels.RationalQuadratic(variance, scale, random.uniform(0.5, 3), dims=dims),
        lambda: kernels.Periodic(variance, scale / 2, random.uniform(2, 6), dims=dims),
        lambda: kernels.Linear(variance / 20, 3 + scale, dims=dims),
        lambda: kernels.Constant(variance),
    ]
    return builders[random.integers(len(builders))]()


def random_curve(random, n_dims=1):
    """The arguments of one. Its knots leave some inputs on either side."""
    knots = np.sort(random.uniform(1, 9, random.integers(2, 6)))
    values = np.exp(random.normal(0, 0.4, len(knots) + 1))
    return {"values": values, "knots": knots, "dims": int(random.integers(n_dims))}


def adaptive_kernel(random, n_dims, noise=True):
    """A random composition with amplitudes inside and outside a warp, and a noise curve."""
    plain = [random_kernel(random, n_dims, 1) for _ in range(3)]
    inner = kernels.Amplitude(**random_curve(random, n_dims)) * plain[0] + plain[1]
    kernel = kernels.Warped(inner, **random_curve(random, n_dims))
    kernel += plain[2] * kernels.Amplitude(**random_curve(random, n_dims))
    return kernel + kernels.NoiseCurve(**random_curve(random, n_dims)) if noise else kernel


class Cauchy(Kernel):
    """A user's own kernel, which equals RationalQuadratic(alpha=1)."""

    parameters = ("variance", "lengthscale")

    def matrix(self, a, b):
        squares = (((a[:, None] - b[None]) / self.lengthscale) ** 2).sum(axis=2)
        return self.variance / (1 + squares / 2)


def described(table):
    """A dose for each row, and a sex and an arm for each individual. 101 has an arm of its own."""
    ids = table["ID"].to_numpy()
    table = table.assign(
        Dose=100 + np.sin(7 * table["Input"] + ids),
        Sex=np.where(ids % 2, "M", "F"),
        Arm=np.where(ids == 101, "new", ARMS[ids % 3]),
    )
    if "Output" in table:
        table["Output"] += table["Dose"] + 2 * (ids % 2) + 0.3 * (ids % 3) * table["Input"]
    return table
