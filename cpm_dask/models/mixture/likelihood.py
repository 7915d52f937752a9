"""The mixture's log-likelihood, compiled, for a block of particles side by side.

Each datum's density is factored as its nearest component's times a sum of ratios between 1 and K.
The ratios are multiplied up, so a particle costs one logarithm. Every innermost loop runs over the
particles (the *slots*), which fills a processor's vectors however few the data. Data and means are
in units of the components' sd.
"""

import numpy as np

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled, inlined_in_order
from cpm_dask.numerics.exp_log import LOG2_E, exp2_fraction, log_positive

#: The most particles in a block.
SLOTS = 128
MOST_COMPONENTS = 64
#: Data whose ratios are multiplied before a logarithm is taken: K ** _CHUNK must not overflow.
_CHUNK = 160
# The rows of the working array. They are one array so that the compiler sees that none overlap.
_TOTAL, _SQUARES, _ABOVE, _BELOW, _MIDDLE, _HALF, _NEAREST, _RATIOS = range(8)


@inlined_in_order
def _many_components(data: Floats, means: Floats, count: int, work: Floats) -> None:
    for datum in data:
        for slot in range(count):
            work[_NEAREST, slot], work[_RATIOS, slot] = np.inf, 0.0
        for j in range(len(means)):
            for slot in range(count):
                work[_NEAREST, slot] = min(work[_NEAREST, slot], (datum - means[j, slot]) ** 2)
        for j in range(len(means)):
            for slot in range(count):
                excess = (datum - means[j, slot]) ** 2 - work[_NEAREST, slot]
                numerator, denominator = exp2_fraction(excess * (LOG2_E / 2))
                work[_RATIOS, slot] += numerator / denominator
        for slot in range(count):
            work[_SQUARES, slot] += work[_NEAREST, slot]
            work[_ABOVE, slot] *= work[_RATIOS, slot]


@inlined_in_order
def _terms_for_two(datum: float, middle: float, half: float) -> tuple[float, float, float]:
    """The squared distance to the nearer mean, and the sum of the ratios as a fraction."""
    distance = abs(datum - middle)
    numerator, denominator = exp2_fraction(2 * LOG2_E * half * distance)
    return (distance - half) * (distance - half), denominator + numerator, denominator


@inlined_in_order
def _two_components(data: Floats, means: Floats, count: int, work: Floats) -> None:
    for slot in range(count):
        work[_MIDDLE, slot] = (means[0, slot] + means[1, slot]) / 2
        work[_HALF, slot] = abs(means[0, slot] - means[1, slot]) / 2
    padded = (count + 7) // 8 * 8  # Idle slots cost less than a last, partly filled vector.
    for slot in range(count, padded):
        work[_MIDDLE, slot] = work[_HALF, slot] = 0.0
    for start in range(0, len(data) - 3, 4):  # Four at a time keep the sums in registers.
        four = (data[start], data[start + 1], data[start + 2], data[start + 3])
        for slot in range(padded):
            middle, half = work[_MIDDLE, slot], work[_HALF, slot]
            a, b = _terms_for_two(four[0], middle, half), _terms_for_two(four[1], middle, half)
            c, d = _terms_for_two(four[2], middle, half), _terms_for_two(four[3], middle, half)
            work[_SQUARES, slot] = work[_SQUARES, slot] + a[0] + b[0] + c[0] + d[0]
            work[_ABOVE, slot] *= a[1] * b[1] * c[1] * d[1]
            work[_BELOW, slot] *= a[2] * b[2] * c[2] * d[2]
    if len(data) % 4:
        _many_components(data[len(data) // 4 * 4 :], means, count, work)


@compiled
def log_sums(data: Floats, means: Floats, count: int) -> Floats:
    """Σ_i log Σ_j exp(−(y_i − x_j)² / 2), for the first `count` columns of means."""
    work = np.empty((8, SLOTS))
    padded = (count + 7) // 8 * 8
    for slot in range(padded):
        work[_TOTAL, slot] = 0.0
    for start in range(0, len(data), _CHUNK):
        for slot in range(padded):
            work[_SQUARES, slot], work[_ABOVE, slot], work[_BELOW, slot] = 0.0, 1.0, 1.0
        if len(means) == 2:
            _two_components(data[start : start + _CHUNK], means, count, work)
        else:
            _many_components(data[start : start + _CHUNK], means, count, work)
        for slot in range(padded):
            ratios = work[_ABOVE, slot] / work[_BELOW, slot]
            work[_TOTAL, slot] += log_positive(ratios) - work[_SQUARES, slot] / 2
    totals: Floats = work[_TOTAL]
    return totals
