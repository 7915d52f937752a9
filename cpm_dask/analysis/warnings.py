"""Warnings: the ways in which a run can tell that its answer should not be believed.

The codes are stable. A healthy run shows none.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpm_dask.analysis.lane_rule import Average
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.sampling.schedule import Schedule
from cpm_dask.sampling.statistics import Statistics

#: With any of these, the estimate is not guaranteed to be unbiased.
BREAK_THE_GUARANTEE = frozenset(
    {
        "no_estimate",
        "first_pair_running",
        "first_pair_cancelled",
        "pairs_failed",
        "pairs_never_met",
        "pairs_lost",
        "approximate_draws",
    }
)
_LARGEST_SPREAD = 1.5
_FEWEST_PAIRS = 10
_LATE_SHARE = 0.25


class RunWarning(NamedTuple):
    """A stable code, and a message with advice."""

    code: str
    message: str


def cautions(facts: RunState, tally: RunningSums, average: Average) -> list[RunWarning]:
    """Every warning that applies, the gravest first."""
    found = list(_about_the_run(facts, tally))
    if average.pairs and facts.schedule and facts.statistics:
        found += _about_the_sampler(facts.schedule, tally)
        found += _about_the_error_bars(facts, facts.statistics, tally, average)
    return found


def _pairs(indices: list[int]) -> str:
    shown = ", ".join(map(str, sorted(indices)[:5])) + (", ..." if len(indices) > 5 else "")
    return f"Pair {shown}" if len(indices) == 1 else f"{len(indices)} pairs ({shown})"


def _about_the_run(facts: RunState, tally: RunningSums) -> Iterator[RunWarning]:
    roster = facts.roster
    if facts.error:
        yield RunWarning("run_failed", f"The run stopped early. {facts.error}")
    if not tally.moments.pairs:
        advice = (
            " Go on from the store with resume and a further budget." if facts.has_ended else ""
        )
        yield RunWarning("no_estimate", f"There is no estimate yet: no pair has finished.{advice}")
    if owed := roster.owed():
        if facts.has_ended:
            yield RunWarning(
                "first_pair_cancelled",
                f"{_pairs(owed)} came first in a lane and did not finish. Leaving out a slow "
                "first pair can bias the estimate. Finish it with resume.",
            )
        elif tally.moments.pairs:
            yield RunWarning(
                "first_pair_running",
                f"{len(owed)} of {len(roster.lanes)} lanes are still on their first pair. Until "
                "they finish it, the estimate favours quick pairs.",
            )
    if raised := [index for index, entry in roster.failed.items() if entry.kind == "raised"]:
        yield RunWarning(
            "pairs_failed",
            f"{_pairs(raised)} failed, and leaving a pair out can bias the estimate. If the cause "
            "has passed, resume runs it again from its own seed; otherwise mend the model. "
            f"Pair {min(raised)}: {roster.failed[min(raised)].message}",
        )
    if apart := [index for index, entry in roster.failed.items() if entry.kind == "never_met"]:
        yield RunWarning(
            "pairs_never_met",
            f"{_pairs(apart)} reached max_steps before the chains met, and leaving a pair out "
            "biases the estimate. Raise max_steps, particles or pimh_probability; with a direct "
            'coupling, try method "particle".',
        )
    if tally.lost:
        yield RunWarning(
            "pairs_lost",
            f"{_pairs(tally.lost)} finished, but the store's record is missing or damaged. "
            "Compute it again, to the same bits, with resume.",
        )
    if inexact := tally.totals["approximate_draws"]:
        yield RunWarning(
            "approximate_draws",
            f"{inexact:,.0f} of the model's {tally.totals['draws']:,.0f} auxiliary draws "
            f"({100 * inexact / tally.totals['draws']:.3g}%) were approximate, so the estimate is "
            "not exactly unbiased. The error bars do not include that.",
        )


def _about_the_sampler(schedule: Schedule, tally: RunningSums) -> Iterator[RunWarning]:
    advice = (
        "Raise particles, lower adapt_correlation, or give a larger budget and leave both open."
    )
    pairs = tally.moments.pairs
    if tally.log_z_spread > _LARGEST_SPREAD:
        yield RunWarning(
            "log_z_variable",
            f"The sd of log Z over sweeps is {tally.log_z_spread:.1f}, where 1 or less is healthy. "
            "The sampler is too weak for this posterior, and the intervals are not to be trusted, "
            f"however quickly the chains met. {advice}",
        )
    if schedule.evidence_shortfall(tally.totals["drift"] / pairs) > 1:
        yield RunWarning(
            "particles_lagging",
            "The particles lag behind their target as the temperature rises. The evidence is "
            "probably too low, and the intervals are not to be trusted. Raise adapt_particles, "
            "lower adapt_correlation, or give a larger budget and leave both open.",
        )
    late = sum(
        n for time, n in tally.meeting_times.items() if time > schedule.burn_in + schedule.lag
    )
    if late > _LATE_SHARE * pairs + 2 * math.sqrt(_LATE_SHARE * pairs):
        yield RunWarning(
            "late_meetings",
            f"{late} of {pairs} pairs met after the burn-in. That adds no bias, but it makes the "
            "estimates noisy and their errors heavy-tailed. Raise burn_in and lag, towards the "
            f"longest meeting time of {max(tally.meeting_times)}.",
        )


def _about_the_error_bars(
    facts: RunState, statistics: Statistics, tally: RunningSums, average: Average
) -> Iterator[RunWarning]:
    pairs, count = average.pairs, len(statistics.names)
    if pairs < _FEWEST_PAIRS:
        advice = " Add more with resume." if facts.has_ended else ""
        yield RunWarning(
            "few_pairs",
            f"Only {pairs} of the {_FEWEST_PAIRS} pairs that a dependable error bar needs have "
            f"finished.{advice}",
        )
        return
    pooled, deviations = tally.moments.pooled[:count], tally.moments.deviations[:count]
    largest = np.maximum(tally.highest - pooled, pooled - tally.lowest) ** 2
    # A rare event is seen by one pair if by any, which matters only if it moves the estimate.
    # Nor does the rounding in a value that the posterior fixes.
    kinds, mcse = np.array(statistics.kinds), average.mcse[:count]
    matters = np.where(kinds == "indicator", mcse > 0.01, kinds != "spike")
    matters &= mcse > 1e-12 * np.abs(statistics.centre)
    shares = np.where(matters, largest / np.where(matters, deviations, 1.0), 0.0)
    worst = int(shares.argmax())
    # This bounds the chance that normal values would show so large a share anywhere.
    chance = pairs * count * max(1 - shares[worst] * pairs / (pairs - 1), 0) ** ((pairs - 2) / 2)
    if shares[worst] > 0.6 and chance < 1e-4:
        yield RunWarning(
            "dominant_pair",
            f'One pair makes {shares[worst]:.0%} of the variance of "{statistics.names[worst]}", '
            "so its interval is not to be trusted. Run more pairs, or raise particles and burn_in; "
            "and check that the statistic has a finite posterior variance.",
        )
