"""The mixture's log-likelihood, compiled.

Each datum's density is factored as its nearest component's times a sum of ratios between 1 and K.
The ratios are multiplied up, so a particle costs one logarithm, and the exponential is a polynomial
that the compiler vectorises on any processor. Data and means are in units of the components' sd.
"""

import math

import numpy as np

from cpm_dask.compiler import compiled_fast, inlined, inlined_in_order
from cpm_dask.sampling.target import Floats

_LOG2_E = 1 / math.log(2)
#: Data whose ratios are multiplied before a logarithm is taken: K ** _CHUNK must not overflow.
_CHUNK = 160
MOST_COMPONENTS = 64
_CHORD_SLOPE = (math.log(2) - math.log1p(math.exp(-3))) / 3
# 2 ** r on [−½, ½], highest power first, to a relative error under 1e-15.
_C = tuple(
    np.polynomial.Chebyshev.interpolate(lambda r: np.expm1(r / _LOG2_E) / r, 9, (-0.5, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


# Adding this rounds to a whole number, and leaves that plus the exponent's bias in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023


@inlined_in_order
def exp2_negative(magnitude: float) -> float:
    """2 ** −magnitude. Past 1000 it stays at 2 ** −1000, which vanishes beside the ratio 1."""
    magnitude = magnitude if magnitude < 1000.0 else 1000.0
    rounded = _ROUNDER - magnitude
    r = (_ROUNDER - rounded) - magnitude
    square = r * r
    # Two short chains of multiplications run side by side, where one long one would wait.
    odd = (((_C[0] * square + _C[2]) * square + _C[4]) * square + _C[6]) * square + _C[8]
    even = (((_C[1] * square + _C[3]) * square + _C[5]) * square + _C[7]) * square + _C[9]
    power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    return float((1.0 + r * (even + r * odd)) * power)


@inlined
def _two_components(data: Floats, first: float, second: float) -> float:
    middle, half = (first + second) / 2, abs(first - second) / 2
    slope = 2 * half * _LOG2_E
    total = 0.0
    for start in range(0, len(data), 6 * _CHUNK):
        squares, product = 0.0, 1.0
        # An unsigned index needs no check for wrapping around, which would stop vectorisation.
        for index in range(np.uint64(start), np.uint64(min(start + 6 * _CHUNK, len(data)))):
            distance = abs(data[index] - middle)
            squares += (distance - half) * (distance - half)
            product *= 1.0 + exp2_negative(slope * distance)
        total += math.log(product) - squares / 2
    return total


@inlined
def two_component_ceiling(data: Floats, first: float, second: float) -> float:
    """An upper bound on `log_kernels` at a fifth of its cost, which rules most bad proposals out.

    log(1 + e⁻ᵗ) is convex and falling, so it lies below its chord from 0 to 3, and then below its
    value at 3.
    """
    middle, half = (first + second) / 2, abs(first - second) / 2
    squares = reach = 0.0
    for index in range(len(data)):
        distance = abs(data[index] - middle)
        squares += (distance - half) * (distance - half)
        scaled = 2 * half * distance
        reach += scaled if scaled < 3.0 else 3.0
    return len(data) * math.log(2) - _CHORD_SLOPE * reach - squares / 2


@compiled_fast
def _many_components(data: Floats, means: Floats, scratch: Floats) -> float:
    nearest, ratios = scratch[0], scratch[1]
    total = 0.0
    for start in range(0, len(data), _CHUNK):
        chunk = data[start : start + _CHUNK]
        for index in range(len(chunk)):
            nearest[index], ratios[index] = (chunk[index] - means[0]) ** 2, 0.0
        for mean in means[1:]:
            for index in range(len(chunk)):
                nearest[index] = min(nearest[index], (chunk[index] - mean) ** 2)
        for mean in means:
            for index in range(len(chunk)):
                excess = (chunk[index] - mean) ** 2 - nearest[index]
                ratios[index] += exp2_negative(excess * (_LOG2_E / 2))
        squares, product = 0.0, 1.0
        for index in range(len(chunk)):
            squares += nearest[index]
            product *= ratios[index]
        total += math.log(product) - squares / 2
    return total


@compiled_fast
def log_kernels(data: Floats, means: Floats, count: int, kernels: Floats) -> None:
    """Σ_i log Σ_j exp(−(y_i − x_j)² / 2), for the first `count` rows of means."""
    if means.shape[1] == 2:
        for row in range(count):
            kernels[row] = _two_components(data, means[row, 0], means[row, 1])
    else:
        scratch = np.empty((2, _CHUNK))
        for row in range(count):
            kernels[row] = _many_components(data, means[row], scratch)
