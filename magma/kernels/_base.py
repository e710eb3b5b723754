"""What every kernel shares: values, composition and calling."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ._compiled import evaluate
from ._values import Code, Dims, Floats, Names, checked_dims, checked_value, components


class Kernel:
    """A covariance function k(x1, x2).

    A parameter that is ``None`` starts from the data, and a number is a start. To write your own
    kernel, subclass this, name its positive parameters in `parameters`, and define `matrix`.

    Parameters
    ----------
    *values, **named
        The parameters, in the order of `parameters` or by name.
    dims : int or sequence of int, optional
        The input columns that the kernel sees, counted from 0. By default, all.
    fixed : str or sequence of str
        The parameters that fitting leaves at their given values.

    Attributes
    ----------
    parameters : tuple of str
        The names of the parameters, each of which is an attribute too.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): chapter 4.

    Examples
    --------
    >>> import numpy as np
    >>> from magma.kernels import Kernel
    >>> class Brownian(Kernel):
    ...     parameters = ("variance",)
    ...
    ...     def matrix(self, a, b):
    ...         return self.variance * np.minimum(a[:, :1], b[:, 0])
    >>> Brownian(variance=2)([1, 3])
    array([[2., 2.],
           [2., 6.]])
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    #: None for a kernel that runs in NumPy.
    _code: ClassVar[Code | None] = None
    #: The settings that are never fitted, each with its check.
    _checks: ClassVar[dict[str, Callable[[str, Any], Any]]] = {"dims": checked_dims}

    dims: tuple[int, ...] | None = None
    fixed: tuple[str, ...] = ()

    def __init__(self, *values: Any, dims: Dims = None, fixed: Names = (), **named: Any) -> None:
        kind = type(self).__name__
        given = dict(zip(self.parameters, values, strict=False))
        if len(values) > len(given) or not set(named) <= set(self.parameters) - set(given):
            raise TypeError(f"{kind} takes the parameters {', '.join(self.parameters)}, once each")
        given |= named
        self._settle(dict.fromkeys(self.parameters) | given | {"dims": dims, "fixed": fixed})

    def _settle(self, settings: dict[str, Any]) -> None:
        """Check some settings, and take them."""
        kind = type(self).__name__
        fixed = settings.pop("fixed", self.fixed)
        for name, value in settings.items():
            if name in self._checks:
                vars(self)[name] = self._checks[name](kind, value)
            elif name in self.parameters:
                vars(self)[name] = checked_value(kind, name, value)
            else:
                raise TypeError(f"{kind} has no parameter {name!r}")
        held = {fixed} if isinstance(fixed, str) else set(fixed)
        for name in sorted(held):
            if name not in self.parameters:
                raise ValueError(f"{kind} cannot fix {name!r}: it has {', '.join(self.parameters)}")
            if None in components(getattr(self, name)):
                raise ValueError(f"{kind} needs a value for {name} in order to fix it")
        vars(self)["fixed"] = tuple(name for name in self.parameters if name in held)

    def matrix(self, a: Floats, b: Floats) -> Floats:
        """The covariances of a kernel of your own, which defines this. To evaluate any, call it.

        Parameters
        ----------
        a, b : ndarray (n, d) and (m, d)
            Inputs, with only the columns in `dims`.

        Returns
        -------
        ndarray (n, m)
            Positive semi-definite, when `a` is `b`.

        Examples
        --------
        >>> from magma.kernels import Kernel
        >>> class Dot(Kernel):
        ...     def matrix(self, a, b):
        ...         return a @ b.T
        >>> Dot(dims=1)([[9, 2]], [[9, 3]])
        array([[6.]])
        """
        raise NotImplementedError(f"{type(self).__name__} must define matrix(a, b)")

    def __call__(self, x1: ArrayLike, x2: ArrayLike | None = None) -> Floats:
        """Covariances between inputs. A parameter left None counts as 1.

        Parameters
        ----------
        x1 : array (n,) or (n, d)
        x2 : array (m,) or (m, d), optional
            By default, `x1`.

        Returns
        -------
        ndarray (n, m)
        """
        a = _as_points(x1)
        b = a if x2 is None else _as_points(x2)
        if a.shape[1] != b.shape[1]:
            raise ValueError(f"x1 has {a.shape[1]} columns, but x2 has {b.shape[1]}")
        return evaluate(self, a, b)

    def replace(self, **changes: Any) -> Self:
        """A changed copy, since kernels are immutable.

        Parameters
        ----------
        **changes
            New values of parameters, `dims` or `fixed`, by name.

        Returns
        -------
        Kernel

        Examples
        --------
        >>> from magma.kernels import EQ
        >>> EQ(variance=4).replace(lengthscale=2)
        EQ(variance=4.0, lengthscale=2.0)
        """
        changed = self._copied()
        changed._settle(changes)
        return changed

    def _copied(self, **attributes: Any) -> Self:
        """With some attributes replaced, unchecked."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self), **attributes)
        return copied

    def leaves(self) -> tuple[Kernel, ...]:
        """The kernels that this one is composed of.

        Returns
        -------
        tuple of Kernel
            From left to right; only this one, if it has no parts.

        Examples
        --------
        >>> from magma.kernels import EQ, Constant, Periodic
        >>> (Constant() + Periodic() * EQ()).leaves()
        (Constant(), Periodic(), EQ())
        """
        found: tuple[Kernel, ...] = ()
        for part in self._parts:
            found += part.leaves()
        return found or (self,)

    @property
    def _parts(self) -> tuple[Kernel, ...]:
        return ()

    def _with_parts(self, *parts: Kernel) -> Kernel:
        raise NotImplementedError

    def _with_leaves(self, leaves: Iterator[Kernel]) -> Kernel:
        parts = [part._with_leaves(leaves) for part in self._parts]
        return self._with_parts(*parts) if parts else next(leaves)

    @property
    def _is_custom(self) -> bool:
        """Whether this is a user's own, and so runs in NumPy."""
        return self._code is None or type(self).matrix is not Kernel.matrix

    @property
    def _runs_in_numpy(self) -> bool:
        here = self._is_custom or self._code == Code.INTERPOLATED
        return here or any(part._runs_in_numpy for part in self._parts)

    def _identity(self) -> tuple[Any, ...]:
        settings = (getattr(self, name) for name in (*self.parameters, *self._checks))
        return (*self._parts, *settings, self.fixed)

    def __add__(self, other: Kernel) -> Kernel:
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: Kernel) -> Kernel:
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((type(self), self._identity()))

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"kernels are immutable: use replace({name}=...) for a copy")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError("kernels are immutable")

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        """The expression that builds the kernel, with numbers in the format `spec`."""

        def show(value: Any) -> str:
            if isinstance(value, tuple):
                return f"[{', '.join(show(item) for item in value)}]"
            return format(value, spec) if isinstance(value, float) else repr(value)

        settings = {name: getattr(self, name) for name in (*self.parameters, *self._checks)}
        settings |= {"fixed": self.fixed or None}
        shown = (f"{name}={show(value)}" for name, value in settings.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


class _Operation(Kernel):
    def __init__(self, left: Kernel, right: Kernel) -> None:
        self.left, self.right = left, right

    @property
    def _parts(self) -> tuple[Kernel, ...]:
        return self.left, self.right

    def _with_parts(self, *parts: Kernel) -> Kernel:
        return type(self)(*parts)


class Sum(_Operation):
    """left(x1, x2) + right(x1, x2), as ``left + right`` gives: two independent curves, added.

    Parameters
    ----------
    left, right : Kernel
        They stay as attributes.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.4.

    Examples
    --------
    >>> from magma.kernels import Constant, Linear
    >>> lines = Constant(1) + Linear(2)
    >>> lines(1, [0, 3])
    array([[1., 7.]])
    """

    _code = Code.SUM

    def __format__(self, spec: str) -> str:
        right = f"({self.right:{spec}})" if isinstance(self.right, Sum) else f"{self.right:{spec}}"
        return f"{self.left:{spec}} + {right}"


class Product(_Operation):
    """left(x1, x2) · right(x1, x2), as ``left * right`` gives: one kernel modulates the other.

    Only the product of the variances can be learned. So if the first is free and the second is
    unset, fitting holds the second.

    Parameters
    ----------
    left, right : Kernel
        They stay as attributes.

    References
    ----------
    Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 4.2.4.

    Examples
    --------
    >>> from magma.kernels import EQ, Periodic
    >>> drifting_season = Periodic(period=1) * EQ(lengthscale=2)
    >>> drifting_season(0, [0, 1, 2]).round(4)
    array([[1.    , 0.8825, 0.6065]])
    """

    _code = Code.PRODUCT

    def __format__(self, spec: str) -> str:
        left, right = format(self.left, spec), format(self.right, spec)
        left = f"({left})" if isinstance(self.left, Sum) else left
        return f"{left} * ({right})" if isinstance(self.right, _Operation) else f"{left} * {right}"


def _as_points(x: ArrayLike) -> Floats:
    points = np.asarray(x, dtype=np.float64)
    if points.ndim > 2 or not np.isfinite(points).all():
        raise ValueError("inputs must be finite, and of shape (n,) or (n, d)")
    return points if points.ndim == 2 else points.reshape(-1, 1)
