"""Array arithmetic of one point, as steps over numbered slots.

An array that depends on the point is an array of slot numbers. So indexing, reshaping and joining
are done here, once, to the numbers. All that is left to run is `map`, and `reduce` into groups.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpm_dask.numerics.arrays import Integers

#: Each reduction's function of its total and its operands, and the total that it begins with.
REDUCTIONS = {
    "add": 0.0, "add_product": 0.0, "mul": 1.0, "and": 1.0, "or": 0.0, "maximum": -np.inf,
    "minimum": np.inf,
}  # fmt: skip
#: Past this many slots, the lanes would take much memory, and wait for it.
MOST_SLOTS = 2**23
#: A product has this many sums under way at once, so that none waits for its last term.
_SUMS = 6


class Unsupported(Exception):
    """The arithmetic cannot be put on a tape."""


class Slots(NamedTuple):
    """An array that depends on the point."""

    numbers: Integers

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's."""
        return self.numbers.shape


#: A plain array is a constant.
Array = Slots | NDArray[Any]


@dataclass(eq=False)
class Step:
    """For each index, in order: target = function(operands), or function(target, operands).

    The operands and `targets` have one shape, with no axis of length one.
    """

    function: str
    operands: list[Array]
    targets: Integers
    #: The slots that it fills.
    first: int
    count: int
    is_reduction: bool


def distinct(array: NDArray[Any]) -> NDArray[Any]:
    """A broadcast array with length one on the axes along which it repeats."""
    return array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]


class Tape:
    """`inputs` are the point, and then any arrays that all points share."""

    def __init__(self, *shapes: tuple[int, ...]) -> None:
        self.steps: list[Step] = []
        self.size = 0
        self.inputs = [self._new(shape) for shape in shapes]
        self._zero = self.map("identity", np.zeros(())).numbers

    def _new(self, shape: tuple[int, ...]) -> Slots:
        first, self.size = self.size, self.size + math.prod(shape)
        if self.size > MOST_SLOTS:
            raise Unsupported("so much data")
        return Slots(np.arange(first, self.size).reshape(shape))

    def _record(
        self, function: str, operands: tuple[Array, ...], result: Slots, targets: Integers,
        *, is_reduction: bool = False,
    ) -> Slots:  # fmt: skip
        shape = np.broadcast_shapes(targets.shape, *(each.shape for each in operands))
        if math.prod(shape) > MOST_SLOTS:
            raise Unsupported("so much data")

        def spread(array: NDArray[Any]) -> NDArray[Any]:
            return np.broadcast_to(array, shape).squeeze()

        if count := result.numbers.size:
            spreads = [
                Slots(spread(a.numbers)) if isinstance(a, Slots) else spread(a) for a in operands
            ]
            first = int(result.numbers.flat[0])
            self.steps.append(Step(function, spreads, spread(targets), first, count, is_reduction))
        return result

    def numbers(self, array: Array) -> Integers:
        """The array's slots. A constant is given some."""
        if isinstance(array, Slots):
            return array.numbers
        if not array.any() and not np.signbit(array).any():
            return np.broadcast_to(self._zero, array.shape)
        return np.broadcast_to(self.map("identity", distinct(array)).numbers, array.shape)

    def map(self, function: str, *operands: Array) -> Slots:
        """An elementwise function, with NumPy's broadcasting."""
        result = self._new(np.broadcast_shapes(*(each.shape for each in operands)))
        return self._record(function, operands, result, result.numbers)

    def reduce(self, function: str, axes: tuple[int, ...], *operands: Array) -> Slots:
        """Along some axes, which the result keeps with length one."""
        shape = list(np.broadcast_shapes(*(each.shape for each in operands)))
        for axis in axes:
            shape[axis] = 1
        result = self._new(tuple(shape))
        return self._record(function, operands, result, result.numbers, is_reduction=True)

    def accumulate(self, function: str, axis: int, array: Array) -> Slots:
        """The running totals along an axis."""
        start, result = self.numbers(np.array(REDUCTIONS[function])), self._new(array.shape)
        earlier = np.roll(result.numbers, 1, axis)
        np.moveaxis(earlier, axis, 0)[:1] = start
        return self._record(function, (Slots(earlier), array), result, result.numbers)

    def inner(self, first: Array, second: Array) -> Slots:
        """The sums of products along the last axis, with the others broadcast."""
        shape = np.broadcast_shapes(first.shape, second.shape)
        if len(shape) == 1 or not math.prod(shape):
            return Slots(self.reduce("add_product", (-1,), first, second).numbers[..., 0])
        axis, parts = int(np.argmax(shape[:-1])), []
        length = shape[axis] // _SUMS
        ends = [length * part for part in range(1, _SUMS + 1)] if length else []
        ends += range(length * _SUMS + 1, shape[axis] + 1)
        for start, end in zip([0, *ends], ends, strict=False):
            index = (slice(None),) * axis + (slice(start, end),)
            blocks = [
                Slots(np.broadcast_to(a.numbers, shape)[index])
                if isinstance(a, Slots)
                else np.broadcast_to(a, shape)[index]
                for a in (first, second)
            ]
            parts.append(self.reduce("add_product", (-1,), *blocks).numbers)
        return Slots(np.concatenate(parts, axis)[..., 0])

    def add_at(self, array: Array, places: Integers, values: Array) -> Slots:
        """`np.add.at`, for places in the flattened array."""
        numbers = self.numbers(array).flatten()
        self.increase(numbers, places, values)
        return Slots(numbers.reshape(array.shape))

    def increase(self, numbers: Integers, places: Integers, values: Array) -> None:
        """The same for a vector of slots, in place."""
        touched, groups = np.unique(own := distinct(places), return_inverse=True)
        if len(touched) < places.size:
            result = self._new(touched.shape)
            targets = np.broadcast_to(result.numbers[groups.reshape(own.shape)], places.shape)
            values, places = (
                self._record("add", (values,), result, targets, is_reduction=True),
                touched,
            )
        if (numbers[places] != self._zero).any():
            values = self.map("add", Slots(np.asarray(numbers[places])), values)
        numbers[places] = self.numbers(values)
