"""Axes for a latent process, along which its scale parameters only stretch it.

The reference can make each coordinate's spread depend on a few others, but not the correlations.
In a random walk or a Gaussian process, those do change with the scale parameters θ. Their precision
is about a(θ) A + b(θ) B, and in the common eigenvectors of A and B that is diagonal for every θ.
So find axes that nearly diagonalise the precision and its derivatives in θ. Any fixed linear map is
an exact change of variables.
"""

from typing import NamedTuple

import numpy as np

from cpm_dask.frontends.imported import pilot
from cpm_dask.frontends.imported.joint_density import Coordinates, JointDensity, defined_log_density
from cpm_dask.numerics.arrays import Floats, Integers

_FEWEST_LATENT, _MOST_SCALES = 8, 8
#: In a scale's logarithm: the step of the differences, and the most that its sd is taken to be.
_SHIFT, _LARGEST_SPREAD = 0.2, 0.6
_NEWTON_STEPS = 2
_STRIDES = np.array([0.0, 0.1, 0.3, 0.6, 1.0])
#: New axes must leave this much less misfit, in nats and as a share.
_LEAST_GAIN, _LARGEST_SHARE = 0.05, 0.6
#: Each call then takes two dense products. Among so many coordinates they outlast a gradient.
_SIZE_FOR_A_NAT = 400
_MIXTURES = 8


class Rotated(NamedTuple):
    """A density in new coordinates y, where the old ones in `columns` are y @ `axes`."""

    inner: JointDensity
    columns: Integers | slice
    axes: Floats
    log_jacobian: float
    has_gradient: bool = True
    vectorized: bool = True

    def restore(self, points: Floats) -> Floats:
        """The same points, in the old coordinates."""
        return self._mapped(points, self.axes)

    def rotate(self, points: Floats) -> Floats:
        """The inverse of `restore`."""
        return self._mapped(points, np.asarray(np.linalg.inv(self.axes), float))

    def _mapped(self, points: Floats, matrix: Floats) -> Floats:
        mapped = points.copy()
        with np.errstate(invalid="ignore"):  # A divergent step may have overflowed.
            mapped[:, self.columns] = points[:, self.columns] @ matrix
        return mapped

    def log_density(self, points: Floats) -> Floats:
        """`JointDensity.log_density`."""
        return self.inner.log_density(self.restore(points)) + self.log_jacobian

    def gradient(self, points: Floats) -> Floats:
        """`JointDensity.gradient`."""
        return self._mapped(self.inner.gradient(self.restore(points)), self.axes.T)

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """`JointDensity.value_and_gradient`."""
        values, gradient = self.inner.value_and_gradient(self.restore(points))
        return values + self.log_jacobian, self._mapped(gradient, self.axes.T)

    def values(self, points: Floats) -> Floats:
        """`JointDensity.values`."""
        return self.inner.values(self.restore(points))


def rotated(density: JointDensity, coordinates: Coordinates, start: Floats) -> Rotated | None:
    """The density on better axes, if there are any. The transformed coordinates are the θ."""
    scales, latent = map(np.flatnonzero, (coordinates.is_transformed, ~coordinates.is_transformed))
    is_suitable = len(latent) >= _FEWEST_LATENT and 0 < len(scales) <= _MOST_SCALES
    if not (density.has_gradient and is_suitable and coordinates.size <= pilot.LARGEST_HESSIAN):
        return None
    point = pilot.typical_point(density, start, coordinates.size)
    point, precision, level = _conditional(density, point, latent)
    changes = []
    for column in scales.tolist():
        step = _SHIFT * np.eye(1, len(point), column)[0]
        ahead, behind = (_conditional(density, point + sign * step, latent) for sign in (1, -1))
        bend = np.fmax(2 * level - ahead.level - behind.level, (_SHIFT / _LARGEST_SPREAD) ** 2)
        changes.append((ahead.precision - behind.precision) / 2 / np.sqrt(bend))  # Over one sd.
    try:
        white = np.linalg.inv(np.linalg.cholesky(precision))
        axes = _common_axes([white @ change @ white.T for change in changes]) @ white
    except np.linalg.LinAlgError:  # The pilot is nowhere near a mode.
        return None
    before = sum(_misfit(change, precision, white) for change in changes)
    after = sum(_off_diagonal(axes @ change @ axes.T) for change in changes)
    least = _LEAST_GAIN + (coordinates.size / _SIZE_FOR_A_NAT) ** 2
    if not after < min(before - least, _LARGEST_SHARE * before):
        return None
    whole = np.eye(coordinates.size)  # To pick out the columns would take longer than the product.
    whole[np.ix_(latent, latent)] = axes
    return Rotated(density, slice(len(whole)), whole, float(np.linalg.slogdet(axes)[1]))


class _Conditional(NamedTuple):
    """Laplace's approximation in the latent coordinates, and its log mass up to a constant."""

    point: Floats
    precision: Floats
    level: float


def _conditional(density: JointDensity, point: Floats, latent: Integers) -> _Conditional:
    for _ in range(_NEWTON_STEPS):
        slope = np.nan_to_num(density.gradient(point[None])[0, latent], posinf=0, neginf=0)
        values, axes = np.linalg.eigh(pilot.curvature(density, point, latent))
        trials = np.tile(point, (len(_STRIDES), 1))
        trials[:, latent] += _STRIDES[:, None] * (axes @ (slope @ axes / (np.abs(values) + 1e-12)))
        point = trials[defined_log_density(density, trials).argmax()]
    precision = pilot.curvature(density, point, latent)
    level = defined_log_density(density, point[None])[0] - np.linalg.slogdet(precision)[1] / 2
    return _Conditional(point, precision, level)


def _off_diagonal(change: Floats) -> float:
    """The Kullback-Leibler divergence that it adds, as a change to a white precision."""
    return float(np.square(change).sum() - np.square(np.diag(change)).sum()) / 4


def _misfit(change: Floats, precision: Floats, white: Floats) -> float:
    """The same on the old axes, for the part of a change that stretching them does not give."""
    stretches = np.diag(change) / np.diag(precision) / 2
    rest = change - (stretches[:, None] + stretches) * precision
    return float(np.square(white @ rest @ white.T).sum()) / 4


def _common_axes(changes: list[Floats]) -> Floats:
    """Orthonormal rows: the best of the eigenvectors of each matrix, and of some mixtures."""
    mixtures = np.random.default_rng(0).standard_normal((_MIXTURES, len(changes)))
    weights = np.vstack([np.eye(len(changes)), mixtures]) if len(changes) > 1 else np.ones((1, 1))
    options = (np.linalg.eigh(np.tensordot(row, changes, 1))[1].T for row in weights)
    return min(options, key=lambda axes: sum(_off_diagonal(axes @ c @ axes.T) for c in changes))
