"""The demo's data: simulated, but shaped like young swimmers' 100 m freestyle results."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .tables import Columns

COLUMNS = Columns("Swimmer", ("Age (years)",), "Time (s)")
AGES = (10.0, 20.0)
_RESULTS = 15
_FORM_YEARS = 3.0  # how long good or bad form lasts


def simulate_swimmers(count: int, seed: int) -> pd.DataFrame:
    """Swimmers numbered from 1. The young differ widely and race erratically, and as they mature
    they improve and settle. The spread falls from about 7.5 s to 3 s, and the noise to 1 s."""
    random = np.random.default_rng(seed)
    ages = np.sort(random.uniform(*AGES, (count, _RESULTS))).round(2)
    youth = np.exp(-(ages - AGES[0]) / 2.2)
    talent, immaturity = random.standard_normal((2, count, 1))
    form, luck = random.standard_normal((2, count, _RESULTS))
    memory = np.exp(-np.diff(ages) / _FORM_YEARS)
    for race, kept in enumerate(memory.T, start=1):
        form[:, race] = kept * form[:, race - 1] + np.sqrt(1 - kept**2) * form[:, race]
    when_grown = 63 + 2.7 * talent + 1.2 * form + 0.8 * luck
    times = when_grown + youth * (22 + 4 * immaturity + 4.5 * form + 2.5 * luck)
    values = (np.arange(1, count + 1).repeat(_RESULTS), ages.ravel(), times.ravel().round(2))
    return pd.DataFrame(dict(zip(COLUMNS.names, values, strict=True)))
