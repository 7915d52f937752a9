"""The column-wise kernel: redraw one node's edges with its column of K integrated out.

For node j let M be the inverse of K without j. A set of neighbours A has the weight

    p(G) m(A) / I_G,      m(A) = (2π)^(|A|/2) |Q|^−½ exp(½ B_jA Q⁻¹ B_Aj),      Q = B_jj M_AA.

That is variable selection in a linear regression, so once M is swept on A, the ratio of m for one
edge more or fewer is read off two entries of the table.
"""

import math

import numpy as np

from cpm_dask.models.graph.exchange import keeps_new_edge
from cpm_dask.models.graph.gibbs import State, Wishart, draw_column
from cpm_dask.models.graph.nodes import edge_count, flip, lowest, size
from cpm_dask.models.graph.precision import add_row, take_out
from cpm_dask.models.graph.wishart import APPROXIMATE, TOTAL, Sampler
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiled_random import Stream, uniform
from cpm_dask.numerics.compiler import compiled, compiled_fast

#: Below the rows of a sweep table come its diagonal, and B_·j swept along with it.
PIVOT, LINK = -2, -1


@compiled_fast
def start_table(table: Floats, inverse: Floats, rate: Floats, j: int, neighbours: int) -> None:
    """Sweep M on the node's neighbours."""
    for node in range(len(inverse)):
        table[PIVOT, node] = inverse[node, node]
        table[LINK, node] = rate[j, node]
    rest = neighbours
    while rest:
        sweep(table, inverse, neighbours ^ rest, lowest(rest))
        rest &= rest - 1


@compiled_fast
def sweep(table: Floats, inverse: Floats, swept: int, node: int) -> None:
    """Sweep a node in, or out if it is among the `swept`. Only their rows are kept up to date."""
    count = len(inverse)
    sign = -1.0
    if not swept >> node & 1:
        sign = 1.0
        for column in range(count):
            table[node, column] = inverse[node, column]
        rest = swept
        while rest:
            add_row(table, node, -inverse[node, lowest(rest)], lowest(rest))
            rest &= rest - 1
    scale, link = 1 / table[PIVOT, node], table[LINK, node]
    rest = others = swept & ~(1 << node)
    while rest:
        table[node, lowest(rest)] = table[lowest(rest), node]
        rest &= rest - 1
    while others:
        row = lowest(others)
        others &= others - 1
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
    pivot, link = float(table[PIVOT, i]), float(table[LINK, i])
    residual_precision = 1 / pivot if pivot > 0 else -pivot
    return 0.5 * (math.log(2 * math.pi * residual_precision / rate) + link**2 / (rate * abs(pivot)))


@compiled
def column_step(stream: Stream, state: State, law: Wishart, sampler: Sampler) -> None:
    """For each node in turn, try to flip each of its edges, then draw its column of K."""
    graph, inverse = state.graph, state.covariance
    prior, counter = sampler.prior, sampler.counter
    count, edges = len(graph), edge_count(graph)
    table = np.empty((count + 2, count))
    for j in range(count):
        take_out(inverse, j)
        start_table(table, inverse, law.rate, j, graph[j])
        for i in range(count):
            if i == j:
                continue
            neighbours = graph[j]
            present = neighbours >> i & 1
            log_odds = (
                log_gain(table, i, law.rate[j, j])
                + prior.log_odds[edges - present]
                - prior.log_ratio[size(graph[i] & neighbours)]
            )
            if uniform(stream) >= math.exp(-log_odds if present else log_odds):
                continue
            flip(graph, i, j)
            if not prior.exchange:
                counter[TOTAL] += 1
                counter[APPROXIMATE] += 1
            elif not present and not keeps_new_edge(stream, sampler, graph, i, j):
                flip(graph, i, j)
                continue
            sweep(table, inverse, neighbours, i)
            edges += 1 - 2 * present
        draw_column(stream, state, law, j, table)
