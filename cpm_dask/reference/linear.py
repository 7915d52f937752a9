"""The linear map from white coordinates, y = centre + scales × (w C^½), and its fit.

C is the identity but for a few directions, so a point costs d × rank and not d². A direction is
kept only where it stands out from the noise of the sample.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.rows import scale_and_shift, shift_and_scale

#: The Kullback-Leibler divergence that may be lost by leaving directions out.
_NEGLIGIBLE_DIVERGENCE = 0.01
_SMALLEST_EIGENVALUE = 1e-14
#: Past this many dimensions, a full matrix takes seconds to factorise, which nothing can interrupt.
LARGEST_DENSE = 2000


class Linear(NamedTuple):
    """C^½ is I + U' diag(stretches − 1) U, for orthonormal rows U; or `root`, if quicker."""

    centre: Floats
    scales: Floats
    directions: Floats
    stretches: Floats
    root: Floats | None = None
    inverse_root: Floats | None = None

    @property
    def log_volume(self) -> float:
        """log |dy / dw|."""
        return float(np.log(self.scales).sum() + np.log(self.stretches).sum())

    def _times_root(self, rows: Floats, *, inverse: bool = False) -> Floats:
        if (matrix := self.inverse_root if inverse else self.root) is not None:
            return rows @ matrix
        if not len(self.stretches):
            return rows
        excess = (1 / self.stretches if inverse else self.stretches) - 1
        product: Floats = (rows @ self.directions.T * excess) @ self.directions
        product += rows
        return product

    def forward(self, white: Floats) -> Floats:
        """y, from white coordinates."""
        y = np.ascontiguousarray(self._times_root(white))
        return scale_and_shift(y, self.scales, self.centre)

    def inverse(self, y: Floats) -> Floats:
        """The white coordinates of y."""
        standard = shift_and_scale(np.ascontiguousarray(y), self.centre, 1 / self.scales)
        return self._times_root(standard, inverse=True)

    def white_step(self, step: Floats) -> Floats:
        """A step in y, as a step in white coordinates."""
        return self._times_root(step / self.scales, inverse=True)

    def pull_back(self, gradient: Floats) -> Floats:
        """A gradient in y, as a gradient in white coordinates."""
        return self._times_root(gradient * self.scales)

    def factor(self) -> Floats:
        """The matrix F for which y = centre + w F."""
        return self._times_root(np.eye(len(self.centre))) * self.scales

    def inverse_factor(self) -> Floats:
        """The inverse of `factor`."""
        return self.white_step(np.eye(len(self.centre)))


def from_covariance(centre: Floats, covariance: Floats, scales: Floats | None = None) -> Linear:
    """The map to this covariance, with as few directions as `scales` allows."""
    if scales is None:
        scales = np.sqrt(np.diagonal(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    centre = np.array(centre)  # Compiled code is given only its own kind of array.
    if not len(values):
        return Linear(centre, scales, vectors, values)
    typical = max(float(np.median(values)), _SMALLEST_EIGENVALUE)
    values = np.maximum(values, _SMALLEST_EIGENVALUE * values[-1]) / typical
    losses = (values - 1 - np.log(values)) / 2
    order = np.argsort(losses)
    kept = order[np.cumsum(losses[order]) > _NEGLIGIBLE_DIVERGENCE]
    return from_directions(
        centre, scales * math.sqrt(typical), vectors.T[kept], np.sqrt(values[kept])
    )


def from_directions(
    centre: Floats, scales: Floats, directions: Floats, stretches: Floats
) -> Linear:
    """The map with these orthonormal rows, in whichever form is the quicker."""
    linear = Linear(centre, scales, np.ascontiguousarray(directions), stretches)
    if len(stretches) <= len(centre) // 3:
        return linear
    identity = np.eye(len(centre))
    return linear._replace(
        root=linear._times_root(identity), inverse_root=linear._times_root(identity, inverse=True)
    )


def fit_linear(
    y: Floats, effective: float, scores: Floats | None = None, parents: Sequence[int] = ()
) -> Linear:
    """Fit to equally weighted points that are worth `effective` independent ones.

    `scores` are the target's gradients at the first few of them. They are not used for the
    `parents`, which a warp has made independent of the other coordinates.
    """
    centre = y.mean(axis=0)
    centred = y - centre
    scales = np.sqrt(np.einsum("nd,nd->d", centred, centred) / len(y))
    scales = np.where(scales > 1e-15 * np.abs(centre), scales, 1e-6 * (1 + np.abs(centre)))
    if len(centre) > LARGEST_DENSE:
        return Linear(centre, scales, np.empty((0, len(centre))), np.empty(0))
    if scores is None:
        covariance = _without_noise(centred / scales, effective) * np.outer(scales, scales)
        return from_covariance(centre, covariance, scales)
    others, chosen = np.delete(np.arange(len(centre)), parents), np.array(parents, dtype=np.int64)
    matched = match_scores(y[: len(scores), others], scores[:, others], np.ones(len(scores)))
    # The scores leave almost no noise, but a law that is not normal is wider than they say.
    white, factor = matched.white_step(centred[:, others]), matched.factor()
    covariance = np.zeros((len(centre), len(centre)))
    is_telling = effective > 6 * len(others)  # With fewer points, their noise would pass for that.
    wider = _without_noise(white, effective) if is_telling else np.eye(len(others))
    covariance[np.ix_(others, others)] = factor.T @ wider @ factor
    covariance[np.ix_(chosen, chosen)] = centred[:, chosen].T @ centred[:, chosen] / len(y)
    centre[others], scales[others] = matched.centre, matched.scales
    return from_covariance(centre, covariance, scales)


def _without_noise(centred: Floats, effective: float) -> Floats:
    """The covariance, with its eigenvalues levelled where chance could have spread them so far.

    The range that chance gives is Marchenko and Pastur's.
    """
    size = centred.shape[1]
    values, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
    if size < 2:
        return np.diag(np.maximum(values, _SMALLEST_EIGENVALUE))
    width = 1.1 * math.sqrt(size / effective)
    lowest, highest = max(1 - width, 0) ** 2, (1 + width) ** 2
    level = float(np.median(values) if width < 0.7 else values.mean())
    for _ in range(3):
        is_noise = (values <= highest * level) & ((values >= lowest * level) | (lowest == 0))
        if not is_noise.any():
            break
        level = float(values[is_noise].mean())
    values[is_noise] = level if level > _SMALLEST_EIGENVALUE else 1.0
    covariance: Floats = (vectors * values) @ vectors.T
    return covariance


def match_scores(y: Floats, scores: Floats, weights: Floats) -> Linear:
    """The geometric mean of cov(y) and cov(score)⁻¹, which d + 1 points make exact for a normal."""
    shares = weights / weights.sum()
    middle, slope, roots = shares @ y, shares @ scores, np.sqrt(shares)[:, None]
    centred, centred_scores = (y - middle) * roots, (scores - slope) * roots
    spreads, slopes = (
        np.linalg.norm(centred, axis=0) + 1e-150,
        np.linalg.norm(centred_scores, axis=0),
    )
    scales = np.sqrt(spreads / np.where(slopes > 0, slopes, 1 / spreads))
    covariance = geometric_mean(centred / scales, centred_scores * scales, 1e-9)
    covariance *= np.outer(scales, scales)
    return from_covariance(middle + slope @ covariance, covariance, scales)


def geometric_mean(draws: Floats, scores: Floats, ridge: float) -> Floats:
    """The Σ for which Σ (scores' scores + ridge) Σ = draws' draws + ridge."""
    first, second = (rows.T @ rows + ridge * np.eye(rows.shape[1]) for rows in (draws, scores))
    values, vectors = np.linalg.eigh(second)
    roots = np.sqrt(np.maximum(values, ridge))
    inner, turn = np.linalg.eigh((vectors * roots).T @ first @ (vectors * roots))
    half = (vectors / roots) @ turn * np.maximum(inner, ridge**2) ** 0.25
    return np.asarray(half @ half.T)
