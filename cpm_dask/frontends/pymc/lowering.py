"""A PyTensor graph of one point, as a `Tape`.

Every number is a double there. What that cannot hold exactly is `Unsupported`, and so are loops,
factorisations, the user's own operations, and any index or shape that depends on the point.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import FunctionGraph
from pytensor.scalar import ScalarOp
from pytensor.tensor import subtensor
from pytensor.tensor.elemwise import CAReduce, Elemwise

from cpm_dask.numerics.simd.functions import SCIPY, function_named
from cpm_dask.numerics.simd.tape import REDUCTIONS, Array, Slots, Tape, Unsupported

#: These hand on their first input as it is.
_UNCHANGED = {
    "SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "ZeroGrad",
    "DisconnectedGrad", "SpecifyAssumptions", "Assert", "CheckAndRaise",
}  # fmt: skip
#: These only move the elements of their first input.
_MOVES = {
    "DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1",
    "ExtractDiag", "Split", "Repeat", "JoinDims", "SplitDims",
}  # fmt: skip
#: By the name of a scalar operation's class, where that is not the function's own.
_FUNCTIONS = {
    "scalarmaximum": "maximum", "scalarminimum": "minimum", "invert": "not", "arcsin": "asin",
    "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "arcsinh": "asinh", "arccosh": "acosh",
    "arctanh": "atanh",
}  # fmt: skip
_LOGICAL = {"and", "or", "xor", "not"}
#: In a narrow type of integer, these could wrap round.
_GROWING = {"add", "sub", "mul", "sqr", "pow", "neg", "abs", "trunc"}


def lower(tape: Tape, graph: FunctionGraph, inputs: Sequence[Array]) -> list[Array]:
    """The graph's outputs."""
    values = dict(zip(graph.inputs, inputs, strict=True))

    def value_of(variable: Any) -> Any:
        if variable in values:
            return values[variable]
        return np.asarray(variable.data) if hasattr(variable.type, "dtype") else variable.data

    for node in graph.toposort():
        variables = [*node.inputs, *node.outputs]
        if any(_name(v.type).startswith("Sparse") or _kind(v) == "c" for v in variables):
            raise Unsupported(str(node.op))
        outputs = _node(tape, node, [value_of(variable) for variable in node.inputs])
        values.update(zip(node.outputs, outputs, strict=True))
    return [value_of(variable) for variable in graph.outputs]


def _name(op: Any) -> str:
    """That of its class, which no class of the user's can pass for."""
    kind = type(op)
    if not kind.__module__.startswith("pytensor."):
        raise Unsupported(kind.__name__)
    return kind.__name__


def _kind(variable: Any) -> str:
    return str(np.dtype(getattr(variable.type, "dtype", object)).kind)


def _performed(op: Any, node: Any, *inputs: Any) -> list[Any]:
    if any(isinstance(each, Slots) for each in inputs):
        raise Unsupported(f"{op} with an index that varies")
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    # An index must be a scalar, and not an array of no dimensions.
    rest = [each[()] if isinstance(each, np.ndarray) else each for each in inputs[1:]]
    op.perform(node, [*inputs[:1], *rest], cells)
    return [value if isinstance(value, slice) else np.asarray(value) for (value,) in cells]


def _node(tape: Tape, node: Any, inputs: list[Any]) -> list[Array]:
    op, is_constant = node.op, [not isinstance(each, Slots) for each in inputs]
    if isinstance(op, OpFromGraph):
        return lower(tape, op.fgraph, inputs)
    name = _name(op)
    if name in ("Shape", "Shape_i"):
        return _performed(op, node, np.broadcast_to(0, inputs[0].shape))
    if all(is_constant):
        return _performed(op, node, *inputs)
    if name in _UNCHANGED and all(is_constant[1:]):
        _performed(op, node, np.zeros(inputs[0].shape, node.inputs[0].dtype), *inputs[1:])
        return inputs[:1]
    if name in _MOVES:
        return list(map(Slots, _performed(op, node, tape.numbers(inputs[0]), *inputs[1:])))
    if isinstance(op, Elemwise | ScalarOp):
        return _elementwise(tape, getattr(op, "scalar_op", op), node, inputs)
    if isinstance(op, CAReduce):
        return [_reduced(tape, op, node, inputs[0])]
    if name in ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"):
        return [_updated(tape, op, node, *inputs)]
    if (_name(op.core_op) if name == "Blockwise" else name) in ("Dot", "Dot22", "BatchedDot"):
        return [_product(tape, *inputs)]
    if name == "CumOp" and (op.axis is not None or len(inputs[0].shape) == 1):
        return [tape.accumulate(op.mode, op.axis or 0, inputs[0])]
    if name == "MakeVector":
        return [Slots(np.stack([tape.numbers(each) for each in inputs]))]
    if name == "Join":
        axis, *parts = [op.axis, *inputs] if hasattr(op, "axis") else inputs
        return [Slots(np.concatenate([tape.numbers(part) for part in parts], int(axis)))]
    raise Unsupported(str(op))


def _function(scalar_op: Any, node: Any) -> str:
    name, output = _name(scalar_op).lower(), np.dtype(node.outputs[0].dtype)
    name, library = _FUNCTIONS.get(name, name), (getattr(scalar_op, "nfunc_spec", None) or [""])[0]
    if name == "cast":
        is_whole = output.kind in "iu" and _kind(node.inputs[0]) != "b"
        name = "trunc" if is_whole else "identity"
    if function_named(name) is None and library.startswith(SCIPY):
        name = library
    is_narrow = output.kind == "u" or (output.kind == "i" and output.itemsize < 4)
    is_bitwise = name in _LOGICAL and output.kind != "b"
    if function_named(name) is None or is_bitwise or (is_narrow and name in _GROWING):
        raise Unsupported(f"{scalar_op} in {output}")
    return str(name)


def _in_type(tape: Tape, value: Slots, node: Any) -> Slots:
    dtype = node.outputs[0].dtype
    return tape.map(dtype, value) if dtype in ("bool", "float32") else value


def _elementwise(tape: Tape, scalar_op: Any, node: Any, inputs: list[Array]) -> list[Array]:
    name, shape = _name(scalar_op), np.broadcast_shapes(*(each.shape for each in inputs))
    if name not in ("Second", "Composite"):
        return [_in_type(tape, tape.map(_function(scalar_op, node), *inputs), node)]
    slots = [Slots(tape.numbers(each)) for each in inputs[name == "Second" :]]
    outputs = slots if name == "Second" else lower(tape, scalar_op.fgraph, slots)
    return [Slots(np.broadcast_to(tape.numbers(output), shape)) for output in outputs]


def _reduced(tape: Tape, op: Any, node: Any, array: Slots) -> Array:
    if (function := _function(op.scalar_op, node)) not in REDUCTIONS:
        raise Unsupported(str(op))
    axes = tuple(range(len(array.shape)) if op.axis is None else op.axis)
    return _in_type(tape, Slots(tape.reduce(function, axes, array).numbers.squeeze(axes)), node)


def _updated(tape: Tape, op: Any, node: Any, array: Array, values: Array, *indices: Any) -> Array:
    """With some elements set or increased."""
    if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
        raise Unsupported(str(op))
    kind = getattr(subtensor, _name(op).replace("Inc", ""))
    take = kind(op.idx_list) if "idx_list" in kind.__props__ else kind()
    everywhere = np.arange(np.prod(array.shape, dtype=int)).reshape(array.shape)
    taking = take.make_node(node.inputs[0], *node.inputs[2:])
    (places,) = _performed(take, taking, everywhere, *indices)
    if not op.set_instead_of_inc:
        return tape.add_at(array, places, values)
    numbers = tape.numbers(array).flatten()
    numbers[places] = tape.numbers(values)
    return Slots(numbers.reshape(array.shape))


def _product(tape: Tape, left: Array, right: Array) -> Array:
    """`np.matmul`."""

    def indexed(array: Array, index: Any, *, transposed: bool = False) -> Array:
        moved = array.numbers if isinstance(array, Slots) else array
        moved = (moved.swapaxes(-1, -2) if transposed else moved)[index]
        return Slots(moved) if isinstance(array, Slots) else moved

    if len(right.shape) > 1:
        left = indexed(left, np.s_[..., None, :]) if len(left.shape) > 1 else left
        right = indexed(
            right, np.s_[..., None, :, :] if len(left.shape) > 1 else ..., transposed=True
        )
    return tape.inner(left, right)
