"""What workers tell the scheduler between tasks' results: progress, delays and traced calls."""

from collections.abc import Callable

from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.errors import CallFailure
from cpm_dask.service.messages import AdaptationReport, Resources, SlowCall, TracedCall

#: A call hangs once it has outlasted the run's patience, and this multiple of its expected time.
_HANG_FACTOR = 100


class RunMonitor:
    """One run's. `resources` makes the answer to a report from a count of restarts."""

    def __init__(
        self, resources: Callable[[int], Resources], call_patience: float, roster: Roster
    ) -> None:
        self._resources, self._patience, self._roster = resources, call_patience, roster
        #: The latest, while the adaptation runs.
        self.adaptation: AdaptationReport | None = None
        self._restarts = 0
        self._slow: dict[str, SlowCall] = {}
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

    def delay(self, address: str, call: SlowCall | None, lacks_store: bool) -> None:
        """From a worker that waits for something, and once more when it no longer does."""
        self._slow.pop(address, None)
        if call is not None:
            self._slow[address] = call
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
        self.delay(address, None, False)
        if calls := self._traced.pop(address, None):
            self.suspects = sorted([*self.suspects, *calls.values()], key=lambda c: -c.deaths)

    @property
    def waiting_for(self) -> str | None:
        """The longest delay on any worker, in words."""
        if call := self._slowest:
            return f"{call.description}, which has run for {call.seconds:.0f} s"
        if self._lack_store:
            return f"the store, which worker {min(self._lack_store)} cannot use just now"
        return None

    @property
    def _slowest(self) -> SlowCall | None:
        return max(self._slow.values(), key=lambda call: call.seconds, default=None)

    def failure(self, *, is_out_of_time: bool) -> CallFailure | None:
        """Why the adaptation cannot go on, if a call of the user's code is to blame."""
        if fatal := [call.description for call in self.suspects if call.deaths > 1]:
            others = f" (or one of {len(fatal) - 1} calls beside it)" if fatal[1:] else ""
            return CallFailure(
                f"{fatal[0]}{others} kills its worker: three have died in the same work. Does it "
                "crash there, or run out of memory?"
            )
        if (call := self._slowest) is None:
            return None
        advice = (
            "Make it return there, with -inf if it has no value, and restart that worker if the "
            "cluster is your own."
        )
        opening = f"{call.description} has not returned after {call.seconds:.0f} s"
        if call.seconds > max(self._patience, _HANG_FACTOR * call.expected_seconds):
            return CallFailure(
                f"{opening}, where about {call.expected_seconds:.2g} s is usual. {advice} If it "
                "does need so long, raise the Dask setting cpm.call-patience, and resume."
            )
        if is_out_of_time and call.expected_seconds < call.seconds:
            return CallFailure(f"{opening}, and the budget is spent. {advice}")
        return None
