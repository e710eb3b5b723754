"""Loading the compiled core, and saying how it runs."""

import os
import platform

try:
    from . import _core
except ImportError as error:
    if "_core" not in str(error):
        raise
    raise ImportError(
        f"magma was imported from {os.path.dirname(__file__)}, which has no compiled core. If that "
        "is a source checkout, it hides the installed package: run Python from another folder, or "
        "run `make install` there and use its .venv."
    ) from error

if os.environ.get("MAGMA_ISA"):
    try:
        _core.set_isa(os.environ["MAGMA_ISA"].lower())
    except ValueError as error:
        raise ImportError(f"MAGMA_ISA cannot be used: {error}") from None

__version__ = "0.1.0"


def get_config() -> dict[str, str]:
    """The facts that `show_config` prints."""
    import numpy
    import scipy
    from threadpoolctl import threadpool_info

    from ._passes.workers import available_threads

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
    """Print the versions, and the instruction set in use. MAGMA_ISA forces another."""
    for name, value in get_config().items():
        print(f"{name}: {value}")
