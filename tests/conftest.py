import os

import pytest

from magma import _core

# In a subprocess, the checkout must not hide an installed package.
os.environ["PYTHONSAFEPATH"] = "1"


@pytest.fixture(params=_core.available_isas())
def isa(request):
    """Each instruction set that this machine has, and the LAPACK path."""
    before = _core.get_isa()
    _core.set_isa(request.param)
    yield request.param
    _core.set_isa(before)
