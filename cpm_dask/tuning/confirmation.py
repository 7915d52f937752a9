"""One round that tests a schedule against a finer one, and improves it if it must.

A schedule that is too coarse misses the heavy tail of its own weights. Its sweeps then agree on a
Z that is too low, so a small spread of log Z proves nothing. Twice the temperatures show it.
"""

import math
from typing import NamedTuple

import numpy as np

from cpm_dask.budget import Budget
from cpm_dask.numerics.arrays import Floats
from cpm_dask.settings import Settings
from cpm_dask.smc.spec import Spec
from cpm_dask.thresholds import THRESHOLDS
from cpm_dask.tuning.cost import Cost
from cpm_dask.tuning.pilot import Report, run_round

_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 32, 8, 256
_MOST_REFINEMENTS = 4
_FEWEST_PARTICLES = 16
_UNCONFIRMED = (
    "Sweeps with twice the temperatures found a log evidence that is higher by {:.2g}, so the "
    "schedule misses some of the posterior's mass. Run again with a larger budget, and leave "
    "adapt_ess open."
)


class Candidate(NamedTuple):
    """A spec, with what is known of its sweeps."""

    spec: Spec
    cost: Cost
    is_accepted: bool = False
    refinements: int = 0
    #: The sd of log Z, and its typical correlation with F.
    spread: float = 0.0
    correlation: float = 0.0
    log_evidence: float = math.nan
    log_evidence_error: float = math.nan
    #: Each statistic's variance in F; NaN unless the pilot ran this very schedule.
    variance: Floats | float = math.nan


def confirm(candidate: Candidate, given: Settings, budget: Budget) -> Candidate:
    """Run the candidate beside a finer one. Returns it accepted, or the next candidate."""
    spec, cost, executor = candidate.spec, candidate.cost, budget.executor
    if given.particles is None and (room := cost.headroom(spec.schedule, executor)) < 1:
        spec = spec.but(particles=max(_FEWEST_PARTICLES, int(spec.schedule.particles * room)))
    schedule = spec.schedule
    finer = spec.refined()
    if given.particles is None:  # So that it costs about the same.
        finer = finer.but(particles=max(schedule.particles // 2, _FEWEST_PARTICLES // 2))
    # Final moves do not change Z. A few of them show what they cost.
    few = min(schedule.final_moves, max(schedule.final_steps, schedule.final_moves // 8))
    trials, sweeps = [spec.but(final_moves=few), finer.but(final_moves=0)], _SWEEPS
    if budget.has_few_calls and schedule.steps and spec.reference is not None:
        sweeps //= 2
    if budget.is_timed:
        seconds = sum(cost.step_seconds(trial.schedule) for trial in trials)
        affordable = budget.seconds(0.12) * executor.lanes() / seconds
        sweeps = int(np.clip(affordable, _FEWEST_SWEEPS, _MOST_SWEEPS))
    own, other = run_round(budget, trials, sweeps)

    cost, spread = Cost.of_sweeps(own, trials[0].schedule), spread_of_log_z(own.values)
    (level, error), (finer_level, finer_error) = log_mean(own.values), log_mean(other.values)
    # Few sweeps give a rough standard error, as in Student's t.
    limit = THRESHOLDS.disagreement * (1 + 2 / len(own.values)) * math.hypot(error, finer_error)
    disagrees = finer_level - level > limit + 1e-6
    lags = schedule.evidence_shortfall(own.drift / len(own.values)) > 1
    candidate = Candidate(
        spec, cost, True, candidate.refinements, spread, _correlation(own), level, error
    )

    room, most = cost.headroom(schedule, executor), spec.target.defaults().particles[1]
    has_time = budget.used < 2.2 or not budget.is_timed
    growth = min((spread / THRESHOLDS.aimed_spread) ** 2, 8, room, most / schedule.particles)
    may_grow = given.particles is None and growth >= 1.3
    # The finer one has the same N if that is given, and otherwise the same cost.
    gain = 0.85 if given.particles or spread > 1.2 else 0.7
    is_steadier = (
        spread > THRESHOLDS.healthy_spread and spread_of_log_z(other.values) < gain * spread
    )
    may_refine = given.adapt_ess is None and candidate.refinements < _MOST_REFINEMENTS
    may_refine &= room * (schedule.particles / _FEWEST_PARTICLES if not given.particles else 1) > 2
    if (disagrees or lags or is_steadier) and may_refine:
        moves = sum(finer.steps) if given.final_moves is None else given.final_moves
        spec = finer.but(particles=schedule.particles, final_moves=moves)
        if has_time:
            return candidate._replace(
                spec=spec, is_accepted=False, refinements=candidate.refinements + 1
            )
        candidate = candidate._replace(spec=spec.but(particles=finer.schedule.particles))
    elif spread > THRESHOLDS.healthy_spread and may_grow:
        grown = spec.but(particles=math.ceil(schedule.particles * growth))
        candidate = candidate._replace(spec=grown, spread=spread / math.sqrt(growth))
        if has_time:
            return candidate._replace(is_accepted=False)
    if candidate.spec is spec and few == schedule.final_moves and np.isfinite(own.values).all():
        candidate = candidate._replace(variance=own.estimates.var(axis=0, ddof=1))
    if disagrees:
        doubt = ("schedule_unconfirmed", _UNCONFIRMED.format(finer_level - level))
        return candidate._replace(spec=candidate.spec.but(doubts=(*schedule.doubts, doubt)))
    return candidate


def spread_of_log_z(log_z: Floats) -> float:
    """The sd of log Z. Sweeps with Z = 0 add the relative variance that they cause."""
    alive = log_z[log_z > -np.inf]
    if len(alive) < 2:
        return 10.0
    return math.sqrt(alive.var(ddof=1) + len(log_z) / len(alive) - 1)


def log_mean(log_z: Floats) -> tuple[float, float]:
    """The log of the mean Z, and its standard error."""
    if (top := float(log_z.max())) == -math.inf:
        return top, 1.0
    z = np.exp(log_z - top)
    return top + math.log(z.mean()), float(z.std(ddof=1) / z.mean()) / math.sqrt(len(z))


def _correlation(report: Report) -> float:
    """The root mean square, over the statistics, of F's correlation with log Z."""
    alive = report.values > -np.inf
    if alive.sum() < 3:
        return 0.0
    log_z, estimates = (v[alive] - v[alive].mean(axis=0) for v in report[:2])
    norms = np.linalg.norm(log_z) * np.linalg.norm(estimates, axis=0)
    return min(
        math.sqrt(np.square(log_z @ estimates / np.where(norms > 0, norms, np.inf)).mean()), 1.0
    )
