"""A user's prior and likelihood, evaluated on rows: [log-likelihood, log prior, parameters]."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.errors import ModelError
from cpm_dask.models.user.calls import DrawFunction, log_densities, show
from cpm_dask.models.user.kernels import LOG_PRIOR, Mask, accept
from cpm_dask.models.user.space import Space
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Particles

VALUES = slice(LOG_PRIOR + 1, None)


class Posterior(NamedTuple):
    """The two densities, and the Metropolis-Hastings choice between rows."""

    space: Space
    likelihood: DrawFunction
    #: A move of the user's own has no use for the prior's density.
    uses_prior_density: bool
    gradient: DrawFunction | None = None

    def log_likelihood(self, x: Floats) -> Floats:
        """The user's log-likelihood, checked."""
        parameters = self.space.unflatten(x)
        advice = "It must be finite, or -inf where the data are impossible."
        return log_densities(self.likelihood.label, self.likelihood(parameters), parameters, advice)

    def likelihood_gradient(self, x: Floats) -> Floats:
        """The user's gradient of the log-likelihood, as a new matrix like x."""
        assert self.gradient is not None
        return self.gradient(self.space.unflatten(x), self.space.flatten_gradient)

    def rows(self, x: Floats) -> Particles:
        """Particles at points that are in the prior's support."""
        particles = np.zeros((len(x), 2 + x.shape[1]))
        particles[:, VALUES] = x
        if self.uses_prior_density:
            # A draw that was rounded to the boundary stands for all the mass beyond what floats
            # can tell apart. An infinite density keeps it there, and so keeps that mass.
            inside = self.space.is_inside(x)
            particles[:, LOG_PRIOR] = np.inf
            particles[inside, LOG_PRIOR] = self.space.log_prior(x[inside])
            if not (particles[:, LOG_PRIOR] > -np.inf).all():
                row = int(np.argmin(particles[:, LOG_PRIOR] > -np.inf))
                raise ModelError(
                    f"The prior drew {show(self.space.unflatten(x), row)}, where its log density "
                    "is -inf or NaN. The sampler and the density must describe the same law."
                )
        particles[:, LOG_LIKELIHOOD] = self.log_likelihood(x)
        return particles

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        """Independent particles from the prior."""
        with np.errstate(all="ignore"):
            return self.rows(self.space.sample(rng, count))

    def offer(self, particles: Particles, x: Floats, threshold: Floats, temperature: float) -> Mask:
        """Move each particle to its row of x if log π_α rises by more than its threshold.

        An infinite threshold is a rejection. The likelihood sees only the prior's support.
        """
        rows = np.flatnonzero((threshold < np.inf) & self.space.is_inside(x))
        points = x if len(rows) == len(x) else x.take(rows, axis=0)
        log_priors = self.space.log_prior(points)
        if not (is_possible := np.isfinite(log_priors)).all():
            rows, points = rows[is_possible], points[is_possible]
            log_priors = log_priors[is_possible]
        reached = np.array(self.log_likelihood(points)) if len(rows) else np.empty(0)
        return accept(particles, x, rows, log_priors, reached, threshold, temperature)
