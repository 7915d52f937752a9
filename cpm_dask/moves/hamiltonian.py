"""Hamiltonian Monte Carlo for a whole population, in the reference's white coordinates.

There the reference's own dynamics are an exact rotation, and only log (π / q) gives kicks. For a
reference that fits well, one leap of a quarter turn is a nearly independent draw. The force may be
inexact at no cost in bias: the leaps are reversible for any force that depends on position alone,
and the acceptance step uses the true densities.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.moves.walker import Tempered, Walker
from cpm_dask.numerics.arrays import Floats, Mask
from cpm_dask.numerics.compiled_random import new_streams, normals
from cpm_dask.numerics.rows import squared_norms
from cpm_dask.reference.mixture import DEGREES, log_sum
from cpm_dask.reference.proposal import Position
from cpm_dask.target import Particles

_MOST_LEAPS = 16
_TRIAL_PARTICLES = 64
_AIMED_ACCEPTANCE = 0.7


class Trajectory(NamedTuple):
    """The angle of one leap, and the number of leaps."""

    angle: float
    leaps: int


def hamiltonian_step(rng: Generator, walker: Walker, trajectory: Trajectory) -> Mask:
    """One trajectory for each particle. Its random numbers do not depend on the particles."""
    here = walker.position(rng)
    scales = walker.draw_scales(rng, here)[:, None]
    count, size = here.white.shape
    place, momentum = here.white / scales, normals(new_streams(rng, 1)[0], count, size)
    # A little jitter keeps a trajectory from locking onto a period.
    angles = trajectory.angle * rng.uniform(0.75, 1.25, (count, 1))
    energy = squared_norms(place) + squared_norms(momentum)
    for leap in range(trajectory.leaps + 1):
        turn = angles if 0 < leap < trajectory.leaps else angles / 2
        cos, sin = np.cos(turn), np.sin(turn)
        place, momentum = cos * place + sin * momentum, cos * momentum - sin * place
        if leap < trajectory.leaps:
            momentum += angles * scales * _force(walker, here._replace(white=scales * place))
    energy -= squared_norms(place) + squared_norms(momentum)
    return walker.offer(rng, here._replace(white=scales * place), energy / 2)


def _force(walker: Walker, position: Position) -> Floats:
    """The white gradient of log (π / q), with the particle's own component in the place of q."""
    law, white = walker.law, position.white
    points, _, pull_back = law.reference.linearised(position)
    power = 1.0 if law.is_fitted else law.temperature
    force = pull_back(law.density.gradient(points, law.floor, power))
    parts = walker.log_white(position)
    heavy = np.exp(parts[1] - log_sum(parts))
    precisions = 1 - heavy + heavy * (DEGREES + white.shape[1]) / (DEGREES + squared_norms(white))
    force += precisions[:, None] * white
    force[~np.isfinite(force)] = 0.0
    return force * law.temperature if law.is_fitted else force


def fit_trajectory(rng: Generator, law: Tempered, particles: Particles) -> Trajectory:
    """The fewest leaps that make a quarter turn and are mostly accepted."""
    chosen = rng.integers(len(particles), size=_TRIAL_PARTICLES)
    angle = math.pi / 2
    for _ in range(14):
        trajectory = Trajectory(angle, min(_MOST_LEAPS, round(math.pi / 2 / angle)))
        acceptance = hamiltonian_step(rng, Walker(law, particles[chosen]), trajectory).mean()
        if acceptance >= _AIMED_ACCEPTANCE:
            break
        wanted = math.pi / 2 / angle * (1.4 if acceptance > 0.3 else 2.4)
        angle = math.pi / 2 / math.ceil(wanted)
    return trajectory
