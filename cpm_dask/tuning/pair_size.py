"""The size of a pair: its burn-in k, length l and lag L, and whether its sweeps are pooled.

Meeting times give k and L, and l follows. Under a budget, a pair is also made long enough to hide
its overhead, and short enough that each lane finishes many.
"""

import math

import numpy as np

from cpm_dask.budget import Budget
from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.settings import MAX_PAIRS, MAX_STEPS, Goal, Settings
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.spec import Spec
from cpm_dask.target import Target
from cpm_dask.thresholds import THRESHOLDS
from cpm_dask.tuning.confirmation import Candidate
from cpm_dask.tuning.cost import Cost, pair_seconds
from cpm_dask.tuning.pilot import TRIALS, Trial, run_round, run_trial
from cpm_dask.tuning.simulated_pimh import pools_beat_chain, simulate_delays, simulate_pair
from cpm_dask.tuning.unmet_pilot import doubts_about_meeting

_LONGEST, _TRACE_VALUES = 2000, 2**18
_MOST_THINNING, _SHORTEST_STEADY = 16, 3
#: PIMH's sweeps run side by side, and fewer particles than this cost much what this many do.
_SMALLEST_BATCH = 1024
#: A sweep with moves gains little from more particles than this.
_AMPLE_PARTICLES = 2048
_PAIRS_FOR_A_RATE, _PAIRS_FOR_VARIANCE, _FEWEST_PAIRS_FOR_TARGET = 6, 24, 30
#: Without a budget, tuning may not see the cluster's size. So costly work is cut into about this
#: many pairs, which keeps a few hundred threads busy and costs a laptop some seconds.
_PAIRS_FOR_ANY_CLUSTER, _LONGEST_PREDICTED = 768, 100


def size_pairs(candidate: Candidate, given: Settings, goal: Goal, budget: Budget) -> Spec:
    """The final spec."""
    spec, cost = candidate.spec, candidate.cost
    if spec.schedule.runs and goal.is_precision:
        return _with_pairs(spec, _observe_variance(spec, budget), goal)
    if spec.schedule.runs:
        return spec
    window = (given.burn_in, given.length, given.lag)
    is_pimh = given.method == "particle" and given.pimh_probability == 1
    rng, delays = generator(given.seed, Purpose.TUNING), np.zeros(1)
    if None in window and is_pimh:
        delays = simulate_delays(rng, candidate.spread)
    elif None in window:
        spec, cost, delays = _observe_delays(spec, cost, budget)
    # PIMH's late meetings add little variance, so its burn-in can be the shorter.
    delay = max(1, math.ceil(np.quantile(delays, 0.95 if is_pimh else 0.99)))
    burn_in, schedule = delay if given.burn_in is None else given.burn_in, spec.schedule
    batch = min(_SMALLEST_BATCH, spec.target.defaults().batch_particles)
    length = max(10 * max(burn_in, 1), is_pimh * (batch // schedule.particles - 1))
    # With steady sweeps, the pilot's say how many more are needed, which saves a pilot of pairs.
    is_costly = batch <= 4 * THRESHOLDS.costly_batch
    is_predictable = is_pimh and candidate.spread < THRESHOLDS.aimed_spread
    is_predictable &= is_costly or goal.ess is not None
    is_predictable &= bool(np.all(candidate.variance >= 0)) and window == (None, None, None)
    if given.length is not None:
        length = given.length
    elif goal.is_precision and is_predictable:
        sweeps = _count_needed(spec, candidate.variance, goal)
        if is_costly:
            length = int(np.clip(sweeps / _PAIRS_FOR_ANY_CLUSTER, 1, _LONGEST_PREDICTED))
        else:
            length = int(np.clip(sweeps / _FEWEST_PAIRS_FOR_TARGET, _SHORTEST_STEADY, length))
    elif budget.is_timed:  # Steady sweeps need no long pair, and the deadline wastes half of one.
        schedule, length = _fill_time(
            spec, _SHORTEST_STEADY if is_predictable else length, cost, given, budget
        )
    length = max(min(length, given.max_steps or MAX_STEPS), given.burn_in or 0)
    if given.burn_in is None:
        burn_in = min(burn_in, length // 2)
    lag = given.lag or max(1, min(delay, length // 2))
    limit = given.max_steps or min(MAX_STEPS, max(10_000, 20 * length, 20 * lag))
    spread = candidate.spread * math.sqrt(spec.schedule.particles / schedule.particles)
    schedule = schedule.but(burn_in=burn_in, length=length, lag=lag, max_steps=limit)
    # The paper's estimator stays for whoever set any part of it.
    is_open = is_pimh and window == (None, None, None) and given.final_moves is None
    if is_open and pools_beat_chain(rng, schedule, spread, candidate.correlation):
        schedule = schedule.but(pool_size=(length + 1) // 2)
    seconds = cost.step_seconds(schedule) * (max(length, lag) + 1)
    spec = spec.but(**vars(schedule) | {"pair_seconds": seconds})
    if not goal.is_precision:
        return spec
    if is_predictable:
        pair = simulate_pair(rng, schedule, spread, candidate.correlation)
        variance = candidate.variance * pair.variance
    else:
        variance = _observe_variance(spec, budget)
    return _with_pairs(spec, variance, goal)


def _observe_delays(spec: Spec, cost: Cost, budget: Budget) -> tuple[Spec, Cost, Floats]:
    """τ − L in pilot pairs. A pair that is cut short counts as twice the steps it had."""
    pairs, steps = TRIALS, THRESHOLDS.pilot_steps
    if spec.schedule.method != "particle" and spec.target.runs_chains:
        steps = min(steps, 4 * steps // spec.schedule.final_steps)  # Each is a block of many.
    # A first pair shows what a step costs outside the adaptation's large arrays.
    (report,) = run_round(budget, [spec.but(length=4, max_steps=4)], 1, runs_pairs=True)
    cost = Cost(*[report.seconds / (5 * spec.schedule.moves_per_step)] * 2)
    if budget.is_timed:
        seconds = budget.seconds(0.4) * min(budget.executor.lanes(), TRIALS)
        affordable = seconds / (2 * cost.step_seconds(spec.schedule))
        pairs = int(np.clip(affordable // 50, TRIALS // 4, pairs))
        steps = int(np.clip(affordable / pairs, 4, steps))
    (report,) = run_round(budget, [spec.but(max_steps=steps)], pairs, runs_pairs=True)
    spec = spec.but(doubts=spec.schedule.doubts + doubts_about_meeting(report.values, steps))
    return spec, cost, np.where(np.isfinite(report.values), report.values - 1, 2.0 * steps)


def _fill_time(
    spec: Spec, length: int, cost: Cost, given: Settings, budget: Budget
) -> tuple[Schedule, int]:
    """Grow or shrink N and l to the time that a pair should take."""
    schedule, executor = spec.schedule, budget.executor
    step = cost.step_seconds(schedule)
    wanted, longest = pair_seconds(executor, len(spec.target.names))
    steps = min(max(wanted, step * (length + 1)), longest) / step
    spare = steps / (4 * length + 1)
    if spare > 1 and schedule.method != "particle":
        if given.adapt_correlation is None:  # Thin, so that traces stay short.
            longest = min(_LONGEST, max(_TRACE_VALUES // len(spec.statistics.names), length))
            schedule = schedule.with_more_steps(min(_MOST_THINNING, math.ceil(steps / longest)))
            steps /= schedule.step_factor
    elif spare > 1 and given.particles is None:
        most = spec.target.defaults().particles[1]
        most = min(most, _AMPLE_PARTICLES) if schedule.steps else most
        particles = max(schedule.particles, min(int(schedule.particles * spare), most))
        steps *= schedule.particles / particles
        schedule = schedule.but(particles=particles)
    return schedule, int(np.clip(steps - 1, 1, max(_LONGEST, length)))


def _observe_variance(spec: Spec, budget: Budget) -> Floats | float:
    """Each statistic's variance among pilot pairs."""
    (report,) = run_round(budget, [spec], _PAIRS_FOR_VARIANCE, runs_pairs=True)
    return report.estimates.var(axis=0, ddof=1) if len(report.estimates) > 1 else math.inf


def effective_draws_a_second(model: Target, spec: Spec) -> float:
    """In the worst row, roughly: from a few pilot pairs, in this process."""
    report = run_trial([spec], model, Trial(0, (0, 0, 0), _PAIRS_FOR_A_RATE, runs_pairs=True))
    if len(report.estimates) < 2:
        return 1.0
    pairs = _count_needed(spec, report.estimates.var(axis=0, ddof=1), Goal(ess=1))
    return _PAIRS_FOR_A_RATE / (max(pairs, 1e-12) * report.seconds)


def _count_needed(spec: Spec, variance: Floats | float, goal: Goal) -> float:
    """How many independent estimates of this variance meet the goal in every row."""
    if goal.ess is None:
        allowed = np.square(goal.target_mcse or 0.0)
    else:  # A row that does not vary in the draws has no effective draws to count.
        values = spec.statistics.among(spec.target.statistics(spec.posterior_draws))
        allowed = np.where(np.ptp(values, axis=0) > 0, values.var(axis=0) / goal.ess, np.inf)
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(variance / allowed, nan=0.0, posinf=np.inf)
    return THRESHOLDS.variance_margin * float(np.max(shares))


def _with_pairs(spec: Spec, variance: Floats | float, goal: Goal) -> Spec:
    """Fix the count in advance: stopping once the interval looks narrow would be biased."""
    needed = max(_FEWEST_PAIRS_FOR_TARGET, _count_needed(spec, variance, goal))
    if needed > MAX_PAIRS:
        aim, remedy = f"An ess of {goal.ess or 0:g}", "a smaller ess"
        if goal.target_mcse:
            aim, remedy = f"A standard error of {goal.target_mcse:g}", "a larger target_mcse"
        raise InputError(
            f"{aim} for every statistic needs about {needed:.2g} pairs, past the limit of "
            f"{MAX_PAIRS:,}. Ask for {remedy}, or raise particles or length."
        )
    return spec.but(pairs=math.ceil(needed))
