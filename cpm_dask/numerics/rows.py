"""Arithmetic on each row of a matrix, compiled: NumPy is slow where rows are many and short."""

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled, compiled_fast


@compiled
def copy(to: Floats, source: Floats) -> None:
    """Of one row. An assignment to a slice is slower, for it checks for overlap."""
    for column in range(len(to)):
        to[column] = source[column]


@compiled_fast
def scale_and_shift(rows: Floats, scales: Floats, centre: Floats) -> Floats:
    """rows × scales + centre."""
    result = np.empty(rows.shape)
    for row in range(len(rows)):
        for column in range(len(scales)):
            result[row, column] = rows[row, column] * scales[column] + centre[column]
    return result


@compiled_fast
def shift_and_scale(rows: Floats, centre: Floats, scales: Floats) -> Floats:
    """(rows − centre) × scales."""
    result = np.empty(rows.shape)
    for row in range(len(rows)):
        for column in range(len(scales)):
            result[row, column] = (rows[row, column] - centre[column]) * scales[column]
    return result


@compiled_fast
def squared_norms(rows: Floats) -> Floats:
    """|row|² for each row."""
    sums = np.empty(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for column in range(rows.shape[1]):
            total += rows[row, column] ** 2
        sums[row] = total
    return sums
