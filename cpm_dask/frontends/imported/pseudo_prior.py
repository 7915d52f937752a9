"""The pseudo-prior p₀: a proper, heavy-tailed law, from which the exploration can draw.

With γ / p₀ in the likelihood's place, the posterior and Z = ∫ γ are the same for any p₀. So it does
not matter that a prior is flat, or that its own sampler does not follow its density. p₀ decides
only where modes are sought. Its coordinates are independent: Student's t for the continuous ones,
and a rounded Cauchy law within the bounds for the discrete ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.frontends.imported.joint_density import (
    MANY_DISCRETE,
    Coordinates,
    JointDensity,
    defined_log_density,
)
from cpm_dask.numerics.arrays import Floats, Integers, Mask
from cpm_dask.numerics.compiler import compiled

_DEGREES = 4.0
_LOG_PEAK = math.log(3 / 8)  # Of the standard t density with those degrees of freedom.
#: On a logarithmic scale, a vague prior's draws reach values that mean nothing.
_LOG_RANGE, _LARGEST_LOG_SCALE = 16.0, 4.0
#: A discrete coordinate with no more values than this is given a nearly uniform law.
_FEW_VALUES = 1024
#: Without a prior's draws, a scale is the longest step at which log γ has fallen by less than this.
_FALL = 30.0
_STEP_FACTOR, _MOST_STEPS = 4.0, 16
_LEAST_POSSIBLE_SHARE = 0.1


class PseudoPrior(NamedTuple):
    """p₀."""

    centre: Floats
    scales: Floats
    #: `Coordinates.bounds`.
    bounds: Floats

    @property
    def size(self) -> int:
        """The number of continuous coordinates."""
        return len(self.centre) - len(self.bounds)

    def sample(self, rng: Generator, count: int) -> Floats:
        """Independent points."""
        standard = rng.standard_t(_DEGREES, (count, self.size))
        if not len(self.bounds):
            return self.centre + self.scales * standard
        low, high = self._turns()
        turns = rng.uniform(low, high, (count, len(self.bounds)))
        points = self.centre + self.scales * np.hstack([standard, np.tan(turns)])
        points[:, self.size :] = np.clip(np.round(points[:, self.size :]), *self.bounds.T)
        return np.asarray(points)

    def log_density(self, points: Floats) -> Floats:
        """log p₀, with its constant."""
        size = self.size
        points = np.ascontiguousarray(points)
        total = _log_student(points, self.centre, 1 / self.scales[:size])
        if len(self.bounds):
            total += _log_rounded_cauchy(points, self.centre, self.scales, self.bounds)
        return total

    def gradient(self, points: Floats) -> Floats:
        """That of log p₀, in the continuous coordinates."""
        return _student_gradient(
            np.ascontiguousarray(points), self.centre, self.scales[: self.size]
        )

    def _turns(self) -> Floats:
        """The arctangents of the discrete coordinates' standardised edges, in two rows."""
        edges = (self.bounds + np.array([-0.5, 0.5])).T
        return np.asarray(np.arctan((edges - self.centre[self.size :]) / self.scales[self.size :]))


@compiled
def _log_student(points: Floats, centre: Floats, inverse_scales: Floats) -> Floats:
    constant = len(inverse_scales) * _LOG_PEAK + np.log(inverse_scales).sum()
    values = np.empty(len(points))
    for row in range(len(points)):
        total, product = 0.0, 1.0  # One logarithm serves many terms.
        for column in range(len(inverse_scales)):
            standard = (points[row, column] - centre[column]) * inverse_scales[column]
            product *= 1 + standard * standard / _DEGREES
            if product > 1e100:
                total, product = total + math.log(product), 1.0
        values[row] = constant - (_DEGREES + 1) / 2 * (total + math.log(product))
    return values


@compiled
def _log_rounded_cauchy(points: Floats, centre: Floats, scales: Floats, bounds: Floats) -> Floats:
    values, first = np.zeros(len(points)), len(centre) - len(bounds)
    # The terms of the last few values: a column has few.
    known, terms = np.empty(8), np.empty(8)
    for column in range(first, len(centre)):
        width, low, high = 1 / scales[column], bounds[column - first, 0], bounds[column - first, 1]
        whole = math.atan((high + 0.5 - centre[column]) * width)
        whole -= math.atan((low - 0.5 - centre[column]) * width)
        known[:] = np.nan
        for row in range(len(points)):
            value = points[row, column]
            slot = int(min(abs(value), 2.0**52)) % 8
            if known[slot] != value:
                middle = (value - centre[column]) * width
                terms[slot] = math.log(math.atan2(width, 1 + middle**2 - width**2 / 4) / whole)
                known[slot] = value
            values[row] += terms[slot]
    return values


@compiled
def _student_gradient(points: Floats, centre: Floats, scales: Floats) -> Floats:
    gradient = np.empty((len(points), len(scales)))
    for row in range(len(points)):
        for column in range(len(scales)):
            gap = points[row, column] - centre[column]
            gradient[row, column] = (
                -(_DEGREES + 1) * gap / (_DEGREES * scales[column] ** 2 + gap**2)
            )
    return gradient


def fit_pseudo_prior(
    density: JointDensity, coordinates: Coordinates, start: Floats, draws: Floats | None = None
) -> PseudoPrior:
    """p₀ to match the prior's draws, which are NaN where there are none; else around `start`."""
    size, centre, scales = coordinates.size, start.copy(), np.zeros(len(start))
    is_log = np.append(coordinates.is_transformed, np.zeros(len(coordinates.bounds), bool))
    for column, values in enumerate(() if draws is None else draws.T):
        if is_log[column]:
            values = np.clip(values, start[column] - _LOG_RANGE, start[column] + _LOG_RANGE)
        if len(values := values[np.isfinite(values)]) >= 16:
            low, centre[column], high = np.quantile(values, [0.1, 0.5, 0.9])
            scales[column] = (high - low) / 2.5
    unknown = np.flatnonzero(scales[:size] == 0)
    centre[unknown] = start[unknown]
    scales[unknown] = _probe_scales(density, start, unknown, is_log[unknown])
    scales[is_log] = np.minimum(scales[is_log], _LARGEST_LOG_SCALE)
    spans = np.ptp(coordinates.bounds, axis=1) + 1
    scales[size:] = np.where(spans <= _FEW_VALUES, 4 * spans, np.maximum(scales[size:], 1))
    return _narrowed(density, PseudoPrior(centre, scales, coordinates.bounds), start)


def _probe_scales(density: JointDensity, start: Floats, columns: Integers, is_log: Mask) -> Floats:
    """Lengthen or shorten a step along each of these axes, until log γ falls by about `_FALL`."""
    if not len(columns):
        return np.empty(0)
    least = defined_log_density(density, start[None])[0] - _FALL

    def is_within(rows: Integers, steps: Floats) -> Mask:
        points = np.tile(start, (2, len(rows), 1))
        points[:, np.arange(len(rows)), columns[rows]] += np.array([steps, -steps])
        values = defined_log_density(density, points.reshape(-1, len(start)))
        return np.asarray(values.reshape(2, -1).max(axis=0) > least)

    steps = np.where(is_log | (start[columns] == 0), 1.0, np.abs(start[columns]))
    rows = np.arange(len(columns))
    grows = is_within(rows, steps)
    for _ in range(_MOST_STEPS):
        rows = rows[~(is_log[rows] & (steps[rows] >= _LARGEST_LOG_SCALE))]
        if not len(rows):
            break
        trials = steps[rows] * np.where(grows[rows], _STEP_FACTOR, 1 / _STEP_FACTOR)
        within = is_within(rows, trials)
        steps[rows] = np.where(grows[rows] & ~within, steps[rows], trials)
        rows = rows[within == grows[rows]]
    return steps


def _narrowed(density: JointDensity, law: PseudoPrior, start: Floats) -> PseudoPrior:
    """Draw p₀ in towards `start` until γ is positive at a fair share of its draws.

    Many discrete coordinates are left out of this: one impossible value in any spoils a draw.
    """
    rng, count = np.random.default_rng(0), 128 if density.vectorized else 16
    if not defined_log_density(density, start[None])[0] > -np.inf:
        return law
    moved = law.size if len(law.bounds) >= MANY_DISCRETE else len(start)
    for _ in range(2 * _MOST_STEPS):
        points = law.sample(rng, count)
        points[:, moved:] = start[moved:]
        if (defined_log_density(density, points) > -np.inf).mean() >= _LEAST_POSSIBLE_SHARE:
            break
        centre, scales = law.centre.copy(), law.scales.copy()
        centre[:moved], scales[:moved] = (centre + start)[:moved] / 2, scales[:moved] / 2
        scales[law.size :] = np.maximum(scales[law.size :], 0.1)
        law = law._replace(centre=centre, scales=scales)
    return law
