"""Arithmetic as an interpreter does it, with its loops unrolled; and the same on a short tape.

Operations are of one *kind* if they apply one function to results of the same kinds and shapes.
None of them then needs another, so the tape does them all in one step. That rolls up every loop
but a recursion.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpm_dask.numerics.arrays import Integers
from cpm_dask.numerics.simd.tape import MOST_SLOTS, Array, Slots, Tape, Unsupported

#: Each kind is code to compile, and this many take about ten seconds.
_MOST_KINDS = 4000


class _Kind(NamedTuple):
    function: str
    is_reduction: bool
    #: For each operand: its shape, and the kinds that made it, or None for a constant.
    operands: tuple[tuple[tuple[int, ...], frozenset[int] | None], ...]


class Trace:
    """A `Recorder`. An operation that it has already is not done again."""

    def __init__(self, size: int) -> None:
        self.point = Slots(np.arange(size))
        #: For each slot, the number of the kind that fills it. The point's is -1.
        self._makers = [-1] * size
        #: Each kind's number, and its operations' results by the bytes of their operands.
        self._kinds: dict[_Kind, tuple[int, dict[tuple[bytes, ...], Integers]]] = {}

    def map(self, function: str, *operands: Array) -> Slots:
        """`Recorder.map`."""
        return self._record(function, False, operands)

    def reduce(self, function: str, axes: tuple[int, ...], *operands: Array) -> Slots:
        """`Recorder.reduce`, along the last axis."""
        assert axes == (-1,)
        return self._record(function, True, operands)

    def _sources(self, operand: Array) -> frozenset[int] | None:
        if not isinstance(operand, Slots):
            return None
        return frozenset(map(self._makers.__getitem__, operand.numbers.ravel().tolist()))

    def _record(self, function: str, is_reduction: bool, operands: tuple[Array, ...]) -> Slots:
        kind = _Kind(function, is_reduction, tuple((a.shape, self._sources(a)) for a in operands))
        number, operations = self._kinds.setdefault(kind, (len(self._kinds), {}))
        if number > _MOST_KINDS:
            raise Unsupported("so long a recursion")
        contents = tuple((a.numbers if isinstance(a, Slots) else a).tobytes() for a in operands)
        if contents not in operations:
            shape = np.broadcast_shapes(*(each.shape for each in operands))
            shape = (*shape[:-1], 1) if is_reduction else shape
            first, count = len(self._makers), math.prod(shape)
            if first + count > MOST_SLOTS:
                raise Unsupported("so much data")
            self._makers += [number] * count
            operations[contents] = np.arange(first, first + count).reshape(shape)
        return Slots(operations[contents].copy())

    def tape(self, output: Integers) -> tuple[Tape, Integers]:
        """With the output's slots on it."""
        tape, slots = Tape(self.point.shape), np.arange(len(self._makers))
        for kind, (_, operations) in self._kinds.items():
            results, operands = list(operations.values()), list[Array]()
            contents = zip(*operations, strict=True)
            for (shape, sources), each in zip(kind.operands, contents, strict=True):
                shape = (1,) * (results[0].ndim - len(shape)) + shape
                if sources is None:
                    operands.append(_stacked(each, shape, np.float64))
                else:
                    operands.append(Slots(slots[_stacked(each, shape, np.int64)]))
            if not kind.is_reduction:
                made = tape.map(kind.function, *operands)
            elif kind.function == "add_product":
                made = tape.inner(*operands)
            else:
                made = tape.reduce(kind.function, (-1,), *operands)
            slots[np.ravel(results)] = made.numbers.ravel()
        return tape, np.asarray(slots[output])


def _stacked(contents: tuple[bytes, ...], shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """Along a new first axis, whose length is one if they are all the same."""
    contents = contents[:1] if len(set(contents)) == 1 else contents
    return np.frombuffer(b"".join(contents), dtype).reshape(len(contents), *shape)
