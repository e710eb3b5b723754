"""Fitting and forecasting tables that are too large for one process, on Dask.

The work runs on Dask's active scheduler. Without a `distributed.Client` that is this machine, a
few partitions at a time, with the rest on disk.
"""

from .._errors import import_extra

import_extra("dask.dataframe", "dask", "magma.distributed")

from ._fit import fit  # noqa: E402
from ._predict import predict  # noqa: E402

__all__ = ["fit", "predict"]
