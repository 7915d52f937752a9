"""The tempered blocked Gibbs step: η, then ξ, σ² and β as one block. For one chain and for two."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.compiler import compiled
from cpm_dask.models.horseshoe.local import couple_local, draw_local
from cpm_dask.models.horseshoe.regression import PRIOR_ROWS, Regression, State
from cpm_dask.models.horseshoe.ridge import RidgeSolver
from cpm_dask.sampling.target import Floats, Particles

_LOG_XI_STEP = 0.8


class _Noise(NamedTuple):
    """The random numbers that two coupled chains share."""

    log_uniform: Floats
    normals: Floats
    level: Floats


class _Conditional(NamedTuple):
    """Given η and ξ: σ² ~ IG(shape, scale), and then β = mean + σ × deviation."""

    scale: Floats
    mean: Floats
    deviation: Floats


class GibbsKernel:
    """Steps a block of particles in place."""

    def __init__(self, regression: Regression) -> None:
        self._regression, self._solver = regression, RidgeSolver(regression)

    def step(self, rng: Generator, particles: Particles, temperature: float) -> None:
        """Take one step."""
        state, noise = State.of(particles), self._draw_noise(rng, len(particles))
        eta = draw_local(rng, state)
        proposal = state.log_xi + _LOG_XI_STEP * rng.standard_normal(len(particles))
        conditional = self._update_precisions(state, eta, proposal, noise, temperature)
        sigma2 = conditional.scale / rng.standard_gamma(self._shape(temperature), len(particles))
        self._update_rest(state, sigma2, conditional, noise)

    def coupled_step(
        self, rng: Generator, first: Particles, second: Particles, temperature: float
    ) -> None:
        """Take one step in each chain, so that each row of one may meet that row of the other."""
        states, noise = (State.of(first), State.of(second)), self._draw_noise(rng, len(first))
        etas = couple_local(rng, *states)
        proposals = _couple_proposals(rng, states[0].log_xi, states[1].log_xi)
        conditionals = [
            self._update_precisions(state, eta, proposal, noise, temperature)
            for state, eta, proposal in zip(states, etas, proposals, strict=True)
        ]
        scales = np.array([conditional.scale for conditional in conditionals])
        variances = _couple_inverse_gammas(rng, self._shape(temperature), scales)
        for state, sigma2, conditional in zip(states, variances, conditionals, strict=True):
            self._update_rest(state, sigma2, conditional, noise)
        # The rest follows from these three, but only a copy is sure to be equal to the last bit.
        met = (etas[0] == etas[1]).all(axis=1) & (variances[0] == variances[1])
        met &= states[0].log_xi == states[1].log_xi
        second[met] = first[met]

    def _shape(self, temperature: float) -> float:
        return (PRIOR_ROWS + temperature * self._regression.freedom) / 2

    def _draw_noise(self, rng: Generator, count: int) -> _Noise:
        normals = rng.standard_normal((count, self._solver.noise_size))
        return _Noise(-rng.standard_exponential(count), normals, rng.standard_normal(count))

    def _update_precisions(
        self, state: State, eta: Floats, proposal: Floats, noise: _Noise, temperature: float
    ) -> _Conditional:
        """Keep the new η, and accept or reject the proposed log ξ, with β and σ² integrated out."""
        log_xi = np.column_stack([state.log_xi, proposal])
        xi = np.exp(log_xi)
        ridge = self._solver.solve(temperature, eta, xi, noise.normals)
        log_density = 0.5 * (log_xi - ridge.log_determinant) - np.log1p(xi)
        log_density -= self._shape(temperature) * np.log(ridge.squares)
        is_accepted = noise.log_uniform < log_density[:, 1] - log_density[:, 0]
        chosen = np.arange(len(xi)), is_accepted.astype(np.intp)
        state.eta[:], state.log_xi[:] = eta, log_xi[chosen]
        beta = ridge.beta[chosen]
        return _Conditional(ridge.squares[chosen] / 2, beta[:, 0], beta[:, 1])

    def _update_rest(
        self, state: State, sigma2: Floats, conditional: _Conditional, noise: _Noise
    ) -> None:
        state.sigma2[:], state.level[:] = sigma2, noise.level
        state.beta[:] = conditional.mean + np.sqrt(sigma2)[:, None] * conditional.deviation
        self._regression.cache_log_likelihood(state)


def _couple_proposals(rng: Generator, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """A maximal coupling of two random-walk proposals, by reflection."""
    normals, gaps = rng.standard_normal(len(first)), (first - second) / _LOG_XI_STEP
    meets = rng.standard_exponential(len(first)) >= gaps * (normals + gaps / 2)
    proposal = first + _LOG_XI_STEP * normals
    return proposal, np.where(meets, proposal, second - _LOG_XI_STEP * normals)


@compiled
def _couple_inverse_gammas(rng: Generator, shape: float, scales: Floats) -> Floats:
    """A maximal coupling of two inverse gamma laws, for each column of `scales`."""
    draws = np.empty(scales.shape)
    for particle in range(scales.shape[1]):
        first, second = scales[0, particle], scales[1, particle]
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
