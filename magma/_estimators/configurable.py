"""An estimator's arguments, kept and reported as scikit-learn expects."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping
from typing import Any, Self

from .arguments import check_kernel_sizes

_signature = functools.lru_cache(maxsize=16)(inspect.signature)


class Configurable:
    """The constructor's arguments stay as given, and are checked by `fit`."""

    def _keep(self, arguments: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments.

        Parameters
        ----------
        deep : bool, default True
            For scikit-learn. It changes nothing, since no argument is an estimator.

        Returns
        -------
        dict

        Examples
        --------
        >>> import magma
        >>> magma.Magma("eq").get_params()["kernel"]
        'eq'
        """
        return {name: getattr(self, name) for name in _parameters(type(self))}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, for the next `fit`.

        Parameters
        ----------
        **params
            The new values, by name.

        Returns
        -------
        self

        Examples
        --------
        >>> import magma
        >>> magma.Magma().set_params(max_iter=100)
        Magma(max_iter=100)
        """
        known = self.get_params()
        for name in params.keys() - known.keys():
            raise ValueError(f"{type(self).__name__} takes {', '.join(known)}, but not {name!r}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = _parameters(type(self))
        shown = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults[name].default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags  # only scikit-learn calls this

        # No regressor, since the outputs are in the table and `predict` gives distributions.
        inputs = InputTags(allow_nan=True, string=True)
        return Tags(None, TargetTags(required=False), input_tags=inputs)

    def get_metadata_routing(self) -> Any:
        """Ask scikit-learn's searches and pipelines to pass the names of columns on to `fit`.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest

        Examples
        --------
        >>> import magma
        >>> magma.Magma().get_metadata_routing().consumes("fit", ["input_col", "groups"])
        {'input_col'}
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method in ("fit", "predict"):
            for name, parameter in inspect.signature(getattr(self, method)).parameters.items():
                if name != "y" and parameter.default is not parameter.empty:
                    getattr(request, method).add_request(param=name, alias=True)
        # A pipeline passes this on even when it is None. None lets it, and refuses real weights.
        request.score.add_request(param="sample_weight", alias=None)
        return request

    @property
    def _kind(self) -> type:
        """Our own class, of which a user's may be a subclass with other arguments."""
        return next(k for k in type(self).__mro__ if k.__module__.startswith(f"{__package__}."))

    def _arguments(self) -> dict[str, Any]:
        """Those of our own class, checked so far that any code may look into them."""
        arguments = {name: getattr(self, name) for name in _parameters(self._kind)}
        check_kernel_sizes(arguments)
        return arguments


def _parameters(kind: type) -> Mapping[str, inspect.Parameter]:
    return _signature(kind).parameters
