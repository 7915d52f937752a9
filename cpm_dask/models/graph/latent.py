"""Moves of one latent column z of the copula, which must keep the order of its observed cells.

Given all else, the cells are independent N(h_i / P, 1 / P) within that order. A Gibbs pass moves a
cell only as far as its neighbours in rank allow, about 1 / n. So two further moves change the whole
column: its location, and its shape.
"""

import math

import numpy as np

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import Stream, normal, uniform
from cpm_dask.numerics.compiler import compiled, compiled_fast


@compiled
def truncated_normal(stream: Stream, low: float, high: float) -> float:
    """N(0, 1) between two bounds, by rejection from a normal, uniform or exponential law."""
    sign = 1.0
    if low + high < 0:
        sign, low, high = -1.0, -high, -low
    nearest = max(low, 0.0)
    rate = (nearest + math.sqrt(nearest**2 + 4)) / 2
    while True:
        if (high - low) * rate < 1.5:
            x = low + (high - low) * uniform(stream)
            log_chance = (nearest**2 - x * x) / 2
        elif low < 0.3:
            x = normal(stream) if low < 0 else abs(normal(stream))
            if low < x < high:
                return sign * x
            continue
        else:
            x = low - math.log(uniform(stream)) / rate
            log_chance = -((x - rate) ** 2) / 2 if x < high else -math.inf
        u = uniform(stream)
        if u < 1 + log_chance or u < math.exp(log_chance):
            return sign * x


@compiled
def redraw_cells(stream: Stream, z: Floats, link: Floats, precision: float, ends: Integers) -> None:
    """Draw each cell given the others. They are listed by level, which `ends` divides."""
    spread, start, low = 1 / math.sqrt(precision), 0, -math.inf
    for level in range(len(ends)):
        high, top = math.inf, -math.inf
        for cell in range(ends[level], ends[min(level + 1, len(ends) - 1)]):
            high = min(high, z[cell])
        for cell in range(start, ends[level]):
            mean = link[cell] / precision
            x = truncated_normal(stream, (low - mean) / spread, (high - mean) / spread)
            z[cell] = min(max(mean + spread * x, low), high)  # Only rounding could pass a bound.
            top = max(top, z[cell])
        start, low = ends[level], top
    for cell in range(start, len(z)):  # The missing cells have no bounds.
        z[cell] = link[cell] / precision + spread * normal(stream)


@compiled_fast
def redraw_location(stream: Stream, z: Floats, link: Floats, precision: float) -> None:
    """Add one amount to all these cells, drawn from its conditional law."""
    total = 0.0
    for cell in range(len(z)):
        total += link[cell] - precision * z[cell]
    weight = precision * len(z)
    shift = total / weight + normal(stream) / math.sqrt(weight)
    for cell in range(len(z)):
        z[cell] += shift


@compiled_fast
def try_new_shape(stream: Stream, z: Floats, link: Floats) -> None:
    """Propose a fresh normal sample, with the order, mean and variance of these cells.

    That is uniform on a sphere on which Σ z² is constant, so the ratio is exp(Σ h_i Δz_i).
    """
    count = len(z)
    fresh = np.empty(count)
    for cell in range(count):
        fresh[cell] = normal(stream)
    (mean, spread), (fresh_mean, fresh_spread) = _mean_and_spread(z), _mean_and_spread(fresh)
    cells, sources = order_of(z), order_of(fresh)
    proposal, log_ratio = np.empty(count), 0.0
    for rank in range(count):
        cell = cells[rank]
        proposal[cell] = mean + spread / fresh_spread * (fresh[sources[rank]] - fresh_mean)
        log_ratio += link[cell] * (proposal[cell] - z[cell])
    if math.log(uniform(stream)) < log_ratio:
        for cell in range(count):
            z[cell] = proposal[cell]


@compiled
def order_of(values: Floats) -> Integers:
    """`np.argsort` by buckets of equal width, which for a normal sample is several times faster."""
    count, low, high = len(values), math.inf, -math.inf
    for value in values:
        low, high = min(low, value), max(high, value)
    scale = (4 * count - 1) / (high - low) if high > low else 0.0
    starts, order = np.zeros(4 * count + 1, np.int64), np.empty(count, np.int64)
    for value in values:
        starts[int((value - low) * scale) + 1] += 1
    for bucket in range(4 * count):
        starts[bucket + 1] += starts[bucket]
    for cell in range(count):
        bucket = int((values[cell] - low) * scale)
        order[starts[bucket]] = cell
        starts[bucket] += 1
    for rank in range(1, count):  # Insertion sort finishes each bucket.
        cell, place = order[rank], rank
        while place and values[order[place - 1]] > values[cell]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = cell
    return order


@compiled_fast
def _mean_and_spread(values: Floats) -> tuple[float, float]:
    mean, squares = 0.0, 0.0
    for value in values:
        mean += value / len(values)
    for value in values:
        squares += (value - mean) ** 2
    return mean, math.sqrt(squares)
