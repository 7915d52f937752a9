"""Watching the calls of a user's code, so that one which hangs or crashes can be shown.

A call in progress is visible from another thread, which is enough for a hang. A crash leaves
nothing behind. So work that has lost a worker is *traced* when it runs again: the scheduler is told
of each call before it is made.
"""

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import inf
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.numerics.cancellation import Cancelled
from cpm_dask.service.messages import SlowCall, TracedCall

Draws = Mapping[str, Any]
#: A call is slow past both of these: seconds, and a multiple of what the others suggest.
_SLOW_SECONDS, _SLOW_FACTOR = 2.0, 20.0
#: It has also outlasted, by this factor, every call that has returned but the first.
_RECORD_FACTOR = 4.0
#: A worker may be lost by chance. So tracing ends once it has cost these seconds for each death,
#: and this share of the time besides.
_TRACING_SECONDS, _TRACING_SHARE = 2.0, 0.1


class _Call(NamedTuple):
    label: str
    draws: Draws
    vectorized: bool
    began: float = 0.0

    @property
    def size(self) -> int:
        return len(next(iter(self.draws.values()))) if self.vectorized else 1

    def __str__(self) -> str:
        def show(values: Any) -> str:
            return np.array2string(np.asarray(values), precision=6, threshold=20)

        if self.size > 1:
            ranges = (
                f"{name} from {show(np.min(values, 0))} to {show(np.max(values, 0))}"
                for name, values in self.draws.items()
            )
            return f"{self.label} at one of {self.size} draws, with {', '.join(ranges)}"
        rows = {name: v[0] if self.vectorized else v for name, v in self.draws.items()}
        return f"{self.label} at " + ", ".join(f"{name} = {show(v)}" for name, v in rows.items())


class _History(NamedTuple):
    """Of the calls that have returned."""

    seconds: float = 0.0
    draws: int = 0
    longest: float = 0.0


class _Tracing(threading.local):
    deaths, began, cost = 0, 0.0, 0.0


class CallMonitor:
    """The calls of one run on one worker. `send` blocks until the scheduler has its argument."""

    def __init__(self, address: str, send: Callable[[TracedCall | None], None]) -> None:
        self._address, self._send, self._tracing = address, send, _Tracing()
        #: The pair that each thread has, or last had.
        self.pairs: dict[int, int] = {}
        self._running: dict[int, _Call] = {}
        self._histories: dict[str, _History] = {}

    def call(
        self, label: str, function: Callable[[Draws], Any], draws: Draws, vectorized: bool
    ) -> Any:
        """Make one call."""
        call, thread = (
            _Call(label, dict(draws), vectorized, time.monotonic()),
            threading.get_ident(),
        )
        if self._tracing.deaths:
            self._trace(call, function)
            call = call._replace(began=time.monotonic())
        self._running[thread] = call
        try:
            return function(draws)
        finally:
            if self._running.pop(thread, None) is None:
                raise Cancelled  # Its programs were killed, so its value means nothing.
            total, count, longest = self._histories.get(label, _History())
            seconds = time.monotonic() - call.began
            longest = max(longest, seconds) if count else 0.0
            self._histories[label] = _History(total + seconds, count + call.size, longest)

    def give_up(self, thread: int) -> float | None:
        """When this thread's call began, if it is in one. That call then gives no value."""
        call = self._running.pop(thread, None)
        return call and call.began

    def slow(self, thread: int) -> SlowCall | None:
        """This thread's call, if it is slow."""
        if (call := self._running.get(thread)) is None:
            return None
        total, count, longest = self._histories.get(call.label, _History())
        seconds, expected = time.monotonic() - call.began, call.size * total / max(count, 1)
        if seconds < max(_SLOW_SECONDS, _SLOW_FACTOR * expected, _RECORD_FACTOR * longest):
            return None
        description = f"{call}, on worker {self._address},"
        return SlowCall(description, seconds, expected if count else inf, self.pairs.get(thread))

    def all_slow(self) -> list[SlowCall]:
        """Of every thread."""
        return list(filter(None, map(self.slow, self._running.copy())))

    def start_tracing(self, deaths: int) -> None:
        """Trace this thread's calls, if its work has lost any workers."""
        self.stop_tracing()
        self._tracing.deaths, self._tracing.began, self._tracing.cost = deaths, time.monotonic(), 0

    def stop_tracing(self) -> None:
        """This thread's work has survived."""
        if self._tracing.deaths:
            self._tracing.deaths = 0
            self._send(None)

    def _trace(self, call: _Call, function: Callable[[Draws], Any]) -> None:
        tracing = self._tracing
        allowed = _TRACING_SECONDS * tracing.deaths**3 + _TRACING_SHARE * (
            call.began - tracing.began
        )
        if tracing.cost > allowed:
            return self.stop_tracing()
        # After a second death, each draw of a batch is first tried alone, to find the fatal one.
        for row in range(call.size if tracing.deaths > 1 and call.size > 1 else 0):
            draw = {name: values[row] for name, values in call.draws.items()}
            self._announce(_Call(call.label, draw, vectorized=False))
            with suppress(Exception):  # Twice over, since much code drops an axis of length one.
                function({name: values[[row, row]] for name, values in call.draws.items()})
        return self._announce(call)

    def _announce(self, call: _Call) -> None:
        began = time.monotonic()
        self._send(TracedCall(str(call), self._tracing.deaths))
        self._tracing.cost += time.monotonic() - began
