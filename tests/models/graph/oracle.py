"""The graph model's formulas in plain NumPy, sharing no code with the kernels."""

from itertools import combinations

import numpy as np
from scipy.special import gammaln, logsumexp, multigammaln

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
    return matrix.astype(np.int64) @ (1 << np.arange(len(matrix)))


def as_set(nodes):
    return sum(1 << int(node) for node in nodes)


def members(bits):
    return [node for node in range(64) if int(bits) >> node & 1]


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
    return np.exp(-0.5 * penalty)


def log_prior_constant(rng, matrix, delta, draws):
    """log I_G(δ, I) by the importance sampler of Atay-Kayis and Massam, and its standard error."""
    later = np.triu(matrix).sum(axis=1)
    half = (delta + later) / 2
    closed = (half * np.log(2) + gammaln(half) + later / 2 * np.log(2 * np.pi)).sum()
    weights = acceptances(rng, matrix, delta, draws)
    return closed + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(draws)


def three_node_posterior(y, delta=3.0):
    """Edge probabilities, E[K] and the log evidence under a uniform graph prior, in closed form.

    Every graph on three nodes is decomposable, so each is a signed sum of Wishart terms.
    """
    rate, degrees = np.eye(3) + y.T @ y, delta + len(y)

    def log_constant(degrees, block):
        count = len(block)
        half = (degrees + count - 1) / 2
        return half * (count * np.log(2) - np.linalg.slogdet(block)[1]) + multigammaln(half, count)

    pairs = list(combinations(range(3), 2))
    graphs = [edges for count in range(4) for edges in combinations(pairs, count)]
    logs, means = np.zeros(8), np.zeros((8, 3, 3))
    for index, edges in enumerate(graphs):
        terms = [(1, edge) for edge in edges]
        terms += [(1 - sum(node in edge for edge in edges), (node,)) for node in range(3)]
        for times, nodes in [(1, (0, 1, 2))] if len(edges) == 3 else terms:
            block = np.ix_(nodes, nodes)
            gain = log_constant(degrees, rate[block]) - log_constant(delta, np.eye(len(nodes)))
            logs[index] += times * gain
            means[index][block] += times * (degrees + len(nodes) - 1) * np.linalg.inv(rate[block])
    weights = np.exp(logs - logsumexp(logs))
    probabilities = weights @ np.array([[pair in edges for pair in pairs] for edges in graphs])
    evidence = logsumexp(logs) - np.log(8) - y.size / 2 * np.log(2 * np.pi)
    return probabilities, np.tensordot(weights, means, 1), evidence
