"""The pilot: it sets whatever the user did not, aiming at the least variance × time.

First N and the step counts grow until the spread of log Z is healthy. Then meeting times give the
lag and the burn-in, and the length follows. Under a budget, a pair is also sized so that each lane
finishes many. Without one, no choice reads a clock or the size of the cluster, so a seed fixes all.

The tuner never sees the model. It yields trials and is sent their reports, so the same code runs
in one process and on the scheduler.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.random_streams import Purpose, stream
from cpm_dask.sampling.adaptation.trials import Report, Trial
from cpm_dask.sampling.schedule import Outline, evidence_shortfall, moves_per_step
from cpm_dask.settings import MAX_PAIRS, MAX_STEPS, Plan, Settings

Value = TypeVar("Value")
Pilot = Generator[list[Trial], list[Report], Value]

HEALTHY_SPREAD = 0.7  # Of log Z. Growth aims somewhat lower, for the pilot is noisy.
_AIMED_SPREAD = 0.45
_TRIALS, _SWEEPS_PER_TRIAL, _PAIRS_PER_TRIAL = 8, 4, 4
_MOST_ROUNDS, _MOST_STEP_FACTOR = 5, 16
_PILOT_STEPS = 2000
_PILOT_SHARE = 0.12  # Of the time that is left after the adaptation.
_FEWEST_PAIRS, _FEWEST_PER_LANE, _AIMED_PER_LANE = 24, 6, 30
_FEWEST_STEPS = 5  # In a pair under a budget, however costly a sweep should be.
_LONGEST = 2000
_SMALLEST_BATCH = 1024
_FEWEST_PAIRS_FOR_TARGET = 30


class Clock(NamedTuple):
    """The time that is left of a budget, and the lanes that will use it."""

    seconds_left: Callable[[], float]
    lanes: Callable[[], int]

    def longest_pair(self) -> float:
        """Seconds that let each lane finish several pairs, and all enough for an error bar."""
        return self.seconds_left() / max(_FEWEST_PER_LANE, _FEWEST_PAIRS / self.lanes())


class Tuned(NamedTuple):
    """The frozen plan, the expected seconds of a pair, and the pairs that a target error needs."""

    plan: Plan
    pair_seconds: float
    pairs: int | None


def advance(tuning: Pilot[Tuned], reports: list[Report] | None) -> list[Trial] | Tuned:
    """Give a tuner the reports of its last trials, if any. Returns its next ones, or its result."""
    try:
        return next(tuning) if reports is None else tuning.send(reports)
    except StopIteration as end:
        tuned: Tuned = end.value
        return tuned


class Tuner:
    """Tunes one run."""

    def __init__(self, settings: Settings, outline: Outline, clock: Clock | None = None) -> None:
        self._given, self._outline, self._clock = settings, outline, clock
        self._seconds_per_move = outline.seconds_per_move
        self._final_move_cost = 1.0
        self._trials_run = 0
        self._is_lagging = False
        self._reserved = (1 - _PILOT_SHARE) * clock.seconds_left() if clock else 0.0

    def first_plan(self) -> Plan:
        """The settings as given, with first guesses for the rest, and k = l = 0."""
        given, outline = self._given, self._outline
        is_direct = given.method != "particle"
        # As many final moves as the sweep had: at worst that doubles variance × time, and it
        # mostly divides it by far more.
        final_moves = 0 if is_direct else max(sum(outline.steps), outline.final_steps)
        return Plan(
            seed=given.seed,
            method=given.method,
            particles=1 if is_direct else given.particles or outline.particle_range[0],
            pimh_probability=given.pimh_probability,
            burn_in=0,
            length=0,
            lag=1,
            resampling=given.resampling,
            resample_threshold=given.resample_threshold,
            final_moves=final_moves if given.final_moves is None else given.final_moves,
            max_steps=_PILOT_STEPS,
        )

    def tune(self, target_mcse: float | None = None) -> Pilot[Tuned]:
        """Run the pilot."""
        given, plan = self._given, self.first_plan()
        is_window_open = None in (given.burn_in, given.length, given.lag)
        spread = 0.0
        if given.method == "particle" and (is_window_open or given.particles is None):
            plan, spread = yield from self._make_healthy(plan)
        delays = np.zeros(1)
        if is_window_open and given.method == "particle" and given.pimh_probability == 1:
            delays = simulate_pimh_delays(stream(given.seed, Purpose.TUNING), spread)
        elif is_window_open:
            delays = yield from self._observe_delays(plan)
        plan = self._choose_window(plan, delays)
        pairs = None if target_mcse is None else (yield from self._count_pairs(plan, target_mcse))
        return Tuned(plan, self._step_seconds(plan) * (max(plan.length, plan.lag) + 1), pairs)

    def _make_healthy(self, plan: Plan) -> Pilot[tuple[Plan, float]]:
        """Raise N, and the step counts where N alone would not do, until log Z is steady."""
        given, most = self._given, self._outline.particle_range[1]
        if given.particles is None and (room := self._room(plan)) < 1:
            plan = plan.but(particles=max(16, int(plan.particles * room)))
        spread = yield from self._measure_spread(plan)
        may_step = given.adapt_correlation is None and bool(self._outline.steps)
        for _ in range(_MOST_ROUNDS):
            room = self._room(plan)
            if spread <= HEALTHY_SPREAD or room < 1.3:
                break
            growth = min((spread / _AIMED_SPREAD) ** 2, 8, room, most / plan.particles)
            may_grow = given.particles is None and growth >= 1.3
            may_step = may_step and room >= 2 and plan.step_factor < _MOST_STEP_FACTOR
            if may_step and (spread > 1.2 or not may_grow):
                candidate = plan.but(step_factor=2 * plan.step_factor)
                if not self._can_afford(candidate):
                    return candidate, spread
                reached = yield from self._measure_spread(candidate)
                # Twice the particles would give 0.71. With N fixed, any clear gain is welcome.
                may_step = self._is_lagging or reached < (0.75 if may_grow else 0.85) * spread
                if may_step:
                    plan, spread = candidate, reached
            elif may_grow:
                plan = plan.but(particles=math.ceil(plan.particles * growth))
                if self._can_afford(plan):
                    spread = yield from self._measure_spread(plan)
                else:
                    spread /= math.sqrt(growth)
            else:
                break
        return plan, spread

    def _measure_spread(self, plan: Plan) -> Pilot[float]:
        plan = self._shortened(plan)
        sweeps = _TRIALS * _SWEEPS_PER_TRIAL
        if self._clock:
            sweeps = int(min(sweeps, max(_TRIALS, self._pilot_steps_left(plan) / 2)))
        trials = min(_TRIALS, self._clock.lanes()) if self._clock else _TRIALS
        reports = yield from self._run(plan, trials, math.ceil(sweeps / trials), runs_pairs=False)
        log_z = np.concatenate([report.values for report in reports])
        self._time_sweeps(reports, plan, len(log_z))
        # Sweeps that lag behind can agree on a Z that is far too low. For a normal log Z, a
        # shortfall d goes with an sd of √(2d).
        drift = float(np.mean([report.drift for report in reports]))
        self._is_lagging = (shortfall := evidence_shortfall(drift, plan, self._outline)) > 1
        return max(spread_of_log_z(log_z), math.sqrt(2 * shortfall) if self._is_lagging else 0)

    def _observe_delays(self, plan: Plan) -> Pilot[Floats]:
        """τ − L in pilot pairs. A pair that is cut short counts as twice the steps it had."""
        size, steps = _PAIRS_PER_TRIAL, _PILOT_STEPS
        if self._clock:
            affordable = self._pilot_steps_left(plan) / (2 * _TRIALS)
            size = int(np.clip(affordable // 50, 1, size))
            steps = int(np.clip(affordable / size, 4, steps))
        # The first round shows what a step costs outside the adaptation's large arrays.
        probe = plan.but(length=4, max_steps=4)
        (report,) = yield from self._run(probe, 1, 1)
        self._seconds_per_move = report.seconds / (5 * moves_per_step(plan, self._outline))
        self._final_move_cost = 1.0
        if self._clock:
            steps = int(np.clip(self._pilot_steps_left(plan) / (2 * _TRIALS * size), 4, steps))
        reports = yield from self._run(plan.but(max_steps=steps), _TRIALS, size)
        times = np.concatenate([report.values for report in reports])
        return np.where(np.isfinite(times), times - 1, 2.0 * steps)

    def _choose_window(self, plan: Plan, delays: Floats) -> Plan:
        given = self._given
        # PIMH's late meetings add little variance, so its burn-in can be the shorter.
        is_pimh = given.method == "particle" and given.pimh_probability == 1
        burn_in = max(1, math.ceil(np.quantile(delays, 0.95 if is_pimh else 0.99)))
        lag = burn_in
        if given.burn_in is not None:
            burn_in = given.burn_in
        # PIMH's sweeps run side by side, and a small batch of them costs much what a full one does.
        length = max(10 * max(burn_in, 1), is_pimh * (_SMALLEST_BATCH // plan.particles - 1))
        if given.length is not None:
            length = given.length
        elif self._clock:
            plan, length = self._fill_time(plan, length, self._clock)
        length = max(min(length, given.max_steps or MAX_STEPS), given.burn_in or 0)
        if given.burn_in is None:
            burn_in = min(burn_in, length // 2)
        lag = given.lag or max(1, min(lag, length // 2))
        limit = given.max_steps or min(MAX_STEPS, max(10_000, 20 * length, 20 * lag))
        return plan.but(burn_in=burn_in, length=length, lag=lag, max_steps=limit)

    def _fill_time(self, plan: Plan, length: int, clock: Clock) -> tuple[Plan, int]:
        """Size a pair: long enough to hide its overhead, short enough that lanes finish many."""
        left, step = clock.seconds_left(), self._step_seconds(plan)
        wanted = max(left / _AIMED_PER_LANE, 0.025 * max(clock.lanes(), 12))
        steps = min(max(wanted, step * (length + 1)), clock.longest_pair()) / step
        spare = steps / (4 * length + 1)
        if spare > 1 and plan.method != "particle":
            if self._given.adapt_correlation is None:  # Thin, so that traces stay short.
                plan = plan.but(step_factor=min(_MOST_STEP_FACTOR, math.ceil(steps / _LONGEST)))
                steps /= plan.step_factor
        elif spare > 1 and self._given.particles is None:
            most = max(plan.particles, min(self._outline.particle_range[1], 2048))
            particles = min(int(plan.particles * spare), most)
            steps *= plan.particles / particles
            plan = plan.but(particles=particles)
        return plan, int(np.clip(steps - 1, 1, max(_LONGEST, length)))

    def _count_pairs(self, plan: Plan, target_mcse: float) -> Pilot[int]:
        """Fix the count in advance: stopping once the interval looks narrow would be biased."""
        reports = yield from self._run(plan, _TRIALS, 3)
        estimates = np.concatenate([report.estimates for report in reports])
        variance = estimates.var(axis=0, ddof=1).max() if len(estimates) > 1 else math.inf
        # The margin covers the error in a variance from so few pairs, 19 times in 20.
        needed = max(_FEWEST_PAIRS_FOR_TARGET, 1.75 * variance / target_mcse**2)
        if needed > MAX_PAIRS:
            raise InputError(
                f"A standard error of {target_mcse:g} for every statistic needs about "
                f"{needed:.2g} pairs, past the limit of {MAX_PAIRS:,}. Ask for a larger "
                "target_mcse, or raise particles or length."
            )
        return math.ceil(needed)

    def _run(
        self, plan: Plan, trials: int, size: int, *, runs_pairs: bool = True
    ) -> Pilot[list[Report]]:
        first, self._trials_run = self._trials_run, self._trials_run + trials
        return (yield [Trial(plan, first + number, size, runs_pairs) for number in range(trials)])

    def _shortened(self, plan: Plan) -> Plan:
        """Final moves do not change Z. A few of them show what they cost."""
        few = max(2 * self._outline.final_steps * plan.step_factor, plan.final_moves // 8)
        return plan.but(final_moves=min(few, plan.final_moves))

    def _time_sweeps(self, reports: list[Report], plan: Plan, sweeps: int) -> None:
        seconds = sum(report.seconds for report in reports)
        final = sum(report.final_seconds for report in reports) if plan.final_moves else 0.0
        moves = sweeps * moves_per_step(plan.but(final_moves=0), self._outline)
        self._seconds_per_move = max(seconds - final, 1e-9) / moves
        if final:
            final_moves = sweeps * plan.particles * plan.final_moves
            self._final_move_cost = final / final_moves / self._seconds_per_move

    def _step_seconds(self, plan: Plan) -> float:
        surcharge = (self._final_move_cost - 1) * plan.particles * plan.final_moves
        return max(self._seconds_per_move * (moves_per_step(plan, self._outline) + surcharge), 1e-9)

    def _room(self, plan: Plan) -> float:
        """By what factor a step's cost may still grow."""
        if self._clock is None:
            return math.inf
        return self._clock.longest_pair() / (_FEWEST_STEPS * self._step_seconds(plan))

    def _pilot_steps_left(self, plan: Plan) -> float:
        assert self._clock is not None
        seconds = (self._clock.seconds_left() - self._reserved) * min(self._clock.lanes(), _TRIALS)
        return seconds / self._step_seconds(plan)

    def _can_afford(self, plan: Plan) -> bool:
        return self._clock is None or self._pilot_steps_left(self._shortened(plan)) >= _TRIALS


def spread_of_log_z(log_z: Floats) -> float:
    """The sd of log Z. Sweeps with Z = 0 add the relative variance that they cause."""
    alive = log_z[log_z > -np.inf]
    if len(alive) < 2:
        return 10.0
    return math.sqrt(alive.var(ddof=1) + len(log_z) / len(alive) - 1)


def simulate_pimh_delays(rng: np.random.Generator, spread: float, pairs: int = 4000) -> Floats:
    """τ − L of coupled PIMH, which depends on the law of log Z alone; here that law is normal."""
    leading, lagging = spread * rng.standard_normal((2, pairs))
    apart = np.flatnonzero(-rng.standard_exponential(pairs) >= lagging - leading)
    delays, largest = np.zeros(pairs), leading[apart]
    for _ in range(_PILOT_STEPS // 10):
        delays[apart] += 1
        proposals = spread * rng.standard_normal(len(apart))
        rejects = -rng.standard_exponential(len(apart)) >= proposals - largest
        apart, largest = apart[rejects], largest[rejects]
    return delays
