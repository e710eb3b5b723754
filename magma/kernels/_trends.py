"""The kernels of curves that have no level to return to, beyond the data."""

from types import EllipsisType

from ._primitives import FromOrigin
from ._values import Code, Dims, Names, Value


class RandomWalk(FromOrigin):
    """Brownian motion along one input: beyond the data, it is forecast to stay where it is.

    Its change over a distance d has the variance ``variance`` · d.

    Parameters
    ----------
    variance : float, optional
        Of the change over one unit of the input.
    origin : float or None, optional
        Where the curves are zero. Unless it is given, it is fixed at 0. None fits it.
    dims : int, optional
        The one input column that the kernel sees, counted from 0. It is needed among several.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): appendix B.2.1.

    Examples
    --------
    >>> from magma.kernels import RandomWalk
    >>> RandomWalk(variance=2)(3, [0, 1, 3, 10])
    array([[0., 2., 6., 6.]])
    """

    _code = Code.RANDOM_WALK
    parameters = ("variance", "origin")

    def __init__(
        self,
        variance: float | None = None,
        origin: float | EllipsisType | None = ...,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        super().__init__(variance, origin, dims=dims, fixed=fixed)


class DampedTrend(FromOrigin):
    """A smooth trend along one input: beyond the data, it is forecast to go on and level off.

    Its slope is a `Matern32` process with the variance 3 · ``variance`` / ``lengthscale``². The
    slope returns to zero, but the curve itself has no level to return to.

    Parameters
    ----------
    variance : float, optional
        In squared units of the modelled outputs. A change over one length-scale has 2.6 times this.
    lengthscale : float, optional
        About how far a slope lasts, in the input's units, or in days for dates.
    origin : float or None, optional
        Where the curves are zero. Unless it is given, it is fixed at 0. None fits it.
    dims : int, optional
        The one input column that the kernel sees, counted from 0. It is needed among several.
    fixed : str or sequence of str
        The parameters to hold. Any other is fitted: from its value, or if None from the data's.

    References
    ----------
    Gardner and McKenzie, Forecasting trends in time series, Management Science 31 (1985), for the
    damped trend.

    Examples
    --------
    >>> from magma.kernels import DampedTrend
    >>> DampedTrend(variance=1, lengthscale=1)(1, [0, 1, 2, 10, 100]).round(2)
    array([[0.  , 2.6 , 4.13, 4.77, 4.77]])
    """

    _code = Code.DAMPED_TREND
    parameters = ("variance", "lengthscale", "origin")
    lengthscale: Value

    def __init__(
        self,
        variance: float | None = None,
        lengthscale: float | None = None,
        origin: float | EllipsisType | None = ...,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        super().__init__(variance, lengthscale, origin, dims=dims, fixed=fixed)
