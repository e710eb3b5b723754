"""A plain many-start search, against which the default search is judged."""

import numpy as np
from tables import input_names

import magma
from magma._data.schema import Schema
from magma._inference.em import climb
from magma._inference.problem import Point, Problem
from magma._inference.scales import InputScales
from magma._inference.selection import Task
from magma._inference.transforms import Transform
from magma._inference.workers import Workers


def problem_of(table, *kernels, **settings):
    schema, panel = Schema.named("ID", input_names(table), "Output").learn(table)
    options = magma.Magma(*kernels, **settings)._options(schema, panel)
    task = Task(panel, InputScales.of(panel, True), Transform(), options, Workers(1), float)
    return Problem(task.stages[-1], task.family(options.kernel))


def many_runs(model, table, n_starts):
    """Climbs from random starts that range well beyond those of the default search."""
    problem = problem_of(table, model.kernel_, model.mean_kernel, max_iter=80)
    random = np.random.default_rng(0)

    def draw(family):
        theta = family.draw(random.random(family.size))
        wider = {"variance": (-5, 3), "noise": (-4, 1), "lengthscale": (-1.5, 1.5)}
        return family.clip(theta + [random.uniform(*wider.get(r, (0, 0))) for r in family.roles])

    def too_slow(state, promise):
        return len(state.pooled.basis.nodes) > 400

    mean = problem.mean_family
    shortest = np.where(mean.roles == "lengthscale", mean.default - np.log(16), -np.inf)
    with Workers(1):
        for _ in range(n_starts):
            start = Point(draw(problem.family), np.maximum(draw(mean), shortest)[None])
            state = problem.attempt(start)
            if state is not None:
                yield climb(problem, state, tol=3e-3, hopeless=too_slow)


def best_of_many_starts(model, table, n_starts):
    return max(run.objective for run in many_runs(model, table, n_starts))
