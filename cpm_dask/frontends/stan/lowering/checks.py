"""The conditions under which a traced density is Stan's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from cpm_dask.numerics.simd.tape import Unsupported
from cpm_dask.numerics.simd.traced import Traced, moved, reduced

_conditions: ContextVar[list[Traced]] = ContextVar("conditions")
#: Past these, a difference of log gammas loses digits, in our formula or in Stan's.
_LEAST_SHAPE, _GREATEST_SHAPE = 1e-5, 1e5


@contextmanager
def collecting() -> Iterator[list[Traced]]:
    """The scalars that must all be true."""
    token = _conditions.set([])
    try:
        yield _conditions.get()
    finally:
        _conditions.reset(token)


def require(condition: Any) -> None:
    """Of every element."""
    if isinstance(condition, Traced):
        is_met = (
            reduced(np.bitwise_and, moved(np.ravel, condition)) if condition.shape else condition
        )
        _conditions.get().append(is_met)
    elif not np.all(condition):
        raise Unsupported("an argument that is always invalid")


def finite(value: Any) -> Any:
    """The value, which must be so."""
    require(abs(value) < np.inf)
    return value


def positive(value: Any) -> Any:
    """The value, which must be so."""
    require(value > 0)
    return value


def not_negative(value: Any) -> Any:
    """The value, which must be so."""
    require(value >= 0)
    return value


def shape_parameter(value: Any) -> Any:
    """The value, which must be positive and of an ordinary size."""
    require((value > _LEAST_SHAPE) & (value < _GREATEST_SHAPE))
    return value
