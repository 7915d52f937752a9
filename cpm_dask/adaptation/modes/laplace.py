"""A mode and its normal approximation, by Newton's method.

Each Hessian is taken in the coordinates that the last one whitened, by differences over a fraction
of an sd. So very correlated parameters, and kinks such as a Laplace prior's, do no harm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats
from cpm_dask.reference.discrete import Counts
from cpm_dask.reference.linear import Linear, from_covariance
from cpm_dask.reference.mixture import Component

_STEP = 0.2
_MOST_ITERATIONS = 14
_STRIDES = np.array([1.0, 0.5, 0.2, 0.05, 0.01])
_BLOCK_VALUES = 2**21


class Mode(NamedTuple):
    """A local maximum of the log density."""

    linear: Linear
    value: float
    #: The discrete parameters there, their laws, and the log of the mass that they add.
    discrete: Floats = np.empty(0)
    counts: tuple[Counts, ...] = ()
    log_gain: float = 0.0

    @property
    def point(self) -> Floats:
        """Where it is."""
        return np.append(self.linear.centre, self.discrete)

    @property
    def widths(self) -> Floats:
        """Each coordinate's sd, given the others."""
        return np.asarray(1 / np.linalg.norm(self.linear.inverse_factor(), axis=1))

    @property
    def log_mass(self) -> float:
        """Laplace's approximation of the evidence around it."""
        constant = len(self.linear.centre) / 2 * math.log(2 * math.pi)
        return self.value + self.linear.log_volume + constant + self.log_gain

    @property
    def component(self) -> Component:
        """That approximation, as a part of a reference."""
        shifts = np.zeros((len(self.counts), len(self.linear.centre))) if self.counts else None
        return Component(self.linear, counts=self.counts, shifts=shifts)

    def holds(self, points: Floats | None) -> bool:
        """Whether any of these points could be a draw of it."""
        if points is None:
            return False
        own = self.component.log_density(np.vstack([self.point, points]))
        return bool(own[1:].max() > own[0] - points.shape[1] - 4)


def calls_for_hessian(density: LogDensity) -> int:
    """The evaluations in one iteration."""
    size = density.size
    return 2 * size if density.has_gradient else size * (size + 1)


def find_mode(
    density: LogDensity,
    point: Floats,
    value: float,
    widths: Floats,
    floor: float,
    should_stop: Callable[[], bool],
) -> Mode | None:
    """The mode near this point; or None, where there is none, as in the neck of a funnel."""
    size, failures = density.size, 0
    basis = widths[:, None] * np.eye(size, len(point))
    if not size:
        return Mode(from_covariance(widths, np.empty((0, 0))), value, point)
    for _ in range(_MOST_ITERATIONS):
        gradient, hessian = _derivatives(density, point, value, _STEP * basis, floor)
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            if (failures := failures + 1) > 3:
                return None
            basis = basis / 6
            continue
        curvatures, axes = np.linalg.eigh(-hessian)
        roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-4))
        basis, step = (axes / roots).T @ basis, gradient @ axes / roots
        # A step that is long in the axes that the last Hessian knew least may go anywhere.
        trials = point + _STRIDES[:, None] * (step @ basis)
        reached = density.log_density(trials, floor)
        gain = float(reached.max()) - value
        if gain > 0:
            point, value = trials[reached.argmax()], value + gain
        if gain < 0.02 and step @ step < 0.5 and curvatures[0] > 0.02 and curvatures[-1] < 50:
            covariance = basis[:, :size].T @ basis[:, :size]
            return Mode(from_covariance(point[:size], covariance), value, point[size:])
        if should_stop():
            break
    return None


def _derivatives(
    density: LogDensity, point: Floats, value: float, steps: Floats, floor: float
) -> tuple[Floats, Floats]:
    """The gradient and the Hessian along the rows of `steps`, in units of those rows / `_STEP`."""
    size = density.size
    if density.has_gradient:
        around = np.vstack([point[None], point + steps, point - steps])
        if not (density.prior(around)[1] > floor).all():
            return np.full(size, np.nan), np.full((size, size), np.nan)
        slopes = density.gradient(around, floor) @ steps[:, :size].T
        hessian = (slopes[1 : size + 1] - slopes[size + 1 :]) / 2
        return slopes[0] / _STEP, (hessian + hessian.T) / (2 * _STEP**2)
    # Pairs of different axes, and then each axis with a step of zero.
    first, second = np.triu_indices(size + 1, 1)
    padded, values = np.vstack([steps, 0 * point]), np.empty((2, len(first)))
    for start in range(0, len(first), block := max(1, _BLOCK_VALUES // (2 * len(point)))):
        rows = slice(start, start + block)
        shifts = padded[first[rows]] + padded[second[rows]]
        around = np.vstack([point + shifts, point - shifts])
        values[:, rows] = density.log_density(around, floor).reshape(2, -1) - value
    sums = np.zeros((size + 1, size + 1))
    sums[first, second] = values.sum(axis=0)
    own = sums[:size, size]
    hessian = ((sums + sums.T)[:size, :size] - own - own[:, None]) / 2
    np.fill_diagonal(hessian, own)
    ahead, behind = values[:, second == size]
    return (ahead - behind) / (2 * _STEP), hessian / _STEP**2
