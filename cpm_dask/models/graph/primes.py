"""Cut a graph at its complete separators, into prime components.

The G-Wishart law factorises over them, so each is drawn on its own, and those that do not hold
both ends of an edge have no bearing on it. The algorithm is that of Berry, Pogorelcnik and Simonet:
every minimal complete separator is found in a minimal triangulation, which MCS-M provides.
"""

import numpy as np

from cpm_dask.models.graph.adjacency import Graph, empty_sets, missing_edges, reach
from cpm_dask.models.graph.node_sets import Nodes, NodeSets, first_nodes, lowest, only
from cpm_dask.numerics.compiler import compiled


@compiled
def prime_components(graph: Graph, nodes: Nodes) -> NodeSets:
    """The prime components of the graph on `nodes`. Each meets all the later ones in a clique."""
    count = len(nodes)
    order = np.zeros(count, np.int64)
    # In the triangulation, a node's neighbours among the nodes numbered before it.
    separator = empty_sets(len(graph))
    # The nodes not yet numbered, by their count of such neighbours.
    by_weight = empty_sets(count + 1)
    by_weight[0] = nodes
    weight, starts_clique = -1, first_nodes(0)
    for position in range(count):
        previous = weight
        weight += 1
        while not by_weight[weight]:
            weight -= 1
        node = order[position] = lowest(by_weight[weight])
        by_weight[weight] ^= only(node)
        if weight <= previous:
            starts_clique |= only(node)

        # Join it to each node that it reaches through lighter ones.
        touched, passable, joined = graph[node], first_nodes(0), first_nodes(0)
        for level in range(weight + 1):
            members = by_weight[level]
            by_weight[level] = (members - touched) | joined
            joined = members & touched
            passable |= members
            while touched & passable:
                step = lowest(touched & passable)
                passable ^= only(step)
                touched |= graph[step]
            for other in joined:
                separator[other] |= only(node)
        by_weight[weight + 1] = joined

    components = empty_sets(count)
    found, left = 0, nodes
    for position in range(count - 1, -1, -1):
        node = order[position]
        if node in starts_clique and missing_edges(graph, separator[node]) == 0:
            cut_off = reach(graph, node, left - separator[node])
            components[found] = cut_off | separator[node]
            left -= cut_off
            found += 1
    components[found] = left
    return NodeSets(components.words[: found + 1])


@compiled
def around_edge(graph: Graph, i: int, j: int) -> NodeSets:
    """The prime components that hold the edge (i, j) of the graph."""
    components = prime_components(graph, reach(graph, i, first_nodes(len(graph))))
    found = 0
    for index in range(len(components)):
        if i in components[index] and j in components[index]:
            components[found] = components[index]
            found += 1
    return NodeSets(components.words[:found])
