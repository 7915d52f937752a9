"""Compiled sets of nodes against Python's own."""

import numpy as np

from cpm_dask.models.graph.node_sets import MAX_NODES, NodeSet, first_nodes, lowest, only
from cpm_dask.numerics.compiler import compiled


def operations(a, b, node):
    visited = 0
    for place, member in enumerate(a & first_nodes(node + 1)):
        visited += member + place
    sets = (a & b, a | b, a ^ b, a - b, only(node), first_nodes(node), first_nodes(node + 1))
    return sets, len(a), node in a, bool(a & b), not b, lowest(a | only(node)), visited


def test_every_operation_agrees_with_frozenset():
    rng, fast = np.random.default_rng(0), compiled(operations)
    for node in range(MAX_NODES):
        a, b = (
            NodeSet(np.flatnonzero(rng.random(MAX_NODES) < share).tolist())
            for share in rng.choice([0, 0.02, 0.5, 1], 2)
        )
        assert fast(a, b, node) == operations(a, b, node)
