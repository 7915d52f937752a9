"""The default moves' own arithmetic, compiled, so that a run's time goes to the user's functions.

NumPy is slow on matrices with many rows and few columns, which is what populations are.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiled_random import Stream, chi_square, normal, uniform
from cpm_dask.numerics.compiler import compiled, compiled_fast, inlined
from cpm_dask.numerics.exp_log import exp_negative, log_positive
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Particles

Mask = NDArray[np.bool_]
#: The column of a user's particles between the log-likelihood and the parameters.
LOG_PRIOR = 1

#: The arms, in order: one slide, four random walks, four autoregressive steps, and an independent
#: draw. A slide's size multiplies the spread of the coordinate that it moves, a walk's multiplies
#: 2.38 / √d, and the others' is their share of fresh noise.
ARM_SIZES = np.array([2.0, 1.0, 0.35, 0.1, 0.02, 0.15, 0.35, 0.6, 0.85, 1.0])
SLIDE, _LAST_WALK, _INDEPENDENT = 0, 4, 9


@compiled
def copy_rows(source: Floats, destination: Floats, rows: Mask) -> None:
    """Copy the chosen rows."""
    for row in range(len(rows)):
        if rows[row]:
            for column in range(source.shape[1]):
                destination[row, column] = source[row, column]


@compiled
def accept(
    particles: Particles,
    x: Floats,
    rows: Integers,
    log_priors: Floats,
    log_likelihoods: Floats,
    thresholds: Floats,
    temperature: float,
) -> Mask:
    """`Posterior.offer`'s choice. The two densities are those of the given rows of x alone."""
    accepted = np.zeros(len(particles), np.bool_)
    for place, row in enumerate(rows):
        rise = temperature * (log_likelihoods[place] - particles[row, LOG_LIKELIHOOD])
        if thresholds[row] < rise + (log_priors[place] - particles[row, LOG_PRIOR]):
            accepted[row] = True
            particles[row, LOG_LIKELIHOOD] = log_likelihoods[place]
            particles[row, LOG_PRIOR] = log_priors[place]
            for column in range(x.shape[1]):
                particles[row, LOG_PRIOR + 1 + column] = x[row, column]
    return accepted


@inlined
def _pick(odds: Floats, point: float) -> int:
    """The index at which the running sum of the odds passes `point`."""
    index, total = 0, 0.0
    for place in range(len(odds) - 1):  # No early exit, which the processor could not predict.
        total += odds[place]
        index += point >= total
    return index


@compiled
def _log_mixture(
    distances: Floats, offsets: Floats, degrees: float, size: int
) -> tuple[Floats, Floats]:
    """Each point's log density, up to a constant; and a row of each component's part in it."""
    count, components = distances.shape
    shares, top, totals = np.empty((components, count)), np.empty(count), np.empty(count)
    for row in range(count):
        top[row], totals[row] = -np.inf, 0.0
    for number in range(components):
        for row in range(count):
            shares[number, row] = degrees + distances[row, number]
        for row in range(count):
            spread = shares[number, row]
            log_spread = log_positive(spread) if spread < np.inf else spread
            shares[number, row] = share = offsets[number] - (degrees + size) / 2 * log_spread
            top[row] = share if share > top[row] else top[row]
    for number in range(components):
        for row in range(count):
            shares[number, row] = exp_negative(top[row] - shares[number, row])
            totals[row] += shares[number, row]
    for number in range(components):
        for row in range(count):
            shares[number, row] /= totals[row]
    for row in range(count):
        top[row] += log_positive(totals[row])
    return top, shares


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
    stream: Stream,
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
    noise = np.empty(size)
    log_densities, shares = _log_mixture(distances, offsets, degrees, size)
    for row in range(count):
        thresholds[row] = uniform(stream)
    for row in range(count):
        thresholds[row] = log_positive(thresholds[row])
    for row in range(count):
        arms[row] = arm = _pick(chances, uniform(stream))
        scale, keep = ARM_SIZES[arm], 1.0
        number = 0
        # An autoregressive step keeps to a component that could have given the particle.
        if len(weights) > 1 and _LAST_WALK < arm < _INDEPENDENT:
            number = _pick(shares[:, row], uniform(stream))
        elif len(weights) > 1:
            number = _pick(weights, uniform(stream))
        if arm == SLIDE:
            column, squares = drivers[int(uniform(stream) * len(drivers))], 0.0
            for j in range(size):
                proposals[row, j] = w[row, j]
                squares += factors[number, column, j] ** 2
            stride = math.tan(math.pi * (uniform(stream) - 0.5))
            proposals[row, column] += scale * math.sqrt(squares) * stride
            continue
        if arm <= _LAST_WALK:
            scale *= 2.38 / math.sqrt(size)
        else:  # A t is a normal of random variance; a local step draws that given the particle.
            is_local, keep = arm != _INDEPENDENT, math.sqrt(1 - scale * scale)
            spread = degrees + (distances[row, number] if is_local else 0.0)
            scale *= math.sqrt(spread / chi_square(stream, degrees + size * is_local))
        for j in range(size):
            noise[j] = scale * normal(stream)
        for i in range(size):
            value = 0.0
            for j in range(size):
                value += factors[number, i, j] * noise[j]
            proposals[row, i] = centres[number, i] + keep * (w[row, i] - centres[number, i]) + value
    reached = mahalanobis(proposals, centres, inverses)
    log_reached = _log_mixture(reached, offsets, degrees, size)[0]
    for row in range(count):
        if arms[row] > _LAST_WALK:
            thresholds[row] += log_reached[row] - log_densities[row]
    return proposals, reached, thresholds, arms
