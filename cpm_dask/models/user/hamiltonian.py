"""Hamiltonian Monte Carlo on the unconstrained scale, with a mass matrix from the population.

An uncommon prior's gradient comes from central differences. That costs no exactness: the
leapfrog map is reversible for any force that depends on position alone, and the acceptance step
uses the true densities.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.models.user.kernels import Mask
from cpm_dask.models.user.metropolis import Shape, Walker
from cpm_dask.models.user.posterior import VALUES, Posterior
from cpm_dask.models.user.student import fit_student_mixture
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.target import Particles

_MOST_LEAPS = 32
_TRIAL_PARTICLES = 64
_AIMED_ACCEPTANCE = 0.8


class Leapfrog(NamedTuple):
    """A frozen step size and count, in coordinates that whiten the population."""

    step_size: float
    leaps: int
    #: A row of white coordinates times this is a step in z.
    factor: Floats


class Hamiltonian:
    """HMC for one posterior."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def _force(self, walker: Walker, z: Floats, factor: Floats, alive: Mask) -> Floats:
        """The white gradient of the log density. Clears `alive` for rows that leave the box."""
        space, rest = self._posterior.space, walker.particles[:, VALUES]
        x = space.from_free(z, rest)[0]
        alive &= walker.shape.holds(z) & space.is_inside(x)
        if space.joint is not None and alive.any():
            alive[alive] = np.isfinite(space.log_prior(x[alive]))
        force = np.zeros_like(z)
        if not alive.any():
            return force
        z, x = z[alive], x[alive]
        gradient = walker.temperature * self._posterior.likelihood_gradient(x)
        pulled = space.pull_back(z, gradient + space.log_prior_gradient(x))
        force[alive] = np.where(np.isfinite(pulled), pulled, 0.0) @ factor.T
        return force

    def step(self, rng: Generator, walker: Walker, leapfrog: Leapfrog) -> Mask:
        """One trajectory for each particle. It draws a fixed count of random numbers."""
        factor, z = leapfrog.factor, walker.z.copy()
        momentum = rng.standard_normal(z.shape)
        # A little jitter keeps a trajectory from locking onto a period.
        sizes = leapfrog.step_size * rng.uniform(0.8, 1.2, (len(z), 1))
        threshold = -rng.standard_exponential(len(z)) - np.square(momentum).sum(axis=1) / 2
        alive = np.ones(len(z), dtype=bool)
        momentum += sizes / 2 * self._force(walker, z, factor, alive)
        for leap in range(leapfrog.leaps, 0, -1):
            z += sizes * (momentum @ factor)
            kick = sizes if leap > 1 else sizes / 2
            momentum += kick * self._force(walker, z, factor, alive)
        threshold += np.square(momentum).sum(axis=1) / 2
        return walker.offer(z, np.where(alive, threshold, np.inf))

    def fit(
        self, rng: Generator, particles: Particles, shape: Shape, temperature: float
    ) -> Leapfrog:
        """The fewest leaps that cover a quarter of a period and are mostly accepted."""
        chosen = rng.integers(len(particles), size=_TRIAL_PARTICLES)
        mixture = fit_student_mixture(self._posterior.space.to_free(particles[:, VALUES]))
        factor = mixture.factors[mixture.weights.argmax()]
        step_size = min(1.0, 1.6 * self._posterior.space.free**-0.25)
        for _ in range(12):
            leaps = min(_MOST_LEAPS, math.ceil(math.pi / 2 / step_size))
            leapfrog = Leapfrog(min(step_size, math.pi / 2 / leaps), leaps, factor)
            walker = Walker(self._posterior, particles[chosen], shape, temperature)
            if self.step(rng, walker, leapfrog).mean() >= _AIMED_ACCEPTANCE:
                break
            step_size = leapfrog.step_size / (1.4 if leaps < 8 else 2.5)
        return leapfrog
