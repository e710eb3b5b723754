"""The demo's data: simulated, but shaped like young swimmers' 100 m freestyle results."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .. import simulate
from .tables import Columns

COLUMNS = Columns("Swimmer", ("Age (years)",), "Time (s)")
AGES = (10.0, 20.0)


def simulate_swimmers(count: int, seed: int) -> pd.DataFrame:
    """Swimmers numbered from 1, who improve quickly at first and then level off."""
    data, truth = simulate(
        count, 15, grid="continuous", variance=2.5, noise_variance=0.8, random_state=seed
    )
    years = data["Input"].to_numpy()
    form = data["Output"].to_numpy() - truth.mean_process(years)
    # A stream of its own, as the same seed would repeat the numbers that drew the curves.
    talent = np.random.default_rng([seed, 1]).normal(0, 3.5, count)[data["ID"] - 1]
    times = 62 + 24 * np.exp(-years / 2.5) + talent + form
    values = (data["ID"], (AGES[0] + years).round(2), times.round(2))
    return pd.DataFrame(dict(zip(COLUMNS.names, values, strict=True)))
