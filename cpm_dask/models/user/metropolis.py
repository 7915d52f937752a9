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

from cpm_dask.models.user import kernels
from cpm_dask.models.user.kernels import Mask
from cpm_dask.models.user.posterior import VALUES, Posterior
from cpm_dask.models.user.student import fit_student_mixture
from cpm_dask.models.user.transforms import rows_between
from cpm_dask.models.user.warps import Warps, fit_warps
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import new_streams
from cpm_dask.sampling.target import Particles

#: Chances that no trial can take away, for what the adaptation's particles did not see.
_FLOOR = np.array([0.03, 0.03, 0.02, 0.01, 0, 0, 0.02, 0, 0, 0.03])
_SLIDES_IN_A_FUNNEL = 0.3
_TRIAL_PARTICLES = 1152
_WARP_PARTICLES = 4097


class _Arms(NamedTuple):
    """The last arguments of `kernels.propose`."""

    chances: Floats
    drivers: Integers
    weights: Floats
    centres: Floats
    factors: Floats
    inverses: Floats
    offsets: Floats
    degrees: float


class Shape(NamedTuple):
    """The frozen proposal for the continuous parameters."""

    warps: Warps
    arms: _Arms
    #: A generous box for z. No step enters or leaves it, so that a heavy-tailed proposal cannot
    #: carry the user's likelihood to values at which it overflows.
    low: Floats
    high: Floats

    def holds(self, z: Floats) -> Mask:
        """Whether each row is in the box."""
        return rows_between(z, self.low, self.high)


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
    arms = _Arms(
        chances=np.full(len(_FLOOR), 1 / len(_FLOOR)),
        drivers=np.array(warps.drivers or range(z.shape[1]), dtype=np.int64),
        weights=mixture.weights,
        centres=mixture.centres,
        factors=np.ascontiguousarray(mixture.factors.transpose(0, 2, 1)),
        inverses=np.ascontiguousarray(mixture.inverses.transpose(0, 2, 1)),
        offsets=np.log(mixture.weights) - mixture.log_volumes,
        degrees=mixture.degrees,
    )
    margin = 2 * np.ptp(z, axis=0)
    margin[margin == 0] = 1.0
    shape = Shape(warps, arms, z.min(axis=0) - margin, z.max(axis=0) + margin)

    chosen = rng.integers(len(z), size=min(_TRIAL_PARTICLES, max(len(z), 8 * len(_FLOOR))))
    walker = Walker(posterior, particles[chosen], shape, temperature)
    tried = walker.step(rng)
    jumps = (walker.view.w - w[chosen]) @ mixture.inverses[mixture.weights.argmax()]
    totals = np.bincount(tried, np.fmin(np.square(jumps).mean(axis=1), 4.0), len(_FLOOR))
    gains = totals / np.maximum(np.bincount(tried, minlength=len(_FLOOR)), 1)
    scores = (gains / gains.max()) ** 4 if gains.max() > 0 else arms.chances
    floor = _FLOOR.copy()
    if warps.drivers:
        floor[kernels.SLIDE] = _SLIDES_IN_A_FUNNEL
    chances = floor + (1 - floor.sum()) * scores / scores.sum()
    return shape._replace(arms=arms._replace(chances=chances))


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
        w, arms = np.array(w, order="C"), self.shape.arms
        return _View(w, log_jacobian, kernels.mahalanobis(w, arms.centres, arms.inverses))

    def step(self, rng: Generator) -> Integers:
        """One step. Returns the arm that each particle tried."""
        here = self.view
        w, distances, threshold, arms = kernels.propose(
            new_streams(rng, 1)[0], here.w, here.distances, *self.shape.arms
        )
        z, log_jacobian = self.shape.warps.undo(w)
        threshold -= log_jacobian - here.log_jacobian
        self.offer(z, threshold, _View(w, log_jacobian, distances))
        return arms

    def offer(self, z: Floats, threshold: Floats, view: _View | None = None) -> Mask:
        """Move to z where the log density of z rises by more than `threshold`."""
        x, log_jacobian = self.posterior.space.from_free(z, self.particles[:, VALUES])
        threshold = threshold - (log_jacobian - self._log_jacobian)
        threshold[~(self._may_move & self.shape.holds(z))] = np.inf
        accepted = self.posterior.offer(self.particles, x, threshold, self.temperature)
        mine = (self.z, self._log_jacobian, *self.view)
        for new, old in zip((z, log_jacobian, *(view or self._view_of(z))), mine, strict=True):
            kernels.copy_rows(new.reshape(len(z), -1), old.reshape(len(z), -1), accepted)
        return accepted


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
