"""Fitting the next reference: to the weighted draws so far, or to the chains of the warm-up."""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted
from cpm_dask.adaptation.rounds import exploration, warm_up
from cpm_dask.adaptation.rounds.state import MOST_VALUES, Rounds
from cpm_dask.budget import Budget
from cpm_dask.density.log_density import VALUES, LogDensity
from cpm_dask.numerics.log_weights import normalise, resample, weigh
from cpm_dask.reference.fitting.component import Sample
from cpm_dask.reference.fitting.mixture import fit_reference
from cpm_dask.target import POTENTIAL, Particles
from cpm_dask.thresholds import THRESHOLDS

#: A refit gives a draw this power of its weight as extra emphasis.
_TILT = 0.6


def refit(
    rng: Generator, density: LogDensity, state: Rounds, draws: Particles, budget: Budget
) -> bool:
    """Fit the next reference. Returns False if there is nothing to fit it to."""
    size, fitted = density.size, state.fitted
    if not state.efficiencies:  # A mode was added, and the next round tests that.
        return True
    weights, effective = weigh(draws[:, POTENTIAL])
    is_small = size <= THRESHOLDS.few_dimensions
    is_fair = fitted.efficiency > (
        THRESHOLDS.fair if state.draws or effective > 1000 else 2 * THRESHOLDS.fair
    )
    # With many dimensions, a few large weights rule a sample until the fit is close.
    if is_fair and (is_small or effective > len(draws) / 2):
        limit = min(MOST_VALUES // draws.shape[1], budget.affordable(0.15))
        state.size = max(state.size, min(2 * state.size, limit))
        if effective > 500:  # Lean towards where the reference is underdispersed, which costs most.
            weights = weigh(
                np.log(weights * np.clip(weights / weights.mean(), 1, THRESHOLDS.tame) ** _TILT)
            )[0]
        rows = weights > 1e-6
        state.draws.append((density.points(draws[rows, VALUES]), weights[rows]))
        points, weights = (np.concatenate(parts) for parts in zip(*state.draws, strict=True))
        if weights.sum() < 16 * size + 80 and state.size > len(draws):
            return True  # Too few to improve on the reference that drew them.
        count = min(math.ceil(1.5 * weights.sum()), MOST_VALUES // points.shape[1])
        points = points[rng.permutation(resample(rng, weights, count))]
        # They are worth less than the weights say, for large ones repeat their points.
        sample = Sample(points, count / 2, density.bounds)
        scores = warm_up.scores_for(density, sample, fitted.reference, fitted.floor, budget)
        sample = sample._replace(scores=scores)
        reference = fit_reference(rng, sample, fitted.reference, may_split=is_small)
    elif (chains := chains_of(rng, density, state, draws, budget)) and not chains.is_done:
        state.chains, reference = warm_up.next_window(
            rng, density, chains, fitted.reference, budget
        )
        points = density.points(rng.permutation(state.chains.particles)[:, VALUES])
    else:
        return False
    if len(modes := state.found.modes) > 1 or len(fitted.reference.components) > 1:
        # A light mode has few points or none, and must not be lost on that account.
        level = normalise(draws[:, POTENTIAL])[1] - math.log(len(draws))
        missed = exploration.missed_modes(reference, level, modes)
        reference = exploration.with_modes(reference, level, missed)
        points = np.vstack([*(mode.point for mode in missed), points])
    state.fitted = Fitted(reference, density.floor(points), fitted.example)
    return True


def chains_of(
    rng: Generator, density: LogDensity, state: Rounds, draws: Particles, budget: Budget
) -> warm_up.WarmUp | None:
    """The warm-up, which is begun if need be; None if there is no point to begin it from."""
    if state.chains is not None:
        return state.chains
    count, start = warm_up.count_chains(density, budget), state.found.population
    if start is None and draws[:, POTENTIAL].max() == -np.inf:
        return None
    start = warm_up.spread_out(rng, draws, count) if start is None else start
    count = count if density.has_cheap_gradient else max(count, len(start))
    return warm_up.begin(rng, density, state.fitted, start, count, len(state.found.modes))
