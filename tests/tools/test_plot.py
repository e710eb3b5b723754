"""What each picture draws, on simulated data."""

import io
import itertools
import re
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

import magma
from magma import plot

matplotlib.use("Agg")

COLUMNS = {"id_col": "Child", "input_col": "Age", "output_col": "Weight"}
AGES = np.linspace(0, 10, 21)


def simulated(n_individuals=12, n_points=10):
    """Even and odd individuals follow different curves."""
    random = np.random.default_rng(0)
    ids = np.repeat(np.arange(n_individuals), n_points)
    ages = random.uniform(0, 10, len(ids))
    weights = 20 + 4 * np.sin(ages / 2 + 3 * (ids % 2)) + random.normal(size=n_individuals)[ids]
    noise = random.normal(0, 0.3, len(ids))
    return pd.DataFrame({"Child": ids, "Age": ages, "Weight": weights + noise})


def fit(table, **columns):
    return magma.Magma("EQ()", optimize=False).fit(table, **(COLUMNS | columns))


@pytest.fixture(scope="module")
def table():
    return simulated()


@pytest.fixture(scope="module")
def model(table):
    return magma.Magma("EQ()").fit(table, **COLUMNS)


@pytest.fixture(scope="module")
def clustered(table):
    return magma.MagmaClust(2, "EQ()").fit(table, **COLUMNS)


@pytest.fixture(scope="module")
def planar(table):
    return fit(table.assign(Dose=np.arange(len(table)) % 7), input_col=["Age", "Dose"])


@pytest.fixture
def new(table):
    return table[table.Child < 2].assign(Child=lambda rows: rows.Child + 100)


@pytest.fixture
def ax():
    """Bare axes. Whatever a test drew on them must also render."""
    figure = Figure(dpi=40)
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="png")


def line(ax, label):
    (found,) = [drawn for drawn in ax.lines if drawn.get_label().startswith(label)]
    return found.get_xydata().T


def band(ax):
    vertices = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return vertices.min().to_numpy(), vertices.max().to_numpy()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def points(rows):
    return rows.sort_values("Age")[["Age", "Weight"]].to_numpy().T


def test_forecast_draws_the_papers_figure(model, table, new, ax):
    given, held_out = new[:6], new[6:]
    forecast = model.predict(AGES, given)
    drawn = plot.forecast(forecast, given=given, held_out=held_out, model=model, level=0.8, ax=ax)
    assert drawn is ax
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("Age", "Weight", "Child 100")
    assert_allclose(line(ax, "forecast"), [AGES, forecast.mean])
    assert_allclose(band(ax), forecast.interval(0.8))
    assert_allclose(line(ax, "observed"), points(given))
    assert_allclose(line(ax, "held out"), points(new[6:10]))
    x, y = line(ax, "mean process")
    assert_allclose(y, model.mean_process(x).mean)
    assert len(ax.collections[1].get_offsets()) == len(table)
    assert "80% interval" in legend(ax)


def test_training_data_do_not_widen_a_forecasts_view(model, ax):
    plot.forecast(model.predict([4, 5]), model=model, ax=ax)
    assert 3.5 < ax.get_xlim()[0] < ax.get_xlim()[1] < 5.5
    assert ax.get_title() == ""


def test_unsorted_inputs_are_drawn_in_order(model, ax):
    plot.forecast(model.predict(AGES[::-1]), ax=ax)
    assert_allclose(line(ax, "forecast"), [AGES, model.predict(AGES).mean])
    assert_allclose(band(ax), model.predict(AGES).interval())


def test_a_single_input_is_a_marker_and_a_bar(model, ax):
    forecast = model.predict([3])
    plot.forecast(forecast, model=model, ax=ax)
    assert ax.lines[0].get_marker() == "s"
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], np.ravel(forecast.interval()))
    assert_allclose(line(ax, "mean process")[0, [0, -1]], model.input_range_)


def test_the_first_of_several_individuals_is_named(model, new, ax):
    plot.forecast(model.predict(AGES, new[::-1]), ax=ax)
    assert ax.get_title() == "Child 101 (the first of 2 individuals)"


@pytest.mark.parametrize("id", [101, "101", 101.0])
def test_text_ids_match_numbers(model, new, ax, tmp_path, id):
    new.to_csv(tmp_path / "new.csv", index=False)
    forecast = model.predict(AGES, new)
    plot.forecast(forecast, given=tmp_path / "new.csv", id=id, ax=ax)
    assert_allclose(line(ax, "forecast")[1], forecast.mean[len(AGES) :])
    assert_allclose(line(ax, "observed"), points(new[10:]))


def test_a_training_individual_shows_its_rows(model, table, ax):
    plot.forecast(model.predict({"Child": [3, 3], "Age": [1, 2]}), model=model, ax=ax)
    assert_allclose(line(ax, "observed"), points(table[table.Child == 3]))


def test_a_model_without_data(clustered, ax, tmp_path):
    clustered.save(tmp_path / "model", include_data=False)
    loaded = magma.load(tmp_path / "model")
    plot.forecast(loaded.predict(AGES), model=loaded, ax=ax)
    shares = enumerate(loaded.weights_)
    assert legend(ax)[2:] == [f"cluster {number} ({share:.0%} likely)" for number, share in shares]
    assert "training data" not in legend(plot.clusters(loaded, ax=ax))
    with pytest.raises(magma.DataError, match="include_data=False"):
        plot.data(loaded, ax=ax)


def test_mean_process_spans_the_training_inputs(model, ax):
    x, y = line(plot.mean_process(model, level=0.5, ax=ax), "mean process")
    assert_allclose(x[[0, -1]], model.input_range_)
    assert_allclose(y, model.mean_process(x).mean)
    assert_allclose(band(ax), model.mean_process(x).interval(0.5))


def test_clusters_share_their_members_colour(clustered, table, ax):
    plot.clusters(clustered, AGES, ax=ax)
    dots = ax.collections[-1]
    labels = dict(zip(table.Age, clustered.labels_[table.Child], strict=True))
    expected = [to_rgb(ax.lines[labels[age]].get_color()) for age in dots.get_offsets()[:, 0]]
    assert_allclose(dots.get_facecolors()[:, :3], expected)
    for cluster in range(2):
        mean = clustered.mean_process(AGES, cluster).mean
        assert_allclose(line(ax, f"cluster {cluster}"), [AGES, mean])


def test_emptied_clusters_are_left_out(clustered, ax, monkeypatch):
    monkeypatch.setattr(magma.MagmaClust, "weights_", np.array([1.0, 0.0]))
    plot.clusters(clustered, show_data=False, ax=ax)
    assert legend(ax) == ["cluster 0 (weight 1)", "95% interval"]


def test_samples_are_the_forecasts_own(model, new, ax):
    forecast = model.predict(AGES, new)
    plot.samples(forecast, 3, id=101, random_state=5, ax=ax)
    curves = [drawn.get_ydata() for drawn in ax.lines[:3]]
    assert_allclose(curves, forecast.select(forecast.ids[-1]).sample(3, 5))
    assert legend(ax) == ["samples", "forecast"]


def test_samples_from_a_large_forecast_are_of_the_chosen_individual(model, ax):
    forecast = model.predict(AGES, simulated(1000, 2))
    plot.samples(forecast, 100, id=7, ax=ax)
    curves, rows = np.array([drawn.get_ydata() for drawn in ax.lines[:100]]), forecast.ids == 7
    assert_allclose((curves.mean(axis=0) - forecast.mean[rows]) / forecast.std[rows], 0, atol=0.4)
    assert_allclose(curves.std(axis=0), forecast.std[rows], rtol=0.3)
    assert legend(ax)[0] == "samples"


def test_data_joins_each_individuals_points(table, ax):
    plot.data(table, **COLUMNS, ax=ax)
    assert ax.get_title() == "12 individuals, 120 observations"
    assert_allclose(ax.lines[5].get_xydata().T, points(table[table.Child == 5]))


def test_data_of_many_individuals_are_joined_too(ax):
    table = simulated(60, 3)
    dots, lines = plot.data(fit(table), ax=ax).collections
    assert len(dots.get_offsets()) == 180
    assert_allclose(lines.get_segments()[59].T, points(table[table.Child == 59]))


def test_data_are_coloured_by_group(table, ax):
    plot.data(fit(table.assign(Arm=table.Child % 2), group_col="Arm"), ax=ax)
    assert legend(ax) == ["Arm 0", "Arm 1"]
    expected = [to_rgb(ax.lines[child % 2].get_color()) for child in range(12)]
    assert_allclose(ax.collections[1].get_colors()[:, :3], expected)


@pytest.mark.parametrize("decimals", [0, 2, 12])
def test_a_large_table_is_an_image_that_counts_every_row(ax, decimals):
    plot.data(simulated(4000).round({"Age": decimals}), **COLUMNS, ax=ax)
    assert ax.images[0].get_array().sum() == 40_000
    assert not ax.collections
    assert legend(ax) == ["individuals (10 of 4,000 at random)"]


def test_large_training_data_are_a_density(ax):
    large = fit(simulated(4000))
    plot.forecast(large.predict([4, 5]), model=large, ax=ax)
    assert "training data (density)" in legend(ax)
    assert 3.5 < ax.get_xlim()[0] < ax.get_xlim()[1] < 5.5


def test_thinning_is_stated(model, ax):
    plot.forecast(model.predict(np.linspace(0, 10, 6000)), ax=ax)
    assert legend(ax)[0] == "forecast (5,000 of 6,000 inputs)"
    assert_array_equal(line(ax, "forecast")[0, [0, -1]], [0, 10])


@pytest.mark.parametrize("value", ["mean", "std"])
def test_a_shuffled_lattice_becomes_cells(planar, ax, value):
    lattice = np.array([(age, dose) for dose in (0, 1, 5) for age in range(4)])
    shuffled = np.random.default_rng(0).permutation(lattice)
    plot.surface(planar.predict(shuffled), value=value, ax=ax)
    expected = getattr(planar.predict(lattice), value).reshape(3, 4)
    assert_allclose(ax.images[0].get_array(), expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age", "Dose")
    assert ax.figure.axes[1].get_ylabel() == f"Weight: {value}"


def test_a_forecast_over_two_inputs_is_a_map(planar, ax):
    at, given = np.random.default_rng(0).uniform(0, 6, (30, 2)), planar.training_data()[:4]
    forecast = planar.predict(at, given)
    plot.forecast(forecast, given=given, ax=ax)
    assert_allclose(ax.collections[0].get_offsets(), at)
    assert_allclose(ax.collections[0].get_array(), forecast.mean)
    assert_allclose(line(ax, "observed").T, given[["Age", "Dose"]])


def test_the_mean_process_over_two_inputs_is_a_map(planar, ax):
    cells = plot.mean_process(planar, ax=ax).images[0].get_array()
    assert_allclose([cells[0, 0], cells[-1, -1]], planar.mean_process(planar.input_range_).mean)


def test_many_scattered_points_are_averaged(ax):
    large = simulated(4000).assign(Dose=lambda rows: np.sin(rows.index), Weight=3.0)
    plot.data(large, **(COLUMNS | {"input_col": ["Age", "Dose"]}), ax=ax)
    assert_allclose(ax.images[0].get_array().compressed(), 3)


def test_residuals_are_the_models_and_name_an_outlier(table, model, ax):
    odd = table.assign(Weight=table.Weight + 4 * (table.index == 35)).rename(columns={"Age": "z"})
    fixed = {"noise_variance": model.noise_variance_, "optimize": False}
    model = magma.Magma(model.kernel_, model.mean_kernel_, **fixed)
    rows = model.fit(odd, **COLUMNS | {"input_col": "z"}).residuals()
    plot.residuals(model, ax=ax)
    assert_allclose(ax.collections[0].get_offsets(), rows[["z", "residual_z"]])
    assert ax.get_title().startswith(f"{np.mean(abs(rows.residual_z) < 1.96):.1%} of rows")
    assert legend(ax) == ["Child 3"]
    assert_allclose(ax.lines[-1].get_xydata(), [[table.Age[35], rows.residual_z.max()]])


def test_residuals_over_two_inputs_are_a_map(planar, ax):
    plot.residuals(planar, ax=ax)
    assert_allclose(ax.collections[0].get_array(), np.sort(abs(planar.residuals().z)))
    with pytest.raises(ValueError, match="one input"):
        plot.spread(planar)


def test_the_spread_follows_the_kernels_curves(table, ax):
    kernel = "amplitude([1, 2, 4], [0, 10]) * eq(9, 2) + noisecurve([3, 1, 1], [0, 10])"
    model = magma.Magma(kernel, noise_variance=0.25, optimize=False).fit(table, **COLUMNS)
    between, noise = plot.spread(model, [1e-9, 10], ax=ax).lines
    assert_allclose(between.get_ydata(), [3, 12], rtol=1e-6)
    assert_allclose(noise.get_ydata(), [1.5, 0.5], rtol=1e-6)


def test_the_spread_takes_in_the_gap_between_clusters(clustered, ax):
    gap = np.subtract(*(clustered.mean_process(AGES, k).mean for k in range(2)))
    variance = clustered.kernel_.variance + clustered.weights_.prod() * gap**2
    assert_allclose(plot.spread(clustered, AGES, ax=ax).lines[0].get_ydata(), np.sqrt(variance))


def test_a_blend_has_every_picture(table, new):
    blend, figure = magma.AutoMagma().fit(table, **COLUMNS), Figure(dpi=40)
    axes, forecast = iter(figure.subplots(2, 4).flat), blend.predict(AGES, new[:5])
    line = plot.forecast(forecast, given=new[:5], model=blend, ax=next(axes)).lines[0]
    assert_allclose(line.get_ydata(), forecast.mean)
    line = plot.mean_process(blend, AGES, ax=next(axes)).lines[0]
    assert_allclose(line.get_ydata(), blend.mean_process(AGES).mean)
    lines = plot.convergence(blend, ax=next(axes)).lines
    assert [list(line.get_ydata()) for line in lines] == [m.history_ for m in blend.members_]
    assert_allclose(plot.spread(blend, ax=next(axes)).lines[1].get_ydata(), 0.3, rtol=0.5)
    plot.samples(forecast, ax=next(axes))
    plot.calibration(blend, new, ax=next(axes))
    plot.data(blend, ax=next(axes))
    plot.residuals(blend, ax=next(axes))
    figure.savefig(io.BytesIO(), format="png")


def test_calibration_pools_the_folds(table, ax):
    result = magma.cross_validate(magma.Magma("eq"), table, 5, observed=2, **COLUMNS)
    line = plot.calibration(result, levels=[0.95], ax=ax).lines[-1]
    assert_allclose(line.get_ydata(), [result.coverage])


def test_calibration_agrees_with_evaluate(model, new, ax):
    uneven = new[:-4]
    evaluation = magma.evaluate(model, uneven, observed=2)
    plot.calibration(evaluation, ax=ax)
    plot.calibration(model, uneven, observed=2, label="again", ax=ax)
    levels, coverages = line(ax, "forecasts")
    assert_allclose(coverages[levels == 0.95], evaluation.coverage)
    assert_allclose(line(ax, "again"), [levels, coverages])
    assert legend(ax) == ["perfect calibration", "forecasts", "again"]
    assert ax.lines[1].get_color() != ax.lines[2].get_color()


def test_convergence(model, clustered, ax):
    plot.convergence(model, ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), list(enumerate(model.history_, 1)))
    assert ax.get_title().startswith(f"converged after {model.n_iter_} iteration")
    assert ax.get_ylabel() == "log-likelihood"
    assert plot.convergence(clustered, ax=ax).get_ylabel().startswith("lower bound")


@pytest.mark.parametrize(("zone", "label"), [(None, "Age"), ("Asia/Tokyo", "Age (Asia/Tokyo)")])
def test_dates(table, ax, zone, label):
    dates = pd.Timestamp("2024-03-01", tz=zone) + pd.to_timedelta(table.Age, unit="D")
    dated = table.assign(Age=dates)
    model, given = fit(dated), dated[:10].sort_values("Age")
    local = given.assign(Age=given.Age.dt.tz_localize(None))
    plot.forecast(model.predict(given.Age, given), given=local, model=model, ax=ax)
    expected = date2num(given.Age.tolist())
    assert_allclose(line(ax, "forecast")[0], expected, rtol=1e-13)
    assert_allclose(line(ax, "observed")[0], expected, rtol=1e-13)
    assert_allclose(line(ax, "mean process")[1, [0, -1]], model.mean_process(given.Age).mean[::9])
    assert ax.get_xlabel() == label


def test_durations_keep_one_unit_on_an_axis(table, ax):
    timed = table.assign(Age=pd.to_timedelta(table.Age, unit="h"))
    model = fit(timed)
    plot.mean_process(model, ax=ax)
    plot.forecast(model.predict(pd.to_timedelta([6, 30], unit="min")), ax=ax)
    assert ax.get_xlabel() == "Age (hours)"
    assert_allclose(line(ax, "forecast")[0], [0.1, 0.5])
    assert_allclose(line(ax, "mean process")[0, -1], table.Age.max())


def test_dollars_are_not_formulas(table, ax):
    named = table.rename(columns={"Weight": "$_$"}).assign(Child=table.Child.map("${}^$".format))
    model = fit(named, output_col="$_$")
    plot.data(named[:20], **(COLUMNS | {"output_col": "$_$"}), ax=ax)
    plot.forecast(model.predict(AGES, named[:3]), ax=ax)
    assert (ax.get_ylabel(), ax.get_title()) == (r"\$_\$", r"Child \$0^\$")


def test_misuse_is_explained(model, planar, new, table, ax):
    forecast = model.predict(AGES, new)
    solid = table.assign(A=1.0, B=2.0)
    for message, call in {
        "no individual 5": lambda: plot.forecast(forecast, id=5, ax=ax),
        "has no IDs": lambda: plot.forecast(model.predict(AGES), id=5, ax=ax),
        "expected a Forecast": lambda: plot.forecast(forecast.to_frame(), ax=ax),
        "needs two inputs": lambda: plot.surface(forecast, ax=ax),
        "'mean' or 'std'": lambda: plot.surface(forecast, value="var", ax=ax),
        "over one input": lambda: plot.samples(planar.predict([[1, 2]]), ax=ax),
        "positive integer": lambda: plot.samples(forecast, 0, ax=ax),
        "use plot.mean_process": lambda: plot.clusters(model, ax=ax),
        "needs a MagmaClust": lambda: plot.mean_process(model, cluster=1, ax=ax),
        "a model and a table": lambda: plot.calibration(model, ax=ax),
        "one or two inputs": lambda: plot.data(fit(solid, input_col=["Age", "A", "B"]), ax=ax),
        "not been fitted": lambda: plot.data(magma.Magma(), ax=ax),
    }.items():
        with pytest.raises((ValueError, TypeError), match=re.escape(message)):
            call()


def test_a_new_figure_leaves_the_settings_alone(model):
    from matplotlib import pyplot

    before = dict(matplotlib.rcParams)
    first, second = plot.mean_process(model), plot.data(model)
    pyplot.close("all")
    assert first.figure is not second.figure
    assert dict(matplotlib.rcParams) == before


def test_a_missing_matplotlib_names_the_extra(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=re.escape("magma-gp[plot]")):
        plot.convergence(model)


def test_matplotlib_is_imported_late_and_pyplot_only_for_a_new_figure():
    script = """
import sys
import magma.plot
assert "matplotlib" not in sys.modules
from matplotlib.figure import Figure
magma.plot.data({"ID": [1], "Input": [2], "Output": [3]}, ax=Figure().add_subplot())
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_long_labels_fit_their_panels_and_hold_no_escapes(table):
    name = "\x1b[1mWeight at the morning visit, without shoes, " * 3 + "in kilograms"
    table = table.rename(columns={"Weight": name}).assign(
        Child=table["Child"].map(("W" * 90 + "{}").format)
    )
    forecast = fit(table, output_col=name).predict(AGES, table)
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for ax in figure.subplots(1, 2):
        plot.forecast(forecast, id="W" * 90 + "3", ax=ax)
    figure.draw_without_rendering()
    assert ax.title.get_window_extent().width < ax.bbox.width
    assert ax.yaxis.label.get_window_extent().height < ax.bbox.height
    assert ax.get_title().endswith("W3")
    assert ax.get_ylabel().startswith("\\x1b[1mWeight")


def test_times_are_shown_as_they_came_in(ax):
    laps = {"ID": [1, 1], "Input": ["0:30.5", "2:10.0"], "Output": ["21:05", "23:10"]}
    plot.data(laps, ax=ax).figure.draw_without_rendering()
    assert {"21:30", "22:00"} < {label.get_text() for label in ax.get_yticklabels()}
    assert {"1:00", "1:30"} < {label.get_text() for label in ax.get_xticklabels()}


def curve_named(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


def test_groups_and_their_difference(table):
    trial = table.assign(Arm=np.where(table["Child"] % 2, "drug", "placebo"))
    model = magma.Magma("eq").fit(trial, **COLUMNS, group_col="Arm")
    ax = plot.mean_process(model, AGES, ax=Figure().subplots())
    for arm in ("drug", "placebo"):
        assert_allclose(curve_named(ax, f"Arm {arm}")[1], model.mean_process(AGES, arm).mean)
    ax = plot.difference(model, "drug", "placebo", AGES, ax=Figure().subplots())
    gap = model.difference(AGES, "drug", "placebo")
    assert_allclose(curve_named(ax, "drug − placebo")[1], gap.mean)
    assert_allclose(
        curve_named(plot.forecast(gap, ax=Figure().subplots()), "forecast")[1], gap.mean
    )
    many = magma.Magma("eq").fit(table.assign(Arm=table["Child"]), **COLUMNS, group_col="Arm")
    assert len(curve_named(plot.mean_process(many, ax=Figure().subplots()), "common to 12 groups"))


def test_binary_outputs_are_drawn_as_probabilities(table):
    table = table.assign(Weight=np.where(table["Weight"] > 20, "over", "normal"))
    model = magma.Magma("eq", likelihood="bernoulli").fit(table, **COLUMNS)
    given = table[table["Child"] == 1]
    ax = plot.forecast(model.predict(AGES, given), given=given, model=model, ax=Figure().subplots())
    assert ax.get_ylabel() == "probability that Weight is over"
    assert set(curve_named(ax, "observed")[1]) == {0, 1}
    lower, upper = model.predict(AGES, given, include_noise=False).interval()
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [lower.min(), upper.max()])
    for source in (model, table):
        ax = plot.data(source, **COLUMNS, ax=Figure().subplots())
        assert [label.get_text() for label in ax.get_yticklabels()] == ["normal", "over"]
    for draw in (plot.mean_process, plot.residuals, plot.spread):
        assert draw(model, ax=Figure().subplots()).lines
    assert plot.calibration(model, table, ax=Figure().subplots()).lines


def test_counts_are_drawn_for_a_unit_of_exposure(table):
    table = table.assign(Weight=10 * table["Weight"].round(), Days=10)
    model = magma.Magma("eq", likelihood="poisson").fit(table, **COLUMNS, exposure_col="Days")
    ax = plot.mean_process(model, ax=Figure().subplots())
    assert ax.get_ylabel() == "Weight per unit of Days"
    assert ax.get_ylim()[1] < 30


@pytest.mark.parametrize(
    ("likelihood", "role"), [("poisson", "exposure_col"), ("binomial", "trials_col")]
)
def test_a_forecast_of_counts_and_its_points_share_that_unit(table, likelihood, role):
    days = np.resize([10, 40, 100], len(table))
    table = table.assign(Weight=(days * table["Weight"] / 40).round(), Days=days)
    model = magma.Magma("eq", likelihood=likelihood).fit(table, **COLUMNS, **{role: "Days"})
    own = table[table["Child"] == 1].sort_values("Age")
    forecast = model.predict(pd.concat([own, table[:3]]))
    ax = plot.forecast(forecast, model=model, id=1, ax=Figure().subplots())
    assert ax.get_ylabel() == "Weight per unit of Days"
    assert_allclose(line(ax, "observed")[1], own["Weight"] / own["Days"])
    assert_allclose(line(ax, "forecast")[1], forecast.select(1).mean / own["Days"])
    assert_allclose(band(ax), forecast.select(1).interval() / own["Days"].to_numpy())
    assert "mean process" in legend(ax)
    for draw in (plot.samples(forecast, given=own, id=1, ax=ax), plot.centiles(model, id=1, ax=ax)):
        assert max(each.get_ydata().max(initial=0) for each in draw.lines[5:]) < 2


def test_a_band_may_be_simultaneous_and_a_slope_has_its_own_units(model, new, ax):
    slope = model.predict(AGES, new[:5], include_noise=False).slope()
    plot.forecast(slope, simultaneous=True, ax=ax)
    assert_allclose(band(ax), slope.interval(simultaneous=True))
    assert (ax.get_ylabel(), legend(ax)[1]) == ("slope of Weight", "95% simultaneous band")
    with pytest.raises(ValueError, match="leave out model="):
        plot.forecast(slope, model=model, ax=ax)


@pytest.fixture(scope="module")
def grouped(table):
    table = table.assign(Sex=np.where(table.Child % 2, "boy", "girl"), Size=table.Child // 2)
    return magma.Magma("eq").fit(table, **COLUMNS, group_col="Sex", covariate_cols="Size")


def test_centiles_are_those_of_the_individuals_group_and_covariates(grouped, table, ax):
    plot.centiles(grouped, AGES, id=3, ax=ax)
    population = grouped.predict(pd.DataFrame({"Age": AGES, "Sex": "boy", "Size": 1}))
    expected = population.quantile([0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])
    assert_allclose([each.get_ydata() for each in ax.lines[:7]], expected)
    assert_allclose(line(ax, "Child 3"), points(table[table.Child == 3]))
    assert legend(ax) == ["centiles of Sex boy", "Child 3"]
    assert " ".join(text.get_text() for text in ax.texts) == "3rd 10th 25th 50th 75th 90th 97th"


def test_centiles_of_every_kind_of_model_and_individual(model, clustered, grouped, planar, new):
    def drawn(*arguments, **options):
        return plot.centiles(*arguments, **options, ax=Figure().subplots())

    assert legend(drawn(grouped)) == ["centiles of Sex boy", "centiles of Sex girl"]
    assert legend(drawn(model, given=new, id=101, show_data=True))[1] == "Child 101"
    assert legend(drawn(model, given=new[:4].drop(columns="Child")))[1] == "observed"
    median = line(drawn(clustered, AGES), "centiles")[1]
    assert_allclose(median, clustered.predict(AGES).quantile(0.5))
    for message, call in {
        "say which": lambda: drawn(model, given=new),
        "no individual 77 in the training": lambda: drawn(model, id=77),
        "no group 'cat'": lambda: drawn(grouped, group="cat"),
        "between 0 and 100": lambda: drawn(model, centiles=[0, 50]),
        "one input": lambda: drawn(planar),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_legends_and_labels_stay_off_the_data_and_off_each_other(model, grouped, new, layout):
    figure = Figure(figsize=(10, 4.5), layout=layout)
    left, right = figure.subplots(1, 2)
    plot.forecast(model.predict(AGES, new[:5]), given=new[:5], model=model, ax=left)
    plot.centiles(grouped, centiles=[48, 49, 50, 51], ax=right)
    figure.draw_without_rendering()
    parts = [left, right, left.get_legend(), right.get_legend()]
    parts += [left.xaxis.label, right.xaxis.label]
    boxes = [part.get_window_extent() for part in parts]
    boxes += map(Text.get_window_extent, right.texts)  # without the lines that lead to them
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
