"""Exact draws from the G-Wishart prior, by rejection.

Write K = ψ'ψ, with ψ upper triangular in some order of the nodes. Then ψ_ii² is χ² with δ + (number
of later neighbours) degrees of freedom, the entries on edges are N(0, 1), and the others, the fill,
are fixed by K_ij = 0. A draw is accepted with probability exp(−½ Σ fill²).

Two things make that affordable. The acceptance rate depends on the order only through the counts
of later neighbours, and is best when they are even. And a row's fill depends only on its
descendants in the elimination tree, so a rejected row starts those again and no others.

I_G is the proposal's constant times the acceptance rate, which is a product over the rows. The
tries that the rows take are independent and geometric, so they estimate 1 / I_G without bias.
"""

import math
from typing import NamedTuple

import numpy as np

from cpm_dask.models.graph.adjacency import Graph, empty_sets, missing_edges
from cpm_dask.models.graph.node_sets import MAX_NODES, Nodes, NodeSets, first_nodes, lowest, only
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import Stream, chi_square, normal, uniform
from cpm_dask.numerics.compiler import compiled, compiled_fast


class _Rows(NamedTuple):
    """The rows of ψ in a postorder of the elimination tree: each follows its descendants."""

    nodes: Integers
    later_neighbours: NodeSets
    fill: NodeSets
    first_descendant: Integers
    #: For each column of ψ, the rows with an entry in it.
    above: NodeSets


@compiled
def elimination_order(graph: Graph, components: NodeSets) -> Integers:
    """One prime component after another; in each, next is the node nearest to simplicial."""
    shared = empty_sets(len(components))
    for index in range(len(components) - 1, 0, -1):
        shared[index - 1] = shared[index] | components[index]
    left = shared[0] | components[0]
    order = np.zeros(len(left), np.int64)
    cost = np.zeros(len(graph), np.int64)
    position = 0
    for index in range(len(components)):
        own = stale = components[index] - shared[index]
        while own:
            for node in own & stale:
                later = graph[node] & left
                cost[node] = missing_edges(graph, later) * MAX_NODES + len(later)
            best = lowest(own)
            for node in own:
                if cost[node] < cost[best]:
                    best = node
            order[position] = best
            position += 1
            own -= only(best)
            left -= only(best)
            stale = graph[best]
    return order


@compiled
def least_log_acceptance(
    graph: Graph, order: Integers, components: NodeSets, log_ratio: Floats
) -> float:
    """A lower bound on the log acceptance rate of every one of these prime components.

    Build a component edge by edge, against the order. Each edge multiplies I_G by at least
    r̂(its common neighbours so far), and the proposal's constant by r̂(the node's edges so far).
    """
    least = 0.0
    for index in range(len(components)):
        total, left = 0.0, components[index]
        for node in order:
            if node in left:
                left -= only(node)
                joined = first_nodes(0)
                for other in graph[node] & left:
                    total += log_ratio[len(graph[other] & joined)] - log_ratio[len(joined)]
                    joined |= only(other)
        least = min(least, total)
    return least


@compiled
def _arrange(graph: Graph, order: Integers, nodes: Nodes) -> _Rows:
    count = len(order)
    entries = empty_sets(count)
    parent = np.zeros(count, np.int64)
    descendants = np.zeros(count + 1, np.int64)
    for t in range(count):
        nodes -= only(order[t])
        entries[t] = (entries[t] | graph[order[t]]) & nodes
        up = t + 1
        while up < count and order[up] not in entries[t]:
            up += 1
        parent[t] = up
        descendants[up] += descendants[t] + 1
        if up < count:
            entries[up] |= entries[t]

    rows = _Rows(
        np.zeros(count, np.int64), empty_sets(count), empty_sets(count),
        np.zeros(count, np.int64), empty_sets(len(graph)),
    )  # fmt: skip
    free_from = np.zeros(count + 1, np.int64)
    for t in range(count - 1, -1, -1):
        first = free_from[t] = free_from[parent[t]]
        free_from[parent[t]] += descendants[t] + 1
        row = first + descendants[t]
        rows.nodes[row] = order[t]
        rows.later_neighbours[row] = entries[t] & graph[order[t]]
        rows.fill[row] = entries[t] - graph[order[t]]
        rows.first_descendant[row] = first
        for column in entries[t] | only(order[t]):
            rows.above[column] |= only(order[t])
    return rows


@compiled_fast
def _inner(psi: Floats, rows: Nodes, i: int, j: int) -> float:
    total = 0.0
    for row in rows:
        total += psi[row, i] * psi[row, j]
    return total


@compiled_fast
def _accept_rows(stream: Stream, rows: _Rows, delta: float, psi: Floats) -> Integers:
    """Draw ψ, but for the diagonal of rows with no fill. Returns the tries that each row took."""
    row_nodes, edges, fill, first_descendant, above = rows
    tries, rejections = np.zeros(len(row_nodes), np.int64), np.zeros(len(row_nodes), np.int64)
    row, allowance = 0, -2 * math.log(uniform(stream))
    while row < len(row_nodes):
        i = row_nodes[row]
        if fill[row]:
            psi[i, i] = math.sqrt(chi_square(stream, delta + len(edges[row])))
            scale, earlier = -1 / psi[i, i], above[i] - only(i)
            for j in fill[row]:
                entry = psi[i, j] = scale * _inner(psi, earlier & above[j], i, j)
                allowance -= entry * entry
                if allowance <= 0:
                    break
            if allowance <= 0:
                rejections[row] += 1
                row, allowance = first_descendant[row], -2 * math.log(uniform(stream))
                continue
        for j in edges[row]:
            psi[i, j] = normal(stream)
        tries[row], rejections[row] = rejections[row] + 1, 0
        row += 1
    return tries


@compiled_fast
def draw_by_rejection(
    stream: Stream, graph: Graph, order: Integers, nodes: Nodes, delta: float
) -> Floats:
    """Draw K from W_G(δ, I) on `nodes`, which `order` lists. It is zero elsewhere."""
    rows, psi = _arrange(graph, order, nodes), np.zeros((len(graph), len(graph)))
    _accept_rows(stream, rows, delta, psi)
    row_nodes, edges, fill, _, above = rows
    precision = np.zeros(psi.shape)
    for row, i in enumerate(row_nodes):
        if not fill[row]:  # No test depended on this diagonal entry, so it could wait.
            psi[i, i] = math.sqrt(chi_square(stream, delta + len(edges[row])))
        for j in edges[row] | only(i):
            precision[i, j] = precision[j, i] = _inner(psi, above[i] & above[j], i, j)
    return precision


@compiled
def log_inverse_constant(
    stream: Stream, graph: Graph, order: Integers, delta: float, draws: int
) -> float:
    """The log of an unbiased estimate of 1 / I_G(δ, I), from so many draws."""
    count = len(graph)
    rows, psi = _arrange(graph, order, first_nodes(count)), np.zeros((count, count))
    tries = np.zeros(count)
    for _ in range(draws):
        for row, taken in enumerate(_accept_rows(stream, rows, delta, psi)):
            tries[row] += taken
    total = 0.0
    for row in range(count):
        edges = len(rows.later_neighbours[row])
        total += math.log(tries[row] / draws) - edges / 2 * math.log(2 * math.pi)
        total -= (delta + edges) / 2 * math.log(2) + math.lgamma((delta + edges) / 2)
    return total
