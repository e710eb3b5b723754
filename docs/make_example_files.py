"""Remake the two simulated tables of the worked examples, and the README's picture."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import magma
from magma._cli.swimmers import AGES, COLUMNS, simulate_swimmers
from magma._io.durations import format_clock

DOCS = Path(__file__).parent


def heights(n_children: int = 120) -> pd.DataFrame:
    """Yearly heights on the first growth curve of Preece and Baines, with random parameters."""
    random = np.random.default_rng(0)
    children = np.arange(1, n_children + 1)[:, None]
    is_boy = children % 2
    ages = (np.arange(8, 19) + random.uniform(-0.3, 0.3, (n_children, 11))).round(1)
    adult = 164 + 13 * is_boy + random.normal(0, 6, children.shape)
    timing = 12 + 2.2 * is_boy + random.normal(0, 0.9, children.shape)
    to_go = 11.5 + is_boy + random.normal(0, 1, children.shape)
    since = ages - timing
    height = adult - 2 * to_go / (np.exp(0.12 * since) + np.exp(1.15 * since))
    height += random.normal(0, 0.4, ages.shape)
    columns = {
        "Child": children,
        "Sex": np.where(is_boy, "boy", "girl"),
        "Age": ages,
        "Height": height.round(1),
    }
    return pd.DataFrame({k: np.broadcast_to(v, ages.shape).ravel() for k, v in columns.items()})


def club_results(n_swimmers: int = 60) -> pd.DataFrame:
    """The demo's swimmers as a club might record them. One of them is still under 14."""
    random = np.random.default_rng(0)
    swimmer, age, time = (simulate_swimmers(n_swimmers, seed=3)[name] for name in COLUMNS.names)
    days = random.integers(0, 1500, n_swimmers + 1)
    birthdays = pd.Timestamp("2000-01-01") + pd.to_timedelta(days, "D")
    born = pd.Series(birthdays[swimmer])
    is_young = swimmer == 18
    born[is_young] = pd.Timestamp("2010-05-17")
    dates = born + pd.to_timedelta((365.25 * age).round(), "D")
    table = pd.DataFrame(
        {
            "Swimmer": swimmer.map("S{:02}".format),
            "Born": born.dt.strftime("%d/%m/%Y"),
            "Date": dates.dt.strftime("%d/%m/%Y"),
            "Event": "100 Free",
            "Time": time - 4,
        }
    )[~is_young | (age < 14)]
    sprints = table[::9].assign(Event="50 Free", Time=table["Time"] * 0.46)
    table = pd.concat([table, sprints])
    table = table.iloc[dates[table.index].argsort(kind="stable")].reset_index(drop=True)
    table["Time"] = [format_clock(seconds, 2).removeprefix("0:") for seconds in table["Time"]]
    table.loc[[4, 140, 555], "Time"] = "DQ"
    return table


def draw_forecast(target: Path) -> None:
    swimmer, age, time = COLUMNS.names
    data = simulate_swimmers(201, seed=1)
    train, new = data[data[swimmer] <= 200], data[data[swimmer] > 200]
    given, held_out = new[new[age] < 15], new[new[age] >= 15]
    model = magma.Magma().fit(train, id_col=swimmer, input_col=age, output_col=time)
    forecast = model.predict(np.linspace(*AGES, 200), given=given)

    figure = Figure(figsize=(9, 3.7), layout="constrained")
    ax = figure.subplots()
    magma.plot.forecast(forecast, given=given, held_out=held_out, model=model, ax=ax)
    ax.set_title("A simulated swimmer, forecast from the results before age 15")
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=100)
    # A palette of 256 colours keeps the file small.
    with Image.open(drawn) as picture:
        small = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(target, optimize=True)


if __name__ == "__main__":
    heights().to_csv(DOCS / "examples" / "heights.csv", index=False)
    club_results().to_csv(DOCS / "examples" / "club.csv", index=False)
    draw_forecast(DOCS / "images" / "forecast.png")
