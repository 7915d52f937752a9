"""The slice step for the local precisions η_j, for one chain and for two.

Given the rest, η_j has a density in proportion to exp(−m_j η) / (1 + η), where m_j = ξβ_j²/(2σ²).
A slice under the second factor leaves an exponential law of rate m, cut off at a bound T: P(m, T).
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.models.horseshoe.regression import BETA, LOG_XI, SIGMA2
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.compiler import compiled, part_of_caller

#: The two-scale coupling tries to meet once the chance that all η_j do is at least this.
_CLOSE = 0.5


@part_of_caller
def update_local(rng: Generator, states: Floats) -> Floats:
    """New η for one population, or for two under the two-scale coupling.

    That coupling draws the chains close with common numbers, and then they try to meet.
    """
    chains, count, width = states.shape
    p = (width - BETA) // 2
    rates, eta = np.empty((chains, count, p)), np.empty((chains, count, p))
    for chain in range(chains):
        for i in range(count):
            factor = 0.5 * math.exp(states[chain, i, LOG_XI]) / states[chain, i, SIGMA2]
            for j in range(p):
                rates[chain, i, j] = factor * states[chain, i, BETA + j] ** 2
                eta[chain, i, j] = states[chain, i, BETA + p + j]
    if chains == 2:
        _couple(rng, rates, eta)
        return eta
    for i in range(count):
        for j in range(p):
            bound = _bound(eta[0, i, j], rng.random())
            eta[0, i, j] = _draw(rates[0, i, j], bound, rng.standard_exponential())
    return eta


@compiled
def _bound(eta: float, uniform: float) -> float:
    """T = (1 + η)/U − 1, written for U = 1 − uniform so that a tiny η is not rounded away."""
    return (eta + uniform) / (1.0 - uniform)


@compiled
def _quantile(rate: float, bound: float, share: float) -> float:
    """The inverse of the distribution function of P(m, T), for a share in (0, 1]."""
    if rate * bound < 1e-17:  # The density is flat to the last bit.
        return bound * share
    return min(bound, -math.log1p(share * math.expm1(-rate * bound)) / rate)


@compiled
def _mass(rate: float, bound: float) -> float:
    """The integral of exp(−mη) from 0 to the bound."""
    return bound if rate * bound < 1e-17 else -math.expm1(-rate * bound) / rate


@compiled
def _density(eta: float, rate: float, bound: float) -> float:
    return math.exp(-rate * eta) / _mass(rate, bound) if eta <= bound else 0.0


@compiled
def _draw(rate: float, bound: float, exponential: float) -> float:
    """A draw from P(m, T)."""
    # An exponential has no memory, so its remainder after division by mT is one cut off there.
    # That needs no logarithm, but keeps too few digits if mT is small.
    width = rate * bound
    remainder = exponential - width * float(np.floor(exponential / width))
    if width > 1e-4 and remainder > 0.0:
        return remainder / rate
    return _quantile(rate, bound, math.exp(-exponential))


@compiled
def _overlap(rate: float, bound: float, other_rate: float, other_bound: float) -> float:
    """The integral of the lesser of two densities: the chance that a maximal coupling meets."""
    if rate > other_rate:
        rate, bound, other_rate, other_bound = other_rate, other_bound, rate, bound
    flatter, steeper = _mass(rate, bound), _mass(other_rate, other_bound)
    both = min(bound, other_bound)
    if rate == other_rate:
        return _mass(rate, both) / max(flatter, steeper)
    crossing = min(max(math.log(flatter / steeper) / (other_rate - rate), 0.0), both)
    beyond = _mass(other_rate, both) - _mass(other_rate, crossing)
    return _mass(rate, crossing) / flatter + beyond / steeper


@compiled
def _couple(rng: Generator, rates: Floats, both: Floats) -> None:
    for particle in range(both.shape[1]):
        # The choice of coupling uses throwaway uniforms, so it cannot bend either chain's law.
        chance = 1.0
        for j in range(both.shape[2]):
            uniform = rng.random()
            chance *= _overlap(
                rates[0, particle, j], _bound(both[0, particle, j], uniform),
                rates[1, particle, j], _bound(both[1, particle, j], uniform),
            )  # fmt: skip
            if chance < _CLOSE:
                break
        for j in range(both.shape[2]):
            uniform, share = rng.random(), 1.0 - rng.random()
            rate, bound = rates[0, particle, j], _bound(both[0, particle, j], uniform)
            other_rate, other_bound = rates[1, particle, j], _bound(both[1, particle, j], uniform)
            eta = other = _quantile(rate, bound, share)
            if chance < _CLOSE:
                other = _quantile(other_rate, other_bound, share)
            elif rng.random() * _density(eta, rate, bound) > _density(eta, other_rate, other_bound):
                while True:
                    other = _quantile(other_rate, other_bound, 1.0 - rng.random())
                    height = rng.random() * _density(other, other_rate, other_bound)
                    if height > _density(other, rate, bound):
                        break
            both[0, particle, j], both[1, particle, j] = eta, other
