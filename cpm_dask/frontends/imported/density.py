"""A joint density γ as a `LogDensity`: a pseudo-prior p₀ is its prior, and γ / p₀ its likelihood.

x is the importer's own point. The engine's lacks any discrete column with one possible value.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from cpm_dask.density.log_density import Evaluation, LogDensity
from cpm_dask.frontends.imported.joint_density import (
    BATCH_SIZE,
    Coordinates,
    JointDensity,
    defined_log_density,
)
from cpm_dask.frontends.imported.propriety import Rays
from cpm_dask.frontends.imported.pseudo_prior import PseudoPrior
from cpm_dask.frontends.imported.rotation import Rotated
from cpm_dask.numerics.arrays import Floats, Mask

#: Far in p₀'s tails, rounding could rule a value, and two true copies of a model would disagree.
_PROBE_SHARE = 0.1


class ImportedDensity(LogDensity):
    """`start` is a point near which γ is positive."""

    has_own_prior, is_normalised = False, True

    def __init__(
        self,
        joint: JointDensity,
        coordinates: Coordinates,
        law: PseudoPrior,
        start: Floats,
        *,
        may_be_improper: bool,
        may_be_centred: bool,
        import_calls: int,
        factors: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.joint, self.coordinates, self._law, self.start = joint, coordinates, law, start
        self.width, self.size = len(start), coordinates.size
        varies = coordinates.bounds[:, 0] < coordinates.bounds[:, 1]
        self.bounds = coordinates.bounds[varies]
        self._columns = np.flatnonzero(np.append(np.ones(self.size, bool), varies))
        self.batch_size = BATCH_SIZE if joint.vectorized else None
        self.has_gradient = self.has_cheap_gradient = joint.has_gradient and self.size > 0
        self.may_be_improper = may_be_improper and self.size > 0
        self.may_be_centred, self.import_calls = may_be_centred, import_calls
        self.layout, self.logits = coordinates.layout(self._columns), coordinates.bounded
        self._factors, self.has_factors = factors, factors is not None

    def sample(self, rng: Generator, count: int) -> Floats:
        return self._law.sample(rng, count)

    def is_inside(self, x: Floats) -> Mask:
        (low, high), k = self.coordinates.bounds.T, x[:, self.size :]
        return np.asarray(np.isfinite(x).all(axis=1) & ((low <= k) & (k <= high)).all(axis=1))

    def points(self, x: Floats) -> Floats:
        return x.take(self._columns, axis=1)

    def values(self, points: Floats) -> tuple[Floats, Floats]:
        if len(self._columns) == self.width:
            return points.copy(), np.zeros(len(points))
        x = np.tile(self.start, (len(points), 1))
        x[:, self._columns] = points
        return x, np.zeros(len(points))

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        return gradient

    def log_prior(self, x: Floats) -> Floats:
        return self._law.log_density(x)

    def log_prior_gradient(self, x: Floats) -> Floats:
        return self._law.gradient(x)

    def compute_likelihood(self, x: Floats) -> Floats:
        return defined_log_density(self.joint, x) - self._law.log_density(x)

    def compute_gradient(self, x: Floats) -> Floats:
        return self.joint.gradient(x) - self._law.gradient(x)

    def evaluate(self, points: Floats, floor: Floats | float) -> Evaluation:
        # p₀ cancels from the value and from the gradient, so neither need pass through it.
        x = points if len(self._columns) == self.width else self.values(points)[0]
        log_prior = self._law.log_density(x)
        if not (log_prior > floor).all():
            return super().evaluate(points, floor)
        values, gradient = self.joint.value_and_gradient(x)
        return Evaluation(np.where(values < np.inf, values, -np.inf), gradient, log_prior)

    def factors(self, x: Floats) -> Floats:
        assert self._factors is not None
        return self._factors(x)

    def possible_latents(self) -> Floats:
        return self.points(self.start[None])[:, self.size :]

    def statistics(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.joint.values(x)

    def require_proper(self, rng: Generator, x: Floats | None = None) -> None:
        if x is not None:
            self.rays(x).check_ridges()
            return
        rays = self.rays(self.near_start(rng, 64))
        rays.check_axes()
        rays.check_flat_direction()

    def near_start(self, rng: Generator, count: int) -> Floats:
        """Values x a little way from the start."""
        x, steps = np.tile(self.start, (count, 1)), self._law.sample(rng, count) - self._law.centre
        x[:, : self.size] += _PROBE_SHARE * steps[:, : self.size]
        return x

    def rays(self, x: Floats) -> Rays:
        """On the model's own axes, for it is along those that a prior is flat."""
        joint, start = self.joint, self.start
        if isinstance(joint, Rotated):
            x, start, joint = joint.restore(x), joint.restore(start[None])[0], joint.inner
        return Rays(joint, self.coordinates, x, start)
