"""The data, reduced to a triangle, and the prior and likelihood of a particle."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.compiler import compiled_fast
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Floats, Particles

#: a₀ and b₀ in σ² ~ IG(a₀/2, b₀/2).
PRIOR_ROWS = 2.0
PRIOR_SQUARES = 2.0

_SCALARS = 4


class State(NamedTuple):
    """Views of a population's columns."""

    log_likelihood: Floats
    sigma2: Floats
    log_xi: Floats
    #: A standard normal, which `statistics` turns into the intercept that the sampler leaves out.
    level: Floats
    beta: Floats
    eta: Floats

    @classmethod
    def of(cls, particles: Particles) -> "State":
        """Name the columns. Writing to a field writes to the particles."""
        middle = (particles.shape[1] + _SCALARS) // 2
        return cls(
            particles[:, LOG_LIKELIHOOD],
            particles[:, 1],
            particles[:, 2],
            particles[:, 3],
            particles[:, _SCALARS:middle],
            particles[:, middle:],
        )


class Regression(NamedTuple):
    """All that the likelihood needs of the data. Its size does not grow with the rows."""

    #: R in [X y] = QR. Residuals from it do not cancel, as those from X'X do in a close fit.
    triangle: Floats
    #: n, less one if the intercept is integrated out.
    freedom: int
    #: The log of the response's unit, which puts the likelihood on the original scale.
    log_unit: float

    @classmethod
    def of(cls, values: Floats, freedom: int, unit: float = 1.0) -> "Regression":
        """Reduce the matrix [X y]."""
        triangle = np.linalg.qr(values, mode="r")
        return cls(np.ascontiguousarray(triangle, dtype=np.float64), freedom, math.log(unit))

    @property
    def predictors(self) -> int:
        """p."""
        return int(self.triangle.shape[1]) - 1

    @property
    def operations(self) -> int:
        """The order of a Gibbs step's cost."""
        return len(self.triangle) ** 2 * self.predictors

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        """Independent particles from the prior, with their log-likelihoods."""
        particles = np.empty((count, _SCALARS + 2 * self.predictors))
        state = State.of(particles)
        state.sigma2[:] = PRIOR_SQUARES / rng.chisquare(PRIOR_ROWS, count)
        xi = np.square(rng.standard_cauchy(count))
        state.log_xi[:] = np.log(xi)
        state.level[:] = rng.standard_normal(count)
        state.eta[:] = np.square(np.tan(np.pi / 2 * (1 - rng.random(state.eta.shape))))
        variances = (state.sigma2 / xi)[:, None] / state.eta
        state.beta[:] = np.sqrt(variances) * rng.standard_normal(state.beta.shape)
        self.cache_log_likelihood(state)
        return particles

    def cache_log_likelihood(self, state: State) -> None:
        """Bring the cached log-likelihoods up to date with β and σ²."""
        squares = _residual_squares(self.triangle, np.ascontiguousarray(state.beta))
        log_variance = np.log(state.sigma2) + (math.log(2 * math.pi) + 2 * self.log_unit)
        state.log_likelihood[:] = -0.5 * (self.freedom * log_variance + squares / state.sigma2)


@compiled_fast
def _residual_squares(triangle: Floats, beta: Floats) -> Floats:
    """|y − Xβ|² for each row of `beta`."""
    count, predictors = beta.shape
    squares = np.empty(count)
    for particle in range(count):
        total = 0.0
        for row in range(len(triangle)):
            fitted = 0.0
            for column in range(predictors):
                fitted += triangle[row, column] * beta[particle, column]
            residual = triangle[row, predictors] - fitted
            total += residual * residual
        squares[particle] = total
    return squares
