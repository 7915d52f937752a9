"""The exponential and the logarithm as plain arithmetic, accurate to rounding.

A loop that calls the C library's cannot be vectorised. A loop over these can, on any processor.
"""

import math

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled, inlined_in_order

LOG2_E = 1 / math.log(2)
_LOG_2 = math.log(2)

# Padé's approximant of degree 5: 2 ** r is P(r) / P(−r) on [−½, ½], to within 1e-15.
_P1, _P2, _P3, _P4, _P5 = (_LOG_2**k / d for k, d in enumerate((2, 9, 72, 1008, 30240), start=1))
# Adding this rounds to a whole number, and leaves that plus the exponent's bias in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
#: 2 ** −magnitude is not followed past this.
FARTHEST = 1000.0


@inlined_in_order
def exp2_fraction(magnitude: float) -> tuple[float, float]:
    """2 ** −magnitude, as a numerator and a denominator between 0.8 and 1.2.

    A caller that multiplies many of them up needs only one division.
    """
    magnitude = magnitude if magnitude < FARTHEST else FARTHEST
    rounded = _ROUNDER - magnitude
    r = (_ROUNDER - rounded) - magnitude
    square = r * r
    even, odd = (_P4 * square + _P2) * square + 1.0, (_P5 * square + _P3) * square + _P1
    power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    return float(power * (even + r * odd)), even - r * odd


@inlined_in_order
def exp_negative(magnitude: float) -> float:
    """exp(−magnitude), or zero where that is below 2 ** −1000."""
    numerator, denominator = exp2_fraction(LOG2_E * magnitude)
    return numerator / denominator if LOG2_E * magnitude < FARTHEST else 0.0


@compiled
def exponentials(rows: Floats) -> Floats:
    """`np.exp` of a matrix, in a quarter of the time. Past 2 ** ±1000 it is infinite or zero."""
    result = np.empty(rows.shape)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            power = LOG2_E * rows[row, column]
            low, high = exp2_fraction(abs(power))
            low = low if abs(power) < FARTHEST else 0.0 if abs(power) > 0 else np.nan
            result[row, column] = (high if power > 0 else low) / (low if power > 0 else high)
    return result


@inlined_in_order
def log_positive(value: float) -> float:
    """The logarithm of a finite number above 1e-307."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)  # Between √½ and √2.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = s * s, 0.0
    for odd in range(19, 0, -2):  # log mantissa = 2 artanh s
        series = series * square + 2.0 / odd
    whole = np.int64(_ROUNDER_BITS + exponent).view(np.float64) - _ROUNDER
    return float(whole * _LOG_2 + s * series)
