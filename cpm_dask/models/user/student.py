"""A mixture of Student t laws, fitted to a population: the shape that every proposal borrows."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from cpm_dask.numerics.arrays import Floats, Integers

_MOST_COMPONENTS = 6
_SEARCH_POINTS = 2048
_WORTHWHILE_GAIN = 0.08  # In mean log density.


class StudentMixture(NamedTuple):
    """Each field but `degrees` has an entry for each component."""

    weights: Floats
    centres: Floats
    #: A row of standard normals times `factor` has the component's scale matrix.
    factors: Floats
    inverses: Floats
    log_volumes: Floats
    degrees: float

    def distances(self, z: Floats) -> Floats:
        """Squared Mahalanobis distances: a row for each component, a column for each point."""
        whitened = (z - self.centres[:, None, :]) @ self.inverses
        squares: Floats = np.einsum("cnd,cnd->cn", whitened, whitened)
        return squares

    def log_parts(self, distances: Floats) -> Floats:
        """The log of each component's weight times its density."""
        degrees, size = self.degrees, self.centres.shape[1]
        constant = gammaln((degrees + size) / 2) - gammaln(degrees / 2)
        constant -= size / 2 * math.log(degrees * math.pi)
        offsets = np.log(self.weights) - self.log_volumes + constant
        parts: Floats = offsets[:, None] - (degrees + size) / 2 * np.log1p(distances / degrees)
        return parts

    def log_density(self, distances: Floats) -> Floats:
        """The mixture's log density."""
        parts = self.log_parts(distances)
        top: Floats = parts.max(axis=0)
        return top if len(parts) == 1 else top + np.log(np.exp(parts - top).sum(axis=0))


def fit_student(z: Floats) -> tuple[StudentMixture, float]:
    """One component, and its mean log density."""
    return _fit(z, np.zeros(len(z), np.int64))


def fit_student_mixture(z: Floats) -> StudentMixture:
    """Split components for as long as that clearly improves the fit."""
    sample = z[:: math.ceil(len(z) / _SEARCH_POINTS)]
    size = z.shape[1]
    best, score = fit_student(sample)
    # Resampled particles repeat, so a parameter must earn more than it would from fresh draws.
    penalty = _WORTHWHILE_GAIN + 2.0 * (size + 1) * (size + 2) / 2 / len(sample)
    fewest = 6 * size + 12
    while len(best.weights) < _MOST_COMPONENTS:
        labels = _split(sample, _assign(best, sample), fewest)
        if labels is None:
            break
        for _ in range(2):
            candidate, reached = _fit(sample, labels)
            labels = _assign(candidate, sample)
            if np.bincount(labels, minlength=len(candidate.weights)).min() < fewest // 2:
                reached = -math.inf
                break
        if reached < score + penalty:
            break
        best, score = candidate, reached
    return best if len(sample) == len(z) else _fit(z, _assign(best, z))[0]


def _assign(mixture: StudentMixture, z: Floats) -> Integers:
    labels = mixture.log_parts(mixture.distances(z)).argmax(axis=0)
    return np.unique(labels, return_inverse=True)[1]


def _split(z: Floats, labels: Integers, fewest: int) -> Integers | None:
    """Cut one group in two, along the coordinate where it is most clearly two."""
    best_score, best_members = -math.inf, None
    for number in range(labels.max() + 1):
        members = np.flatnonzero(labels == number)
        count = len(members)
        if count < 2 * fewest:
            continue
        ordered = np.sort(z[members], axis=0)
        centred = ordered - ordered[count // 2]
        left = np.arange(fewest, count - fewest + 1)[:, None]
        sums, squares = np.cumsum(centred, axis=0), np.cumsum(centred**2, axis=0)
        whole = squares[-1] / count - (sums[-1] / count) ** 2 + 1e-300
        gain = np.zeros((len(left), z.shape[1]))
        below = (sums[left[:, 0] - 1], squares[left[:, 0] - 1])
        above = (sums[-1] - below[0], squares[-1] - below[1])
        for size, (first, second) in [(left, below), (count - left, above)]:
            variance = np.maximum(second / size - (first / size) ** 2, 1e-12 * whole)
            gain += size * (np.log(size / count) - np.log(variance / whole) / 2)
        gain[:, whole <= 1e-300] = -np.inf
        place, column = np.unravel_index(np.argmax(gain), gain.shape)
        upper = z[members, column] >= ordered[left[place, 0], column]
        if gain[place, column] > best_score and fewest <= upper.sum() <= count - fewest:
            best_score, best_members = gain[place, column], members[upper]
    if best_members is None:
        return None
    labels = labels.copy()
    labels[best_members] = labels.max() + 1
    return labels


def _fit(z: Floats, labels: Integers) -> tuple[StudentMixture, float]:
    """Fit a component to each group, choose the tails, and return the mean log density too."""
    counts = np.bincount(labels)
    groups = [z[labels == number] for number in range(len(counts))]
    emphasis = [_inliers(group) for group in groups]
    size = z.shape[1]
    # Even a normal population gets tails that are heavy enough to find what it has missed.
    choices = (2.0, 4.0, *((8.0, float(size)) if size > 8 else (8.0,)))
    degrees = choices[1]
    for _ in range(3):  # Expectation-maximisation, which heavy tails do not throw off.
        parts = map(np.array, zip(*map(_component, groups, emphasis), strict=True))
        centres, factors, inverses, log_volumes = parts
        mixture = StudentMixture(counts / len(z), centres, factors, inverses, log_volumes, degrees)
        distances = mixture.distances(z)
        scores = [mixture._replace(degrees=d).log_density(distances).mean() for d in choices]
        degrees = choices[int(np.argmax(scores))]
        emphasis = [
            (degrees + size) / (degrees + distances[number, labels == number])
            for number in range(len(counts))
        ]
    return mixture._replace(degrees=degrees), float(max(scores))


def _inliers(points: Floats) -> Floats:
    """A first emphasis for each point, which keeps wild ones from setting the scale."""
    low, middle, high = np.quantile(points[:: 1 + len(points) // 256], [0.1, 0.5, 0.9], axis=0)
    farthest = (np.abs(points - middle) / np.where(high > low, high - low, np.inf)).max(axis=1)
    emphasis: Floats = 1 / np.clip(farthest / 2, 1, 1e100) ** 2
    return emphasis


def _component(points: Floats, emphasis: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Centre, factor, inverse and log volume; of full rank however few the points."""
    size, shares = points.shape[1], emphasis / emphasis.sum()
    centre = shares @ points
    scaled = (points - centre) * np.sqrt(shares)[:, None]
    scales = np.sqrt(np.einsum("nd,nd->d", scaled, scaled))
    floor = 1e-15 * np.abs(centre)
    scales = np.where(scales > floor, scales, 1e-6 * (1 + np.abs(centre)))
    scaled /= scales
    correlation = scaled.T @ scaled
    distinct = len(np.unique(points[:, 0]))
    shrinkage = float(np.clip(1 - distinct / (3 * size + 3), 0, 1))
    values, vectors = np.linalg.eigh((1 - shrinkage) * correlation + shrinkage * np.eye(size))
    roots = np.sqrt(np.maximum(values, 1e-14))
    factor = (vectors * roots).T * scales
    inverse = vectors / roots / scales[:, None]
    return centre, factor, inverse, float(np.log(roots).sum() + np.log(scales).sum())
