"""The lane rule (Glynn and Heidelberger): an average that stopping at a deadline does not bias.

Slow pairs differ in value from quick ones, so pooling whatever has finished is biased. A *lane*
runs pairs back to back. Its value is the mean of its finished pairs, and the estimate is the
average of the lanes, weighted by the time that each was given, which no outcome influences. The
pair in progress is left out, unless it is the lane's first: then the guarantee waits for it.

A fixed count of pairs, once complete, is one more stratum (the *block*), whose value is their mean.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.numerics.arrays import Floats

BLOCK = -1


@dataclass
class Lane:
    """Seconds given, and the indices of the lane's first and latest pairs."""

    given: float = 0.0
    first: int | None = None
    latest: int | None = None


class Failure(NamedTuple):
    """A pair that ended with no estimate: it "raised", or its chains "never_met"."""

    lane: int
    kind: str
    message: str


@dataclass
class Roster:
    """Which pairs were handed to which lanes, and which of them count."""

    #: Pairs below this index form the block.
    block: int = 0
    #: The number of pairs to reach, or None under a budget.
    count: int | None = None
    started: int = 0
    lanes: list[Lane] = field(default_factory=list)
    #: The lane of each pair that was handed out and has not ended.
    open: dict[int, int] = field(default_factory=dict)
    failed: dict[int, Failure] = field(default_factory=dict)
    #: For open pairs that are slow to meet, the latest step at which they were known to be apart.
    apart: dict[int, int] = field(default_factory=dict)

    @property
    def is_exhausted(self) -> bool:
        """Whether a fixed count has been handed out in full."""
        return self.count is not None and self.started >= self.count

    @property
    def finished(self) -> int:
        """The number of pairs that have finished."""
        return self.started - len(self.open) - len(self.failed)

    def has_finished(self, index: int) -> bool:
        """Whether this pair has."""
        return index < self.started and index not in self.open and index not in self.failed

    def hand_out(self, lane: int) -> int:
        """Give the lane a new pair."""
        index, self.started = self.started, self.started + 1
        self.open[index] = lane
        self.lanes[lane].latest = index
        if self.lanes[lane].first is None:
            self.lanes[lane].first = index
        return index

    def lane_of(self, index: int) -> int:
        """The lane for a pair whose record is lost: its own, if it is a lane's first or latest."""
        return next(
            (n for n, lane in enumerate(self.lanes) if index in (lane.first, lane.latest)), 0
        )

    def owed(self) -> list[int]:
        """The lanes' first pairs that are unfinished."""
        return [lane.first for lane in self.lanes if lane.first in self.open]

    def stratum(self, index: int, lane: int) -> int | None:
        """Where a finished pair counts, or None while it is held back.

        Once a count runs out of pairs, only the quick lanes have had an extra one. So the estimate
        stays as the lane rule had it at that moment, until the count is complete.
        """
        if index < self.block:
            return BLOCK
        number = min(max(lane, 0), len(self.lanes) - 1)
        own = self.lanes[number]
        return None if self.is_exhausted and own.first != index == own.latest else number

    def weights(self, pair_seconds: float) -> dict[int, float]:
        """Each stratum's weight. The block's is the time that the pilot expected it to take."""
        given = {number: max(lane.given, 1e-9) for number, lane in enumerate(self.lanes)}
        return given | {BLOCK: self.block * pair_seconds}

    def close_block(self) -> None:
        """A complete count becomes the block, and its lanes are done with."""
        self.block, self.lanes = self.started, []

    def to_json(self) -> dict[str, Any]:
        """The roster as JSON values."""
        return {
            **vars(self),
            "lanes": [asdict(lane) for lane in self.lanes],
            "open": {str(index): lane for index, lane in self.open.items()},
            "apart": {str(index): step for index, step in self.apart.items() if index in self.open},
            "failed": {str(index): failure._asdict() for index, failure in self.failed.items()},
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Roster":
        """The inverse of `to_json`."""
        return cls(
            block=data["block"],
            count=data["count"],
            started=data["started"],
            lanes=[Lane(**lane) for lane in data["lanes"]],
            open={int(index): lane for index, lane in data["open"].items()},
            apart={int(index): step for index, step in data.get("apart", {}).items()},
            failed={int(index): Failure(**entry) for index, entry in data["failed"].items()},
        )


class Average(NamedTuple):
    """Estimates with their standard errors, from `pairs` pairs."""

    mean: Floats
    mcse: Floats
    pairs: int

    @property
    def margin(self) -> Floats:
        """Half the width of the 95% interval, by Student's t."""
        from scipy.special import stdtrit  # A fifth of a second to import.

        return self.mcse * float(stdtrit(self.pairs - 1, 0.975))


class LaneMeans:
    """A running lane-rule average of vectors, in memory that does not grow with the pairs."""

    def __init__(self, width: int) -> None:
        self.pairs = 0
        #: The pooled mean and sum of squared deviations, by Welford's recursion.
        self.pooled, self.deviations = np.zeros(width), np.zeros(width)
        self._counts: dict[int, int] = {}
        self._sums: dict[int, Floats] = {}

    def add(self, stratum: int, values: Floats) -> None:
        """Count one pair."""
        if stratum not in self._sums:
            self._counts[stratum], self._sums[stratum] = 0, np.zeros(len(values))
        self._counts[stratum] += 1
        self._sums[stratum] += values
        self.pairs += 1
        change = values - self.pooled
        self.pooled += change / self.pairs
        self.deviations += change * (values - self.pooled)

    def rescale(self, factor: float) -> None:
        """Multiply every value so far."""
        for array in (self.pooled, *self._sums.values()):
            array *= factor
        self.deviations *= factor**2

    def average(self, weights: Mapping[int, float]) -> Average:
        """The estimate. Two lanes have one degree of freedom, so the pairs give the variance."""
        mean, factor = np.full_like(self.pooled, 0.0 if self.pairs else np.nan), 0.0
        total = sum(weights[stratum] for stratum in self._sums)
        for stratum, count in sorted(self._counts.items()):
            share = weights[stratum] / total
            mean += share * (self._sums[stratum] / count)
            factor += share**2 / count
        variance = self.deviations / (self.pairs - 1 if self.pairs > 1 else np.nan)
        return Average(mean, np.sqrt(variance * factor), self.pairs)
