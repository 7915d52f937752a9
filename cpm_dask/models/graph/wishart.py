"""Draws from the G-Wishart prior: exact where that is affordable, and counted where it is not.

Which it is depends on the graph alone, so no attempt is ever abandoned. The approximate draws of
one step of one particle come from a Gibbs chain that follows the graph as it changes.
"""

from typing import NamedTuple

import numpy as np

from cpm_dask.models.graph.adjacency import Graph, union
from cpm_dask.models.graph.gibbs import State, Wishart, blank_state, redraw_columns
from cpm_dask.models.graph.node_sets import Nodes, NodeSets, first_nodes, only
from cpm_dask.models.graph.prior import Prior
from cpm_dask.models.graph.rejection import (
    draw_by_rejection,
    elimination_order,
    least_log_acceptance,
)
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import Stream
from cpm_dask.numerics.compiler import compiled

#: Gibbs passes over the nodes whose edges have changed since the last draw.
_PASSES = 2

#: The two counts in a counter of draws.
TOTAL, APPROXIMATE = 0, 1


class Sampler(NamedTuple):
    """The prior, with a count of the draws made from it and the chain for approximate ones."""

    prior: Prior
    counter: Integers
    chain: State


@compiled
def new_sampler(prior: Prior, counter: Integers) -> Sampler:
    """A sampler for one particle. Its chain starts from a diagonal K."""
    chain = blank_state(len(prior.log_ratio))
    for node in range(len(chain.graph)):
        chain.graph[node] = only(node)  # Like no graph, so the first draw finds it changed.
        chain.precision[node, node] = prior.delta
        chain.covariance[node, node] = 1 / prior.delta
    return Sampler(prior, counter, chain)


@compiled
def count_approximate(sampler: Sampler) -> None:
    """Count a draw that was approximate, or that a move needed and went without."""
    sampler.counter[TOTAL] += 1
    sampler.counter[APPROXIMATE] += 1


@compiled
def draw_precision(stream: Stream, sampler: Sampler, graph: Graph, components: NodeSets) -> Floats:
    """Draw K from the prior on these prime components. Only their block of it has a meaning."""
    prior, nodes = sampler.prior, union(components)
    order = elimination_order(graph, components)
    if least_log_acceptance(graph, order, components, prior.log_ratio) < prior.exact_down_to:
        return draw_approximately(stream, sampler, graph, nodes)
    sampler.counter[TOTAL] += 1
    return draw_by_rejection(stream, graph, order, nodes, prior.delta)


@compiled
def draw_approximately(stream: Stream, sampler: Sampler, graph: Graph, nodes: Nodes) -> Floats:
    """Move the sampler's chain to the graph on these nodes, and return a copy of its K."""
    count_approximate(sampler)
    chain, delta = sampler.chain, sampler.prior.delta
    count, changed = len(graph), first_nodes(0)
    law = Wishart(delta, np.zeros((count, count)))
    for node in range(count):
        law.rate[node, node] = 1.0
        neighbours = graph[node] & nodes if node in nodes else first_nodes(0)
        if chain.graph[node] ^ neighbours:
            chain.graph[node] = neighbours
            changed |= only(node)
    for _ in range(_PASSES):
        redraw_columns(stream, chain, law, changed)
    return chain.precision.copy()
