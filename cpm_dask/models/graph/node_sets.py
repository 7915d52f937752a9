"""Sets of up to 128 nodes for compiled code, each held in the bits of one 128-bit integer.

A set behaves as a `frozenset` of integers does, with `&`, `|`, `^`, `-`, `in` and `len`, and is
visited in ascending order. This module teaches numba the two types; it holds no mathematics.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import (
    NativeValue,
    box,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from cpm_dask.numerics.arrays import Integers

MAX_NODES = 128

Nodes = frozenset[int]


class NodeSet(frozenset[int]):
    """A set that Python can pass to compiled code."""

    @property
    def words(self) -> tuple[int, int]:
        """Its bits, as the low and the high 64."""
        high, low = divmod(sum(1 << int(node) for node in self), 2**64)
        return low, high

    @classmethod
    def from_words(cls, words: Iterable[int]) -> "NodeSet":
        low, high = (int(word) % 2**64 for word in words)
        return cls(node for node in range(MAX_NODES) if (high << 64 | low) >> node & 1)


class NodeSets:
    """An array of sets, over an integer array with a row of two words for each."""

    def __init__(self, words: Integers) -> None:
        self.words = words

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, index: int) -> Nodes:
        return NodeSet.from_words(self.words[index])

    def __setitem__(self, index: int, nodes: Nodes) -> None:
        self.words[index] = np.array(NodeSet(nodes).words, np.uint64).view(np.int64)


def only(node: int) -> Nodes:
    """The set of one node."""
    return NodeSet([node])


def first_nodes(count: int) -> Nodes:
    """The set of the nodes from 0 to `count` − 1."""
    return NodeSet(range(count))


def lowest(nodes: Nodes) -> int:
    """The first node of a set that is not empty."""
    return min(nodes)


class _SetType(types.SimpleIterableType):  # type: ignore[misc]
    pass


class _SetsType(types.Type):  # type: ignore[misc]
    pass


class _IteratorType(types.SimpleIteratorType):  # type: ignore[misc]
    pass


_NODE = types.int64
_ITERATOR = _IteratorType("NodeIterator", _NODE)
_SET, _SETS = _SetType("NodeSet", _ITERATOR), _SetsType("NodeSets")
_WORDS, _TWO_WORDS = types.int64[:, ::1], types.UniTuple(types.uint64, 2)
_BITS, _WORD = ir.IntType(MAX_NODES), ir.IntType(64)

register_model(_SetType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))
register_model(_IteratorType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS.as_pointer())
)
register_model(_SetsType)(
    lambda manager, kind: models.StructModel(manager, kind, [("words", _WORDS)])
)
make_attribute_wrapper(_SetsType, "words", "words")
typeof_impl.register(NodeSet)(lambda *_: _SET)
typeof_impl.register(NodeSets)(lambda *_: _SETS)


def _define(function: Any, signature: Any, emit: Callable[..., Any]) -> None:
    """Make `function` compile to the instructions that `emit(context, builder, *values)` writes."""
    infer_global(function)(make_concrete_template(f"{function}{signature}", function, [signature]))
    lower_builtin(function, *signature.args)(
        lambda context, builder, _, values: emit(context, builder, *values)
    )


def _only(_: Any, builder: Any, node: Any) -> Any:
    return builder.shl(_BITS(1), builder.zext(node, _BITS))


def _first_nodes(context: Any, builder: Any, count: Any) -> Any:
    is_all = builder.icmp_signed("==", count, _WORD(MAX_NODES))
    return builder.select(is_all, _BITS(-1), builder.sub(_only(context, builder, count), _BITS(1)))


def _lowest(_: Any, builder: Any, nodes: Any) -> Any:
    return builder.trunc(builder.cttz(nodes, cgutils.true_bit), _WORD)


def _contains(_: Any, builder: Any, nodes: Any, node: Any) -> Any:
    return builder.trunc(builder.lshr(nodes, builder.zext(node, _BITS)), ir.IntType(1))


def _words(context: Any, builder: Any, sets: Any) -> Any:
    return context.make_array(_WORDS)(context, builder, builder.extract_value(sets, 0))


def _place(context: Any, builder: Any, sets: Any, index: Any) -> Any:
    start = builder.bitcast(_words(context, builder, sets).data, _BITS.as_pointer())
    return builder.gep(start, [index])


def _store(context: Any, builder: Any, sets: Any, index: Any, nodes: Any) -> Any:
    builder.store(nodes, _place(context, builder, sets, index), align=8)
    return context.get_dummy_value()


def _wrap(context: Any, builder: Any, words: Any) -> Any:
    context.nrt.incref(builder, _WORDS, words)
    return cgutils.make_anonymous_struct(builder, [words])


for _operators, _emit in [
    ((operator.and_, operator.iand), lambda _, builder, a, b: builder.and_(a, b)),
    ((operator.or_, operator.ior), lambda _, builder, a, b: builder.or_(a, b)),
    ((operator.xor, operator.ixor), lambda _, builder, a, b: builder.xor(a, b)),
    ((operator.sub, operator.isub), lambda _, builder, a, b: builder.and_(a, builder.not_(b))),
]:
    for _operator in _operators:
        _define(_operator, _SET(_SET, _SET), _emit)
_define(only, _SET(_NODE), _only)
_define(first_nodes, _SET(_NODE), _first_nodes)
_define(lowest, _NODE(_SET), _lowest)
_define(operator.contains, types.boolean(_SET, _NODE), _contains)
_define(len, _NODE(_SET), lambda _, builder, a: builder.trunc(builder.ctpop(a), _WORD))
_define(bool, types.boolean(_SET), lambda _, builder, a: cgutils.is_not_null(builder, a))
_define(operator.not_, types.boolean(_SET), lambda _, builder, a: cgutils.is_null(builder, a))
_define(NodeSets, _SETS(_WORDS), _wrap)
_define(operator.setitem, types.none(_SETS, _NODE, _SET), _store)
_define(operator.getitem, _SET(_SETS, _NODE), lambda c, b, *at: b.load(_place(c, b, *at), align=8))
_define(len, _NODE(_SETS), lambda c, b, sets: b.extract_value(_words(c, b, sets).shape, 0))
lower_builtin("getiter", _SET)(lambda _, builder, __, a: cgutils.alloca_once_value(builder, a[0]))


def _next(context: Any, builder: Any, _: Any, values: Any, result: Any) -> None:
    rest = builder.load(values[0])
    result.set_valid(cgutils.is_not_null(builder, rest))
    with builder.if_then(result.is_valid()):
        result.yield_(_lowest(context, builder, rest))
        builder.store(builder.and_(rest, builder.sub(rest, _BITS(1))), values[0])


lower_builtin("iternext", _ITERATOR)(iternext_impl(RefType.UNTRACKED)(_next))


def _read_words(kind: Any, value: Any, c: Any) -> Any:
    attribute = c.pyapi.object_getattr_string(value, "words")
    words = c.unbox(kind, attribute).value
    c.pyapi.decref(attribute)
    return words


def _call(function: Any, kind: Any, words: Any, c: Any) -> Any:
    objects = [c.pyapi.unserialize(c.pyapi.serialize_object(function)), c.box(kind, words)]
    result = c.pyapi.call_function_objargs(objects[0], objects[1:])
    for temporary in objects:
        c.pyapi.decref(temporary)
    return result


def _unbox_set(_: Any, value: Any, c: Any) -> Any:
    words = cgutils.unpack_tuple(c.builder, _read_words(_TWO_WORDS, value, c))
    low, high = (c.builder.zext(word, _BITS) for word in words)
    return NativeValue(c.builder.or_(low, c.builder.shl(high, _BITS(64))))


def _box_set(_: Any, nodes: Any, c: Any) -> Any:
    words = [c.builder.trunc(c.builder.lshr(nodes, _BITS(shift)), _WORD) for shift in (0, 64)]
    return _call(NodeSet.from_words, _TWO_WORDS, cgutils.pack_array(c.builder, words), c)


unbox(_SetType)(_unbox_set)
box(_SetType)(_box_set)
unbox(_SetsType)(
    lambda _, value, c: NativeValue(
        cgutils.make_anonymous_struct(c.builder, [_read_words(_WORDS, value, c)])
    )
)
box(_SetsType)(lambda _, sets, c: _call(NodeSets, _WORDS, c.builder.extract_value(sets, 0), c))
