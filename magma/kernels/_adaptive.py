"""Kernels that change along an input: in amplitude, in speed and in noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

from ._base import Kernel
from ._values import Code, Dims, Names, checked_dims, checked_knots

Numbers = Sequence[float] | None

_MOST_KNOTS = 32  # as in src/lanes.h


class Curve(Kernel):
    """A positive function of one input: a quadratic spline, with one more value than knots."""

    parameters = ("values",)
    _checks: ClassVar = {"knots": checked_knots, "dims": checked_dims}
    values: tuple[float, ...] | None
    knots: tuple[float, ...] | None = None

    def __init__(
        self, values: Numbers = None, knots: Numbers = None, *, dims: Dims = None, fixed: Names = ()
    ) -> None:
        self._settle({"values": values, "knots": knots, "dims": dims, "fixed": fixed})

    def _settle(self, settings: dict[str, Any]) -> None:
        super()._settle(settings)
        kind, values = type(self).__name__, self.values
        if values is not None and (
            not isinstance(values, tuple)
            or None in values
            or len(values) != len(self.knots or ()) + 1
            or self.knots is None
        ):
            raise ValueError(
                f"{kind} needs knots to go with its values, and one more value than knots"
            )
        if len(self.knots or ()) > _MOST_KNOTS:
            raise ValueError(f"{kind} can have at most {_MOST_KNOTS} knots")
        if self.dims is not None and len(self.dims) > 1:
            raise ValueError(f"{kind} follows one input column, not {list(self.dims)}")


class Amplitude(Curve):
    """As a factor, a(t) a(t′), it lets a kernel's standard deviation change along an input.

    log a is a quadratic B-spline whose coefficients are the logarithms of `values`. It is constant
    beyond the knots. Fitting draws neighbouring values towards each other, and holds their
    geometric mean near 1, so the other factor's variance is the typical one.

    Parameters
    ----------
    values : sequence of float, optional
        One more than the knots. The first and the last are a at the ends. By default they start
        at 1.
    knots : sequence of float, optional
        Rising inputs. By default five, spread over the training inputs.
    dims : int, optional
        The input column that it follows. By default, the first.
    fixed : "values", optional
        Holds the curve.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.4.

    Examples
    --------
    >>> from magma.kernels import EQ, Amplitude
    >>> fanning_out = Amplitude([1, 2, 4], knots=[0, 10]) * EQ()
    >>> fanning_out([0, 5, 10, 99]).diagonal().round(6)
    array([ 1.,  4., 16., 16.])
    """

    _code = Code.AMPLITUDE


class NoiseCurve(Curve):
    """As a term of the individuals' kernel, it lets the noise change along an input.

    The noise's variance at t is ``noise_variance`` · e(t)², where e is a curve like `Amplitude`'s.
    The term adds nothing to the kernel's own covariances.

    Parameters
    ----------
    values, knots, dims, fixed
        The spline of the noise's factor, given as `Amplitude` takes its own.

    References
    ----------
    Goldberg, Williams and Bishop, Regression with input-dependent noise, NIPS 10 (1998).

    Examples
    --------
    >>> import magma
    >>> from magma.kernels import EQ, NoiseCurve
    >>> model = magma.Magma(EQ() + NoiseCurve()).fit(magma.simulate().data)
    >>> len(model.kernel_.right.values)
    6
    """

    _code = Code.NOISE_CURVE


class Warp(Curve):
    """The part of a `Warped` kernel that holds its speeds."""

    _code = Code.WARP


class Warped(Kernel):
    """A kernel whose time runs faster in some places than in others: kernel(u(t), u(t′)).

    The speed u′ is a quadratic B-spline with the coefficients `values`, and is constant beyond the
    knots. u leaves the first knot where it is. An `Amplitude` or a `NoiseCurve` inside still
    follows t itself.

    Parameters
    ----------
    kernel : Kernel
        The kernel whose inputs are warped.
    values, knots, dims, fixed
        The spline of the speed, given as `Amplitude` takes its own.

    Attributes
    ----------
    kernel : Kernel
    values, knots : tuple of float or None
        As given; in a model's fitted kernel, as learned.

    References
    ----------
    Sampson and Guttorp, Journal of the American Statistical Association 87 (1992).

    Examples
    --------
    >>> from magma.kernels import Matern12, Warped
    >>> slowing = Warped(Matern12(), values=[2, 1, 0.1], knots=[0, 10])
    >>> bool(slowing(0, 1) < slowing(9, 10))
    True
    """

    _code = Code.WARPED

    def __init__(
        self,
        kernel: Kernel,
        values: Numbers = None,
        knots: Numbers = None,
        *,
        dims: Dims = None,
        fixed: Names = (),
    ) -> None:
        _require_unwarped(self, kernel)
        self.kernel, self._warp = kernel, Warp(values, knots, dims=dims, fixed=fixed)

    @property
    def values(self) -> tuple[float, ...] | None:
        """The speeds."""
        return self._warp.values

    @property
    def knots(self) -> tuple[float, ...] | None:
        """The inputs between which the speed is one quadratic."""
        return self._warp.knots

    def replace(self, **changes: Any) -> Any:
        """A changed copy, since kernels are immutable.

        Parameters
        ----------
        **changes
            A new `kernel`, `values`, `knots`, `dims` or `fixed`, by name.

        Returns
        -------
        Warped

        Examples
        --------
        >>> from magma.kernels import EQ, Warped
        >>> Warped(EQ()).replace(knots=[0, 5, 10])
        Warped(EQ(), knots=[0.0, 5.0, 10.0])
        """
        return self._with_parts(changes.pop("kernel", self.kernel), self._warp.replace(**changes))

    @property
    def _parts(self) -> tuple[Kernel, ...]:
        return self.kernel, self._warp

    def _with_parts(self, *parts: Any) -> Kernel:
        kernel, warp = parts
        _require_unwarped(self, kernel)
        if not isinstance(warp, Warp):
            raise TypeError(f"Warped needs the speeds of a warp, not {warp!r}")
        return self._copied(kernel=kernel, _warp=warp)

    def __format__(self, spec: str) -> str:
        settings = format(self._warp, spec).removeprefix("Warp(")
        return f"Warped({self.kernel:{spec}}{', ' * (settings != ')')}{settings}"


class Interpolated(Kernel):
    """A process that is `kernel`'s at the knots and beyond them, and a straight line between them.

    Between the knots its covariance is W K Wᵀ, for their own covariance K and the weights W of
    linear interpolation.

    It is for a rough mean process on one input. However many distinct inputs there are, the fit is
    exact with the knots for its nodes. As anything but the whole mean kernel, it runs in NumPy.

    Parameters
    ----------
    kernel : Kernel
        The kernel of the process at the knots.
    knots : sequence of float, optional
        Rising inputs. By default up to 128 of the training inputs.

    References
    ----------
    Wilson and Nickisch, Kernel interpolation for scalable structured Gaussian processes, ICML
    (2015).

    Examples
    --------
    >>> from magma.kernels import Interpolated, Matern12
    >>> Interpolated(Matern12(), knots=[0, 100])([0, 50, 100, 101]).diagonal()
    array([1. , 0.5, 1. , 1. ])
    """

    _code = Code.INTERPOLATED
    _checks: ClassVar = {"knots": checked_knots}
    knots: tuple[float, ...] | None

    def __init__(self, kernel: Kernel, knots: Numbers = None) -> None:
        _require_kernel(self, kernel)
        self.kernel = kernel
        self._settle({"knots": knots})

    @property
    def _parts(self) -> tuple[Kernel, ...]:
        return (self.kernel,)

    def _with_parts(self, *parts: Kernel) -> Kernel:
        return self._copied(kernel=parts[0])

    def __format__(self, spec: str) -> str:
        """With a format for the numbers, the many knots are only counted."""
        if self.knots is None:
            return f"Interpolated({self.kernel:{spec}})"
        knots = f"<{len(self.knots)} knots>" if spec else f"knots={list(self.knots)}"
        return f"Interpolated({self.kernel:{spec}}, {knots})"


def _require_kernel(wrapper: Kernel, kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{type(wrapper).__name__} needs a kernel, not {kernel!r}")


def _require_unwarped(wrapper: Kernel, kernel: Any) -> None:
    _require_kernel(wrapper, kernel)
    if Warp in map(type, kernel.leaves()):
        raise ValueError("a warped kernel cannot be warped again")
