"""The short bridge from q to the posterior, whose sweeps give the starts of the long runs.

With σ(α) the sd of the potential at temperature α, the barrier is Λ = ∫ σ dα. If K temperatures
share it equally, a sweep of N particles has a variance of log Z near Λ² / (K N) (Syed,
Bouchard-Côté, Chern and Doucet, arXiv:2408.12057). 1 / σ is taken to be linear between its two
ends, as it is where q has the wrong scales. A pilot then measures the variance, and sets N.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from cpm_dask.budget import Budget
from cpm_dask.coupling.long_runs import SWEEPS
from cpm_dask.numerics.arrays import Floats
from cpm_dask.smc.spec import Spec
from cpm_dask.target import POTENTIAL, Particles
from cpm_dask.thresholds import THRESHOLDS
from cpm_dask.tuning.confirmation import log_mean, spread_of_log_z
from cpm_dask.tuning.pilot import run_round

#: What a pair draws on average: a second batch, if its chains do not meet at once.
_SWEEPS_OF_A_PAIR = 1.5 * SWEEPS
_FEWEST_PARTICLES, _MOST_TEMPERATURES, _PILOT_SWEEPS = 4, 40, 16
#: The bridge may grow to this many times its share, to tame the weights.
_GROWTH = 2.0


def with_bridge(
    rng: Generator, spec: Spec, draws: Particles, calls: float, budget: Budget
) -> tuple[Spec, float, float]:
    """The spec, for runs that take so many calls; and the pilot's log evidence with its error."""
    budget.report("building the bridge")
    schedule, target = spec.schedule, spec.target
    own = target.draw_prior(rng, int(np.clip(budget.affordable(0.01), 32, 256)))
    start, end = (_spread(rows[:, POTENTIAL]) for rows in (own, draws))
    ratio = max(start / end, 1.001)
    barrier = start * math.log(ratio) / (ratio - 1)
    allowed = THRESHOLDS.bridge_share * calls / _SWEEPS_OF_A_PAIR
    count, each = 1, 1.0
    if barrier > 1.3:
        tuning, steps = target.fit_proposal(rng, draws[:128], 1.0), spec.reference.kernel.stride
        each = steps * (1 + (tuning.trajectory.leaps + 1 if tuning.trajectory else 0))
        most = min(_MOST_TEMPERATURES, _GROWTH * allowed / (each * _FEWEST_PARTICLES))
        count = max(2, math.ceil(min(barrier**2 / 2, most))) if most > 1 else 1
        temperatures = (ratio ** (np.arange(1, count) / count) - 1) / (ratio - 1)
        spec = replace(spec, proposals=(tuning,) * count).but(
            temperatures=tuple(temperatures.tolist()), steps=(steps,) * (count - 1)
        )
    most, cost = target.defaults().particles[1], 1 + (count - 1) * each
    particles = int(np.clip(allowed / cost, _FEWEST_PARTICLES, most))
    # A longer burn-in stands in for the correction.
    without = spec.but(
        is_corrected=False, burn_in=2, length=schedule.length + 1, temperatures=(), steps=()
    )
    if not barrier**2 / (count * particles) < _GROWTH * THRESHOLDS.hopeless_spread**2:
        return without, math.nan, math.nan
    (pilot,) = run_round(budget, [spec.but(particles=particles, runs=0)], _PILOT_SWEEPS)
    # So few sweeps seldom show the large Z that would rule a run: take two standard errors more.
    spread = spread_of_log_z(pilot.values) * (1 + math.sqrt(2 / len(pilot.values)))
    share = _SWEEPS_OF_A_PAIR * particles * cost / calls
    if budget.is_timed:
        share = _SWEEPS_OF_A_PAIR * pilot.seconds / len(pilot.values) / schedule.pair_seconds
    room = THRESHOLDS.bridge_share / share
    factor = np.clip((spread / THRESHOLDS.aimed_spread) ** 2, min(room, 1), _GROWTH * room)
    grown = int(np.clip(factor * particles, _FEWEST_PARTICLES, most))
    if spread * math.sqrt(particles / grown) > THRESHOLDS.hopeless_spread:
        return without, math.nan, math.nan
    reach = _reach(draws[:, POTENTIAL]) if count == 1 else ()
    return spec.but(particles=grown, reach=reach), *log_mean(pilot.values)


def _reach(potentials: Floats) -> tuple[tuple[float, float], ...]:
    """`Schedule.reach`. A posterior draw of weight w stands for a chance under q of 1 / w.

    A few draws measure a share poorly, and none may fall in it. So each share is its upper limit at
    one standard error (Gehrels, 1986), and the first is that of no draw at all.
    """
    chances = np.cumsum(np.exp(np.median(potentials) - np.sort(potentials)[::-1]).clip(0, 1e3))
    counts = np.append(0, np.unique(np.geomspace(1, len(chances) / 2, 16).astype(int)))
    shares = (counts + 1 + np.sqrt(counts + 0.75)) / len(chances)
    chances = np.append(0, chances)[counts] / chances[-1]
    return tuple(zip(shares.tolist(), chances.tolist(), strict=True))


def _spread(potentials: Floats) -> float:
    """An sd that neglects q's own heavy tails, whose draws die at once."""
    alive = potentials[np.isfinite(potentials)]
    return float(np.diff(np.quantile(alive, [0.16, 0.84]))[0]) / 2 + 1e-9 if len(alive) else 1e9
