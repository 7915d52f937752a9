"""Algorithm 1: one large SMC run chooses the temperatures, step counts and proposals.

Its output is frozen. Later sweeps follow it blindly, which is what makes their Z unbiased.
"""

import math
import time
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.errors import ModelError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.random_streams import Purpose, stream
from cpm_dask.sampling.schedule import Schedule
from cpm_dask.sampling.smc.initial_particles import choose_start
from cpm_dask.sampling.smc.summaries import fit_statistics
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.target import (
    LOG_LIKELIHOOD,
    HasMixingStatistics,
    Particles,
    Stage,
    Target,
    target_for_method,
)
from cpm_dask.settings import Settings

MOST_STEPS = 64
MOST_TEMPERATURES = 20_000
MOST_VALUES = 2**28  # In one population: 2 GiB.
_FEWEST_PARTICLES = 32
_GUESSED_STAGES = 12  # Still to come, at any time.
_GUESSED_MOVES = 60  # A particle's moves in an adaptation, before any has been seen.
_POSTERIOR_DRAWS = 256
_SLOWEST_PACE = 1 / 16
_DRIFT_LIMIT = 3.0
PILOT_STEPS = 2000


class _Thresholds(NamedTuple):
    ess: float
    correlation: float
    #: Whether the temperatures may be closer than `ess` asks for: only if the user left it open.
    is_paced: bool
    most_stages: int | None


def adapt_target(
    target: Target,
    settings: Settings,
    seconds: float | None = None,
    *,
    most_stages: int | None = None,
) -> Spec:
    """Adapt. With `seconds` to spend and N₀ left open, N₀ follows the model's cost.

    The schedule has the settings as given, first guesses for the rest, and k = l = 0.
    A warm-up gives `most_stages`, and jumps to temperature 1 in the last of them.
    """
    target = target_for_method(target, settings.method)
    defaults = target.defaults()
    thresholds = _Thresholds(
        settings.adapt_ess or defaults.adapt_ess,
        settings.adapt_correlation or defaults.adapt_correlation,
        is_paced=settings.adapt_ess is None,
        most_stages=most_stages,
    )
    count = settings.adapt_particles or defaults.adapt_particles
    probe = stream(settings.seed, Purpose.ADAPTATION, 1)
    width = target.draw_prior(probe, 2).shape[1]
    for name in ("particles", "adapt_particles"):
        if (getattr(settings, name) or 0) * width > MOST_VALUES:
            raise ModelError(f"For this model, the limit on {name} is {MOST_VALUES // width:,}.")
    rng = stream(settings.seed, Purpose.ADAPTATION, 0)
    if seconds is None or settings.adapt_particles is not None:
        return _adapt(rng, target, settings, count, thresholds, math.inf)
    began = time.perf_counter()
    for size in (_FEWEST_PARTICLES // 8, _FEWEST_PARTICLES, min(count, 8 * _FEWEST_PARTICLES)):
        tried = time.perf_counter()
        target.draw_prior(probe, size)
        affordable = seconds / _GUESSED_MOVES * size / (time.perf_counter() - tried)
        if time.perf_counter() - began > seconds / 200:
            break
    return _adapt(
        rng,
        target,
        settings,
        int(min(count, max(affordable, _FEWEST_PARTICLES))),
        thresholds,
        seconds,
    )


def _adapt(
    rng: Generator,
    target: Target,
    settings: Settings,
    count: int,
    thresholds: _Thresholds,
    allowance: float,
) -> Spec:
    deadline = time.perf_counter() + allowance
    start, particles = choose_start(rng, target, count)
    if len(particles) < count:
        particles = particles[np.arange(count) % len(particles)]
    stages: list[Stage] = []
    temperature, pace, gain = start.temperature, 1.0, 0.0
    seconds, moves = 0.0, 0
    while temperature < 1:
        if len(stages) == MOST_TEMPERATURES:
            raise ModelError(
                f"After {MOST_TEMPERATURES:,} temperatures the adaptation has reached only "
                f"{temperature:.3g}. Is the likelihood unbounded, or the posterior improper?"
            )
        log_likelihood = particles[:, LOG_LIKELIHOOD]
        previous = temperature
        temperature = next_temperature(log_likelihood, previous, thresholds.ess)
        if len(stages) + 1 == thresholds.most_stages:
            temperature = 1.0
        elif pace < 1 and temperature < 1:
            temperature = max(
                previous + pace * (temperature - previous), math.nextafter(previous, 1)
            )
        weights = _weights(log_likelihood, temperature - previous)
        points = (rng.random() + np.arange(count)) / count * weights.sum()
        chosen = np.searchsorted(np.cumsum(weights), points, side="right")
        particles = particles[np.minimum(chosen, np.flatnonzero(weights)[-1])]
        stage = Stage(temperature, 1, target.fit_proposal(rng, particles, temperature))
        before, began = particles[:, LOG_LIKELIHOOD].copy(), time.perf_counter()
        steps = _move_until_mixed(rng, target, particles, stage, thresholds.correlation)
        spent = time.perf_counter() - began
        seconds, moves = seconds + spent, moves + steps * count
        gain += float(np.var(math.sqrt(temperature * (temperature - previous)) * before))
        stages.append(stage._replace(steps=steps))
        # Particles that lag behind their target forget their start and yet keep drifting. Sweeps
        # would then agree on a wrong Z, so the temperature all but waits until they catch up.
        is_lagging = thresholds.is_paced and _has_drifted(before, particles[:, LOG_LIKELIHOOD])
        pace = max(pace / 8, _SLOWEST_PACE) if is_lagging else min(2 * pace, 1.0)
        # Where moves prove costly, the population shrinks to keep within the allowance.
        share = max(deadline - time.perf_counter(), allowance / 4) / (_GUESSED_STAGES * spent)
        if share < 1 and temperature < 1:
            count = max(int(count * share), min(count, _FEWEST_PARTICLES))

    *counts, final_steps = (stage.steps for stage in stages)
    is_direct = settings.method != "particle"
    # As many final moves as the sweep had: at worst that doubles variance × time, and it
    # mostly divides it by far more.
    final_moves = 0 if is_direct else max(sum(counts), final_steps)
    guesses: dict[str, Any] = {
        "particles": 1 if is_direct else settings.particles or target.defaults().particles[0],
        "final_moves": final_moves if settings.final_moves is None else settings.final_moves,
        "adapt_particles": count,
        "adapt_ess": thresholds.ess,
        "adapt_correlation": thresholds.correlation,
    } | {"burn_in": 0, "length": 0, "lag": 1, "max_steps": PILOT_STEPS}
    schedule = Schedule(
        **asdict(settings) | guesses,
        start_temperature=start.temperature,
        temperatures=tuple(stage.temperature for stage in stages[:-1]),
        steps=tuple(counts),
        final_steps=final_steps,
        reweighting_gain=gain,
    )
    return Spec(
        target=target,
        start=start,
        proposals=tuple(stage.proposal for stage in stages),
        posterior_draws=particles[rng.permutation(count)[:_POSTERIOR_DRAWS]],
        statistics=fit_statistics(tuple(target.names), target.statistics(particles)),
        schedule=schedule.but(pair_seconds=2 * schedule.moves_per_step * seconds / moves),
    )


def _weights(log_likelihood: Floats, increment: float) -> Floats:
    weights: Floats = np.exp(increment * (log_likelihood - log_likelihood.max()))
    return weights


def next_temperature(log_likelihood: Floats, temperature: float, ess: float) -> float:
    """The temperature at which the effective sample size falls to the share `ess`.

    The increment can be 1e-16 or far less, so the bisection runs on its logarithm.
    """

    def is_too_far(log_increment: float) -> bool:
        weights = _weights(log_likelihood, math.exp(log_increment))
        return bool(weights.sum() ** 2 < ess * len(weights) * np.square(weights).sum())

    low, high = -740.0, math.log1p(-temperature)
    if not is_too_far(high):
        return 1.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if is_too_far(middle) else (middle, high)
    return min(1.0, max(temperature + math.exp(low), math.nextafter(temperature, 1)))


def _move_until_mixed(
    rng: Generator, target: Target, particles: Particles, stage: Stage, correlation: float
) -> int:
    """Count the steps until no statistic remembers its start, or further ones stop helping."""
    before = _squashed(target, particles)
    spreads = before.std(axis=0)
    # A statistic that is constant has no correlation, and is left out.
    before = (before - before.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
    history: list[Floats] = []
    for steps in range(1, MOST_STEPS + 1):
        poll()
        target.move(rng, particles, stage)
        after = _squashed(target, particles)
        spreads = after.std(axis=0)
        history.append((before * after).mean(axis=0) / np.where(spreads > 0, spreads, np.inf))
        waiting = history[-1] > correlation
        if steps >= 8:
            # A statistic that tells separate modes apart never decorrelates.
            waiting &= history[steps // 2 - 1] - history[-1] > 0.002
        if not waiting.any():
            break
    return steps


def _has_drifted(before: Floats, after: Floats) -> bool:
    """Whether the moves raised or lowered the log-likelihood by more than chance would."""
    ordered = np.sort(before)
    changes = np.searchsorted(ordered, after) - np.searchsorted(ordered, before)  # In rank.
    return bool(abs(changes.mean()) > _DRIFT_LIMIT * changes.std() / math.sqrt(len(changes)))


def _squashed(target: Target, particles: Particles) -> Floats:
    """The mixing statistics, squashed so that a few huge values cannot decide a correlation."""
    own = target.mixing_statistics if isinstance(target, HasMixingStatistics) else target.statistics
    values = np.column_stack([particles[:, LOG_LIKELIHOOD], own(particles)])
    values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
    low, middle, high = np.quantile(
        values[:: max(1, len(values) // 256)], [0.05, 0.5, 0.95], axis=0
    )
    with np.errstate(over="ignore"):
        squashed: Floats = np.tanh((values - middle) / np.where(high > low, high - low, 1.0))
    return squashed
