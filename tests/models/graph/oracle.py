"""The graph model's formulas in plain NumPy, sharing no code with the kernels."""

from functools import cache
from itertools import combinations, compress, product

import numpy as np
from scipy.special import gammaln, logsumexp, multigammaln

from cpm_dask.models.graph.node_sets import NodeSet, NodeSets
from cpm_dask.numerics.compiled_random import new_streams


def stream(seed):
    return new_streams(np.random.default_rng(seed), 1)[0]


def adjacency(count, edges):
    matrix = np.zeros((count, count), bool)
    for i, j in edges:
        matrix[i, j] = matrix[j, i] = True
    return matrix


def random_adjacency(rng, count, density):
    upper = np.triu(rng.random((count, count)) < density, 1)
    return upper | upper.T


def cycle(*nodes):
    return list(zip(nodes, [*nodes[1:], nodes[0]], strict=True))


def as_graph(matrix):
    graph = NodeSets(np.zeros((len(matrix), 2), np.int64))
    for node, row in enumerate(matrix):
        graph[node] = NodeSet(np.flatnonzero(row))
    return graph


def members(sets):
    return [sorted(sets[index]) for index in range(len(sets))]


def random_precision(rng, matrix):
    """Some positive definite matrix with this pattern."""
    upper = np.triu(rng.normal(size=matrix.shape) * matrix)
    entries = upper + upper.T
    return entries + np.diag(rng.uniform(0.3, 1, len(matrix)) - np.linalg.eigvalsh(entries)[0])


def log_likelihood(precision, y):
    quadratic = np.einsum("ri,ij,rj->", y, precision, y)
    return 0.5 * (len(y) * np.linalg.slogdet(precision / (2 * np.pi))[1] - quadratic)


def log_m(inverse, rate, j, neighbours):
    """The weight of a set of neighbours, with node j's column integrated out."""
    q = rate[j, j] * inverse[np.ix_(neighbours, neighbours)]
    b = rate[j, neighbours]
    return 0.5 * (b @ np.linalg.solve(q, b) - np.linalg.slogdet(q / (2 * np.pi))[1])


def acceptances(rng, matrix, delta, draws):
    """exp(−½ Σ fill²) for proposed Cholesky factors, in the nodes' own order."""
    return _propose(rng, matrix, delta, draws)[1]


def _propose(rng, matrix, delta, draws):
    count = len(matrix)
    psi, penalty = np.zeros((count, count, draws)), np.zeros(draws)
    for i in range(count):
        psi[i, i] = np.sqrt(rng.chisquare(delta + matrix[i, i + 1 :].sum(), draws))
        for j in range(i + 1, count):
            if matrix[i, j]:
                psi[i, j] = rng.normal(size=draws)
            else:
                psi[i, j] = -(psi[:i, i] * psi[:i, j]).sum(axis=0) / psi[i, i]
                penalty += psi[i, j] ** 2
    return psi, np.exp(-0.5 * penalty)


def log_prior_constant(rng, matrix, delta, draws):
    """log I_G(δ, I) by the importance sampler of Atay-Kayis and Massam, and its standard error."""
    later = np.triu(matrix).sum(axis=1)
    half = (delta + later) / 2
    closed = (half * np.log(2) + gammaln(half) + later / 2 * np.log(2 * np.pi)).sum()
    weights = acceptances(rng, matrix, delta, draws)
    return closed + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(draws)


def log_wishart_constant(degrees, block):
    count = block.shape[-1]
    half = (degrees + count - 1) / 2
    return half * (count * np.log(2) - np.linalg.slogdet(block)[1]) + multigammaln(half, count)


def log_marginal(y, nodes, delta):
    """The log density of these columns on a complete graph, for a table or a stack of them."""
    part, identity = y[..., nodes], np.eye(len(nodes))
    rows = part.shape[-2]
    posterior = log_wishart_constant(delta + rows, identity + part.swapaxes(-1, -2) @ part)
    normal = rows * len(nodes) / 2 * np.log(2 * np.pi)
    return posterior - log_wishart_constant(delta, identity) - normal


def all_graphs(count):
    """A row of edge indicators for each graph."""
    return np.array(list(product([False, True], repeat=count * (count - 1) // 2)))


def _three_node_terms(indicators):
    """Every graph on three nodes is decomposable: a signed sum of complete ones."""
    edges = list(compress(combinations(range(3), 2), indicators))
    terms = [(1, edge) for edge in edges]
    terms += [(1 - sum(node in edge for edge in edges), (node,)) for node in range(3)]
    return [(1, (0, 1, 2))] if len(edges) == 3 else terms


def three_node_posterior(y, delta=3.0):
    """Edge probabilities, E[K] and the log evidence under a uniform graph prior, in closed form."""
    rate, degrees = np.eye(3) + y.T @ y, delta + len(y)
    logs, means = np.zeros(8), np.zeros((8, 3, 3))
    for index, indicators in enumerate(all_graphs(3)):
        for times, nodes in _three_node_terms(indicators):
            block = np.ix_(nodes, nodes)
            logs[index] += times * log_marginal(y, nodes, delta)
            means[index][block] += times * (degrees + len(nodes) - 1) * np.linalg.inv(rate[block])
    weights = np.exp(logs - logsumexp(logs))
    return weights @ all_graphs(3), np.tensordot(weights, means, 1), logsumexp(logs) - np.log(8)


def three_node_rank_likelihoods(rng, y, draws, delta=3.0):
    """P(ranks | G) for each graph, by importance sampling from the graph with no edges."""
    z = rng.normal(size=(draws, *y.shape)) / np.sqrt(rng.chisquare(delta, (draws, 1, 3)))
    log_chance = 0.0
    for j, column in enumerate(y.T):
        seen = np.flatnonzero(~np.isnan(column))
        ranks = (column[seen] + 1e-6 * rng.random((draws, len(seen)))).argsort().argsort()
        z[:, seen, j] = np.take_along_axis(np.sort(z[:, seen, j]), ranks, axis=1)
        ties = np.unique(column[seen], return_counts=True)[1]
        log_chance += gammaln(ties + 1).sum() - gammaln(len(seen) + 1)
    marginal = cache(lambda nodes: log_marginal(z, nodes, delta))
    logs = [
        sum(times * marginal(nodes) for times, nodes in _three_node_terms(indicators))
        for indicators in all_graphs(3)
    ]
    return np.exp(np.array(logs) - logs[0] + log_chance).mean(axis=1)


def prior_roots(rng, matrix, delta, draws):
    """Cholesky factors of exact draws from the G-Wishart prior, of a random count."""
    psi, chances = _propose(rng, matrix, delta, draws)
    return psi.transpose(2, 0, 1)[rng.random(draws) < chances]


def simulated_rank_likelihood(rng, y, matrix, draws, delta=3.0):
    """P(ranks | G): how often the model itself makes this table, in any order of its rows.

    Values must be 0, 1 or 2, and at most one row may have missing cells.
    """
    roots = prior_roots(rng, matrix, delta, draws)
    z = np.linalg.solve(roots, rng.normal(size=(len(roots), *y.T.shape)))
    made = np.full(z.shape, 3.0)
    for j, column in enumerate(y.T):
        seen = ~np.isnan(column)
        made[:, j, seen] = np.sort(column[seen])[z[:, j, seen].argsort().argsort()]
    digits = 4.0 ** np.arange(y.shape[1])
    wanted = np.sort(np.nan_to_num(y, nan=3) @ digits)
    ties = np.unique(wanted, return_counts=True)[1]
    orders = np.exp(gammaln(np.isfinite(y).all(axis=1).sum() + 1) - gammaln(ties + 1).sum())
    return (np.sort(digits @ made) == wanted).all(axis=1).mean() / orders
