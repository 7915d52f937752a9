"""Metropolis-Hastings steps that need no gradient, in the reference's white coordinates.

Each particle draws one kind of proposal: an independent draw from the reference, which jumps
between modes; a rotation towards fresh noise (preconditioned Crank-Nicolson); a random walk; or a
slide of one coordinate, which travels along a funnel. A trial shows how far each kind carries a
particle, and that sets its chance.
"""

import numpy as np
from numpy.random import Generator

from cpm_dask.moves.walker import Tempered, Walker
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import new_streams, normals
from cpm_dask.reference.discrete import DiscreteLaw
from cpm_dask.reference.mixture import DEGREES, Component, log_sum
from cpm_dask.reference.proposal import Position
from cpm_dask.reference.warps import parents_of
from cpm_dask.target import Particles

#: For each kind: the share of fresh noise in a rotation, or a walk's size in units of 2.38 / √d.
_SIZES = np.array([1.0, 0.8, 0.55, 0.35, 0.2, 0.1, 0.04, 1.0, 0.3, 0.03, 0.0])
_INDEPENDENT, _FIRST_WALK, _SLIDE = 0, 7, 10
#: Chances that no trial can take away, for what its particles did not see.
_LEAST_CHANCES = np.array([0.03, 0, 0.01, 0, 0.01, 0, 0.01, 0.02, 0.02, 0.01, 0.03])
_SLIDES_IN_A_FUNNEL = 0.15
TRIAL_PARTICLES = 96 * len(_SIZES)
INDEPENDENT_ONLY = np.eye(len(_SIZES))[_INDEPENDENT]


def metropolis_step(rng: Generator, walker: Walker, chances: Floats) -> Integers:
    """One step. Returns the kind that each particle tried."""
    here = walker.position(rng)
    count, size = len(here.white), here.white.shape[1]
    kinds = np.searchsorted(np.cumsum(chances[:-1]), rng.random(count), side="right")
    is_walk, is_fresh = kinds >= _FIRST_WALK, kinds == _INDEPENDENT
    labels, discrete = here.labels.copy(), here.discrete.copy()
    weights = walker.law.reference.weights
    if len(weights) > 1:
        labels[is_fresh] = rng.choice(len(weights), is_fresh.sum(), p=weights)

    scales = walker.draw_scales(rng, here)
    for component, group in walker.law.reference.groups(np.where(is_fresh, labels, -1)):
        rows = np.flatnonzero(is_fresh) if isinstance(group, slice) else group
        is_heavy = rng.random(len(rows)) < component.heavy_share
        scales[rows] = np.where(is_heavy, np.sqrt(DEGREES / rng.chisquare(DEGREES, len(rows))), 1)
        discrete[rows] = component.sample_discrete(rng, len(rows))
    sizes = _SIZES[kinds]
    white = normals(new_streams(rng, 1)[0], count, size)
    white *= (sizes * np.where(is_walk, 2.38 / np.sqrt(max(size, 1)), scales))[:, None]
    white += here.white * np.where(is_walk, 1.0, np.sqrt(1 - sizes**2))[:, None]
    if size and len(sliding := np.flatnonzero(kinds == _SLIDE)):
        for component, group in walker.law.reference.groups(labels[sliding]):
            white[sliding[group]] += _slides(rng, component, len(sliding[group]))

    there = Position(labels, white, discrete)
    rise = log_sum(walker.log_white(there)) - log_sum(walker.log_white(here))
    walker.offer(rng, there, np.where(is_walk, rise, 0.0))
    return kinds


def _slides(rng: Generator, component: Component, count: int) -> Floats:
    """White steps that move one coordinate by a Cauchy stride, and the others as it predicts."""
    coordinates = np.array(parents_of(component.warps) or range(component.size))
    axes = np.zeros((count, component.size))
    axes[np.arange(count), coordinates[rng.integers(len(coordinates), size=count)]] = 1.0
    directions = component.linear.pull_back(axes)
    strides = (
        1.5 * np.clip(rng.standard_cauchy(count), -20, 20) / np.linalg.norm(directions, axis=1)
    )
    return np.asarray(directions * strides[:, None])


def integer_step(rng: Generator, walker: Walker) -> None:
    """Move one discrete parameter of each particle up or down, by one or by a geometric stride."""
    here = walker.position(rng)
    count, columns = len(here.discrete), here.discrete.shape[1]
    which, lengths = rng.integers(columns, size=count), rng.standard_exponential(count)
    is_long, signs = rng.random(count) < 0.75, np.where(rng.random(count) < 0.5, 1.0, -1.0)
    discrete, rise = here.discrete.copy(), np.empty(count)
    for component, group in walker.law.reference.groups(here.labels):
        rows = np.arange(count)[group]
        strides = 2.2 * DiscreteLaw.of(component.counts).scales[which[rows]] - 1.4
        steps = 1 + np.floor(lengths[rows] * strides) * is_long[rows]
        discrete[rows, which[rows]] += signs[rows] * steps
        rise[rows] = component.log_counts(discrete[rows]) - component.log_counts(
            here.discrete[rows]
        )
    walker.offer(rng, here._replace(discrete=discrete), rise)


def fit_chances(rng: Generator, law: Tempered, particles: Particles) -> Floats:
    """Give each kind of proposal a chance by the distance that it gains in a trial."""
    kinds = len(_SIZES)
    count = min(TRIAL_PARTICLES, max(len(particles), 8 * kinds))
    walker = Walker(law, particles[rng.integers(len(particles), size=count)])
    main = law.reference.main
    before = np.hstack([main.inverse(walker.points)[0], walker.points[:, main.size :]])
    tried = metropolis_step(rng, walker, np.full(kinds, 1 / kinds))
    after = np.hstack([main.inverse(walker.points)[0], walker.points[:, main.size :]])
    jumps = np.fmin(np.square(after - before).mean(axis=1), 4.0)
    gains = np.bincount(tried, jumps, kinds) / np.maximum(np.bincount(tried, minlength=kinds), 1)
    scores = (gains / gains.max()) ** 3 if gains.max() > 0 else np.ones(kinds)
    least = _LEAST_CHANCES.copy()
    if parents_of(main.warps):
        least[_SLIDE] = _SLIDES_IN_A_FUNNEL
    return np.asarray(least + (1 - least.sum()) * scores / scores.sum())
