"""The tempered blocked Gibbs step: η, then ξ, σ² and β as one block. For one chain and for two.

`states` has one population, or two that are coupled row beside row. The whole loop over the steps
is compiled. It hands back control after a bounded amount of work, so that it can be cancelled.
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.models.horseshoe import ridge
from cpm_dask.models.horseshoe.local import update_local
from cpm_dask.models.horseshoe.regression import (
    BETA,
    LEVEL,
    LOG_XI,
    PRIOR_ROWS,
    SIGMA2,
    Regression,
    cache_log_likelihood,
)
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.compiler import compiled, part_of_caller

#: Between two polls for cancellation: some hundredths of a second.
OPERATIONS_PER_POLL = 5 * 10**8
_LOG_XI_STEP = 0.8
_NO_HISTORY = np.empty((0, 0, 0))


def take_steps(
    rng: Generator,
    regression: Regression,
    temperature: float,
    states: Floats,
    steps: int,
    history: Floats = _NO_HISTORY,
) -> None:
    """Move `states` in place. `history` gets each chain's first row after each step."""
    way, done = ridge.quickest_way(regression, states.shape[1]), 0
    cost = states.shape[1] * regression.operations
    while done < steps:
        poll()
        done = _take_steps(
            rng, regression, way, float(temperature), states, history, done, steps, cost
        )


@compiled
def _take_steps(
    rng: Generator, regression: Regression, way: int, temperature: float,
    states: Floats, history: Floats, done: int, steps: int, cost: int,
) -> int:  # fmt: skip
    chains, count, width = states.shape
    work = 0
    while done < steps and work < OPERATIONS_PER_POLL:
        are_together = count == 1 and _are_equal(states[0, 0], states[-1, 0], 0, width)
        moving = states[: 1 if are_together else chains]
        refactored = _step(rng, regression, way, temperature, moving)
        work += len(moving) * cost + refactored * len(regression.triangle) * width**2
        if chains == 2:
            _join(states, are_together)
        for chain in range(len(history)):
            for column in range(width):
                history[chain, done, column] = states[chain, 0, column]
        done += 1
    return done


@part_of_caller
def _step(
    rng: Generator, regression: Regression, way: int, temperature: float, states: Floats
) -> int:
    """Returns the count of QR factors that it took."""
    chains, count, width = states.shape
    p, shape = (width - BETA) // 2, (PRIOR_ROWS + temperature * regression.freedom) / 2
    eta, log_xi = update_local(rng, states), _propose_global(rng, states)
    # Coupled chains share these.
    noise, log_uniforms = np.empty((count, ridge.noise_size(regression, way))), np.empty(count)
    for i in range(count):
        log_uniforms[i], level = -rng.standard_exponential(), rng.standard_normal()
        states[0, i, LEVEL] = states[-1, i, LEVEL] = level
        for j in range(noise.shape[1]):
            noise[i, j] = rng.standard_normal()
    # Given the new η and ξ, σ² ~ IG(shape, scale) and β = mean + σ × deviation.
    scales, deviations, refactored = np.empty((chains, count)), np.empty((chains, count, p)), 0
    for chain in range(chains):
        xi = np.empty((count, 2))
        for i in range(count):
            xi[i, 0], xi[i, 1] = math.exp(log_xi[chain, i, 0]), math.exp(log_xi[chain, i, 1])
        solved = ridge.solve(regression, way, temperature, eta[chain], xi, noise)
        refactored += solved.refactored
        for i in range(count):
            log_ratio = (  # Of the two values of log ξ, with β and σ² integrated out.
                0.5 * (solved.log_determinant[i, 0] - solved.log_determinant[i, 1])
                + shape * math.log(solved.squares[i, 0] / solved.squares[i, 1])
                + 0.5 * (log_xi[chain, i, 1] - log_xi[chain, i, 0])
                + math.log((1 + xi[i, 0]) / (1 + xi[i, 1]))
            )
            choice = int(log_uniforms[i] < log_ratio)
            states[chain, i, LOG_XI] = log_xi[chain, i, choice]
            scales[chain, i] = solved.squares[i, choice] / 2
            for j in range(p):
                states[chain, i, BETA + j] = solved.beta[i, choice, 0, j]
                states[chain, i, BETA + p + j] = eta[chain, i, j]
                deviations[chain, i, j] = solved.beta[i, choice, 1, j]
    sigma2 = _inverse_gammas(rng, shape, scales)
    for chain in range(chains):
        for i in range(count):
            states[chain, i, SIGMA2], sigma = sigma2[chain, i], math.sqrt(sigma2[chain, i])
            for j in range(p):
                states[chain, i, BETA + j] += sigma * deviations[chain, i, j]
        cache_log_likelihood(states[chain], regression)
    return refactored


@part_of_caller
def _are_equal(first: Floats, second: Floats, start: int, stop: int) -> bool:
    """Whether two particles agree in some columns."""
    while start < stop and first[start] == second[start]:
        start += 1
    return start == stop


@part_of_caller
def _join(states: Floats, were_together: bool) -> None:
    """Copy each row that has just met.

    The rest follows from σ², ξ and η, but only a copy is sure to be equal to the last bit.
    """
    _, count, width = states.shape
    for i in range(count):
        first, second = states[0, i], states[1, i]
        if were_together or (
            _are_equal(first, second, SIGMA2, BETA)
            and _are_equal(first, second, (BETA + width) // 2, width)
        ):
            for column in range(width):
                second[column] = first[column]


@part_of_caller
def _propose_global(rng: Generator, states: Floats) -> Floats:
    """Each log ξ and a random-walk proposal. Two are coupled maximally, by reflection."""
    chains, count, _ = states.shape
    log_xi = np.empty((chains, count, 2))
    for i in range(count):
        normal, first, second = rng.standard_normal(), states[0, i, LOG_XI], states[-1, i, LOG_XI]
        log_xi[0, i, 0], log_xi[-1, i, 0] = first, second
        log_xi[0, i, 1] = log_xi[-1, i, 1] = first + _LOG_XI_STEP * normal
        gap = (first - second) / _LOG_XI_STEP
        if chains == 2 and rng.standard_exponential() < gap * (normal + gap / 2):
            log_xi[1, i, 1] = second - _LOG_XI_STEP * normal
    return log_xi


@part_of_caller
def _inverse_gammas(rng: Generator, shape: float, scales: Floats) -> Floats:
    """A draw for each scale. Two chains' are coupled maximally."""
    draws = np.empty(scales.shape)
    for i in range(scales.shape[1]):
        first, second = scales[0, i], scales[-1, i]
        draw = other = first / rng.standard_gamma(shape)
        if len(scales) == 2:
            # At x, the second density over the first is exp(offset − slope / x).
            offset, slope = shape * math.log(second / first), second - first
            if rng.random() > math.exp(offset - slope / draw):
                while True:
                    other = second / rng.standard_gamma(shape)
                    if rng.random() > math.exp(slope / other - offset):
                        break
        draws[0, i], draws[-1, i] = draw, other
    return draws
