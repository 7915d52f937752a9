"""Warnings: the ways in which a run can tell that its answer should not be believed.

A run is *trusted* if it has none. The codes are stable. One warning ends with the one thing to
do: the first that has a remedy. Those after it may well have the same cause.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from cpm_dask.analysis import advice
from cpm_dask.analysis.advice import Finding
from cpm_dask.analysis.marks import FOR_A_HEAVY_TAIL, MARKS, is_quiet
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums

#: With any of these, the estimate is not guaranteed to be unbiased.
BREAK_THE_GUARANTEE = frozenset(
    {
        "no_estimate",
        "first_pair_running",
        "first_pair_cancelled",
        "pairs_failed",
        "pairs_never_met",
        "pairs_still_apart",
        "pilot_never_met",
        "pairs_lost",
        "unfinished",
        "fit_failed",
        "approximate_draws",
        "unsound_draws",
    }
)
#: With fewer, Student's interval leans too much on normal pair estimates, and no test can tell.
FEWEST_PAIRS = 10


class RunWarning(NamedTuple):
    """A stable code, and a message."""

    code: str
    message: str


def find_warnings(
    state: RunState, sums: RunningSums, sampler: list[Finding], marks: dict[str, str]
) -> list[RunWarning]:
    """Every warning that applies, the gravest first. `marks` has a code for some statistics."""
    pairs, schedule = sums.moments.pairs, state.schedule
    found = [Finding("run_failed", f"The run stopped early. {state.error}", "")] * bool(state.error)
    found += _inexact_pairs(state, sums)
    found += [Finding(code, message, "") for code, message in state.model.get("warnings", ())]
    found += [advice.from_doubt(state, *doubt) for doubt in (schedule.doubts if schedule else ())]
    found += _unfinished_pairs(state, sums)
    if pairs and schedule:
        found += sampler
        found += _error_bars(state, pairs, marks)
    advised = next((finding for finding in found if finding.remedy is not None), None)
    return [
        RunWarning(
            each.code, f"{each.cause} {each.remedy}".rstrip() if each is advised else each.cause
        )
        for each in found
    ]


def _pairs(indices: list[int]) -> str:
    shown = ", ".join(map(str, sorted(indices)[:5])) + (", ..." if len(indices) > 5 else "")
    return f"Pair {shown}" if len(indices) == 1 else f"{len(indices)} pairs ({shown})"


def _unfinished_pairs(state: RunState, sums: RunningSums) -> Iterator[Finding]:
    roster = state.roster
    if not sums.moments.pairs:
        remedy = advice.more_pairs(state, 0, FEWEST_PAIRS) if state.has_ended else None
        yield Finding("no_estimate", "There is no estimate yet: no pair has finished.", remedy)
    if owed := roster.owed():
        if state.has_ended:
            yield Finding(
                "first_pair_cancelled",
                f"{_pairs(owed)} came first in a lane and did not finish. Leaving out a slow "
                "first pair can bias the estimate.",
                "Finish it with resume.",
            )
        elif sums.moments.pairs:
            yield Finding(
                "first_pair_running",
                f"{len(owed)} of {len(roster.lanes)} lanes are still on their first pair. Until "
                "they finish it, the estimate favours quick pairs.",
            )
    # With a geometric τ, one of 30 pairs takes three times as long as any other in 0.6% of runs.
    # It must also be running, and well past the burn-in, to be in the roster at all.
    longest = max(sums.meeting_times, default=0)
    apart = {i: step for i, step in roster.apart.items() if i in roster.open and step > 3 * longest}
    if apart and longest and not (state.schedule and state.schedule.pool_size):
        yield Finding(
            "pairs_still_apart",
            f"{_pairs(list(apart))} had not met after {min(apart.values()):,} steps, and every "
            f"finished pair met within {longest:,}. The estimate lacks what such pairs would add, "
            "which may be a whole mode.",
            advice.faster_meetings(state),
        )


def _inexact_pairs(state: RunState, sums: RunningSums) -> Iterator[Finding]:
    failed = state.roster.failed
    if raised := [index for index, entry in failed.items() if entry.kind == "raised"]:
        yield Finding(
            "pairs_failed",
            f"{_pairs(raised)} failed, and leaving a pair out can bias the estimate. If the cause "
            "has passed, resume runs it again from its own seed; otherwise mend the model. "
            f"Pair {min(raised)}: {failed[min(raised)].message}",
            "",
        )
    if apart := [index for index, entry in failed.items() if entry.kind == "never_met"]:
        is_given = state.requested.max_steps is not None
        remedy = (
            "Run it again with a larger max_steps." if is_given else advice.faster_meetings(state)
        )
        yield Finding(
            "pairs_never_met",
            f"{_pairs(apart)} reached max_steps before the chains met, and leaving a pair out "
            "biases the estimate.",
            remedy,
        )
    if sums.lost:
        yield Finding(
            "pairs_lost",
            f"{_pairs(sums.lost)} finished, but the store's record is missing or damaged.",
            "Compute it again, to the same bits, with resume.",
        )
    if inexact := sums.totals["approximate_draws"]:
        yield Finding(
            "approximate_draws",
            f"{inexact:,.0f} of the model's {sums.totals['draws']:,.0f} auxiliary draws "
            f"({100 * inexact / sums.totals['draws']:.3g}%) were approximate, so the estimate is "
            "not exactly unbiased. The error bars do not include that.",
        )


@cache
def fewest_pairs(statistics: int) -> int:
    """The pairs at which Student's t puts any of so many means 6 mcse off in under 5% of runs."""
    from scipy.special import stdtr

    return next(
        n for n in itertools.count(FEWEST_PAIRS) if 2 * statistics * stdtr(n - 1, -6.0) < 0.05
    )


def _error_bars(state: RunState, pairs: int, marks: dict[str, str]) -> Iterator[Finding]:
    if pairs < (fewest := fewest_pairs(len(state.statistics.names) if state.statistics else 1)):
        yield Finding(
            "few_pairs",
            f"Only {pairs} of the {fewest} pairs that a dependable error bar needs have finished.",
            advice.more_pairs(state, pairs, fewest),
        )
    count = sum(map(math.prod, state.model.get("parameters", {}).values()))
    parameters = set(state.statistics.drawn.names[:count] if state.statistics else ())
    for code, meaning in MARKS.items():
        marked = (name for name, mark in marks.items() if mark == code)
        if names := [f'"{n}"' for n in marked if not is_quiet(code, is_parameter=n in parameters)]:
            shown = ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)
            # The skewness of a mean falls as the square root of the pairs, so four times halve it.
            remedy = advice.more_pairs(state, pairs, 4 * pairs)
            if code == "estimates_disagree":
                remedy = advice.stronger_sweeps(state, 4)
            elif code == "heavy_tail":
                remedy = FOR_A_HEAVY_TAIL
            yield Finding(code, f"The estimate of {shown} is not to be trusted: {meaning}.", remedy)


def verdict_of(warnings: list[RunWarning]) -> str:
    """In a sentence."""
    codes = ", ".join(dict.fromkeys(code for code, _ in warnings))
    return f"Not trusted: {codes}." if warnings else "Trusted: no warning stands."
