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

from cpm_dask.models.horseshoe.batched_cholesky import solve_batched
from cpm_dask.models.horseshoe.regression import MOST_BATCHED, PRIOR_SQUARES, Regression
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled, compiled_fast, part_of_caller
from cpm_dask.numerics.lapack import add_outer, cholesky

#: Many small factors of A side by side; one of A; one of M; and one by QR.
BATCHED, TALL, WIDE, QR = range(4)
_FEWEST_BATCHED = 4  # Particles.
_MOST_LOST = 1e8
_COLUMNS_AT_ONCE = 256  # So that they stay in the processor's cache.


class Ridge(NamedTuple):
    """Each field has a row for each particle, and in it an entry for each of two values of ξ."""

    #: log |M| and r.
    log_determinant: Floats
    squares: Floats
    #: Two vectors: the mean of β, and a draw of (β − mean) / σ.
    beta: Floats
    #: How many of them needed a QR factor.
    refactored: int


def quickest_way(regression: Regression, particles: int) -> int:
    """How to solve for this many particles."""
    if regression.predictors <= MOST_BATCHED and particles >= _FEWEST_BATCHED:
        return BATCHED
    return WIDE if regression.predictors > len(regression.triangle) else TALL


@compiled
def noise_size(regression: Regression, way: int) -> int:
    """How many standard normals one draw of β takes."""
    rows, columns = regression.triangle.shape
    return int(columns - 1 + rows * (way == WIDE))


@part_of_caller
def solve(
    regression: Regression, way: int, temperature: float, eta: Floats, xi: Floats, noise: Floats
) -> Ridge:
    """Solve for each row of `eta`, at both values in the same row of `xi`."""
    count, p = eta.shape
    log_determinant, squares = np.empty((count, 2)), np.empty((count, 2))
    # The factor by which cancellation magnified rounding errors: Σ diagonal / pivot.
    lost, beta = np.full((count, 2), np.inf), np.empty((count, 2, 2, p))
    if way == BATCHED:
        products = _tempered(regression.products, temperature)
        solve_batched(products, eta, xi, noise, log_determinant, squares, lost, beta)
    refactored = 0
    for i in range(count):
        if way == WIDE:
            _solve_wide(
                regression.triangle, temperature, eta[i], xi[i], noise[i],
                log_determinant[i], squares[i], lost[i], beta[i],
            )  # fmt: skip
        for choice in range(2):
            if lost[i, choice] < _MOST_LOST:  # It is NaN after a negative pivot.
                continue
            precisions = np.zeros(p + 1)
            for j in range(p):
                precisions[j] = xi[i, choice] * eta[i, j]
            factor = (
                _tempered(regression.products, temperature) if way == TALL else np.empty((0, 0))
            )
            if way != TALL or not _factorise(factor, precisions) < _MOST_LOST:
                factor = _factor_by_qr(regression.triangle, temperature, precisions)
                refactored += 1
            log_determinant[i, choice] = _read_factor(factor, precisions, noise[i], beta[i, choice])
            squares[i, choice] = factor[p, p] ** 2
    return Ridge(log_determinant, squares, beta, refactored)


@compiled
def _tempered(products: Floats, temperature: float) -> Floats:
    """α [X y]'[X y], with b₀ added to its last entry."""
    scaled = _scaled(products, temperature)
    scaled[-1, -1] += PRIOR_SQUARES
    return scaled


@compiled
def _scaled(matrix: Floats, factor: float) -> Floats:
    scaled = np.empty(matrix.shape)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            scaled[i, j] = factor * matrix[i, j]
    return scaled


@compiled
def _factorise(matrix: Floats, added: Floats) -> float:
    """Put the lower Cholesky factor of `matrix + diag(added)` in its place. Returns the loss."""
    diagonal, lost = np.empty(len(matrix)), 0.0
    for j in range(len(matrix)):
        diagonal[j] = matrix[j, j] = matrix[j, j] + added[j]
    if not cholesky(matrix):
        return np.inf
    for j in range(len(matrix)):
        lost += diagonal[j] / matrix[j, j] ** 2
    return lost


@compiled_fast
def _solve_wide(
    data: Floats, temperature: float, eta: Floats, xi: Floats, noise: Floats,
    log_determinant: Floats, squares: Floats, lost: Floats, beta: Floats,
) -> None:  # fmt: skip
    """For p > n, at a cost of n²p (Bhattacharya, Chakraborty and Mallick)."""
    rows, p, root = len(data), len(eta), math.sqrt(temperature)
    scales = np.empty(p)
    for j in range(p):
        scales[j] = 1 / math.sqrt(eta[j])
    # With Z = X diag(scales): ZZ' is the costly part, and the same for both ξ.
    outer, simulated = np.zeros((rows, rows)), np.zeros(rows)
    scaled = np.empty((rows, _COLUMNS_AT_ONCE))
    for start in range(0, p, _COLUMNS_AT_ONCE):
        part, z = scales[start : start + _COLUMNS_AT_ONCE], noise[start:]
        for i in range(rows):
            row, total = data[i, start:], 0.0
            for j in range(len(part)):
                scaled[i, j] = value = row[j] * part[j]
                total += value * z[j]
            simulated[i] += total
        add_outer(outer, scaled, len(part))
    for choice in range(2):
        factor, scale = _scaled(outer, temperature / xi[choice]), 1 / math.sqrt(xi[choice])
        lost[choice] = _factorise(factor, np.ones(rows))
        sides, log_determinant[choice], squares[choice] = np.empty((2, rows)), 0.0, PRIOR_SQUARES
        for i in range(rows):
            first, second = root * data[i, p], -root * scale * simulated[i] - noise[p + i]
            for j in range(i):
                first -= factor[i, j] * sides[0, j]
                second -= factor[i, j] * sides[1, j]
            sides[0, i], sides[1, i] = first / factor[i, i], second / factor[i, i]
            squares[choice] += sides[0, i] ** 2
            log_determinant[choice] += 2 * math.log(factor[i, i])
        _substitute_back(factor, sides)
        mean, deviation = np.zeros(p), np.zeros(p)
        for i in range(rows):
            first, second = root * sides[0, i], root * sides[1, i]
            for j in range(p):
                mean[j] += first * data[i, j]
                deviation[j] += second * data[i, j]
        for j in range(p):
            spread = scale * scales[j]
            beta[choice, 0, j] = spread * spread * mean[j]
            beta[choice, 1, j] = spread * (spread * deviation[j] + noise[j])


@compiled
def _factor_by_qr(data: Floats, temperature: float, precisions: Floats) -> Floats:
    """The factor of `TALL`, from the data and not their products: each row is rotated into it."""
    size = len(precisions)
    upper, rows = np.zeros((size, size)), _scaled(data, math.sqrt(temperature))
    for j in range(size):
        upper[j, j] = math.sqrt(precisions[j] if j < size - 1 else PRIOR_SQUARES)
        kept = upper[j, j:]
        for i in range(min(j + 1, len(rows))):  # The data are a triangle.
            row = rows[i, j:]
            length = math.hypot(kept[0], row[0])
            cosine, sine = kept[0] / length, row[0] / length
            for k in range(len(row)):
                kept[k], row[k] = cosine * kept[k] + sine * row[k], cosine * row[k] - sine * kept[k]
    for i in range(size):
        for j in range(i):
            upper[i, j] = upper[j, i]
    return upper


@compiled
def _read_factor(factor: Floats, precisions: Floats, z: Floats, beta: Floats) -> float:
    """Fill `beta` and return log |M|, from a lower factor with L above a last row c = L⁻¹X'y."""
    log_determinant = 0.0
    for j in range(beta.shape[1]):
        beta[0, j], beta[1, j] = factor[-1, j], z[j]
        log_determinant += math.log(factor[j, j] ** 2 / precisions[j])
    _substitute_back(factor, beta)
    return log_determinant


@compiled_fast
def _substitute_back(lower: Floats, sides: Floats) -> None:
    """Turn each of two vectors v into L'⁻¹v."""
    for i in range(sides.shape[1] - 1, -1, -1):
        sides[0, i] = first = sides[0, i] / lower[i, i]
        sides[1, i] = second = sides[1, i] / lower[i, i]
        for j in range(i):
            sides[0, j] -= lower[i, j] * first
            sides[1, j] -= lower[i, j] * second
