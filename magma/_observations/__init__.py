"""The kinds of output, one to a module. Each is an `Observation` of `magma._model.observation`."""

from .._data.design import Design
from .._model.observation import Observation
from .binomial import Bernoulli, Binomial
from .censored import Censored
from .counts import NegativeBinomial, Poisson
from .gaussian import Gaussian
from .student import Student

#: By the name that `likelihood=` takes.
KINDS: dict[str, type[Observation]] = {
    kind.name: kind for kind in (Gaussian, Student, Bernoulli, Binomial, Poisson, NegativeBinomial)
}


def observation_for(likelihood: str, design: Design) -> Observation:
    """At the start of a fit to a table with these columns."""
    if likelihood == Binomial.name and design.trials_col is None:
        raise ValueError(
            "likelihood='binomial' needs trials_col, the column with each row's number of trials. "
            "For one trial in every row, use likelihood='bernoulli'"
        )
    if likelihood == Gaussian.name and design.censored_col is not None:
        return Censored()
    return KINDS[likelihood]()
