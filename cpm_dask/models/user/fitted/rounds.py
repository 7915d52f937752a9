"""Fitting the reference, one round at a time.

After the exploration, each round draws from the reference and weighs the draws. If a fair share of
them count, the reference is fitted to all such draws so far, and the next round is twice as large.
Otherwise it is fitted to a population that MCMC keeps moving at temperature 1.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from cpm_dask.models.reference.fitting.mixture import fit_reference
from cpm_dask.models.user.fitted import exploration, patches, witnesses
from cpm_dask.models.user.fitted.modes import FEW_DIMENSIONS, find_modes
from cpm_dask.models.user.fitted.path import Fitted, draw_reference, particles_at, weigh
from cpm_dask.models.user.fitted.prior_constant import fit_prior_constant
from cpm_dask.models.user.moves.default import MCMC_WIDENING, DefaultMove
from cpm_dask.models.user.posterior import LIKELIHOOD, VALUES
from cpm_dask.models.user.unconstrained import Unconstrained
from cpm_dask.numerics.arrays import Floats
from cpm_dask.sampling.adaptation.effort import Effort
from cpm_dask.sampling.adaptation.tempering import next_temperature, resample
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Particles, ReferenceFit, Stage, Target

#: Effective shares of the draws: one that is not worth improving, and the least at which weighted
#: draws serve for fitting, and importance sampling for the pairs.
_GOOD_ENOUGH, _FAIR = 0.75, 0.15
#: Past this Pareto index the weights have no variance, and annealing must tame them.
_HEAVY_TAIL = 0.5
#: The rounds end once this many in a row have not raised the effective share by a tenth.
_PATIENCE = 3
#: A weight of up to this many times the mean does no harm.
_TAME = 8.0
_LEANING = 0.6
#: While calls are cheap and some weights are not tame, the draws double up to this many times.
_DOUBLINGS = 3
_MOST_ROUNDS = 40
_MOST_VALUES = 2**21
_SNAPSHOTS = 6
_UNSETTLED = (
    "The adaptation ended while its particles were still drifting, so the reference may lie away "
    "from the posterior's mass. Run again with a larger budget."
)
_NECK = (
    "The fitted reference cannot reach some of the posterior's mass, as in the neck of a centred "
    "hierarchy whose scale may be near zero. Write the hierarchy non-centred."
)
_NO_CONSTANT = "the constant that the joint prior's log_density leaves out could not be estimated"


@dataclass
class Rounds:
    """The state between two rounds."""

    found: exploration.Exploration
    #: The reference to test next, and the best that has been tested.
    fitted: Fitted
    best: Fitted
    #: The draws in the next round.
    size: int
    #: The MCMC population.
    population: Particles | None
    #: Each round's effective share of the draws.
    efficiencies: list[float] = field(default_factory=list)
    #: The points of earlier rounds, with weights that sum to each round's effective size.
    draws: list[tuple[Floats, Floats]] = field(default_factory=list)
    #: For each round of MCMC, the quartiles of the population's coordinates.
    quartiles: list[Floats] = field(default_factory=list)
    #: Once the fit is over: draws near the posterior, and the rounds that found it too light.
    posterior_draws: Particles | None = None
    patched: int = 0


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
            return (
                ReferenceFit(state)
                if _patch(rng, density, state, effort)
                else _finish(rng, density, state, effort)
            )
        draws = draw_reference(rng, density, state.fitted, state.size)
        if not (
            _test(density, state, draws, effort) and _refit(rng, density, state, draws, effort)
        ):
            weights, effective = weigh(draws[:, LOG_LIKELIHOOD])
            if effective < 0.05 * len(draws) and state.population is not None:
                draws = state.population
            elif effective:
                draws = draws[resample(rng, weights, 2048)]
            state.posterior_draws, state.draws = draws, []
        return ReferenceFit(state)


def _patch(rng: Generator, density: Unconstrained, state: Rounds, effort: Effort) -> bool:
    """Cover what the best reference is too light for. Returns whether to look again."""
    best = state.best
    broad = patches.broad_laws(best.reference, state.found.tempered)
    if not broad or best.efficiency < _FAIR / 3:
        return False
    count = min(2**16, _MOST_VALUES // len(best.example), effort.affordable(0.05))
    is_light, reference = patches.patch(rng, density, best, broad, max(count, 256))
    state.patched += is_light
    if reference is not None:
        state.best = best._replace(reference=reference)
        if state.patched < patches.MOST_PATCHES and effort.used < 1.3:
            return True
    if state.patched:
        reference = patches.mixed(state.best.reference, broad, patches.FINAL_SHARE)
        state.best = best._replace(reference=reference)
    return False


def _test(density: Unconstrained, state: Rounds, draws: Particles, effort: Effort) -> bool:
    """Record how the reference did. Returns whether to try for a better one."""
    weights, effective = weigh(draws[:, LOG_LIKELIHOOD])
    # One outlier must not decide between two references, for a larger round sees more of them.
    capped = np.minimum(weights, max(_TAME * weights.mean(), np.sort(weights)[-4]))
    efficiency, earlier = weigh(np.log(capped))[1] / len(draws), state.best.efficiency
    efficiency *= float(capped.sum()) / max(effective, 1e-300)
    is_direct = efficiency > _FAIR and _tail_index(weights) < _HEAVY_TAIL
    state.fitted = state.fitted._replace(efficiency=efficiency, is_direct=is_direct)
    history = state.efficiencies = [*state.efficiencies, efficiency]
    # An early reference is too narrow, which flatters it. So a later one need not quite match it.
    if efficiency > (0.75 - 8 / math.sqrt(len(draws))) * earlier or earlier < _FAIR / 3:
        state.best = state.fitted
    has_outlier = earlier > _FAIR and weights.max() > max(0.1 * effective, 100 * weights.mean())
    if has_outlier and _add_mode(density, state, draws, effort):
        return True
    if len(history) == 1 and len(state.fitted.reference.components) > 1:
        return True  # The first refit drops needless components.
    is_tame = weights.max() < _TAME * weights.mean()
    may_double = efficiency > _FAIR and len(state.draws) < _DOUBLINGS and effort.used < 0.5
    if may_double and not (is_tame or effort.is_frugal):
        return len(history) <= _MOST_ROUNDS
    # The first reference was not fitted to any draws, and a small round says little.
    is_measured = earlier > _FAIR / 2 and len(draws) > 1000
    patience = _PATIENCE if is_measured else 3 * _PATIENCE
    has_stalled = max(history[-patience:]) < 1.1 * max(history[1:-patience], default=0.0)
    is_spent = effort.used > (
        0.6 if state.best.is_direct and earlier > 0.5 else 0.9 if earlier > 0.25 else 1.3
    )
    return not (efficiency > _GOOD_ENOUGH or has_stalled or is_spent or len(history) > _MOST_ROUNDS)


def _tail_index(weights: Floats) -> float:
    """Hill's estimate, from the largest weights."""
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
    limit = min(_MOST_VALUES // draws.shape[1], effort.affordable(0.15))
    if fitted.efficiency > (_FAIR if state.draws or effective > 1000 else 2 * _FAIR):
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
        count = min(math.ceil(1.5 * weights.sum()), _MOST_VALUES // points.shape[1])
        points = points[rng.permutation(resample(rng, weights, count))]
        effective = count / 2  # Less than the weights say, for large ones repeat their points.
    elif effective or state.population is not None:
        points, effective = _move_population(rng, density, state, draws, effort)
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


def _move_population(
    rng: Generator, density: Unconstrained, state: Rounds, draws: Particles, effort: Effort
) -> tuple[Floats, float]:
    """Points from MCMC at temperature 1, and the number of independent ones that they are worth."""
    fitted, share = state.fitted, min(0.03 * 1.2 ** len(state.efficiencies), 0.15)
    if state.population is None:
        potentials = draws[:, LOG_LIKELIHOOD]
        power = next_temperature(potentials[potentials > -np.inf], 0.0, 0.2)
        count = int(np.clip(effort.affordable(share) // 60, 64, max(384, density.size)))
        state.population = draws[
            rng.permutation(resample(rng, weigh(power * potentials)[0], count))
        ]
    x, log_likelihood = state.population[:, VALUES], state.population[:, LIKELIHOOD]
    particles = state.population = particles_at(density, fitted, x, log_likelihood)
    move, began = DefaultMove(density.posterior, (fitted.reference, fitted.floor)), effort.used
    stage = Stage(1.0, 1, move.fit(rng, particles, 1.0))
    snapshots, worth = [density.points(x)], 0.0
    while len(snapshots) <= _SNAPSHOTS and (len(snapshots) < 3 or effort.used - began < share):
        move.move(rng, particles, stage)
        snapshots.append(density.points(particles[:, VALUES]))
        worth += (novelty := _novelty(*snapshots[-2:]))
        if novelty < 0.3 and effort.used - began < share / 4:
            stage, snapshots, worth = stage._replace(steps=2 * stage.steps), snapshots[-1:], 0.0
    kept = snapshots[1 + len(snapshots) // 4 :]
    points = rng.permutation(np.concatenate(kept))[: _MOST_VALUES // snapshots[0].shape[1]]
    state.quartiles.append(np.quantile(points[:, : density.size], [0.25, 0.5, 0.75], axis=0))
    return points, len(particles) * (1 + worth * (len(kept) - 1) / len(snapshots))


def _novelty(before: Floats, after: Floats) -> float:
    """What a second snapshot adds to the first, as a share of an independent one."""
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    correlations = (before * after).mean(axis=0) / (before.std(axis=0) * after.std(axis=0) + 1e-300)
    typical = float(np.clip(np.quantile(correlations, 0.9), 0, 1))
    return (1 - typical) / (1 + typical)


def _scores(
    density: Unconstrained, fitted: Fitted, points: Floats, effective: float, effort: Effort
) -> Floats | None:
    """The gradients at the first few points, where the points alone would leave much noise."""
    size = density.size
    if effective > 12 * size**2 or size < 4:
        return None
    calls = 2 if density.has_cheap_gradient else size + 1
    count = min(effort.affordable(0.06) // calls, max(1024, 3 * size), 24 * size)
    if (count := max(count, 2 * size + 16)) * calls > effort.affordable(0.15):
        return None
    main = fitted.reference.main.linear
    widths = 1 / np.linalg.norm(main.inverse_factor(), axis=1)
    return density.scores(points[:count], widths, fitted.floor - 20)


def _finish(rng: Generator, density: Unconstrained, state: Rounds, effort: Effort) -> ReferenceFit:
    fitted, found, space = state.best, state.found, density.posterior.space
    assert state.posterior_draws is not None
    # No draw of the reference lies on a bound, so the path would lose any mass that does.
    points = density.points(state.posterior_draws[:, VALUES])
    z = points[:, : density.size]
    z += z - np.median(z, axis=0)
    if not space.is_inside(density.values(points)[0]).all():
        return ReferenceFit(obstacle=exploration.AT_THE_EDGE)
    if not space.is_normalised:
        if (constant := fit_prior_constant(rng, density)) is None:
            return ReferenceFit(obstacle=_NO_CONSTANT)
        fitted = fitted._replace(prior_constant=constant)
    # The prior's own draws do better only where the data say very little.
    is_worse = max(fitted.efficiency, 0.3) < found.prior_efficiency and len(found.modes) < 2
    is_poor = fitted.efficiency < _FAIR / 3
    doubt = _UNSETTLED if is_poor and _is_drifting(state) else None
    if not is_poor and _has_neck(rng, density, fitted, found, effort):
        # The prior's own draws start in the neck, but only few dimensions can be tempered.
        is_worse, doubt = is_worse or found.population is not None, _NECK
    return ReferenceFit(None, fitted, not is_worse, found.log_evidence, None, doubt, is_poor)


def _has_neck(
    rng: Generator,
    density: Unconstrained,
    fitted: Fitted,
    found: exploration.Exploration,
    effort: Effort,
) -> bool:
    """Whether either witness shows mass that the reference cannot reach."""
    if found.population is not None and witnesses.is_out_of_reach(
        density, fitted, found.population
    ):
        return True
    is_centred = density.posterior.space.joint is not None  # A dict of priors cannot be.
    return is_centred and witnesses.breaks_down(rng, density, fitted, effort.affordable(0.1))


def _is_drifting(state: Rounds) -> bool:
    """Whether some coordinate's median moved, over the last two rounds, by more than chance."""
    if len(state.quartiles) < 2 or state.population is None:
        return True
    (low, middle, high), earlier = state.quartiles[-1], state.quartiles[-3:][0][1]
    noise = 1.3 / math.sqrt(len(state.population))  # In interquartile ranges.
    return bool((np.abs(middle - earlier) > (0.25 + 4 * noise) * (high - low)).any())
