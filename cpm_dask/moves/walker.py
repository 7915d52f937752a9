"""A population in the white coordinates of a reference q, and its Metropolis-Hastings choice.

Give each particle one of q's components, by its responsibility. The target π is then that component
times π / q, so a proposal that keeps the component is accepted by the change in π / q alone. On the
path from the prior q only shapes the proposals; on the fitted path, π ∝ (κ q)^(1−α) γ^α.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.density.log_density import LIKELIHOOD, VALUES, LogDensity, log_screen
from cpm_dask.numerics.arrays import Floats, Mask
from cpm_dask.numerics.rows import squared_norms
from cpm_dask.reference.mixture import DEGREES, Reference, choose, log_sum
from cpm_dask.reference.proposal import Position
from cpm_dask.target import POTENTIAL, Particles


class Tempered(NamedTuple):
    """One law of a path, with the reference in whose coordinates its particles move."""

    density: LogDensity
    reference: Reference
    floor: float
    temperature: float
    #: Whether the path starts from this reference, and not from the prior.
    is_fitted: bool


class Walker:
    """Moves a population in place. A particle that lies on a bound, or weighs nothing, stays."""

    def __init__(self, law: Tempered, particles: Particles) -> None:
        self.law, self._particles = law, particles
        self._components = law.reference.components
        x = particles[:, VALUES]
        self.points = law.density.points(x)
        self._log_prior = law.density.prior(self.points)[1]
        self._may_move = law.density.is_inside(x) & (self._log_prior > -np.inf)
        self.points[~self._may_move] = 0.0
        self._white: Floats | None = None
        self._parts = self._look_up(self.points)
        log_likelihood = particles[:, LIKELIHOOD]
        self._excess = self._log_excess(self._log_prior, log_likelihood, self.log_reference)[0]
        self._may_move &= np.isfinite(self._excess)

    @property
    def log_reference(self) -> Floats:
        """log q at each particle."""
        return log_sum(self._parts)

    def _look_up(self, points: Floats) -> Floats:
        if len(self._components) > 1:
            return self.law.reference.log_parts(points)
        (component,) = self._components
        self._white, log_volume = component.inverse(points)
        discrete = points[:, component.size :]
        return component.log_density_from(self._white, log_volume, discrete)[None]

    def _log_excess(
        self, log_prior: Floats, log_likelihood: Floats, log_reference: Floats
    ) -> tuple[Floats, Floats]:
        """log (π / q), and the potential that the path tempers."""
        law = self.law
        if not law.is_fitted:
            return law.temperature * log_likelihood + log_prior - log_reference, log_likelihood
        screen = log_screen(log_prior, law.floor)
        potential = log_likelihood + log_prior - log_reference - screen
        return law.temperature * potential + screen, potential

    def position(self, rng: Generator) -> Position:
        """Draw each particle's component."""
        count, size = len(self.points), self.law.density.size
        if self._white is not None:
            return Position(np.zeros(count, np.int64), self._white, self.points[:, size:])
        return self.law.reference.to_white(self.points, choose(self._parts, rng.random(count)))

    def log_white(self, position: Position) -> Floats:
        """The normal and the heavy part of each particle's white density, in two rows."""
        squares, parts = squared_norms(position.white), np.empty((2, len(position.labels)))
        for component, rows in self.law.reference.groups(position.labels):
            parts[:, rows] = component.log_white(squares[rows])
        return parts

    def draw_scales(self, rng: Generator, position: Position) -> Floats:
        """A white law is a normal of random scale. Draw that scale, given the particle."""
        count, size = len(position.white), position.white.shape[1]
        is_heavy = choose(self.log_white(position), rng.random(count)) == 1
        variances = (DEGREES + squared_norms(position.white)) / rng.chisquare(DEGREES + size, count)
        return np.where(is_heavy, np.sqrt(variances), 1.0)

    def offer(self, rng: Generator, position: Position, log_ratio: Floats) -> Mask:
        """Propose positions. `log_ratio` is zero for a proposal that keeps q invariant."""
        accepted = self._choose(rng, *self.law.reference.place(position), log_ratio)
        if self._white is not None:
            np.copyto(self._white, position.white, where=accepted[:, None])
        return accepted

    def offer_symmetric(self, rng: Generator, points: Floats) -> Mask:
        """Propose points from a symmetric random walk in z."""
        parts = self.law.reference.log_parts(points)
        accepted = self._choose(rng, points, parts, log_sum(parts) - self.log_reference)
        self._parts = self._look_up(self.points)
        return accepted

    def _choose(self, rng: Generator, points: Floats, parts: Floats, log_ratio: Floats) -> Mask:
        """Delayed acceptance: first by the change in κ, which needs no likelihood."""
        law, particles = self.law, self._particles
        first, second = -rng.standard_exponential((2, len(points)))
        x, log_prior = law.density.prior(points)
        screened = log_screen(log_prior, law.floor) - log_screen(self._log_prior, law.floor)
        wanted = self._may_move & (first < screened) & (log_ratio > -np.inf)
        log_likelihood = law.density.likelihood(x, wanted)
        excess, potential = self._log_excess(log_prior, log_likelihood, log_sum(parts))
        accepted: Mask = (second < excess - self._excess + log_ratio - screened) & (excess < np.inf)
        rows = np.flatnonzero(accepted)
        particles[rows, POTENTIAL] = potential[rows]
        particles[rows, LIKELIHOOD] = log_likelihood[rows]
        particles[rows, VALUES] = x.take(rows, axis=0)
        self.points[rows] = points.take(rows, axis=0)
        self._log_prior[rows], self._excess[rows] = log_prior[rows], excess[rows]
        self._parts[:, rows] = parts[:, rows]
        return accepted
