"""Coordinates in which a posterior that a symmetry or a seam would split is all in one piece.

*Folding.* If γ is the same under the K! relabellings g, and Σ_g h(g x) = 1, then K! h γ has the
same evidence as γ, and a random relabelling of its draws follows γ. Here h is the chance that the
components come out in order when they are sorted by a key with Gumbel noise. That is an ordering
constraint with a soft wall, which NUTS can cross.

*Turning.* A bounded parameter is moved by the logit of its place in its range. If the two ends
meet, that place is counted from elsewhere on the circle, where the posterior has little mass.

Both count as part of the Jacobian. The values x, and so the particles, stay what they were.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, log_expit, logit

from cpm_dask.density.derived import Derived
from cpm_dask.density.log_density import Evaluation, LogDensity
from cpm_dask.density.summed import Sum, Summed
from cpm_dask.density.symmetry import Member, Symmetry
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import streams_of


def features(member: Member, points: Floats) -> Floats:
    """Its values by point, by component, and then by whatever else it has."""
    values = np.moveaxis(member.values(points)[0], member.axes[0] + 1, 1)
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


class Fold(NamedTuple):
    """A symmetry, and the key: for some of its members, a weight for each of their `features`."""

    symmetry: Symmetry
    key: tuple[tuple[Member, Floats], ...]

    def keys(self, points: Floats) -> Floats:
        """By point and component."""
        return np.asarray(sum(features(member, points) @ weights for member, weights in self.key))

    def log_factor(self, points: Floats) -> Floats:
        """log (K! h)."""
        keys = self.keys(points)
        return np.asarray(math.lgamma(keys.shape[1] + 1) - (keys + _log_rests(keys)).sum(axis=1))

    def gradient(self, points: Floats, size: int) -> Floats:
        """That of `log_factor`."""
        keys, gradient = self.keys(points), np.zeros((len(points), size))
        slopes = np.exp(np.logaddexp.accumulate(-_log_rests(keys), axis=1) - keys) - 1
        for member, weights in self.key:
            (_, columns, shape, coding), (axis,) = member.part, member.axes
            others = shape[:axis] + shape[axis + 1 :]
            each = (slopes[:, :, None] * weights).reshape(*slopes.shape, *others)
            each = np.moveaxis(each, 1, axis + 1).reshape(len(points), -1)
            if coding is not None:
                z = points[:, columns]
                each = coding.pull_back(z, each) - coding.pull_back(z, 0 * each)
            gradient[:, columns] = each
        return gradient

    def sorted(self, points: Floats, noise: Floats | float = 0.0) -> Floats:
        """The points, with their components in the key's order."""
        return self.symmetry.relabelled(points, (self.keys(points) - noise).argsort(axis=1))

    def shuffled(self, points: Floats) -> Floats:
        """Each point relabelled at random. Its own last digits are the random numbers."""
        numbers = self.keys(points)[:, :, None] + np.zeros(2)
        numbers[:, :, 1] = np.arange(self.symmetry.components)
        draws = streams_of(numbers.reshape(-1, 2))[:, 0].reshape(numbers.shape[:2])
        return self.symmetry.relabelled(points, draws.argsort(axis=1))


def _log_rests(keys: Floats) -> Floats:
    """log Σ exp(−key), over each component and those after it."""
    return np.asarray(np.logaddexp.accumulate(-keys[:, ::-1], axis=1)[:, ::-1])


class Chart(NamedTuple):
    """The folds; the turned columns, each with its new seam; and what is summed out."""

    folds: tuple[Fold, ...] = ()
    turned: Integers = np.empty(0, np.int64)
    seams: Floats = np.empty(0)
    latents: Sum | None = None


def _turned(points: Floats, columns: Integers, turns: Floats) -> Floats:
    if not len(columns):
        return points
    moved, z = points.copy(), points[:, columns]
    # Further out, rounding would take a point across the seam.
    moved[:, columns] = np.where(np.abs(z) < 30, logit((expit(z) + turns) % 1), np.nan)
    return moved


def _log_slopes(z: Floats) -> Floats:
    return np.asarray(log_expit(z) + log_expit(-z))


class Charted(Derived):
    """A density in the coordinates of a chart."""

    chart: Chart

    def __init__(self, inner: LogDensity, chart: Chart) -> None:
        super().__init__(inner)
        self.chart = chart

    def _unturned(self, points: Floats) -> tuple[Floats, Floats]:
        """The plain points, and what the chart adds to their log density."""
        folds, columns, seams, _ = self.chart
        inner = _turned(points, columns, seams)
        added = (_log_slopes(points[:, columns]) - _log_slopes(inner[:, columns])).sum(axis=1)
        return inner, added + sum(fold.log_factor(inner) for fold in folds)

    def _outer_gradient(self, points: Floats, inner: Floats, gradient: Floats) -> Floats:
        folds, columns, _, _ = self.chart
        gradient = gradient + sum(fold.gradient(inner, self.size) for fold in folds)
        z, y = points[:, columns], inner[:, columns]
        stretch = np.exp(_log_slopes(z) - _log_slopes(y))
        gradient[:, columns] = (gradient[:, columns] + np.tanh(y / 2)) * stretch - np.tanh(z / 2)
        return gradient

    def points(self, x: Floats) -> Floats:
        return _turned(self.inner.points(x), self.chart.turned, -self.chart.seams)

    def values(self, points: Floats) -> tuple[Floats, Floats]:
        inner, added = self._unturned(points)
        x, log_jacobian = self.inner.values(inner)
        return x, log_jacobian + added

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        inner = _turned(z, self.chart.turned, self.chart.seams)
        return self._outer_gradient(z, inner, self.inner.pull_back(inner, gradient))

    def evaluate(self, points: Floats, floor: Floats | float) -> Evaluation:
        inner, added = self._unturned(points)
        added[np.isnan(added)] = -np.inf
        values, gradient, log_prior = self.inner.evaluate(inner, np.fmin(floor - added, np.inf))
        gradient = self._outer_gradient(points, inner, gradient)
        return Evaluation(values + added, gradient, np.fmax(log_prior + added, -np.inf))

    def sample(self, rng: Generator, count: int) -> Floats:
        """Where the prior is not symmetric by itself, as a pseudo-prior is not, this is rough."""
        return self.in_order(self.inner.sample(rng, count), rng)

    def in_order(self, x: Floats, rng: Generator | None = None) -> Floats:
        """These values, in the labelling that the chart keeps. With `rng`, it is drawn by h."""
        if not self.chart.folds:
            return x
        points, x = self.inner.points(x[inside := self.is_inside(x)]), x.copy()
        for fold in self.chart.folds:
            shape = len(points), fold.symmetry.components
            points = fold.sorted(points, 0.0 if rng is None else rng.gumbel(size=shape))
        x[inside] = self.inner.values(points)[0]
        return x

    def statistics(self, x: Floats) -> Floats:
        if self.chart.folds:
            points = self.inner.points(x)
            for fold in self.chart.folds:
                points = fold.shuffled(points)
            x = self.inner.values(points)[0]
        return self.inner.statistics(x)


def charted(plain: LogDensity, chart: Chart | None) -> LogDensity:
    """The density on this chart, if there is one."""
    if chart is None:
        return plain
    if chart.latents is None:
        return Charted(plain, chart)
    summed = Summed(plain, chart.latents)
    summed.chart = chart
    return Charted(summed, chart) if chart.folds or len(chart.turned) else summed
