"""Given η and ξ, the model is a ridge regression, and β can be integrated out.

With D = diag(1/(ξη_j)), and X and y scaled by √α, let M = I + XDX' and A = X'X + D⁻¹. Then
β ~ N(A⁻¹X'y, σ²A⁻¹), and the data enter the law of ξ and σ² through |M| and r = b₀ + y'M⁻¹y.

A Cholesky factor of A or of M, whichever is smaller, gives them all. Where it cancels, because of
equal columns, a near-exact fit or a huge prior variance, a QR factor gives them instead. The choice
changes nothing but the rounding error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cpm_dask.models.horseshoe.batched_cholesky import solve_batched
from cpm_dask.models.horseshoe.regression import PRIOR_SQUARES, Regression
from cpm_dask.numerics.arrays import Floats

_MOST_BATCHED = 128  # Predictors. Beyond that, LAPACK is quicker.
_MOST_LOST = 1e8


class Ridge(NamedTuple):
    """Each field has a row for each particle, and in it an entry for each of two values of ξ."""

    #: log |M| and r.
    log_determinant: Floats
    squares: Floats
    #: The factor by which cancellation magnified rounding errors: Σ diagonal / pivot.
    lost: Floats
    #: Two vectors: the mean of β, and a draw of (β − mean) / σ.
    beta: Floats


class RidgeSolver:
    """Solves the ridge regressions of one data set."""

    def __init__(self, regression: Regression) -> None:
        self._triangle = regression.triangle
        rows, predictors = len(self._triangle), regression.predictors
        self._is_wide = predictors > max(rows, _MOST_BATCHED)
        self._products = np.empty(0) if self._is_wide else self._triangle.T @ self._triangle
        #: How many standard normals one draw of β takes.
        self.noise_size = predictors + rows * self._is_wide

    def solve(self, temperature: float, eta: Floats, xi: Floats, noise: Floats) -> Ridge:
        """Solve for each row of `eta`, at both values in the same row of `xi`."""
        count, predictors = eta.shape
        log_determinant, squares, lost = np.empty((3, count, 2))
        ridge = Ridge(log_determinant, squares, lost, np.empty((count, 2, 2, predictors)))
        if self._is_wide:
            _solve_wide(math.sqrt(temperature) * self._triangle, eta, xi, noise, ridge)
        else:
            products = temperature * self._products
            products[-1, -1] += PRIOR_SQUARES
            if predictors <= _MOST_BATCHED:
                solve_batched(products, eta, xi, noise, *ridge)
            else:
                _solve_tall(products, eta, xi, noise, ridge)
        if not ridge.lost.max() < _MOST_LOST:  # It is NaN after a negative pivot.
            data = math.sqrt(temperature) * self._triangle
            for particle, choice in np.argwhere(~(ridge.lost < _MOST_LOST)):
                at = particle, choice
                ridge.log_determinant[at], ridge.squares[at], ridge.beta[at] = _solve_by_qr(
                    data, xi[at] * eta[particle], noise[particle, :predictors]
                )
        return ridge


def _solve_tall(products: Floats, eta: Floats, xi: Floats, noise: Floats, ridge: Ridge) -> None:
    """What `solve_batched` does, for one large matrix at a time."""
    for at in np.ndindex(xi.shape):
        precisions = xi[at] * eta[at[0]]
        upper, ridge.lost[at] = _factorise(products.copy(), np.append(precisions, 0.0))
        if ridge.lost[at] < _MOST_LOST:
            ridge.log_determinant[at], ridge.squares[at], ridge.beta[at] = _read_factor(
                upper, precisions, noise[at[0]]
            )


def _solve_wide(data: Floats, eta: Floats, xi: Floats, noise: Floats, ridge: Ridge) -> None:
    """For p > n, at a cost of n²p (Bhattacharya, Chakraborty and Mallick)."""
    response, predictors = data[:, -1], eta.shape[1]
    for particle, local_scales in enumerate(eta**-0.5):
        scaled = data[:, :-1] * local_scales
        outer = scaled @ scaled.T  # The costly part, and the same for both ξ.
        z, d = noise[particle, :predictors], noise[particle, predictors:]
        simulated = scaled @ z
        for choice, global_scale in enumerate(xi[particle] ** -0.5):
            at = particle, choice
            upper, ridge.lost[at] = _factorise(global_scale**2 * outer, 1.0)
            if ridge.lost[at] < _MOST_LOST:
                sides = np.array([response, -global_scale * simulated - d])
                weights = lapack.dpotrs(upper, sides.T)[0].T
                ridge.log_determinant[at] = 2 * np.log(upper.diagonal()).sum()
                ridge.squares[at] = PRIOR_SQUARES + response @ weights[0]
                standardised = global_scale * (weights @ scaled)
                standardised[1] += z
                ridge.beta[at] = global_scale * local_scales * standardised


def _solve_by_qr(data: Floats, precisions: Floats, z: Floats) -> tuple[float, float, Floats]:
    """The factor of `_solve_tall`, from the data themselves and not from their products."""
    prior = np.diag(np.sqrt(np.append(precisions, PRIOR_SQUARES)))
    upper = np.asarray(np.linalg.qr(np.vstack([data, prior]), mode="r"))
    return _read_factor(upper * np.sign(upper.diagonal())[:, None], precisions, z)


def _factorise(matrix: Floats, added: Floats | float) -> tuple[Floats, float]:
    """The upper Cholesky factor of `matrix + diag(added)`, in its place, and `Ridge.lost`."""
    diagonal = matrix.diagonal() + added
    np.fill_diagonal(matrix, diagonal)
    upper, failure = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    return upper, math.inf if failure else diagonal @ upper.diagonal() ** -2


def _read_factor(upper: Floats, precisions: Floats, z: Floats) -> tuple[float, float, Floats]:
    """log |M|, r and the two vectors, from a factor with L' and c in its first p rows."""
    pivots = upper.diagonal() ** 2
    sides = np.array([upper[:-1, -1], z]).T
    beta = solve_triangular(upper[:-1, :-1], sides, check_finite=False).T
    return np.log(pivots[:-1] / precisions).sum(), pivots[-1], beta
