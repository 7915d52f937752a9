"""The default Metropolis-Hastings steps, fitted to each temperature and then frozen.

Continuous parameters move together, on their unconstrained scale. Each particle draws one of a few
*arms*: a slide of one coordinate, which travels along a funnel; random walks of several scales;
autoregressive steps that keep a fitted Student t mixture invariant; and independent draws from that
mixture, which jump between modes. A trial during the adaptation shows how far each arm carries a
particle, and that sets its chance.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.models.user.posterior import VALUES, Posterior
from cpm_dask.models.user.student import StudentMixture, fit_student_mixture
from cpm_dask.models.user.transforms import Mask
from cpm_dask.models.user.warps import Warps, fit_warps
from cpm_dask.sampling.target import Floats, Integers, Particles

# The arms. A walk's size multiplies 2.38 / √d; an autoregressive step's is its share of noise.
# A slide's size multiplies the spread of the one coordinate that it moves.
_SIZES = np.array([2.0, 1.0, 0.35, 0.1, 0.02, 0.15, 0.35, 0.6, 0.85, 1.0])
_SLIDE = 0
_IS_WALK = np.arange(len(_SIZES)) < 5
_INDEPENDENT = len(_SIZES) - 1
#: Chances that no trial can take away, for what the adaptation's particles did not see.
_FLOOR = np.array([0.03, 0.03, 0.02, 0.01, 0, 0, 0.02, 0, 0, 0.03])
_SLIDES_IN_A_FUNNEL = 0.3
_TRIAL_PARTICLES = 1152
_WARP_PARTICLES = 4097


class Shape(NamedTuple):
    """The frozen proposal for the continuous parameters."""

    warps: Warps
    mixture: StudentMixture
    chances: Floats
    #: A generous box for z. No step enters or leaves it, so that a heavy-tailed proposal cannot
    #: carry the user's likelihood to values at which it overflows.
    low: Floats
    high: Floats

    def holds(self, z: Floats) -> Mask:
        """Whether each row is in the box."""
        return np.asarray(((z >= self.low) & (z <= self.high)).all(axis=1))


class _View(NamedTuple):
    """Points as the mixture sees them: warped, with log |dz / dw| and their distances."""

    w: Floats
    log_jacobian: Floats
    distances: Floats


def fit_shape(
    rng: Generator, posterior: Posterior, particles: Particles, temperature: float
) -> Shape:
    """Fit the warps and the mixture, and give each arm a chance by the distance that it gains."""
    z = np.clip(posterior.space.to_free(particles[:, VALUES]), -1e140, 1e140)
    warps = fit_warps(z[:: 1 + len(z) // _WARP_PARTICLES])
    w = warps.apply(z)[0]
    mixture = fit_student_mixture(w)
    margin = 2 * np.ptp(z, axis=0)
    margin[margin == 0] = 1.0
    even = np.full(len(_SIZES), 1 / len(_SIZES))
    shape = Shape(warps, mixture, even, z.min(axis=0) - margin, z.max(axis=0) + margin)

    size = min(_TRIAL_PARTICLES, max(len(z), 8 * len(_SIZES)))
    chosen = rng.integers(len(z), size=size)
    arms = np.arange(size) % len(_SIZES)
    walker = Walker(posterior, particles[chosen], shape, temperature)
    walker.step(rng, arms)
    jumps = (walker.view.w - w[chosen]) @ mixture.inverses[mixture.weights.argmax()]
    gains = np.bincount(arms, np.fmin(np.square(jumps).mean(axis=1), 4.0))
    scores = (gains / gains.max()) ** 4 if gains.max() > 0 else even
    floor = _FLOOR.copy()
    if warps.drivers:
        floor[_SLIDE] = _SLIDES_IN_A_FUNNEL
    return shape._replace(chances=floor + (1 - floor.sum()) * scores / scores.sum())


class Walker:
    """A population with its unconstrained coordinates z, for a run of steps in place."""

    def __init__(
        self, posterior: Posterior, particles: Particles, shape: Shape, temperature: float
    ) -> None:
        self.posterior, self.particles, self.shape = posterior, particles, shape
        self.temperature = temperature
        self.z = posterior.space.to_free(particles[:, VALUES])
        self.view = self._view_of(self.z)
        self._log_jacobian = posterior.space.from_free(self.z, particles[:, VALUES])[1]
        self._may_move = shape.holds(self.z)

    def _view_of(self, z: Floats) -> _View:
        w, log_jacobian = self.shape.warps.apply(z)
        return _View(w.copy(), log_jacobian, self.shape.mixture.distances(w))

    def step(self, rng: Generator, arms: Integers | None = None) -> None:
        """One step, by the given arms or by random ones."""
        mixture, here = self.shape.mixture, self.view
        count, size = len(self.z), self.posterior.space.free
        if arms is None:
            arms = _pick(self.shape.chances[:, None], rng.random(count))
        is_walk, is_independent = _IS_WALK[arms], arms == _INDEPENDENT
        is_local = ~is_walk & ~is_independent
        components, centres = np.zeros(count, np.int64), mixture.centres
        if len(mixture.weights) > 1:
            # An autoregressive step keeps to a component that could have given the particle.
            parts = mixture.log_parts(here.distances)
            odds = np.where(is_local, np.exp(parts - parts.max(axis=0)), mixture.weights[:, None])
            components = _pick(odds, rng.random(count))
            centres = centres[components]
        # A t is a normal of random variance; a local step draws that given the particle.
        distances = np.where(is_local, here.distances[components, np.arange(count)], 0.0)
        variances = (mixture.degrees + distances) / rng.chisquare(mixture.degrees + size * is_local)
        sizes = _SIZES[arms]
        noise = rng.standard_normal((count, size))
        noise *= (sizes * np.where(is_walk, 2.38 / np.sqrt(size), np.sqrt(variances)))[:, None]
        w = (here.w - centres) * np.where(is_walk, 1.0, np.sqrt(1 - sizes**2))[:, None]
        w += centres
        w += mixture.spread(noise, components)
        slides = np.flatnonzero(arms == _SLIDE)
        columns = np.array(self.shape.warps.drivers or range(size))
        columns = columns[rng.integers(len(columns), size=len(slides))]
        spreads = np.linalg.norm(mixture.factors, axis=1)[components[slides], columns]
        w[slides] = here.w[slides]
        strides = _SIZES[_SLIDE] * rng.standard_cauchy(len(slides))
        w[slides, columns] += spreads * strides

        z, log_jacobian = self.shape.warps.undo(w)
        there = _View(w, log_jacobian, mixture.distances(w))
        favour = mixture.log_density(there.distances) - mixture.log_density(here.distances)
        favour = np.where(is_walk, 0.0, favour) - (there.log_jacobian - here.log_jacobian)
        self.offer(z, favour - rng.standard_exponential(count), there)

    def offer(self, z: Floats, threshold: Floats, view: _View | None = None) -> Mask:
        """Move to z where the log density of z rises by more than `threshold`."""
        x, log_jacobian = self.posterior.space.from_free(z, self.particles[:, VALUES])
        threshold = threshold - (log_jacobian - self._log_jacobian)
        threshold[~(self._may_move & self.shape.holds(z))] = np.inf
        accepted = self.posterior.offer(self.particles, x, threshold, self.temperature)
        view, rows = view or self._view_of(z), np.flatnonzero(accepted)
        self.z[rows], self._log_jacobian[rows] = z[rows], log_jacobian[rows]
        self.view.w[rows], self.view.log_jacobian[rows] = view.w[rows], view.log_jacobian[rows]
        self.view.distances[:, rows] = view.distances[:, rows]
        return accepted


def _pick(odds: Floats, uniforms: Floats) -> Integers:
    """An index for each uniform, from odds down the first axis."""
    sums = np.cumsum(odds, axis=0)
    picks: Integers = (sums[:-1] <= uniforms * sums[-1]).sum(axis=0)
    return picks


def fit_strides(posterior: Posterior, particles: Particles) -> Floats:
    """The mean length of a long step, for each discrete parameter."""
    low, high = np.quantile(particles[:, VALUES][:, posterior.space.discrete], [0.1, 0.9], axis=0)
    strides: Floats = np.maximum(0.7 * (high - low), 1.0)
    return strides


def integer_step(
    rng: Generator, posterior: Posterior, particles: Particles, strides: Floats, temperature: float
) -> None:
    """Move one discrete parameter of each particle up or down, by one or by a geometric stride."""
    count, x = len(particles), particles[:, VALUES].copy()
    which = rng.integers(len(strides), size=count)
    lengths = 1 + np.floor(rng.standard_exponential(count) * (strides[which] - 0.7))
    lengths[rng.random(count) < 0.25] = 1
    lengths[rng.random(count) < 0.5] *= -1
    x[np.arange(count), posterior.space.discrete[which]] += lengths
    posterior.offer(particles, x, -rng.standard_exponential(count), temperature)
