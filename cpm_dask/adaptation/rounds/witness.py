"""Chains from q's own points, as a witness against importance sampling.

A q with light tails hides its own failure: its weights look tame, for it never draws where they are
large. Chains do go there. Their n points stand for the posterior, so one of weight w, over the mean
weight, stands for a mass of 1 / n, to which q gives a chance of 1 / (n w). A divergence stands
for as much: the chains move in q's coordinates, so q does not fit the place that they cannot enter.
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted, particles_at
from cpm_dask.adaptation.rounds import warm_up
from cpm_dask.budget import Budget
from cpm_dask.density.log_density import LIKELIHOOD, VALUES, LogDensity
from cpm_dask.target import POTENTIAL, Particles

_TRANSITIONS, _MOST_CHAINS = 24, 1024
#: A region counts as missed if the whole run would draw from it fewer times than this.
_FEWEST_VISITS = 3.0
#: Mass that is missed lies about so many sds out, and moves a mean by that times its share.
_TAIL_DISTANCE = 3.0


def call_witness(
    rng: Generator, density: LogDensity, fitted: Fitted, start: Particles, modes: int,
    budget: Budget,
) -> warm_up.WarmUp:  # fmt: skip
    """Run chains from these equally weighted particles."""
    budget.report("checking the reference's tails")
    calls = budget.affordable(0.05 if budget.is_timed or budget.has_few_calls else 0.01)
    count = calls // (_TRANSITIONS * (8 if density.has_cheap_gradient else 1))
    count = int(np.clip(count, 8, min(_MOST_CHAINS, 2**17 // density.width + 8)))
    chains = warm_up.begin(rng, density, fitted, start, count, modes)
    return warm_up.advance(rng, density, chains, _TRANSITIONS, budget)


def reaches_further(
    density: LogDensity, fitted: Fitted, chains: warm_up.WarmUp, log_mean: float, budget: Budget
) -> bool:
    """Whether the chains found enough mass that q lacks to move a mean by its standard error."""
    found = chains.particles
    potentials = particles_at(density, fitted, found[:, VALUES], found[:, LIKELIHOOD])[:, POTENTIAL]
    weights = np.exp(np.sort(potentials) - log_mean)[::-1]
    draws = budget.run_draws
    missed = float((draws * np.cumsum(1 / weights) / len(weights) < _FEWEST_VISITS).mean())
    missed += chains.divergences
    return _TAIL_DISTANCE * missed * math.sqrt(fitted.efficiency * draws) > 1
