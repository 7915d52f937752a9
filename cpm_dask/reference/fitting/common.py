"""What the fits of warps share: the basis, and the measure by which a warp is judged."""

import math
from itertools import combinations

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.reference.linear import Linear, fit_linear
from cpm_dask.reference.warps import DEGREE, Basis, Warp

MOST_PARENTS = 16
#: Products of two parents are formed among this many.
_INTERACTING_PARENTS = 6


def normal_fit(y: Floats, effective: float) -> tuple[Linear, float]:
    """A normal law, and its mean log density up to a constant."""
    linear = fit_linear(y, effective)
    return linear, -float(np.square(linear.inverse(y)).sum()) / (2 * len(y)) - linear.log_volume


def log_density_under(warp: Warp, z: Floats, effective: float) -> float:
    """The mean log density of z under the warp of a fitted normal law."""
    y, log_volume = warp.inverse(z)
    if not np.isfinite(y).all():
        return -math.inf
    return normal_fit(y, effective)[1] - float(log_volume.mean())


def fit_basis(z: Floats, parents: list[int], effective: float) -> Basis:
    """The constant, then the features by their degree, as many as the sample can bear."""
    u, count = z[:, parents], len(parents)
    # A cluster of resampled particles may all share one value of a parent.
    centres, scales = u.mean(axis=0), np.where(np.ptp(u, axis=0) > 0, u.std(axis=0), 1.0)
    low, high = (np.quantile(u, [0.5 / effective, 1 - 0.5 / effective], axis=0) - centres) / scales
    pairs = list(combinations(range(min(count, _INTERACTING_PARENTS)), 2))
    factors = [(0, 0)]
    for power in range(1, DEGREE + 1):
        group = [(power * count + parent, 0) for parent in range(count)]
        if power == 2 or (power == 3 and count <= 3):
            group += [(count + i, (power - 1) * count + j) for i, j in pairs]
            group += [(2 * count + i, count + j) for i, j in pairs if power == 3]
        if power > 2 and len(factors) + len(group) > effective / 40:
            break
        factors += group
    first, second = np.array(factors).T.copy()
    return Basis(np.array(parents), centres, scales, low - 0.5, high + 0.5, first, second)


def orthonormal(features: Floats, emphasis: Floats) -> tuple[Floats, Floats]:
    """Gram-Schmidt in the features' order, and the matrix that does it."""
    gram = (features.T * emphasis) @ features / len(features)
    lower = np.linalg.cholesky(gram + 1e-9 * np.diag(np.diagonal(gram) + 1e-9))
    change = np.linalg.inv(lower).T
    return features @ change, change


def scale_units(linear: Linear) -> Floats:
    """A matrix whose rows change the log scales by steps of about unit Fisher information."""
    factor, inverse = linear.factor(), linear.inverse_factor()
    information = np.eye(len(factor)) + (factor.T @ factor) * (inverse @ inverse.T)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(information)))


def bounded_scores(y: Floats) -> tuple[Floats, Floats]:
    """Each column and its square, bounded, standardised and uncorrelated with each other."""
    centred = y - y.mean(axis=0)
    u = np.tanh(centred / (3 * centred.std(axis=0) + 1e-300))
    u = (u - u.mean(axis=0)) / (u.std(axis=0) + 1e-300)
    squares = u * u - 1
    squares -= u * (squares * u).mean(axis=0)
    return u, squares / (squares.std(axis=0) + 1e-300)


def hub(linear: Linear) -> int:
    """The coordinate that the others determine best, such as the mean of a centred hierarchy.

    A funnel narrows around it, which a warp can follow only if it is a parent too.
    """
    variances, precisions = linear.factor() ** 2, linear.inverse_factor() ** 2
    return int((variances.sum(axis=0) * precisions.sum(axis=1)).argmax())
