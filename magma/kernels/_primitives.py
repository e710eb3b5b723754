"""The compiled core's kernels, but for the trends. Their formulas are in src/lanes_kernels.h."""

from collections.abc import Sequence
from types import EllipsisType
from typing import Any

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
    """For very smooth curves: the exponentiated quadratic, or squared exponential.

    It is variance · exp(−r² / 2), where r = distance / lengthscale.

    Its curves are infinitely smooth. It is the paper's kernel, also known as the squared
    exponential or the RBF.

    Parameters
    ----------
    variance : float, optional
        The process's variance, in squared units of the modelled outputs.
    lengthscale : float or sequence of float, optional
        In the inputs' units, or in days for dates. One number is shared by the input columns. By
        default each has its own.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.1.

    Examples
    --------
    >>> from magma.kernels import EQ
    >>> EQ(variance=4, lengthscale=2)(0, [0, 2, 4]).round(4)
    array([[4.    , 2.4261, 0.5413]])
    """

    _code = Code.EQ


class Matern12(_Radial):
    """For rough curves, which wander like a random walk: an AR(1) process in continuous time.

    It is variance · exp(−r), where r = distance / lengthscale.

    It is the Ornstein-Uhlenbeck process, which over short distances is a random walk.

    Parameters
    ----------
    variance : float, optional
        The process's variance, in squared units of the modelled outputs.
    lengthscale : float or sequence of float, optional
        In the inputs' units, or in days for dates. One number is shared by the input columns. By
        default each has its own.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.1.

    Examples
    --------
    >>> from magma.kernels import Matern12
    >>> Matern12(variance=4, lengthscale=2)(0, [0, 2, 4]).round(4)
    array([[4.    , 1.4715, 0.5413]])
    """

    _code = Code.MATERN12


class Matern32(_Radial):
    """For fairly rough curves, which are once differentiable.

    It is variance · (1 + √3 r) exp(−√3 r), where r = distance / lengthscale.

    Its curves have one derivative.

    Parameters
    ----------
    variance : float, optional
        The process's variance, in squared units of the modelled outputs.
    lengthscale : float or sequence of float, optional
        In the inputs' units, or in days for dates. One number is shared by the input columns. By
        default each has its own.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.1.

    Examples
    --------
    >>> from magma.kernels import Matern32
    >>> Matern32(variance=4, lengthscale=2)(0, [0, 2, 4]).round(4)
    array([[4.    , 1.9334, 0.5589]])
    """

    _code = Code.MATERN32


class Matern52(_Radial):
    """For smooth curves, which are twice differentiable.

    It is variance · (1 + √5 r + 5 r² / 3) exp(−√5 r), where r = distance / lengthscale.

    Its curves have two derivatives.

    Parameters
    ----------
    variance : float, optional
        The process's variance, in squared units of the modelled outputs.
    lengthscale : float or sequence of float, optional
        In the inputs' units, or in days for dates. One number is shared by the input columns. By
        default each has its own.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.1.

    Examples
    --------
    >>> from magma.kernels import Matern52
    >>> Matern52(variance=4, lengthscale=2)(0, [0, 2, 4]).round(4)
    array([[4.    , 2.096 , 0.5546]])
    """

    _code = Code.MATERN52


class RationalQuadratic(Kernel):
    """For smooth curves that change on many length-scales.

    It is variance · (1 + r² / (2 alpha))^(−alpha), where r = distance / lengthscale.

    It is a mixture of `EQ` kernels of many length-scales.

    Parameters
    ----------
    variance : float, optional
        The process's variance, in squared units of the modelled outputs.
    lengthscale : float or sequence of float, optional
        In the inputs' units, or in days for dates. One number is shared by the input columns. By
        default each has its own.
    alpha : float, optional
        A small one mixes length-scales widely, and a large one gives `EQ`.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.1.

    Examples
    --------
    >>> from magma.kernels import RationalQuadratic
    >>> RationalQuadratic(variance=5, lengthscale=2, alpha=1)(0, [0, 2, 4]).round(4)
    array([[5.    , 3.3333, 1.6667]])
    """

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
    """For curves that repeat, such as seasons.

    It is variance · exp(−2 sin²(π distance / period) / lengthscale²).

    In several dimensions the exponents of the dimensions add, which keeps the kernel positive
    definite.

    Parameters
    ----------
    variance : float, optional
        The process's variance, in squared units of the modelled outputs.
    lengthscale : float or sequence of float, optional
        It has no unit. A small one allows much detail within a period.
    period : float, optional
        In the inputs' units, or in days for dates. Fix it if it is known.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.3.

    Examples
    --------
    >>> from magma.kernels import Periodic
    >>> yearly = Periodic(variance=1, lengthscale=1, period=12, fixed="period")
    >>> yearly(0, [0, 6, 12]).round(4)
    array([[1.    , 0.1353, 1.    ]])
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


class FromOrigin(Kernel):
    """A kernel whose curves all pass through zero at an origin."""

    variance: float | None
    origin: Value

    def __init__(self, *values: Any, dims: Dims, fixed: Names) -> None:
        """The last value is the origin. If it is left out, it is held at 0."""
        if values[-1] is ...:
            values = (*values[:-1], 0.0)
            fixed = ("origin", *([fixed] if isinstance(fixed, str) else fixed))
        super().__init__(*values, dims=dims, fixed=fixed)

    def __format__(self, spec: str) -> str:
        text = super().__format__(spec)
        if self.origin is None:  # leaving it out would mean 0
            return text.replace("(", "(origin=None, ", 1).replace(", )", ")")
        return text


class Linear(FromOrigin):
    """A random slope: variance · (x1 − origin) · (x2 − origin).

    Add a `Constant` for a random intercept.

    Parameters
    ----------
    variance : float, optional
        The slope's variance.
    origin : float, sequence of float or None, optional
        Where the lines cross zero. Unless it is given, it is fixed at 0. None fits it, which makes
        the model independent of where the inputs' zero lies.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.2.

    Examples
    --------
    >>> from magma.kernels import Linear
    >>> Linear(variance=2, origin=10)(11, [10, 11, 13])
    array([[0., 2., 6.]])
    """

    _code = Code.LINEAR
    parameters = ("variance", "origin")

    def __init__(
        self,
        variance: float | None = None,
        origin: PerDimension | EllipsisType = ...,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        super().__init__(variance, origin, dims=dims, fixed=fixed)


class Constant(Kernel):
    """A random level, or intercept: the same variance, whatever the inputs.

    Parameters
    ----------
    variance : float, optional
        The level's variance, in squared units of the modelled outputs.
    dims : int or sequence of int, optional
        It changes nothing, since no input is read.
    fixed : "variance", optional
        Holds the variance. Otherwise it is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.

    Examples
    --------
    >>> from magma.kernels import Constant
    >>> Constant(3)(0, [0, 100])
    array([[3., 3.]])
    """

    _code = Code.CONSTANT
    parameters = ("variance",)
    variance: float | None

    def __init__(
        self, variance: float | None = None, *, dims: Dims = None, fixed: Names = ()
    ) -> None:
        super().__init__(variance, dims=dims, fixed=fixed)
