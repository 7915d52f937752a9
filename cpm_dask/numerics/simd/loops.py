"""A fused tape as one LLVM function, which takes the rows of a batch `LANES` at a time.

    run(rows, output, workspace, constants, tables, *inputs)

A slot is a vector in the workspace, with a lane for each row. An operand's place is a linear
function of the loop's indices; or else it is looked up in the tables.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.simd.functions import function_named
from cpm_dask.numerics.simd.fusion import fuse
from cpm_dask.numerics.simd.tape import REDUCTIONS, Array, Slots, Step, Tape, distinct
from cpm_dask.numerics.simd.vector import DOUBLE, DOUBLES, INDEX, LANES, Vector

_ENTRY = ir.IntType(32)


class Written(NamedTuple):
    """The function's source, and what it must be given."""

    source: str
    constants: Floats
    tables: NDArray[np.int32]
    slots: int


def write(tape: Tape, output: Integers) -> Written:
    """The code that gives these slots, as a row of output for each point."""
    return _Writer(tape, output).written


class _Pool:
    """Arrays end to end, each of them once."""

    def __init__(self, dtype: type) -> None:
        self._dtype, self._starts, self._size = dtype, dict[bytes, int](), 0

    def start_of(self, array: NDArray[Any]) -> int:
        if (content := array.astype(self._dtype).tobytes()) not in self._starts:
            self._starts[content], self._size = self._size, self._size + array.size
        return self._starts[content]

    def whole(self) -> NDArray[Any]:
        return np.frombuffer(b"".join(self._starts), self._dtype)


class _Writer:
    def __init__(self, tape: Tape, output: Integers) -> None:
        self._fused = fuse(tape, output)
        self._places = np.cumsum(self._fused.is_stored) - 1
        self._constants, self._tables = _Pool(np.float64), _Pool(np.int32)
        arrays = [DOUBLE, DOUBLES, DOUBLE, _ENTRY, *[DOUBLE] * len(tape.inputs)]
        kind = ir.FunctionType(ir.VoidType(), [INDEX, *(each.as_pointer() for each in arrays)])
        function = ir.Function(module := ir.Module(), kind, "run")
        for argument in function.args[1:]:
            argument.add_attribute("noalias")
        count, results, self._workspace, self._data, self._entries, *inputs = function.args
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        with cgutils.for_range_slice(builder, INDEX(0), count, INDEX(LANES)) as (first, _):
            # Lanes past the end repeat the last row.
            last = builder.sub(count, INDEX(1))
            rows = [builder.add(first, INDEX(lane)) for lane in range(LANES)]
            rows = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in rows]
            for number, (array, slots) in enumerate(zip(inputs, tape.inputs, strict=True)):
                self._read(array, [INDEX(0)] * LANES if number else rows, slots.numbers.ravel())
            for loop in self._fused.loops:
                self._loop(loop)
            self._give(results, rows, output.ravel())
        builder.ret_void()
        pools = self._constants.whole(), self._tables.whole()
        self.written = Written(str(module), *pools, int(self._places[-1]) + 1)

    @contextmanager
    def _indices(self, shape: Sequence[int]) -> Iterator[list[ir.Value]]:
        with ExitStack() as stack:
            ranges = (cgutils.for_range(self._builder, INDEX(length)) for length in shape)
            yield [stack.enter_context(each).index for each in ranges]

    def _at(self, array: ir.Value, start: int, strides: Any, indices: Sequence[ir.Value]) -> Any:
        place = INDEX(start)
        for stride, index in zip(strides, indices, strict=False):
            if stride:
                place = self._builder.add(place, self._builder.mul(index, INDEX(int(stride))))
        return self._builder.gep(array, [place], inbounds=True)

    def _pooled(self, array: ir.Value, pool: _Pool, values: Any, indices: list[ir.Value]) -> Any:
        strides = _strides(np.arange(values.size).reshape(values.shape))
        return self._builder.load(self._at(array, pool.start_of(values), strides, indices))

    def _slot(self, numbers: Integers, indices: list[ir.Value]) -> ir.Value:
        """A pointer to it."""
        places = np.asarray(self._places[distinct(numbers)])
        if not places.size:
            return self._workspace
        start, strides = int(places.flat[0]), _strides(places)
        linear = start + sum(map(np.multiply, strides, np.indices(places.shape, sparse=True)))
        if (places == linear).all():
            return self._at(self._workspace, start, strides, indices)
        entry = self._pooled(self._entries, self._tables, places, indices)
        return self._at(self._workspace, 0, [1], [self._builder.zext(entry, INDEX)])

    def _load(self, operand: Array, indices: list[ir.Value]) -> Vector:
        builder = self._builder
        if isinstance(operand, Slots):
            return Vector(builder, builder.load(self._slot(operand.numbers, indices)))
        if (values := distinct(operand)).size == 1:
            return Vector.constant(builder, values.item())
        return self._vector([self._pooled(self._data, self._constants, values, indices)] * LANES)

    def _vector(self, numbers: list[ir.Value]) -> Vector:
        vector = DOUBLES(ir.Undefined)
        for lane, number in enumerate(numbers):
            vector = self._builder.insert_element(vector, number, INDEX(lane))
        return Vector(self._builder, vector)

    def _read(self, array: ir.Value, rows: list[ir.Value], numbers: Integers) -> None:
        with self._indices(numbers.shape) as indices:
            cells = [self._at(array, 0, (len(numbers), 1), [row, *indices]) for row in rows]
            vector = self._vector([self._builder.load(cell) for cell in cells])
            self._builder.store(vector.value, self._slot(numbers, indices))

    def _give(self, array: ir.Value, rows: list[ir.Value], numbers: Integers) -> None:
        with self._indices(numbers.shape) as indices:
            vector = self._load(Slots(numbers), indices).value
            for lane, row in enumerate(rows):
                cell = self._at(array, 0, (len(numbers), 1), [row, *indices])
                self._builder.store(self._builder.extract_element(vector, INDEX(lane)), cell)

    def _loop(self, steps: list[Step]) -> None:
        builder, shape = self._builder, steps[0].targets.shape
        reductions = [step for step in steps if step.is_reduction]
        for step in reductions:
            with self._indices([step.count]) as indices:
                total = self._slot(np.arange(step.first, step.first + step.count), indices)
                builder.store(Vector.constant(builder, REDUCTIONS[step.function]).value, total)
        with self._indices(shape[:-1]) as outer:
            # A total that the inner loop does not leave is held in a register.
            held = {
                step: cgutils.alloca_once_value(
                    builder, builder.load(self._slot(step.targets, outer))
                )
                for step in reductions
                if shape and not step.targets.strides[-1]
            }
            with self._indices(shape[-1:]) as inner:
                values: dict[Step, Vector] = {}
                for step in steps:
                    values[step] = self._step(step, outer + inner, values, held.get(step))
            for step, total in held.items():
                builder.store(builder.load(total), self._slot(step.targets, outer))

    def _step(
        self, step: Step, indices: list[ir.Value], values: dict[Step, Vector], target: Any
    ) -> Vector:
        operands = [
            values[maker] if maker else self._load(operand, indices)
            for operand, maker in zip(step.operands, self._fused.makers[step], strict=True)
        ]
        if target is None and self._fused.is_stored[step.first]:
            target = self._slot(step.targets, indices)
        if step.is_reduction:
            operands.insert(0, Vector(self._builder, self._builder.load(target)))
        function = function_named(step.function)
        assert function is not None
        value = function(*operands)
        if target is not None:
            self._builder.store(value.value, target)
        return value


def _strides(places: Integers) -> list[int]:
    """From the first place to its neighbour on each axis."""
    return [
        int(places.take(1, axis).flat[0] - places.flat[0]) if length > 1 and places.size else 0
        for axis, length in enumerate(places.shape)
    ]
