"""The column-wise kernel: redraw one node's edges with its column of K integrated out.

For node j let M be the inverse of K without j. A set of neighbours A has the weight

    p(G) m(A) / I_G,      m(A) = (2π)^(|A|/2) |Q|^−½ exp(½ B_jA Q⁻¹ B_Aj),      Q = B_jj M_AA.

That is variable selection in a linear regression, so once M is swept on A, the ratio of m for one
edge more or fewer is read off two entries of the table. A swap of one neighbour for another needs
five, and spares the wait for a graph with both or neither.
"""

import math

import numpy as np

from cpm_dask.models.graph.adjacency import edge_count, empty_sets, flip
from cpm_dask.models.graph.exchange import keeps_new_edge
from cpm_dask.models.graph.gibbs import State, Wishart, draw_column
from cpm_dask.models.graph.node_sets import Nodes, NodeSets, first_nodes, only
from cpm_dask.models.graph.precision import add_row, take_out
from cpm_dask.models.graph.wishart import Sampler, count_approximate
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiled_random import Stream, uniform
from cpm_dask.numerics.compiler import compiled, compiled_fast

#: Below the rows of a sweep table come its diagonal, and B_·j swept along with it.
PIVOT, LINK = -2, -1
#: The squared correlation above which one node may take over another's edge.
_ALIKE = 0.8


@compiled_fast
def start_table(table: Floats, inverse: Floats, rate: Floats, j: int, neighbours: Nodes) -> None:
    """Sweep M on the node's neighbours."""
    for node in range(len(inverse)):
        table[PIVOT, node] = inverse[node, node]
        table[LINK, node] = rate[j, node]
    for node in neighbours:
        sweep(table, inverse, neighbours & first_nodes(node), node)


@compiled_fast
def sweep(table: Floats, inverse: Floats, swept: Nodes, node: int) -> None:
    """Sweep a node in, or out if it is among the `swept`. Only their rows are kept up to date."""
    count = len(inverse)
    sign = -1.0
    if node not in swept:
        sign = 1.0
        for column in range(count):
            table[node, column] = inverse[node, column]
        for row in swept:
            add_row(table, node, -inverse[node, row], row)
    scale, link = 1 / table[PIVOT, node], table[LINK, node]
    others = swept - only(node)
    for row in others:
        table[node, row] = table[row, node]
    for row in others:
        slope = scale * table[node, row]
        add_row(table, row, -slope, node)
        table[row, node] = sign * slope
    for column in range(count):
        entry = table[node, column]
        table[PIVOT, column] -= scale * entry * entry
        table[LINK, column] -= scale * entry * link
        table[node, column] = sign * scale * entry
    table[node, node] = table[PIVOT, node] = -scale
    table[LINK, node] = sign * scale * link


@compiled_fast
def log_gain(table: Floats, i: int, rate: float) -> float:
    """log m(A with i) − log m(A without i)."""
    return _log_gain(table[PIVOT, i], table[LINK, i], rate)


@compiled_fast
def log_gain_in_place_of(table: Floats, new: int, old: int, rate: float) -> float:
    """`log_gain` for the node `new`, as it would be after sweeping out the neighbour `old`."""
    slope = table[old, new] / table[PIVOT, old]
    pivot = table[PIVOT, new] - slope * table[old, new]
    return _log_gain(pivot, table[LINK, new] - slope * table[LINK, old], rate)


@compiled_fast
def _log_gain(pivot: float, link: float, rate: float) -> float:
    residual_precision = 1 / pivot if pivot > 0 else -pivot
    return 0.5 * (math.log(2 * math.pi * residual_precision / rate) + link**2 / (rate * abs(pivot)))


@compiled
def column_step(stream: Stream, state: State, law: Wishart, sampler: Sampler) -> None:
    """For each node in turn, try to flip and to swap its edges, then draw its column of K."""
    count = len(state.graph)
    table, alike = np.empty((count + 2, count)), _alike(law.rate)
    for j in range(count):
        take_out(state.covariance, j)
        start_table(table, state.covariance, law.rate, j, state.graph[j])
        _try_flips(stream, state, table, j, law.rate[j, j], sampler)
        _try_swaps(stream, state, table, j, law.rate[j, j], sampler, alike)
        draw_column(stream, state, law, j, table)


@compiled
def _try_flips(
    stream: Stream, state: State, table: Floats, j: int, rate: float, sampler: Sampler
) -> None:
    graph, prior = state.graph, sampler.prior
    edges = edge_count(graph)
    for i in first_nodes(len(graph)) - only(j):
        if uniform(stream) >= prior.flip_chances[j, i]:
            continue
        neighbours = graph[j]
        present = int(i in neighbours)
        log_odds = (
            log_gain(table, i, rate)
            + prior.log_odds[edges - present]
            + prior.edge_log_odds[j, i]
            - prior.log_ratio[len(graph[i] & neighbours)]
        )
        if uniform(stream) >= math.exp(-log_odds if present else log_odds):
            continue
        flip(graph, i, j)
        if not prior.exchange:
            count_approximate(sampler)
        elif not present and not keeps_new_edge(stream, sampler, graph, i, j):
            flip(graph, i, j)
            continue
        sweep(table, state.covariance, neighbours, i)
        edges += 1 - 2 * present


@compiled
def _alike(rate: Floats) -> NodeSets:
    """For each node, the later ones with which it is strongly correlated."""
    alike = empty_sets(len(rate))
    for i in range(len(rate)):
        for k in range(i + 1, len(rate)):
            if rate[i, k] ** 2 > _ALIKE * rate[i, i] * rate[k, k]:
                alike[i] |= only(k)
    return alike


@compiled
def _try_swaps(
    stream: Stream,
    state: State,
    table: Floats,
    j: int,
    rate: float,
    sampler: Sampler,
    alike: NodeSets,
) -> None:
    """Try to swap a neighbour of j for a node like it. The new edge must win its coin."""
    graph, prior = state.graph, sampler.prior
    for i in first_nodes(len(graph)) - only(j):
        for k in alike[i] - only(j):
            if (i in graph[j]) == (k in graph[j]):
                continue
            old, new = (i, k) if i in graph[j] else (k, i)
            kept = graph[j] - only(old)
            log_odds = log_gain_in_place_of(table, new, old, rate) - log_gain(table, old, rate)
            log_odds += prior.edge_log_odds[j, new] - prior.log_ratio[len(graph[new] & kept)]
            log_odds -= prior.edge_log_odds[j, old] - prior.log_ratio[len(graph[old] & kept)]
            if uniform(stream) >= math.exp(log_odds):
                continue
            flip(graph, old, j)
            flip(graph, new, j)
            if not prior.exchange:
                count_approximate(sampler)
            elif not keeps_new_edge(stream, sampler, graph, new, j):
                flip(graph, old, j)
                flip(graph, new, j)
                continue
            sweep(table, state.covariance, kept | only(old), old)
            sweep(table, state.covariance, kept, new)
