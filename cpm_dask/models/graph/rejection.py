"""Exact draws from the G-Wishart prior, by rejection.

Write K = ψ'ψ, with ψ upper triangular in some order of the nodes. Then ψ_ii² is χ² with δ + (number
of later neighbours) degrees of freedom, the entries on edges are N(0, 1), and the others, the fill,
are fixed by K_ij = 0. A draw is accepted with probability exp(−½ Σ fill²).

Two things make that affordable. The acceptance rate depends on the order only through the counts
of later neighbours, and is best when they are even. And a row's fill depends only on its
descendants in the elimination tree, so a rejected row starts those again and no others.
"""

import math

import numpy as np

from cpm_dask.models.graph.nodes import Graph, lowest, missing_edges, size
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import Stream, chi_square, normal, uniform
from cpm_dask.numerics.compiler import compiled, compiled_fast


@compiled
def elimination_order(graph: Graph, components: Integers) -> Integers:
    """One prime component after another; in each, next is the node nearest to simplicial."""
    shared = np.zeros(len(components), np.int64)
    for index in range(len(components) - 1, 0, -1):
        shared[index - 1] = shared[index] | components[index]
    left = shared[0] | components[0]
    order = np.zeros(size(left), np.int64)
    cost = np.zeros(len(graph), np.int64)
    position = 0
    for index in range(len(components)):
        own = stale = components[index] & ~shared[index]
        while own:
            best, rest = lowest(own), own
            while rest:
                node = lowest(rest)
                rest &= rest - 1
                if stale >> node & 1:
                    later = graph[node] & left
                    cost[node] = missing_edges(graph, later) * 64 + size(later)
                if cost[node] < cost[best]:
                    best = node
            order[position] = best
            position += 1
            own ^= 1 << best
            left ^= 1 << best
            stale = graph[best]
    return order


@compiled
def least_log_acceptance(graph: Graph, order: Integers, nodes: int, log_ratio: Floats) -> float:
    """A lower bound on the log acceptance rate for the graph on `nodes`.

    Build the graph edge by edge, against the order. Each edge multiplies I_G by at least
    r̂(its common neighbours so far), and the proposal's constant by r̂(the node's edges so far).
    """
    total = 0.0
    for node in order:
        if nodes >> node & 1:
            nodes ^= 1 << node
            rest, joined = graph[node] & nodes, 0
            while rest:
                other = lowest(rest)
                rest &= rest - 1
                total += log_ratio[size(graph[other] & joined)] - log_ratio[size(joined)]
                joined |= 1 << other
    return total


@compiled
def _plan(graph: Graph, order: Integers, nodes: int) -> Integers:
    """The rows of ψ in a postorder of the elimination tree, so that each follows its descendants.

    A row is (node, later neighbours, fill, position of its first descendant).
    """
    count = len(order)
    entries = np.zeros(count, np.int64)
    parent = np.zeros(count, np.int64)
    descendants = np.zeros(count + 1, np.int64)
    for t in range(count):
        nodes ^= 1 << order[t]
        entries[t] = (entries[t] | graph[order[t]]) & nodes
        up = t + 1
        while up < count and not entries[t] >> order[up] & 1:
            up += 1
        parent[t] = up
        descendants[up] += descendants[t] + 1
        if up < count:
            entries[up] |= entries[t]

    plan = np.zeros((count, 4), np.int64)
    free_from = np.zeros(count + 1, np.int64)
    for t in range(count - 1, -1, -1):
        first = free_from[t] = free_from[parent[t]]
        free_from[parent[t]] += descendants[t] + 1
        row = first + descendants[t]
        plan[row, 0] = order[t]
        plan[row, 1] = entries[t] & graph[order[t]]
        plan[row, 2] = entries[t] & ~graph[order[t]]
        plan[row, 3] = first
    return plan


@compiled_fast
def _inner(psi: Floats, rows: int, i: int, j: int) -> float:
    total = 0.0
    while rows:
        total += psi[lowest(rows), i] * psi[lowest(rows), j]
        rows &= rows - 1
    return total


@compiled_fast
def draw_by_rejection(
    stream: Stream, graph: Graph, order: Integers, nodes: int, delta: float
) -> Floats:
    """Draw K from W_G(δ, I) on `nodes`, which `order` lists. It is zero elsewhere."""
    plan = _plan(graph, order, nodes)
    count = len(graph)
    above = np.zeros(count, np.int64)  # For each column of ψ, the rows with an entry in it.
    for row in range(len(plan)):
        rest = plan[row, 1] | plan[row, 2] | (1 << plan[row, 0])
        while rest:
            above[lowest(rest)] |= 1 << plan[row, 0]
            rest &= rest - 1

    psi = np.zeros((count, count))
    row, allowance = 0, -2 * math.log(uniform(stream))
    while row < len(plan):
        i, edges, fill = plan[row, 0], plan[row, 1], plan[row, 2]
        if fill:
            psi[i, i] = math.sqrt(chi_square(stream, delta + size(edges)))
            scale, earlier = -1 / psi[i, i], above[i] ^ (1 << i)
            while fill and allowance > 0:
                j = lowest(fill)
                fill &= fill - 1
                entry = psi[i, j] = scale * _inner(psi, earlier & above[j], i, j)
                allowance -= entry * entry
            if allowance <= 0:
                row, allowance = plan[row, 3], -2 * math.log(uniform(stream))
                continue
        while edges:
            psi[i, lowest(edges)] = normal(stream)
            edges &= edges - 1
        row += 1

    precision = np.zeros((count, count))
    for row in range(len(plan)):
        i, edges = plan[row, 0], plan[row, 1]
        if not plan[row, 2]:  # No test depended on this diagonal entry, so it could wait.
            psi[i, i] = math.sqrt(chi_square(stream, delta + size(edges)))
        edges |= 1 << i
        while edges:
            j = lowest(edges)
            edges &= edges - 1
            precision[i, j] = precision[j, i] = _inner(psi, above[i] & above[j], i, j)
    return precision
