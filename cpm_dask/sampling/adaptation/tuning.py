"""The pilot: it sets whatever the user did not, aiming at the least variance × time.

First N and the step counts grow until the spread of log Z is healthy. Then meeting times give the
lag and the burn-in, and the length follows. Under a budget, a pair is also sized so that each lane
finishes many. Without one, no choice reads a clock or the size of the cluster, so a seed fixes all.
"""

import math
import pickle
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.blas_threads import one_blas_thread
from cpm_dask.numerics.random_streams import Purpose, stream
from cpm_dask.sampling.adaptation.executor import AdaptationProgress, Executor, LocalExecutor
from cpm_dask.sampling.adaptation.pilot import Report, Trial, run_trial
from cpm_dask.sampling.adaptation.tempering import PILOT_STEPS, adapt_target
from cpm_dask.sampling.adaptation.unmet_pilot import doubts_about_meeting
from cpm_dask.sampling.schedule import Schedule
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.target import Target, require_target
from cpm_dask.settings import MAX_PAIRS, MAX_STEPS, Options, Settings

HEALTHY_SPREAD = 0.7  # Of log Z. Growth aims somewhat lower, for the pilot is noisy.
_AIMED_SPREAD = 0.45
_TRIALS, _SWEEPS_PER_TRIAL, _PAIRS_PER_TRIAL = 8, 4, 4
_MOST_ROUNDS, _MOST_STEP_FACTOR = 5, 16
_TEMPERING_SHARE = 0.2  # Of the budget.
_PILOT_SHARE = 0.12  # Of the time that is left after the adaptation.
_FEWEST_PAIRS, _FEWEST_PER_LANE, _AIMED_PER_LANE = 24, 6, 30
_FEWEST_STEPS = 5  # In a pair under a budget, however costly a sweep should be.
_LONGEST = 2000
_SMALLEST_BATCH = 1024
_FEWEST_PAIRS_FOR_TARGET = 30


def adapt(model: Target, **settings: Unpack[Options]) -> Spec:
    """Adapt and tune in this process, exactly as a run with `pairs=` does on a cluster.

    Takes the settings of `estimate`. Give the spec to `run_pair`.
    """
    given, target = Settings.parse(settings), require_target(model)
    with one_blas_thread():
        return tune(target, given, None, LocalExecutor(target))


def tune(target: Target, settings: Settings, target_mcse: float | None, executor: Executor) -> Spec:
    """Run Algorithm 1 and then the pilot."""
    if (saved := executor.restore()) is not None:
        spec: Spec = pickle.loads(saved).with_target(target)
    else:
        executor.report(AdaptationProgress("adapting"))
        left = executor.seconds_left()
        spec = adapt_target(target, settings, _TEMPERING_SHARE * left if left < math.inf else None)
        executor.save(pickle.dumps(spec.without_target()))
    executor.report(AdaptationProgress("tuning", temperature=1.0))
    return replace(spec, schedule=Tuner(spec, settings, executor).tune(target_mcse))


class Tuner:
    """Tunes one run, from the schedule that Algorithm 1 left."""

    def __init__(self, spec: Spec, settings: Settings, executor: Executor) -> None:
        self._given, self._first, self._executor = settings, spec.schedule, executor
        self._run_trial = partial(run_trial, spec.without_target())
        self._most_particles = spec.target.defaults().particles[1]
        self._seconds_per_move = self._first.pair_seconds / (2 * self._first.moves_per_step)
        self._final_move_cost = 1.0
        self._trials_run = 0
        self._is_lagging = False
        self._doubts = spec.schedule.doubts
        self._has_budget = executor.seconds_left() < math.inf
        self._reserved = (1 - _PILOT_SHARE) * self._seconds_left()

    def tune(self, target_mcse: float | None = None) -> Schedule:
        """Run the pilot."""
        given, schedule = self._given, self._first
        is_window_open = None in (given.burn_in, given.length, given.lag)
        spread = 0.0
        if given.method == "particle" and (is_window_open or given.particles is None):
            schedule, spread = self._make_healthy(schedule)
        delays = np.zeros(1)
        if is_window_open and given.method == "particle" and given.pimh_probability == 1:
            delays = simulate_pimh_delays(stream(given.seed, Purpose.TUNING), spread)
        elif is_window_open:
            delays = self._observe_delays(schedule)
        schedule = self._choose_window(schedule, delays)
        pairs = None if target_mcse is None else self._count_pairs(schedule, target_mcse)
        seconds = self._step_seconds(schedule) * (max(schedule.length, schedule.lag) + 1)
        return schedule.but(pair_seconds=seconds, pairs=pairs, doubts=self._doubts)

    def _seconds_left(self) -> float:
        return max(self._executor.seconds_left(), 0.0)

    def _lanes(self) -> int:
        return max(self._executor.lanes(), 1)

    def _longest_pair(self) -> float:
        """Seconds that let each lane finish several pairs, and all enough for an error bar."""
        return self._seconds_left() / max(_FEWEST_PER_LANE, _FEWEST_PAIRS / self._lanes())

    def _make_healthy(self, schedule: Schedule) -> tuple[Schedule, float]:
        """Raise N, and the step counts where N alone would not do, until log Z is steady."""
        given, most = self._given, self._most_particles
        if given.particles is None and (room := self._room(schedule)) < 1:
            schedule = schedule.but(particles=max(16, int(schedule.particles * room)))
        spread = self._measure_spread(schedule)
        may_step = given.adapt_correlation is None and bool(schedule.steps)
        for _ in range(_MOST_ROUNDS):
            room = self._room(schedule)
            if spread <= HEALTHY_SPREAD or room < 1.3:
                break
            growth = min((spread / _AIMED_SPREAD) ** 2, 8, room, most / schedule.particles)
            may_grow = given.particles is None and growth >= 1.3
            may_step = may_step and room >= 2 and schedule.step_factor < _MOST_STEP_FACTOR
            if may_step and (spread > 1.2 or not may_grow):
                candidate = schedule.with_more_steps(2)
                if not self._can_afford(candidate):
                    return candidate, spread
                reached = self._measure_spread(candidate)
                # Twice the particles would give 0.71. With N fixed, any clear gain is welcome.
                may_step = self._is_lagging or reached < (0.75 if may_grow else 0.85) * spread
                if may_step:
                    schedule, spread = candidate, reached
            elif may_grow:
                schedule = schedule.but(particles=math.ceil(schedule.particles * growth))
                if self._can_afford(schedule):
                    spread = self._measure_spread(schedule)
                else:
                    spread /= math.sqrt(growth)
            else:
                break
        return schedule, spread

    def _measure_spread(self, schedule: Schedule) -> float:
        schedule = self._shortened(schedule)
        sweeps = _TRIALS * _SWEEPS_PER_TRIAL
        if self._has_budget:
            sweeps = int(min(sweeps, max(_TRIALS, self._pilot_steps_left(schedule) / 2)))
        trials = min(_TRIALS, self._lanes()) if self._has_budget else _TRIALS
        reports = self._run(schedule, trials, math.ceil(sweeps / trials), runs_pairs=False)
        log_z = np.concatenate([report.values for report in reports])
        self._time_sweeps(reports, schedule, len(log_z))
        # Sweeps that lag behind can agree on a Z that is far too low. For a normal log Z, a
        # shortfall d goes with an sd of √(2d).
        drift = float(np.mean([report.drift for report in reports]))
        self._is_lagging = (shortfall := schedule.evidence_shortfall(drift)) > 1
        return max(spread_of_log_z(log_z), math.sqrt(2 * shortfall) if self._is_lagging else 0)

    def _observe_delays(self, schedule: Schedule) -> Floats:
        """τ − L in pilot pairs. A pair that is cut short counts as twice the steps it had."""
        size, steps = _PAIRS_PER_TRIAL, PILOT_STEPS
        if self._has_budget:
            affordable = self._pilot_steps_left(schedule) / (2 * _TRIALS)
            size = int(np.clip(affordable // 50, 1, size))
            steps = int(np.clip(affordable / size, 4, steps))
        # The first round shows what a step costs outside the adaptation's large arrays.
        probe = schedule.but(length=4, max_steps=4)
        (report,) = self._run(probe, 1, 1)
        self._seconds_per_move = report.seconds / (5 * schedule.moves_per_step)
        self._final_move_cost = 1.0
        if self._has_budget:
            steps = int(np.clip(self._pilot_steps_left(schedule) / (2 * _TRIALS * size), 4, steps))
        reports = self._run(schedule.but(max_steps=steps), _TRIALS, size)
        times = np.concatenate([report.values for report in reports])
        self._doubts += doubts_about_meeting(times, steps)
        return np.where(np.isfinite(times), times - 1, 2.0 * steps)

    def _choose_window(self, schedule: Schedule, delays: Floats) -> Schedule:
        given = self._given
        # PIMH's late meetings add little variance, so its burn-in can be the shorter.
        is_pimh = given.method == "particle" and given.pimh_probability == 1
        burn_in = max(1, math.ceil(np.quantile(delays, 0.95 if is_pimh else 0.99)))
        lag = burn_in
        if given.burn_in is not None:
            burn_in = given.burn_in
        # PIMH's sweeps run side by side, and a small batch of them costs much what a full one does.
        length = max(10 * max(burn_in, 1), is_pimh * (_SMALLEST_BATCH // schedule.particles - 1))
        if given.length is not None:
            length = given.length
        elif self._has_budget:
            schedule, length = self._fill_time(schedule, length)
        length = max(min(length, given.max_steps or MAX_STEPS), given.burn_in or 0)
        if given.burn_in is None:
            burn_in = min(burn_in, length // 2)
        lag = given.lag or max(1, min(lag, length // 2))
        limit = given.max_steps or min(MAX_STEPS, max(10_000, 20 * length, 20 * lag))
        return schedule.but(burn_in=burn_in, length=length, lag=lag, max_steps=limit)

    def _fill_time(self, schedule: Schedule, length: int) -> tuple[Schedule, int]:
        """Size a pair: long enough to hide its overhead, short enough that lanes finish many."""
        left, step = self._seconds_left(), self._step_seconds(schedule)
        wanted = max(left / _AIMED_PER_LANE, 0.025 * max(self._lanes(), 12))
        steps = min(max(wanted, step * (length + 1)), self._longest_pair()) / step
        spare = steps / (4 * length + 1)
        if spare > 1 and schedule.method != "particle":
            if self._given.adapt_correlation is None:  # Thin, so that traces stay short.
                schedule = schedule.with_more_steps(
                    min(_MOST_STEP_FACTOR, math.ceil(steps / _LONGEST))
                )
                steps /= schedule.step_factor
        elif spare > 1 and self._given.particles is None:
            most = max(schedule.particles, min(self._most_particles, 2048))
            particles = min(int(schedule.particles * spare), most)
            steps *= schedule.particles / particles
            schedule = schedule.but(particles=particles)
        return schedule, int(np.clip(steps - 1, 1, max(_LONGEST, length)))

    def _count_pairs(self, schedule: Schedule, target_mcse: float) -> int:
        """Fix the count in advance: stopping once the interval looks narrow would be biased."""
        reports = self._run(schedule, _TRIALS, 3)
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
        self, schedule: Schedule, trials: int, size: int, *, runs_pairs: bool = True
    ) -> list[Report]:
        first, self._trials_run = self._trials_run, self._trials_run + trials
        jobs = [Trial(schedule, first + number, size, runs_pairs) for number in range(trials)]
        return self._executor.map(self._run_trial, jobs)

    def _shortened(self, schedule: Schedule) -> Schedule:
        """Final moves do not change Z. A few of them show what they cost."""
        few = max(2 * schedule.final_steps, schedule.final_moves // 8)
        return schedule.but(final_moves=min(few, schedule.final_moves))

    def _time_sweeps(self, reports: list[Report], schedule: Schedule, sweeps: int) -> None:
        seconds = sum(report.seconds for report in reports)
        final = sum(report.final_seconds for report in reports) if schedule.final_moves else 0.0
        moves = sweeps * schedule.but(final_moves=0).moves_per_step
        self._seconds_per_move = max(seconds - final, 1e-9) / moves
        if final:
            final_moves = sweeps * schedule.particles * schedule.final_moves
            self._final_move_cost = final / final_moves / self._seconds_per_move

    def _step_seconds(self, schedule: Schedule) -> float:
        surcharge = (self._final_move_cost - 1) * schedule.particles * schedule.final_moves
        return max(self._seconds_per_move * (schedule.moves_per_step + surcharge), 1e-9)

    def _room(self, schedule: Schedule) -> float:
        """By what factor a step's cost may still grow."""
        return self._longest_pair() / (_FEWEST_STEPS * self._step_seconds(schedule))

    def _pilot_steps_left(self, schedule: Schedule) -> float:
        seconds = (self._seconds_left() - self._reserved) * min(self._lanes(), _TRIALS)
        return seconds / self._step_seconds(schedule)

    def _can_afford(self, schedule: Schedule) -> bool:
        return not self._has_budget or self._pilot_steps_left(self._shortened(schedule)) >= _TRIALS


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
    for _ in range(PILOT_STEPS // 10):
        delays[apart] += 1
        proposals = spread * rng.standard_normal(len(apart))
        rejects = -rng.standard_exponential(len(apart)) >= proposals - largest
        apart, largest = apart[rejects], largest[rejects]
    return delays
