"""Judging a reference by the weights of its own draws, and whether to seek a better one."""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted, draw_reference
from cpm_dask.adaptation.modes.climber import Climber
from cpm_dask.adaptation.modes.latents import Latents
from cpm_dask.adaptation.rounds import exploration
from cpm_dask.adaptation.rounds.state import Rounds
from cpm_dask.budget import Budget
from cpm_dask.density.log_density import VALUES, LogDensity
from cpm_dask.moves.grouping import choose_groups
from cpm_dask.numerics.log_weights import weigh
from cpm_dask.target import POTENTIAL, Particles
from cpm_dask.thresholds import THRESHOLDS

#: The rounds end once this many in a row have not raised the effective share by a tenth.
_PATIENCE = 3
#: While calls are cheap and some weights are not tame, the draws double up to this many times.
_DOUBLINGS = 3
_MOST_ROUNDS = 40
_BLOCK, _CLIMBS = 2**14, 12


def assess(
    rng: Generator, density: LogDensity, state: Rounds, draws: Particles, budget: Budget
) -> bool:
    """Record how the reference did. Returns whether to try for a better one."""
    weights, effective = weigh(draws[:, POTENTIAL])
    # One outlier must not decide between two references, for a larger round sees more of them.
    capped = np.minimum(weights, max(THRESHOLDS.tame * weights.mean(), np.sort(weights)[-4]))
    efficiency, earlier = weigh(np.log(capped))[1] / len(draws), state.best.efficiency
    efficiency *= float(capped.sum()) / max(effective, 1e-300)
    promised, state.fitted = state.fitted.efficiency, state.fitted._replace(efficiency=efficiency)
    history = state.efficiencies = [*state.efficiencies, efficiency]
    # An early reference is too narrow, which flatters it. So a later one need not quite match it.
    if efficiency > (0.75 - 8 / math.sqrt(len(draws))) * earlier or earlier < THRESHOLDS.fair:
        state.best = state.fitted
    has_outlier = earlier > THRESHOLDS.fair and weights.max() > max(
        0.1 * effective, 100 * weights.mean()
    )
    level = float(np.median(draws[:, POTENTIAL]))
    if has_outlier and _add_modes(rng, density, state, draws[[weights.argmax()]], level, budget):
        return True
    if len(history) == 1 and len(state.fitted.reference.components) > 1:
        return True  # The first refit drops needless components.
    if (error := state.surrogate_error) is not None:
        is_exact = math.exp(-(error**2)) > THRESHOLDS.as_good_as_normal
        if is_exact and efficiency < promised / 3:
            # Its errors do not show what it misses, such as a region of zero density.
            state.archive = state.surrogate_error = None
        elif state.best is state.fitted and (is_exact or efficiency > THRESHOLDS.good):
            return False  # Further calls would teach little.
    if state.archive is not None and len(history) == 1:
        # So few draws do not show the tails, which a surrogate can.
        return efficiency < THRESHOLDS.as_good_as_normal
    is_tame = weights.max() < THRESHOLDS.tame * weights.mean()
    return _pays(state, budget, is_tame=is_tame or budget.has_few_calls)


def _pays(state: Rounds, budget: Budget, *, is_tame: bool) -> bool:
    history, best = state.efficiencies, state.best.efficiency
    limit = 0.6 if best > THRESHOLDS.good else THRESHOLDS.warm_up_share
    if budget.used > limit * (1 + (budget.has_few_calls and not budget.is_timed)):
        return False
    if len(history) > _MOST_ROUNDS or (state.chains and state.chains.is_done and not state.draws):
        return bool(best > THRESHOLDS.good and len(history) <= _MOST_ROUNDS)
    if history[-1] > THRESHOLDS.good:
        return not is_tame and len(state.draws) < _DOUBLINGS
    # The first reference was not fitted to any draws, and poor weights say little.
    patience = _PATIENCE if best > THRESHOLDS.fair and not budget.has_few_calls else 3 * _PATIENCE
    return max(history[-patience:]) >= 1.1 * max(history[1:-patience], default=0.0)


def finds_a_needle(rng: Generator, density: LogDensity, state: Rounds, budget: Budget) -> bool:
    """Scan a reference that fits, and climb from its heaviest draws.

    A narrow mode inside a wide one is far likelier to be met there than among the prior's draws.
    """
    is_small = density.size + len(density.bounds) <= THRESHOLDS.few_dimensions
    if budget.has_few_calls or not is_small or state.best.efficiency < THRESHOLDS.fair:
        return False
    heaviest, limit = np.empty((0, VALUES.start + density.width)), min(budget.used + 0.5, 1.0)
    for _ in range(budget.affordable(2.0 if budget.is_timed else 0.04) // _BLOCK):
        draws = np.vstack([heaviest, draw_reference(rng, density, state.best, _BLOCK)])
        heaviest = draws[np.argpartition(-draws[:, POTENTIAL], _CLIMBS)[:_CLIMBS]]
        if budget.used > limit:
            break
    heaviest = heaviest[heaviest[:, POTENTIAL] > state.log_mean + 1]
    return len(heaviest) > 0 and _add_modes(rng, density, state, heaviest, state.log_mean, budget)


def _add_modes(
    rng: Generator, density: LogDensity, state: Rounds, draws: Particles, level: float,
    budget: Budget,
) -> bool:  # fmt: skip
    """Climb from draws whose log weights are far above `level`. Returns whether a mode was new."""
    if state.is_on_surrogate:
        return False
    found, fitted, start = state.found, state.best, density.points(draws[:, VALUES])
    latents = Latents(density, choose_groups(rng, density, start), np.ones(len(density.bounds)))
    climber = Climber(rng, density, found.prior, budget, latents)
    widths = np.tile(found.prior.spreads / 200, (len(start), 1))
    modes = climber.modes(climber.summits(start, widths), found.modes)
    if not (modes := exploration.missed_modes(fitted.reference, level, modes)):
        return False
    reference = exploration.with_modes(fitted.reference, level, modes)
    floor = min(fitted.floor, density.floor(np.vstack([start, modes[0].point])))
    state.fitted = state.best = Fitted(reference, floor, fitted.example)
    state.found = found._replace(modes=found.modes + modes)
    state.draws, state.efficiencies, state.chains = [], [], None
    return True
