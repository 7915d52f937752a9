"""The reference: its components, its draws and its density.

In white coordinates a component is a standard normal, mixed with a share of Student's t.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import new_streams, normals
from cpm_dask.numerics.rows import squared_norms
from cpm_dask.reference.discrete import Counts, DiscreteLaw
from cpm_dask.reference.linear import Linear
from cpm_dask.reference.proposal import Position
from cpm_dask.reference.warps import Linearised, Warp, parents_of
from cpm_dask.thresholds import THRESHOLDS

DEGREES = 3.0


def log_sum(parts: Floats) -> Floats:
    """log Σ exp over the first axis."""
    if len(parts) == 1:
        return np.array(parts[0])
    top = np.maximum(parts.max(axis=0), -1e308)
    return np.asarray(top + np.log(np.exp(parts - top).sum(axis=0)))


def choose(log_odds: Floats, uniforms: Floats) -> Integers:
    """For each column, a row drawn in proportion to exp(log_odds)."""
    totals = np.cumsum(np.exp(log_odds - log_odds.max(axis=0)), axis=0)
    return np.asarray((totals[:-1] <= uniforms * totals[-1]).sum(axis=0))


class Component(NamedTuple):
    """z = warps(linear(white)) + k × shifts."""

    linear: Linear
    #: The one nearest to z comes first.
    warps: tuple[Warp, ...] = ()
    heavy_share: float = THRESHOLDS.defensive_share
    counts: tuple[Counts, ...] = ()
    shifts: Floats | None = None

    @property
    def size(self) -> int:
        """d."""
        return len(self.linear.centre)

    def forward(self, white: Floats, k: Floats) -> tuple[Floats, Floats]:
        """The points, and log |dz / d white|."""
        points, log_volume, _ = self.linearised(white, k)
        return points, log_volume + self.linear.log_volume

    def inverse(self, points: Floats) -> tuple[Floats, Floats]:
        """The white coordinates, and log |dz / d white|."""
        z, log_volume = points[:, : self.size], np.full(len(points), self.linear.log_volume)
        if self.shifts is not None:
            z = z - points[:, self.size :] @ self.shifts
        for warp in self.warps:
            z, term = warp.inverse(z)
            log_volume += term
        return self.linear.inverse(z), log_volume

    def linearised(self, white: Floats, k: Floats | None = None) -> Linearised:
        """As a warp's, but for the constant part of the volume. The shifts need `k`."""
        z, log_volume, pulls = self.linear.forward(white), np.zeros(len(white)), []
        for warp in reversed(self.warps):
            z, term, pull = warp.linearised(z)
            log_volume += term
            pulls.append(pull)

        def pull_back(gradient: Floats) -> Floats:
            for pull in reversed(pulls):
                gradient = pull(gradient)
            return self.linear.pull_back(gradient)

        if k is not None and self.shifts is not None:
            z = np.hstack([z + k @ self.shifts, k])
        return z, log_volume, pull_back

    def pull_back(self, white: Floats, gradient: Floats) -> Floats:
        """From the gradient of f in z, that of f + log |dz / d white| in white coordinates."""
        return (self.linearised(white)[2] if self.warps else self.linear.pull_back)(gradient)

    def misfit(self, z: Floats, scores: Floats) -> float:
        """A robust Fisher divergence: a standard normal's point and its score would cancel."""
        white = self.inverse(z)[0]
        lengths = np.sqrt(squared_norms(white + self.pull_back(white, scores)))
        return float(np.nan_to_num(lengths.mean() ** 2, nan=np.inf))

    def log_counts(self, k: Floats) -> Floats:
        """The log probability of the discrete parameters."""
        return DiscreteLaw.of(self.counts).log_density(k) if self.counts else np.zeros(len(k))

    def log_white(self, squares: Floats) -> tuple[Floats, Floats]:
        """The normal part and the heavy part of the white density, at these squared norms."""
        size = self.size
        normal = math.log1p(-self.heavy_share) - size / 2 * math.log(2 * math.pi)
        heavy = math.log(self.heavy_share) - size / 2 * math.log(DEGREES * math.pi)
        heavy += math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2)
        return normal - squares / 2, heavy - (DEGREES + size) / 2 * np.log1p(squares / DEGREES)

    def log_density_from(self, white: Floats, log_volume: Floats, k: Floats) -> Floats:
        """The log density at points whose white coordinates are known."""
        normal, heavy = self.log_white(squared_norms(white))
        # The heavy part is never far below the normal one, so the exponential cannot overflow.
        total: Floats = heavy + np.log1p(np.exp(normal - heavy)) - log_volume
        return total + self.log_counts(k) if self.counts else total

    def log_density(self, points: Floats) -> Floats:
        """The log density, or -inf at a point so remote that the arithmetic overflows."""
        values = self.log_density_from(*self.inverse(points), points[:, self.size :])
        return np.fmax(values, -np.inf)

    def sample_white(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """Independent white coordinates, and discrete parameters."""
        white = normals(new_streams(rng, 1)[0], count, self.size)
        heavy = np.flatnonzero(rng.random(count) < self.heavy_share)
        white[heavy] *= np.sqrt(DEGREES / rng.chisquare(DEGREES, len(heavy)))[:, None]
        return white, self.sample_discrete(rng, count)

    def sample_discrete(self, rng: Generator, count: int) -> Floats:
        """Independent values of the discrete parameters."""
        return (
            DiscreteLaw.of(self.counts).sample(rng, count) if self.counts else np.empty((count, 0))
        )


class Reference(NamedTuple):
    """`Proposal`: a mixture of components."""

    weights: Floats
    components: tuple[Component, ...]

    def widened(self, factor: float, *, everywhere: bool = False) -> "Reference":
        """The same with its parents spread wider, and the other coordinates following them."""
        components = []
        for component in self.components:
            scales = component.linear.scales.copy()
            scales[slice(None) if everywhere else parents_of(component.warps)] *= factor
            components.append(component._replace(linear=component.linear._replace(scales=scales)))
        return Reference(self.weights, tuple(components))

    @property
    def main(self) -> Component:
        """The heaviest component."""
        return self.components[int(self.weights.argmax())]

    def with_defensive(self, others: Sequence["Reference"], share: float) -> "Reference":
        """The same, with this share of its draws given equally to the others."""
        weights = [other.weights * share / len(others) for other in others]
        return Reference(
            np.concatenate([(1 - share) * self.weights, *weights]),
            sum((other.components for other in others), self.components),
        )

    def groups(self, labels: Integers) -> Iterator[tuple[Component, Integers | slice]]:
        """Each component that has points, with their rows. The label −1 is none's."""
        if len(self.components) == 1:
            yield self.components[0], slice(None)
            return
        for number in np.unique(labels[labels >= 0]):
            yield self.components[number], np.flatnonzero(labels == number)

    def to_white(self, points: Floats, labels: Integers) -> Position:
        """`Proposal.to_white`."""
        white = np.empty((len(points), size := self.components[0].size))
        for component, rows in self.groups(labels):
            white[rows] = component.inverse(points[rows])[0]
        return Position(labels, white, points[:, size:])

    def from_white(self, position: Position) -> tuple[Floats, Floats]:
        """`Proposal.from_white`."""
        labels, white, k = position
        if len(self.components) == 1:
            return self.components[0].forward(white, k)
        points, log_volume = np.hstack([white, k]), np.empty(len(white))
        for component, rows in self.groups(labels):
            points[rows], log_volume[rows] = component.forward(white[rows], k[rows])
        return points, log_volume

    def place(self, position: Position) -> tuple[Floats, Floats]:
        """The points, and their `log_parts`.

        A point's own part comes from its white coordinates. Rounding can lose those on the way
        back from a very narrow component, whose draws would then be weighed as if it had none.
        """
        (labels, white, k), own = position, np.empty(len(position.labels))
        points, log_volume = self.from_white(position)
        for component, rows in self.groups(labels):
            own[rows] = component.log_density_from(white[rows], log_volume[rows], k[rows])
        if len(self.components) == 1:
            return points, own[None]
        parts = self.log_parts(points)
        parts[labels, np.arange(len(labels))] = own + np.log(self.weights)[labels]
        return points, parts

    def linearised(self, position: Position) -> Linearised:
        """Each point's own component's. The way back may write over the gradient."""
        labels, white, k = position
        if len(self.components) == 1:
            return self.components[0].linearised(white, k)
        points, log_volume, pulls = np.hstack([white, k]), np.empty(len(white)), []
        for component, rows in self.groups(labels):
            points[rows], log_volume[rows], pull = component.linearised(white[rows], k[rows])
            pulls.append((rows, pull))

        def pull_back(gradient: Floats) -> Floats:
            for rows, pull in pulls:
                gradient[rows] = pull(gradient[rows])
            return gradient

        return points, log_volume, pull_back

    def log_parts(self, points: Floats) -> Floats:
        """The log of each component's weight × density: a row for each, a column for each point."""
        parts = np.array([component.log_density(points) for component in self.components])
        return np.asarray(parts + np.log(self.weights)[:, None])

    def log_density(self, points: Floats) -> Floats:
        """log q."""
        return log_sum(self.log_parts(points))

    def sample(self, rng: Generator, count: int) -> tuple[Floats, Floats]:
        """Independent points, and log q at each."""
        if len(self.components) == 1:
            (component,) = self.components
            white, k = component.sample_white(rng, count)
            points, log_volume = component.forward(white, k)
            return points, component.log_density_from(white, log_volume, k)
        sizes = rng.multinomial(count, self.weights)
        drawn = [c.sample_white(rng, n) for c, n in zip(self.components, sizes, strict=True) if n]
        white, k = map(np.concatenate, zip(*drawn, strict=True))
        points, parts = self.place(Position(np.repeat(np.arange(len(sizes)), sizes), white, k))
        order = rng.permutation(count)
        return points.take(order, axis=0), log_sum(parts)[order]
