"""Hamiltonian Monte Carlo on the unconstrained scale, with a mass matrix from the population.

SciPy has no gradients, so the prior's comes from central differences. That costs no exactness: the
leapfrog map is reversible for any force that depends on position alone, and the acceptance step
uses the true densities.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.errors import ModelError
from cpm_dask.models.user.calls import DrawFunction, as_numbers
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

    def __init__(self, posterior: Posterior, gradient: DrawFunction) -> None:
        self._posterior, self._gradient = posterior, gradient
        # Coordinates that share no term of the prior can be nudged at the same time.
        self._influence = posterior.space.prior_influence()
        self._teams: list[list[int]] = []
        for coordinate, terms in enumerate(self._influence):
            free = (t for t in self._teams if not (self._influence[t] & terms).any())
            if (team := next(free, None)) is None:
                self._teams.append(team := [])
            team.append(coordinate)

    def likelihood_gradient(self, x: Floats) -> Floats:
        """The user's gradient as a matrix. Parameters that it leaves out get zeros."""
        blocks = {block.name: block for block in self._posterior.space.blocks}

        def pack(output: Any) -> Floats:
            if not isinstance(output, dict) or not output or not set(output) <= set(blocks):
                raise ModelError(
                    f"gradient must return a dict with keys among {', '.join(blocks)}."
                )
            lead = np.shape(next(iter(output.values())))[: int(self._gradient.vectorized)]
            packed = np.zeros((*lead, x.shape[1]))
            for name, values in output.items():
                if np.shape(values) != (needed := (*lead, *blocks[name].shape)):
                    raise ModelError(
                        f'gradient gave "{name}" the shape {np.shape(values)}, not {needed}.'
                    )
                packed[..., blocks[name].columns] = as_numbers("gradient", values).reshape(
                    *lead, -1
                )
            return packed

        return self._gradient(self._posterior.space.unflatten(x), pack)

    def _force(self, walker: Walker, z: Floats, factor: Floats, alive: Mask) -> Floats:
        """The white gradient of the log density. Clears `alive` for rows that leave the box."""
        space, rest = self._posterior.space, walker.particles[:, VALUES]
        x = space.from_free(z, rest)[0]
        alive &= walker.shape.holds(z) & space.is_inside(x)
        if space.joint is not None and alive.any():
            alive[alive] = np.isfinite(space.log_prior_terms(x[alive])[:, 0])
        force = np.zeros_like(z)
        if not alive.any():
            return force
        z, x = z[alive], x[alive]
        pulled = space.pull_back(z, walker.temperature * self.likelihood_gradient(x))
        nudges = 1e-4 * np.linalg.norm(factor, axis=0)
        for team in self._teams:
            nudge = np.zeros(space.free)
            nudge[team] = nudges[team]
            ends = space.from_free(np.vstack([z + nudge, z - nudge]), np.vstack([x, x]))[0]
            ahead, behind = np.split(space.log_prior_terms(ends), 2)
            pulled[:, team] += (ahead - behind) @ self._influence[team].T / (2 * nudges[team])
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
