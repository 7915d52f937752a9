"""Keeping the lanes busy: which pair runs next, and when a lane opens.

A lane is a sequence of pairs, not a machine. When there are fewer threads than lanes, the lanes
take turns, and each is credited with its share of the time. A resumed run carries on the same
lanes, so a pair that a deadline interrupted is finished in its own place, never reused as a fresh
draw.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator

from cpm_dask.analysis.lane_rule import Lane, Roster
from cpm_dask.settings import MAX_PAIRS

#: Between a pair's last step and its lane's next, this many requests follow one another.
_ROUND_TRIPS = 8
#: Seconds, and a share of a pair's own, for which a thread may as well wait.
_BEARABLE_SECONDS, _BEARABLE_SHARE = 0.1, 0.05
_MOST_LANES_PER_THREAD = 4


def lanes_per_thread(latency: float, pair_seconds: float) -> int:
    """Enough that a thread has a pair to compute while its others travel to a distant store."""
    waiting = _ROUND_TRIPS * latency
    if waiting < max(_BEARABLE_SECONDS, _BEARABLE_SHARE * pair_seconds):
        return 1
    return min(1 + math.ceil(waiting / max(pair_seconds, 1e-9)), _MOST_LANES_PER_THREAD)


class Dispatcher:
    """Hands out a roster's pairs. It has no clock and no cluster of its own."""

    def __init__(self, roster: Roster, *, only: set[int] | None = None) -> None:
        """With `only`, just those of the open pairs are run, and no lane gains weight."""
        self._roster, self._settles_only = roster, only is not None
        self.busy: set[int] = set()
        # Unfinished pairs, by lane. Those of the block have lost theirs, and any lane may run them.
        self._backlog: dict[int | None, deque[int]] = defaultdict(deque)
        for index, lane in sorted(roster.open.items()):
            if only is None or index in only:
                self._backlog[None if index < roster.block else lane].append(index)
        owed = set(roster.owed())
        lanes = range(len(roster.lanes))
        self._idle = deque(sorted(lanes, key=lambda lane: roster.lanes[lane].first not in owed))

    @property
    def _has_new_pairs(self) -> bool:
        roster = self._roster
        return not (self._settles_only or roster.is_exhausted or roster.started >= MAX_PAIRS)

    @property
    def remaining(self) -> int | None:
        """Pairs that are running or waiting; None while a budget brings new ones."""
        roster, waiting = self._roster, sum(map(len, self._backlog.values()))
        if self._has_new_pairs and roster.count is None:
            return None
        new = (roster.count or 0) - roster.started if self._has_new_pairs else 0
        return len(self.busy) + waiting + new

    def credit(self, seconds: float, threads: int) -> None:
        """Share some time among the lanes, whatever each is doing."""
        if not self._settles_only and (lanes := self._roster.lanes):
            share = seconds * min(1.0, threads / len(lanes))
            for lane in lanes:
                lane.given += share

    def assignments(self, threads: int, *, may_open: bool) -> Iterator[tuple[int, int]]:
        """The (lane, pair) to start now, on up to `threads` threads in all."""
        roster = self._roster
        while len(self.busy) < threads:
            has_spare_work = self._has_new_pairs or self._backlog[None]
            if may_open and has_spare_work and len(roster.lanes) < threads:
                lane = len(roster.lanes)
                roster.lanes.append(Lane())
            elif self._idle:
                lane = self._idle.popleft()
            else:
                return
            if backlog := self._backlog[lane] or self._backlog[None]:
                index = backlog.popleft()
            elif self._has_new_pairs:
                index = roster.hand_out(lane)
            else:
                continue
            self.busy.add(lane)
            yield lane, index

    def release(self, lane: int) -> None:
        """The lane's pair has ended."""
        self.busy.remove(lane)
        self._idle.append(lane)
