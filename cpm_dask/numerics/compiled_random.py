"""Streams of random numbers for compiled code, seeded from the caller's generator.

The graph's moves use a count of random numbers that depends on the state. With a stream of its
own, a particle cannot shift the numbers of the next one, so two coupled populations stay in step
row by row. A stream is also compiled into its caller, and so is quicker than NumPy's generator.
It is xoshiro256++ (Blackman and Vigna).
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled, inlined

Stream = NDArray[np.uint64]

_LAYERS = 256
#: Where the tail starts if that many layers of equal area are to cover exp(−x²/2).
_TAIL = 3.6541528853610088


def _layer_widths() -> Floats:
    """The ziggurat of Marsaglia and Tsang, from its base to its tip."""
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)


def new_streams(rng: Generator, count: int) -> NDArray[np.uint64]:
    """Independent streams, one a row. Compiled code takes one faster than it takes `rng`."""
    return np.asarray(rng.bit_generator.random_raw((count, 4)))


def streams_of(rows: Floats) -> NDArray[np.uint64]:
    """A stream for each row, which the row's own bits decide."""
    return _hashed(np.ascontiguousarray(rows).view(np.uint64))


@compiled
def _hashed(rows: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """By the mixing function of SplitMix64."""
    streams = np.empty((len(rows), 4), np.uint64)
    for row in range(len(rows)):
        state = np.uint64(0)
        for column in range(rows.shape[1] + 4):
            state += np.uint64(0x9E3779B97F4A7C15)
            if column < rows.shape[1]:
                state ^= rows[row, column]
            state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            state ^= state >> np.uint64(31)
            streams[row, column % 4] = state
    return streams


@compiled
def new_stream(rng: Generator) -> Stream:
    """One stream, for compiled code."""
    stream = np.empty(4, np.uint64)
    for word in range(4):
        stream[word] = np.uint64(rng.random() * 2.0**53)
    for _ in range(8):  # These spread each word's 53 random bits over all 64.
        _bits(stream)
    return stream


@compiled
def _bits(stream: Stream) -> np.int64:
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    total = a + d
    c ^= a
    d ^= b
    stream[0] = a ^ d
    stream[1] = b ^ c
    stream[2] = c ^ (b << 17)
    stream[3] = (d << 45) | (d >> 19)
    return np.int64(np.uint64((total << 23) | (total >> 41)) + a)


@compiled
def uniform(stream: Stream) -> float:
    """Uniform between 0 and 1, and never either."""
    return float(_bits(stream) >> 12) * 2.0**-52 + (0.5 + 2.0**-53)


@inlined
def normal(stream: Stream) -> float:
    """Standard normal."""
    while True:
        bits = _bits(stream)
        layer = bits & (_LAYERS - 1)
        # The half keeps x from zero, which in a precision matrix would mean "no edge".
        x = (float(bits >> 11) + 0.5) * float(_WIDTHS[layer]) * 2.0**-52
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            while True:
                excess = -math.log(uniform(stream)) / _TAIL
                if -2 * math.log(uniform(stream)) > excess * excess:
                    return math.copysign(_TAIL + excess, x)
        height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * x * x):
            return x


@inlined
def chi_square(stream: Stream, degrees: float) -> float:
    """χ² with at least 2 degrees of freedom (Marsaglia and Tsang)."""
    shape = 0.5 * degrees - 1 / 3
    spread = 1 / math.sqrt(9 * shape)
    while True:
        x = normal(stream)
        cube = (1 + spread * x) ** 3
        u = uniform(stream)
        if cube > 0 and (
            u < 1 - 0.0331 * x**4 or math.log(u) < 0.5 * x * x + shape * (1 - cube + math.log(cube))
        ):
            return 2 * shape * cube


@compiled
def normals(stream: Stream, rows: int, columns: int) -> Floats:
    """A matrix of standard normals."""
    values = np.empty(rows * columns)
    for place in range(len(values)):
        values[place] = normal(stream)
    return values.reshape(rows, columns)
