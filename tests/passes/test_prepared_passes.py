"""The passes that keep work between calls, against the general ones and the dense Gaussian."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense import Dense, assert_equals_dense
from engine import start_on
from tables import adaptive_kernel, curves, every_case

import magma
from magma import _core
from magma._effects.scales import Scales
from magma._fit.e_step import e_step
from magma._model.posteriors import hyper_posteriors
from magma._passes import bases
from magma._passes.bases import Chebyshev, Pieces
from magma._passes.coarse import pool_on_knots
from magma._passes.nodes import NodeChooser
from magma._passes.subsample import summary
from magma._search.population import with_scales
from magma._search.scan_limits import CLEAR_CHANGE
from magma._search.scan_sums import Sums
from magma.kernels import EQ, Constant, Linear, Matern12, Matern32


def on_visits(n_individuals, visits, seed=0, n_patterns=6):
    """Half of the individuals come to every visit, and the others miss some in a few ways."""
    random = np.random.default_rng(seed)
    attended = random.random((n_patterns, len(visits))) < 0.6
    attended[:, 0] = attended[0] = True
    patterns = random.integers(n_patterns, size=n_individuals) * (np.arange(n_individuals) % 2)
    owners, places = attended[patterns].nonzero()
    t = np.asarray(visits)[places]
    y = np.sin(t) + random.normal(size=n_individuals)[owners] + 0.4 * random.normal(size=len(t))
    return pd.DataFrame({"ID": owners, "Input": t, "Output": y})


def general(passes):
    """The same passes, with nothing kept between calls."""
    copy = replace(passes)
    vars(copy).update(_patterns=None, _factors=None)
    return copy


def assert_same_passes(passes, parameters):
    plain = general(passes)
    state, expected = e_step(passes, parameters), e_step(plain, parameters)
    assert state.objective == pytest.approx(expected.objective, abs=1e-7)
    found, wanted = (each.pooled.statistics[0].gram for each in (state, expected))
    np.testing.assert_allclose(found, wanted, atol=1e-8 * np.abs(wanted).max())
    for mean in (state.mean, state.mean_alone):
        alphas = np.zeros((2, passes.n_stored_rows))
        found = passes.score(parameters, mean, summed=True, alpha=alphas[0])
        wanted = plain.score(parameters, mean, summed=True, alpha=alphas[1])
        for name in ("by_cluster", "squares", "gradient", "curvature"):
            np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), 1e-7, 1e-7)
        np.testing.assert_allclose(*alphas, atol=1e-8)
        first_order = passes.score(parameters, mean, summed=True, order=1)
        np.testing.assert_allclose(first_order.gradient, wanted.gradient, 1e-7, 1e-7)
    return state


LAYOUTS = {
    "few visits": (60, np.linspace(0, 10, 7), 6),
    "replicates": (25, [0.0, 1, 1, 1, 4, 7, 7, 10], 6),
    "every pattern its own": (45, np.linspace(0, 10, 23), 40),
    "long, and few patterns": (7, np.linspace(0, 10, 90), 2),
    "a summary": (400, np.linspace(0, 10, 5), 3),
    "one individual": (1, np.linspace(0, 10, 9), 1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["eq", "sum", "adaptive"])
def test_patterns_equal_the_general_passes(isa, layout, kind):
    n_individuals, visits, n_patterns = LAYOUTS[layout]
    kernel = {
        "eq": EQ(2, 1.5),
        "sum": Matern12(1, 3) + Constant(1) + Linear(0.1, 4.0),
        "adaptive": adaptive_kernel(np.random.default_rng(1), 1),
    }[kind]
    table = on_visits(n_individuals, visits, n_patterns=n_patterns)
    passes, start = start_on(table, kernel, EQ(9, 4), noise_variance=0.2)
    passes = summary(passes)
    if kind == "eq" or layout != "long, and few patterns":
        assert passes._patterns_for(passes.panel, start.space, e_step(passes, start).pooled.basis)
    state = assert_same_passes(passes, start)

    thetas = start.theta + np.random.default_rng(0).normal(0, 0.2, (3, start.space.size))
    totals = (each.totals_at(start, state.mean, thetas, 2) for each in (passes, general(passes)))
    for found, wanted in zip(*totals, strict=True):
        np.testing.assert_allclose(found, wanted, 1e-7, 1e-7)
    assert_same_passes(passes, start)  # The kept factors are now of another θ.


def test_patterns_with_scales(isa):
    passes, start = start_on(on_visits(50, np.linspace(0, 10, 9)), Matern32(2, 3), EQ(9, 4))
    parameters = with_scales(e_step(passes, start), Scales()).parameters
    assert np.ptp(parameters.on(passes.panel).scale) > 0.5
    assert_same_passes(passes, parameters)


def test_a_pattern_that_cannot_be_factored_is_named():
    table = on_visits(8, np.linspace(0, 10, 5), n_patterns=1).assign(ID=lambda t: t["ID"] + 100)
    passes, start = start_on(table, EQ(2, 1.5), EQ(9, 4))
    state = e_step(passes, start)
    spoilt = start.with_theta(start.theta * np.nan)
    with pytest.raises(_core.FactorError, match="100"):
        passes.pool(spoilt, state.pooled.basis)
    assert (passes.score(spoilt, state.mean, summed=True).objective == -np.inf).all()
    assert e_step(passes, start).objective == state.objective


def test_patterns_that_do_not_match_the_panel_are_refused():
    passes, _ = start_on(on_visits(9, np.linspace(0, 10, 5)), EQ(2, 1.5), EQ(9, 4))
    panel = passes.panel
    places, first_rows = _core.label_equal(panel.x, 5)
    grid, alone = panel.x[first_rows], np.arange(10)
    for arguments, message in [
        ((grid[:2], places, alone), "off the grid"),
        ((grid, places, alone[:-1]), "do not match"),
        ((grid, places, np.array([0, 9])), "differ in length"),
    ]:
        with pytest.raises(ValueError, match=message):
            _core.Patterns(panel, *arguments)


@pytest.mark.parametrize("mean_kernel", [EQ(9, 4), Matern12(9, 4)], ids=["features", "scattered"])
def test_kept_factors_change_nothing(isa, mean_kernel):
    table = pd.concat(
        [curves(30, (1, 19), grid=None), curves(2, (140, 150), grid=None, first_id=50)]
    )
    passes, start = start_on(table, EQ(2, 1.5) + Constant(1), mean_kernel)
    assert passes._patterns is None
    moved = start.with_theta(start.theta + 0.3)
    state = assert_same_passes(passes, start)
    assert len(passes._factors) > 0
    found, wanted = (each.totals(moved, state.mean, 2) for each in (passes, general(passes)))
    np.testing.assert_array_equal(found.gradient, wanted.gradient)
    assert_same_passes(passes, moved)  # It pools on what that score has left.


@pytest.mark.parametrize("lengthscale", [0.55, 0.3, 0.09])
def test_pooling_on_pieces(isa, monkeypatch, lengthscale):
    monkeypatch.setattr(bases, "_ROWS_FOR_PIECES", 0)
    # The second individuals have more rows in one piece than a queue holds.
    crowded = curves(3, (60, 60), grid=None, first_id=100).assign(Input=lambda t: 4 + t.Input / 50)
    train = pd.concat([curves(60, (1, 19), grid=None), crowded])
    kernels = EQ(2, 1.5), EQ(9, lengthscale)
    passes, start = start_on(train, *kernels, max_nodes=600)
    basis = e_step(passes, start).pooled.basis
    assert isinstance(basis.for_pooling(passes.panel, 0), Pieces)
    model = magma.Magma(*kernels, noise_variance=0.2, optimize=False, max_nodes=600).fit(train)
    assert_equals_dense(model, Dense.like(model, train["Output"]), train, *every_case())


def test_pieces_take_clusters_and_covariates(monkeypatch):
    table = curves(40, (1, 19), grid=None)
    random = np.random.default_rng(0)
    table[["Covariate", "Covariate2"]] = random.normal(size=(len(table), 2))
    passes, start = start_on(table, EQ(2, 1.5), EQ(9, 0.4))
    passes = passes.over(passes.panel.changed(memberships=random.dirichlet([1, 1, 1], 40)))
    chooser = NodeChooser(np.linspace(0, 10, 2000)[:, None], start.mean_space, 1024)
    basis = chooser.choose(start.mean_theta)
    assert isinstance(basis, Chebyshev)
    expected = passes.pool(start, basis)
    monkeypatch.setattr(bases, "_ROWS_FOR_PIECES", 0)
    # The two agree on the functions that the kernel can draw.
    functions = np.eye(len(basis.nodes) + 4)
    functions[: len(basis.nodes), : len(basis.nodes)] = EQ(1, 0.4)(basis.nodes)
    for found, wanted in zip(passes.pool(start, basis), expected, strict=True):
        assert not np.array_equal(found.gram, wanted.gram)
        np.testing.assert_allclose(
            *(functions @ each.gram @ functions for each in (found, wanted)), atol=1e-8
        )


def test_knots_keep_the_likelihood_of_a_smooth_mean_under_little_noise():
    table = curves(150, (8, 12), grid=None)
    table["Output"] = 50 * np.sin(table["Input"]) + np.random.default_rng(0).normal(
        0, 0.01, len(table)
    )
    passes, start = start_on(table, EQ(1e-4, 2), EQ(2500, 2), noise_variance=1e-4)
    state = e_step(passes, start)
    (close,) = pool_on_knots(passes, start, state.posteriors[0], spacing=0.1)
    (posterior,) = hyper_posteriors([close], start.mean_space, start.mean_theta, passes.outputs)
    assert posterior.log_likelihood == pytest.approx(state.log_likelihood, abs=CLEAR_CHANGE)
    assert pool_on_knots(passes, start, state.posteriors[0], spacing=1e-3) is None


def test_stretched_nodes_keep_the_likelihood_of_a_shorter_lengthscale():
    table = curves(400, (8, 12), grid=None)
    passes, start = start_on(table, EQ(2, 1.5), EQ(9, 3))
    state = e_step(passes, start)
    span = passes.scales.span.item()
    close = Sums.exact(state, state.pooled).stretched(passes.nodes(start.mean_space), span)
    shortest = span * 2**-close.last_octave
    assert shortest < 1
    shorter = start.with_mean_theta(np.array([[0, np.log(shortest / 3)]]))
    values = start.mean_space.values(shorter.mean_theta)
    ((height, _),) = close.best_multiples(start.mean_space, values, np.ones(1))
    assert height == pytest.approx(e_step(passes, shorter).log_likelihood, abs=CLEAR_CHANGE)
