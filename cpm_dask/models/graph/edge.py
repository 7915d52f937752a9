"""The paper's kernel (Algorithm 10): flip one edge, with one entry of a Cholesky factor free.

Put the edge's ends last in K = Φ'Φ. Call φ₀ the value of Φ_ij that makes K_ij zero, and
θ = −B_ij Φ_ii / B_jj its conditional mean. With ε = 1 to add the edge and −1 to remove it,

    N(Φ, B) = Φ_ii B_jj^−½ exp(½ B_jj (φ₀ − θ)²)
    R = p(G̃) q(G | G̃) / (p(G) q(G̃ | G)) × [ N(Φ, B) / N(Φ̃, I) ]^ε

where Φ̃ comes from a prior draw on the proposed graph. This R corrects the printed one. The paper
also draws K afresh before each flip, with a sampler that is not exact; here Gibbs updates move it.
"""

import math

from cpm_dask.models.graph.adjacency import Graph, edge_count, flip, union
from cpm_dask.models.graph.gibbs import State, Wishart, redraw_columns
from cpm_dask.models.graph.node_sets import NodeSets, first_nodes, only
from cpm_dask.models.graph.precision import marginalise, put_back, take_out
from cpm_dask.models.graph.primes import around_edge
from cpm_dask.models.graph.wishart import Sampler, count_approximate, draw_precision
from cpm_dask.numerics.compiled_random import Stream, normal, uniform
from cpm_dask.numerics.compiler import compiled


@compiled
def edge_step(stream: Stream, state: State, law: Wishart, sampler: Sampler) -> None:
    """Try as many flips as there are nodes, then draw each column of K."""
    count = len(state.graph)
    for _ in range(count):
        _try_flip(stream, state, law, sampler)
    redraw_columns(stream, state, law, first_nodes(count))


@compiled
def last_row(state: State, i: int, j: int) -> tuple[float, float]:
    """Φ_ii and φ₀. The last two rows of Φ factorise the inverse of Σ's block for the edge."""
    _, precision, covariance = state
    determinant = covariance[i, i] * covariance[j, j] - covariance[i, j] ** 2
    diagonal = math.sqrt(covariance[j, j] / determinant)
    return diagonal, float(-covariance[i, j] / determinant - precision[i, j]) / diagonal


@compiled
def _try_flip(stream: Stream, state: State, law: Wishart, sampler: Sampler) -> None:
    graph, precision, covariance = state
    prior = sampler.prior
    pairs, edges = len(prior.log_odds), edge_count(graph)
    present = int(uniform(stream) >= _chance_to_add(edges, pairs))
    i, j = _pick(stream, graph, present, edges if present else pairs - edges)

    fewer = edges - present
    forward = _chance_to_add(fewer, pairs) / (pairs - fewer)
    backward = (1 - _chance_to_add(fewer + 1, pairs)) / (fewer + 1)
    diagonal, fixed = last_row(state, i, j)
    rate = law.rate[j, j]
    mean = -law.rate[i, j] * diagonal / rate
    log_odds = prior.log_odds[fewer] + prior.edge_log_odds[i, j] + math.log(backward / forward)
    log_odds += math.log(diagonal / math.sqrt(rate)) + 0.5 * rate * (fixed - mean) ** 2
    if prior.exchange:
        log_odds -= _log_auxiliary(stream, sampler, graph, i, j)
    else:
        log_odds -= prior.log_ratio[len(graph[i] & graph[j])] - 0.5 * math.log(2 * math.pi)
    if uniform(stream) >= math.exp(-log_odds if present else log_odds):
        return
    if not prior.exchange:
        count_approximate(sampler)

    flip(graph, i, j)
    entry = fixed if present else mean + normal(stream) / math.sqrt(rate)
    precision[i, j] = precision[j, i] = diagonal * (entry - fixed)
    marginal = 1 / covariance[j, j]
    take_out(covariance, j)
    put_back(precision, covariance, j, graph[j], marginal)


@compiled
def _chance_to_add(edges: int, pairs: int) -> float:
    return 1.0 if edges == 0 else 0.0 if edges == pairs else 0.5


@compiled
def _pick(stream: Stream, graph: Graph, present: int, choices: int) -> tuple[int, int]:
    """One of the `choices` edges that are present, or absent, with its ends in either order."""
    skip = int(uniform(stream) * 2 * choices)
    for i in range(len(graph)):
        for j in range(len(graph)):
            if i != j and int(j in graph[i]) == present:
                if skip == 0:
                    return i, j
                skip -= 1
    raise AssertionError


@compiled
def _log_auxiliary(stream: Stream, sampler: Sampler, graph: Graph, i: int, j: int) -> float:
    """log N(Φ̃, I) for a prior draw on the graph with (i, j) flipped."""
    proposed = NodeSets(graph.words.copy())
    flip(proposed, i, j)
    components = around_edge(graph if j in graph[i] else proposed, i, j)
    precision = draw_precision(stream, sampler, proposed, components)
    precision[i, j] = 0.0
    marginalise(precision, union(components) - only(i) - only(j), only(i))
    return 0.5 * (math.log(precision[i, i]) + float(precision[i, j] ** 2 / precision[i, i]))
