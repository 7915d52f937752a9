"""The exchange step: a coin that stands in for the unknown ratio of prior normalising constants.

Let the edge e = (i, j) have d common neighbours, and let R be all other nodes. I_G / I_{G+e} is the
prior density of K_ij at zero, on the graph G + e. Order the nodes R first, then the common
neighbours, then i and j. In that Cholesky factor no fill involves the entries that join i or j to a
common neighbour or to each other, so they are independent normals, and given the rows of R

    K_ij ~ N(c, χ²_{δ+d+1}),      c = K_iR K_RR⁻¹ K_Rj.

Averaging that density at zero gives

    I_G / I_{G+e} = q / r̂,       q = E[ exp(−c² / 2χ²_{δ+d}) ] ≤ 1.

So a move that has passed a Metropolis test with r̂ in place of I_{G+e} / I_G is in detailed balance
once *additions* must also win a coin of probability q. Removals need no draw, and nor does an edge
whose ends no path through R joins, because then c = 0.
"""

import math

from cpm_dask.models.graph.adjacency import Graph, reach, union
from cpm_dask.models.graph.node_sets import first_nodes, only
from cpm_dask.models.graph.precision import marginalise
from cpm_dask.models.graph.primes import around_edge
from cpm_dask.models.graph.wishart import Sampler, draw_approximately, draw_precision
from cpm_dask.numerics.compiled_random import Stream, chi_square, uniform
from cpm_dask.numerics.compiler import compiled


@compiled
def keeps_new_edge(stream: Stream, sampler: Sampler, graph: Graph, i: int, j: int) -> bool:
    """Return True with probability q, for the edge (i, j) that the graph already holds."""
    return uniform(stream) < chance_to_keep(stream, sampler, graph, i, j)


@compiled
def chance_to_keep(stream: Stream, sampler: Sampler, graph: Graph, i: int, j: int) -> float:
    """A number from 0 to 1, whose mean is q."""
    common, everything = graph[i] & graph[j], first_nodes(len(graph))
    rest = everything - common - only(i) - only(j)
    if not reach(graph, i, rest) & graph[j] & rest:
        return 1.0
    if sampler.prior.exact_down_to == math.inf:  # Only an exact draw gains from the components.
        others, precision = rest, draw_approximately(stream, sampler, graph, everything)
    else:
        components = around_edge(graph, i, j)
        others = union(components) & rest
        if not others:
            return 1.0
        precision = draw_precision(stream, sampler, graph, components)
    precision[i, j] = 0.0
    marginalise(precision, others, only(i))
    variance = chi_square(stream, sampler.prior.delta + len(common))
    return math.exp(-0.5 * float(precision[i, j]) ** 2 / variance)
