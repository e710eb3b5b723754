"""The reference data sets, which belong to others and live outside the project."""

import os
from pathlib import Path

import pandas as pd
import pytest

SWIMMER_COLUMNS = {"id_col": "ID", "input_col": "Age", "output_col": "Performance"}


def reference_path(name):
    folder = Path(os.environ.get("MAGMA_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not (folder / name).exists():
        reason = f"{name} is not in {folder}: set MAGMA_DATA to the reference data's folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder / name


def reference_table(name):
    return pd.read_csv(reference_path(name))
