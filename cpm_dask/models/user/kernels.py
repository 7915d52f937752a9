"""The default moves' own arithmetic, compiled, so that a run's time goes to the user's functions.

NumPy is slow on matrices with many rows and few columns, which is what populations are.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from cpm_dask.compiler import compiled, compiled_fast, inlined
from cpm_dask.sampling.target import Floats, Integers

Mask = NDArray[np.bool_]

#: The arms, in order: one slide, four random walks, four autoregressive steps, and an independent
#: draw. A slide's size multiplies the spread of the coordinate that it moves, a walk's multiplies
#: 2.38 / √d, and the others' is their share of fresh noise.
ARM_SIZES = np.array([2.0, 1.0, 0.35, 0.1, 0.02, 0.15, 0.35, 0.6, 0.85, 1.0])
SLIDE, _LAST_WALK, _INDEPENDENT = 0, 4, 9


@compiled
def rows_between(values: Floats, low: Floats, high: Floats) -> Mask:
    """Whether each row lies strictly between the bounds."""
    inside = np.empty(len(values), np.bool_)
    for row in range(len(values)):
        is_inside = True
        for column in range(len(low)):
            is_inside &= (values[row, column] > low[column]) & (values[row, column] < high[column])
        inside[row] = is_inside
    return inside


@compiled
def copy_rows(source: Floats, destination: Floats, rows: Mask) -> None:
    """Copy the chosen rows."""
    for row in range(len(rows)):
        if rows[row]:
            for column in range(source.shape[1]):
                destination[row, column] = source[row, column]


@compiled
def to_interval(z: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """`Interval.forward`."""
    x, log_jacobian = np.empty(z.shape), np.zeros(len(z))
    for row in range(len(z)):
        for column in range(len(low)):
            value, least, most = z[row, column], low[column], high[column]
            if least > -np.inf and most < np.inf:
                odds = math.exp(-abs(value))
                gap = (most - least) * odds / (1 + odds)
                x[row, column] = most - gap if value > 0 else least + gap
                log_jacobian[row] -= abs(value) + 2 * math.log(1 + odds)
            elif least > -np.inf:
                x[row, column] = least + math.exp(value)
                log_jacobian[row] += value
            elif most < np.inf:
                x[row, column] = most - math.exp(-value)
                log_jacobian[row] -= value
            else:
                x[row, column] = value
    return x, log_jacobian


@compiled
def from_interval(x: Floats, low: Floats, high: Floats) -> Floats:
    """`Interval.inverse`."""
    z = np.empty(x.shape)
    for row in range(len(x)):
        for column in range(len(low)):
            value, least, most = x[row, column], low[column], high[column]
            if least > -np.inf and most < np.inf:
                value = math.log((value - least) / (most - value))
            elif least > -np.inf:
                value = math.log(value - least)
            elif most < np.inf:
                value = -math.log(most - value)
            z[row, column] = value
    return z


@inlined
def _pick(odds: Floats, point: float) -> int:
    """The index at which the running sum of the odds passes `point`."""
    index = 0
    while index < len(odds) - 1 and point >= odds[index]:
        point -= odds[index]
        index += 1
    return index


@inlined
def _log_mixture(
    distances: Floats, row: int, offsets: Floats, degrees: float, size: int, shares: Floats
) -> float:
    """A point's log density, up to a constant. `shares` receives each component's part in it."""
    top = -np.inf
    for number in range(len(offsets)):
        shares[number] = offsets[number] - (degrees + size) / 2 * math.log(
            degrees + distances[row, number]
        )
        top = max(top, shares[number])
    if len(offsets) == 1:
        shares[0] = 1.0
        return top
    total = 0.0
    for number in range(len(offsets)):
        shares[number] = math.exp(shares[number] - top)
        total += shares[number]
    for number in range(len(offsets)):
        shares[number] /= total
    return top + math.log(total)


@compiled_fast
def mahalanobis(w: Floats, centres: Floats, inverses: Floats) -> Floats:
    """Squared distances: a row for each point, and a column for each component."""
    components, size = centres.shape
    distances, white = np.empty((len(w), components)), np.empty(size)
    for row in range(len(w)):
        for number in range(components):
            for j in range(size):
                white[j] = w[row, j] - centres[number, j]
            total = 0.0
            for i in range(size):
                value = 0.0
                for j in range(size):
                    value += inverses[number, i, j] * white[j]
                total += value * value
            distances[row, number] = total
    return distances


@compiled_fast
def propose(
    rng: Generator,
    w: Floats,
    distances: Floats,
    chances: Floats,
    drivers: Integers,
    weights: Floats,
    centres: Floats,
    factors: Floats,
    inverses: Floats,
    offsets: Floats,
    degrees: float,
) -> tuple[Floats, Floats, Floats, Integers]:
    """A proposal for each row, with its distances, its threshold and its arm.

    The threshold is log U plus the log of the proposal's own ratio: the proposal is accepted if the
    target's log density rises by more. Its matrices act on columns.
    """
    count, size = w.shape
    proposals, thresholds, arms = np.empty(w.shape), np.empty(count), np.empty(count, np.int64)
    noise, shares = np.empty(size), np.empty(len(weights))
    for row in range(count):
        arms[row] = arm = _pick(chances, rng.random())
        thresholds[row] = -rng.standard_exponential()
        scale, keep = ARM_SIZES[arm], 1.0
        if arm > _LAST_WALK:
            thresholds[row] -= _log_mixture(distances, row, offsets, degrees, size, shares)
        number = 0
        # An autoregressive step keeps to a component that could have given the particle.
        if len(weights) > 1 and _LAST_WALK < arm < _INDEPENDENT:
            number = _pick(shares, rng.random())
        elif len(weights) > 1:
            number = _pick(weights, rng.random())
        if arm == SLIDE:
            column, squares = drivers[int(rng.random() * len(drivers))], 0.0
            for j in range(size):
                proposals[row, j] = w[row, j]
                squares += factors[number, column, j] ** 2
            stride = math.tan(math.pi * (rng.random() - 0.5))
            proposals[row, column] += scale * math.sqrt(squares) * stride
            continue
        if arm <= _LAST_WALK:
            scale *= 2.38 / math.sqrt(size)
        else:  # A t is a normal of random variance; a local step draws that given the particle.
            is_local, keep = arm != _INDEPENDENT, math.sqrt(1 - scale * scale)
            spread = degrees + (distances[row, number] if is_local else 0.0)
            scale *= math.sqrt(spread / (2 * rng.standard_gamma((degrees + size * is_local) / 2)))
        for j in range(size):
            noise[j] = scale * rng.standard_normal()
        for i in range(size):
            value = 0.0
            for j in range(size):
                value += factors[number, i, j] * noise[j]
            proposals[row, i] = centres[number, i] + keep * (w[row, i] - centres[number, i]) + value
    reached = mahalanobis(proposals, centres, inverses)
    for row in range(count):
        if arms[row] > _LAST_WALK:
            thresholds[row] += _log_mixture(reached, row, offsets, degrees, size, shares)
    return proposals, reached, thresholds, arms
