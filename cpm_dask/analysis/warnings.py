"""Warnings: the ways in which a run can tell that its answer should not be believed.

The codes are stable. A healthy run shows none.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpm_dask.analysis.lane_rule import Average
from cpm_dask.analysis.run_state import RunFacts
from cpm_dask.analysis.running_sums import Tally
from cpm_dask.sampling.schedule import Layout, Outline, evidence_shortfall
from cpm_dask.settings import Plan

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


class Caution(NamedTuple):
    """A stable code, and a message with advice."""

    code: str
    message: str


def cautions(facts: RunFacts, tally: Tally, average: Average) -> list[Caution]:
    """Every warning that applies, the gravest first."""
    found = list(_about_the_run(facts, tally))
    if average.pairs and facts.plan and facts.outline and facts.layout:
        found += _about_the_sampler(facts.plan, facts.outline, tally)
        found += _about_the_error_bars(facts, facts.layout, tally, average)
    return found


def _pairs(indices: list[int]) -> str:
    shown = ", ".join(map(str, sorted(indices)[:5])) + (", ..." if len(indices) > 5 else "")
    return f"Pair {shown}" if len(indices) == 1 else f"{len(indices)} pairs ({shown})"


def _about_the_run(facts: RunFacts, tally: Tally) -> Iterator[Caution]:
    roster = facts.roster
    if facts.error:
        yield Caution("run_failed", f"The run stopped early. {facts.error}")
    if not tally.moments.pairs:
        advice = (
            " Go on from the store with resume and a further budget." if facts.has_ended else ""
        )
        yield Caution("no_estimate", f"There is no estimate yet: no pair has finished.{advice}")
    if owed := roster.owed():
        if facts.has_ended:
            yield Caution(
                "first_pair_cancelled",
                f"{_pairs(owed)} came first in a lane and did not finish. Leaving out a slow "
                "first pair can bias the estimate. Finish it with resume.",
            )
        elif tally.moments.pairs:
            yield Caution(
                "first_pair_running",
                f"{len(owed)} of {len(roster.lanes)} lanes are still on their first pair. Until "
                "they finish it, the estimate favours quick pairs.",
            )
    if raised := [index for index, entry in roster.failed.items() if entry.kind == "raised"]:
        yield Caution(
            "pairs_failed",
            f"{_pairs(raised)} failed, and leaving a pair out can bias the estimate. If the cause "
            "has passed, resume runs it again from its own seed; otherwise mend the model. "
            f"Pair {min(raised)}: {roster.failed[min(raised)].message}",
        )
    if apart := [index for index, entry in roster.failed.items() if entry.kind == "never_met"]:
        yield Caution(
            "pairs_never_met",
            f"{_pairs(apart)} reached max_steps before the chains met, and leaving a pair out "
            "biases the estimate. Raise max_steps, particles or pimh_probability; with a direct "
            'coupling, try method "particle".',
        )
    if tally.lost:
        yield Caution(
            "pairs_lost",
            f"{_pairs(tally.lost)} finished, but the store's record is missing or damaged. "
            "Compute it again, to the same bits, with resume.",
        )
    if inexact := tally.totals["approximate_draws"]:
        yield Caution(
            "approximate_draws",
            f"{inexact:,.0f} of the model's {tally.totals['draws']:,.0f} auxiliary draws "
            f"({100 * inexact / tally.totals['draws']:.3g}%) were approximate, so the estimate is "
            "not exactly unbiased. The error bars do not include that.",
        )


def _about_the_sampler(plan: Plan, outline: Outline, tally: Tally) -> Iterator[Caution]:
    advice = (
        "Raise particles, lower adapt_correlation, or give a larger budget and leave both open."
    )
    pairs = tally.moments.pairs
    if tally.log_z_spread > _LARGEST_SPREAD:
        yield Caution(
            "log_z_variable",
            f"The sd of log Z over sweeps is {tally.log_z_spread:.1f}, where 1 or less is healthy. "
            "The sampler is too weak for this posterior, and the intervals are not to be trusted, "
            f"however quickly the chains met. {advice}",
        )
    if evidence_shortfall(tally.totals["drift"] / pairs, plan, outline) > 1:
        yield Caution(
            "particles_lagging",
            "The particles lag behind their target as the temperature rises. The evidence is "
            "probably too low, and the intervals are not to be trusted. Raise adapt_particles, "
            "lower adapt_correlation, or give a larger budget and leave both open.",
        )
    late = sum(n for time, n in tally.meeting_times.items() if time > plan.burn_in + plan.lag)
    if late > _LATE_SHARE * pairs + 2 * math.sqrt(_LATE_SHARE * pairs):
        yield Caution(
            "late_meetings",
            f"{late} of {pairs} pairs met after the burn-in. That adds no bias, but it makes the "
            "estimates noisy and their errors heavy-tailed. Raise burn_in and lag, towards the "
            f"longest meeting time of {max(tally.meeting_times)}.",
        )


def _about_the_error_bars(
    facts: RunFacts, layout: Layout, tally: Tally, average: Average
) -> Iterator[Caution]:
    pairs, count = average.pairs, len(layout.names)
    if pairs < _FEWEST_PAIRS:
        advice = " Add more with resume." if facts.has_ended else ""
        yield Caution(
            "few_pairs",
            f"Only {pairs} of the {_FEWEST_PAIRS} pairs that a dependable error bar needs have "
            f"finished.{advice}",
        )
        return
    pooled, deviations = tally.moments.pooled[:count], tally.moments.deviations[:count]
    largest = np.maximum(tally.highest - pooled, pooled - tally.lowest) ** 2
    # A rare event is seen by one pair if by any, which matters only if it moves the estimate.
    # Nor does the rounding in a value that the posterior fixes.
    kinds, mcse = np.array(layout.kinds), average.mcse[:count]
    matters = np.where(kinds == "indicator", mcse > 0.01, kinds != "spike")
    matters &= mcse > 1e-12 * np.abs(layout.centre)
    shares = np.where(matters, largest / np.where(matters, deviations, 1.0), 0.0)
    worst = int(shares.argmax())
    # This bounds the chance that normal values would show so large a share anywhere.
    chance = pairs * count * max(1 - shares[worst] * pairs / (pairs - 1), 0) ** ((pairs - 2) / 2)
    if shares[worst] > 0.6 and chance < 1e-4:
        yield Caution(
            "dominant_pair",
            f'One pair makes up {shares[worst]:.0%} of the variance of "{layout.names[worst]}", so '
            "its interval is not to be trusted. Run more pairs, or raise particles and burn_in; "
            "and check that the statistic has a finite posterior variance.",
        )
