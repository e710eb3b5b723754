"""Redraw the manual's pictures of simulated data: python docs/make_images.py"""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import magma
from magma import kernels
from magma._cli.swimmers import AGES, COLUMNS, simulate_swimmers

IMAGES = Path(__file__).parent / "images"
COLOURS = ("#0072B2", "#E69F00", "#009E73")


def draw_forecast() -> Figure:
    swimmer, age, time = COLUMNS.names
    data = simulate_swimmers(201, seed=1)
    train, new = data[data[swimmer] <= 200], data[data[swimmer] > 200]
    given, held_out = new[new[age] < 15], new[new[age] >= 15]
    model = magma.Magma().fit(train, id_col=swimmer, input_col=age, output_col=time)
    forecast = model.predict(np.linspace(*AGES, 200), given=given)

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    ax = figure.subplots()
    magma.plot.forecast(forecast, given=given, held_out=held_out, model=model, ax=ax)
    ax.set_title("A simulated swimmer, forecast from the results before age 15")
    return figure


def draw_checks() -> Figure:
    swimmer, age, time = COLUMNS.names
    data = simulate_swimmers(200, seed=1)
    data.loc[1000, time] += 10
    model = magma.Magma().fit(data, id_col=swimmer, input_col=age, output_col=time)

    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle("Simulated swimmers, with one time mistyped by 10 s")
    left, right = figure.subplots(1, 2)
    magma.plot.residuals(model, ax=left)
    magma.plot.spread(model, ax=right)
    return figure


def draw_kernels() -> Figure:
    shown = [
        kernels.EQ(lengthscale=1.5),
        kernels.Matern52(lengthscale=1.5),
        kernels.Matern32(lengthscale=1.5),
        kernels.Matern12(lengthscale=1.5),
        kernels.RationalQuadratic(lengthscale=1.5, alpha=0.2),
        kernels.Periodic(lengthscale=1, period=3),
        kernels.Linear(variance=0.1, origin=5),
        kernels.Constant(variance=1),
    ]
    x = np.linspace(0, 10, 300)
    normals = np.random.default_rng(3).standard_normal((len(x), len(COLOURS)))

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    figure.suptitle("Three simulated curves from each kernel")
    for ax, kernel in zip(figure.subplots(2, 4, sharex=True, sharey=True).flat, shown, strict=True):
        ax.set_prop_cycle(color=COLOURS)
        ax.plot(x, np.linalg.cholesky(kernel(x) + 1e-9 * np.eye(len(x))) @ normals, linewidth=1.2)
        ax.set_title(f"{kernel:g}".replace("(", "\n("), fontsize=10)
    return figure


def draw_clusters() -> Figure:
    """The example of clusters.md."""
    data, _ = magma.simulate(63, 12, n_clusters=3, variance=2, noise_variance=0.3, random_state=2)
    train, new = data[data["ID"] <= 60], data[data["ID"] == 62]
    model = magma.MagmaClust(n_clusters=3).fit(train)
    given, held_out, x = new[:2], new[2:], np.linspace(0, 10, 200)
    forecast = model.predict(x, given=given)

    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic("CCCMMM;001122", height_ratios=(4, 3), sharex=True, sharey=True)
    magma.plot.clusters(model, ax=axes["C"]).set_title("Three clusters of simulated individuals")
    magma.plot.forecast(forecast, given=given, held_out=held_out, ax=axes["M"])
    axes["M"].set_title("A new individual: the mixture forecast")
    for name in "CM":
        axes[name].tick_params(labelbottom=True)
    for cluster, probability in enumerate(forecast.memberships[0]):
        ax = axes[str(cluster)]
        magma.plot.forecast(forecast.cluster(cluster), given=given, held_out=held_out, ax=ax)
        ax.set_title(f"If in cluster {cluster} (probability {probability:.2f})")
        ax.get_legend().remove()
    return figure


def save_small(source: Path | io.BytesIO, target: Path) -> None:
    """A palette of 256 colours keeps the file small."""
    with Image.open(source) as drawn:
        picture = drawn.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(target, optimize=True)


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    for draw in (draw_forecast, draw_checks, draw_kernels, draw_clusters):
        drawn = io.BytesIO()
        draw().savefig(drawn, dpi=100)
        save_small(drawn, IMAGES / f"{draw.__name__.removeprefix('draw_')}.png")


if __name__ == "__main__":
    main()
