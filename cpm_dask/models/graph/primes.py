"""Cut a graph at its complete separators, into prime components.

The G-Wishart law factorises over them, so each is drawn on its own, and those that do not hold
both ends of an edge have no bearing on it. The algorithm is that of Berry, Pogorelcnik and Simonet:
every minimal complete separator is found in a minimal triangulation, which MCS-M provides.
"""

import numpy as np

from cpm_dask.models.graph.nodes import Graph, lowest, missing_edges, reach, size
from cpm_dask.numerics.arrays import Integers
from cpm_dask.numerics.compiler import compiled


@compiled
def prime_components(graph: Graph, nodes: int) -> Integers:
    """The prime components of the graph on `nodes`. Each meets all the later ones in a clique."""
    count = size(nodes)
    order = np.zeros(count, np.int64)
    # In the triangulation, a node's neighbours among the nodes numbered before it.
    separator = np.zeros(len(graph), np.int64)
    # The nodes not yet numbered, by their count of such neighbours.
    by_weight = np.zeros(count + 1, np.int64)
    by_weight[0] = nodes
    weight, starts_clique = -1, 0
    for position in range(count):
        previous = weight
        weight += 1
        while not by_weight[weight]:
            weight -= 1
        node = order[position] = lowest(by_weight[weight])
        by_weight[weight] ^= 1 << node
        if weight <= previous:
            starts_clique |= 1 << node

        # Join it to each node that it reaches through lighter ones.
        touched, passable, joined = graph[node], 0, 0
        for level in range(weight + 1):
            members = by_weight[level]
            by_weight[level] = (members & ~touched) | joined
            joined = members & touched
            passable |= members
            while touched & passable:
                step = lowest(touched & passable)
                passable ^= 1 << step
                touched |= graph[step]
            rest = joined
            while rest:
                separator[lowest(rest)] |= 1 << node
                rest &= rest - 1
        by_weight[weight + 1] = joined

    components = np.zeros(count, np.int64)
    found, left = 0, nodes
    for position in range(count - 1, -1, -1):
        node = order[position]
        if starts_clique >> node & 1 and missing_edges(graph, separator[node]) == 0:
            cut_off = reach(graph, node, left & ~separator[node])
            components[found] = cut_off | separator[node]
            left &= ~cut_off
            found += 1
    components[found] = left
    return components[: found + 1]


@compiled
def around_edge(graph: Graph, i: int, j: int) -> Integers:
    """The prime components that hold the edge (i, j) of the graph."""
    components = prime_components(graph, reach(graph, i, (1 << len(graph)) - 1))
    found = 0
    for component in components:
        if component >> i & component >> j & 1:
            components[found] = component
            found += 1
    return components[:found]
