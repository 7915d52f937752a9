"""Gibbs updates of whole cliques of K, for columns that are strongly collinear.

One column at a time, K can only creep along a direction in which the data hardly vary, because all
the entries of a block must grow together. For a clique C, the marginal precision S = (Σ_CC)⁻¹ is
Wishart with ν + |C| − 1 degrees of freedom and scale (B_CC)⁻¹, whatever the entries outside K_CC.
"""

import math

import numpy as np

from cpm_dask.models.graph.adjacency import Graph
from cpm_dask.models.graph.gibbs import State, Wishart
from cpm_dask.models.graph.node_sets import Nodes, first_nodes, only
from cpm_dask.models.graph.precision import invert, put_back, take_out
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiled_random import Stream, chi_square, normal, uniform
from cpm_dask.numerics.compiler import compiled_fast

#: A node needs these updates if its squared correlations with its neighbours add up to more.
_COLLINEAR = 0.5


@compiled_fast
def redraw_cliques(stream: Stream, state: State, law: Wishart) -> None:
    """Redraw random maximal cliques until they cover the collinear nodes. The choice ignores K."""
    covered = first_nodes(0)
    for node in range(len(state.graph)):
        explained = 0.0
        for other in state.graph[node]:
            explained += law.rate[node, other] ** 2 / law.rate[other, other]
        if node not in covered and explained > _COLLINEAR * law.rate[node, node]:
            clique = _grow_clique(stream, state.graph, law.rate, node)
            redraw_clique(stream, state, law, clique)
            covered |= clique


@compiled_fast
def _grow_clique(stream: Stream, graph: Graph, rate: Floats, node: int) -> Nodes:
    """A maximal clique around a node. Its more correlated neighbours tend to join first."""
    clique, candidates = only(node), graph[node]
    while candidates:
        best, highest = 0, -1.0
        for other in candidates:
            score = uniform(stream) * rate[node, other] ** 2 / rate[other, other]
            if score > highest:
                best, highest = other, score
        clique |= only(best)
        candidates &= graph[best]
    return clique


@compiled_fast
def redraw_clique(stream: Stream, state: State, law: Wishart, clique: Nodes) -> None:
    """Draw K_CC given all other entries of K."""
    graph, precision, covariance = state
    count = len(clique)
    members = np.empty(count, np.int64)
    old, root = np.empty((count, count)), np.empty((count, count))
    for a, member in enumerate(clique):
        members[a] = member
        for b in range(a + 1):
            old[a, b] = old[b, a] = covariance[members[a], members[b]]
            root[a, b] = root[b, a] = law.rate[members[a], members[b]]
    invert(old)
    invert(root)
    _draw_wishart_root(stream, root, law.degrees + count - 1)

    for a in range(count):
        take_out(covariance, members[a])
    for a in range(count):
        i = members[a]
        for b in range(a):
            entry = precision[i, members[b]] - old[a, b]
            for t in range(b + 1):
                entry += root[a, t] * root[b, t]
            precision[i, members[b]] = precision[members[b], i] = entry
        put_back(precision, covariance, i, graph[i], root[a, a] ** 2)


@compiled_fast
def _draw_wishart_root(stream: Stream, scale: Floats, degrees: float) -> None:
    """Overwrite the lower triangle of `scale` with the Cholesky factor of a Wishart draw."""
    count = len(scale)
    for a in range(count):
        for b in range(a + 1):
            for t in range(b):
                scale[a, b] -= scale[a, t] * scale[b, t]
            scale[a, b] = math.sqrt(scale[a, a]) if a == b else scale[a, b] / scale[b, b]
    for b in range(count):  # Multiply by Bartlett's factor, a column at a time.
        diagonal = math.sqrt(chi_square(stream, degrees - b))
        for a in range(b, count):
            scale[a, b] *= diagonal
        for t in range(b + 1, count):
            entry = normal(stream)
            for a in range(t, count):
                scale[a, b] += scale[a, t] * entry
