"""A graph as an array of sets: each node's neighbours."""

import numpy as np

from cpm_dask.models.graph.node_sets import Nodes, NodeSets, first_nodes, lowest, only
from cpm_dask.numerics.compiler import compiled

Graph = NodeSets


@compiled
def empty_sets(count: int) -> NodeSets:
    return NodeSets(np.zeros((count, 2), np.int64))


@compiled
def union(sets: NodeSets) -> Nodes:
    nodes = first_nodes(0)
    for index in range(len(sets)):
        nodes |= sets[index]
    return nodes


@compiled
def flip(graph: Graph, i: int, j: int) -> None:
    """Add the edge (i, j) if it is absent, and remove it if it is present."""
    graph[i] ^= only(j)
    graph[j] ^= only(i)


@compiled
def edge_count(graph: Graph) -> int:
    ends = 0
    for node in range(len(graph)):
        ends += len(graph[node])
    return ends // 2


@compiled
def missing_edges(graph: Graph, nodes: Nodes) -> int:
    """How many edges these nodes lack to be a clique."""
    missing, later = 0, nodes
    for node in nodes:
        later -= only(node)
        missing += len(later - graph[node])
    return missing


@compiled
def reach(graph: Graph, start: int, within: Nodes) -> Nodes:
    """The node `start`, and those of `within` that a path through `within` joins to it."""
    found = waiting = only(start)
    while waiting:
        node = lowest(waiting)
        new = (graph[node] & within) - found
        waiting = (waiting - only(node)) | new
        found |= new
    return found
