from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from cpm_dask.models.graph.node_sets import MAX_NODES, first_nodes
from cpm_dask.models.graph.primes import around_edge, prime_components
from tests.models.graph.oracle import adjacency, as_graph, cycle, members, random_adjacency


def is_clique(matrix, nodes):
    return all(matrix[a, b] for a, b in combinations(nodes, 2))


def by_definition(matrix, nodes):
    """Split at any complete separator until there is none; keep the maximal pieces."""
    for count in range(len(nodes) - 1):
        for separator in combinations(nodes, count):
            if not is_clique(matrix, separator):
                continue
            rest = np.setdiff1d(nodes, separator)
            parts, labels = connected_components(matrix[np.ix_(rest, rest)])
            if parts > 1:
                sides = ([*rest[labels == part], *separator] for part in range(parts))
                pieces = set().union(*(by_definition(matrix, side) for side in sides))
                return {piece for piece in pieces if not any(piece < other for other in pieces)}
    return {frozenset(nodes)}


def test_components_match_the_definition_and_meet_later_ones_in_a_clique():
    rng = np.random.default_rng(0)
    for _ in range(60):
        matrix = random_adjacency(rng, 8, rng.uniform(0.15, 0.7))
        found = list(map(set, members(prime_components(as_graph(matrix), first_nodes(8)))))
        assert sorted(map(sorted, found)) == sorted(map(sorted, by_definition(matrix, range(8))))
        for index, component in enumerate(found):
            assert is_clique(matrix, component & set().union(*found[index + 1 :]))


def test_only_the_components_that_hold_an_edge_are_around_it():
    last = MAX_NODES - 1
    edges = [*cycle(0, 1, 2, 3), *cycle(0, 1, 4, last), *cycle(2, 5, 6, 7), (8, 9)]
    graph = as_graph(adjacency(MAX_NODES, edges))
    assert sorted(members(around_edge(graph, 0, 1))) == [[0, 1, 2, 3], [0, 1, 4, last]]
    assert members(around_edge(graph, last, 4)) == [[0, 1, 4, last]]
    assert members(around_edge(graph, 8, 9)) == [[8, 9]]
