"""Sets of nodes as the bits of an integer. A graph is an array of them: each node's neighbours.

To visit the members of a set, take `lowest(nodes)`, then drop it with `nodes &= nodes - 1`.
"""

from typing import Any

from numba import boolean
from numba.extending import intrinsic

from cpm_dask.numerics.arrays import Integers
from cpm_dask.numerics.compiler import compiled

#: A set must fit a signed 64-bit integer.
MAX_NODES = 60

Graph = Integers


@intrinsic  # type: ignore[untyped-decorator]
def size(_: Any, nodes: Any) -> Any:
    """The number of nodes in a set. For compiled code only."""
    return nodes(nodes), lambda _, builder, __, arguments: builder.ctpop(*arguments)


@intrinsic  # type: ignore[untyped-decorator]
def lowest(_: Any, nodes: Any) -> Any:
    """The first node of a set that is not empty. For compiled code only."""
    return nodes(nodes), lambda context, builder, _, arguments: builder.cttz(
        *arguments, context.get_constant(boolean, True)
    )


@compiled
def union(sets: Integers) -> int:
    nodes = 0
    for index in range(len(sets)):
        nodes |= sets[index]
    return nodes


@compiled
def flip(graph: Graph, i: int, j: int) -> None:
    """Add the edge (i, j) if it is absent, and remove it if it is present."""
    graph[i] ^= 1 << j
    graph[j] ^= 1 << i


@compiled
def edge_count(graph: Graph) -> int:
    ends = 0
    for node in range(len(graph)):
        ends += size(graph[node])
    return ends // 2


@compiled
def missing_edges(graph: Graph, nodes: int) -> int:
    """How many edges these nodes lack to be a clique."""
    missing = 0
    while nodes:
        node = lowest(nodes)
        nodes &= nodes - 1
        missing += size(nodes & ~graph[node])
    return missing


@compiled
def reach(graph: Graph, start: int, within: int) -> int:
    """The node `start`, and those of `within` that a path through `within` joins to it."""
    found = waiting = 1 << start
    while waiting:
        new = graph[lowest(waiting)] & within & ~found
        waiting = (waiting & (waiting - 1)) | new
        found |= new
    return found
