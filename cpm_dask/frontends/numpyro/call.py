"""A NumPyro model's function, with its arguments."""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from cpm_dask.errors import InputError, quoted
from cpm_dask.frontends.numpyro import effects


class Call(NamedTuple):
    """As the user would make it."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def model(self) -> Callable[[], Any]:
        """With no argument left to give."""
        return effects.ObservedInJax(partial(self.function, *self.args, **self.kwargs))

    def widened(self) -> "Call":
        """With its arguments in double precision."""
        return Call(self.function, widened(self.args), widened(self.kwargs))

    def with_data(self, data: Mapping[str, Any]) -> "Call":
        """With some arguments replaced, by their names."""
        if not data:
            return self
        parameters = inspect.signature(self.function).parameters.values()
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        for name in data.keys() - {*names, *self.kwargs}:
            has = quoted([*names, *self.kwargs]) or "none"
            raise InputError(f'The NumPyro model has no argument "{name}". It has {has}.')
        placed = [p.name for p in parameters if p.kind < p.VAR_POSITIONAL][: len(self.args)]
        args = [data.get(name, old) for name, old in zip(placed, self.args, strict=False)]
        kwargs = {name: value for name, value in data.items() if name not in placed}
        return Call(self.function, (*args, *self.args[len(args) :]), {**self.kwargs, **kwargs})


def widened(arguments: Any) -> Any:
    """Data in single precision would round all that is computed from them alone."""

    def widen(value: Any) -> Any:
        if isinstance(value, dict):  # JAX would sort its keys.
            mapping = copy.copy(value)
            mapping.update({key: widened(item) for key, item in value.items()})
            return mapping
        is_single = isinstance(value, jax.Array | np.ndarray) and value.dtype == np.float32
        return value.astype(np.float64) if is_single else value

    return jax.tree.map(widen, arguments, is_leaf=lambda value: isinstance(value, dict))
