"""What the dashboard shows of a run in progress, in memory that stays bounded."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.analysis.estimates import Estimates, status_of
from cpm_dask.analysis.run_state import RunState
from cpm_dask.numerics.arrays import Floats

_MOST_MOMENTS = 256
_MOST_SPANS = 2000


class Moment(NamedTuple):
    """The running estimates at one time: rows of mean, mcse, ci_lower and ci_upper."""

    seconds: float
    pairs: int
    table: Floats


class Span(NamedTuple):
    """One pair in its lane: "finished", "running", "cancelled" or "failed"."""

    pair: int
    lane: int
    start: float
    end: float
    state: str


class Activity(NamedTuple):
    """What the cluster is doing for a run just now. No store keeps this."""

    #: The fields of `AdaptationProgress`, with "busy_threads" and "threads"; None outside it.
    adaptation: dict[str, Any] | None = None
    #: Workers that are loading and compiling the model.
    compiling: int = 0
    #: Why each worker that takes no part does not, by its address.
    left_out: Mapping[str, str] = {}
    waiting_for: str | None = None


@dataclass
class LiveRun:
    """One run, as the collector publishes it. Each change brings new `estimates`."""

    state: RunState
    estimates: Estimates
    #: The store's address, without credentials.
    store: str
    #: Evenly thinned over the whole run.
    history: list[Moment] = field(default_factory=list)
    #: The latest pairs that have ended, and the start of each that is being computed.
    ended: deque[Span] = field(default_factory=lambda: deque(maxlen=_MOST_SPANS))
    running: dict[int, float] = field(default_factory=dict)
    activity: Activity = field(default_factory=Activity)
    _interval: float = 0.0

    def status(self, most: int | None = None) -> dict[str, Any]:
        """The object of `Run.status`, with at most `most` estimates."""
        return status_of(self.state, self.estimates, most) | self.activity._asdict()

    def publish(self, estimates: Estimates) -> None:
        """Replace the estimates, and note them in the history."""
        self.estimates = estimates
        now, pairs = self.state.elapsed, estimates.pairs["finished"]
        if not estimates.names or (self.history and self.history[-1].pairs == pairs):
            return
        if (
            len(self.history) > 1
            and self.history[-1].seconds - self.history[-2].seconds < self._interval
        ):
            self.history.pop()
        self.history.append(Moment(now, pairs, estimates.table[:, :4].copy()))
        if len(self.history) > _MOST_MOMENTS:
            self.history = self.history[::2]
            self._interval = (now - self.history[0].seconds) / len(self.history)

    def convergence(self, column: int) -> Floats:
        """One statistic's history up to now: seconds, pairs, mean, mcse, ci_lower and ci_upper."""
        now = Moment(self.state.elapsed, self.estimates.pairs["finished"], self.estimates.table)
        moments = [*self.history, now]
        clock = np.array([moment[:2] for moment in moments])
        return np.column_stack([clock, [moment.table[column, :4] for moment in moments]])

    def spans(self) -> list[Span]:
        """The pairs that have ended lately, and those in progress."""
        lanes, now = self.state.roster.open, self.state.elapsed
        running = [Span(i, lanes[i], start, now, "running") for i, start in self.running.items()]
        return [*self.ended, *running]
