"""Estimates, intervals and warnings, from a run's state and its running sums."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.analysis.grounds import UNCORRECTED, Grounds, find_grounds
from cpm_dask.analysis.lane_rule import Average
from cpm_dask.analysis.marks import MARKS, mark_statistics
from cpm_dask.analysis.run_state import RunState
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.analysis.warnings import BREAK_THE_GUARANTEE, FEWEST_PAIRS, RunWarning, find_warnings
from cpm_dask.analysis.weights import WeightDiagnostics
from cpm_dask.errors import quoted
from cpm_dask.numerics.arrays import Floats

COLUMNS = {
    "mean": "the estimate of the posterior mean",
    "mcse": "its Monte Carlo standard error",
    "ci_lower": "lower 95% bound on the Monte Carlo error of the mean; not a credible interval",
    "ci_upper": "upper 95% bound on the Monte Carlo error of the mean; not a credible interval",
    "sd": "the posterior standard deviation: consistent, not unbiased",
}
SUMMARY = COLUMNS | {"ess": "the independent draws that would give as small an mcse"}
INTERVAL_NOTE = (
    "ci_lower and ci_upper bound the Monte Carlo error of each posterior mean, at 95%. They are "
    "not a credible interval: sd gives the posterior's own spread."
)


class Evidence(NamedTuple):
    """The log of an unbiased estimate of the marginal likelihood, and its standard error."""

    mean: float
    mcse: float


class Estimates(NamedTuple):
    """What a run has found so far. With no finished pair, there are no names and no rows."""

    names: tuple[str, ...]
    #: A row for each name, with the `COLUMNS`.
    table: Floats
    log_evidence: Evidence
    #: "finished", "cancelled" and "failed".
    pairs: dict[str, int]
    warnings: list[RunWarning]
    meeting_times: Counter[int]
    log_z_spread: float
    #: A code of `MARKS` for each statistic whose own row is in doubt.
    doubtful: dict[str, str]
    weights: dict[str, WeightDiagnostics]
    #: Why the model has no evidence, if it has none.
    no_evidence: str | None = None
    #: What to know of the model, though it casts no doubt on the estimates.
    notices: tuple[str, ...] = ()
    #: Those of `GROUNDS` that hold.
    grounds: tuple[str, ...] = ()
    #: Of long runs: their largest nested R-hat, and their divergences.
    long_runs: dict[str, float] | None = None
    is_corrected: bool = True
    #: Until a pair has finished, `AdaptationProgress.provisional`.
    provisional: dict[str, dict[str, float]] | None = None

    @property
    def trusted(self) -> bool:
        """The verdict: whether no warning stands."""
        return not self.warnings

    @property
    def unbiased(self) -> bool:
        """Whether the guarantee holds."""
        codes = {warning.code for warning in self.warnings}
        return self.is_corrected and codes.isdisjoint(BREAK_THE_GUARANTEE)

    def to_json(self, most: int | None = None) -> dict[str, Any]:
        """The JSON object, with at most `most` estimates. What is not finite is null."""
        shown, given = ("draws", "ess", "largest_share", "tail_index"), self.provisional
        return {
            "trusted": self.trusted,
            "estimates": rows_to_json(self.names[:most], self.table[:most]),
            "log_evidence": _finite(self.log_evidence._asdict()),
            **({"no_evidence": self.no_evidence} if self.no_evidence else {}),
            **({"notices": list(self.notices)} if self.notices else {}),
            **({"long_runs": _finite(self.long_runs)} if self.long_runs else {}),
            **({"provisional": dict(list(given.items())[:most])} if given else {}),
            "grounds": list(self.grounds),
            "pairs": dict(self.pairs),
            "unbiased": self.unbiased,
            "doubtful": dict(self.doubtful),
            "weights": {
                name: _finite({key: getattr(level, key) for key in shown})
                for name, level in self.weights.items()
            },
            "warnings": [warning._asdict() for warning in self.warnings],
        }


def rows_to_json(names: Sequence[str], table: Floats) -> dict[str, dict[str, float | None]]:
    """The `SUMMARY` by name, from a table of the `COLUMNS`."""
    rows = zip(names, with_ess(table).tolist(), strict=True)
    return {name: _finite(dict(zip(SUMMARY, row, strict=True))) for name, row in rows}


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def interval_table(average: Average, sd: Floats) -> Floats:
    """The `COLUMNS`."""
    mean, margin = average.mean, average.margin
    return np.column_stack([mean, average.mcse, mean - margin, mean + margin, sd])


def with_ess(table: Floats) -> Floats:
    """The `SUMMARY`, from the `COLUMNS`. A row with no interval has no ess.

    An event that n draws never show has a chance below 3 / n, and a constant is known exactly.
    """
    _, mcse, lower, upper, sd = table.T
    with np.errstate(all="ignore"):
        unseen = np.where(mcse == 0, 3 / (upper - lower), np.inf)
        ess = np.where(np.isnan(lower), np.nan, np.where(sd == 0, unseen, (sd / mcse) ** 2))
    return np.column_stack([table, ess])


def _short_of_the_goal(state: RunState, names: tuple[str, ...], table: Floats) -> tuple[str, ...]:
    """A notice, if the pairs that the pilot planned fell short of `ess`."""
    ess, pairs = np.nan_to_num(with_ess(table)[:, -1], nan=np.inf), state.roster.finished
    if not (state.goal.ess and state.phase == "finished" and (ess < state.goal.ess).any()):
        return ()
    return (
        f'"{names[ess.argmin()]}" has {ess.min():,.0f} effective draws, of the '
        f"{state.goal.ess:,.0f} that were asked for. Resume the run with "
        f"pairs={math.ceil(1.5 * pairs * state.goal.ess / ess.min())}.",
    )


def compute_estimates(state: RunState, sums: RunningSums) -> Estimates:
    """Apply the lane rule."""
    roster, statistics, schedule = state.roster, state.statistics, state.schedule
    weights = roster.weights(state.pair_seconds)
    average = sums.moments.average(weights)
    names: tuple[str, ...] = ()
    table = np.empty((0, len(COLUMNS)))
    doubtful: dict[str, str] = {}
    grounds, long_runs = Grounds((), []), None
    diagnostics = sums.weight_diagnostics(schedule.particles) if schedule else {}
    if statistics and schedule and average.pairs:
        names, count = statistics.names, len(statistics.names)
        offsets, squares = average.mean[:count], average.mean[count:]
        with np.errstate(invalid="ignore"):  # A negative estimate of a variance gives NaN.
            sd = np.sqrt(squares - offsets**2)
        sd[np.abs(squares - offsets**2) <= 1e-14 * squares] = 0.0
        means = Average(statistics.centre + offsets, average.mcse[:count], average.pairs)
        table = interval_table(means, sd)
        tests = {"dominant_pair", "skewed_estimates"}
        # With conditional SMC, the few unconditional sweeps are no check on the chain.
        if "sweeps" in diagnostics and schedule.pimh_probability == 1 and not schedule.runs:
            tests.add("estimates_disagree")
        grounds = find_grounds(state, schedule, sums, diagnostics, average)
        if schedule.runs:
            divergences = int(sums.totals["divergences"])
            long_runs = {"nested_r_hat": grounds.nested_r_hat, "divergences": divergences}
        marks = mark_statistics(
            statistics,
            sums,
            average,
            sums.tails.average(weights),
            tests if average.pairs >= FEWEST_PAIRS else set(),
        )
        if state.versions.get("cpm-dask") != "0.1.0":  # Its stores keep the bounds that it gave.
            table[:, 2:4] += marks.widening
        doubtful = {names[column]: code for column, code in marks.codes.items()}
    (value,), (error,), _ = sums.evidence.average(weights)
    evidence, no_evidence = Evidence(math.nan, math.nan), state.model.get("no_evidence")
    no_evidence = no_evidence or (schedule and schedule.no_evidence) or grounds.no_evidence
    is_corrected = schedule is None or (schedule.is_corrected and not sums.totals["gave_up"])
    if value > 0 and not no_evidence:
        # The sweeps' spread knows nothing of mass that only the chains have seen. That is a
        # bias, so it adds to the error in full.
        lacking = (
            schedule.unreached_mass(sums.totals["sweeps"] * schedule.particles) if schedule else 0
        )
        evidence = Evidence(sums.log_unit + math.log(value), error / value + lacking)
    notices = (*state.model.get("notices", ()), *(schedule.notices if schedule else ()))
    if heavy := [name for name, code in doubtful.items() if code == "heavy_tail"]:
        notices += (f"The mean of {quoted(heavy)} has no interval: {MARKS['heavy_tail']}.",)
    notices += _short_of_the_goal(state, names, table)
    return Estimates(
        names=names,
        table=table,
        log_evidence=evidence,
        pairs={
            "finished": roster.finished - len(sums.lost),
            "cancelled": len(roster.open) if state.has_ended else 0,
            "failed": len(roster.failed) + len(sums.lost),
        },
        warnings=find_warnings(state, sums, grounds.warnings, doubtful),
        doubtful=doubtful,
        weights=diagnostics,
        meeting_times=sums.meeting_times.copy(),
        log_z_spread=sums.log_z_spread,
        no_evidence=no_evidence,
        notices=(*notices, *[UNCORRECTED] * (not is_corrected)),
        grounds=grounds.holding,
        long_runs=long_runs,
        is_corrected=is_corrected,
        provisional=None if names else state.provisional,
    )


def status_of(state: RunState, estimates: Estimates, most: int | None = None) -> dict[str, Any]:
    """The JSON object of the estimates, with the run's progress beside it."""
    return {
        "name": state.name,
        "phase": state.phase,
        "elapsed": state.elapsed,
        "budget": state.goal.budget,
        "pairs_wanted": state.roster.count or state.goal.pairs,
        "pairs_running": 0 if state.has_ended else len(state.roster.open),
        "lanes": len(state.roster.lanes),
        **estimates.to_json(most),
    }
