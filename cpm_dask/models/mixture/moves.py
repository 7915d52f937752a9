"""The mixture's inner moves, compiled.

The posterior does not change when the means are relabelled. So the fitted move sorts them, takes
Metropolis-Hastings steps among sorted vectors, and labels them at random again. A step proposes
either from a Student t that was fitted to the sorted means, or by a random walk of the same shape.
The paper's move is a random walk of unit scale on the means as they are.

Particles move in *blocks*, which are transposed: a row for the log-likelihood and for each mean,
and a column (a *lane*) for each particle. Loops over lanes have no branches, and are vectorised.
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.models.mixture.likelihood import LANES, log_kernels
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiled_random import Stream, new_stream, normal, uniform
from cpm_dask.numerics.compiler import compiled, inlined, inlined_in_order
from cpm_dask.numerics.exp_log import log_positive
from cpm_dask.sampling.target import Particles

# The entries of `constants`.
LOW, HIGH, LOG_CONSTANT, IS_FITTED, IS_COMMON = range(5)
# A proposal has K columns. Its rows: the chance of an independent proposal; the centre; the K rows
# of a lower Cholesky factor; and the K rows of that factor's inverse.
CHANCE, CENTRE, FACTOR = range(3)
# The rows of a step's random numbers: log U; the squared length of an independent proposal's
# noise, which is negative for a walk; the noise's scale; and the K rows of the shift.
_THRESHOLD, _LENGTH, _SCALE, _SHIFT = range(4)
_DEGREES = 4.0


@compiled
def draw_prior(
    stream: Stream, data: Floats, constants: Floats, count: int, components: int
) -> Particles:
    """Uniform means, with their log-likelihoods."""
    particles, means = np.empty((count, 1 + components)), np.empty((components, LANES))
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        for lane in range(lanes):
            for j in range(components):
                mean = constants[LOW] + (constants[HIGH] - constants[LOW]) * uniform(stream)
                particles[start + lane, 1 + j] = means[j, lane] = mean
        kernels = log_kernels(data, means, lanes)
        for lane in range(lanes):
            particles[start + lane, 0] = constants[LOG_CONSTANT] + kernels[lane]
    return particles


@inlined
def _sort(values: Floats, row: int, first: int, count: int) -> None:
    for end in range(first + 1, first + count):
        for j in range(end, first, -1):
            low, high = values[row, j - 1], values[row, j]
            values[row, j - 1], values[row, j] = min(low, high), max(low, high)


@inlined_in_order
def _draw_walk(stream: Stream, draws: Floats, lanes: int) -> None:
    """The random numbers of the paper's step."""
    for lane in range(lanes):
        draws[_THRESHOLD, lane] = uniform(stream)
    for lane in range(lanes):
        draws[_THRESHOLD, lane], draws[_LENGTH, lane] = log_positive(draws[_THRESHOLD, lane]), -1.0
    for row in range(_SHIFT, len(draws)):
        for lane in range(lanes):
            draws[row, lane] = normal(stream)


@inlined_in_order
def _shape_to_proposal(stream: Stream, proposal: Floats, draws: Floats, lanes: int) -> None:
    """Turn the paper's step into the fitted one."""
    components, chance = proposal.shape[1], proposal[CHANCE, 0]
    walk_scale = 2.38 / math.sqrt(components)
    for lane in range(lanes):
        draws[_LENGTH, lane] = uniform(stream)
        draws[_SCALE, lane] = uniform(stream) * uniform(stream)
    for lane in range(lanes):
        coin = draws[_LENGTH, lane]
        # Half a χ² of 4 degrees is the sum of two exponentials.
        heavy = math.sqrt(-2 / log_positive(draws[_SCALE, lane]))
        # Some short steps, for a posterior with several narrow modes.
        walk = walk_scale if coin - chance < 0.6 * (1 - chance) else walk_scale / 6
        draws[_SCALE, lane] = heavy if coin < chance else walk
        draws[_LENGTH, lane] = 0.0 if coin < chance else -np.inf
    for j in range(components - 1, -1, -1):  # Backwards, so that each row is read before it is set.
        row, diagonal = _SHIFT + j, proposal[FACTOR + j, j]
        for lane in range(lanes):
            draws[_LENGTH, lane] += (draws[_SCALE, lane] * draws[row, lane]) ** 2
            draws[row, lane] *= diagonal
        for i in range(j):
            entry = proposal[FACTOR + j, i]
            for lane in range(lanes):
                draws[row, lane] += entry * draws[_SHIFT + i, lane]
        for lane in range(lanes):
            draws[row, lane] *= draws[_SCALE, lane]


@inlined_in_order
def _add_proposal_ratio(
    proposal: Floats, block: Floats, draws: Floats, lanes: int, work: Floats, needed: Floats
) -> None:
    """For independent proposals, add log q(offer) − log q(particle) to what is needed."""
    components, white, distance = proposal.shape[1], work[0], work[1]
    for lane in range(lanes):
        distance[lane] = 0.0
    for j in range(components):
        for lane in range(lanes):
            white[lane] = 0.0
        for i in range(j + 1):
            entry, centre = proposal[FACTOR + components + j, i], proposal[CENTRE, i]
            for lane in range(lanes):
                white[lane] += entry * (block[1 + i, lane] - centre)
        for lane in range(lanes):
            distance[lane] += white[lane] * white[lane]
    for lane in range(lanes):
        length = draws[_LENGTH, lane]
        ratio = (_DEGREES + distance[lane]) / (_DEGREES + length) if length >= 0 else 1.0
        needed[lane] += (_DEGREES + components) / 2 * log_positive(ratio)


@inlined_in_order
def _step(
    block: Floats,
    lanes: int,
    draws: Floats,
    data: Floats,
    constants: Floats,
    proposal: Floats,
    temperature: float,
    work: Floats,
) -> None:
    """One Metropolis-Hastings step for each lane."""
    components, is_fitted = proposal.shape[1], constants[IS_FITTED] > 0
    low, high, constant = constants[LOW], constants[HIGH], constants[LOG_CONSTANT]
    offers, packed = work[: 1 + components], work[1 + components : -2]
    needed, places = work[-2], work[-1].view(np.uint64)
    for lane in range(lanes):
        needed[lane] = draws[_THRESHOLD, lane]
    if is_fitted:
        _add_proposal_ratio(proposal, block, draws, lanes, offers, needed)
    for j in range(components):
        centre = proposal[CENTRE, j]
        for lane in range(lanes):
            base = block[1 + j, lane]
            mean = (centre if draws[_LENGTH, lane] >= 0 else base) + draws[_SHIFT + j, lane]
            offers[1 + j, lane] = mean
            needed[lane] = needed[lane] if (mean >= low) & (mean <= high) else np.inf
        for lane in range(lanes if is_fitted and j > 0 else 0):
            needed[lane] = needed[lane] if offers[1 + j, lane] >= offers[j, lane] else np.inf

    possible = np.uint64(0)  # Only these are worth a likelihood.
    for lane in range(lanes):
        offers[0, lane], places[possible] = -np.inf, lane
        possible += np.uint64(needed[lane] < np.inf)
    for j in range(components):
        for place in range(possible):
            packed[j, place] = offers[1 + j, places[place]]
    kernels = log_kernels(data, packed, int(possible))
    for place in range(possible):
        offers[0, places[place]] = constant + kernels[place]

    for lane in range(lanes):
        needed[lane] -= temperature * (offers[0, lane] - block[0, lane])
    for row in range(1 + components):
        for lane in range(lanes):
            offer, present = offers[row, lane], block[row, lane]
            block[row, lane] = offer if needed[lane] < 0 else present


@compiled
def move(
    rng: Generator,
    first: Particles,
    second: Particles,
    data: Floats,
    constants: Floats,
    proposal: Floats,
    temperature: float,
    steps: int,
) -> None:
    """Move `first`, and with the same random numbers `second`, unless that is empty."""
    count, components = len(first), proposal.shape[1]
    is_fitted, chains = constants[IS_FITTED] > 0, 2 if len(second) else 1
    stream, blocks = new_stream(rng), np.empty((2, 1 + components, LANES))
    draws, work = np.empty((_SHIFT + components, LANES)), np.empty((2 * components + 3, LANES))
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        for chain in range(chains):
            particles = second if chain else first
            for lane in range(lanes if is_fitted else 0):
                _sort(particles, start + lane, 1, components)
            for row in range(1 + components):
                for lane in range(lanes):
                    blocks[chain, row, lane] = particles[np.uint64(start + lane), row]
        for _ in range(steps):
            _draw_walk(stream, draws, lanes)
            if is_fitted:
                _shape_to_proposal(stream, proposal, draws, lanes)
            for chain in range(chains):
                _step(blocks[chain], lanes, draws, data, constants, proposal, temperature, work)
        for chain in range(chains):
            particles = second if chain else first
            for row in range(1 + components):
                for lane in range(lanes):
                    particles[np.uint64(start + lane), row] = blocks[chain, row, lane]

    for row in range(count if is_fitted else 0):
        for j in range(2, components + 1):
            i = 1 + int(uniform(stream) * j)
            first[row, i], first[row, j] = first[row, j], first[row, i]
            if chains == 2:
                second[row, i], second[row, j] = second[row, j], second[row, i]


@compiled
def coupled_move(
    rng: Generator,
    first: Particles,
    second: Particles,
    data: Floats,
    constants: Floats,
    proposal: Floats,
    temperature: float,
    steps: int,
) -> None:
    """Move two populations with common random numbers, or else independently."""
    if constants[IS_COMMON] > 0:
        move(rng, first, second, data, constants, proposal, temperature, steps)
    else:
        move(rng, first, first[:0], data, constants, proposal, temperature, steps)
        move(rng, second, first[:0], data, constants, proposal, temperature, steps)


@compiled
def statistics(particles: Particles, origin: float, unit: float) -> Floats:
    """x, its sorted values, and h = Σ (x + x²), on the data's own scale."""
    components = particles.shape[1] - 1
    values = np.empty((len(particles), 2 * components + 1))
    for row in range(len(particles)):
        total = 0.0
        for j in range(components):
            mean = origin + unit * particles[row, 1 + j]
            values[row, j] = values[row, components + j] = mean
            total += mean + mean * mean
        _sort(values, row, components, components)
        values[row, 2 * components] = total
    return values
