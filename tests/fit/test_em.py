"""The EM loop: its objective at each iterate, and the reason that it gives for stopping."""

from dataclasses import replace

import numpy as np
import pytest
from dense import Dense, cluster_bound
from engine import start_on
from scipy.optimize import minimize
from shapes import study
from tables import curves

import magma
from magma._effects.clusters import Clusters
from magma._effects.own_parameters import OwnParameters
from magma._fit import m_step, mean_parameters
from magma._fit.e_step import e_step
from magma._fit.em import Fit, em
from magma._model.population import Population
from magma.kernels import EQ, Matern32

TABLE = curves(14, (5, 10)).assign(Output=lambda t: t["Output"] + 2.5 * (t["ID"] % 2))


def dense_objective(state):
    passes, parameters, space = state.passes, state.parameters, state.parameters.space
    own = parameters.on(passes.panel)
    theta = np.tile(parameters.theta, (len(passes), 1)) if own.theta is None else own.theta
    theta = passes.by_id(theta)
    mean_kernel = parameters.mean_space.kernel(parameters.mean_theta[0])
    dense = Dense(lambda i: (space.kernel(theta[i]), space.noise(theta[i])), mean_kernel, 21.0)
    if own.memberships is None:
        value = dense.log_likelihood(TABLE)
    else:
        tau = passes.by_id(own.memberships)
        value = cluster_bound(dense, [mean_kernel] * 2, TABLE, tau, tau.mean(axis=0))[0]
    if own.theta is not None:
        value -= 0.5 * np.sum(theta**2) / 0.3
    return value


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize("individual", [False, True])
def test_the_dense_objective_rises_at_each_iterate(individual, clusters):
    passes, parameters = start_on(TABLE, Matern32(), EQ(), prior_mean=21, max_iter=200)
    if clusters:
        tau = np.random.default_rng(0).dirichlet([1, 1], 14)
        parameters = parameters.with_effect(Clusters(tau))
    if individual:
        own = OwnParameters(Population(np.zeros(3), 0.3 * np.eye(3)), np.zeros((14, 3)))
        parameters = replace(parameters, theta=np.zeros(0)).with_effect(own)
    states = [e_step(passes, parameters)]
    fit = em(Fit.at(states[0]), more=1)
    while fit.state is not states[-1]:
        states.append(fit.state)
        fit = em(fit, more=1)
    expected = [dense_objective(state) for state in states]
    np.testing.assert_allclose(fit.history, expected, atol=1e-6)
    assert len(expected) > 3
    assert (np.diff(expected) > 0).all()
    assert fit.stop.value == "converged"


def test_the_mean_parameters_are_maximised_without_a_pass():
    passes, parameters = start_on(TABLE, Matern32(), Matern32(), prior_mean=21, tol=1e-7)
    first = e_step(passes, parameters)
    found = mean_parameters.with_best_mean(mean_parameters.with_best_mean(first))

    def loss(theta):
        return -dense_objective(
            replace(first, parameters=replace(parameters, mean_theta=theta[None]))
        )

    assert found.pooled is first.pooled
    assert found.objective > first.objective + 0.1
    assert found.objective == pytest.approx(-minimize(loss, np.zeros(2)).fun, abs=1e-4)


def test_a_step_that_gains_less_than_it_promised_is_not_convergence():
    """Here the noise heads for zero, and one step on the way gains 0.02 where 1.3 is to come."""
    assert magma.Magma("matern12").fit(study(66)).log_likelihood_ > -3234.1


def test_the_history_is_that_of_the_last_run():
    model = magma.Magma(EQ()).fit(TABLE)
    assert model.history_[-1] == model.log_likelihood_
    assert model.log_likelihood_ == pytest.approx(
        Dense.like(model, TABLE["Output"]).log_likelihood(TABLE)
    )
    assert (len(model.history_), model.converged_) == (model.n_iter_, True)


def test_reaching_max_iter_warns():
    with pytest.warns(magma.ConvergenceWarning, match="max_iter=1") as caught:
        model = magma.Magma(EQ(), max_iter=1, tol=1e-9).fit(curves())
    assert (model.converged_, model.n_iter_, caught[0].filename) == (False, 1, __file__)


@pytest.mark.parametrize("kind", [magma.Magma, magma.MagmaClust])
@pytest.mark.parametrize("hyperparameters", ["common", "individual"])
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda state: None, "could not be factored"),
        (lambda state: replace(state, objective=-1e9), "no step raised the objective"),
    ],
)
def test_a_loop_that_cannot_go_on_says_why(
    monkeypatch, tmp_path, kind, hyperparameters, spoil, reason
):
    for module in (m_step, mean_parameters):
        monkeypatch.setattr(module, "try_e_step", lambda *arguments: spoil(e_step(*arguments)))
    with pytest.warns(magma.ConvergenceWarning, match=reason):
        model = kind(kernel=EQ(), hyperparameters=hyperparameters, tol=1e-9).fit(TABLE)
    model.save(tmp_path / "model")
    assert not model.converged_
    assert reason in magma.load(tmp_path / "model").summary()
