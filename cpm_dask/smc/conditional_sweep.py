"""Algorithm 4: a conditional SMC sweep for one chain, or for two that are coupled.

Particle 0 follows the chain's current path. Each chain decides on its own weights whether to
resample, so alone it has exactly the single chain's kernel. Particles that are equal in the two
chains are moved once and copied, which keeps them equal whatever random numbers the move uses.

`conditional_sweep` is written in the part of Python that numba compiles. It runs as it stands for
a `TargetMover`, and a compiled model compiles this same source around a mover of its own.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numba.extending import register_jitable
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.compiler import compiled
from cpm_dask.numerics.rows import copy
from cpm_dask.smc import resampling
from cpm_dask.smc.weights import reweight, set_equal_weights
from cpm_dask.target import Particles, Stage, Target

#: For each chain: its new path, last particles, their weights, and log Z.
SweepResult = tuple[Floats, Floats, Floats, Floats]


class Mover(Protocol):
    """A target's moves, by the number of the stage."""

    def move(self, rng: Generator, particles: Particles, stage: int) -> None:
        """`Target.move`."""

    def coupled_move(self, rng: Generator, first: Particles, second: Particles, stage: int) -> None:
        """`Target.coupled_move`."""


class Sweep(Protocol):
    """`conditional_sweep` with its mover bound."""

    def __call__(
        self,
        rng: Generator,
        paths: Floats,
        fresh: Particles,
        increments: Floats,
        threshold: float,
        is_systematic: bool,
    ) -> SweepResult: ...


class TargetMover(NamedTuple):
    """The mover for any target."""

    target: Target
    stages: tuple[Stage, ...]

    def move(self, rng: Generator, particles: Particles, stage: int) -> None:
        poll()
        self.target.move(rng, particles, self.stages[stage])

    def coupled_move(self, rng: Generator, first: Particles, second: Particles, stage: int) -> None:
        poll()
        self.target.coupled_move(rng, first, second, self.stages[stage])


@register_jitable  # type: ignore[untyped-decorator]
def conditional_sweep(
    mover: Mover,
    rng: Generator,
    paths: Floats,
    fresh: Particles,
    increments: Floats,
    threshold: float,
    is_systematic: bool,
) -> SweepResult:
    """Sweep around each chain's path, starting from N − 1 `fresh` particles that they share."""
    chains, generations, width = paths.shape
    count = len(fresh) + 1
    history = np.empty((generations, chains, count, width))
    ancestors = np.empty((generations, chains, count), np.int64)
    log_weights, weights = np.empty((chains, count)), np.empty((chains, count))
    log_z = np.zeros(chains)
    _begin(history[0], paths, fresh, log_weights, weights)
    for stage in range(generations - 1):
        ess = _reweight_chains(history[stage], increments[stage], log_weights, weights, log_z)
        _resample(rng, ess, threshold, is_systematic, log_weights, weights, ancestors[stage])
        particles = history[stage + 1]
        slots, equal, packed = _gather(history[stage], ancestors[stage])
        if equal > 0:
            mover.move(rng, packed[0, :equal], stage)
        if equal < count - 1:
            mover.coupled_move(rng, packed[0, equal:], packed[1, equal:], stage)
        _scatter(particles, paths, stage + 1, slots, equal, packed)
    _reweight_chains(history[-1], increments[-1], log_weights, weights, log_z)
    return _choose_paths(rng, history, ancestors, weights), history[-1], weights, log_z


@compiled
def _begin(
    particles: Floats, paths: Floats, fresh: Particles, log_weights: Floats, weights: Floats
) -> None:
    for chain in range(len(paths)):
        copy(particles[chain, 0], paths[chain, 0])
        for index in range(len(fresh)):
            copy(particles[chain, index + 1], fresh[index])
        set_equal_weights(log_weights[chain], weights[chain])


@compiled
def _reweight_chains(
    particles: Floats, increment: float, log_weights: Floats, weights: Floats, log_z: Floats
) -> Floats:
    ess = np.empty(len(particles))
    for chain in range(len(particles)):
        log_factor, ess[chain] = reweight(
            particles[chain], increment, log_weights[chain], weights[chain]
        )
        log_z[chain] += log_factor
    return ess


@compiled
def _resample(
    rng: Generator,
    ess: Floats,
    threshold: float,
    is_systematic: bool,
    log_weights: Floats,
    weights: Floats,
    ancestors: Integers,
) -> None:
    """Either chain, both or neither may resample."""
    together = len(ess) == 2 and ess[0] < threshold and ess[1] < threshold
    if together:
        resampling.coupled_conditional(
            rng, weights[0], weights[1], is_systematic, ancestors[0], ancestors[1]
        )
    for chain in range(len(ess)):
        if ess[chain] < threshold:
            if not together:
                resampling.conditional(rng, weights[chain], is_systematic, ancestors[chain])
            set_equal_weights(log_weights[chain], weights[chain])
        else:
            for slot in range(ancestors.shape[1]):
                ancestors[chain, slot] = slot


@compiled
def _gather(particles: Floats, ancestors: Integers) -> tuple[Integers, int, Floats]:
    """The ancestors of particles 1 … N − 1, with those that are equal in every chain first.

    Returns the slot of each, how many are equal, and the packed particles of each chain.
    """
    chains, count, width = particles.shape
    slots, packed = np.empty(count - 1, np.int64), np.empty((chains, count - 1, width))
    equal, back = 0, count - 1
    for slot in range(1, count):
        left, right = ancestors[0, slot], ancestors[chains - 1, slot]
        column = 0 if chains == 2 else width
        while column < width and particles[0, left, column] == particles[1, right, column]:
            column += 1
        if column == width:
            place = equal
            equal += 1
        else:
            place = back = back - 1
        slots[place] = slot
        for column in range(width):
            packed[0, place, column] = particles[0, left, column]
            packed[chains - 1, place, column] = particles[chains - 1, right, column]
    return slots, equal, packed


@compiled
def _scatter(
    particles: Floats, paths: Floats, generation: int, slots: Integers, equal: int, packed: Floats
) -> None:
    """Undo the packing, copy the equal particles to both chains, and restore each reference."""
    for chain in range(len(paths)):
        copy(particles[chain, 0], paths[chain, generation])
        for place in range(len(slots)):
            source = 0 if place < equal else chain
            for column in range(packed.shape[2]):
                particles[chain, slots[place], column] = packed[source, place, column]


@compiled
def _choose_paths(rng: Generator, history: Floats, ancestors: Integers, weights: Floats) -> Floats:
    generations, chains, _, width = history.shape
    chosen = np.empty(2, np.int64)
    resampling.coupled_multinomial(rng, weights[0], weights[chains - 1], chosen[:1], chosen[1:])
    paths = np.empty((chains, generations, width))
    for chain in range(chains):
        index = chosen[chain]
        for generation in range(generations - 1, -1, -1):
            copy(paths[chain, generation], history[generation, chain, index])
            if generation > 0:
                index = ancestors[generation - 1, chain, index]
    return paths
