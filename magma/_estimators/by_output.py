"""How an estimator's methods and attributes come to serve a model of several outputs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._errors import DataError

Method = TypeVar("Method", bound=Callable[..., Any])


class SeveralOutputsError(DataError, AttributeError):
    """What was asked for is only for a model of one output."""


def jointly(method: Method) -> Method:
    """With several outputs, the method of the same name in `SeveralOutputs` answers."""

    @functools.wraps(method)
    def either(self: Any, *arguments: Any, **options: Any) -> Any:
        if self._several is None:
            return method(self, *arguments, **options)
        return getattr(self._several, method.__name__)(self, *arguments, **options)

    return cast(Method, either)


def for_each_output(method: Method) -> Method:
    """With several outputs, the answer is a dict of each output's."""

    @functools.wraps(method)
    def either(self: Any, *arguments: Any, **options: Any) -> Any:
        if self._several is None:
            return method(self, *arguments, **options)
        return self._several.each(lambda view: method(view, *arguments, **options))

    return cast(Method, either)
