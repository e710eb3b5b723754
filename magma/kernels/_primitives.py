"""The kernels of the compiled core. Their formulas are in src/lanes_kernels.h."""

from collections.abc import Sequence
from types import EllipsisType

from ._base import Kernel
from ._values import Code, Dims, Names, Value

PerDimension = float | Sequence[float | None] | None


class _Radial(Kernel):
    parameters = ("variance", "lengthscale")
    variance: float | None
    lengthscale: Value

    def __init__(
        self,
        variance: float | None = None,
        lengthscale: PerDimension = None,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        super().__init__(variance, lengthscale, dims=dims, fixed=fixed)


class EQ(_Radial):
    """The exponentiated quadratic, variance · exp(−r² / 2), where r = distance / lengthscale."""

    _code = Code.EQ


class Matern12(_Radial):
    """variance · exp(−r), where r = distance / lengthscale: continuous, but rough."""

    _code = Code.MATERN12


class Matern32(_Radial):
    """variance · (1 + √3 r) exp(−√3 r), where r = distance / lengthscale."""

    _code = Code.MATERN32


class Matern52(_Radial):
    """variance · (1 + √5 r + 5 r² / 3) exp(−√5 r), where r = distance / lengthscale."""

    _code = Code.MATERN52


class RationalQuadratic(Kernel):
    """variance · (1 + r² / 2 alpha)^(−alpha), where r = distance / lengthscale."""

    _code = Code.RATIONAL_QUADRATIC
    parameters = ("variance", "lengthscale", "alpha")
    variance: float | None
    lengthscale: Value
    alpha: float | None

    def __init__(
        self,
        variance: float | None = None,
        lengthscale: PerDimension = None,
        alpha: float | None = None,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        super().__init__(variance, lengthscale, alpha, dims=dims, fixed=fixed)


class Periodic(Kernel):
    """variance · exp(−2 sin²(π distance / period) / lengthscale²).

    The length-scale has no unit. In several dimensions the exponents of the dimensions add,
    which keeps the kernel positive definite.
    """

    _code = Code.PERIODIC
    parameters = ("variance", "lengthscale", "period")
    variance: float | None
    lengthscale: Value
    period: float | None

    def __init__(
        self,
        variance: float | None = None,
        lengthscale: PerDimension = None,
        period: float | None = None,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        super().__init__(variance, lengthscale, period, dims=dims, fixed=fixed)


class Linear(Kernel):
    """variance · (x1 − origin) · (x2 − origin): a random slope.

    Unless it is given, the origin is fixed at 0. ``origin=None`` fits it, which makes the model
    independent of where the inputs' zero lies. Add a `Constant` for a random intercept.
    """

    _code = Code.LINEAR
    parameters = ("variance", "origin")
    variance: float | None
    origin: Value

    def __init__(
        self,
        variance: float | None = None,
        origin: PerDimension | EllipsisType = ...,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        if origin is ...:
            origin, fixed = 0.0, ("origin", *([fixed] if isinstance(fixed, str) else fixed))
        super().__init__(variance, origin, dims=dims, fixed=fixed)

    def __format__(self, spec: str) -> str:
        text = super().__format__(spec)
        if self.origin is None:  # leaving it out would mean 0
            return text.replace("(", "(origin=None, ", 1).replace(", )", ")")
        return text


class Constant(Kernel):
    """variance, whatever the inputs: a random level."""

    _code = Code.CONSTANT
    parameters = ("variance",)
    variance: float | None

    def __init__(
        self, variance: float | None = None, *, dims: Dims = None, fixed: Names = ()
    ) -> None:
        super().__init__(variance, dims=dims, fixed=fixed)


PRIMITIVES: tuple[type[Kernel], ...] = (
    EQ,
    Matern12,
    Matern32,
    Matern52,
    RationalQuadratic,
    Periodic,
    Linear,
    Constant,
)
