"""Fitting the reference, one round at a time.

1. Explore from the prior, for modes and a first q.
2. Weigh q by its own draws.
3. While that pays, fit q again and go back to 2: to the weighted draws if a fair share of them
   count, and otherwise to the next window of a warm-up. Where calls are costly, these rounds run on
   a surrogate, and real calls only improve that and test the outcome.
4. If the weights are tame, patch q's tails, and call chains as a witness against them.

The run then samples by importance, or hands the warm-up on to `long_runs`.
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted, draw_reference
from cpm_dask.adaptation.rounds import exploration
from cpm_dask.adaptation.rounds.assessment import assess, finds_a_needle
from cpm_dask.adaptation.rounds.final_checks import add_patch, finish
from cpm_dask.adaptation.rounds.refit import refit
from cpm_dask.adaptation.rounds.state import MOST_VALUES, Rounds
from cpm_dask.adaptation.rounds.surrogate import SURROGATE_CALLS, fit_near_the_top, latest
from cpm_dask.budget import Budget, accounting
from cpm_dask.density.chart import charted
from cpm_dask.density.log_density import VALUES, Evaluations, LogDensity
from cpm_dask.numerics.log_weights import normalise, resample, weigh
from cpm_dask.reference.mixture import Reference
from cpm_dask.target import POTENTIAL, Particles, ReferenceFit
from cpm_dask.thresholds import THRESHOLDS

_FIRST_DRAWS = 4096


def improve_reference(
    rng: Generator, paths: exploration.Paths, density: LogDensity, state: Rounds | None,
    budget: Budget,
) -> ReferenceFit:  # fmt: skip
    """One round."""
    with np.errstate(all="ignore"):
        if state is None:
            return _begin(rng, paths, density, budget)
        budget.report("fitting the reference")
        density = charted(density, state.found.chart).recorded_in(state.archive)
        if _advance(rng, density, state, budget):
            return ReferenceFit(state)
        return finish(rng, density, state, budget)


def _begin(
    rng: Generator, paths: exploration.Paths, density: LogDensity, budget: Budget
) -> ReferenceFit:
    archive: Evaluations | None = [] if _surrogate_pays(density, budget) else None
    density = density.recorded_in(archive)
    if density.may_be_improper:  # With no finite mass, the fit would wander for long.
        density.require_proper(rng)
    if isinstance(found := exploration.explore(rng, paths, density, budget), str):
        return ReferenceFit(obstacle=found)
    if density.may_be_improper:
        density.require_proper(
            rng, charted(density, found.chart).values(found.fitted.reference.sample(rng, 256)[0])[0]
        )
    size = max(160, 24 * density.size) if budget.has_few_calls else _FIRST_DRAWS
    size = min(size, max(128, min(budget.affordable(0.04), MOST_VALUES // density.width)))
    archive = archive if len(found.modes) < 2 else None
    return ReferenceFit(Rounds(found, found.fitted, found.fitted, size, archive))


def _surrogate_pays(density: LogDensity, budget: Budget) -> bool:
    """Whether a polynomial could stand for the likelihood, and fitting to it would save time."""
    is_smooth = not len(density.bounds)
    if not (budget.has_few_calls and is_smooth and density.size <= THRESHOLDS.few_dimensions):
        return False
    if not budget.is_timed:
        return True
    seconds = budget.seconds(1.0)
    # A fit takes about a quarter of a second for each dimension.
    return (
        seconds > 0.25 * density.size
        and budget.affordable(1.0) < THRESHOLDS.surrogate_rate * seconds
    )


def _advance(rng: Generator, density: LogDensity, state: Rounds, budget: Budget) -> bool:
    """Test and refit the reference; or, once that is over, patch it. Returns whether to go on."""
    if state.posterior_draws is not None:
        return add_patch(rng, density, state, budget)
    draws = draw_reference(rng, density, state.fitted, state.size)
    goes_on = assess(rng, density, state, draws, budget) and (
        _refit_on_surrogate(rng, density, state, draws, budget)
        or refit(rng, density, state, draws, budget)
    )
    weights, effective = weigh(draws[:, POTENTIAL])
    state.log_mean = normalise(draws[:, POTENTIAL])[1] - math.log(len(draws))
    moved = state.chains.particles if state.chains else state.found.population
    if effective < THRESHOLDS.fair * len(draws) and moved is not None:
        draws = moved
    elif effective:
        draws = draws[resample(rng, weights, min(2048, 2 * MOST_VALUES // density.width))]
    if effective or moved is not None:
        budget.offer(lambda: density.statistics(rng.spawn(1)[0].permutation(draws)[:512, VALUES]))
    if goes_on or finds_a_needle(rng, density, state, budget):
        return True
    state.posterior_draws, state.draws, state.defensive = draws, [], None
    is_patched = state.surrogate_error is not None and state.best is state.fitted
    return not is_patched


def _refit_on_surrogate(
    rng: Generator, density: LogDensity, state: Rounds, draws: Particles, budget: Budget
) -> bool:
    """Run these same rounds on a surrogate. Returns False if there is no good one."""
    state.surrogate_error, fitted = None, state.fitted
    if state.archive is None or not state.efficiencies:
        return False
    calls = budget.calls
    main = Reference(np.ones(1), (fitted.reference.main,))
    defensive, state.defensive = state.defensive or main.widened(1.5, everywhere=True), None
    draw_reference(rng, density, fitted, state.size // 2, defensive)
    fresh = len(draws) + budget.calls - calls
    surrogate = fit_near_the_top(density, *latest(state.archive), fresh)
    state.size = max(state.size, min(3 * state.size // 2, budget.affordable(0.1)))
    if surrogate is None or surrogate.polynomial.error > THRESHOLDS.hopeless_spread:
        return False
    start = Fitted(fitted.reference, fitted.floor, fitted.example)
    found = state.found._replace(tempered=())
    inner = Rounds(found, start, start, _FIRST_DRAWS, is_on_surrogate=True)
    cheap, limit = surrogate.in_place_of(density), budget.used + 0.5
    with accounting(allowance := Budget.local(SURROGATE_CALLS)):
        while _advance(rng, cheap, inner, allowance) and budget.used < limit:
            pass
    if inner.best.efficiency < max(THRESHOLDS.poor, 0.5 * fitted.efficiency):
        return False
    state.fitted, state.defensive = inner.best, inner.defensive
    state.surrogate_error, state.draws, state.chains = surrogate.polynomial.error, [], None
    return True
