"""Each compiled piece against the same formula in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpm_dask.models.graph.cliques import redraw_clique, redraw_cliques
from cpm_dask.models.graph.column import (
    column_step,
    log_gain,
    log_gain_in_place_of,
    start_table,
    sweep,
)
from cpm_dask.models.graph.edge import edge_step, last_row
from cpm_dask.models.graph.gibbs import State, Wishart, redraw_columns
from cpm_dask.models.graph.node_sets import NodeSet
from cpm_dask.models.graph.precision import invert, marginalise, put_back, take_out
from cpm_dask.models.graph.prior import make_prior
from cpm_dask.models.graph.wishart import new_sampler
from tests.models.graph import oracle
from tests.models.graph.oracle import adjacency, as_graph, cycle, members, stream
from tests.statistical import assert_mean

COUNT = 7
MATRIX = adjacency(COUNT, [*cycle(0, 1, 2, 3), *cycle(2, 4, 6), (1, 4), (4, 5)])


@pytest.fixture
def state():
    precision = oracle.random_precision(np.random.default_rng(0), MATRIX)
    return State(as_graph(MATRIX), precision, np.linalg.inv(precision))


@pytest.fixture
def law():
    y = np.random.default_rng(1).normal(size=(6, COUNT))
    return Wishart(9.0, np.eye(COUNT) + y.T @ y)


def inverse_without(precision, node):
    block = np.ix_(*[np.delete(np.arange(COUNT), node)] * 2)
    inverse = np.zeros_like(precision)
    inverse[block] = np.linalg.inv(precision[block])
    return inverse


def test_invert(state):
    invert(state.precision)
    assert_allclose(state.precision, state.covariance, atol=1e-12)


def test_marginalise_leaves_the_schur_complement(state):
    gone, kept = [0, 2, 3, 5], [1, 4, 6]
    expected = np.linalg.slogdet(state.precision[np.ix_(gone, gone)])[1]
    assert marginalise(state.precision, NodeSet(gone), NodeSet(kept)) == pytest.approx(expected)
    block = np.ix_(kept, kept)
    assert_allclose(state.precision[block], np.linalg.inv(state.covariance[block]))


def test_a_node_taken_out_and_put_back_keeps_the_inverse_right(state):
    graph, precision, covariance = state
    take_out(covariance, 2)
    assert_allclose(covariance, inverse_without(precision, 2), atol=1e-12)
    precision[2, 4] = precision[4, 2] = 1.7
    put_back(precision, covariance, 2, graph[2], 0.4)
    assert_allclose(covariance, np.linalg.inv(precision), atol=1e-12)
    assert covariance[2, 2] == pytest.approx(1 / 0.4)


def test_the_sweep_table_gives_every_ratio_of_weights_as_edges_come_and_go(state, law):
    j, neighbours = 2, {1, 3, 4, 6}
    inverse, table = inverse_without(state.precision, j), np.full((COUNT + 2, COUNT), np.nan)
    start_table(table, inverse, law.rate, j, NodeSet(neighbours))
    for flipped in [0, 3, 1, 5, 3, 0, 4, 6, 5, 3, 1]:
        for i in set(range(COUNT)) - {j}:
            with_it, without = (
                oracle.log_m(inverse, law.rate, j, sorted(nodes))
                for nodes in (neighbours | {i}, neighbours - {i})
            )
            assert log_gain(table, i, law.rate[j, j]) == pytest.approx(with_it - without)
            for old in set() if i in neighbours else neighbours:
                with_it, without = (
                    oracle.log_m(inverse, law.rate, j, sorted(nodes - {old}))
                    for nodes in (neighbours | {i}, neighbours)
                )
                gain = log_gain_in_place_of(table, i, old, law.rate[j, j])
                assert gain == pytest.approx(with_it - without)
        sweep(table, inverse, NodeSet(neighbours), flipped)
        neighbours ^= {flipped}


@pytest.mark.parametrize(("i", "j"), [(1, 4), (3, 0), (5, 2)])
def test_last_row_matches_a_reordered_cholesky_factor(state, i, j):
    order = [*(node for node in range(COUNT) if node not in (i, j)), i, j]
    phi = np.linalg.cholesky(state.precision[np.ix_(order, order)]).T
    fixed = -phi[:-2, -2] @ phi[:-2, -1] / phi[-2, -2]
    assert_allclose(last_row(state, i, j), (phi[-2, -2], fixed))


def test_a_column_follows_its_full_conditional(state, law):
    j, neighbours, random = 2, [1, 3, 4, 6], stream(2)
    q = law.rate[j, j] * inverse_without(state.precision, j)[np.ix_(neighbours, neighbours)]
    columns, marginals = [], []
    for _ in range(8000):
        redraw_columns(random, state, law, NodeSet([j]))
        columns.append(state.precision[j, neighbours])
        marginals.append(1 / state.covariance[j, j])
    white = (columns + np.linalg.solve(q, law.rate[j, neighbours])) @ np.linalg.cholesky(q)
    for a in range(4):
        assert_mean(white[:, a], 0.0)
        for b in range(a + 1):
            assert_mean(white[:, a] * white[:, b], a == b)
    assert_mean(marginals, law.degrees / law.rate[j, j])


def test_a_clique_s_marginal_precision_is_wishart(state, law):
    clique, random, before = [2, 4, 6], stream(3), state.precision.copy()
    block, sample = np.ix_(clique, clique), []
    for _ in range(8000):
        redraw_clique(random, state, law, NodeSet(clique))
        sample.append(state.precision.copy())
    before[block] = state.precision[block]
    assert_allclose(state.precision, before, rtol=0)
    marginals = np.linalg.inv(np.linalg.inv(sample)[:, *block])
    scale, degrees = np.linalg.inv(law.rate[block]), law.degrees + 2
    for a, b in zip(*np.triu_indices(3), strict=True):
        errors = marginals[:, a, b] - degrees * scale[a, b]
        assert_mean(errors, 0.0)
        assert_mean(errors**2, degrees * (scale[a, b] ** 2 + scale[a, a] * scale[b, b]))


@pytest.mark.parametrize("step", [column_step, edge_step])
def test_steps_keep_the_graph_the_precision_and_its_inverse_in_agreement(state, law, step):
    sampler = new_sampler(make_prior(COUNT, "uniform", 3.0), np.zeros(2, np.int64))
    random, seen = stream(4), set()
    for _ in range(100):
        step(random, state, law, sampler)
        redraw_cliques(random, state, law)
        seen.add(state.graph.words.tobytes())
        pattern = (state.precision != 0) & ~np.eye(COUNT, dtype=bool)
        assert members(as_graph(pattern)) == members(state.graph)
        assert_allclose(state.precision @ state.covariance, np.eye(COUNT), atol=1e-8)
    assert len(seen) > 50
