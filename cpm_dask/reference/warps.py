"""Warps: changes of variable that turn an elliptical law into a funnel, a ridge or a skewed one.

    Conditional   z_j = m_j(u) + exp(s_j(u)) y_j,   for a few parents u: coordinates of z
    Tails         z_j = centre_j + scale_j sinh(skew_j + weight_j y_j)

A funnel is an s that grows with u, and a curved ridge is an m that is not linear.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiler import compiled, inlined
from cpm_dask.numerics.exp_log import exponentials

#: The highest power of a parent.
DEGREE = 4
_LARGEST_LOG_SCALE = 200.0

#: z; log |dz / dy|; and the map from the gradient of f in z to that of f + log |dz / dy| in y.
Linearised = tuple[Floats, Floats, Callable[[Floats], Floats]]


class Warp(Protocol):
    """A bijection. Both directions also give log |dz / dy|."""

    def forward(self, y: Floats) -> tuple[Floats, Floats]:
        """z."""

    def inverse(self, z: Floats) -> tuple[Floats, Floats]:
        """y."""

    def linearised(self, y: Floats) -> Linearised:
        """`forward`, with the way back for a gradient."""

    def within(self, columns: Integers, size: int) -> "Warp":
        """The same warp, acting on these columns of wider points."""


def parents_of(warps: Iterable[Warp]) -> list[int]:
    """The coordinates that are parents in any of these warps, in order."""
    lists = (warp.basis.parents.tolist() for warp in warps if isinstance(warp, Conditional))
    return list(dict.fromkeys(parent for parents in lists for parent in parents))


class Basis(NamedTuple):
    """Products of powers of the parents. Each power goes on as a line past the fitted range."""

    parents: Integers
    centres: Floats
    scales: Floats
    low: Floats
    high: Floats
    #: For each feature, its two factors, numbered as power × parents + parent.
    first: Integers
    second: Integers

    def features(self, z: Floats) -> Floats:
        """A row for each point."""
        return _features(np.ascontiguousarray(z), *self)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """From a gradient in the features, that in the parents."""
        return _pull_back(np.ascontiguousarray(z), gradient, *self)


@inlined
def _powers(
    z: Floats, parents: Integers, centres: Floats, scales: Floats, low: Floats, high: Floats,
    values: Floats, slopes: Floats,
) -> None:  # fmt: skip
    """One point's factors, and their slopes."""
    for number in range(len(parents)):
        u = (z[parents[number]] - centres[number]) / scales[number]
        inner, value, slope = min(max(u, low[number]), high[number]), 1.0, 0.0
        for power in range(DEGREE + 1):
            values[power * len(parents) + number] = value + slope * (u - inner)
            slopes[power * len(parents) + number] = slope / scales[number]
            value, slope = value * inner, (power + 1) * value


@compiled
def _features(
    z: Floats, parents: Integers, centres: Floats, scales: Floats, low: Floats, high: Floats,
    first: Integers, second: Integers,
) -> Floats:  # fmt: skip
    features, work = np.empty((len(z), len(first))), np.empty((2, (DEGREE + 1) * len(parents)))
    for row in range(len(z)):
        _powers(z[row], parents, centres, scales, low, high, work[0], work[1])
        for number in range(len(first)):
            features[row, number] = work[0, first[number]] * work[0, second[number]]
    return features


@compiled
def _pull_back(
    z: Floats, gradient: Floats, parents: Integers, centres: Floats, scales: Floats, low: Floats,
    high: Floats, first: Integers, second: Integers,
) -> Floats:  # fmt: skip
    count = len(parents)
    pulled, work = np.zeros((len(z), count)), np.empty((2, (DEGREE + 1) * count))
    for row in range(len(z)):
        _powers(z[row], parents, centres, scales, low, high, work[0], work[1])
        for number in range(len(first)):
            one, other = first[number], second[number]
            pulled[row, one % count] += gradient[row, number] * work[1, one] * work[0, other]
            pulled[row, other % count] += gradient[row, number] * work[0, one] * work[1, other]
    return pulled


class Conditional(NamedTuple):
    """m and s are linear in the basis. Their columns for the parents themselves are zero."""

    basis: Basis
    means: Floats
    log_scales: Floats

    def _scales(self, features: Floats) -> tuple[Floats, Floats]:
        """exp(s), and the sum of s."""
        values: Floats = features @ self.log_scales
        np.clip(values, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE, out=values)
        return exponentials(values), values @ np.ones(values.shape[1])

    def forward(self, y: Floats) -> tuple[Floats, Floats]:
        return self.linearised(y)[:2]

    def inverse(self, z: Floats) -> tuple[Floats, Floats]:
        features = self.basis.features(z)
        scales, log_volume = self._scales(features)
        return (z - features @ self.means) / scales, log_volume

    def linearised(self, y: Floats) -> Linearised:
        features = self.basis.features(y)
        scales, log_volume = self._scales(features)
        z = features @ self.means
        z += scales * y

        def pull_back(gradient: Floats) -> Floats:
            pulled: Floats = gradient * scales
            in_features = gradient @ self.means.T + (pulled * y + 1) @ self.log_scales.T
            pulled[:, self.basis.parents] += self.basis.pull_back(y, in_features)
            return pulled

        return z, log_volume, pull_back

    def within(self, columns: Integers, size: int) -> "Conditional":
        basis, placed = (
            self.basis._replace(parents=columns[self.basis.parents]),
            np.eye(size)[columns],
        )
        return Conditional(basis, self.means @ placed, self.log_scales @ placed)


class Tails(NamedTuple):
    """Johnson's unbounded family, in some columns. Its tails are heavier than exponential."""

    columns: Integers
    centres: Floats
    scales: Floats
    skews: Floats
    weights: Floats

    def forward(self, y: Floats) -> tuple[Floats, Floats]:
        return self.linearised(y)[:2]

    def inverse(self, z: Floats) -> tuple[Floats, Floats]:
        y, angles = z.copy(), np.arcsinh((z[:, self.columns] - self.centres) / self.scales)
        y[:, self.columns] = (angles - self.skews) / self.weights
        return y, np.log(np.cosh(angles) * (self.scales * self.weights)).sum(axis=1)

    def linearised(self, y: Floats) -> Linearised:
        z, log_volume, slopes, bends = _hyperbolic(np.ascontiguousarray(y), *self)
        return z, log_volume, lambda g: _times_plus(g.copy(), self.columns, slopes, bends)

    def within(self, columns: Integers, size: int) -> "Tails":
        return self._replace(columns=columns[self.columns])


@compiled
def _hyperbolic(
    y: Floats, columns: Integers, centres: Floats, scales: Floats, skews: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """z and the log volume; and in `columns`, z's slopes and the slopes of their logarithms."""
    z, log_volume, angles = y.copy(), np.zeros(len(y)), np.empty((len(y), len(columns)))
    for row in range(len(y)):
        for number, column in enumerate(columns):
            angles[row, number] = skews[number] + weights[number] * y[row, column]
    rises, slopes, bends = exponentials(angles), np.empty_like(angles), angles
    for row in range(len(y)):
        for number in range(len(columns)):
            rise, fall = rises[row, number] / 2, 0.5 / rises[row, number]
            rises[row, number] = centres[number] + scales[number] * (rise - fall)
            slopes[row, number] = weights[number] * scales[number] * (rise + fall)
            bends[row, number] = weights[number] * (rise - fall) / (rise + fall)
        product = 1.0  # One logarithm serves many terms.
        for number, column in enumerate(columns):
            z[row, column] = rises[row, number]
            longer = product * slopes[row, number]
            if not 1e-100 < longer < 1e100:
                log_volume[row], longer = log_volume[row] + np.log(product), slopes[row, number]
            product = longer
        log_volume[row] += np.log(product)
    return z, log_volume, slopes, bends


@compiled
def _times_plus(rows: Floats, columns: Integers, factors: Floats, terms: Floats) -> Floats:
    for row in range(len(rows)):
        for number, column in enumerate(columns):
            rows[row, column] = rows[row, column] * factors[row, number] + terms[row, number]
    return rows
