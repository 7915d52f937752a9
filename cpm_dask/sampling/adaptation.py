"""Algorithm 1: one large SMC run chooses the temperatures, step counts and proposals.

Its output is frozen. Later sweeps follow it blindly, which is what makes their Z unbiased.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.errors import ModelError
from cpm_dask.sampling.outline import Layout, Outline
from cpm_dask.sampling.start import Start, choose_start
from cpm_dask.sampling.streams import Purpose, stream
from cpm_dask.sampling.summaries import fit_layout
from cpm_dask.sampling.target import LOG_LIKELIHOOD, Floats, Particles, Stage, Target
from cpm_dask.sampling.watch import poll
from cpm_dask.settings import Settings

MOST_STEPS = 64
MOST_TEMPERATURES = 20_000
MOST_VALUES = 2**28  # In one population: 2 GiB.
_SCOUT_PARTICLES = (32, 512)
_GUESSED_MOVES = 100  # A particle's moves in an adaptation, before any has been seen.
_POOL = 256


@dataclass(frozen=True, eq=False)
class Adapted:
    """A target with its Feynman-Kac model."""

    target: Target
    start: Start
    #: The temperatures below 1, and then temperature 1, for final moves and direct couplings.
    stages: tuple[Stage, ...]
    posterior: Stage
    #: Draws near the posterior, from which a direct coupling starts its chains.
    pool: Particles
    layout: Layout
    outline: Outline


class _Thresholds(NamedTuple):
    ess: float
    correlation: float


def adapt_target(target: Target, settings: Settings, seconds: float | None = None) -> Adapted:
    """Adapt. With `seconds` to spend and N₀ left open, N₀ follows the model's cost."""
    if settings.method != "particle":
        target = target.direct_coupling(settings.method)
    advice = target.advice()
    thresholds = _Thresholds(
        settings.adapt_ess or advice.adapt_ess,
        settings.adapt_correlation or advice.adapt_correlation,
    )
    count = settings.adapt_particles or advice.adapt_particles
    probe = stream(settings.seed, Purpose.ADAPTATION, 1)
    width = target.draw_prior(probe, 2).shape[1]
    for name in ("particles", "adapt_particles"):
        if (getattr(settings, name) or 0) * width > MOST_VALUES:
            raise ModelError(f"For this model, the limit on {name} is {MOST_VALUES // width:,}.")
    rng = stream(settings.seed, Purpose.ADAPTATION, 0)
    if seconds is None or settings.adapt_particles is not None:
        return _adapt(rng, target, count, thresholds)

    # A small scout shows the cost. It stands if a much larger run would not fit.
    began = time.perf_counter()
    fewest, most = _SCOUT_PARTICLES
    target.draw_prior(probe, fewest)
    affordable = seconds / _GUESSED_MOVES / (time.perf_counter() - began) * fewest
    scouts = int(min(max(affordable, fewest), most, max(count // 4, fewest)))
    scout = _adapt(probe, target, scouts, thresholds)
    spent = time.perf_counter() - began
    # Small populations cost more for each particle, so this errs on the safe side.
    count = int(min(count, scouts * (seconds - spent) / spent))
    return _adapt(rng, target, count, thresholds) if count >= 2 * scouts else scout


def _adapt(rng: Generator, target: Target, count: int, thresholds: _Thresholds) -> Adapted:
    start, particles = choose_start(rng, target, count)
    if len(particles) < count:
        particles = particles[np.arange(count) % len(particles)]
    stages: list[Stage] = []
    temperature, seconds = start.temperature, 0.0
    while temperature < 1:
        if len(stages) == MOST_TEMPERATURES:
            raise ModelError(
                f"After {MOST_TEMPERATURES:,} temperatures the adaptation has reached only "
                f"{temperature:.3g}. Is the likelihood unbounded, or the posterior improper?"
            )
        log_likelihood = particles[:, LOG_LIKELIHOOD]
        previous = temperature
        temperature = next_temperature(log_likelihood, previous, thresholds.ess)
        weights = _weights(log_likelihood, temperature - previous)
        points = (rng.random() + np.arange(count)) / count * weights.sum()
        chosen = np.searchsorted(np.cumsum(weights), points, side="right")
        particles = particles[np.minimum(chosen, np.flatnonzero(weights)[-1])]
        stage = Stage(temperature, 1, target.fit_proposal(rng, particles, temperature))
        began = time.perf_counter()
        stages.append(_move_until_mixed(rng, target, particles, stage, thresholds.correlation))
        seconds += time.perf_counter() - began

    posterior = stages.pop()
    steps = tuple(stage.steps for stage in stages)
    return Adapted(
        target=target,
        start=start,
        stages=tuple(stages),
        posterior=posterior,
        pool=particles[rng.permutation(count)[:_POOL]],
        layout=fit_layout(tuple(target.names), target.statistics(particles)),
        outline=Outline(
            start_temperature=start.temperature,
            temperatures=tuple(stage.temperature for stage in stages),
            steps=steps,
            final_steps=posterior.steps,
            adapt_particles=count,
            adapt_ess=thresholds.ess,
            adapt_correlation=thresholds.correlation,
            width=particles.shape[1],
            particle_range=target.advice().particles,
            seconds_per_move=seconds / (count * (sum(steps) + posterior.steps)),
        ),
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
) -> Stage:
    """Move until no statistic remembers its start, or until further steps stop helping."""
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
    return stage._replace(steps=steps)


def _squashed(target: Target, particles: Particles) -> Floats:
    """The mixing statistics, squashed so that a few huge values cannot decide a correlation."""
    values = np.column_stack([particles[:, LOG_LIKELIHOOD], target.mixing_statistics(particles)])
    values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
    low, middle, high = np.quantile(values[:: max(1, len(values) // 256)], [0.05, 0.5, 0.95], axis=0)
    with np.errstate(over="ignore"):
        squashed: Floats = np.tanh((values - middle) / np.where(high > low, high - low, 1.0))
    return squashed


def with_step_factor(adapted: Adapted, factor: int) -> Adapted:
    """The same schedule with every step count multiplied."""
    *stages, posterior = (
        stage._replace(steps=stage.steps * factor) for stage in (*adapted.stages, adapted.posterior)
    )
    return replace(adapted, stages=tuple(stages), posterior=posterior)
