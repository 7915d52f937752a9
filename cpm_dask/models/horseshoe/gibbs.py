"""The tempered blocked Gibbs step: η, then ξ, σ² and β as one block. For one chain and for two."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.models.horseshoe.local import couple_local, draw_local
from cpm_dask.models.horseshoe.regression import BETA, LEVEL, LOG_XI, PRIOR_ROWS, SIGMA2, Regression
from cpm_dask.models.horseshoe.ridge import RidgeSolver
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiler import compiled
from cpm_dask.sampling.target import Particles

_LOG_XI_STEP = 0.8


class _Noise(NamedTuple):
    """The random numbers that two coupled chains share."""

    log_uniform: Floats
    normals: Floats
    level: Floats


class _Conditional(NamedTuple):
    """New η and ξ, and given them σ² ~ IG(shape, scale) and β = mean + σ × deviation."""

    eta: Floats
    log_xi: Floats
    scale: Floats
    #: The mean and the deviation.
    beta: Floats


class GibbsKernel:
    """Steps a block of particles in place."""

    def __init__(self, regression: Regression) -> None:
        self._regression, self._solver = regression, RidgeSolver(regression)

    def step(self, rng: Generator, particles: Particles, temperature: float) -> None:
        """Take one step."""
        count, noise = len(particles), self._draw_noise(rng, len(particles))
        eta = draw_local(rng, particles)
        proposal = particles[:, LOG_XI] + _LOG_XI_STEP * rng.standard_normal(count)
        conditional = self._update_xi(particles, eta, proposal, noise, temperature)
        sigma2 = conditional.scale / rng.standard_gamma(self._shape(temperature), count)
        self._finish(particles, conditional, sigma2, noise)

    def coupled_step(
        self, rng: Generator, first: Particles, second: Particles, temperature: float
    ) -> None:
        """Take one step in each chain, so that each row of one may meet that row of the other."""
        noise = self._draw_noise(rng, len(first))
        etas = couple_local(rng, first, second)
        proposals = _couple_proposals(rng, first[:, LOG_XI], second[:, LOG_XI])
        left = self._update_xi(first, etas[0], proposals[0], noise, temperature)
        right = self._update_xi(second, etas[1], proposals[1], noise, temperature)
        sigma2 = _couple_inverse_gammas(rng, self._shape(temperature), left.scale, right.scale)
        self._finish(first, left, sigma2[0], noise)
        self._finish(second, right, sigma2[1], noise)
        # The rest follows from these three, but only a copy is sure to be equal to the last bit.
        met = (etas[0] == etas[1]).all(axis=1) & (left.log_xi == right.log_xi)
        met &= sigma2[0] == sigma2[1]
        second[met] = first[met]

    def _shape(self, temperature: float) -> float:
        return (PRIOR_ROWS + temperature * self._regression.freedom) / 2

    def _draw_noise(self, rng: Generator, count: int) -> _Noise:
        normals = rng.standard_normal((count, self._solver.noise_size))
        return _Noise(-rng.standard_exponential(count), normals, rng.standard_normal(count))

    def _update_xi(
        self, particles: Particles, eta: Floats, proposal: Floats, noise: _Noise, temperature: float
    ) -> _Conditional:
        """Accept or reject the proposed log ξ, given the new η, with β and σ² integrated out."""
        log_xi = np.empty((len(particles), 2))
        log_xi[:, 0], log_xi[:, 1] = particles[:, LOG_XI], proposal
        ridge = self._solver.solve(temperature, eta, np.exp(log_xi), noise.normals)
        chosen = _metropolis(
            log_xi,
            ridge.log_determinant,
            ridge.squares,
            self._shape(temperature),
            noise.log_uniform,
        )
        beta = ridge.beta.reshape(-1, *ridge.beta.shape[2:]).take(chosen, axis=0)
        return _Conditional(eta, log_xi.take(chosen), ridge.squares.take(chosen) / 2, beta)

    def _finish(
        self, particles: Particles, conditional: _Conditional, sigma2: Floats, noise: _Noise
    ) -> None:
        _write(
            particles, conditional.eta, conditional.log_xi, conditional.beta, sigma2, noise.level
        )
        self._regression.cache_log_likelihood(particles)


@compiled
def _metropolis(
    log_xi: Floats, log_determinant: Floats, squares: Floats, shape: float, log_uniform: Floats
) -> Integers:
    """For each row, the flat position of the proposal if it is accepted, or else of the old ξ."""
    chosen = np.empty(len(log_xi), np.int64)
    for i in range(len(log_xi)):
        old, new = log_xi[i, 0], log_xi[i, 1]
        log_ratio = (
            0.5 * (log_determinant[i, 0] - log_determinant[i, 1])
            + shape * math.log(squares[i, 0] / squares[i, 1])
            + 0.5 * (new - old)
            + math.log((1 + math.exp(old)) / (1 + math.exp(new)))
        )
        chosen[i] = 2 * i + (log_uniform[i] < log_ratio)
    return chosen


@compiled
def _write(
    particles: Particles, eta: Floats, log_xi: Floats, beta: Floats, sigma2: Floats, level: Floats
) -> None:
    count, p = eta.shape
    for i in range(count):
        particles[i, SIGMA2] = sigma2[i]
        particles[i, LOG_XI] = log_xi[i]
        particles[i, LEVEL] = level[i]
        sigma = math.sqrt(sigma2[i])
        for j in range(p):
            particles[i, BETA + j] = beta[i, 0, j] + sigma * beta[i, 1, j]
            particles[i, BETA + p + j] = eta[i, j]


def _couple_proposals(rng: Generator, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """A maximal coupling of two random-walk proposals, by reflection."""
    normals, gaps = rng.standard_normal(len(first)), (first - second) / _LOG_XI_STEP
    meets = rng.standard_exponential(len(first)) >= gaps * (normals + gaps / 2)
    proposal = first + _LOG_XI_STEP * normals
    return proposal, np.where(meets, proposal, second - _LOG_XI_STEP * normals)


@compiled
def _couple_inverse_gammas(rng: Generator, shape: float, firsts: Floats, seconds: Floats) -> Floats:
    """A maximal coupling of two inverse gamma laws for each pair of scales, as two rows."""
    draws = np.empty((2, len(firsts)))
    for particle in range(len(firsts)):
        first, second = firsts[particle], seconds[particle]
        # At x, the second density over the first is exp(offset − slope / x).
        offset, slope = shape * math.log(second / first), second - first
        draw = other = first / rng.standard_gamma(shape)
        if rng.random() > math.exp(offset - slope / draw):
            while True:
                other = second / rng.standard_gamma(shape)
                if rng.random() > math.exp(slope / other - offset):
                    break
        draws[0, particle], draws[1, particle] = draw, other
    return draws
