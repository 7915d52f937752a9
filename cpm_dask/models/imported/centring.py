"""Coordinates for a hierarchy that suit it whether the data are weak or strong.

Let v = loc + τ r, where r has a standard law and τ is itself a parameter. Centred, in v, the
posterior has a neck as τ → 0. Non-centred, in r, it has a thin curved ridge where the data are
strong. If the data tell about v what exp(η v − λ v² / 2) does, then in

    r = k (u + τ k (η − λ loc)),    k = 1 / √(1 + λ τ²),

u is standard normal for every τ. This is non-centred for small τ, and centred for large. It is an
exact change of variables for any λ ≥ 0 and η, so a rough pilot fit can choose them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from cpm_dask.models.imported.density import Density, defined_log_density
from cpm_dask.numerics.arrays import Floats, Integers

_PILOT_DRAWS, _PILOT_ITERATIONS = 8, 150
_FIRST_SPREAD = 0.01
#: Past this many coordinates, only the diagonal of their Hessian is used.
_LARGEST_INVERSE = 2000
_STEP = 1e-4
_BLOCK_VALUES = 2**21


def shrinkage(loc: Any, scale: Any, precision: Any, pull: Any) -> tuple[Any, Any]:
    """k and the shift of u, for arrays of any library. `precision` is λ, and `pull` is η."""
    factor = (1 + precision * scale**2) ** -0.5
    return factor, scale * factor * (pull - precision * loc)


class Hierarchy(NamedTuple):
    """The coordinates u of a density in which λ = η = 0, so that u = r."""

    columns: Integers
    #: Points to the loc and the τ of each of those coordinates.
    frames: Callable[[Floats], tuple[Floats, Floats]]

    def fit(self, density: Density, start: Floats, size: int) -> Floats:
        """λ and η in two rows, from the curvature at a typical point."""
        point = _typical_point(density, start, size)
        (loc,), (scale,) = self.frames(point[None])
        gain = np.maximum(_precisions(density, point, self.columns) - 1, 0)
        gain[~(gain > 1e-3)] = 0.0
        precision = gain / scale**2
        pull = precision * loc + (gain > 0) * point[self.columns] * (1 + gain) / scale
        fitted = np.array([precision, pull])
        return np.where(np.isfinite(fitted).all(axis=0), fitted, 0.0)

    def move(self, points: Floats, fitted: Floats) -> Floats:
        """The same points, in the coordinates that `fit` chose."""
        factor, shift = shrinkage(*self.frames(points), *fitted)
        moved = points.copy()
        moved[:, self.columns] = points[:, self.columns] / factor - shift
        return moved


def _typical_point(density: Density, start: Floats, size: int) -> Floats:
    """The mean of a mean-field variational fit, with fixed draws. A mode would overfit."""
    noise = np.random.default_rng(0).standard_normal((_PILOT_DRAWS, size))
    noise /= np.sqrt(np.square(noise).mean(axis=0))
    noise = np.vstack([noise, -noise])
    points, worst = np.tile(start, (len(noise), 1)), -np.inf

    def loss(state: Floats) -> tuple[float, Floats]:
        nonlocal worst
        mean, log_spread = np.split(state, 2)
        steps = noise * np.exp(log_spread)
        points[:, :size] = mean + steps
        value = -defined_log_density(density, points).mean() - log_spread.sum()
        scores = density.gradient(points)
        slope = -np.concatenate([scores.mean(axis=0), (scores * steps).mean(axis=0) + 1])
        if not (np.isfinite(value) and np.isfinite(slope).all()):  # Make the line search go back.
            return worst + abs(worst) + 1, np.zeros(len(state))
        worst = value if worst == -np.inf else worst
        return value, slope

    first = np.concatenate([start[:size], np.full(size, np.log(_FIRST_SPREAD))])
    options = {"maxiter": _PILOT_ITERATIONS, "ftol": 1e-7}
    found = optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=options)
    return np.concatenate([found.x[:size], start[size:]])


def _precisions(density: Density, point: Floats, columns: Integers) -> Floats:
    """The inverse variances of these coordinates, given all of the other columns."""
    count, block = len(columns), max(1, _BLOCK_VALUES // len(point))
    at_point, rows = density.gradient(point[None])[:, columns], []
    for first in range(0, count, block):
        moved = np.arange(first, min(first + block, count))
        points = np.tile(point, (len(moved), 1))
        points[np.arange(len(moved)), columns[moved]] += _STEP
        part = (at_point - density.gradient(points)[:, columns]) / _STEP
        rows.append(part if count <= _LARGEST_INVERSE else part[np.arange(len(moved)), moved])
    hessian = np.nan_to_num(np.concatenate(rows), posinf=0, neginf=0)
    if hessian.ndim == 1:
        return hessian
    curvatures, axes = np.linalg.eigh(hessian + hessian.T)
    return np.asarray(1 / (axes**2 @ (1 / np.maximum(curvatures / 2, 1))))
