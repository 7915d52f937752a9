"""Algorithm 1: one large SMC run chooses the temperatures, step counts and proposals.

Its output is frozen. Later sweeps follow it blindly, which is what makes their Z unbiased.
"""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.budget import Stopwatch, current_budget
from cpm_dask.errors import ModelError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.log_weights import normalise, resample, weigh
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.settings import Settings
from cpm_dask.smc.initial_particles import Start, choose_start
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.spec import Spec
from cpm_dask.smc.summaries import fit_statistics
from cpm_dask.target import POTENTIAL, Defaults, Particles, Stage, Target, target_for_method
from cpm_dask.thresholds import THRESHOLDS

MOST_STEPS = 64
MOST_TEMPERATURES = 20_000
MOST_VALUES = 2**28  # In one population: 2 GiB.
FEWEST_PARTICLES = 32
#: With a time limit, the population is kept small enough for this many more temperatures.
_TEMPERATURES_AHEAD = 12
_POSTERIOR_DRAWS = 256
#: From which the statistics' centres and cells are chosen.
_STATISTIC_VALUES = 2**23


class TemperedRun(NamedTuple):
    """What Algorithm 1 leaves. The last stage is at temperature 1."""

    start: Start
    stages: list[Stage]
    particles: Particles
    #: A rough estimate, which the adaptation biases.
    log_evidence: float
    reweighting_gain: float
    seconds_per_move: float
    #: Whether the moves at temperature 1 brought every correlation down to ζ₀.
    has_mixed: bool


def temper(
    rng: Generator,
    target: Target,
    choices: Defaults,
    seconds: float = math.inf,
    *,
    most_steps: int = MOST_STEPS,
    most_stages: int | None = None,
) -> TemperedRun:
    """Run Algorithm 1, with N₀, γ₀ and ζ₀ from `choices`. N₀ shrinks to keep within `seconds`.

    A warm-up gives `most_stages`, and jumps to temperature 1 in the last of them.
    """
    count, clock = choices.adapt_particles, Stopwatch()
    start, particles = choose_start(rng, target, count)
    if len(particles) < count:
        particles = particles[np.arange(count) % len(particles)]
    stages: list[Stage] = []
    temperature, gain, moving, moves = start.temperature, 0.0, 0.0, 0
    has_mixed = True
    log_evidence = math.log(start.acceptance) + start.temperature * start.log_bound
    # Where the start does not reject them, impossible draws have been left out all the same.
    log_evidence += math.log(start.possible_share)
    while temperature < 1:
        if len(stages) == MOST_TEMPERATURES:
            raise ModelError(
                f"After {MOST_TEMPERATURES:,} temperatures the adaptation has reached only "
                f"{temperature:.3g}. Is the likelihood unbounded?"
            )
        potentials, previous = particles[:, POTENTIAL], temperature
        temperature = next_temperature(potentials, previous, choices.adapt_ess)
        temperature = min([temperature, *(rung for rung in choices.ladder if rung > previous)])
        if len(stages) + 1 == most_stages:
            temperature = 1.0
        if (budget := current_budget()) is not None:
            budget.report(temperature=temperature)
        weights, log_total = normalise((temperature - previous) * potentials)
        log_evidence += log_total - math.log(len(weights))
        particles = particles[resample(rng, weights, count)]
        scale = math.sqrt(temperature * (temperature - previous))
        gain += float(np.var(scale * particles[:, POTENTIAL]))
        stage = Stage(temperature, 1, target.fit_proposal(rng, particles, temperature))
        began = clock.seconds
        steps, has_mixed = _move_until_mixed(
            rng, target, particles, stage, choices.adapt_correlation, most_steps
        )
        spent = clock.seconds - began
        moving, moves = moving + spent, moves + steps * count
        stages.append(stage._replace(steps=steps))
        share = max(seconds - clock.seconds, seconds / 4) / (_TEMPERATURES_AHEAD * spent)
        if share < 1 and temperature < 1:
            count = max(int(count * share), min(count, FEWEST_PARTICLES))
    return TemperedRun(start, stages, particles, log_evidence, gain, moving / moves, has_mixed)


def choices_for(target: Target, settings: Settings) -> Defaults:
    """The target's defaults, with N₀, γ₀ and ζ₀ as the user gave them."""
    names = ("adapt_particles", "adapt_ess", "adapt_correlation")
    given = {name: value for name in names if (value := getattr(settings, name)) is not None}
    return target.defaults()._replace(**given)


def require_room(target: Target, settings: Settings) -> None:
    """Refuse populations that would not fit in memory."""
    if settings.particles or settings.adapt_particles:
        width = target.draw_prior(generator(settings.seed, Purpose.ADAPTATION, 1), 2).shape[1]
        for name in ("particles", "adapt_particles"):
            if (getattr(settings, name) or 0) * width > MOST_VALUES:
                limit = MOST_VALUES // width
                raise ModelError(f"For this model, the limit on {name} is {limit:,}.")


def adapt_target(target: Target, settings: Settings, *, most_stages: int | None = None) -> Spec:
    """Algorithm 1 alone, on the path from the prior, and its first spec."""
    target = target_for_method(target, settings.method)
    require_room(target, settings)
    rng, choices = generator(settings.seed, Purpose.ADAPTATION, 0), choices_for(target, settings)
    run = temper(rng, target, choices, most_stages=most_stages)
    return first_spec(rng, target, settings, choices, run)


def first_spec(
    rng: Generator,
    target: Target,
    settings: Settings,
    choices: Defaults,
    run: TemperedRun,
    reference: Any = None,
) -> Spec:
    """The settings as given, with first guesses for the rest, and k = l = 0."""
    *counts, final_steps = (stage.steps for stage in run.stages)
    is_direct = settings.method != "particle"
    # As many final moves as the sweep had: at worst that doubles variance × time, and it
    # mostly divides it by far more.
    least = final_steps if choices.least_final_moves is None else choices.least_final_moves
    final_moves = 0 if is_direct else max(sum(counts), least)
    guesses: dict[str, Any] = {
        "reference": "prior" if reference is None else "fitted",
        "particles": 1 if is_direct else settings.particles or choices.particles[0],
        "final_moves": final_moves if settings.final_moves is None else settings.final_moves,
        "adapt_particles": len(run.particles),
        "adapt_ess": choices.adapt_ess,
        "adapt_correlation": choices.adapt_correlation,
    } | {"burn_in": 0, "length": 0, "lag": 1, "max_steps": THRESHOLDS.pilot_steps}
    schedule = Schedule(
        **asdict(settings) | guesses,
        start_temperature=run.start.temperature,
        temperatures=tuple(stage.temperature for stage in run.stages[:-1]),
        steps=tuple(counts),
        final_steps=final_steps,
        reweighting_gain=run.reweighting_gain,
    )
    sample = run.particles[:: math.ceil(len(run.particles) * len(target.names) / _STATISTIC_VALUES)]
    return Spec(
        target=target,
        reference=reference,
        start=run.start,
        proposals=tuple(stage.proposal for stage in run.stages),
        posterior_draws=run.particles[rng.permutation(len(run.particles))[:_POSTERIOR_DRAWS]],
        statistics=fit_statistics(
            tuple(target.names), target.statistics(sample), settings.var_names
        ),
        schedule=schedule.but(pair_seconds=2 * schedule.moves_per_step * run.seconds_per_move),
    )


def next_temperature(log_likelihood: Floats, temperature: float, ess: float) -> float:
    """The temperature at which the effective sample size falls to the share `ess`.

    The increment can be 1e-16 or far less, so the bisection runs on its logarithm.
    """
    centred = log_likelihood - log_likelihood.max()

    def is_too_far(log_increment: float) -> bool:
        return weigh(math.exp(log_increment) * centred)[1] < ess * len(centred)

    low, high = -740.0, math.log1p(-temperature)
    if not is_too_far(high):
        return 1.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if is_too_far(middle) else (middle, high)
    return min(1.0, max(temperature + math.exp(low), math.nextafter(temperature, 1)))


def _move_until_mixed(
    rng: Generator,
    target: Target,
    particles: Particles,
    stage: Stage,
    correlation: float,
    most_steps: int,
) -> tuple[int, bool]:
    """Count the steps until no statistic remembers its start, or further ones stop helping.

    Also returns whether it was the first of these.
    """
    before = _squashed(target, particles)
    spreads = before.std(axis=0)
    # A statistic that is constant has no correlation, and is left out.
    before = (before - before.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
    history: list[Floats] = []
    for steps in range(1, most_steps + 1):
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
    return steps, bool((history[-1] <= correlation).all())


def _squashed(target: Target, particles: Particles) -> Floats:
    """The mixing statistics, squashed so that a few huge values cannot decide a correlation."""
    values = np.column_stack([particles[:, POTENTIAL], target.mixing_statistics(particles)])
    values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
    low, middle, high = np.quantile(
        values[:: max(1, len(values) // 256)], [0.05, 0.5, 0.95], axis=0
    )
    with np.errstate(over="ignore"):
        squashed: Floats = np.tanh((values - middle) / np.where(high > low, high - low, 1.0))
    return squashed
