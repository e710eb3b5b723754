"""Random draws of several outputs together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._data.ragged import Floats, Ints, stable_order
from .._model.limits import check_covariance
from .._passes.workers import Workers
from .distribution import Blend
from .joint import JointRequest, OneOutput
from .mean_process import MeanRequest
from .student import student_multipliers


class _Randomness(NamedTuple):
    """What all the outputs share in one draw. Each then keeps its own distribution, even where
    their members and their scales have different probabilities."""

    normal: Floats  # (P, T, n)
    for_member: Floats  # (M, n): uniform, as are the next two
    for_component: Floats
    for_tails: Floats


def sample_jointly(
    blends: list[Blend], n: int, random: np.random.Generator, workers: Workers
) -> Floats:
    """(P, T, n), for the forecasts of all the outputs of one model."""
    owners = blends[0].members[0].owners
    n_members = blends[0].members[0].probabilities.shape[1]
    normal = random.standard_normal((len(blends), len(owners), n))
    shared = _Randomness(normal, *random.random((3, n_members, n)))
    draws = np.empty_like(normal)
    requests = {id(each.request): each.request for each in _sources(blends)}
    for request in requests.values():
        _draw(request, blends, shared, draws, workers)
    return draws


def _sources(blends: list[Blend]) -> list[OneOutput]:
    sources = [member.source for blend in blends for member in blend.members]
    return [source for source in sources if isinstance(source, OneOutput)]


def _draw(
    request: JointRequest, blends: list[Blend], shared: _Randomness, draws: Floats, workers: Workers
) -> None:
    """Fill in the draws that fall to one joint model."""
    owners = blends[0].members[0].owners
    n_outputs, _, n = draws.shape
    own_rows = np.split(stable_order(owners), np.bincount(owners).cumsum()[:-1])
    # Each output's members that come from this model, with the draws (M, n) that fall to them.
    served = []
    for output, blend in enumerate(blends):
        chosen = _inverted(np.array(blend.weights), shared.for_member)
        for place, member in enumerate(blend.members):
            if isinstance(member.source, OneOutput) and member.source.request is request:
                served.append((output, member, chosen == place))

    everyone = np.arange(len(own_rows))
    for individual, found in request.covariances(everyone, list(range(n_outputs)), workers):
        rows = own_rows[individual]
        normal = shared.normal[:, rows].reshape(-1, n)
        roots: dict[int, Floats] = {}
        for output, member, is_chosen in served:
            chosen = _inverted(
                member.probabilities[:, individual], shared.for_component[individual]
            )
            block = slice(output * len(rows), (output + 1) * len(rows))
            for place, component in enumerate(request.components_of(output)):
                columns = np.flatnonzero(is_chosen[individual] & (chosen == place))
                if len(columns) == 0:
                    continue
                mean, _, covariance = found[component]
                if component not in roots:
                    assert covariance is not None
                    roots[component] = _square_root(covariance)
                deviations = roots[component][block] @ normal[:, columns]
                if (df := member.marginals.df) is not None:
                    uniform = 1 - shared.for_tails[individual, columns]
                    deviations *= student_multipliers(uniform[None], df[rows, None])
                values = member.transform.inverse(mean[block, None] + deviations)
                draws[output, rows[:, None], columns] = values


def _inverted(probabilities: Floats, uniform: Floats) -> Ints:
    """Draws of a place among some probabilities."""
    ends = probabilities.cumsum()
    return np.minimum(ends.searchsorted(uniform * ends[-1], side="right"), len(ends) - 1)


def _square_root(covariance: Floats) -> Floats:
    """From the symmetric root of the correlations, so that like covariances give like draws."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    return spread[:, None] * (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


def sample_curves(
    blends: list[Blend], n: int, random: np.random.Generator, workers: Workers
) -> Floats:
    """(P, T, n), for the outputs' mean curves. Their features g weigh the same white noise."""
    rows = np.arange(len(blends[0].members[0].owners))
    check_covariance(len(rows))
    for_member, for_tails = random.random((2, n))
    seed = random.integers(2**63)
    draws = np.empty((len(blends), len(rows), n))
    for own, blend in zip(draws, blends, strict=True):
        chosen = _inverted(np.array(blend.weights), for_member)
        for place, member in enumerate(blend.members):
            assert isinstance(member.source, MeanRequest)
            here = member.source.at(rows)
            _, g = here.features()
            deviations = g @ np.random.default_rng(seed).standard_normal((g.shape[1], n))
            values, vectors = np.linalg.eigh(here.unexplained(here) + np.zeros((len(g), len(g))))
            root = vectors * np.sqrt(np.maximum(values, 0))
            deviations += root @ random.standard_normal(deviations.shape)
            # Far beyond the data, a curve's variance may have been limited.
            deviations *= np.sqrt(member.mixture.variances[0] / here.variance().clip(1e-300))[
                :, None
            ]
            if (df := member.marginals.df) is not None:
                deviations *= student_multipliers(1 - for_tails[None], df[:, None])
            curves = member.transform.inverse(member.mixture.means.T + deviations)
            np.copyto(own, curves, where=chosen == place)
    return draws
