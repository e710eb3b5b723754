"""Fast, exact multi-task Gaussian processes with a common mean process (MAGMA).

>>> model = magma.Magma().fit(train, id_col="ID", input_col="Age", output_col="Performance")
>>> model.predict([17, 18, 19], given=new_swimmers).to_frame()
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._config import __version__, get_config, show_config  # first: it explains a missing core

# isort: split
from . import kernels
from ._data.schema import tidy_table
from ._errors import DataError, DataWarning
from ._estimators.clust import MagmaClust
from ._estimators.estimator import ApproximationWarning, ConvergenceWarning, NotFittedError
from ._estimators.forecast import Forecast
from ._estimators.magma import Magma
from ._evaluate import Evaluation, evaluate

if TYPE_CHECKING:
    from . import baselines, plot
    from ._estimators.loading import load
    from ._io.read import read_table
    from ._io.write import write_table
    from ._simulate import simulate

# Imported on first use, so that `import magma` costs little more than SciPy's linear algebra.
_LAZY = {
    "baselines": ".baselines",
    "plot": ".plot",
    "load": "._estimators.loading",
    "read_table": "._io.read",
    "write_table": "._io.write",
    "simulate": "._simulate",
}

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Evaluation",
    "Forecast",
    "Magma",
    "MagmaClust",
    "NotFittedError",
    "__version__",
    "baselines",
    "evaluate",
    "get_config",
    "kernels",
    "load",
    "plot",
    "read_table",
    "show_config",
    "simulate",
    "tidy_table",
    "write_table",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'magma' has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name], __name__)
    return module if _LAZY[name] == f".{name}" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
