"""Prior draws and MCMC steps, applied to each row of a population.

A row holds the log-likelihood, then the upper triangle of K. The graph is where K is not zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpm_dask.errors import ModelError
from cpm_dask.models.graph.cliques import redraw_cliques
from cpm_dask.models.graph.column import column_step
from cpm_dask.models.graph.edge import edge_step
from cpm_dask.models.graph.gibbs import State, Wishart, blank_state
from cpm_dask.models.graph.nodes import flip
from cpm_dask.models.graph.precision import invert, marginalise
from cpm_dask.models.graph.primes import prime_components
from cpm_dask.models.graph.prior import Prior
from cpm_dask.models.graph.wishart import APPROXIMATE, TOTAL, draw_precision, new_sampler
from cpm_dask.numerics import cancellation
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import uniform
from cpm_dask.numerics.compiler import compiled
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Particles

Streams = NDArray[np.uint64]

# A prior draw takes a few milliseconds at worst, and the rest of a step far less.
_DRAWS_A_CALL = 128
_ROWS_A_CALL = 512


class Data(NamedTuple):
    """All that the likelihood needs: U = Y'Y and n."""

    scatter: Floats
    rows: float


def apply(
    function: Callable[..., int], streams: Streams, particles: Particles, *arguments: object
) -> None:
    """Run a compiled function over all rows, pausing to report draws and poll for cancellation.

    It returns how many rows it did. Rows have their own streams, so pauses change nothing.
    """
    done = 0
    while done < len(particles):
        cancellation.poll()
        rows, counter = slice(done, done + _ROWS_A_CALL), np.zeros(2, np.int64)
        done += function(streams[rows], particles[rows], counter, *arguments)
        cancellation.note_draws(int(counter[TOTAL]), int(counter[APPROXIMATE]))
    if not np.isfinite(particles[:, LOG_LIKELIHOOD]).all():
        raise ModelError(
            "Rounding error left a precision matrix that is not positive definite. "
            "Standardise the table, or leave out columns that the others determine."
        )


@compiled
def unpack(particle: Floats, count: int) -> State:
    """Read G and K. Σ is computed afresh, so that rounding errors do not pile up over steps."""
    state = blank_state(count)
    position = LOG_LIKELIHOOD + 1
    for i in range(count):
        for j in range(i, count):
            state.precision[i, j] = state.precision[j, i] = particle[position]
            state.covariance[i, j] = state.covariance[j, i] = particle[position]
            if i != j and particle[position] != 0:
                flip(state.graph, i, j)
            position += 1
    invert(state.covariance)
    return state


@compiled
def pack(precision: Floats, particle: Floats, data: Data) -> None:
    """Write K, which is used up, and its log-likelihood."""
    count = len(precision)
    position, trace = LOG_LIKELIHOOD + 1, 0.0
    for i in range(count):
        for j in range(i, count):
            particle[position] = precision[i, j]
            trace += precision[i, j] * data.scatter[i, j] * (1 if i == j else 2)
            position += 1
    log_determinant = marginalise(precision, (1 << count) - 1, 0)
    particle[LOG_LIKELIHOOD] = 0.5 * (
        data.rows * (log_determinant - count * math.log(2 * math.pi)) - trace
    )


@compiled
def draw_from_prior(
    streams: Streams, particles: Particles, counter: Integers, data: Data, prior: Prior
) -> int:
    """Draw a size, then a graph of that size uniformly, then K on that graph."""
    count = len(data.scatter)
    for row in range(len(particles)):
        stream, graph = streams[row], np.zeros(count, np.int64)
        wanted, pairs, u = 0, len(prior.log_odds), uniform(stream)
        while wanted < pairs and prior.size_at_most[wanted] < u:
            wanted += 1
        for i in range(count):
            for j in range(i):
                if uniform(stream) * pairs < wanted:
                    flip(graph, i, j)
                    wanted -= 1
                pairs -= 1
        components = prime_components(graph, (1 << count) - 1)
        precision = draw_precision(stream, new_sampler(prior, counter), graph, components)
        pack(precision, particles[row], data)
        if counter[TOTAL] >= _DRAWS_A_CALL:
            return row + 1
    return len(particles)


@compiled
def step_by_columns(
    streams: Streams,
    particles: Particles,
    counter: Integers,
    data: Data,
    prior: Prior,
    law: Wishart,
) -> int:
    """One step of the column-wise kernel."""
    for row in range(len(particles)):
        state = unpack(particles[row], len(data.scatter))
        column_step(streams[row], state, law, new_sampler(prior, counter))
        redraw_cliques(streams[row], state, law)
        pack(state.precision, particles[row], data)
        if counter[TOTAL] >= _DRAWS_A_CALL:
            return row + 1
    return len(particles)


@compiled
def step_by_edges(
    streams: Streams,
    particles: Particles,
    counter: Integers,
    data: Data,
    prior: Prior,
    law: Wishart,
) -> int:
    """One step of the paper's kernel. It has a loop of its own, to be compiled only if used."""
    for row in range(len(particles)):
        state = unpack(particles[row], len(data.scatter))
        edge_step(streams[row], state, law, new_sampler(prior, counter))
        redraw_cliques(streams[row], state, law)
        pack(state.precision, particles[row], data)
        if counter[TOTAL] >= _DRAWS_A_CALL:
            return row + 1
    return len(particles)
