"""Runs of a frozen kernel P that keeps the posterior: NUTS, Metropolis steps, or both in turn.

A *twin* is a chain that shares every random number with its *leader*, so that the two draw
together. The twins are the last rows of a population.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.density.log_density import LIKELIHOOD, VALUES, LogDensity, log_screen
from cpm_dask.moves.discrete import Chains, Group, sweep
from cpm_dask.moves.metropolis import metropolis_step
from cpm_dask.moves.nuts import DEEPEST, HALVINGS, run_nuts
from cpm_dask.moves.walker import Tempered, Walker
from cpm_dask.numerics.arrays import Floats, Integers, Mask
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.compiled_random import new_streams
from cpm_dask.reference.discrete import DiscreteLaw
from cpm_dask.reference.mixture import Reference, choose, log_sum
from cpm_dask.reference.proposal import Position
from cpm_dask.reference.warps import Linearised
from cpm_dask.target import Particles

NO_TWINS = np.empty(0, np.int64)
#: The value that NUTS is given far below the floor, where only a diverging trajectory goes.
_ABSURD = -1e300


class Kernel(NamedTuple):
    """P. NUTS works in the white coordinates of `metric`, and Metropolis steps propose from it."""

    metric: Reference
    floor: float
    #: That of NUTS; zero for none.
    step: float = 0.0
    #: Of each kind of Metropolis step; None for none.
    chances: Floats | None = None
    #: The Metropolis steps in one transition.
    stride: int = 1
    depth: int = DEEPEST
    halvings: int = HALVINGS
    #: Of the discrete parameters, for a sweep through them.
    groups: tuple[Group, ...] = ()


class Stretch(NamedTuple):
    """Some transitions of some chains. Every field is by transition, and then by chain."""

    particles: Floats
    #: Calls of the likelihood or its gradient.
    calls: Floats
    diverged: Mask
    #: The particles again; but for a transition that diverged, the values at which it did.
    brinks: Floats
    #: The step that NUTS had come to, and the acceptance that it had.
    steps: Floats
    acceptances: Floats


@np.errstate(all="ignore")
def run(
    rng: Generator,
    density: LogDensity,
    kernel: Kernel,
    particles: Particles,
    count: int,
    leaders: Integers = NO_TWINS,
    adaptation: tuple[float, float] = (0.0, 0.0),
) -> Stretch:
    """`count` transitions from each particle. The potentials that they are left with mean nothing.

    `leaders` has a row for each twin. `adaptation` is for a warm-up, as in `run_nuts`.
    """
    owners = np.append(np.arange(len(particles) - len(leaders)), leaders)
    if kernel.chances is None:
        return _nuts(rng, density, kernel, particles, count, owners, adaptation)
    stretches, zeros = [], np.zeros((1, len(particles)))
    for _ in range(count):
        poll()
        if kernel.step:
            stretch = _nuts(rng, density, kernel, particles, 1, owners, adaptation)
            if aim := adaptation[0] * (adaptation[1] > 0):
                change = adaptation[1] * (np.median(stretch.acceptances) - aim)
                kernel = kernel._replace(step=kernel.step * math.exp(change))
        else:
            kept = particles[None].copy()
            stretch = Stretch(kept, zeros, zeros > 0, kept, zeros, zeros)
        (particles,) = stretch.particles
        _metropolis(rng, density, kernel, particles, leaders)
        calls = kernel.stride + _discrete_steps(rng, density, kernel, particles, owners)
        stretches.append(stretch._replace(calls=stretch.calls + calls))
    return Stretch(*map(np.concatenate, zip(*stretches, strict=True)))


def _floors(log_prior: Floats, floor: float, uniforms: Floats) -> Floats:
    """Draw u below each κ. Given u, the law is γ / κ where κ > u, and needs no call elsewhere."""
    if floor == -np.inf:
        return np.full(len(log_prior), floor)
    return np.asarray(np.minimum(log_prior, floor) + np.log(uniforms))


def _nuts(
    rng: Generator,
    density: LogDensity,
    kernel: Kernel,
    particles: Particles,
    count: int,
    owners: Integers,
    adaptation: tuple[float, float],
) -> Stretch:
    """Each chain draws a component of the metric by its responsibility, and keeps to it."""
    metric, floor, chains = kernel.metric, kernel.floor, len(owners)
    start, own = density.points(particles[:, VALUES]), owners.max() + 1
    uniforms = rng.random((2, own))[:, owners]
    labels = choose(metric.log_parts(start), uniforms[0])
    floors = _floors(density.prior(start)[1], floor, uniforms[1])
    _, white, discrete = metric.to_white(start, labels)

    def place(white: Floats, rows: Integers) -> Linearised:
        """The points; what turns log γ into the chains' own density; the way back for gradients."""
        position = Position(labels[rows], white, discrete[rows])
        points, change, pull_back = metric.linearised(position)
        if len(metric.components) > 1:
            parts = metric.log_parts(points)
            change += parts[position.labels, np.arange(len(rows))] - log_sum(parts)
        return points, change, pull_back

    def potential(white: Floats, rows: Integers) -> tuple[Floats, Floats]:
        points, change, pull_back = place(white, rows)
        values, gradient, log_prior = density.evaluate(points, floors[rows])
        values += change
        if not log_prior.min() > floor:
            values -= log_screen(log_prior, floor)
            values[log_prior <= floors[rows]] = _ABSURD
            values[log_prior == -np.inf] = -np.inf
        return values, pull_back(gradient)

    streams = new_streams(rng, count * own).reshape(count, own, -1).take(owners, axis=1)
    done = run_nuts(
        potential, white, streams, kernel.step, depth=kernel.depth, halvings=kernel.halvings,
        adaptation=adaptation,
    )  # fmt: skip
    rows = np.tile(np.arange(chains), count)
    points, change, _ = place(done.positions.reshape(len(rows), -1), rows)
    x, log_prior = density.prior(points)
    log_likelihood = done.log_densities.ravel() - change + log_screen(log_prior, floor) - log_prior
    moved = np.column_stack([log_likelihood, log_likelihood, x]).reshape(count, chains, -1)
    brinks, diverged = moved, done.diverged > 0
    if diverged.any():
        points, _, _ = place(done.last_leaps[diverged], np.nonzero(diverged)[1])
        (brinks := moved.copy())[diverged, VALUES] = density.values(points)[0]
    return Stretch(moved, done.calls, diverged, brinks, done.steps, done.acceptances)


def _metropolis(
    rng: Generator, density: LogDensity, kernel: Kernel, particles: Particles, leaders: Integers
) -> None:
    assert kernel.chances is not None
    law, rows = (
        Tempered(density, kernel.metric, kernel.floor, 1.0, False),
        np.arange(len(particles)),
    )
    others, twins = np.split(rows, [len(rows) - len(leaders)])
    alone, shared = rng.integers(2**63, size=2)
    for group, seed in [(np.delete(others, leaders), alone), (leaders, shared), (twins, shared)]:
        if len(group):
            moved, own = particles[group], np.random.default_rng(seed)
            walker = Walker(law, moved)
            for _ in range(kernel.stride):
                poll()
                metropolis_step(own, walker, kernel.chances)
            particles[group] = moved


def _discrete_steps(
    rng: Generator, density: LogDensity, kernel: Kernel, particles: Particles, owners: Integers
) -> int:
    """One sweep. Returns its calls for each chain."""
    if not kernel.groups:
        return 0
    points, floor = density.points(particles[:, VALUES]), kernel.floor
    floors = _floors(density.prior(points)[1], floor, rng.random(owners.max() + 1)[owners])
    chains = Chains(density, points.copy(), particles[:, LIKELIHOOD], floor, floors)
    sweep(rng, chains, kernel.groups, DiscreteLaw.of(kernel.metric.main.counts).scales, owners)
    rows = (chains.points != points).any(axis=1)
    particles[rows, VALUES] = density.values(chains.points[rows])[0]
    return sum(group.calls for group in kernel.groups)
