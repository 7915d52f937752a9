"""Gibbs updates of a G-Wishart precision matrix on a fixed graph."""

import math
from typing import NamedTuple

import numpy as np

from cpm_dask.models.graph.adjacency import Graph, empty_sets
from cpm_dask.models.graph.node_sets import Nodes, first_nodes
from cpm_dask.models.graph.precision import put_back, take_out
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiled_random import Stream, chi_square, normal
from cpm_dask.numerics.compiler import compiled, compiled_fast


class Wishart(NamedTuple):
    """The density |K|^(ν/2 − 1) exp(−½ tr KB). Tempered, ν = δ + αn and B = I + αU."""

    degrees: float
    rate: Floats


class State(NamedTuple):
    """One particle, unpacked: G, K and Σ = K⁻¹, which the moves change in place."""

    graph: Graph
    precision: Floats
    covariance: Floats


@compiled
def blank_state(count: int) -> State:
    return State(empty_sets(count), np.zeros((count, count)), np.zeros((count, count)))


@compiled_fast
def draw_column(stream: Stream, state: State, law: Wishart, j: int, scratch: Floats) -> None:
    """Draw column j of K given the others, and put back node j, which has been taken out of Σ.

    With A the neighbours and Q = B_jj M_AA, K_Aj is N(−Q⁻¹B_Aj, Q⁻¹), and the node's marginal
    precision is χ²_ν / B_jj.
    """
    graph, precision, inverse = state
    rate = law.rate[j, j]
    for node in range(len(graph)):
        precision[j, node] = precision[node, j] = 0.0

    # LL' = M_AA, row by row. Row a of L is kept in scratch[a], and L⁻¹B_Aj in scratch[j].
    count = 0
    for a in graph[j]:
        own, link = inverse[a, a], law.rate[j, a]
        for t, b in enumerate(graph[j] & first_nodes(a)):
            entry = inverse[a, b]
            for s in range(t):
                entry -= scratch[a, s] * scratch[b, s]
            entry = scratch[a, t] = entry / scratch[b, t]
            own -= entry * entry
            link -= entry * scratch[j, t]
        scratch[a, count] = math.sqrt(own)
        scratch[j, count] = link / scratch[a, count]
        count += 1

    for t in range(count):
        scratch[j, t] = normal(stream) / math.sqrt(rate) - scratch[j, t] / rate
    for a in range(len(graph) - 1, -1, -1):
        if a in graph[j]:
            count -= 1
            entry = precision[j, a] = precision[a, j] = scratch[j, count] / scratch[a, count]
            for t in range(count):
                scratch[j, t] -= scratch[a, t] * entry
    put_back(precision, inverse, j, graph[j], chi_square(stream, law.degrees) / rate)


@compiled_fast
def redraw_columns(stream: Stream, state: State, law: Wishart, nodes: Nodes) -> None:
    """Draw these columns of K in turn, each given the others."""
    scratch = np.empty(state.precision.shape)
    for node in nodes:
        take_out(state.covariance, node)
        draw_column(stream, state, law, node, scratch)
