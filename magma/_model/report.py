"""How a fit went."""

from dataclasses import dataclass, field
from enum import Enum


class Stop(Enum):
    """Why the EM loop stopped. Saved models hold these values."""

    CONVERGED = "converged"
    MAX_ITER = "reached max_iter"
    NO_ASCENT = "no step raised the objective"
    UNFACTORABLE = "the next covariance could not be factored"


@dataclass(frozen=True)
class Report:
    """The tables are lists of rows, as plain values."""

    history: list[float]
    stop: Stop
    # The form, the individuals scored, and how far behind the best on them it was.
    kernels: list[tuple[str, int, float]]
    transforms: list[tuple[str, float]]  # name, penalised log-likelihood
    clusters: list[tuple[int, float, float]]  # number, bound, penalised bound
    # For each covariance that was learned: ν, the noise variance, and the held-out gain.
    covariances: list[tuple[float, float, float]] = field(default_factory=list)
