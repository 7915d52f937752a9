"""The one thing to do about a warning, in terms of how the run was asked for."""

import math
from typing import NamedTuple

from cpm_dask.analysis.run_state import RunState

#: No advice asks for more than this many times the budget.
_LONGEST = 20


class Finding(NamedTuple):
    """A warning's code and cause, and what to do: "" if the cause says it, and None if nothing."""

    code: str
    cause: str
    remedy: str | None = None


def about(seconds: float) -> str:
    """A duration that `budget` accepts, rounded up to a step of at most a half."""
    unit, size = next(
        pair for pair in (("h", 3600), ("min", 60), ("s", 1)) if max(seconds, 2) >= 2 * pair[1]
    )
    return f"{_round_up(max(seconds, 2) / size)}{unit}"


def _round_up(value: float) -> int:
    step = 10 ** max(0, math.floor(math.log10(value / 2)))
    return int(step * math.ceil(value / step))


def more_pairs(state: RunState, pairs: int, wanted: float) -> str:
    """How to get from `pairs` pairs to `wanted`."""
    if not state.has_ended:
        return "Let it run on."
    if state.goal.budget is None:
        return f"Resume it with pairs={max(math.ceil(wanted), state.roster.started + 1)}."
    lanes = state.roster.lanes
    if pairs and lanes:
        seconds = max(lane.given for lane in lanes) * (wanted / pairs - 1)
    else:  # The pilot's guess at a pair's time, unless the first pairs have outlasted that.
        each = max([state.pair_seconds, *(2 * lane.given for lane in lanes)])
        seconds = each * wanted / max(len(lanes), 1) or 4 * state.elapsed
    # Pairs in progress at the deadline do not count, hence the margin.
    return f"Resume it with a further budget of about {about(1.3 * seconds)}."


def stronger_sweeps(state: RunState, factor: float) -> str:
    """How to put `factor` times the work into each sweep."""
    assert state.schedule is not None
    factor = min(max(factor, 2), 100)
    if state.goal.budget is not None and state.requested.particles is None:
        return f"Run it again with a budget of about {about(factor * state.goal.budget)}."
    return (
        f"Run it again with particles={_round_up(factor * state.schedule.particles)}, for which a "
        f"pair takes about {factor:.0f} times as long."
    )


def more_time(state: RunState, factor: float) -> str:
    """How to give the adaptation and each pair more time. A resume would only add more pairs."""
    seconds = min(max(factor, 4), _LONGEST) * (state.goal.budget or max(state.elapsed, 5))
    return f"Run it with a budget of about {about(seconds)}."


def longer_runs(state: RunState, factor: float) -> str:
    """How to make long runs forget their start `factor` times as fast."""
    assert state.schedule is not None
    if state.schedule.lacks_gradient and 2 * factor > _LONGEST:
        return "Give the model a gradient, so that the runs can use NUTS."
    return more_time(state, 2 * factor)


def faster_meetings(state: RunState) -> str:
    """How to make chains meet that stay apart."""
    if state.requested.method != "particle":
        return 'Run it again with method="particle", whose sweeps move between modes.'
    if state.requested.pimh_probability < 1:
        return "Run it again with pimh_probability=1."
    return stronger_sweeps(state, 4)


#: Kinds of `Schedule.doubts` that share the code "reference_incomplete".
_INCOMPLETE = ("modes_unsettled", "too_many_modes", "neck", "wide_joint_prior", "slow_moves")
_REMEDIES = {
    "improper_posterior": "Give it a proper prior.",
    "unreached_mass": "Give it a prior that puts less mass there.",
    "undefined_density": "Declare the parameter's support, or make the density -inf there.",
    "point_mass": "Make that choice a parameter of its own, a boolean or an index.",
    "reference_incomplete": 'Run it again with reference="prior".',
    "too_many_modes": "Narrow the priors there, so that fewer modes remain.",
    "neck": "Write the hierarchy non-centred.",
    "wide_joint_prior": "Give the priors as a dict, with the hierarchy non-centred.",
    "slow_moves": "Run it without the sampler's settings, so that it can make long runs.",
}


def from_doubt(state: RunState, kind: str, cause: str) -> Finding:
    """One of `Schedule.doubts`."""
    code = "reference_incomplete" if kind in _INCOMPLETE else kind
    if kind == "modes_unsettled":
        return Finding(code, cause, more_time(state, 8))
    if kind == "pilot_never_met":
        return Finding(code, cause, faster_meetings(state))
    return Finding(code, cause, _REMEDIES.get(kind) or stronger_sweeps(state, 4))
