"""Finding the compiled core, and saying how it runs."""

import importlib.util
import os
import platform

# Loading the core loads SciPy, so here it is only looked for.
if importlib.util.find_spec("._core", __package__) is None:
    raise ImportError(
        f"magma was imported from {os.path.dirname(__file__)}, which has no compiled core. If that "
        "is a source checkout, it hides the installed package: run Python from another folder, or "
        "run `make install` there and use its .venv."
    )

if os.environ.get("MAGMA_ISA"):
    from . import _core

    try:
        _core.set_isa(os.environ["MAGMA_ISA"].lower())
    except ValueError as error:
        raise ImportError(f"MAGMA_ISA cannot be used: {error}") from None

__version__ = "0.2.0"


def get_config() -> dict[str, str]:
    """The facts that `show_config` prints.

    Returns
    -------
    dict of str
        The versions, the instruction set, and the number of threads that the process may use.

    Examples
    --------
    >>> import magma
    >>> magma.get_config()["magma"] == magma.__version__
    True
    """
    import numpy
    import scipy
    from threadpoolctl import threadpool_info

    from . import _core
    from ._model.machine import available_threads

    libraries = (info for info in threadpool_info() if info["user_api"] == "blas")
    return {
        "magma": __version__,
        "instruction set": _core.get_isa(),
        "threads": str(available_threads()),
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
        "blas": ", ".join(sorted({f"{b['internal_api']} {b['version']}" for b in libraries})),
    }


def show_config() -> None:
    """Print the versions, and the instruction set in use. MAGMA_ISA forces another.

    Examples
    --------
    >>> import magma
    >>> magma.show_config()  # doctest: +ELLIPSIS
    magma: ...
    instruction set: ...
    """
    for name, value in get_config().items():
        print(f"{name}: {value}")
