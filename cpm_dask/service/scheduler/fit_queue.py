"""Which fit's work goes out next. It has no clock and no cluster of its own.

Every fit is adapted, in order, and has its count of pairs. Under a budget, each further lane then
goes to the fit that would have the fewest effective draws, by its pilot.
"""

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass, field

from cpm_dask.analysis.fits import FitPairs, FitSummary, Piece, Plan, Standing
from cpm_dask.analysis.records import index_of
from cpm_dask.service.fit_messages import PIECE_SECONDS, Beginning, Sequel
from cpm_dask.settings import Goal

#: A lane wastes half a pair, so it is given about this many, and never fewer than the least.
_PAIRS_A_LANE, _LEAST_PAIRS = 12, 3
#: Seconds before the deadline by which a lane should end.
LANE_MARGIN = 1.0


@dataclass
class OpenFit:
    """One that is adapted, and may get more pairs."""

    plan: Plan
    pieces: list[Piece]
    standing: Standing
    #: The lanes that it has been given, with their seconds.
    lanes: dict[int, float] = field(default_factory=dict)

    def add(self, piece: Piece) -> None:
        """A lane that was cut off keeps its number, and so its seeds, until it has run."""
        self.pieces.append(piece)
        done = {each.lane for each in self.pieces}
        if piece.lane is not None and done.issuperset(range(max(self.lanes) + 1)):
            self.standing = self.standing._replace(is_cut=False)

    def summary(self) -> FitSummary:
        """As it stands."""
        return FitPairs(self.plan.state, self.pieces, self.standing).summary()


class FitQueue:
    """Hands out the work of a run's fits."""

    def __init__(self, goal: Goal, count: int, seconds_left: float) -> None:
        self._goal, self._count, self._seconds = goal, count, seconds_left
        self.open: dict[int, OpenFit] = {}
        self.unadapted: deque[int] = deque()
        self._counts: deque[tuple[int, range]] = deque()
        self._neediest: list[tuple[float, int]] = []

    def __len__(self) -> int:
        return len(self.unadapted) + len(self._counts) + len(self._neediest)

    def add(self, number: int, fit: OpenFit) -> None:
        """Queue whatever it lacks."""
        self.open[number] = fit
        fit.lanes = {piece.lane: piece.given for piece in fit.pieces if piece.lane is not None}
        done = {index_of(row) for p in fit.pieces if p.lane is None for row in p.records}
        size = math.ceil(PIECE_SECONDS / max(fit.plan.state.pair_seconds, 1e-3))
        for is_done, group in itertools.groupby(range(fit.standing.wanted), done.__contains__):
            first, end = (indices := list(group))[0], indices[-1] + 1
            starts = range(0) if is_done else range(first, end, size)
            self._counts.extend((number, range(s, min(s + size, end))) for s in starts)
        if self._goal.budget is not None:
            self._queue_for_a_lane(number)

    def _queue_for_a_lane(self, number: int) -> None:
        fit = self.open[number]
        is_owed = fit.standing.is_cut and fit.lanes.keys() <= {each.lane for each in fit.pieces}
        draws = 0 if is_owed else fit.plan.rate * sum(fit.lanes.values())
        heapq.heappush(self._neediest, (draws, number))

    def next(self, threads: int, seconds_left: float) -> tuple[int, Beginning | Sequel] | None:
        """A fit's number and its work, if any is worth beginning now."""
        while self._counts:
            number, indices = self._counts.popleft()
            if not self.open[number].standing.error:
                return number, Sequel(self.open[number].plan, indices)
        share = self._seconds * min(1, threads / self._count)
        if self.unadapted:
            share = min(share, seconds_left * min(1, 2 * threads / len(self.unadapted)))
            return self.unadapted.popleft(), Beginning(self._goal, share, self._count)
        while self._neediest:
            fit = self.open[number := heapq.heappop(self._neediest)[1]]
            each = fit.plan.state.pair_seconds
            given = min(max(_PAIRS_A_LANE * each, share / 10), seconds_left - LANE_MARGIN)
            if given >= _LEAST_PAIRS * each and not fit.standing.error:
                lane = next(n for n in itertools.count() if n not in fit.lanes)
                fit.lanes[lane] = given
                self._queue_for_a_lane(number)
                return number, Sequel(fit.plan, lane=lane, given=given)
        return None
