"""What workers tell the scheduler between tasks' results: progress, delays and traced calls."""

from collections.abc import Callable
from itertools import chain

from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.errors import CallFailure
from cpm_dask.service.messages import AdaptationReport, Resources, SlowCall, TracedCall

_OUT_OF_TIME = "and the budget is spent"


class RunMonitor:
    """One run's. `resources` makes the answer to a report from a count of restarts."""

    def __init__(self, resources: Callable[[int], Resources], roster: Roster) -> None:
        self._resources, self._roster = resources, roster
        #: The latest, while the adaptation runs.
        self.adaptation: AdaptationReport | None = None
        self._restarts = 0
        self._slow: dict[str, list[SlowCall]] = {}
        self._lack_store: set[str] = set()
        self._traced: dict[str, dict[int, TracedCall]] = {}
        #: The calls that were in progress on the last worker that died while it was traced.
        self.suspects: list[TracedCall] = []

    def report(self, report: AdaptationReport) -> Resources:
        """From the adapting task."""
        if (last := self.adaptation) is not None:
            if report.attempt != last.attempt:
                self._restarts += 1
            elif report.checkpoints > last.checkpoints:
                self._restarts, self.suspects = 0, []
        self.adaptation = report
        return self._resources(self._restarts)

    def delay(self, address: str, calls: list[SlowCall], lacks_store: bool) -> None:
        """From a worker that waits for something, and once more when it no longer does."""
        self._slow.pop(address, None)
        if calls:
            self._slow[address] = calls
        (self._lack_store.add if lacks_store else self._lack_store.discard)(address)

    def apart(self, index: int, step: int | None) -> None:
        """From a pair whose chains are still apart at this step, or with None, have now met."""
        self._roster.apart.pop(index, None)
        if step is not None:
            self._roster.apart[index] = step

    def trace(self, address: str, thread: int, call: TracedCall | None) -> None:
        """From a thread that is about to make a call, or with None, that has survived its calls."""
        calls = self._traced.setdefault(address, {})
        calls.pop(thread, None)
        if call is not None:
            calls[thread] = call

    def lose(self, address: str) -> None:
        """A worker is gone."""
        self.delay(address, [], False)
        if calls := self._traced.pop(address, None):
            self.suspects = sorted([*self.suspects, *calls.values()], key=lambda c: -c.deaths)

    @property
    def waiting_for(self) -> str | None:
        """The longest delay on any worker, in words."""
        if calls := self._slowest_first:
            return f"{calls[0].description} which has run for {calls[0].seconds:.0f} s"
        if self._lack_store:
            return f"the store, which worker {min(self._lack_store)} cannot use just now"
        return None

    @property
    def _slowest_first(self) -> list[SlowCall]:
        return sorted(chain(*self._slow.values()), key=lambda call: -call.seconds)

    @property
    def _stuck(self) -> list[SlowCall]:
        """A call is not known to be, if it is the first of its kind."""
        return [call for call in self._slowest_first if call.expected_seconds < call.seconds]

    def failure(self, *, is_out_of_time: bool) -> CallFailure | None:
        """Why the adaptation cannot go on, if a call of the user's code is to blame."""
        if fatal := [call.description for call in self.suspects if call.deaths > 1]:
            others = f" (or one of {len(fatal) - 1} calls beside it)" if fatal[1:] else ""
            return CallFailure(
                f"{fatal[0]}{others} kills its worker: three have died in the same work. Does it "
                "crash there, or run out of memory?"
            )
        stuck = self._stuck if is_out_of_time else []
        return CallFailure(stuck[0].complaint(_OUT_OF_TIME)) if stuck else None

    def stuck_pairs(self) -> dict[int, str]:
        """At the deadline: the pairs that a call holds up, each with the complaint."""
        return {c.pair: c.complaint(_OUT_OF_TIME) for c in self._stuck if c.pair is not None}
