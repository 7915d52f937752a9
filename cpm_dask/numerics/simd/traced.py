"""Arrays that record what NumPy's functions do to them, so a formula serves constants too."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cpm_dask.numerics.arrays import Integers
from cpm_dask.numerics.simd.functions import SCIPY
from cpm_dask.numerics.simd.tape import Array, Slots, Unsupported

#: A tape's function for each ufunc.
_UFUNCS = {
    "subtract": "sub", "multiply": "mul", "divide": "truediv", "negative": "neg", "absolute": "abs",
    "square": "sqr", "power": "pow", "expit": "sigmoid", "less": "lt", "less_equal": "le",
    "greater": "gt", "greater_equal": "ge", "equal": "eq", "not_equal": "neq", "bitwise_and": "and",
    **{name: SCIPY + name for name in ("gammaln", "psi", "ndtr", "log_ndtr")},
    **{name: name for name in ("add", "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos")},
    **{name: name for name in ("tanh", "maximum", "minimum", "sign")},
}  # fmt: skip


class Recorder(Protocol):
    """A `Tape`, or a `Trace`."""

    def map(self, function: str, *operands: Array) -> Slots:
        """An elementwise function, with NumPy's broadcasting."""

    def reduce(self, function: str, axes: tuple[int, ...], *operands: Array) -> Slots:
        """Along some axes, which the result keeps with length one."""


class Traced(NDArrayOperatorsMixin):
    """An array that depends on the point."""

    __slots__ = "numbers", "recorder"

    def __init__(self, recorder: Recorder, numbers: Integers) -> None:
        self.recorder, self.numbers = recorder, np.asarray(numbers)

    @property
    def shape(self) -> tuple[int, ...]:
        """As in NumPy."""
        return self.numbers.shape

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.recorder, self.numbers[index])

    def __bool__(self) -> bool:
        raise Unsupported("a branch that depends on a parameter")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise Unsupported("a function that needs constants")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ == "log_expit":
            return -mapped("softplus", -self)
        if ufunc.__name__ not in _UFUNCS or method != "__call__" or options:
            raise Unsupported(ufunc.__name__)
        return mapped(_UFUNCS[ufunc.__name__], *inputs)


def _recorder(values: tuple[Any, ...]) -> Recorder | None:
    return next((value.recorder for value in values if isinstance(value, Traced)), None)


def _operand(value: Any) -> Array:
    return Slots(value.numbers) if isinstance(value, Traced) else np.asarray(value, np.float64)


def mapped(function: str, *values: Any) -> Traced:
    """A function of a tape's. Some value is traced."""
    recorder = _recorder(values)
    assert recorder is not None
    return Traced(recorder, recorder.map(function, *map(_operand, values)).numbers)


def moved(function: Callable[..., Any], *values: Any) -> Any:
    """The result of a function that only picks, repeats and joins its arguments' elements."""
    if (recorder := _recorder(values)) is None:
        return function(*values)
    slots = (
        each if isinstance(each, Traced) else recorder.map("identity", _operand(each))
        for each in values
    )
    return Traced(recorder, function(*(each.numbers for each in slots)))


def where(test: Any, where_true: Any, elsewhere: Any) -> Any:
    """As in NumPy."""
    if isinstance(test, Traced):
        return mapped("switch", test, where_true, elsewhere)
    return moved(lambda *both: np.where(test, *both), where_true, elsewhere)


def reduced(ufunc: np.ufunc, value: Any) -> Any:
    """Along the last axis."""
    if not isinstance(value, Traced) or not value.numbers.size:
        return ufunc.reduce(np.zeros(value.shape) if isinstance(value, Traced) else value, -1)
    totals = value.recorder.reduce(_UFUNCS[ufunc.__name__], (-1,), _operand(value))
    return Traced(value.recorder, totals.numbers[..., 0])


def inner(first: Any, second: Any) -> Any:
    """The sums of products along the last axis, with the others broadcast."""
    if (recorder := _recorder((first, second))) is None:
        return np.einsum("...i,...i", first, second)
    totals = recorder.reduce("add_product", (-1,), _operand(first), _operand(second))
    return Traced(recorder, totals.numbers[..., 0])
