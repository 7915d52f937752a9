"""Warnings that the sampler is too weak for this posterior, from its sweeps and meeting times."""

import math
from collections.abc import Iterator

import numpy as np

from cpm_dask.analysis import advice
from cpm_dask.analysis.advice import Finding
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.analysis.weights import WeightDiagnostics
from cpm_dask.smc.schedule import Schedule

#: The sd of log Z at which simulated 95% intervals from 24 pairs cover 92%, by the sweeps in a
#: pair. Log Z is normal, and its correlation with F is 0.8. More pairs hardly help a short window.
#: `python -m tests.benchmarks.thresholds` prints these.
_SWEEPS = (2, 5, 11, 41, 161, 641)
_CHAIN_LIMITS = (0.55, 0.66, 0.73, 0.88, 1.2, 1.49)
_POOL_LIMITS = (0.67, 0.79, 0.9, 1.23, 1.48, 1.7)
#: The same for the evidence, by the sweeps in the whole run.
_ALL_SWEEPS = tuple(24 * sweeps for sweeps in _SWEEPS)
_EVIDENCE_LIMITS = (0.81, 1.1, 1.28, 1.57, 1.9, 2.01)
#: Beyond the longest chain that was simulated, and for conditional SMC.
_LARGEST_SPREAD = 1.5
#: The sd of log Z that the advice aims at. Its variance falls as 1 / N.
_AIMED_SPREAD = 0.45
_LATE_SHARE = 0.25


def sampler_warnings(
    state: RunState, schedule: Schedule, sums: RunningSums, weights: dict[str, WeightDiagnostics]
) -> Iterator[Finding]:
    """Those that apply."""
    pairs = sums.moments.pairs
    yield from _spread_warning(state, schedule, sums, weights)
    heavy = [
        (name, level)
        for name, level in weights.items()
        if level.is_heavy_tailed(are_independent=name != "particles" or not schedule.temperatures)
    ]
    if heavy:
        name, level = heavy[0]
        tail = f", and the tail index is {level.tail_index:.2f}" * (level.tail_index > 0.5)
        yield Finding(
            "heavy_tailed_weights",
            f"One of the {level.draws:,} {name} holds {100 * level.largest_share:.2g}% of all the "
            f"weight{tail}. The sampler seldom reaches some part of the posterior, so the "
            "estimates may be far outside their intervals.",
            advice.stronger_sweeps(state, 10),
        )
    if schedule.evidence_shortfall(sums.totals["drift"] / pairs) > 1:
        given = state.requested
        has_thresholds = given.adapt_ess or given.adapt_correlation or given.adapt_particles
        yield Finding(
            "particles_lagging",
            "The particles lag behind their target as the temperature rises. The evidence is "
            "probably too low, and the intervals are not to be trusted.",
            (
                "Run it again without adapt_particles, adapt_ess and adapt_correlation."
                if has_thresholds
                else advice.stronger_sweeps(state, 4)
            ),
        )
    # A quarter of the pairs is far past the tuner's aim of a twentieth; 2 sd allow for chance.
    late = sum(
        n for time, n in sums.meeting_times.items() if time > schedule.burn_in + schedule.lag
    )
    if not schedule.pool_size and late > _LATE_SHARE * pairs + 2 * math.sqrt(_LATE_SHARE * pairs):
        longest = max(sums.meeting_times)
        yield Finding(
            "late_meetings",
            f"{late} of {pairs} pairs met after the burn-in. That adds no bias, but it makes their "
            "errors heavy-tailed.",
            f"Run it again with burn_in={longest}, lag={longest} and "
            f"length={max(schedule.length, 10 * longest)}.",
        )


def largest_spread(schedule: Schedule, sweeps: float, pairs: int) -> float:
    """The sd of log Z up to which the intervals of `pairs` pairs with `sweeps` in all cover."""
    limit = np.interp(math.log(sweeps), np.log(_ALL_SWEEPS), _EVIDENCE_LIMITS)
    if schedule.pimh_probability == 1:  # Conditional SMC does not wait for a large Z to be left.
        limits = _POOL_LIMITS if schedule.pool_size else _CHAIN_LIMITS
        limit = min(limit, np.interp(math.log(sweeps / pairs), np.log(_SWEEPS), limits))
    return float(limit)


def _spread_warning(
    state: RunState, schedule: Schedule, sums: RunningSums, weights: dict[str, WeightDiagnostics]
) -> Iterator[Finding]:
    sweeps, pairs, spread = sums.totals["sweeps"], sums.moments.pairs, sums.log_z_spread
    if not spread > 0:
        return
    harmful = spread
    if level := weights.get("sweeps"):
        # A long left tail of log Z does no harm. A normal one has ESS = n exp(−sd²), and a sample
        # shows about 15% less than that sd.
        harmful = min(spread, 1.15 * math.sqrt(max(math.log(level.draws / level.ess), 0)))
    limit = largest_spread(schedule, sweeps, pairs)
    remedy = advice.stronger_sweeps(state, (min(spread, 10) / _AIMED_SPREAD) ** 2)
    if spread > _LARGEST_SPREAD and (harmful > limit or not schedule.pool_size):
        yield Finding(
            "log_z_variable",
            f"The sd of log Z over sweeps is {spread:.1f}. The sampler is too weak for this "
            "posterior, and the intervals are not to be trusted, however quickly the chains met.",
            remedy,
        )
    elif harmful > limit:
        yield Finding(
            "few_sweeps",
            f"The sd of log Z is {spread:.2f}, and {pairs:,} pairs of {sweeps / pairs:,.0f} sweeps "
            f"each allow {limit:.2f}. The intervals are probably too short.",
            remedy,
        )
