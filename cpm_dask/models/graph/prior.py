"""The prior on (G, K), in the form that compiled code reads."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, log_softmax

from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats, Mask

#: With up to this many nodes, every draw is exact whatever it costs.
ALWAYS_EXACT = 13
# With more, an exact draw may take a few milliseconds.
_EXACT_DOWN_TO = -11.5


class Prior(NamedTuple):
    """A law of graphs, by their size and their edges, and K | G ~ W_G(δ, I)."""

    delta: float
    #: log p(G + e) − log p(G), by the number of edges in G.
    log_odds: Floats
    #: A further term of that, by the two ends of e. It is zero in the model's own prior.
    edge_log_odds: Floats
    #: log r̂, by the number of common neighbours. It is a lower bound on log(I_{G+e} / I_G), and
    #: equal to it if both graphs are decomposable.
    log_ratio: Floats
    #: Whether the moves correct for r̂. If not, they take it as the truth.
    exchange: bool
    #: A draw of K is exact if the log of its acceptance rate is sure to be at least this.
    #: With infinity, none is.
    exact_down_to: float
    #: The chance that the column kernel tries to flip an edge, at each of its two ends.
    flip_chances: Floats


def make_prior(nodes: int, graph_prior: str | float, delta: float, exchange: bool = True) -> Prior:
    """Check the user's choices and tabulate them."""
    if not isinstance(delta, Real) or not 2 < delta < 1e6:
        raise InputError(f"delta must be a number above 2 and below 1e6, not {delta!r}.")
    if not isinstance(exchange, bool | np.bool_):
        raise InputError(f"exchange must be True or False, not {exchange!r}.")
    log_odds = _log_odds(nodes, graph_prior)
    return Prior(
        delta=float(delta),
        log_odds=log_odds,
        edge_log_odds=np.zeros((nodes, nodes)),
        log_ratio=log_ratio(float(delta) + np.arange(nodes)),
        exchange=bool(exchange),
        exact_down_to=-np.inf if nodes <= ALWAYS_EXACT else _EXACT_DOWN_TO,
        flip_chances=np.ones((nodes, nodes)),
    )


def log_ratio(degrees: Floats) -> Floats:
    """log r̂, given δ + the number of common neighbours."""
    return np.asarray(0.5 * np.log(4 * np.pi) + gammaln((degrees + 1) / 2) - gammaln(degrees / 2))


def log_graph_probabilities(prior: Prior) -> Floats:
    """log p(G) for one graph of 0, 1, 2, ... edges."""
    return _running_sum(prior.log_odds) + float(_log_size_probabilities(prior)[0])


def draw_edges(rng: Generator, prior: Prior, count: int) -> Mask:
    """For each of `count` graphs, draw a size, and then that many edges uniformly."""
    pairs = len(prior.log_odds)
    sizes = rng.choice(pairs + 1, (count, 1), p=np.exp(_log_size_probabilities(prior)))
    return rng.permuted(np.arange(pairs) < sizes, axis=1)


def _log_size_probabilities(prior: Prior) -> Floats:
    return np.asarray(log_softmax(_running_sum(prior.log_odds + _log_growth(len(prior.log_odds)))))


def _running_sum(terms: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(terms)])


def _log_odds(nodes: int, graph_prior: str | float) -> Floats:
    pairs = nodes * (nodes - 1) // 2
    if isinstance(graph_prior, Real) and 0 < graph_prior < 1:
        return np.full(pairs, np.log(graph_prior) - np.log1p(-graph_prior))
    if str(graph_prior) == "uniform":
        return np.zeros(pairs)
    if str(graph_prior) == "size":
        return math.log(nodes / (nodes + 1)) - _log_growth(pairs)
    raise InputError(
        'graph_prior must be "size", "uniform" or the probability of an edge, strictly between '
        f"0 and 1, not {graph_prior!r}."
    )


def _log_growth(pairs: int) -> Floats:
    """By what factor the graphs with e + 1 edges outnumber those with e."""
    edges = np.arange(pairs, dtype=np.float64)
    return np.log((pairs - edges) / (edges + 1))
