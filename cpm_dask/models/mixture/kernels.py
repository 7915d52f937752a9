"""The mixture's inner moves, compiled.

The posterior does not change when the means are relabelled. So the fitted move sorts them, takes
Metropolis-Hastings steps among sorted vectors, and labels them at random again. A step proposes
either from a Student t that was fitted to the sorted means, or by a random walk of the same shape.
The paper's move is a random walk of unit scale on the means as they are.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import overload_method
from numpy.random import Generator

from cpm_dask.compiler import compiled, compiled_fast, inlined
from cpm_dask.models.mixture.likelihood import log_kernels, two_component_ceiling
from cpm_dask.sampling.conditional import Outcome, conditional_sweep
from cpm_dask.sampling.target import Floats, Integers, Particles

# The entries of `constants`.
LOW, HIGH, LOG_CONSTANT, IS_FITTED, IS_COMMON = range(5)
# A proposal has K columns. Its rows: the chance of an independent proposal; the centre; the K rows
# of a lower Cholesky factor; and the K rows of that factor's inverse.
CHANCE, CENTRE, FACTOR = range(3)
_DEGREES = 4.0


@compiled_fast
def draw_prior(
    rng: Generator, data: Floats, constants: Floats, count: int, components: int
) -> Particles:
    """Uniform means, with their log-likelihoods."""
    particles = np.empty((count, 1 + components))
    means, kernels = np.empty((count, components)), np.empty(count)
    for row in range(count):
        for j in range(components):
            mean = constants[LOW] + (constants[HIGH] - constants[LOW]) * rng.random()
            particles[row, 1 + j] = means[row, j] = mean
    log_kernels(data, means, count, kernels)
    for row in range(count):
        particles[row, 0] = constants[LOG_CONSTANT] + kernels[row]
    return particles


@inlined
def _sort(values: Floats, row: int, first: int, count: int) -> None:
    for end in range(first + 1, first + count):
        for j in range(end, first, -1):
            low, high = values[row, j - 1], values[row, j]
            values[row, j - 1], values[row, j] = min(low, high), max(low, high)


@inlined
def _distance(proposal: Floats, particles: Particles, row: int) -> float:
    """The squared Mahalanobis distance of a particle from the proposal's centre."""
    components, total = proposal.shape[1], 0.0
    for j in range(components):
        white = 0.0
        for i in range(j + 1):
            offset = particles[row, 1 + i] - proposal[CENTRE, i]
            white += proposal[FACTOR + components + j, i] * offset
        total += white * white
    return total


@compiled_fast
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
    low, high, chance = constants[LOW], constants[HIGH], proposal[CHANCE, 0]
    walk_scale = 2.38 / math.sqrt(components)
    matrices, vectors = np.empty((2, count, components)), np.empty((5, max(count, components)))
    shifts, offers, rows = matrices[0], matrices[1], np.empty(count, np.int64)
    distances, thresholds, needed, reached = vectors[0], vectors[1], vectors[2], vectors[3]
    noise, constant = vectors[4], constants[LOG_CONSTANT]
    for chain in range(chains if is_fitted else 0):
        particles = second if chain else first
        for row in range(count):
            _sort(particles, row, 1, components)

    for _ in range(steps):
        for row in range(count):
            coin = rng.random() if is_fitted else 1.0
            if coin < chance:  # Half a χ² of 4 degrees is the sum of two exponentials.
                scale = math.sqrt(2 / (rng.standard_exponential() + rng.standard_exponential()))
            elif is_fitted:  # Some short steps, for a posterior with several narrow modes.
                scale = walk_scale if coin - chance < 0.6 * (1 - chance) else walk_scale / 6
            else:
                scale = 1.0
            squares = 0.0
            for j in range(components):
                noise[j] = scale * rng.standard_normal()
                squares += noise[j] * noise[j]
                shift = 0.0
                for i in range(j + 1):
                    shift += proposal[FACTOR + j, i] * noise[i]
                shifts[row, j] = shift
            distances[row] = squares if coin < chance else -1.0
            thresholds[row] = -rng.standard_exponential()

        for chain in range(chains):
            particles = second if chain else first
            # Separate passes with few branches let the processor work on several rows at once.
            hopeful = 0
            for row in range(count):
                is_independent, is_possible, floor = distances[row] >= 0, True, low
                for j in range(components):
                    base = proposal[CENTRE, j] if is_independent else particles[row, 1 + j]
                    offers[hopeful, j] = mean = base + shifts[row, j]
                    is_possible &= (mean >= floor) & (mean <= high)
                    floor = mean if is_fitted else low
                threshold = thresholds[row]
                if is_independent:
                    ratio = _DEGREES + _distance(proposal, particles, row)
                    ratio /= _DEGREES + distances[row]
                    threshold += (_DEGREES + components) / 2 * math.log(ratio)
                needed[hopeful] = particles[row, 0] + threshold / temperature
                if components == 2 and not is_independent:
                    ceiling = two_component_ceiling(data, offers[hopeful, 0], offers[hopeful, 1])
                    is_possible &= constant + ceiling >= needed[hopeful]
                rows[hopeful] = row
                hopeful += is_possible
            log_kernels(data, offers, hopeful, reached)
            for place in range(hopeful):
                if constant + reached[place] > needed[place]:
                    particles[rows[place], 0] = constant + reached[place]
                    for j in range(components):
                        particles[rows[place], 1 + j] = offers[place, j]

    for row in range(count if is_fitted else 0):
        for j in range(2, components + 1):
            i = 1 + int(rng.random() * j)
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


class _Mover(NamedTuple):
    """The moves above as a `Mover`, for compiled code."""

    data: Floats
    constants: Floats
    proposals: Floats
    temperatures: Floats
    steps: Integers

    def move(self, rng, particles, stage):  # type: ignore[no-untyped-def]
        move(
            rng, particles, particles[:0], self.data, self.constants,
            self.proposals[stage], self.temperatures[stage], self.steps[stage],
        )  # fmt: skip

    def coupled_move(self, rng, first, second, stage):  # type: ignore[no-untyped-def]
        coupled_move(
            rng, first, second, self.data, self.constants,
            self.proposals[stage], self.temperatures[stage], self.steps[stage],
        )  # fmt: skip


# These two let compiled code call the methods of `_Mover`.
@overload_method(types.BaseNamedTuple, "move")
def _find_move(self, rng, particles, stage):  # type: ignore[no-untyped-def]
    return _Mover.move if self.instance_class is _Mover else None


@overload_method(types.BaseNamedTuple, "coupled_move")
def _find_coupled_move(self, rng, first, second, stage):  # type: ignore[no-untyped-def]
    return _Mover.coupled_move if self.instance_class is _Mover else None


@compiled
def sweep(
    data: Floats,
    constants: Floats,
    proposals: Floats,
    temperatures: Floats,
    steps: Integers,
    rng: Generator,
    paths: Floats,
    fresh: Particles,
    increments: Floats,
    threshold: float,
    is_systematic: bool,
) -> Outcome:
    """The sampler's own conditional sweep, compiled around the mixture's moves."""
    mover = _Mover(data, constants, proposals, temperatures, steps)
    return conditional_sweep(  # type: ignore[no-any-return]
        mover, rng, paths, fresh, increments, threshold, is_systematic
    )
