"""Cholesky factors of many small matrices side by side.

One matrix of 20 rows is too small to fill a processor's vectors. With the matrix's number (its
*slot*) as the last axis, every innermost loop runs over slots, and so it does fill them.
"""

import math

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled_fast

_PARTICLES = 16  # At a time. Each has two slots, one for each ξ.


@compiled_fast
def solve_batched(
    products: Floats, eta: Floats, xi: Floats, noise: Floats,
    log_determinant: Floats, squares: Floats, lost: Floats, beta: Floats,
) -> None:  # fmt: skip
    """Fill the last four arrays, as `ridge.solve` has them.

    `products` is α [X y]'[X y], with b₀ added to its last entry. With D⁻¹ added too, its factor
    holds L in its first p rows, and then c = L⁻¹ αX'y and √r.
    """
    count, p = eta.shape
    most = 2 * min(count, _PARTICLES)
    factor = np.empty(((p + 1) * (p + 2) // 2, most))
    diagonal, inverse = np.empty((p + 1, most)), np.empty((p + 1, most))
    mean, deviation = np.empty((p + 1, most)), np.empty((p + 1, most))
    for first in range(0, count, _PARTICLES):
        slots = 2 * min(_PARTICLES, count - first)
        for slot in range(slots):
            particle, choice = first + (slot >> 1), slot & 1
            for j in range(p):
                diagonal[j, slot] = xi[particle, choice] * eta[particle, j]
                deviation[j, slot] = noise[particle, j]
            diagonal[p, slot] = 0.0
        _factorise(products, diagonal, factor, inverse, slots)
        _substitute(factor, inverse, mean, deviation, slots)
        for slot in range(slots):
            particle, choice = first + (slot >> 1), slot & 1
            total, product = 0.0, 1.0
            cancelled = products[p, p] * inverse[p, slot] ** 2
            for j in range(p):
                beta[particle, choice, 0, j] = mean[j, slot]
                beta[particle, choice, 1, j] = deviation[j, slot]
                cancelled += products[j, j] * inverse[j, slot] ** 2
                product *= diagonal[j, slot] * inverse[j, slot] ** 2
                if product < 1e-50:  # One log of a product is cheaper than a sum of logs.
                    total, product = total + math.log(product), 1.0
            log_determinant[particle, choice] = -total - math.log(product)
            squares[particle, choice] = factor[_at(p, p), slot]
            lost[particle, choice] = cancelled


@compiled_fast
def _at(row: int, column: int) -> np.uint64:
    """The place of an entry in a packed lower triangle. Unsigned, it needs no check for −1."""
    return np.uint64((row * (row + 1) >> 1) + column)


@compiled_fast
def _factorise(
    products: Floats, diagonal: Floats, factor: Floats, inverse: Floats, slots: int
) -> None:
    """Leave L_ij below the diagonal of `factor`, L_jj² on it, and 1 / L_jj in `inverse`."""
    for i in range(len(products)):
        for j in range(i + 1):
            entry, value = _at(i, j), products[i, j]
            for slot in range(slots):
                factor[entry, slot] = value
            for k in range(0, j - 3, 4):
                for slot in range(slots):
                    factor[entry, slot] -= (
                        factor[_at(i, k), slot] * factor[_at(j, k), slot]
                        + factor[_at(i, k + 1), slot] * factor[_at(j, k + 1), slot]
                        + factor[_at(i, k + 2), slot] * factor[_at(j, k + 2), slot]
                        + factor[_at(i, k + 3), slot] * factor[_at(j, k + 3), slot]
                    )
            for k in range(j - j % 4, j):
                for slot in range(slots):
                    factor[entry, slot] -= factor[_at(i, k), slot] * factor[_at(j, k), slot]
            if j < i:
                for slot in range(slots):
                    factor[entry, slot] *= inverse[j, slot]
            else:
                for slot in range(slots):
                    factor[entry, slot] += diagonal[j, slot]
                    inverse[j, slot] = 1.0 / math.sqrt(factor[entry, slot])


@compiled_fast
def _substitute(
    factor: Floats, inverse: Floats, mean: Floats, deviation: Floats, slots: int
) -> None:
    """Put L'⁻¹c in `mean`, and turn the z in `deviation` into L'⁻¹z."""
    p = len(mean) - 1
    for j in range(p):
        for slot in range(slots):
            mean[j, slot] = factor[_at(p, j), slot]
    for i in range(p - 1, -1, -1):
        for slot in range(slots):
            mean[i, slot] *= inverse[i, slot]
            deviation[i, slot] *= inverse[i, slot]
        for j in range(i):
            for slot in range(slots):
                mean[j, slot] -= factor[_at(i, j), slot] * mean[i, slot]
                deviation[j, slot] -= factor[_at(i, j), slot] * deviation[i, slot]
