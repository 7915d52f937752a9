"""Fitting the reference, one round at a time.

After the exploration, each round draws from the reference and weighs the draws. If a fair share of
them count, the reference is fitted to all such draws so far, and the next round is twice as large.
Otherwise it is fitted to a population that MCMC keeps moving at temperature 1.
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.models.reference.fitting.mixture import fit_reference
from cpm_dask.models.user.fitted import exploration
from cpm_dask.models.user.fitted.final_checks import add_patch, finish
from cpm_dask.models.user.fitted.modes import FEW_DIMENSIONS, find_modes
from cpm_dask.models.user.fitted.path import Fitted, draw_reference
from cpm_dask.models.user.fitted.population import move_population
from cpm_dask.models.user.fitted.state import FAIR, MOST_VALUES, POOR, Rounds
from cpm_dask.models.user.moves.default import MCMC_WIDENING
from cpm_dask.models.user.posterior import VALUES
from cpm_dask.models.user.unconstrained import Unconstrained
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.adaptation.effort import Effort
from cpm_dask.sampling.adaptation.tempering import resample
from cpm_dask.sampling.log_weights import weigh
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Particles, ReferenceFit, Target

#: An effective share of the draws that is not worth improving.
_GOOD_ENOUGH = 0.75
_CLOSE = 0.65
#: Past this Pareto index the weights have no variance, and annealing must tame them.
_HEAVY_TAIL = 0.5
#: The rounds end once this many in a row have not raised the effective share by a tenth.
_PATIENCE = 3
#: A weight of up to this many times the mean does no harm.
_TAME = 8.0
#: A refit gives a draw this power of its weight as extra emphasis.
_LEANING = 0.6
#: While calls are cheap and some weights are not tame, the draws double up to this many times.
_DOUBLINGS = 3
_MOST_ROUNDS = 40


def improve_reference(
    rng: Generator, model: Target, density: Unconstrained, state: Rounds | None, effort: Effort
) -> ReferenceFit:
    """One round."""
    with np.errstate(all="ignore"):
        if state is None:
            if isinstance(found := exploration.explore(rng, model, density, effort), str):
                return ReferenceFit(obstacle=found)
            size = max(160, 24 * density.size) if effort.is_frugal else 4096
            size = min(size, max(128, effort.affordable(0.04)))
            return ReferenceFit(Rounds(found, found.fitted, found.fitted, size, found.population))
        effort.report("fitting the reference")
        if state.posterior_draws is not None:
            if add_patch(rng, density, state, effort):
                return ReferenceFit(state)
            return finish(rng, density, state)
        draws = draw_reference(rng, density, state.fitted, state.size)
        goes_on = _test(density, state, draws, effort)
        if not (goes_on and _refit(rng, density, state, draws, effort)):
            weights, effective = weigh(draws[:, LOG_LIKELIHOOD])
            if effective < POOR * len(draws) and state.population is not None:
                draws = state.population
            elif effective:
                draws = draws[resample(rng, weights, 2048)]
            state.posterior_draws, state.draws = draws, []
        return ReferenceFit(state)


def _test(density: Unconstrained, state: Rounds, draws: Particles, effort: Effort) -> bool:
    """Record how the reference did. Returns whether to try for a better one."""
    weights, effective = weigh(draws[:, LOG_LIKELIHOOD])
    # One outlier must not decide between two references, for a larger round sees more of them.
    capped = np.minimum(weights, max(_TAME * weights.mean(), np.sort(weights)[-4]))
    efficiency, earlier = weigh(np.log(capped))[1] / len(draws), state.best.efficiency
    efficiency *= float(capped.sum()) / max(effective, 1e-300)
    # Where the fit is only fair, it is worst in the tails, which moves reach and draws do not.
    is_direct = (
        efficiency > (FAIR if effort.is_frugal else _CLOSE) and _tail_index(weights) < _HEAVY_TAIL
    )
    state.fitted = state.fitted._replace(efficiency=efficiency, is_direct=is_direct)
    history = state.efficiencies = [*state.efficiencies, efficiency]
    # An early reference is too narrow, which flatters it. So a later one need not quite match it.
    if efficiency > (0.75 - 8 / math.sqrt(len(draws))) * earlier or earlier < POOR:
        state.best = state.fitted
    has_outlier = earlier > FAIR and weights.max() > max(0.1 * effective, 100 * weights.mean())
    if has_outlier and _add_mode(density, state, draws, effort):
        return True
    if len(history) == 1 and len(state.fitted.reference.components) > 1:
        return True  # The first refit drops needless components.
    is_tame = weights.max() < _TAME * weights.mean()
    may_double = efficiency > FAIR and len(state.draws) < _DOUBLINGS and effort.used < 0.5
    if may_double and not (is_tame or effort.is_frugal):
        return len(history) <= _MOST_ROUNDS
    # The first reference was not fitted to any draws, and a small round says little.
    is_measured = earlier > FAIR / 2 and len(draws) > 1000
    patience = _PATIENCE if is_measured else 3 * _PATIENCE
    has_stalled = max(history[-patience:]) < 1.1 * max(history[1:-patience], default=0.0)
    # Pairs from a poor reference would waste the rest of the budget, so it may take half of that.
    limit = 0.6 if earlier > _CLOSE else 1.0 if earlier > 0.25 else 2.0 if earlier > POOR else 2.3
    is_spent = effort.used > (limit if effort.has_budget else min(limit, 1.3))
    return not (efficiency > _GOOD_ENOUGH or has_stalled or is_spent or len(history) > _MOST_ROUNDS)


def _tail_index(weights: Floats) -> float:
    """Hill's estimate. Unlike a Pareto fit, it is small for weights that are all nearly equal."""
    count = math.ceil(1.5 * math.sqrt(len(weights)))
    top = np.log(np.sort(weights)[-count - 1 :])
    return float(top[1:].mean() - top[0])


def _add_mode(density: Unconstrained, state: Rounds, draws: Particles, effort: Effort) -> bool:
    """One draw outweighs the rest: climb from it. Returns whether that found a new mode."""
    if len(density.posterior.space.discrete):
        return False
    potentials, found, fitted = draws[:, LOG_LIKELIHOOD], state.found, state.fitted
    start, level = density.points(draws[[potentials.argmax()], VALUES]), np.median(potentials)
    modes = find_modes(density, start, found.prior, effort, found.modes)
    if not (modes := exploration.missed_modes(fitted.reference, float(level), modes)):
        return False
    reference = exploration.with_modes(fitted.reference, float(level), modes)
    floor = min(fitted.floor, density.floor(np.vstack([start, modes[0].linear.centre])))
    state.fitted = state.best = Fitted(reference, floor, fitted.example)
    state.found = found._replace(modes=found.modes + modes)
    state.draws, state.efficiencies = [], []
    return True


def _refit(
    rng: Generator, density: Unconstrained, state: Rounds, draws: Particles, effort: Effort
) -> bool:
    """Fit the next reference. Returns False if there is nothing to fit it to."""
    size, fitted = density.size, state.fitted
    if not state.efficiencies:  # A mode was added, and the next round tests that.
        return True
    weights, effective = weigh(draws[:, LOG_LIKELIHOOD])
    limit = min(MOST_VALUES // draws.shape[1], effort.affordable(0.15))
    is_fair = fitted.efficiency > (FAIR if state.draws or effective > 1000 else 2 * FAIR)
    # With many dimensions, a few large weights rule a sample until the fit is close.
    if is_fair and (size <= FEW_DIMENSIONS or effective > len(draws) / 2):
        state.size = max(state.size, min(2 * state.size, limit))
        if effective > 500:  # Lean towards where the reference is too light, which costs most.
            weights = weigh(
                np.log(weights * np.clip(weights / weights.mean(), 1, _TAME) ** _LEANING)
            )[0]
        rows = weights > 1e-6
        state.draws.append((density.points(draws[rows, VALUES]), weights[rows]))
        points, weights = (np.concatenate(parts) for parts in zip(*state.draws, strict=True))
        if weights.sum() < 16 * size + 80 and state.size > len(draws):
            return True  # Too few to improve on the reference that drew them.
        count = min(math.ceil(1.5 * weights.sum()), MOST_VALUES // points.shape[1])
        points = points[rng.permutation(resample(rng, weights, count))]
        effective = count / 2  # Less than the weights say, for large ones repeat their points.
    elif effective or state.population is not None:
        points, effective = move_population(rng, density, state, draws, effort)
    else:
        return False
    sample = density.sample(points, effective, _scores(density, fitted, points, effective, effort))
    reference = fit_reference(rng, sample, fitted.reference, may_split=size <= FEW_DIMENSIONS)
    if not state.draws:
        reference = reference.widened(MCMC_WIDENING)
    if len(modes := state.found.modes) > 1 or len(fitted.reference.components) > 1:
        # A light mode has few points or none, and must not be lost on that account.
        potentials = draws[:, LOG_LIKELIHOOD]
        level = float(np.logaddexp.reduce(potentials)) - math.log(len(potentials))
        missed = exploration.missed_modes(reference, level, modes)
        reference = exploration.with_modes(reference, level, missed)
        points = np.vstack([exploration.centres_of(missed, points.shape[1]), points])
    floor = density.floor(points)
    state.fitted = Fitted(reference, floor, fitted.example)
    return True


def _scores(
    density: Unconstrained, fitted: Fitted, points: Floats, effective: float, effort: Effort
) -> Floats | None:
    """The gradients at the first few points, where the points alone would leave much noise."""
    size = density.size
    if effective > 12 * size**2 or size < 4:
        return None
    calls = 2 if density.has_cheap_gradient else size + 1
    count = min(effort.affordable(0.06) // calls, max(1024, 3 * size), 24 * size)
    if (count := max(count, 2 * size + 16)) * calls > effort.affordable(
        0.15 if effort.is_frugal and size <= FEW_DIMENSIONS else 1.0
    ):
        return None
    main = fitted.reference.main.linear
    widths = 1 / np.linalg.norm(main.inverse_factor(), axis=1)
    return density.scores(points[:count], widths, fitted.floor - 20)
