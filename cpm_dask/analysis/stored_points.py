"""The pairs' thinned particles, read a few pairs at a time, with their weights by the lane rule.

Only the first pairs keep any. The lane rule holds at the moment when the last of those was handed
out, as it does at a deadline: a lane's pair in progress is left out, unless it is its first.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.variables import Variables
from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats

_VALUES_AT_ONCE = 2**21


class PairPoints(NamedTuple):
    """One pair's. The weights are signed, and sum to 1."""

    pair: int
    weights: Floats
    values: Floats


class StoredPoints:
    """The points that count, of a run that has some."""

    def __init__(self, run: FinishedRun) -> None:
        self.run = run
        self.statistics, self.schedule = run.sampled()[0].drawn, run.sampled()[1]
        if not self.schedule.points:
            raise InputError(_why_none(run))
        self.variables = Variables.of(run.state.model, self.statistics.names)
        strata = _counted(run, self.schedule.pairs_with_points)
        if not strata:
            raise InputError("No pair that keeps draws has finished yet. Go on with resume.")
        counts = Counter(strata.values())
        total = sum(run.weights[stratum] for stratum in counts)
        #: Each pair's share of an estimate.
        self.shares = {
            index: run.weights[stratum] / total / counts[stratum]
            for index, stratum in strata.items()
        }

    def __iter__(self) -> Iterator[PairPoints]:
        indices = list(self.shares)
        size = max(1, _VALUES_AT_ONCE // (self.schedule.points * (1 + len(self.statistics.names))))
        for start in range(0, len(indices), size):
            batch = indices[start : start + size]
            for index, rows in zip(batch, self.run.source.points(batch), strict=True):
                yield PairPoints(index, rows[:, 0], rows[:, 1:])

    @property
    def remedy(self) -> str:
        """How to get more points."""
        if self.run.state.roster.started < self.schedule.pairs_with_points:
            return "Resume the run for more pairs."
        return f"Run it again with a draws_mb above {self.schedule.draws_mb}."


def _why_none(run: FinishedRun) -> str:
    if run.state.versions.get("cpm-dask") == "0.1.0":
        return (
            "This store has format 1, which keeps no draws. Its estimates, histograms and traces "
            "are all there. For draws, run the model again with this release."
        )
    return (
        f"This run kept no draws, because draws_mb was {run.sampled()[1].draws_mb}. Run it again "
        "with a larger draws_mb."
    )


def _counted(run: FinishedRun, limit: int) -> dict[int, int]:
    """The stratum of each pair that counts."""
    roster, in_progress = run.state.roster, set()
    if roster.block < limit <= roster.started:
        lanes = run.pairs["lane"].to_dict() | roster.open
        lanes |= {index: failure.lane for index, failure in roster.failed.items()}
        latest = {lanes[index]: index for index in range(roster.block, limit) if index in lanes}
        in_progress = set(latest.values()) - {lane.first for lane in roster.lanes}
    return {i: stratum for i, stratum in run.strata.items() if i < limit and i not in in_progress}
