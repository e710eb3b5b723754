"""Fast, exact multi-task Gaussian processes with a common mean process (MAGMA).

>>> import magma
>>> table = magma.simulate(10, 8).data
>>> model = magma.Magma("eq").fit(table[table["ID"] > 1])
>>> list(model.predict([8, 9, 10], given=table[:5]).to_frame())
['ID', 'Input', 'mean', 'std', 'lower', 'upper']
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._config import __version__, get_config, show_config
from ._errors import ApproximationWarning, DataError, DataWarning

if TYPE_CHECKING:
    from . import baselines, kernels, plot
    from . import distributed as distributed
    from ._data.tidy import tidy_table
    from ._estimators.auto import AutoMagma
    from ._estimators.clust import MagmaClust
    from ._estimators.diagnostics import ConvergenceWarning
    from ._estimators.evaluation import Evaluation, evaluate
    from ._estimators.fitted_state import NotFittedError
    from ._estimators.forecast import Forecast
    from ._estimators.forecasts import Forecasts
    from ._estimators.loading import load
    from ._estimators.magma import Magma
    from ._estimators.principal_components import PrincipalComponents
    from ._estimators.validation import backtest, cross_validate
    from ._io.read import read_table
    from ._io.write import write_table
    from ._simulate import simulate

# Imported on first use, so that `magma --help` does not wait for SciPy.
_LAZY = {
    "AutoMagma": "._estimators.auto",
    "ConvergenceWarning": "._estimators.diagnostics",
    "Evaluation": "._estimators.evaluation",
    "Forecast": "._estimators.forecast",
    "Forecasts": "._estimators.forecasts",
    "Magma": "._estimators.magma",
    "MagmaClust": "._estimators.clust",
    "NotFittedError": "._estimators.fitted_state",
    "PrincipalComponents": "._estimators.principal_components",
    "backtest": "._estimators.validation",
    "baselines": ".baselines",
    "cross_validate": "._estimators.validation",
    "distributed": ".distributed",  # not in __all__, since it needs Dask
    "evaluate": "._estimators.evaluation",
    "kernels": ".kernels",
    "load": "._estimators.loading",
    "plot": ".plot",
    "read_table": "._io.read",
    "simulate": "._simulate",
    "tidy_table": "._data.tidy",
    "write_table": "._io.write",
}

__all__ = [
    "ApproximationWarning",
    "AutoMagma",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Evaluation",
    "Forecast",
    "Forecasts",
    "Magma",
    "MagmaClust",
    "NotFittedError",
    "PrincipalComponents",
    "__version__",
    "backtest",
    "baselines",
    "cross_validate",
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
    globals()[name] = module if _LAZY[name] == f".{name}" else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
